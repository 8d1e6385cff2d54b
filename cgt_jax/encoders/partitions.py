"""First-stage pools for two-stage testing, chosen from simulated outbreaks.

A pool of m people costs 1 + m P(it holds a case), and a person alone costs 1. Each person is held
as one bit for each outbreak, so a pool is an *or* and its chance a count of bits.
"""

from __future__ import annotations

import functools

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, UInt64

from cgt_jax.base import checks
from cgt_jax.encoders.search import check_search, generator_of
from cgt_jax.models.base import Model, check_model, population_size
from cgt_jax.pooling.design import Design

Bits = UInt64[np.ndarray, "*people words"]
Labels = Int[np.ndarray, " people"]

_DRAWS = 2**26  # people times outbreaks, within the next two
_FEWEST_OUTBREAKS = 2**12
_MOST_OUTBREAKS = 2**15
_AT_ONCE = 2**21
_PEOPLE_IN_ALL_TRIALS = 10_000  # bounds the further pool sizes that are tried
_STEPS = 20_000  # of the annealing, or two for each person
_FIRST_TEMPERATURE = 0.02  # in tests
_NEAREST = 4  # the pools with whose members a person may change places


def partition(key: PRNGKeyArray, model: Model, max_pool_size: int) -> Design:
    """Put each member in one pool, so that two stages need the fewest tests.

    In the second stage each member of a positive pool is tested alone. Pools are grown from members
    who are infected together, and are then improved by annealing, which moves and exchanges
    members. It assumes perfect tests, and cannot run inside ``jit``. Its time grows with the
    square of the members, and is under a minute for 10,000.

    Args:
        key: A JAX random key.
        model: Any model, with one set of concrete rates. It is only sampled.
        max_pool_size: The most members in a pool.

    Returns:
        The design.

    Examples:
        >>> import cgt_jax as cgt
        >>> model = cgt.ProbabilisticModel(cgt.Community.from_labels([0, 1, 0, 1]), q=0.2, p=1.0)
        >>> sorted(partition(jax.random.key(0), model, 2).to_scipy().toarray().tolist())
        [[0, 1, 0, 1], [1, 0, 1, 0]]

    References:
        Silva and Singh, "Group testing on a network".
    """
    check_model(model)
    check_search("partition", key, model)
    n = population_size(model)
    most = min(checks.integer("max_pool_size", max_pool_size, low=1), n)
    sample_key, search_key = jax.random.split(key)
    people = _outbreaks(sample_key, model, n)
    labels = np.arange(n)
    if most > 1:
        labels = _Partition(people, _best_grown(people, most), most).anneal(
            generator_of(search_key)
        )
    pools, labels = np.unique(labels, return_inverse=True)
    return Design.from_pairs(labels, np.arange(n), pools.size, n)


def _outbreaks(key: PRNGKeyArray, model: Model, n: int) -> Bits:
    count = int(np.clip(_DRAWS // n, _FEWEST_OUTBREAKS, _MOST_OUTBREAKS))
    size = min(64 * max(1, _AT_ONCE // n // 64), _FEWEST_OUTBREAKS)
    keys = jax.random.split(key, count // size)
    chunks = [np.packbits(np.asarray(model.sample(one, size)).T, 1) for one in keys]
    return np.ascontiguousarray(np.concatenate(chunks, 1)).view(np.uint64)


def _chance(bits: Bits) -> Float[np.ndarray, " *people"]:
    return np.bitwise_count(bits).sum(-1, dtype=np.int32) / (64 * bits.shape[-1])


def _cost(sizes: np.ndarray | int, chances: np.ndarray) -> np.ndarray:
    return np.where(np.greater(sizes, 1), 1 + sizes * chances, sizes)


def _best_grown(people: Bits, most: int) -> Labels:
    """Annealing hardly changes the number of pools, so their size is settled first."""

    @functools.cache
    def grown(size: int) -> _Partition:
        return _Partition(people, _grow(people, size), most)

    def cost(size: int) -> float:
        return float(grown(size).costs.sum())

    # Start from the best size for independent members, who are then made as often healthy as
    # those of the grown pools. Clustering favours larger pools still, so walk upwards from there.
    sizes = np.arange(2, most + 1)
    size = int(sizes[np.argmin(1 / sizes - (1 - _chance(people).mean()) ** sizes)])
    pools = grown(size)
    healthy = (1 - pools.chances[:-1].mean()) ** ((pools.sizes.size - 1) / len(people))
    size = min(size, int(sizes[np.argmin(1 / sizes - healthy**sizes)]), key=cost)
    for _ in range(max(1, _PEOPLE_IN_ALL_TRIALS // len(people))):
        larger = min(most, size + 1 + size // 10)
        if cost(larger) >= cost(size):
            break
        size = larger
    return grown(size).labels


def _grow(people: Bits, size: int) -> Labels:
    """Start each pool from the riskiest who is left, and add those most often infected with it."""
    labels = np.zeros(len(people), int)
    risks = _chance(people)
    left = np.argsort(-risks, kind="stable")
    count = -(-len(people) // size)
    for pool in range(count):
        bits = people[left]
        own_risks = risks[left]
        chosen = [0]
        union = bits[0]
        for _ in range(-(-left.size // (count - pool)) - 1):
            covariances = _chance(bits & union) - _chance(union) * own_risks
            covariances[chosen] = -np.inf
            chosen.append(int(covariances.argmax()))
            union = union | bits[chosen[-1]]
        labels[left[chosen]] = pool
        left = np.delete(left, chosen)
    return labels


class _Partition:
    """A partition that is being improved. It starts with one empty pool, as room for a new one."""

    def __init__(self, people: Bits, labels: Labels, most: int) -> None:
        self.people = people
        self.labels = labels.copy()
        self.most = most
        self.sizes = np.append(np.bincount(labels), 0)
        self.members = np.split(np.argsort(labels, kind="stable"), np.cumsum(self.sizes)[:-1])
        self.bits = np.zeros((self.sizes.size, people.shape[1]), np.uint64)
        self.without = np.zeros_like(people)  # each person's pool, less that person
        self.costs = np.zeros(self.sizes.size)
        self.chances = np.zeros(self.sizes.size)
        for pool, members in enumerate(self.members):
            self._fill(pool, members)

    def anneal(self, rng: np.random.Generator) -> Labels:
        sweeps = max(2, _STEPS // max(self.labels.size, 200))
        for temperature in np.linspace(_FIRST_TEMPERATURE, 0, sweeps) * (sweeps > 10):
            for person in rng.permutation(self.labels.size).tolist():
                self._step(person, temperature, rng)
        return self.labels

    def _step(self, person: int, temperature: float, rng: np.random.Generator) -> None:
        """Stay, move to another pool, or change places: each by its Boltzmann weight."""
        home = self.labels[person]
        own = self.people[person]
        joined = _chance(self.bits | own)
        leaving = _cost(self.sizes[home] - 1, _chance(self.without[person])) - self.costs[home]
        moves = leaving + _cost(self.sizes + 1, joined) - self.costs
        moves[self.sizes >= self.most] = np.inf
        moves[home] = 0

        # How much less often the person adds a case to each pool than a stranger would.
        affinity = (1 - self.chances) * _chance(own) - (joined - self.chances)
        affinity[home] = -np.inf
        nearest = [*np.argsort(-affinity)[:_NEAREST], rng.integers(self.sizes.size)]
        others = np.concatenate([self.members[pool] for pool in set(nearest) - {home}])
        theirs = self.labels[others]
        here = _cost(self.sizes[home], _chance(self.people[others] | self.without[person]))
        there = _cost(self.sizes[theirs], _chance(self.without[others] | own))
        exchanges = here + there - self.costs[home] - self.costs[theirs]

        changes = np.concatenate([moves, exchanges])
        best = int(np.argmin(changes - temperature * rng.gumbel(size=changes.size)))
        if best == home or (not temperature and changes[best] >= 0):
            return
        back = others[best - moves.size :][: int(best >= moves.size)]
        pool = int(self.labels[back[0]]) if back.size else best
        self._fill(home, np.append(self.members[home][self.members[home] != person], back))
        self._fill(pool, np.append(np.setdiff1d(self.members[pool], back), person))
        if self.sizes.all():
            self._make_room()

    def _make_room(self) -> None:
        self.members.append(np.zeros(0, int))
        self.sizes, self.costs, self.chances = (
            np.append(x, 0) for x in (self.sizes, self.costs, self.chances)
        )
        self.bits = np.pad(self.bits, ((0, 1), (0, 0)))

    def _fill(self, pool: int, members: Labels) -> None:
        self.members[pool] = members
        self.labels[members] = pool
        self.sizes[pool] = members.size
        bits = self.people[members]
        once = np.zeros(bits.shape[1], np.uint64)
        twice = once.copy()
        for row in bits:
            twice |= once & row
            once |= row
        self.bits[pool] = once
        self.without[members] = (once & ~bits) | twice
        self.chances[pool] = _chance(once)
        self.costs[pool] = _cost(members.size, self.chances[pool])
