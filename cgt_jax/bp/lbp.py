"""Loopy belief propagation for one population, in log space: the paper's algorithm.

The appendix of "Group testing for connected communities" (Nikolopoulos, Srinivasavaradhan, Guo,
Fragouli and Diggavi) runs the sum-product algorithm on the factor graph of

    P(V, U, Y) = prod_j P(V_j) * prod_i P(U_i | V) * prod_t P(Y_t | U in pool t)

for families V, members U and test results Y. The paper's message is a pair [a, b]; ours is its
log-ratio log(b / a), infected over healthy. A variable's belief is then the sum of the messages
into it, and its message along an edge is its belief less the message that came along that edge.

    The paper's message                    Here
    member to pool, [s_0, s_1]             ``YesOrNoRule.weights``
    pool to member, [mu_0, mu_1]           ``YesOrNoRule.messages``
    P(U_i | V) to family, [nu_0, nu_1]     ``factor_to_families``
    family to P(U_i | V), [w_0, w_1]       ``families_to_factor``
    P(U_i | V) to member, [mu_0, mu_1]     ``factor_to_members``

The messages come first, in that order. Then come the paper's three steps: ``init``, ``one_pass``
and ``marginals``. In a pass, blocks of members take turns, each hearing what the others have just
sent. The paper's own schedule, *flooding*, has a single block.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgt_jax.assays.evidence import EdgeRule, Edges, Evidence, Pools
from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    LOG_ZERO,
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_ODDS,
    MAX_PRODUCT,
    MAX_RATIO,
    at_least,
    at_most,
    chance_of,
    floored_log,
    softplus,
)
from cgt_jax.base.rows import Segments
from cgt_jax.bp.graph import LBPGraph, Totals, Turn
from cgt_jax.bp.settings import damped

Families = Float[Array, " families"]
Members = Float[Array, " members"]
Memberships = Float[Array, "memberships members"]
Route = tuple[Array, Array]
"""The probabilities that one route infects each member, and that it does not."""


# The messages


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
        """Member to pool: -log s_0, where s_0 is the probability that the member is healthy."""
        return softplus(at_most(to_pools, math.log(MAX_ODDS)))

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        """Pool to member: log(mu_1 / mu_0). With c the product of s_0 over its other members,

        mu_1 = P(result | hit),    mu_0 = c P(result | clean) + (1 - c) P(result | hit).
        """
        total, ratio = edges.spread(totals), edges.spread(self.ratios)
        # The subtraction cancels if this member dominates its pool, so bound what is left.
        others = at_least(total - weights, total * jnp.finfo(total.dtype).eps)
        healthy = at_least(ratio * jnp.exp(-others) + chance_of(others), 1 / MAX_RATIO)
        # XLA works its own log out once. It would copy our faster one into each reader, where a
        # saturated message could round in two ways, and no longer match its pool's total.
        return jnp.where(edges.used, jnp.where(ratio > 0, -jnp.log(healthy), LOG_ZERO), 0.0)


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
    """``factor_to_families``, from s_1 / s_0."""
    every = routes(from_families, p, background)
    messages = []
    for k, attack in enumerate(p):
        infected, healthy = either(every[:k] + every[k + 1 :])
        on = healthy * (1 - attack) + (infected + healthy * attack) * ratio
        messages.append(floored_log(on) - floored_log(healthy + infected * ratio))
    return jnp.stack(messages) if messages else p


def families_to_factor(
    edges: Segments, prior: Families, totals: Sequence[Totals], to_families: Memberships
) -> Memberships:
    """From each family to the factor P(U_i | V): its belief, less what that factor told it."""
    return edges.spread(family_totals(totals)) - to_families + edges.spread(prior)


def factor_to_members(from_families: Memberships, p: Memberships, background: Members) -> Members:
    """From the factor P(U_i | V) to the member: log(mu_1 / mu_0). For the paper's model II,

    mu_1 = w_1 p,    mu_0 = w_0 + w_1 (1 - p).
    """
    infected, healthy = either(routes(from_families, p, background))
    return jnp.where(infected > 0, floored_log(infected) - floored_log(healthy), LOG_ZERO)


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


# The algorithm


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

    def totals(self) -> list[Totals]:
        return [block.totals() for block in self.blocks]

    def edges(self) -> list[EdgeState]:
        return [block.edges for block in self.blocks] + ([self.overflow] if self.overflow else [])


class Given(NamedTuple):
    """What is fixed throughout a pass, for one block, or for all with blocks first."""

    p: Memberships
    background: Members
    from_overflow: Members | None  # the sum of the messages along each member's overflow edges
    last_evidence: Members | None  # under flooding, that of all pools' messages in the last pass


class Pass(NamedTuple):
    """How one pass is made."""

    graph: LBPGraph
    links: Links
    flooding: bool
    count: Int[Array, ""]  # type: ignore[assignment]  # the passes before it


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


def one_pass(
    how: Pass, factors: LBPFactors, state: LBPState, damping: Float[Array, ""]
) -> LBPState:
    """Each block takes its turn. Overflow edges hear before the turns, and send after them."""
    overflow, given = begin_pass(how, factors, state)
    blocks = list(state.blocks)
    for k, edges in enumerate(zip(how.graph.pools, how.graph.families, strict=True)):
        turn = Turn(jnp.int32(k), *edges, [block.totals() for block in blocks])
        own = jax.tree.map(itemgetter(k), given)
        blocks[k] = take_turn(how, turn, factors, own, blocks[k], overflow, damping)
    return end_pass(how.graph, factors.rule, LBPState(tuple(blocks), overflow))


def take_turn(
    how: Pass,
    turn: Turn,
    factors: LBPFactors,
    given: Given,
    old: BlockState,
    overflow: EdgeState | None,
    damping: Float[Array, ""],
) -> BlockState:
    """Renew every message of one block's members."""
    _, pools, families, totals = turn
    rates = given.p, given.background

    # Pools to members.
    in_pools = pool_totals(totals, overflow)
    heard = _hear(factors.rule, pools, in_pools, old.states[..., None, :], old.edges)
    heard = how.links.limited(heard, old.edges.from_pools)
    from_pools = _summed(heard, given.from_overflow)
    from_pools, levels = over_levels(factors.rule, from_pools)

    # Members to families. Flooding updates all factors at once, so each reads the last pass.
    read = from_pools if given.last_evidence is None else given.last_evidence
    before = families_to_factor(families, factors.family_logits, totals, old.to_families)
    to_families = factor_to_families(read, before, *rates)
    # The barrier has one launch store both, where the later ones would sum the messages again.
    from_pools, to_families = jax.lax.optimization_barrier((from_pools, to_families))
    in_families = families.sum(to_families)

    # Families to members.
    if how.flooding:
        after = jnp.where(how.count == 0, 0.0, before)  # the paper starts from [0.5, 0.5]
    else:
        totals = turn.totals_with(in_families)
        after = families_to_factor(families, factors.family_logits, totals, to_families)
    beliefs = jnp.minimum(from_pools, math.log(MAX_PRODUCT)) + factor_to_members(after, *rates)
    beliefs = jnp.clip(beliefs, -math.log(MAX_PRODUCT), math.log(MAX_BELIEF))
    beliefs = damped(beliefs, old.beliefs, damping)

    # Members to pools.
    new = BlockState(old.edges, beliefs, levels, to_families, in_families)
    return new._replace(edges=_send(factors.rule, pools, new.states[..., None, :], heard))


def marginals(graph: LBPGraph, factors: LBPFactors, state: LBPState) -> tuple[Members, Array]:
    """The posterior log-odds of members, in their own order, and of families."""
    members = jnp.concatenate([block.beliefs for block in state.blocks])[graph.layout.positions]
    families = factors.family_logits + family_totals(state.blocks)
    return members, jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)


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
    parts = [block.families for block in blocks if block.families is not None]
    return sum(parts[1:], parts[0])


# Beyond the paper: members who are in more pools than the design's table holds, whose further edges
# are the *overflow*; and assays that tell levels of load apart, or give sharp messages.


def begin_pass(how: Pass, factors: LBPFactors, state: LBPState) -> tuple[EdgeState | None, Given]:
    """The overflow edges hear from their pools."""
    graph = how.graph
    overflow = state.overflow
    if graph.overflow and overflow:
        totals = pool_totals(state.totals(), overflow)
        beliefs = _overflow_beliefs(graph, state)
        heard = _hear(factors.rule, graph.overflow.pools, totals, beliefs, overflow)
        overflow = overflow._replace(from_pools=how.links.limited(heard, overflow.from_pools))
    last = jnp.stack(from_all_pools(graph, state)) if how.flooding else None
    return overflow, Given(factors.p, factors.background, _from_overflow(graph, overflow), last)


def end_pass(graph: LBPGraph, rule: EdgeRule, state: LBPState) -> LBPState:
    """The overflow edges send their members' new beliefs."""
    if not (graph.overflow and state.overflow):
        return state
    beliefs = _overflow_beliefs(graph, state)
    sent = _send(rule, graph.overflow.pools, beliefs, state.overflow.from_pools)
    return state._replace(overflow=sent)


def from_all_pools(graph: LBPGraph, state: LBPState) -> list[Members]:
    """For each block, the sum of the pools' messages into each member."""
    more = _from_overflow(graph, state.overflow)
    return [
        _summed(block.edges.from_pools, None if more is None else more[k])
        for k, block in enumerate(state.blocks)
    ]


def pool_edges(graph: LBPGraph, state: LBPState) -> list[tuple[Segments, Edges, Edges]]:
    """Each set of edges, with its messages to pools and from pools."""
    sets = [
        (e, b.states[..., None, :], b.edges) for e, b in zip(graph.pools, state.blocks, strict=True)
    ]
    if graph.overflow and state.overflow:
        sets.append((graph.overflow.pools, _overflow_beliefs(graph, state), state.overflow))
    return [(edges, beliefs - sent.from_pools, sent.from_pools) for edges, beliefs, sent in sets]


def _summed(from_pools: Edges, from_overflow: Members | None) -> Members:
    total = rows.sum_once(jnp.moveaxis(from_pools, -2, 0))
    return total if from_overflow is None else total + from_overflow


def _from_overflow(
    graph: LBPGraph, overflow: EdgeState | None
) -> Float[Array, "blocks *levels size"] | None:
    if not (graph.overflow and overflow):
        return None
    sums = graph.overflow.positions.sum(overflow.from_pools)
    return jnp.moveaxis(sums.reshape(*sums.shape[:-1], *graph.layout.members.shape), -2, 0)


def _overflow_beliefs(graph: LBPGraph, state: LBPState) -> Edges:
    assert graph.overflow is not None
    return graph.overflow.positions.spread(
        jnp.concatenate([block.states for block in state.blocks], -1)
    )


def over_levels(rule: EdgeRule, from_pools: Array) -> tuple[Members, Array | None]:
    """Sum the levels out of the pools' messages; and give their posterior, in log space."""
    if rule.log_level_prior is None:
        return from_pools, None
    joint = from_pools + rule.log_level_prior[:, None]
    total = jax.nn.logsumexp(joint, 0)
    return total, joint - total[None]


class Links:
    """How members take their pools' messages: here, as they come."""

    def limited(self, new: Edges, old: Edges) -> Edges:
        """The pools' messages as their members take them."""
        return new
