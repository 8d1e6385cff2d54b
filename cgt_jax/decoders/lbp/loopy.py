"""The paper's sum-product algorithm, as the portable kernel runs it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.evidence import Evidence
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp import bethe, messages, passes
from cgt_jax.decoders.lbp.graph import Graph
from cgt_jax.decoders.lbp.passes import Factors, State
from cgt_jax.decoders.passing.algorithm import Marginals, Probabilities
from cgt_jax.decoders.passing.portable import over_lanes
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.pooling.bounds import TINY
from cgt_jax.pooling.design import (
    Design,
    entry_count,
)


class Loopy(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    graph: Graph
    lane_bytes: int
    overlapping: bool
    links: passes.Links = passes.Links()

    def factors(self, tile: Inputs) -> Factors:
        layout, prior = self.graph.layout, tile.prior
        background = layout.arrange(prior.background_rates())
        q, p = jnp.zeros((0, 1)), jnp.zeros((*layout.labels.shape, 1))
        if prior.community is not None:
            q = prior.family_rates()[:-1]
            p = jnp.stack([layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
        first = jnp.log(self.schedule.first_odds(prior))
        rule = tile.evidence.edge_rule(self.schedule.coarse) or messages.YesOrNo.of(tile.evidence)
        return Factors(rule, messages.logit(q), p, background, first)

    def init(self, factors: Factors) -> State:
        return passes.init(self.graph, self.links, factors)

    def step(self, factors: Factors, state: State, count: Array, damping: Array) -> State:
        def one(factors: Factors, state: State, damping: Array) -> State:
            graph, links = self.graph, self.links
            return passes.step(self.schedule, graph, links, factors, state, count, damping)

        return over_lanes(one, state.blocks[0].beliefs.shape[-1], factors, state, damping)

    def beliefs(self, state: State) -> list[Array]:
        return [block.beliefs for block in state.blocks]

    def only_beliefs(self, state: State) -> State:
        blocks = [block._replace(edges=None, to_families=None) for block in state.blocks]  # type: ignore[arg-type]
        return state._replace(blocks=tuple(blocks), overflow=None)

    def marginals(self, factors: Factors, state: State) -> Marginals:
        members, families = passes.marginals(self.graph, factors, state)
        if factors.rule.cts is not None:
            cts = passes.level_means(self.graph, state, factors.rule.cts)
            return Marginals(members, families, cts)
        return Marginals(members, families)

    def probabilities(self, factors: Factors, state: State) -> Probabilities:
        members, groups = map(jax.nn.sigmoid, passes.marginals(self.graph, factors, state))
        totals, ratios = passes.pool_totals(state), factors.rule.ratios  # type: ignore[attr-defined]
        hit = -jnp.expm1(-totals)
        pools = jnp.where(ratios > 0, hit / (hit + ratios * jnp.exp(-totals) + TINY), 0.0)
        if not self.overlapping:
            return Probabilities(members, groups, pools)
        routes = [
            messages.routes(
                passes.from_families(self.graph, factors, state, k, block.to_families),
                factors.p[k],
                factors.background[k],
            )
            for k, block in enumerate(state.blocks)
        ]
        return Probabilities(members, groups, pools, shares(routes)[:, self.graph.layout.places])

    def log_likelihood(
        self, factors: Factors, state: State, evidence: Evidence, hold_messages: bool
    ) -> Array:
        return bethe.log_likelihood(self.graph, factors, state, evidence, hold_messages)


def lane_bytes(design: Design, evidence: Evidence, blocks: int = 4) -> int:
    """Roughly, the working memory of one population, in either kernel."""
    edges = entry_count(design)
    floats = 2 * edges + 3 * design.n_members + (blocks + 5) * design.n_tests
    copies = 2 * evidence.traits.states - 1  # with levels, the weights are stored too
    return copies * floats * jnp.result_type(float).itemsize


def shares(blocks: list[list[messages.Route]]) -> Array:
    """The probability that each route infects a member, given that some route does."""
    parts = [jnp.stack([yes / (messages.either(r)[0] + 1e-30) for yes, _ in r]) for r in blocks]
    return jnp.concatenate(parts, axis=1)
