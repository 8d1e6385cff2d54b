"""Who is in contact with whom, as index tables."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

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
        return np.unique(self._entry_pairs)

    @property
    def _entry_pairs(self) -> Int[np.ndarray, " entries"]:
        return self._code(np.minimum(self.rows, self.columns), np.maximum(self.rows, self.columns))

    def _code(self, receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        return receivers.astype(np.int64) * self.n_members + senders

    @cached_property
    def receivers(self) -> Edges:
        return np.concatenate(np.divmod(self._pairs, self.n_members)).astype(np.int32)

    @cached_property
    def senders(self) -> Edges:
        return self.receivers[self.reverse]

    @cached_property
    def reverse(self) -> Edges:
        """The edge that goes the other way."""
        return np.roll(np.arange(2 * self._pairs.size, dtype=np.int32), self._pairs.size)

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
    def _digest(self) -> bytes:
        codes = self._code(self.rows, self.columns)
        return hashlib.sha256(repr(self.n_members).encode() + codes.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Network({self.n_members} members, {self.receivers.size // 2} pairs)"
