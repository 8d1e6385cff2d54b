"""Who meets whom: as the entries of a matrix, as a list of pairs, or as traced tables."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.matching import first_alike
from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.base.types import Table

Edges = Int[np.ndarray, " edges"]


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The places of a sparse matrix's entries. It is structure, as a ``Community`` is.

    Each pair of people with an entry either way has two *edges*, one each way. The second half of
    the edges are the first half reversed, so that messages cross to them in the order of memory.
    """

    n_members: int
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]

    @cached_property
    def _pairs(self) -> Int[np.ndarray, " pairs"]:
        return np.unique(self._entry_pairs[self.rows != self.columns])

    @property
    def _entry_pairs(self) -> Int[np.ndarray, " entries"]:
        return self._code(np.minimum(self.rows, self.columns), np.maximum(self.rows, self.columns))

    def _code(self, receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        return receivers.astype(np.int64) * self.n_members + senders

    @cached_property
    def receivers(self) -> Edges:
        return np.concatenate(np.divmod(self._pairs, self.n_members)).astype(np.int32)

    @cached_property
    def entries(self) -> Edges:
        """The entry of each edge's chance; one past the last if the matrix has none."""
        entries = np.full(2 * self._pairs.size, self.rows.size, np.int32)
        pairs = np.searchsorted(self._pairs, self._entry_pairs)
        entries[pairs + self._pairs.size * (self.rows > self.columns)] = np.arange(self.rows.size)
        return entries

    @cached_property
    def most_contacts(self) -> int:
        return int(np.bincount(self.receivers).max())

    @cached_property
    def parts(self) -> Int[np.ndarray, " members"]:
        """The connected part of each member."""
        matrix = coo_array(
            (np.ones(self.rows.size), (self.rows, self.columns)), (self.n_members,) * 2
        )
        return connected_components(matrix, directed=False)[1]

    @property
    def has_loops(self) -> bool:
        return bool(self._pairs.size > self.n_members - self.parts.max() - 1)

    @cached_property
    def _digest(self) -> bytes:
        codes = self._code(self.rows, self.columns)
        return hashlib.sha256(repr(self.n_members).encode() + codes.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Network({self.n_members} members, {self.receivers.size // 2} pairs)"


@dataclass(frozen=True, eq=False, repr=False)
class PairNetwork(Network):
    """Each pair has two entries, one each way, and they are its edges."""

    @cached_property
    def receivers(self) -> Edges:
        return self.rows

    @cached_property
    def entries(self) -> Edges:
        return _entries_of_pairs(self.rows, self.columns)


class NetworkTables(NamedTuple):
    rows: Int[Table, " entries"]
    columns: Int[Table, " entries"]
    receivers: Int[Table, " edges"]
    entries: Int[Table, " edges"]
    valid: Bool[Table, ""]


@dataclass(frozen=True, eq=False)
class TracedNetwork:
    """It also stands for a ``Network`` inside a kernel, so that a new one compiles nothing."""

    n_members: int
    most_contacts: int
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    receivers: Int[Array, " edges"]
    entries: Int[Array, " edges"]
    valid: Bool[Array, ""]


class NetworkExtent(NamedTuple):
    """What a program is compiled for."""

    n_members: int
    most_contacts: int
    edges: int


AnyNetwork = Network | TracedNetwork


def reverse_edges(count: int) -> Edges:
    """For each edge, the one that goes the other way."""
    return np.roll(np.arange(count, dtype=np.int32), count // 2)


def of_pairs(n_members: int, pairs: object) -> PairNetwork | TracedNetwork:
    """Bad concrete pairs are refused, and bad traced ones make the network not ``valid``."""
    given = checks.numbers("pairs", pairs)
    if given.ndim != 2 or given.shape[1] != 2 or not len(given):
        raise UsageError(
            f"pairs must have the shape (pairs, 2), with a row or more; got {given.shape}"
        )
    if not is_traced(given):
        given = checks.integers("pairs", given, 0, n_members - 1)
    elif not jnp.issubdtype(given.dtype, jnp.integer):
        raise UsageError(f"traced pairs must be integers, got {given.dtype}")
    xp = library_for(given)
    given = given.astype(np.int32)
    ends = xp.clip(given, 0, n_members - 1)
    firsts = first_alike(ends[:, 0] != ends[:, 1], ends.min(1), ends.max(1))
    repeated = firsts != np.arange(len(ends), dtype=np.int32)
    rows, columns = ends.T.ravel(), ends.T[::-1].ravel()
    if is_traced(given):
        valid = (ends == given).all() & ~repeated.any()
        entries = jnp.asarray(_entries_of_pairs(rows, columns))
        return TracedNetwork(n_members, len(ends) * 2, rows, columns, rows, entries, valid)
    if repeated.any():
        first, second = ends[repeated][0]
        raise UsageError(
            f"members {first} and {second} are paired twice; a pair is a contact both ways, so "
            "list it once"
        )
    return PairNetwork(n_members, rows, columns)


def _entries_of_pairs(rows: Int[Table, " entries"], columns: Int[Table, " entries"]) -> Edges:
    entries = np.arange(rows.size, dtype=np.int32)
    return library_for(rows).where(rows == columns, np.int32(rows.size), entries)
