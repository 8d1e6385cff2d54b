"""The factor graph as index tables, cut into blocks of members that take turns."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from cgt_jax.base.numerics import opaque
from cgt_jax.engine import rows
from cgt_jax.engine.segments import Segments
from cgt_jax.models.groups import extent_of, tables_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    overflow_of,
    overflow_size,
    slots_of,
)


class Layout(NamedTuple):
    """Members sorted by family and cut into equal blocks. Both kernels start from this.

    A family may straddle blocks, so no shape depends on the size of a family or a pool. The last
    block is filled up with members of the spare family, in the spare pool.
    """

    members: Int[Array, "blocks size"]  # the member in each place
    places: Int[Array, " members"]  # the inverse
    slots: Int[Array, "blocks width size"]  # each place's pools
    labels: Int[Array, "blocks memberships size"]  # and its families

    @classmethod
    def of(cls, design: Design, prior: Prior, blocks: int) -> Layout:
        n = design.n_members
        size = -(-n // min(blocks, n))
        order = places = jnp.arange(n, dtype=jnp.int32)
        if prior.community is not None:
            _, order, places, _ = tables_of(prior.community)
        members = jnp.pad(opaque(order), (0, -n % size), constant_values=n).reshape(-1, size)

        def by_block(table: Array, spare: int) -> Array:
            starts = n * jnp.arange(len(table), dtype=jnp.int32)[None, :, None]
            entries = rows.gather(table.ravel(), starts + jnp.minimum(members, n - 1)[:, None])
            return jnp.where(members[:, None] < n, entries, spare)

        slots = by_block(slots_of(design), design.n_tests)
        labels = by_block(prior.labels, prior.n_families) if prior.community else slots[:, :0]
        return cls(members, opaque(places), slots, labels)

    def arrange(self, values: Float[Array, "members *rest"]) -> Float[Array, "blocks size *rest"]:
        """Members' values in their places, with 0 for the filling."""
        return rows.gather(rows.with_spare(values, 0), self.members)


class Overflow(NamedTuple):
    """The edges of members that are in more pools than the design's table holds."""

    pools: Segments
    places: Segments


class Graph(NamedTuple):
    """The edges of each block, to its pools (width, size) and its families (memberships, size)."""

    layout: Layout
    pools: tuple[Segments, ...]
    families: tuple[Segments, ...]
    overflow: Overflow | None

    @classmethod
    def of(cls, design: Design, prior: Prior, blocks: int, platform: str) -> Graph:
        layout, tests = Layout.of(design, prior, blocks), design.n_tests
        size, overflow = layout.members.shape[1], None
        largest = min(size, extent_of(prior.community).largest) if prior.community else 0
        if extra := overflow_size(design):
            pools, members = overflow_of(design)
            places = layout.places[members]
            places = jnp.where(pools < tests, places, layout.members.size)
            overflow = Overflow(
                Segments.of(pools, tests, extra, platform),
                Segments.of(places, layout.members.size, extra, platform),
            )
        return cls(
            layout,
            tuple(Segments.of(ids, tests, size, platform) for ids in layout.slots),
            tuple(Segments.of(ids, prior.n_families, largest, platform) for ids in layout.labels),
            overflow,
        )
