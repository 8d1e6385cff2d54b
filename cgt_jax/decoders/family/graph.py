"""The two graphs of ``messages.py`` as index tables, cut into blocks of whole families.

A concrete design is analysed in NumPy, and its tables are as short as they can be. The same code
runs in JAX for a traced design, where every table has room for all edges.

Sets of members are compared by the sums of their members' random 64-bit keys.
"""

from __future__ import annotations

import itertools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import is_traced
from cgt_jax.engine.segments import Segments
from cgt_jax.models.groups import Community
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, edge_list, edges_of


class Span(NamedTuple):
    """A block: a run of families, and their members in the community's ``order``."""

    families: slice
    members: slice


class BlockTables(NamedTuple):
    """Numbers count from the start of the block. Padding is one more than the last number."""

    inner_members: Int[Array, " inner_edges"]
    inner_subsets: Int[Array, " inner_edges"]
    outer_subsets: Int[Array, " outer_edges"]
    outer_pools: Int[Array, " outer_edges"]
    subset_families: Int[Array, " subsets"]


class FamilyTables(NamedTuple):
    first_copies: Int[Array, " pools"]
    """For each pool, the first with the same members. Only that one has edges."""
    blocks: tuple[BlockTables, ...]


def families_of(prior: Prior) -> Community:
    """The prior's families. Without any, each member is its own."""
    if isinstance(prior.community, Community):
        return prior.community
    return Community.from_sizes(np.ones(prior.n_members, int))


def spans(community: Community, blocks: int) -> list[Span]:
    """Up to ``blocks`` runs of whole families, with about equal numbers of members."""
    starts = np.append(0, np.cumsum(community.sizes))
    cuts = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], blocks + 1))).tolist()
    return [
        Span(slice(first, end), slice(int(starts[first]), int(starts[end])))
        for first, end in itertools.pairwise(cuts)
    ]


def tables(design: Design, community: Community, blocks: int) -> FamilyTables:
    xp, spare = jnp if is_traced(design) else np, design.n_tests
    keys = np.random.default_rng(0).integers(0, 2**32, (2, design.n_members), np.uint32)
    pools, members = edge_list(design)
    sums = (_add(xp, spare + 1, pools, xp.asarray(key)[members])[:-1] for key in keys)
    copies, first = _classes(xp, *sums)
    first_copies = _pick(xp, copies, first, xp.arange(spare, dtype=np.int32), spare)[copies]
    parts = []
    for span in spans(community, blocks):
        own = community.order[span.members]
        pools, members = edges_of(design, own)
        pools = xp.where(xp.append(first, False)[pools], pools, spare)
        labels = community.labels[own] - span.families.start
        parts.append(_block(xp, pools, members, spare, labels, keys[:, own]))
    return FamilyTables(first_copies, tuple(parts))


def _block(
    xp: ModuleType, pools: Array, members: Array, spare: int, labels: np.ndarray, keys: np.ndarray
) -> BlockTables:
    """From the block's edges, of which those in the pool ``spare`` are unused."""
    none, used = int(labels[-1]) + 1, pools < spare
    families = xp.where(used, xp.asarray(labels)[members], none)
    outer, first = _classes(xp, families, pools)
    outer_families = _pick(xp, outer, first, families, none)
    sums = (_add(xp, outer.size, outer, xp.asarray(key)[members]) for key in keys)
    subsets, first_of_subset = _classes(xp, outer_families, *sums)
    subset_families = _pick(xp, subsets, first_of_subset, outer_families, none)
    (subset_families,) = _kept(xp, subset_families < none, (subset_families, none))
    count = subset_families.size
    inner = _kept(
        xp, used & first_of_subset[outer], (members, labels.size), (subsets[outer], count)
    )
    outer_pools = _pick(xp, outer, first, pools, spare)
    outer_edges = _kept(xp, outer_families < none, (subsets, count), (outer_pools, spare))
    return BlockTables(*inner, *outer_edges, subset_families)  # type: ignore[call-arg]


def _classes(xp: ModuleType, *keys: Array) -> tuple[Int[Array, " items"], Bool[Array, " items"]]:
    """Number the distinct rows of some columns in sorted order, and flag the first of each."""
    order = xp.lexsort(keys[::-1])
    same = xp.stack([key[order][1:] == key[order][:-1] for key in keys]).all(0)
    first = xp.append(True, ~same)
    numbers, places = xp.cumsum(first, dtype=np.int32) - 1, xp.arange(order.size, dtype=np.int32)
    places = _add(xp, order.size, order, places)
    return numbers[places], first[places]


def _pick(xp: ModuleType, classes: Array, first: Array, values: Array, unused: int) -> Array:
    """The value of each class's first item; ``unused`` past the last class."""
    return unused + _add(xp, classes.size, classes, xp.where(first, values - unused, 0))


def _add(xp: ModuleType, size: int, index: Array, values: Array) -> Array:
    totals = xp.zeros(size, values.dtype)
    if xp is jnp:
        return totals.at[index].add(values)
    np.add.at(totals, index, values)
    return totals


def _kept(xp: ModuleType, keep: Array, *columns: tuple[Array, int]) -> list[Array]:
    """Columns with their padding in place of the rows that are not kept. NumPy drops those."""
    if xp is jnp:
        return [jnp.where(keep, values, padding) for values, padding in columns]
    count = max(int(keep.sum()), 1)
    step = 1 << max(count.bit_length() - 3, 0)  # similar designs then share their compiled code
    room = (0, -(-count // step) * step - int(keep.sum()))
    return [xp.pad(x[keep], room, constant_values=pad).astype(np.int32) for x, pad in columns]


class Block(NamedTuple):
    """``BlockTables`` in the form that sums."""

    span: Span
    member_families: Segments
    inner_members: Segments
    inner_subsets: Segments
    outer_subsets: Segments
    outer_pools: Segments
    subset_families: Segments

    @classmethod
    def of(
        cls, own: BlockTables, span: Span, community: Community, tests: int, platform: str
    ) -> Block:
        sizes, subsets = community.sizes[span.families], own.subset_families.size
        labels = opaque(np.repeat(np.arange(sizes.size, dtype=np.int32), sizes))

        def segments(ids: Array, count: int, longest: int) -> Segments:
            return Segments.of(ids, count, min(longest, ids.size), platform)

        return cls(
            span,
            segments(labels, sizes.size, int(sizes.max())),
            segments(own.inner_members, labels.size, tests),
            segments(own.inner_subsets, subsets, int(sizes.max())),
            segments(own.outer_subsets, subsets, tests),
            segments(own.outer_pools, tests, sizes.size),
            segments(own.subset_families, sizes.size, tests),
        )
