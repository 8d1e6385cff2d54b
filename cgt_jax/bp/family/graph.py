"""The two graphs of ``messages.py`` as index tables, cut into blocks of whole families.

All blocks have one shape, so that one compiled turn serves them all. A concrete design is analysed
in NumPy, and its tables are as short as they can be. The same code runs in JAX for a traced design
or traced labels, where every table has room for the worst case.

Numbers count from the start of their block, and padding is one more than the last number.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from cgt_jax.base import rows
from cgt_jax.base.matching import first_alike, placed, set_keys, sums_by
from cgt_jax.base.pytree import STATIC, is_traced, library_for, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Table
from cgt_jax.bp.family.sharing import best_partition, partitions
from cgt_jax.models.groups import Structure, TracedCommunity, extent_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.copies import first_copies
from cgt_jax.pooling.design import Design, overflow_of, slots_of

# Which of a model's overlapping groups ``FamilyBP`` conditions on.
#
# The groups that the design keeps together serve as the families. Two members of one family that
# also share another group, as twins share a class, would close a loop of four through it. So each
# family is conditioned on such groups too, as far as ``_MOST_VARIABLES`` allows.

_MOST_VARIABLES = 4  # of one family, its own included; each doubles the inner graph's work


class Conditioning(NamedTuple):
    families: Int[Table, " members"]
    """The group that is each member's family; ``n_families`` for none."""
    groups: Int[Table, "memberships members"]
    """The edges that carry messages. Of a family's edges to a variable, only the first does."""
    variables: Bool[Table, "variables memberships members"]
    """The memberships that each of a family's variables stands for."""

    @classmethod
    def of(cls, design: Design, community: Structure, partition: int | None) -> Conditioning:
        """On the given one of the ``partitions``; by default the best for the design."""
        choice = best_partition(design, community) if partition is None else partition
        xp = library_for(choice)
        tables = _for_each_partition(community)
        families, groups, ranks = (xp.asarray(table)[choice] for table in tables)
        most = (tables[2] if is_traced(choice) else ranks).max()
        numbers = np.arange(max(most + 1, 1), dtype=np.int32)
        return cls(families, groups, ranks[None] == numbers[:, None, None])


@functools.lru_cache(maxsize=8)
def _for_each_partition(community: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The families, the edges, and each membership's variable or -1; with partitions first."""
    none = community.n_families
    labels = np.atleast_2d(community.labels)
    edges, variables = [], []
    for families in partitions(community):
        inside = (labels < none) & (families < none)[None]
        codes = (families.astype(np.int64)[None] * none + labels)[inside]
        pairs, first, pair_of, counts = np.unique(codes, True, True, True)
        family, group = np.divmod(pairs, none)

        # A family's own group comes first, and then those that most of its members share.
        order = np.lexsort((-counts, group != family, family))
        ranks = np.empty(pairs.size, np.int32)
        ranks[order] = np.arange(pairs.size) - np.searchsorted(family[order], family[order])
        conditioned = ((counts > 1) | (group == family)) & (ranks < _MOST_VARIABLES)

        variable = np.full(labels.shape, -1, np.int32)
        silent = np.zeros(labels.shape, bool)
        variable[inside] = np.where(conditioned, ranks, -1)[pair_of]
        silent[inside] = conditioned[pair_of] & (first[pair_of] != np.arange(codes.size))
        edges.append(np.where(silent, none, labels).astype(np.int32))
        variables.append(variable)
    return partitions(community), np.stack(edges), np.stack(variables)


class FamilyLayout(NamedTuple):
    """Members sorted by the family that is conditioned on. A member of none is its own family."""

    members: Int[Table, "blocks size"]  # the member in each position
    positions: Int[Table, " members"]  # the inverse
    member_families: Int[Table, "blocks size"]
    family_groups: Int[Table, "blocks families"]  # each family's number in the model
    group_positions: Int[Table, " groups"]  # the inverse, for the groups that are conditioned on

    def arrange(self, values: Shaped[Table, "members *rest"]) -> Shaped[Table, "blocks size *rest"]:
        """Members' values in their positions, with 0 for the padding."""
        return rows.gather(rows.with_dummy(values, 0), self.members)


class FamilyEdges(NamedTuple):
    inner_members: Int[Table, "*blocks inner_edges"]
    inner_subsets: Int[Table, "*blocks inner_edges"]
    outer_subsets: Int[Table, "*blocks outer_edges"]
    outer_pools: Int[Table, "*blocks outer_edges"]
    subset_families: Int[Table, "*blocks subsets"]


class Overlap(NamedTuple):
    """``Conditioning``, in the order of the layout."""

    groups: Int[Table, "blocks memberships size"]
    variables: Bool[Table, "blocks variables memberships size"]


class Longest(NamedTuple):
    """For each table, a bound on how often a number occurs in a block; see ``Segments``."""

    member_families: int
    inner_members: int
    inner_subsets: int
    outer_subsets: int
    outer_pools: int
    subset_families: int
    first_copies: int
    groups: int


@pytree
@dataclass(frozen=True, eq=False)
class FamilyTables:
    layout: FamilyLayout
    edges: FamilyEdges
    overlap: Overlap | None
    first_copies: Int[Table, " pools"]
    """For each pool, the first with the same members."""
    longest: Longest = field(metadata=STATIC)


_known: weakref.WeakKeyDictionary[Design, dict[Hashable, FamilyTables]]
_known = weakref.WeakKeyDictionary()


def is_concrete(design: Design, community: Structure | None) -> bool:
    return not is_traced(design) and not isinstance(community, TracedCommunity)


def tables(design: Design, prior: Prior, blocks: int, partition: int | None = None) -> FamilyTables:
    """Of the pools with the same members, only the first has edges. See ``Conditioning``."""
    settings = prior.community, prior.overlapping, blocks, partition
    if not is_concrete(design, prior.community):
        return _tables(design, *settings)
    known = _known.setdefault(design, {})
    if settings not in known:
        known[settings] = _tables(design, *settings)
    return known[settings]


def _tables(
    design: Design,
    community: Structure | None,
    overlapping: bool,
    blocks: int,
    partition: int | None,
) -> FamilyTables:
    n_tests, n_members = design.shape
    labels = np.zeros(n_members, np.int32)
    n_groups = 0
    largest = 1
    conditioning = None
    if community is not None:
        n_groups = community.n_families
        largest = max(extent_of(community).largest, 1)
        conditioning = Conditioning.of(design, community, partition) if overlapping else None
        labels = community.labels if conditioning is None else conditioning.families
    layout = _layout(labels, n_groups, largest, blocks)
    copies = first_copies(design)
    size = layout.members.shape[1]
    n_families = layout.family_groups.shape[1]

    xp = library_for(design, labels)
    overlap = None
    if conditioning is not None:
        overlap = Overlap(
            _by_block(layout, conditioning.groups, n_groups),
            _by_block(layout, conditioning.variables, False),
        )
    pools, members = _edges_by_block(design, layout)
    is_first = xp.append(copies == np.arange(n_tests, dtype=np.int32), False)
    pools = xp.where(is_first[pools], pools, n_tests)
    analyse = functools.partial(_edges, n_tests=n_tests, n_families=n_families)
    if xp is jnp:
        edges = jax.vmap(analyse)(pools, members, layout.member_families)
        longest = Longest(largest, n_tests, largest, n_tests, n_families, n_tests, n_tests, largest)
        return FamilyTables(layout, edges, overlap, copies, longest)

    each = [analyse(*block) for block in zip(pools, members, layout.member_families, strict=True)]
    edges = _shortened(each, size, n_tests, n_families)
    n_subsets = edges.subset_families.shape[1]
    paddings = n_families, size, n_subsets, n_subsets, n_tests, n_families, n_tests
    counts = map(_most_repeats, (layout.member_families, *edges, copies[None]), paddings)
    return FamilyTables(layout, edges, overlap, copies, Longest._make([*counts, largest]))


def _layout(
    labels: Int[Table, " members"], n_groups: int, largest: int, blocks: int
) -> FamilyLayout:
    """A family is in the block in whose equal share of the members its first member is."""
    xp = library_for(labels)
    n_members = labels.size
    order = xp.argsort(labels, stable=True).astype(np.int32)
    groups = labels[order]
    ranks = xp.arange(n_members, dtype=np.int32)
    leads = xp.append(True, groups[1:] != groups[:-1]) | (groups == n_groups)
    running_maximum = np.maximum.accumulate if xp is np else lax.cummax
    block = running_maximum(xp.where(leads, ranks, 0)) * blocks // n_members
    if xp is np:  # a block that would be empty is left out
        kept, block = np.unique(block, return_inverse=True)
        blocks = kept.size
    block = block.astype(np.int32)
    block_starts = xp.searchsorted(block, block).astype(np.int32)
    numbers = xp.cumsum(leads, dtype=np.int32)
    offsets = ranks - block_starts
    families = numbers - numbers[block_starts]
    if xp is np:
        size = int(offsets.max()) + 1
        n_families = int(families.max()) + 1
    else:
        size = n_families = min(n_members, -(-n_members // blocks) + largest - 1)

    positions = block * size + offsets
    family_positions = xp.where(leads, block * n_families + families, blocks * n_families)
    return FamilyLayout(
        placed(blocks * size, positions, order, n_members).reshape(blocks, size),
        placed(n_members, order, positions, 0),
        placed(blocks * size, positions, families, n_families).reshape(blocks, size),
        placed(blocks * n_families, family_positions, groups, n_groups).reshape(blocks, n_families),
        placed(n_groups, xp.where(leads, groups, n_groups), family_positions, blocks * n_families),
    )


def _by_block(
    layout: FamilyLayout, table: Shaped[Table, "*rows members"], padding: int
) -> Shaped[Table, "blocks *rows size"]:
    xp = library_for(layout, table)
    padded = xp.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, 1)], constant_values=padding)
    return xp.moveaxis(padded[..., layout.members], -2, 0)


def _edges_by_block(
    design: Design, layout: FamilyLayout
) -> tuple[Int[Table, "blocks edges"], Int[Table, "blocks edges"]]:
    """The pool and the member of each block's entries. Unused ones are in the dummy pool."""
    xp = library_for(design, layout)
    blocks, size = layout.members.shape
    slots, extra_pools, extra_members = map(xp.asarray, (slots_of(design), *overflow_of(design)))
    slot_pools = _by_block(layout, slots, design.n_tests).reshape(blocks, -1)
    slot_members = np.tile(np.arange(size, dtype=np.int32), (blocks, len(slots)))
    extra_blocks, extra_positions = xp.divmod(xp.asarray(layout.positions)[extra_members], size)
    here = extra_blocks[None] == np.arange(blocks, dtype=np.int32)[:, None]
    return (
        xp.concatenate([slot_pools, xp.where(here, extra_pools[None], design.n_tests)], 1),
        xp.concatenate([slot_members, xp.broadcast_to(extra_positions, here.shape)], 1),
    )


def _edges(
    pools: Int[Table, " edges"],
    members: Int[Table, " edges"],
    member_families: Int[Table, " size"],
    n_tests: int,
    n_families: int,
) -> FamilyEdges:
    """One block's tables, each with one row for every entry of the design.

    The first entry of a family in a pool stands for their outer edge, and the first outer edge
    with some set of members stands for that subset.
    """
    xp = library_for(pools, member_families)
    count = pools.size
    entries = np.arange(count, dtype=np.int32)
    used = pools < n_tests
    families = member_families[members]
    outer_edge = first_alike(used, families, pools)
    is_outer = used & (outer_edge == entries)
    subset_edge = first_alike(is_outer, families, *set_keys(count, outer_edge, members))
    is_subset = is_outer & (subset_edge == entries)
    subsets = xp.where(is_subset, xp.cumsum(is_subset, dtype=np.int32) - 1, count)
    return FamilyEdges(
        xp.where(is_subset[outer_edge], members, member_families.size),
        subsets[outer_edge],
        subsets[subset_edge],
        xp.where(is_outer, pools, n_tests),
        placed(count, subsets, families, n_families),
    )


def _shortened(blocks: list[FamilyEdges], size: int, n_tests: int, n_families: int) -> FamilyEdges:
    """Concrete blocks side by side, without the rows that none of them needs."""

    def table(columns: list[np.ndarray], padding: int) -> np.ndarray:
        length = _rounded_up(max(column.size for column in columns))
        padded = [np.pad(x, (0, length - x.size), constant_values=padding) for x in columns]
        return np.stack(padded).astype(np.int32)

    inner = [x.inner_members < size for x in blocks]
    outer = [x.outer_pools < n_tests for x in blocks]
    families = table(
        [x.subset_families[x.subset_families < n_families] for x in blocks], n_families
    )
    n_subsets = families.shape[1]
    return FamilyEdges(
        table([x.inner_members[used] for x, used in zip(blocks, inner, strict=True)], size),
        table([x.inner_subsets[used] for x, used in zip(blocks, inner, strict=True)], n_subsets),
        table([x.outer_subsets[used] for x, used in zip(blocks, outer, strict=True)], n_subsets),
        table([x.outer_pools[used] for x, used in zip(blocks, outer, strict=True)], n_tests),
        families,
    )


def _most_repeats(table: Int[np.ndarray, "blocks items"], padding: int) -> int:
    ones = np.ones(table.shape[1], np.int32)
    return _rounded_up(max(int(sums_by(padding, ids, ones).max()) for ids in table))


def _rounded_up(count: int) -> int:
    """To three binary digits, and at least 1, so that similar designs share their compiled code."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(-(-count // step) * step, 1)


class GroupEdges(NamedTuple):
    """The edges between members and overlapping groups; see ``Conditioning``."""

    groups: Segments  # (memberships, size)
    variables: Bool[Array, "variables memberships size"]


class FamilyBlock(NamedTuple):
    """The tables in the form that sums: of one block, or of all with blocks first."""

    member_families: Segments
    inner_members: Segments
    inner_subsets: Segments
    outer_subsets: Segments
    outer_pools: Segments
    subset_families: Segments
    degrees: Float[Array, " size"]  # the subsets that hold each member
    group_edges: GroupEdges | None

    @classmethod
    def stack(cls, tables: FamilyTables, platform: str) -> FamilyBlock:
        layout, edges, longest = tables.layout, tables.edges, tables.longest
        size = layout.members.shape[1]
        n_families = layout.family_groups.shape[1]
        n_subsets = edges.subset_families.shape[1]
        n_tests = tables.first_copies.size

        def segments(ids: Array, count: int, longest: int) -> Segments:
            longest = min(longest, ids[0].size)
            return jax.vmap(lambda one: Segments.of(one, count, longest, platform))(ids)

        ones = jnp.ones(edges.inner_members.shape[1], jnp.int32)
        degrees = jax.vmap(lambda ids: sums_by(size, ids, ones))(edges.inner_members)
        group_edges = None
        if (overlap := tables.overlap) is not None:
            groups = segments(overlap.groups, layout.group_positions.size, longest.groups)
            group_edges = GroupEdges(groups, overlap.variables)
        return cls(
            segments(layout.member_families, n_families, longest.member_families),
            segments(edges.inner_members, size, longest.inner_members),
            segments(edges.inner_subsets, n_subsets, longest.inner_subsets),
            segments(edges.outer_subsets, n_subsets, longest.outer_subsets),
            segments(edges.outer_pools, n_tests, longest.outer_pools),
            segments(edges.subset_families, n_families, longest.subset_families),
            degrees.astype(float),
            group_edges,
        )
