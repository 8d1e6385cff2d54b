"""``lbp.py`` for a tile of populations, as the portable kernel runs it; and its likelihood."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from cgt_jax.assays.evidence import Evidence, FamilyRule
from cgt_jax.base.numerics import MAX_ODDS, TINY, log_overlap, logit, safe_log
from cgt_jax.base.pytree import stacked, unstacked
from cgt_jax.base.rows import Segments
from cgt_jax.bp import lbp
from cgt_jax.bp.graph import LBPGraph, MemberLayout, Totals, Turn
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.lbp import LBPFactors, LBPState, Members
from cgt_jax.bp.links import TileLinks
from cgt_jax.bp.portable import Marginals, Probabilities, over_lanes
from cgt_jax.bp.settings import Schedule, Watched
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, entry_count


class Loopy(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    graph: LBPGraph
    lane_bytes: int
    overlapping: bool
    links: TileLinks

    def factors(self, tile: Inputs) -> LBPFactors:
        first = jnp.log(self.schedule.first_odds(tile.prior))
        rule = tile.evidence.edge_rule() or lbp.YesOrNoRule.of(tile.evidence)
        return LBPFactors(rule, *prior_factors(self.graph.layout, tile.prior), first)

    def start(self, factors: LBPFactors, lanes: int) -> LBPState:
        return over_lanes(lambda one: lbp.init(self.graph, one), lanes, factors)

    def step(self, factors: LBPFactors, state: LBPState, count: Array, damping: Array) -> LBPState:
        """``lbp.one_pass`` in every lane. Its turns are a loop, unless the graph unrolls them."""
        how = lbp.Pass(self.graph, self.links, self.schedule.flooding, count)
        lanes = state.blocks[0].beliefs.shape[-1]
        if self.graph.unroll:
            return over_lanes(partial(lbp.one_pass, how), lanes, factors, state, damping)

        overflow, given = over_lanes(partial(lbp.begin_pass, how), lanes, factors, state)
        given = given._replace(p=factors.p, background=factors.background)  # which lanes may share

        def renew(turn: Turn, own: lbp.Given, old: lbp.BlockState) -> lbp.BlockState:
            def one(totals: Sequence[Totals], *rest: PyTree) -> lbp.BlockState:
                return lbp.take_turn(how, turn._replace(totals=totals), *rest)

            return over_lanes(one, lanes, turn.totals, factors, own, old, overflow, damping)

        blocks = take_turns(self.graph, renew, given, state.blocks, lbp.BlockState.totals)
        state = LBPState(blocks, overflow)
        return state._replace(
            overflow=over_lanes(
                lambda *x: lbp.end_pass(self.graph, *x).overflow, lanes, factors.rule, state
            )
        )

    def watched(self, state: LBPState) -> Watched:
        beliefs = jnp.concatenate([block.beliefs for block in state.blocks])
        return Watched(beliefs, self.links.lagging(state))

    def only_beliefs(self, state: LBPState) -> LBPState:
        blocks = [block._replace(edges=None, to_families=None) for block in state.blocks]  # type: ignore[arg-type]
        first, *others = (block._replace(families=None) for block in blocks)  # type: ignore[arg-type]
        first = first._replace(families=lbp.family_totals(blocks))  # all that is read of them
        return state._replace(blocks=(first, *others), overflow=None)

    def marginals(self, factors: LBPFactors, state: LBPState) -> Marginals:
        members, families = lbp.marginals(self.graph, factors, state)
        if factors.rule.cts is not None:
            cts = level_means(self.graph, state, factors.rule.cts)
            return Marginals(members, families, cts)
        return Marginals(members, families)

    def with_background(self, factors: LBPFactors, rates: Array) -> LBPFactors:
        return factors._replace(background=self.graph.layout.arrange(rates))

    def log_ratios(self, factors: LBPFactors, state: LBPState) -> Members:
        """What the pools say of each member of one population, in the members' own order."""
        sums = lbp.from_all_pools(self.graph, state)
        ratios = jnp.concatenate([lbp.over_levels(factors.rule, x)[0] for x in sums])
        return ratios[self.graph.layout.positions]

    def residuals(self, factors: LBPFactors, state: LBPState) -> Array:
        return jnp.concatenate([edges.from_pools.ravel() for edges in state.edges()])

    def probabilities(self, factors: LBPFactors, state: LBPState) -> Probabilities:
        members, groups = map(jax.nn.sigmoid, lbp.marginals(self.graph, factors, state))
        totals = lbp.pool_totals(state.totals(), state.overflow)
        ratios = factors.rule.ratios  # type: ignore[attr-defined]
        hit = -jnp.expm1(-totals)
        pools = jnp.where(ratios > 0, hit / (hit + ratios * jnp.exp(-totals) + TINY), 0.0)
        if not self.overlapping:
            return Probabilities(members, groups, pools)
        routes = [
            lbp.routes(
                lbp.families_to_factor(
                    self.graph.families[k], factors.family_logits, state.totals(), block.to_families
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
        return log_likelihood(self.graph, factors, state, evidence, hold_messages)


def prior_factors(layout: MemberLayout, prior: Prior) -> tuple[Array, Array, Array]:
    """For a tile: the families' log-odds, and ``p`` and the background in the layout's order."""
    q = jnp.zeros((0, 1))
    p = jnp.zeros((*layout.labels.shape, 1))
    if prior.community is not None:
        q = prior.family_rates()[:-1]
        p = jnp.stack([layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
    return logit(q), p, layout.arrange(prior.background_rates())


def lane_bytes(design: Design, evidence: Evidence, blocks: int = 4) -> int:
    """Roughly, the working memory of one population, in either kernel."""
    edges = entry_count(design)
    floats = 2 * edges + 3 * design.n_members + (blocks + 5) * design.n_tests
    copies = 2 * evidence.traits.states - 1  # with levels, the weights are stored too
    return copies * floats * jnp.result_type(float).itemsize


def route_probabilities(blocks: list[list[lbp.Route]]) -> Array:
    """The probability that each route infects a member, given that some route does."""
    parts = [jnp.stack([yes / (lbp.either(r)[0] + 1e-30) for yes, _ in r]) for r in blocks]
    return jnp.concatenate(parts, axis=1)


# The Bethe approximation of log P(results), from the messages of one population.
#
# With Z_a the sum of factor a against its incoming messages, and Z_e the inner product of the two
# messages along edge e,
#
#     log P(results) ~ sum_a log Z_a - sum_e log Z_e.
#
# Each family is counted with its prior as one factor, and each member with P(U_i | V). The value is
# exact on a tree, and stationary in the messages at a fixed point of belief propagation (Yedidia,
# Freeman and Weiss, "Constructing free-energy approximations and generalized belief propagation
# algorithms").


def log_likelihood(
    graph: LBPGraph, factors: LBPFactors, state: LBPState, evidence: Evidence, hold_messages: bool
) -> Float[Array, ""]:
    """With ``hold_messages`` the gradient treats them as constants, as it may at a fixed point."""
    hold = jax.lax.stop_gradient if hold_messages else lambda x: x
    state = hold(state)
    if evidence.traits.hit_or_clean:
        value = _pool_terms(graph, state, evidence)
    else:
        value = _pool_terms_by_rule(graph, state, cast("FamilyRule", factors.rule))
    totals = state.totals()
    sums = lbp.from_all_pools(graph, state)
    for k, block in enumerate(state.blocks):
        from_pools, _ = lbp.over_levels(factors.rule, sums[k])
        from_families = hold(
            lbp.families_to_factor(
                graph.families[k], factors.family_logits, totals, block.to_families
            )
        )
        routes = lbp.routes(from_families, factors.p[k], factors.background[k])
        infected, healthy = lbp.either(routes)
        value += jnp.logaddexp(safe_log(healthy), safe_log(infected) + from_pools).sum()
        value -= log_overlap(from_families, block.to_families).sum()
    return value + log_overlap(factors.family_logits, lbp.family_totals(totals)).sum()


def _pool_terms(graph: LBPGraph, state: LBPState, evidence: Evidence) -> Float[Array, ""]:
    """Those of the pools, less those of their edges."""
    if_clean, if_hit = evidence.likelihoods()
    # A pool that is certainly clean hears "healthy" from all its members, whatever they believed.
    open_pools = (if_hit > 0).astype(float)
    totals = jnp.zeros_like(if_hit)
    value = jnp.zeros(())
    for edges, to_pools, from_pools in lbp.pool_edges(graph, state):
        to_pools = jnp.minimum(to_pools, math.log(MAX_ODDS))
        counted = edges.spread(open_pools)
        totals += edges.sum(jax.nn.softplus(to_pools) * counted)
        value -= (log_overlap(to_pools, from_pools) * counted).sum()
    hit = -jnp.expm1(-totals)
    return value + jnp.logaddexp(safe_log(if_clean) - totals, safe_log(if_hit * hit)).sum()


def _pool_terms_by_rule(graph: LBPGraph, state: LBPState, rule: FamilyRule) -> Float[Array, ""]:
    def log_total(logits: Array) -> Array:
        levels = rule.log_level_prior is not None
        return jax.nn.softplus(jax.nn.logsumexp(logits, 0) if levels else logits)

    totals = jnp.zeros(())
    value = jnp.zeros(())
    for edges, to_pools, from_pools in lbp.pool_edges(graph, state):
        to_pools = jnp.minimum(to_pools, math.log(MAX_ODDS))
        totals += edges.sum(rule.weights(edges, to_pools))
        value -= jnp.where(
            edges.used, log_total(to_pools + from_pools) - log_total(to_pools), 0
        ).sum()
    return value + rule.log_likelihoods(totals).sum()


def level_means(graph: LBPGraph, state: LBPState, values: Float[Array, " levels"]) -> Members:
    """Each member's posterior mean of a value of its level, given that it is infected."""
    levels = jnp.concatenate([block.levels for block in state.blocks], -1)  # type: ignore[misc]
    return (jnp.exp(levels) * values[:, None]).sum(0)[graph.layout.positions]


Fixed = TypeVar("Fixed")
Block = TypeVar("Block")


def take_turns(
    graph: LBPGraph,
    renew: Callable[[Turn, Fixed, Block], Block],
    given: Fixed,
    blocks: Sequence[Block],
    totals_of: Callable[[Block], Totals],
) -> tuple[Block, ...]:
    """Renew the state of each block in order. The arrays of ``given`` have blocks first.

    Unless the graph unrolls them, the turns are compiled once for all blocks. The loop must be
    outside any map over lanes, which would move them to the front.
    """
    count = len(blocks)
    edges = list(zip(graph.pools, graph.families, strict=True))
    if graph.unroll or count == 1:
        new = list(blocks)
        for k, own in enumerate(unstacked(given, count)):
            turn = Turn(jnp.int32(k), *edges[k], [totals_of(block) for block in new])
            new[k] = renew(turn, own, new[k])
        return tuple(new)

    def one_turn(
        totals: Totals, inputs: tuple[Array, tuple[Segments, Segments], Fixed, Block]
    ) -> tuple[Totals, Block]:
        number, own_edges, own, old = inputs
        block = renew(Turn(number, *own_edges, unstacked(totals, count)), own, old)
        totals = jax.tree.map(
            lambda every, part: lax.dynamic_update_index_in_dim(every, part, number, 0),
            totals,
            totals_of(block),
        )
        return totals, block

    stack = stacked(blocks)
    numbers = jnp.arange(count, dtype=jnp.int32)
    _, stack = lax.scan(one_turn, totals_of(stack), (numbers, stacked(edges), given, stack))
    return tuple(unstacked(stack, count))
