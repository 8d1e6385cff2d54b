"""Who belongs to which family, or to which overlapping groups."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import assign, is_traced
from cgt_jax.base.types import Counts, Labels
from cgt_jax.pooling.design import Design

_SMALL_FAMILY = 12  # up to here, comparing all pairs beats sorting

_MOST_PAIRS = 30_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Who belongs to which groups.

    It is structure, not data: it has no pytree leaves, so ``grad`` and ``vmap`` of a model reach
    its rates alone.
    """

    labels: np.ndarray
    """Each member's group, counting from 0; with one row a membership if groups overlap."""
    names: np.ndarray
    """Each group's label as it was given."""

    def __post_init__(self) -> None:
        assign(self, labels=np.array(self.labels), names=np.array(self.names))
        self.labels.setflags(write=False)

    @property
    def n_members(self) -> int:
        return self.labels.shape[-1]

    @property
    def n_families(self) -> int:
        return self.names.size

    @cached_property
    def sizes(self) -> np.ndarray:
        """Members in each group."""
        return np.bincount(self.labels.ravel(), minlength=self.n_families)[: self.n_families]

    @cached_property
    def order(self) -> np.ndarray:
        """The members, group by group."""
        return np.argsort(np.atleast_2d(self.labels)[0], kind="stable").astype(np.int32)

    @cached_property
    def _digest(self) -> bytes:
        parts = [repr(self).encode()]
        for value in (np.asarray(getattr(self, field.name)) for field in fields(self)):
            content = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
            parts += [repr((value.dtype, value.shape)).encode(), content]
        return hashlib.sha256(b"".join(parts)).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_members={self.n_members}, n_families={self.n_families})"


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Community(Structure):
    """A population split into disjoint families. Build one with a ``from_`` method.

    Examples:
        >>> community = Community.from_labels(["b", "a", "b"])
        >>> community.labels.tolist(), community.sizes.tolist(), community.names.tolist()
        ([1, 0, 1], [1, 2], ['a', 'b'])
    """

    @classmethod
    def from_sizes(cls, sizes: Counts) -> Community:
        """Families of the given sizes, with members numbered family by family.

        Args:
            sizes: The members of each family, (families,).

        Returns:
            The community.
        """
        sizes = checks.integers("sizes", sizes, low=1)
        if sizes.ndim != 1 or not sizes.size:
            raise UsageError(f"sizes must list at least one family, got shape {sizes.shape}")
        names = np.arange(sizes.size, dtype=np.int32)
        return cls(np.repeat(names, sizes), names)

    @classmethod
    def from_labels(cls, labels: Labels, *, n_families: int | None = None) -> Community:
        """One label a member, in any order. Families are numbered in sorted label order.

        Args:
            labels: Each member's family, as a number or a string, (members,).
            n_families: Needed for traced labels, which must number the families from 0, and use
                every number. ``sample``, belief propagation and the decoders by logic take such a
                community, under ``jit`` and ``vmap``; other labels make ``consistent`` false.

        Returns:
            The community, whose ``names`` are the distinct labels.
        """
        if is_traced(labels):
            return TracedCommunity.of(jnp.asarray(labels), n_families)
        # NumPy would turn a NaN among strings into the label "nan".
        given = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        labels = np.asarray(labels)
        if labels.ndim != 1 or not labels.size:
            raise UsageError(f"labels must list at least one member, got shape {labels.shape}")
        checks.require("labels", given, ~is_missing(given), "present for every member")
        names, index = np.unique(labels, return_inverse=True)
        if n_families not in (None, names.size):
            raise UsageError(f"n_families is {n_families}, but the labels name {names.size}")
        return cls(index.astype(np.int32), names)

    @cached_property
    def positions(self) -> np.ndarray:
        """Each member's place within its family, counting from 0."""
        starts = np.cumsum(self.sizes) - self.sizes
        return (np.argsort(self.order) - starts[self.labels]).astype(np.int32)


class Tables(NamedTuple):
    """The arrays of a structure that belief propagation reads."""

    labels: Int[Array, "memberships members"]
    order: Int[Array, " members"]
    places: Int[Array, " members"]  # the inverse of ``order``
    valid: Bool[Array, ""]


class Extent(NamedTuple):
    """All that a kernel's shapes depend on."""

    n_members: int
    n_families: int
    largest: int  # at least the size of any family
    span: int | None = None  # at least the families in one block of the CPU kernel, if known


class TracedCommunity(Community):
    """Families whose tables are traced. It stands for any structure inside a kernel."""

    tables: Tables
    extent: Extent

    def __init__(self, tables: Tables, extent: Extent) -> None:
        assign(
            self,
            tables=tables,
            extent=extent,
            labels=tables.labels[0],
            names=np.arange(extent.n_families),
        )

    @classmethod
    def of(cls, labels: Array, n_families: int | None) -> TracedCommunity:
        if n_families is None or labels.ndim != 1 or not jnp.issubdtype(labels.dtype, jnp.integer):
            raise UsageError("traced labels must be one integer a member, and need n_families")
        count = checks.integer("n_families", n_families, 1, labels.size)
        clipped = jnp.clip(labels.astype(jnp.int32), 0, count - 1)
        valid = (clipped == labels.astype(jnp.int32)).all() & (
            jnp.bincount(clipped, length=count) > 0
        ).all()
        order = jnp.argsort(clipped).astype(jnp.int32)
        tables = Tables(clipped[None], order, jnp.argsort(order).astype(jnp.int32), valid)
        return cls(tables, Extent(clipped.size, count, clipped.size))

    @property
    def sizes(self) -> np.ndarray:
        raise UsageError(
            "this needs a concrete community; sample, LBP, FamilyBP, COMP, DD and SCOMP take a "
            "traced one"
        )

    order = positions = sizes

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


def tables_of(community: Structure) -> Tables:
    if isinstance(community, TracedCommunity):
        return community.tables
    places = np.empty_like(community.order)
    places[community.order] = np.arange(places.size)
    return Tables(np.atleast_2d(community.labels), community.order, places, np.True_)  # type: ignore[arg-type]


def extent_of(community: Structure) -> Extent:
    if isinstance(community, TracedCommunity):
        return community.extent
    return Extent(community.n_members, community.n_families, int(community.sizes.max()))


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Groups(Structure):
    """Communities to which a member may belong in any number. Build with a ``from_`` method.

    Unused entries of ``labels`` hold ``n_families``.

    Examples:
        >>> groups = Groups.from_labels({"home": ["a", "a", "b"], "class": [7, None, 7]})
        >>> groups.names.tolist(), groups.sizes.tolist()
        (['a', 'b', '7'], [2, 1, 2])
    """

    kinds: tuple[str, ...]
    """The kinds of community, such as ``("household", "class")``."""
    kind: np.ndarray
    """Each community's place in ``kinds``."""

    @classmethod
    def from_labels(cls, labels: Mapping[str, Labels]) -> Groups:
        """For each kind, one label a member; ``None``, NaN or ``""`` for a member of none.

        Communities are numbered kind by kind, and within a kind in sorted label order.

        Args:
            labels: For each kind of community, an array (members,).

        Returns:
            The groups.
        """
        checks.instance("labels", labels, Mapping, "a dictionary from kinds to members' labels")
        columns = [np.asarray(column, object) for column in labels.values()]
        shapes = [column.shape for column in columns]
        if len(set(shapes)) != 1 or len(shapes[0]) != 1:
            raise UsageError(f"each kind needs one label for every member, got shapes {shapes}")
        table = np.full((len(columns), *shapes[0]), -1, np.int32)
        names: list[str] = []
        kind: list[int] = []
        for k, column in enumerate(columns):
            given = ~is_missing(column) & (column != "")
            kind_names, index = np.unique(column[given].tolist(), return_inverse=True)
            table[k, given] = len(names) + index
            names += [str(name) for name in kind_names]
            kind += [k] * kind_names.size
        if not names:
            raise UsageError("no member belongs to a community; use IndependentModel")
        table[table < 0] = len(names)
        return cls(table, np.array(names), tuple(labels), np.array(kind))

    @classmethod
    def from_members(cls, communities: Iterable[Iterable[SupportsIndex]], n_members: int) -> Groups:
        """From each community's list of members, counting from 0. All are of one kind.

        Args:
            communities: The members of each community.
            n_members: The size of the population.

        Returns:
            The groups.
        """
        design = Design.from_pools(communities, n_members)
        groups, members = design.pairs()
        groups = groups[np.argsort(members, kind="stable")]
        members = np.sort(members)
        place = np.arange(members.size) - np.searchsorted(members, members)
        table = np.full((place.max(initial=0) + 1, n_members), design.n_tests, np.int32)
        table[place, members] = groups
        return cls(table, np.arange(design.n_tests), ("group",), np.zeros(design.n_tests, int))


def is_missing(labels: np.ndarray) -> np.ndarray:
    """Where labels are ``None`` or NaN."""
    missing = labels != labels
    return missing | np.array([x is None for x in labels]) if labels.dtype == object else missing


def member_table(community: Structure) -> np.ndarray:
    """Each group's members, padded with the dummy: (groups + 1, largest)."""
    sizes = community.sizes  # first, since that is where a traced community is refused
    labels = np.atleast_2d(community.labels)
    n = community.n_members
    groups = labels.ravel()
    members = np.tile(np.arange(n), len(labels))
    order = np.argsort(groups, kind="stable")[: sizes.sum()]
    places = np.arange(order.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table = np.full((community.n_families + 1, max(1, sizes.max())), n, np.int32)
    table[groups[order], places] = members[order]
    return table


def family_ranks(community: Community, scores: Array) -> Array:
    """Each member's rank in its family by ``scores`` (..., members); ties go to the earlier."""
    labels, sizes, order = community.labels, community.sizes, community.order
    starts = np.cumsum(sizes) - sizes
    if sizes.max() <= _SMALL_FAMILY:
        ranks = jnp.zeros(scores.shape, jnp.int32)
        for place in range(sizes.max()):
            there = place < sizes[labels]
            rival = scores[..., order[starts + np.minimum(place, sizes - 1)]][..., labels]
            earlier = jnp.broadcast_to(place < community.positions, scores.shape)
            ahead = (rival < scores) | ((rival == scores) & earlier)
            ranks += (ahead & jnp.broadcast_to(there, scores.shape)).astype(jnp.int32)
        return ranks
    members = jnp.broadcast_to(jnp.arange(labels.size, dtype=jnp.int32), scores.shape)
    by_rank = lax.sort((jnp.broadcast_to(labels, scores.shape), scores, members), num_keys=2)[2]
    places = jnp.broadcast_to(community.positions[order], scores.shape)
    return jnp.put_along_axis(members, by_rank, places, axis=-1, inplace=False)


def check_community(community: object) -> None:
    checks.instance("community", community, Community, "a Community (see Community.from_sizes)")


def row_sizes(community: Community, block_rows: Any) -> np.ndarray:
    """Families in each block row, from that list itself or from a number of balanced rows."""
    families = community.n_families
    if np.ndim(block_rows) == 0:
        count = checks.integer("block_rows", block_rows, 1, families)
        return families // count + (np.arange(count) < families % count)
    sizes = checks.integers("block_rows", block_rows, low=1)
    if sizes.ndim != 1 or sizes.sum() != families:
        raise UsageError(f"block_rows must add up to the {families} families, got {sizes.sum()}")
    return sizes


def family_rows(community: Community, block_rows: Any) -> np.ndarray:
    """Each family's block row. Rows fill from the largest family down, so that few are tall."""
    sizes = row_sizes(community, block_rows)
    rows = np.empty(community.n_families, np.int64)
    rows[np.argsort(-community.sizes, kind="stable")] = np.repeat(np.arange(sizes.size), sizes)
    return rows


def member_tests(community: Community, block_rows: Any) -> np.ndarray:
    """The one test of G2 that each member is in. A row is as tall as its largest family."""
    rows = family_rows(community, block_rows)
    heights = np.zeros(rows.max() + 1, np.int64)
    np.maximum.at(heights, rows, community.sizes)
    return (np.cumsum(heights) - heights)[rows[community.labels]] + community.positions


def check_pair_count(pairs: int) -> None:
    """Before the pairs of people who share a group are listed."""
    if pairs > _MOST_PAIRS:
        raise UsageError(
            f"these groups make {pairs:,} pairs of people, and the limit here is {_MOST_PAIRS:,}; "
            "leave out the column of the largest groups"
        )
