"""Belief propagation on one population: ``init``, ``step`` and ``marginals``.

``step`` is one pass, in which each block of members takes a turn. In its turn a block hears from
its pools, exchanges messages with its families, and sends its new beliefs back to the pools.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from cgt_jax.assays.terms import EdgeRule, Edges, Pools
from cgt_jax.decoders.lbp import messages
from cgt_jax.decoders.lbp.graph import Graph
from cgt_jax.decoders.lbp.messages import Families, Members, Memberships
from cgt_jax.decoders.passing.controls import damped
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_BELIEF, MAX_FAMILY_LOGIT, MAX_PRODUCT


class Factors(NamedTuple):
    """The factors' parameters."""

    rule: EdgeRule  # P(Y_t | U in pool t)
    family_logits: Families  # P(V_j)
    p: Float[Array, "blocks memberships size"]  # P(U_i | V), with ``background``
    background: Float[Array, "blocks size"]
    first_logit: Float[Array, ""]  # every member's first message


class Sent(NamedTuple):
    """What some edges last carried from pools, and the sum of their weights in each pool."""

    from_pools: Edges
    totals: Pools
    weights: Array | None  # kept only for a rule with levels


class Block(NamedTuple):
    """The state of one block. A member's message to a pool is ``belief - from_pools``."""

    edges: Sent
    beliefs: Members
    levels: Float[Array, "levels size"] | None  # log P(level | infected), if the rule has levels
    to_families: Memberships
    families: Families  # the sum of ``to_families`` in each family

    @property
    def states(self) -> Array:
        """The log-odds of each state of infection against healthy."""
        return self.beliefs if self.levels is None else self.beliefs[None] + self.levels


class State(NamedTuple):
    blocks: tuple[Block, ...]
    overflow: Sent | None


class Links:
    """How a block's edges exchange messages with their pools. Here each has its own."""

    def first(self, rule: EdgeRule, edges: Segments, states: Array) -> Sent:
        silent = jnp.zeros(states.shape + edges.ids.shape)
        return _send(rule, edges, states.reshape(states.shape + (1,) * edges.ids.ndim), silent)

    def hear(
        self, rule: EdgeRule, edges: Segments, state: State, old: Block
    ) -> tuple[Array, Edges]:
        """The new messages as ``send`` takes them, and as ``evidence`` adds them up."""
        heard = _hear(rule, edges, state, old.states[..., None, :], old.edges)
        return heard, heard

    def send(self, rule: EdgeRule, edges: Segments, block: Block, heard: Array) -> Sent:
        return _send(rule, edges, block.states[..., None, :], heard)


def init(graph: Graph, links: Links, factors: Factors) -> State:
    """Every member sends its pools the same first message, and no factor has spoken yet."""

    shares, size = factors.rule.log_shares, factors.background.shape[1]
    states = factors.first_logit if shares is None else factors.first_logit + shares

    beliefs = jnp.full(size, factors.first_logit)
    levels = None if shares is None else jnp.tile(shares[:, None], (1, size))
    silent = jnp.zeros_like(factors.p[0]), jnp.zeros_like(factors.family_logits)
    blocks = tuple(
        Block(links.first(factors.rule, edges, states), beliefs, levels, *silent)
        for edges in graph.pools
    )
    return State(
        blocks,
        Links().first(factors.rule, graph.overflow.pools, states) if graph.overflow else None,
    )


def step(
    schedule: Schedule,
    graph: Graph,
    links: Links,
    factors: Factors,
    state: State,
    passes: Int[Array, ""],
    damping: Float[Array, ""],
) -> State:
    """One more pass after ``passes``. Overflow edges hear before the turns, and send after them."""
    last = state
    if graph.overflow and state.overflow:
        beliefs = _overflow_beliefs(graph, state)
        heard = _hear(factors.rule, graph.overflow.pools, state, beliefs, state.overflow)
        state = state._replace(overflow=state.overflow._replace(from_pools=heard))
    for k in range(len(state.blocks)):
        state = _turn(schedule, graph, links, factors, state, last, passes, damping, k)
    if graph.overflow:
        sent = _send(factors.rule, graph.overflow.pools, _overflow_beliefs(graph, state), heard)
        state = state._replace(overflow=sent)
    return state


def _turn(
    schedule: Schedule,
    graph: Graph,
    links: Links,
    factors: Factors,
    state: State,
    last: State,
    passes: Int[Array, ""],
    damping: Float[Array, ""],
    k: int,
) -> State:
    """The turn of block ``k``, in the pass that began with the state ``last``."""
    old, rates = state.blocks[k], (factors.p[k], factors.background[k])
    heard, each = links.hear(factors.rule, graph.pools[k], state, old)
    from_pools = jax.lax.optimization_barrier(evidence(graph, state, k, each))  # summed only once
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
    beliefs = jnp.clip(beliefs, -math.log(MAX_PRODUCT), math.log(MAX_BELIEF))
    state = _update(state, k, beliefs=damped(beliefs, old.beliefs, damping), levels=levels)
    return _update(state, k, edges=links.send(factors.rule, graph.pools[k], state.blocks[k], heard))


def _update(state: State, k: int, **fields: Array | Sent | None) -> State:
    block = state.blocks[k]._replace(**fields)  # type: ignore[arg-type]
    return state._replace(blocks=(*state.blocks[:k], block, *state.blocks[k + 1 :]))


def _hear(rule: EdgeRule, edges: Segments, state: State, beliefs: Array, old: Sent) -> Edges:
    """The pools' new messages. Without levels, working weights out again beats storing them."""
    weights = rule.weights(edges, beliefs - old.from_pools) if old.weights is None else old.weights
    return rule.messages(edges, pool_totals(state), weights)


def _send(rule: EdgeRule, edges: Segments, beliefs: Array, from_pools: Edges) -> Sent:
    """These edges' part of the totals is summed afresh, so that rounding does not build up."""
    weights = rule.weights(edges, beliefs - from_pools)
    return Sent(from_pools, edges.sum(weights), None if rule.log_shares is None else weights)


def pool_totals(state: State) -> Pools:
    """The sum of the weights of all of each pool's members."""
    parts = [block.edges for block in state.blocks] + ([state.overflow] if state.overflow else [])
    return sum((part.totals for part in parts[1:]), parts[0].totals)


def family_totals(state: State) -> Families:
    """The sum of the members' messages into each family."""
    return sum((block.families for block in state.blocks[1:]), state.blocks[0].families)


def evidence(graph: Graph, state: State, k: int, from_pools: Edges) -> Members:
    """The sum of the pools' messages into each member of block ``k``."""
    total = from_pools.sum(-2)
    if graph.overflow and state.overflow:
        size, more = total.shape[-1], graph.overflow.places.sum(state.overflow.from_pools)
        total += more[..., k * size : (k + 1) * size]
    return total


def from_families(
    graph: Graph, factors: Factors, state: State, k: int, to_families: Memberships
) -> Memberships:
    """Each family's belief, less what it heard from this member of block ``k``."""
    edges = graph.families[k]
    return edges.spread(family_totals(state)) - to_families + edges.spread(factors.family_logits)


def pool_edges(graph: Graph, state: State) -> list[tuple[Segments, Edges, Edges]]:
    """Each set of edges, with its messages to pools and from pools."""
    sets = [(e, b.beliefs[None], b.edges) for e, b in zip(graph.pools, state.blocks, strict=True)]
    if graph.overflow and state.overflow:
        sets.append((graph.overflow.pools, _overflow_beliefs(graph, state), state.overflow))
    return [(edges, beliefs - sent.from_pools, sent.from_pools) for edges, beliefs, sent in sets]


def _overflow_beliefs(graph: Graph, state: State) -> Edges:
    assert graph.overflow is not None
    return graph.overflow.places.spread(
        jnp.concatenate([block.states for block in state.blocks], -1)
    )


def marginals(graph: Graph, factors: Factors, state: State) -> tuple[Members, Array]:
    """The posterior log-odds of members, in their own order, and of families."""
    members = jnp.concatenate([block.beliefs for block in state.blocks])[graph.layout.places]
    families = factors.family_logits + family_totals(state)
    return members, jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)


def level_means(graph: Graph, state: State, values: Float[Array, " levels"]) -> Members:
    """Each member's posterior mean of a value of its level, given that it is infected."""
    levels = jnp.concatenate([block.levels for block in state.blocks], -1)  # type: ignore[misc]
    return (jnp.exp(levels) * values[:, None]).sum(0)[graph.layout.places]
