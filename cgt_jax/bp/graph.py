"""The factor graph as index tables, cut into blocks of members that take turns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cgt_jax.base import rows
from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.rows import Segments
from cgt_jax.bp.settings import Schedule
from cgt_jax.models.groups import TracedCommunity, extent_of, tables_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, overflow_of, overflow_size, slots_of


class MemberLayout(NamedTuple):
    """Members sorted by family and cut into equal blocks. Both kernels start from this.

    A family may straddle blocks, so no shape depends on the size of a family or a pool. The last
    block is filled up with members of the dummy family, in the dummy pool.
    """

    members: Int[Array, "blocks size"]  # the member in each position
    positions: Int[Array, " members"]  # the inverse
    slots: Int[Array, "blocks width size"]  # each position's pools
    labels: Int[Array, "blocks memberships size"]  # and its families

    @classmethod
    def of(cls, design: Design, prior: Prior, blocks: int) -> MemberLayout:
        n = design.n_members
        size = -(-n // min(blocks, n))
        order = positions = jnp.arange(n, dtype=jnp.int32)
        if prior.community is not None:
            _, order, positions, _ = tables_of(prior.community)
        members = jnp.pad(opaque(order), (0, -n % size), constant_values=n).reshape(-1, size)

        def by_block(table: Array, dummy: int) -> Array:
            starts = n * jnp.arange(len(table), dtype=jnp.int32)[None, :, None]
            entries = rows.gather(table.ravel(), starts + jnp.minimum(members, n - 1)[:, None])
            return jnp.where(members[:, None] < n, entries, dummy)

        slots = by_block(slots_of(design), design.n_tests)
        labels = by_block(prior.labels, prior.n_families) if prior.community else slots[:, :0]
        return cls(members, opaque(positions), slots, labels)

    def arrange(self, values: Float[Array, "members *rest"]) -> Float[Array, "blocks size *rest"]:
        """Members' values in their positions, with 0 for the filling."""
        return rows.gather(rows.with_dummy(values, 0), self.members)


def longest_pool(design: Design, prior: Prior, blocks: int) -> int | None:
    """The most members that one block has in a pool, rounded up; ``None`` if that is traced."""
    if is_traced(design) or isinstance(prior.community, TracedCommunity):
        return None
    n, slots = design.n_members, np.asarray(slots_of(design), np.int64)
    positions = np.arange(n) if prior.community is None else np.argsort(prior.community.order)
    cells = slots * blocks + positions[None] // -(-n // min(blocks, n))
    return -(-int(np.bincount(cells[slots < design.n_tests]).max(initial=1)) // 8) * 8


class Overflow(NamedTuple):
    """The edges of members that are in more pools than the design's table holds."""

    pools: Segments
    positions: Segments


class LBPGraph(NamedTuple):
    """The edges of each block, to its pools (width, size) and its families (memberships, size)."""

    layout: MemberLayout
    pools: tuple[Segments, ...]
    families: tuple[Segments, ...]
    overflow: Overflow | None
    unroll: bool
    """The blocks' turns. A loop compiles sooner, but costs an accelerator more launches, and makes
    a derivative 1.6 times as slow."""

    @classmethod
    def of(cls, design: Design, prior: Prior, schedule: Schedule, platform: str) -> LBPGraph:
        layout = MemberLayout.of(design, prior, schedule.blocks)
        tests = design.n_tests
        size = layout.members.shape[1]
        overflow = None
        largest = min(size, extent_of(prior.community).largest) if prior.community else 0
        if extra := overflow_size(design):
            pools, members = overflow_of(design)
            positions = layout.positions[members]
            positions = jnp.where(pools < tests, positions, layout.members.size)
            overflow = Overflow(
                Segments.of(pools, tests, extra, platform),
                Segments.of(positions, layout.members.size, extra, platform),
            )
        return cls(
            layout,
            tuple(
                Segments.of(ids, tests, schedule.longest or size, platform) for ids in layout.slots
            ),
            tuple(Segments.of(ids, prior.n_families, largest, platform) for ids in layout.labels),
            overflow,
            unroll=platform != "cpu" or (schedule.differentiated and not schedule.to_fixed_point),
        )


class Totals(NamedTuple):
    """One block's part of the sums of the messages into each pool, and into each family."""

    pools: Float[Array, "..."]
    families: Float[Array, "..."]


class Turn(NamedTuple):
    """One block's number and edges, and every block's totals as its turn begins."""

    number: Int[Array, ""]
    pools: Segments
    families: Segments
    totals: Sequence[Totals]

    def totals_with(self, families: Array) -> list[Totals]:
        """The totals, once this block has sent its families new messages."""
        return [
            part._replace(families=jnp.where(self.number == k, families, part.families))
            for k, part in enumerate(self.totals)
        ]
