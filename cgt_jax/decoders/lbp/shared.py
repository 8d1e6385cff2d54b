"""Fewer messages for a rule with levels, on a CPU: clearly healthy members share one for each pool.

An edge is *exact* if its member is a suspect, or would be one but for this pool. It gets its own
weights and message. The odds along all other edges are added up by pool, enter the pool's totals to
first order, and are answered by the pool's message to a member of weight 0.

Exact edges are worked through in chunks, as many as it takes, so more suspects cost only time.
Levels are on the last axis here, so that a gather moves whole rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from cgt_jax.assays.terms import EdgeRule, LevelRule
from cgt_jax.decoders.lbp.passes import Block, Links, State, pool_totals
from cgt_jax.engine import rows
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_ODDS

_SUSPECT = 0.1  # the odds of infection above which an edge is exact
_CHUNK = 32


class Chosen(NamedTuple):
    """In place of ``Sent``. Lists have the exact edges first."""

    totals: Float[Array, "weights pools"]
    length: Int[Array, ""]
    pools: Int[Array, " listed"]
    weights: Float[Array, "listed weights"]
    messages: Int[Array, "width size"]  # the row that each edge reads: its pool's, or its own


class SharedLinks(Links):
    def first(self, rule: LevelRule, edges: Segments, states: Array) -> Chosen:  # type: ignore[override]
        odds = jnp.broadcast_to(jnp.exp(states)[None, None], (*edges.ids.shape, states.size))
        return _choose(
            rule, edges, odds, jnp.broadcast_to(odds.sum(2) > 2 * _SUSPECT, edges.ids.shape)
        )

    def hear(
        self, rule: EdgeRule, edges: Segments, state: State, old: Block
    ) -> tuple[Array, Array]:
        totals, sent = rows.stored(pool_totals(state)), cast("Chosen", old.edges)
        shared = rule.messages(Segments.each_alone(edges.count), totals, jnp.zeros_like(totals)).T
        table = jnp.pad(shared, ((0, 1 + sent.pools.size), (0, 0)))

        def exact(k: Array, table: Array) -> Array:
            pools, weights = (
                lax.dynamic_slice_in_dim(x, k * _CHUNK, _CHUNK) for x in (sent.pools, sent.weights)
            )
            messages = rule.messages(Segments(pools, (), edges.count), totals, weights.T).T
            return lax.dynamic_update_slice_in_dim(table, messages, edges.count + 1 + k * _CHUNK, 0)

        table = lax.fori_loop(jnp.int32(0), -(-sent.length // _CHUNK), exact, table)
        heard = rows.gather(table, sent.messages)
        return heard, rows.reduce(heard).T[:, None]

    def send(self, rule: LevelRule, edges: Segments, block: Block, heard: Array) -> Chosen:  # type: ignore[override]
        odds = rows.stored(jnp.exp(jnp.minimum(block.states.T[None] - heard, math.log(MAX_ODDS))))
        exact = (odds.sum(2) > _SUSPECT) | (block.beliefs > math.log(_SUSPECT))[None]
        return _choose(rule, edges, odds, exact)


def _choose(
    rule: LevelRule, edges: Segments, odds: Float[Array, "width size levels"], exact: Array
) -> Chosen:
    spare, listed = edges.count, -(-edges.ids.size // _CHUNK) * _CHUNK
    pools, exact, odds = (
        edges.ids.ravel(),
        (exact & edges.used).ravel(),
        odds.reshape(exact.size, -1),
    )
    ranks = jnp.cumsum(exact, dtype=jnp.int32) - 1
    order = (
        jnp.zeros(listed, jnp.int32)
        .at[jnp.where(exact, ranks, listed)]
        .set(jnp.arange(pools.size, dtype=jnp.int32), mode="drop")
    )
    count = ranks[-1] + 1
    listed_pools = jnp.where(jnp.arange(listed, dtype=jnp.int32) < count, pools[order], spare)
    rest = rows.scatter_add(
        jnp.zeros((spare + 1, odds.shape[1])), jnp.where(exact, spare, pools), odds
    )
    totals = rows.with_spare(
        rule.linear_weights(Segments.each_alone(edges.count), rest[:-1].T).T, 0
    )

    def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, weights = carry
        some, chunk_pools = (
            lax.dynamic_slice_in_dim(x, k * _CHUNK, _CHUNK) for x in (order, listed_pools)
        )
        new = rule.weights(Segments(chunk_pools, (), spare), jnp.log(rows.gather(odds, some)).T).T
        return rows.scatter_add(totals, chunk_pools, new), lax.dynamic_update_slice_in_dim(
            weights, new, k * _CHUNK, 0
        )

    start = totals, jnp.zeros((listed, totals.shape[1]))
    totals, weights = lax.fori_loop(jnp.int32(0), -(-count // _CHUNK), add, start)
    messages = jnp.where(exact, spare + 1 + ranks, pools).reshape(edges.ids.shape)
    return Chosen(totals[:-1].T, count, listed_pools, weights, messages)
