"""The sum-product messages of one population, in log space.

The factor graph is that of "Group testing for connected communities" (Nikolopoulos,
Srinivasavaradhan, Guo, Fragouli and Diggavi), whose appendix derives these rules:

    P(V, U, Y) = prod_j P(V_j) * prod_i P(U_i | V) * prod_t P(Y_t | U in pool t)

for families V, members U and test results Y. The paper's message is a pair [a, b]; ours is its
log-ratio log(b / a), infected over healthy. A variable's belief is then the sum of the messages
into it, and its message along an edge is its belief less the message that came along that edge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from cgt_jax.assays.evidence import EdgeRule, Edges, Evidence, Pools
from cgt_jax.base.numerics import (
    LOG_ZERO,
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_ODDS,
    MAX_PRODUCT,
    MAX_RATIO,
    floored_log,
)
from cgt_jax.base.rows import Segments
from cgt_jax.bp.graph import LBPGraph
from cgt_jax.bp.portable import over_lanes
from cgt_jax.bp.settings import Schedule, damped
from cgt_jax.bp.turns import Totals, Turn, take_turns

Families = Float[Array, " families"]
Members = Float[Array, " members"]
Memberships = Float[Array, "memberships members"]
Route = tuple[Array, Array]
"""The probabilities that one route infects each member, and that it does not."""


class YesOrNoRule(NamedTuple):
    """The rule of a test that responds only to whether its pool is hit by an infection."""

    ratios: Pools
    """P(result | clean) / P(result | hit), or 0 for a pool that is certainly clean."""

    @classmethod
    def of(cls, evidence: Evidence) -> YesOrNoRule:
        if_clean, if_hit = evidence.likelihoods()
        bound = math.log(MAX_RATIO)
        ratios = jnp.exp(jnp.clip(floored_log(if_clean) - floored_log(if_hit), -bound, bound))
        return cls(jnp.where((if_hit == 0) & (if_clean > 0), 0.0, ratios))

    @property
    def log_level_prior(self) -> None:
        return None

    @property
    def cts(self) -> None:
        return None

    def weights(self, edges: Segments, to_pools: Edges) -> Edges:
        """-log s_0, where s_0 is the probability that the member is healthy."""
        return jnp.log1p(jnp.exp(jnp.minimum(to_pools, math.log(MAX_ODDS))))

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        """log(mu_1 / mu_0). With c the product of s_0 over the pool's other members,

        mu_1 = P(result | hit),    mu_0 = c P(result | clean) + (1 - c) P(result | hit).
        """
        total, ratio = edges.spread(totals), edges.spread(self.ratios)
        # The subtraction cancels if this member dominates its pool, so bound what is left.
        others = jnp.maximum(total - weights, total * jnp.finfo(total.dtype).eps)
        healthy = jnp.maximum(ratio * jnp.exp(-others) - jnp.expm1(-others), 1 / MAX_RATIO)
        return jnp.where(edges.used, jnp.where(ratio > 0, -jnp.log(healthy), LOG_ZERO), 0.0)


def over_levels(rule: EdgeRule, from_pools: Array) -> tuple[Members, Array | None]:
    """Sum the levels out of the pools' messages; and give their posterior, in log space."""
    if rule.log_level_prior is None:
        return from_pools, None
    joint = from_pools + rule.log_level_prior[:, None]
    total = jax.nn.logsumexp(joint, 0)
    return total, joint - total[None]


def routes(from_families: Memberships, p: Memberships, background: Members) -> list[Route]:
    """A member's families and then the background. A family's message [w_0, w_1] gives w_1 p."""
    on, off = jax.nn.sigmoid(from_families), jax.nn.sigmoid(-from_families)
    return [*zip(on * p, off + on * (1 - p), strict=True), (background, 1 - background)]


def either(routes: list[Route]) -> Route:
    """The noisy *or* of independent routes. Each of the two results is accurate when small."""
    infected, healthy = routes[0]
    for yes, no in routes[1:]:
        infected = infected + healthy * yes
        healthy = healthy * no
    return infected, healthy


def to_members(from_families: Memberships, p: Memberships, background: Members) -> Members:
    """From the factor P(U_i | V) to the member: log(mu_1 / mu_0). For the paper's model II,

    mu_1 = w_1 p,    mu_0 = w_0 + w_1 (1 - p).
    """
    infected, healthy = either(routes(from_families, p, background))
    return jnp.where(infected > 0, floored_log(infected) - floored_log(healthy), LOG_ZERO)


def factor_to_families(
    from_pools: Members, from_families: Memberships, p: Memberships, background: Members
) -> Memberships:
    """From the factor P(U_i | V) to each family: log(nu_1 / nu_0). For the paper's model II,

    nu_1 = s_0 (1 - p) + s_1 p,    nu_0 = s_0,

    where [s_0, s_1] is the product of the pools' messages. If another route has infected the member
    already, both are s_1.
    """
    ratio = jnp.exp(jnp.minimum(from_pools, math.log(MAX_PRODUCT)))
    return ratio_to_families(ratio, from_families, p, background)


def ratio_to_families(
    ratio: Members, from_families: Memberships, p: Memberships, background: Members
) -> Memberships:
    """``to_families``, from s_1 / s_0."""
    every = routes(from_families, p, background)
    messages = []
    for k, attack in enumerate(p):
        infected, healthy = either(every[:k] + every[k + 1 :])
        on = healthy * (1 - attack) + (infected + healthy * attack) * ratio
        messages.append(floored_log(on) - floored_log(healthy + infected * ratio))
    return jnp.stack(messages) if messages else p


def log_overlap(logit: Array, log_ratio: Array) -> Array:
    """log(1 - w + w * ratio), for the probability w whose log-odds are ``logit``."""
    return jnp.logaddexp(jax.nn.log_sigmoid(-logit), jax.nn.log_sigmoid(logit) + log_ratio)


def logit(rate: Array) -> Array:
    """The log-odds of a rate. Those of 0 and 1 are finite, but no evidence outweighs them."""
    inside = (rate > 0) & (rate < 1)
    safe = jnp.where(inside, rate, 0.5)
    sure = jnp.where(rate > 0, -LOG_ZERO, LOG_ZERO)
    return jnp.where(inside, jnp.log(safe) - jnp.log1p(-safe), sure)


# Belief propagation: ``init``, ``step`` and ``marginals``.
#
# ``step`` is one pass, in which each block of members takes a turn. In its turn a block hears from
# its pools, exchanges messages with its families, and sends its new beliefs back to the pools.
# ``step`` takes a tile of populations, and everything that it calls is written for one.


class LBPFactors(NamedTuple):
    """The factors' parameters."""

    rule: EdgeRule  # P(Y_t | U in pool t)
    family_logits: Families  # P(V_j)
    p: Float[Array, "blocks memberships size"]  # P(U_i | V), with ``background``
    background: Float[Array, "blocks size"]
    first_logit: Float[Array, ""]  # every member's first message


class EdgeState(NamedTuple):
    """What some edges last carried from pools, and the sum of their weights in each pool."""

    from_pools: Edges
    totals: Pools
    weights: Array | None  # kept only for a rule with levels


class BlockState(NamedTuple):
    """The state of one block. A member's message to a pool is ``belief - from_pools``."""

    edges: EdgeState
    beliefs: Members
    levels: Float[Array, "levels size"] | None  # log P(level | infected), if the rule has levels
    to_families: Memberships
    families: Families  # the sum of ``to_families`` in each family

    @property
    def states(self) -> Array:
        """The log-odds of each state of infection against healthy."""
        return self.beliefs if self.levels is None else self.beliefs[None] + self.levels

    def totals(self) -> Totals:
        return Totals(self.edges.totals, self.families)


class LBPState(NamedTuple):
    blocks: tuple[BlockState, ...]
    overflow: EdgeState | None

    @property
    def lanes(self) -> int:
        """Of a tile."""
        return self.blocks[0].beliefs.shape[-1]

    def totals(self) -> list[Totals]:
        return [block.totals() for block in self.blocks]


class _Given(NamedTuple):
    """What is fixed throughout a pass, for one block, or for all with blocks first."""

    p: Memberships
    background: Members
    from_overflow: Members | None  # the sum of the messages along each member's overflow edges
    last_evidence: Members | None  # that of all its messages from pools, in the last pass


class Links:
    """How members take their pools' messages: here, as they come."""

    def prepared(
        self, graph: LBPGraph, factors: LBPFactors, state: LBPState
    ) -> tuple[LBPFactors, LBPState]:
        """For a tile, as a pass begins."""
        return factors, state

    def limited(self, new: Edges, old: Edges) -> Edges:
        """The pools' messages as their members take them."""
        return new

    def steadied(self, graph: LBPGraph, k: Int[Array, ""], new: Members, old: Members) -> Members:
        """The beliefs of block ``k``, before any damping."""
        return new

    def lagging(self, state: LBPState) -> Edges | None:
        """For a tile: the ``messages`` of ``Watched``."""
        return None


def init(graph: LBPGraph, factors: LBPFactors) -> LBPState:
    """Every member sends its pools the same first message, and no factor has spoken yet."""
    log_level_prior = factors.rule.log_level_prior
    size = factors.background.shape[1]
    states = (
        factors.first_logit if log_level_prior is None else factors.first_logit + log_level_prior
    )

    beliefs = jnp.full(size, factors.first_logit)
    levels = None if log_level_prior is None else jnp.tile(log_level_prior[:, None], (1, size))
    silent = jnp.zeros_like(factors.p[0]), jnp.zeros_like(factors.family_logits)

    def first(edges: Segments) -> EdgeState:
        to_pools = states.reshape(states.shape + (1,) * edges.ids.ndim)
        return _send(factors.rule, edges, to_pools, jnp.zeros(states.shape + edges.ids.shape))

    blocks = tuple(BlockState(first(edges), beliefs, levels, *silent) for edges in graph.pools)
    return LBPState(blocks, first(graph.overflow.pools) if graph.overflow else None)


def step(
    schedule: Schedule,
    graph: LBPGraph,
    links: Links,
    factors: LBPFactors,
    state: LBPState,
    passes: Int[Array, ""],
    damping: Float[Array, " lanes"],
) -> LBPState:
    """One more pass after ``passes``. Overflow edges hear before the turns, and send after them."""
    lanes = state.lanes
    factors, last = links.prepared(graph, factors, state)
    overflow = over_lanes(partial(_hear_overflow, graph, links), lanes, factors.rule, last)
    from_overflow = over_lanes(partial(_from_overflow, graph), lanes, overflow)
    last_evidence = None
    if schedule.flooding:  # it updates all factors at once, so each reads the last pass
        last_evidence = over_lanes(lambda last: jnp.stack(evidence(graph, last)), lanes, last)

    def renew(turn: Turn, given: _Given, old: BlockState) -> BlockState:
        def one(totals: Sequence[Totals], *rest: PyTree) -> BlockState:
            return _renewed(schedule, graph, links, passes, turn._replace(totals=totals), *rest)

        new: BlockState = over_lanes(
            one, lanes, turn.totals, factors, given, old, overflow, damping
        )
        return new

    given = _Given(factors.p, factors.background, from_overflow, last_evidence)
    blocks = take_turns(graph, renew, given, last.blocks, BlockState.totals)
    state = LBPState(blocks, overflow)
    return LBPState(blocks, over_lanes(partial(_send_overflow, graph), lanes, factors.rule, state))


def _renewed(
    schedule: Schedule,
    graph: LBPGraph,
    links: Links,
    passes: Int[Array, ""],
    turn: Turn,
    factors: LBPFactors,
    given: _Given,
    old: BlockState,
    overflow: EdgeState | None,
    damping: Float[Array, ""],
) -> BlockState:
    """A block's state after its turn."""
    number, pools, families, totals = turn
    rates = (given.p, given.background)
    in_pools = pool_totals(totals, overflow)
    heard = _hear(factors.rule, pools, in_pools, old.states[..., None, :], old.edges)
    heard = links.limited(heard, old.edges.from_pools)
    from_pools = jax.lax.optimization_barrier(_summed(heard, given.from_overflow))  # only once
    from_pools, levels = over_levels(factors.rule, from_pools)

    read = from_pools if given.last_evidence is None else given.last_evidence
    before = from_families(families, factors, totals, old.to_families)
    to_families = factor_to_families(read, before, *rates)
    in_families = families.sum(to_families)
    if schedule.flooding:
        after = jnp.where(passes == 0, 0.0, before)  # the paper starts from [0.5, 0.5]
    else:
        after = from_families(families, factors, turn.totals_with(in_families), to_families)

    beliefs = jnp.minimum(from_pools, math.log(MAX_PRODUCT)) + to_members(after, *rates)
    beliefs = links.steadied(graph, number, beliefs, old.beliefs)
    beliefs = jnp.clip(beliefs, -math.log(MAX_PRODUCT), math.log(MAX_BELIEF))
    beliefs = damped(beliefs, old.beliefs, damping)
    new = BlockState(old.edges, beliefs, levels, to_families, in_families)
    return new._replace(edges=_send(factors.rule, pools, new.states[..., None, :], heard))


def _hear_overflow(
    graph: LBPGraph, links: Links, rule: EdgeRule, state: LBPState
) -> EdgeState | None:
    if not (graph.overflow and state.overflow):
        return None
    old = state.overflow
    totals = pool_totals(state.totals(), old)
    heard = _hear(rule, graph.overflow.pools, totals, _overflow_beliefs(graph, state), old)
    return old._replace(from_pools=links.limited(heard, old.from_pools))


def _send_overflow(graph: LBPGraph, rule: EdgeRule, state: LBPState) -> EdgeState | None:
    if not (graph.overflow and state.overflow):
        return None
    beliefs = _overflow_beliefs(graph, state)
    return _send(rule, graph.overflow.pools, beliefs, state.overflow.from_pools)


def _hear(rule: EdgeRule, edges: Segments, totals: Pools, beliefs: Array, old: EdgeState) -> Edges:
    """The pools' new messages. Without levels, working weights out again beats storing them."""
    weights = rule.weights(edges, beliefs - old.from_pools) if old.weights is None else old.weights
    return rule.messages(edges, totals, weights)


def _send(rule: EdgeRule, edges: Segments, beliefs: Array, from_pools: Edges) -> EdgeState:
    """These edges' part of the totals is summed afresh, so that rounding does not build up."""
    weights = rule.weights(edges, beliefs - from_pools)
    return EdgeState(
        from_pools, edges.sum(weights), None if rule.log_level_prior is None else weights
    )


def pool_totals(totals: Sequence[Totals], overflow: EdgeState | None) -> Pools:
    """The sum of the weights of all of each pool's members."""
    parts = [part.pools for part in totals] + ([overflow.totals] if overflow else [])
    return sum(parts[1:], parts[0])


def family_totals(blocks: Sequence[Totals | BlockState]) -> Families:
    """The sum of the members' messages into each family."""
    return sum((block.families for block in blocks[1:]), blocks[0].families)


def evidence(graph: LBPGraph, state: LBPState) -> list[Members]:
    """For each block, the sum of the pools' messages into each member."""
    more = _from_overflow(graph, state.overflow)
    return [
        _summed(block.edges.from_pools, None if more is None else more[k])
        for k, block in enumerate(state.blocks)
    ]


def _summed(from_pools: Edges, from_overflow: Members | None) -> Members:
    total = from_pools.sum(-2)
    return total if from_overflow is None else total + from_overflow


def _from_overflow(
    graph: LBPGraph, overflow: EdgeState | None
) -> Float[Array, "blocks *levels size"] | None:
    if not (graph.overflow and overflow):
        return None
    sums = graph.overflow.positions.sum(overflow.from_pools)
    return jnp.moveaxis(sums.reshape(*sums.shape[:-1], *graph.layout.members.shape), -2, 0)


def from_families(
    edges: Segments, factors: LBPFactors, totals: Sequence[Totals], to_families: Memberships
) -> Memberships:
    """Each family's belief, less what it heard from the member at each of a block's ``edges``."""
    return edges.spread(family_totals(totals)) - to_families + edges.spread(factors.family_logits)


def pool_edges(graph: LBPGraph, state: LBPState) -> list[tuple[Segments, Edges, Edges]]:
    """Each set of edges, with its messages to pools and from pools."""
    sets = [
        (e, b.states[..., None, :], b.edges) for e, b in zip(graph.pools, state.blocks, strict=True)
    ]
    if graph.overflow and state.overflow:
        sets.append((graph.overflow.pools, _overflow_beliefs(graph, state), state.overflow))
    return [(edges, beliefs - sent.from_pools, sent.from_pools) for edges, beliefs, sent in sets]


def _overflow_beliefs(graph: LBPGraph, state: LBPState) -> Edges:
    assert graph.overflow is not None
    return graph.overflow.positions.spread(
        jnp.concatenate([block.states for block in state.blocks], -1)
    )


def marginals(graph: LBPGraph, factors: LBPFactors, state: LBPState) -> tuple[Members, Array]:
    """The posterior log-odds of members, in their own order, and of families."""
    members = jnp.concatenate([block.beliefs for block in state.blocks])[graph.layout.positions]
    families = factors.family_logits + family_totals(state.blocks)
    return members, jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)


def level_means(graph: LBPGraph, state: LBPState, values: Float[Array, " levels"]) -> Members:
    """Each member's posterior mean of a value of its level, given that it is infected."""
    levels = jnp.concatenate([block.levels for block in state.blocks], -1)  # type: ignore[misc]
    return (jnp.exp(levels) * values[:, None]).sum(0)[graph.layout.positions]
