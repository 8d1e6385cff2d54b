"""Members that are in exactly the same pools, and giving each a set of its own."""

from __future__ import annotations

from collections import Counter

import numpy as np
from jaxtyping import Bool

from cgt_jax.pooling.design import Design

_TRIES = 400  # for each member that has to move, on average
_MAX_TRIES = 1_000_000


def indistinguishable(
    design: Design, run: Bool[np.ndarray, " tests"] | None = None
) -> list[list[int]]:
    """The groups of members that no pool tells apart, counting only the pools that were ``run``."""
    pools, members = design.pairs()
    codes = np.random.default_rng(0).integers(0, 2**64, design.n_tests, np.uint64)
    sums = np.zeros(design.n_members, np.uint64)  # sets that differ collide with chance 2**-64
    np.add.at(sums, members, (codes if run is None else codes * run)[pools])
    _, inverse, counts = np.unique(sums, return_inverse=True, return_counts=True)
    groups: dict[int, list[int]] = {}
    for member in np.flatnonzero(counts[inverse] > 1).tolist():
        groups.setdefault(inverse[member], []).append(member)
    return [*groups.values()]


def separate(
    design: Design, rng: np.random.Generator, pool_size: int | None, most_pools: int | None
) -> Design:
    """The design with the fewest indistinguishable members that a local search can reach.

    Members first trade pools, which keeps every pool's size and member's degree. If some remain,
    they take new pools with room under ``pool_size``; and then, unless ``most_pools`` is ``None``,
    any number of pools up to that.
    """
    if not (moving := [member for group in indistinguishable(design) for member in group]):
        return design
    search = _Search(design, rng, pool_size or design.n_members)
    tries = min(_MAX_TRIES, _TRIES * len(moving))
    for stage in range(2 if most_pools is None else 3):
        for _ in range(tries):
            if not moving:
                break
            k = int(rng.integers(len(moving)))
            member = moving[k]
            degree = len(search.sets[moving[k]])
            if search.counts[search.sets[member]] == 1:
                moving[k] = moving[-1]
                moving.pop()
            elif stage == 0:
                moving += search.trade(member)
            else:
                search.move(
                    member, degree if stage == 1 else int(rng.integers(most_pools or 1)) + 1
                )
    return Design.from_pairs(
        [pool for pools in search.sets for pool in pools],
        np.repeat(np.arange(design.n_members), [len(pools) for pools in search.sets]),
        *design.shape,
    )


class _Search:
    def __init__(self, design: Design, rng: np.random.Generator, pool_size: int) -> None:
        columns = design.to_scipy().tocsc()
        self.sets = [frozenset(x.tolist()) for x in np.split(columns.indices, columns.indptr[1:-1])]
        self.counts = Counter(self.sets)
        self.rng = rng
        self.room = pool_size - np.array(design.pool_sizes)

    def trade(self, member: int) -> list[int]:
        """Swap a pool with a random member, unless more become alike. Gives those now alike."""
        other = int(self.rng.integers(len(self.sets)))
        one, two = self.sets[member], self.sets[other]
        if not (one - two and two - one):
            return []
        both = {int(self.rng.choice(sorted(pools))) for pools in (one - two, two - one)}
        if bool(self.counts[one ^ both]) + bool(self.counts[two ^ both]) > 1:
            return []
        self._assign(member, one ^ both)
        self._assign(other, two ^ both)
        return [other] if self.counts[two ^ both] > 1 else []

    def move(self, member: int, degree: int) -> None:
        """Take ``degree`` random pools with room, if nobody has those."""
        free = self.room > 0
        free[[*self.sets[member]]] = True
        if 0 < degree <= free.sum():
            new = frozenset(self.rng.choice(np.flatnonzero(free), degree, replace=False).tolist())
            if not self.counts[new]:
                self._assign(member, new)

    def _assign(self, member: int, pools: frozenset[int]) -> None:
        for pool_set, sign in ((self.sets[member], -1), (pools, 1)):
            self.counts[pool_set] += sign
            self.room[[*pool_set]] -= sign
        self.sets[member] = pools
