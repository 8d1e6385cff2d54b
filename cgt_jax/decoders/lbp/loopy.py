"""The paper's sum-product algorithm, as the portable kernel runs it."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base.numerics import TINY
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp import bethe, messages, passes
from cgt_jax.decoders.lbp.graph import LBPGraph, MemberLayout
from cgt_jax.decoders.lbp.passes import LBPFactors, LBPState
from cgt_jax.decoders.passing.algorithm import Marginals, Probabilities
from cgt_jax.decoders.passing.convergence import Watched
from cgt_jax.decoders.passing.portable import as_tile, over_lanes
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    entry_count,
)

_COUNT_WEIGHTS = 28  # on each edge, under a ``CountRule``


class Loopy(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    graph: LBPGraph
    lane_bytes: int
    overlapping: bool
    links: passes.Links

    def factors(self, tile: Inputs) -> LBPFactors:
        first = jnp.log(self.schedule.first_odds(tile.prior))
        rule = tile.evidence.edge_rule(self.schedule.coarse) or messages.YesOrNoRule.of(
            tile.evidence
        )
        return LBPFactors(rule, *prior_factors(self.graph.layout, tile.prior), first)

    def start(self, factors: LBPFactors, lanes: int) -> LBPState:
        return over_lanes(lambda one: passes.init(self.graph, one), lanes, factors)

    def step(self, factors: LBPFactors, state: LBPState, count: Array, damping: Array) -> LBPState:
        return passes.step(self.schedule, self.graph, self.links, factors, state, count, damping)

    def watched(self, state: LBPState) -> Watched:
        beliefs = jnp.concatenate([block.beliefs for block in state.blocks])
        return Watched(beliefs, self.links.lagging(state))

    def only_beliefs(self, state: LBPState) -> LBPState:
        blocks = [block._replace(edges=None, to_families=None) for block in state.blocks]  # type: ignore[arg-type]
        return state._replace(blocks=tuple(blocks), overflow=None)

    def marginals(self, factors: LBPFactors, state: LBPState) -> Marginals:
        members, families = passes.marginals(self.graph, factors, state)
        if factors.rule.cts is not None:
            cts = passes.level_means(self.graph, state, factors.rule.cts)
            return Marginals(members, families, cts)
        return Marginals(members, families)

    def residuals(self, factors: LBPFactors, state: LBPState) -> Array:
        sets = [block.edges for block in state.blocks] + (
            [state.overflow] if state.overflow else []
        )
        return jnp.concatenate([edges.from_pools.ravel() for edges in sets])

    def probabilities(self, factors: LBPFactors, state: LBPState) -> Probabilities:
        members, groups = map(jax.nn.sigmoid, passes.marginals(self.graph, factors, state))
        totals = passes.pool_totals(state.totals(), state.overflow)
        ratios = factors.rule.ratios  # type: ignore[attr-defined]
        hit = -jnp.expm1(-totals)
        pools = jnp.where(ratios > 0, hit / (hit + ratios * jnp.exp(-totals) + TINY), 0.0)
        if not self.overlapping:
            return Probabilities(members, groups, pools)
        routes = [
            messages.routes(
                passes.from_families(
                    self.graph.families[k], factors, state.totals(), block.to_families
                ),
                factors.p[k],
                factors.background[k],
            )
            for k, block in enumerate(state.blocks)
        ]
        return Probabilities(
            members, groups, pools, route_probabilities(routes)[:, self.graph.layout.positions]
        )

    def log_likelihood(
        self, factors: LBPFactors, state: LBPState, evidence: Evidence, hold_messages: bool
    ) -> Array:
        factors, state = as_tile(partial(self.links.prepared, self.graph), factors, state)
        return bethe.log_likelihood(self.graph, factors, state, evidence, hold_messages)


def prior_factors(layout: MemberLayout, prior: Prior) -> tuple[Array, Array, Array]:
    """For a tile: the families' log-odds, and ``p`` and the background in the layout's order."""
    q = jnp.zeros((0, 1))
    p = jnp.zeros((*layout.labels.shape, 1))
    if prior.community is not None:
        q = prior.family_rates()[:-1]
        p = jnp.stack([layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
    return messages.logit(q), p, layout.arrange(prior.background_rates())


def lane_bytes(design: Design, evidence: Evidence, blocks: int = 4) -> int:
    """Roughly, the working memory of one population, in either kernel."""
    edges = entry_count(design)
    floats = 2 * edges + 3 * design.n_members + (blocks + 5) * design.n_tests
    copies = 2 * evidence.traits.states - 1  # with levels, the weights are stored too
    copies += _COUNT_WEIGHTS * evidence.traits.counts_cases
    return copies * floats * jnp.result_type(float).itemsize


def route_probabilities(blocks: list[list[messages.Route]]) -> Array:
    """The probability that each route infects a member, given that some route does."""
    parts = [jnp.stack([yes / (messages.either(r)[0] + 1e-30) for yes, _ in r]) for r in blocks]
    return jnp.concatenate(parts, axis=1)
