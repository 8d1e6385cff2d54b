"""Belief propagation on one population: ``init``, ``step`` and ``marginals``.

``step`` is one pass, in which each block of members takes a turn. In its turn a block hears from
its pools, exchanges messages with its families, and sends its new beliefs back to the pools.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from cgt_jax.assays.counts.rule import CountRule
from cgt_jax.assays.terms import EdgeRule, Edges, Pools
from cgt_jax.decoders.lbp import messages
from cgt_jax.decoders.lbp.graph import LBPGraph
from cgt_jax.decoders.lbp.messages import Families, Members, Memberships
from cgt_jax.decoders.passing.controls import damped
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_BELIEF, MAX_FAMILY_LOGIT, MAX_PRODUCT, MAX_RATIO

_FIRST_MESSAGE = 2.0  # for ``GradualLinks``, which then allows 4.4, 7.3, 10.7 and so on
_GROWTH = 1.2
_MOST_SHIFT = 128.0  # for ``CentredLinks``
_HALVINGS = 24
_DENSE = 4.0
_DENSE_DAMPING = 0.75
_RIDGE = 0.01  # cases for each unit of shift; it leaves beliefs that are all certain unshifted
_MOST_MESSAGE = math.log(MAX_RATIO)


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


class LBPState(NamedTuple):
    blocks: tuple[BlockState, ...]
    overflow: EdgeState | None


class Links:
    """How members take their pools' messages: here, as they come."""

    def prepared(
        self, graph: LBPGraph, factors: LBPFactors, state: LBPState
    ) -> tuple[LBPFactors, LBPState]:
        """As a pass begins."""
        return factors, state

    def limited(self, new: Edges, old: Edges) -> Edges:
        """The pools' messages as their members take them."""
        return new

    def steadied(self, graph: LBPGraph, k: int, new: Members, old: Members) -> Members:
        """The beliefs of block ``k``, before any damping."""
        return new

    def lagging(self, state: LBPState) -> Edges | None:
        """For a tile: the ``messages`` of ``Watched``."""
        return None


class GradualLinks(Links):
    """For a rule whose messages may be of any size. Each can grow only so far in one pass.

    Else the first guesses make every member certain, and certainty confirms itself. The limit on
    growth moves no fixed point. The bound keeps a message below the bound on a belief, from which
    it is taken out again.
    """

    def limited(self, new: Edges, old: Edges) -> Edges:
        lowest = jnp.maximum(_GROWTH * jnp.minimum(old, 0) - _FIRST_MESSAGE, -_MOST_MESSAGE)
        highest = jnp.minimum(_GROWTH * jnp.maximum(old, 0) + _FIRST_MESSAGE, _MOST_MESSAGE)
        return jnp.clip(new, lowest, highest)

    def lagging(self, state: LBPState) -> Edges:
        """Two opposed messages can grow together, and leave a belief still."""
        sets = [block.edges for block in state.blocks] + (
            [state.overflow] if state.overflow else []
        )
        messages = [x.from_pools.reshape(-1, x.from_pools.shape[-1]) for x in sets]
        return jnp.abs(jnp.concatenate(messages)) - 2 * _MOST_MESSAGE  # to grow is to approach 0


class CentredLinks(GradualLinks):
    """For a ``CountRule``, whose weights depend on where each pool's count now is."""

    def prepared(
        self, graph: LBPGraph, factors: LBPFactors, state: LBPState
    ) -> tuple[LBPFactors, LBPState]:
        sets = pool_edges(graph, state)
        rule = cast("CountRule", factors.rule).centred([(edges, x) for edges, x, _ in sets])
        sent = [
            EdgeState(heard, edges.sum(rule.weights(edges, x)), None) for edges, x, heard in sets
        ]
        blocks = tuple(
            block._replace(edges=x) for block, x in zip(state.blocks, sent, strict=False)
        )
        return factors._replace(rule=rule), LBPState(blocks, sent[-1] if state.overflow else None)

    def steadied(self, graph: LBPGraph, k: int, new: Members, old: Members) -> Members:
        """Take only a part of the step that all of the block's members have in common.

        Every pool that lacks a case asks each of its members to supply it. So in a dense design
        that step overshoots, by about a member's pools over the number of blocks. Such a design
        is also damped from the first pass.
        """
        degrees = graph.pools[k].used.sum(0).astype(float)
        if overflow := graph.overflow:
            more = overflow.positions.sum(overflow.pools.used.astype(float))
            degrees += more[k * degrees.size : (k + 1) * degrees.size]
        overshoot = degrees.mean() / len(graph.pools)
        direction = degrees / jnp.maximum(degrees.mean(), 1.0)
        proposed, cases = jax.lax.stop_gradient((new, jax.nn.sigmoid(old).sum()))

        def halve(step: Array, shift: Array) -> Array:
            excess = jax.nn.sigmoid(proposed - shift * direction).sum() - cases - _RIDGE * shift
            return shift + jnp.sign(excess) * _MOST_SHIFT * 0.5 ** (step + 1).astype(float)

        common = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_HALVINGS), halve, jnp.zeros(()))
        new -= (1 - 1 / jnp.maximum(overshoot, 1.0)) * common * direction
        return damped(new, old, jnp.where(overshoot > _DENSE, _DENSE_DAMPING, 0.0))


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
    damping: Float[Array, ""],
) -> LBPState:
    """One more pass after ``passes``. Overflow edges hear before the turns, and send after them."""
    factors, state = links.prepared(graph, factors, state)
    last = state
    if graph.overflow and state.overflow:
        beliefs = _overflow_beliefs(graph, state)
        heard = _hear(factors.rule, graph.overflow.pools, state, beliefs, state.overflow)
        heard = links.limited(heard, state.overflow.from_pools)
        state = state._replace(overflow=state.overflow._replace(from_pools=heard))
    for k in range(len(state.blocks)):
        state = _turn(schedule, graph, links, factors, state, last, passes, damping, k)
    if graph.overflow:
        sent = _send(factors.rule, graph.overflow.pools, _overflow_beliefs(graph, state), heard)
        state = state._replace(overflow=sent)
    return state


def _turn(
    schedule: Schedule,
    graph: LBPGraph,
    links: Links,
    factors: LBPFactors,
    state: LBPState,
    last: LBPState,
    passes: Int[Array, ""],
    damping: Float[Array, ""],
    k: int,
) -> LBPState:
    """The turn of block ``k``, in the pass that began with the state ``last``."""
    old = state.blocks[k]
    rates = (factors.p[k], factors.background[k])
    heard = _hear(factors.rule, graph.pools[k], state, old.states[..., None, :], old.edges)
    heard = links.limited(heard, old.edges.from_pools)
    from_pools = jax.lax.optimization_barrier(evidence(graph, state, k, heard))  # summed only once
    from_pools, levels = messages.over_levels(factors.rule, from_pools)

    # Flooding updates all factors at once, so each reads the messages of the last pass.
    read = evidence(graph, last, k, old.edges.from_pools) if schedule.flooding else from_pools
    before = from_families(graph, factors, state, k, old.to_families)
    to_families = messages.to_families(read, before, *rates)
    state = _update(state, k, to_families=to_families, families=graph.families[k].sum(to_families))
    if schedule.flooding:
        after = jnp.where(passes == 0, 0.0, before)  # the paper starts from [0.5, 0.5]
    else:
        after = from_families(graph, factors, state, k, to_families)

    beliefs = jnp.minimum(from_pools, math.log(MAX_PRODUCT)) + messages.to_members(after, *rates)
    beliefs = links.steadied(graph, k, beliefs, old.beliefs)
    beliefs = jnp.clip(beliefs, -math.log(MAX_PRODUCT), math.log(MAX_BELIEF))
    state = _update(state, k, beliefs=damped(beliefs, old.beliefs, damping), levels=levels)
    sent = _send(factors.rule, graph.pools[k], state.blocks[k].states[..., None, :], heard)
    return _update(state, k, edges=sent)


def _update(state: LBPState, k: int, **fields: Array | EdgeState | None) -> LBPState:
    block = state.blocks[k]._replace(**fields)  # type: ignore[arg-type]
    return state._replace(blocks=(*state.blocks[:k], block, *state.blocks[k + 1 :]))


def _hear(
    rule: EdgeRule, edges: Segments, state: LBPState, beliefs: Array, old: EdgeState
) -> Edges:
    """The pools' new messages. Without levels, working weights out again beats storing them."""
    weights = rule.weights(edges, beliefs - old.from_pools) if old.weights is None else old.weights
    return rule.messages(edges, pool_totals(state), weights)


def _send(rule: EdgeRule, edges: Segments, beliefs: Array, from_pools: Edges) -> EdgeState:
    """These edges' part of the totals is summed afresh, so that rounding does not build up."""
    weights = rule.weights(edges, beliefs - from_pools)
    return EdgeState(
        from_pools, edges.sum(weights), None if rule.log_level_prior is None else weights
    )


def pool_totals(state: LBPState) -> Pools:
    """The sum of the weights of all of each pool's members."""
    parts = [block.edges for block in state.blocks] + ([state.overflow] if state.overflow else [])
    return sum((part.totals for part in parts[1:]), parts[0].totals)


def family_totals(state: LBPState) -> Families:
    """The sum of the members' messages into each family."""
    return sum((block.families for block in state.blocks[1:]), state.blocks[0].families)


def evidence(graph: LBPGraph, state: LBPState, k: int, from_pools: Edges) -> Members:
    """The sum of the pools' messages into each member of block ``k``."""
    total = from_pools.sum(-2)
    if graph.overflow and state.overflow:
        size = total.shape[-1]
        more = graph.overflow.positions.sum(state.overflow.from_pools)
        total += more[..., k * size : (k + 1) * size]
    return total


def from_families(
    graph: LBPGraph, factors: LBPFactors, state: LBPState, k: int, to_families: Memberships
) -> Memberships:
    """Each family's belief, less what it heard from this member of block ``k``."""
    edges = graph.families[k]
    return edges.spread(family_totals(state)) - to_families + edges.spread(factors.family_logits)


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
    families = factors.family_logits + family_totals(state)
    return members, jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)


def level_means(graph: LBPGraph, state: LBPState, values: Float[Array, " levels"]) -> Members:
    """Each member's posterior mean of a value of its level, given that it is infected."""
    levels = jnp.concatenate([block.levels for block in state.blocks], -1)  # type: ignore[misc]
    return (jnp.exp(levels) * values[:, None]).sum(0)[graph.layout.positions]
