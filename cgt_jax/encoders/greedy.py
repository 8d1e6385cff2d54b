"""Placing members so that pools' results are independent, and members can be told apart."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design

# The cost of putting a member into a pool, in rough units of one average member's risk.
_SECOND_POOL = 15.0  # for each member with whom it would share a second pool
_LOAD = 0.4  # for the pool's total risk
_LARGEST_FAMILY = 24  # for the cost of overlap, a larger family counts as several

_SEPARATION_TRIES = 400  # for each member that has to move, on average
_MOST_SEPARATION_TRIES = 1_000_000


class FamilyCosts(NamedTuple):
    """The costs that concern families. The defaults keep relatives apart."""

    relative: float = 10.0  # for each relative who is there already
    overlap: float = 0.8  # for each pool that its family shares with a family there


APART = FamilyCosts()
TOGETHER = FamilyCosts(-1.0), FamilyCosts(-3.0, 0.0)
"""Costs that draw relatives together. They win where one family would span half of the pools."""


class People(NamedTuple):
    """What a design needs to know of a model."""

    risks: Float[np.ndarray, " members"]
    labels: Int[np.ndarray, "memberships members"]
    ties: Float[np.ndarray, "memberships members"]
    """The chance that a relative in this community is infected through it, if the member is."""
    sizes: Int[np.ndarray, " communities"]  # with 0 for the spare

    @classmethod
    def of(cls, prior: Prior) -> People:
        n, count = prior.n_members, prior.n_families

        def spread(rate: object, size: int, default: float = 0.0) -> np.ndarray:
            return np.broadcast_to(np.asarray(default if rate is None else rate, float), size)

        labels = np.atleast_2d(prior.community.labels) if prior.community else np.zeros((1, n), int)
        q, p = (np.append(spread(rate, count), 0)[labels] for rate in (prior.q, prior.p))
        p = p * spread(prior.risk, n, 1.0)
        risks = np.maximum(1 - (1 - spread(prior.background, n)) * (1 - q * p).prod(0), 1e-9)
        sizes = np.append(np.bincount(labels.ravel(), minlength=count + 1)[:-1], 0)
        return cls(risks, labels, q * p * p / risks, sizes)

    @property
    def infected_relatives(self) -> Float[np.ndarray, " members"]:
        """How many an infected member is expected to have."""
        return (self.ties * np.maximum(self.sizes[self.labels] - 1, 0)).sum(0)


def place(
    rng: np.random.Generator,
    people: People,
    weights: Int[np.ndarray, " members"],
    tests: int,
    pool_size: int,
    costs: FamilyCosts = APART,
) -> Int[np.ndarray, "width members"]:
    """Each member's pools, padded with ``tests``. Families are placed together, the riskiest first.

    A member gets fewer than its ``weights`` only if too few pools have room.
    """
    n = len(weights)
    width = int(weights.max())
    main = np.argmax((people.ties * people.sizes[people.labels]).sum(1))
    family = np.where(people.sizes[people.labels[main]] > 0, people.labels[main], -1 - np.arange(n))
    family = np.unique(family, return_inverse=True)[1]
    urgency = np.bincount(family, people.risks) * (1 + 1e-6 * rng.random(family.max() + 1))
    order = np.lexsort((-people.risks, family, -urgency[family]))
    family = family[order]
    weights = weights[order].tolist()
    risks = people.risks[order] / people.risks.mean()
    labels = people.labels[:, order].T.tolist()
    ties = people.ties[:, order].T.tolist()
    first = np.flatnonzero(np.diff(family, prepend=-1))
    position = np.arange(n) - np.repeat(first, np.diff(first, append=n))
    starts = np.arange(n) - position % _LARGEST_FAMILY
    lengths = np.bincount(starts)[starts]
    span = np.arange(np.bincount(starts).max())
    strengths = risks * people.ties[main, order]
    kin = np.where(span < lengths[:, None], starts[:, None] + span, n)
    second_pool = _SECOND_POOL * (1 + risks) / 2
    overlap = costs.overlap * people.ties[main, order]

    slots = np.full((n + 1, width), tests)
    cost = 1e-3 * rng.random(tests + 1)  # what all members pay; the rest is added and taken off
    members: list[list[int]] = [[] for _ in range(tests)]
    community_pools: list[list[int]] = [[] for _ in people.sizes]
    overlaps: list[tuple[np.ndarray, np.ndarray]] = []

    def charge(
        ledger: list[tuple[np.ndarray, np.ndarray]], pools: np.ndarray, each: np.ndarray
    ) -> None:
        """Add ``each[k]`` to the cost of all of ``pools[k]``."""
        ledger.append((pools.ravel(), each.repeat(pools.size // each.size)))
        np.add.at(cost, *ledger[-1])

    def refund(ledger: list[tuple[np.ndarray, np.ndarray]]) -> None:
        while ledger:
            pools, amounts = ledger.pop()
            np.subtract.at(cost, pools, amounts)

    member_charges: list[tuple[np.ndarray, np.ndarray]] = []
    for i in range(n):
        if starts[i] == i:
            refund(overlaps)
        for label, tie in zip(labels[i], ties[i], strict=True):
            if pools := community_pools[label][-8 * width * _LARGEST_FAMILY :]:
                charge(member_charges, np.array(pools), np.array(costs.relative * tie))
        for k in range(weights[i]):
            pool = int(cost[:-1].argmin())
            if cost[pool] > 1e8:
                break
            if members[pool]:
                there = np.array(members[pool][-256:])
                if k < weights[i] - 1:
                    charge(member_charges, slots.take(there, 0), second_pool[there])
                if span.size > 1:
                    theirs = slots.take(kin.take(there, 0), 0)  # faster than indexing
                    charge(overlaps, theirs, overlap[i] * strengths[there])
            charge(member_charges, np.array([pool]), np.array(1e9))
            slots[i, k] = pool
            members[pool].append(i)
            cost[pool] += _LOAD * risks[i] + 1e9 * (len(members[pool]) >= pool_size)
            for label in labels[i]:
                if people.sizes[label]:
                    community_pools[label].append(pool)
        refund(member_charges)
    return slots[np.argsort(order)].T


def deal(
    rng: np.random.Generator, weights: Int[np.ndarray, " members"], tests: int
) -> Int[np.ndarray, "width members"]:
    """Random pools of equal size: a quick stand-in for ``place`` where short loops are rare."""
    layers = [rng.permutation(np.flatnonzero(weights > k)) for k in range(weights.max())]
    slots = np.full((len(layers), len(weights)), tests)
    start = 0
    for k, layer in enumerate(layers):
        pools = (start + np.arange(layer.size)) * tests // weights.sum()
        slots[k, layer] = np.where((slots[:k, layer] == pools).any(0), tests, pools)
        start += layer.size
    return slots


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
    search = _Separation(design, rng, pool_size or design.n_members)
    tries = min(_MOST_SEPARATION_TRIES, _SEPARATION_TRIES * len(moving))
    for stage in range(2 if most_pools is None else 3):
        for _ in range(tries):
            if not moving:
                break
            k = int(rng.integers(len(moving)))
            member = moving[k]
            degree = len(search.sets[member])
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


class _Separation:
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
