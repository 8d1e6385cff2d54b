"""The factor graph, cut into blocks of members that take turns."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.lbp.graph import MemberLayout
from cgt_jax.engine import rows
from cgt_jax.models.as_data import family_span
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    overflow_of,
)


@pytree
@dataclass(frozen=True)
class Blocks:
    """The layout, with the index tables that only this kernel needs."""

    layout: MemberLayout
    firsts: Array  # (blocks,): for disjoint families, a block's are among ``span`` from here
    span: int = field(metadata=STATIC)
    overflow_pools: Array
    overflow_positions: Array
    edges: Array  # (blocks, pools): a pool's edges in each block; one more row for any overflow


def cut(design: Design, prior: Prior, count: int) -> Blocks:
    layout = MemberLayout.of(design, prior, count)
    pools = design.n_tests + 1

    def tally(ids: Array) -> Array:
        return rows.scatter_add(jnp.zeros(pools, jnp.int32), ids, jnp.int32(1))

    edges = lax.map(tally, layout.slots)  # at once, XLA would store two more tables of all edges
    overflow_pools, overflow_members = overflow_of(design)
    if overflow_pools.size:
        edges = jnp.concatenate([edges, tally(overflow_pools)[None]])
    firsts, span = _windows(prior, layout, count)
    return Blocks(layout, firsts, span, overflow_pools, layout.positions[overflow_members], edges)


def _windows(prior: Prior, layout: MemberLayout, count: int) -> tuple[Array, int]:
    if prior.community is None or not prior.disjoint:
        return jnp.zeros(0, jnp.int32), 0
    span = family_span(prior.community, count)
    return jnp.minimum(layout.labels[:, 0, 0], prior.n_families + 1 - span), span
