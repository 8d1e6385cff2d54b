"""The classic strategies, which know no rates: the protocols of labs, and binary splitting."""

from __future__ import annotations

import abc
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import (
    EachAlone,
    OnePool,
    Pools,
    Stage,
    Stages,
    Strategy,
    check_items,
)
from cgt_jax.assays.binary import Noise
from cgt_jax.base import checks
from cgt_jax.base.foreign import has_users_code
from cgt_jax.base.pytree import STATIC, assign, is_traced, pytree
from cgt_jax.base.types import Counts
from cgt_jax.models.groups import Community, check_community
from cgt_jax.theory.protocols import checked_sizes, error_rates, nested

Members = Int[np.ndarray, " members"]

Shares = Int[np.ndarray, "turns slots"]
"""The members of each share of a population, padded with the population's size."""


def pack(families: Members, size: int, within: Members) -> tuple[Members, Members]:
    """Cut each pool of ``within`` into pools of at most ``size``, by best fit in decreasing order.

    Only a family that is larger than a pool is split. Returns each member's pool and place in it.
    """
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for member, group in enumerate(zip(within.tolist(), families.tolist(), strict=True)):
        groups[group].append(member)
    pieces = [
        (parent, members[k : k + size])
        for (parent, _), members in groups.items()
        for k in range(0, len(members), size)
    ]
    pools, places = np.zeros((2, families.size), np.int32)
    filled: Counter[int] = Counter()
    by_room: dict[tuple[int, int], list[int]] = defaultdict(list)
    for parent, members in sorted(pieces, key=lambda piece: (piece[0], -len(piece[1]))):
        fitting = (by_room.get((parent, room)) for room in range(len(members), size))
        pool = next(filter(None, fitting), [len(filled)]).pop()
        pools[members], places[members] = pool, filled[pool] + np.arange(len(members))
        filled[pool] += len(members)
        by_room[parent, size - filled[pool]].append(pool)
    return pools, places


class _Round(NamedTuple):
    flags: Array  # the items to test, and afterwards those that were positive
    done: Array


@pytree
@dataclass(frozen=True)
class Individual:
    """Test everybody alone, in one round."""

    def start(self, key: Array, active: Array) -> _Round:
        return _Round(active, ~active.any())

    def done(self, state: _Round) -> Array:
        return state.done

    def propose(self, state: _Round) -> Pools:
        n = state.flags.size
        return EachAlone.of(jnp.where(state.flags, jnp.arange(n), n), n)

    def update(self, state: _Round, results: Array) -> _Round:
        return _Round(results, jnp.bool_(True))

    def calls(self, state: _Round) -> Array:
        return state.flags


class _PoolLayer(NamedTuple):
    """The disjoint pools of one size."""

    pool: Int[Array, " members"]
    place: Int[Array, " members"]  # within the pool
    n_pools: int


class FixedProtocol(abc.ABC):
    """Pools of consecutive members; or, given a community, of whole families."""

    community: Community | None

    def stages(self, key: Array, active: Array) -> Stages:
        if self.community is None:
            return self._follow(key, active, _consecutive(active, self._pool_sizes))
        check_community(self.community)
        check_items(self, self.community.n_members, active)
        everybody = np.arange(active.size)[None]
        return self._follow(key, active, self._packed(self.community, everybody, 0))

    @property
    @abc.abstractmethod
    def _pool_sizes(self) -> Sequence[int]:
        """That of each layer, whose pools are cut from those of the one before."""

    def _packed(
        self, community: Community, shares: Shares, turn: Array | int
    ) -> Iterator[_PoolLayer]:
        """The layers of one share of the members. All shares are packed, as ``turn`` is traced."""
        parents = np.zeros(shares.shape, np.int32)
        for size in self._pool_sizes:
            pools, places = np.zeros((2, *shares.shape), np.int32)
            for k, share in enumerate(shares):
                filled = share < community.n_members
                families = community.labels[share[filled]]
                pools[k, filled], places[k, filled] = pack(families, size, parents[k, filled])
            yield _PoolLayer(
                jnp.asarray(pools)[turn], jnp.asarray(places)[turn], int(pools.max()) + 1
            )
            parents = pools

    def _follow(self, key: Array, active: Array, layers: Iterator[_PoolLayer]) -> Stages:
        """Test nested pools. One that has the same members as its parent is not tested again."""
        suspect = active
        before = jnp.full(active.size, active.size + 1)
        for pool, _, count in layers:
            members = _sizes(suspect, pool, count)[pool]
            fresh = suspect & (members < before)
            (positive,) = yield (_pooled(key, fresh, pool, count),)
            suspect = suspect & (~fresh | positive[pool])
            before = members
        (confirmed,) = yield (Stage(Individual(), key, suspect & (before > 1)),)
        return confirmed | (suspect & (before == 1))


class OnShare(NamedTuple):
    """A protocol that keeps families together, with the members of ``shares[turn]`` as its items.

    It takes time in proportion to that share, and its pools are filled from it alone.
    """

    protocol: FixedProtocol
    community: Community
    shares: Shares
    turn: Int[Array, ""]

    def stages(self, key: Array, active: Array) -> Stages:
        layers = self.protocol._packed(self.community, self.shares, self.turn)  # noqa: SLF001
        return self.protocol._follow(key, active, layers)  # noqa: SLF001


def on_share(strategy: Strategy, shares: Shares, turn: Int[Array, ""]) -> Strategy | None:
    """The strategy with ``shares[turn]`` as its items; ``None`` if it needs everybody in it."""
    if not isinstance(strategy, Individual | FixedProtocol) or has_users_code(strategy):
        return None
    if isinstance(strategy, Individual) or strategy.community is None:
        return strategy
    return OnShare(strategy, strategy.community, np.asarray(shares), turn)


def _consecutive(active: Array, sizes: Sequence[int]) -> Iterator[_PoolLayer]:
    pool = jnp.zeros((), int)
    place = jnp.cumsum(active) - 1
    count = 1
    room = active.size
    for size in sizes:
        parts = -(-room // size)
        pool = pool * parts + place // size
        place = place % size
        count = count * parts
        room = min(room, size)
        yield _PoolLayer(pool, place, count)


def _pooled(key: Array, members: Array, pool: Array, count: int) -> Stage:
    mix = jnp.where(members, pool, count)
    return Stage(Individual(), key, _sizes(members, pool, count) > 0, mix)


def _sizes(members: Array, pool: Array, count: int) -> Array:
    """Under ``vmap`` this is fastest with the flags as values, since ``pool`` is often shared."""
    return jnp.zeros(count, int).at[pool].add(members.astype(int), mode="drop")


@pytree
@dataclass(frozen=True)
class Dorfman(FixedProtocol):
    """Test pools of ``pool_size`` consecutive members, then each member of a positive pool.

    Args:
        pool_size: The members of each pool of the first round.
        community: If given, a family shares a pool unless it is larger than one.

    References:
        Dorfman, "The detection of defective members of large populations".
    """

    pool_size: int = field(metadata=STATIC)
    community: Community | None = field(default=None, metadata=STATIC, kw_only=True)

    def __post_init__(self) -> None:
        checks.integer("pool_size", self.pool_size, low=1)

    @property
    def _pool_sizes(self) -> Sequence[int]:
        return [self.pool_size]


@pytree
@dataclass(frozen=True)
class Hierarchical(FixedProtocol):
    """Test pools, cut each positive one into smaller pools, and so on down to single members.

    Args:
        sizes: The size of the pools in each round, such as ``(16, 4, 1)``. The last is 1.
        community: If given, a family shares a pool unless it is larger than one.

    Examples:
        >>> Hierarchical.best(prevalence=0.0193, rounds=3).sizes
        (16, 4, 1)
    """

    sizes: Sequence[int] = field(metadata=STATIC)
    community: Community | None = field(default=None, metadata=STATIC, kw_only=True)

    def __post_init__(self) -> None:
        assign(self, sizes=checked_sizes(self.sizes))

    @classmethod
    def best(
        cls,
        prevalence: float,
        rounds: int = 3,
        noise: Noise | None = None,
        *,
        max_pool_size: int = 256,
        community: Community | None = None,
    ) -> Hierarchical:
        """The sizes with the fewest tests by ``theory.hierarchical``. Each divides the one before.

        Args:
            prevalence: Of independent infections.
            rounds: The most rounds. Under noise, each round also costs sensitivity.
            noise: The error rates of every test.
            max_pool_size: The most members in a pool.
            community: As for the class. It has no part in the choice.

        Returns:
            The strategy.
        """
        prevalence = checks.scalar_rate("prevalence", prevalence)
        most = checks.integer("max_pool_size", max_pool_size, 1, 4096)
        found: list[tuple[int, ...]] = [(1,)]
        chains = found
        for _ in range(min(checks.integer("rounds", rounds, low=1), most.bit_length()) - 1):
            chains = [(k, *x) for x in chains for k in range(2 * x[0], most + 1, x[0])]
            found = found + chains
        hit, alarm = map(float, error_rates(noise))
        sizes = min(found, key=lambda x: float(nested(prevalence, x, hit, alarm).tests))
        return cls(sizes, community=community)

    @property
    def _pool_sizes(self) -> Sequence[int]:
        return self.sizes[:-1]


@pytree
@dataclass(frozen=True)
class ArrayTesting(FixedProtocol):
    """Test the rows and columns of arrays, and then each member where positive ones cross.

    If an array has a positive row but no positive column, the whole row is tested, and vice versa.

    Args:
        rows: Of each array.
        columns: Likewise. Members fill the arrays row by row.
        community: If given, a family shares a row unless it is larger than one.

    References:
        Kim et al., "Comparison of group testing algorithms for case identification in the presence
        of test error".
    """

    rows: int = field(metadata=STATIC)
    columns: int = field(metadata=STATIC)
    community: Community | None = field(default=None, metadata=STATIC, kw_only=True)

    def __post_init__(self) -> None:
        checks.integer("rows", self.rows, low=2)
        checks.integer("columns", self.columns, low=2)

    @property
    def _pool_sizes(self) -> Sequence[int]:
        return [self.columns]

    def _follow(self, key: Array, active: Array, layers: Iterator[_PoolLayer]) -> Stages:
        ((row, place, count),) = layers
        arrays = -(-count // self.rows)
        array = row // self.rows
        column = array * self.columns + place
        by_row, by_column = yield (
            _pooled(key, active, row, arrays * self.rows),
            _pooled(key, active, column, arrays * self.columns),
        )
        no_row, no_column = (~x.reshape(arrays, -1).any(1)[array] for x in (by_row, by_column))
        suspect = (by_row[row] & (by_column[column] | no_column)) | (by_column[column] & no_row)
        (confirmed,) = yield (Stage(Individual(), key, active & suspect),)
        return confirmed


class _Bisection(NamedTuple):
    """Positions are ranks in ``queue``, which holds the items not found to be infected."""

    active: Array
    queue: bits.Queue
    first: Array  # everything before it is cleared
    low: Array
    high: Array  # [low, high) holds an infected item; it is empty between searches
    found: Array


class _Splitting(abc.ABC):
    """Searches that test a group and, if it is positive, halve it down to one infected item.

    They differ in the group that starts a search.
    """

    drop_cleared: bool

    @abc.abstractmethod
    def _group(self, state: _Bisection, left: Array) -> Array:
        """How many of the ``left`` items to test next; 0 to stop."""

    def start(self, key: Array, active: Array) -> tuple[_Bisection, Array]:
        zero = jnp.int32(0)
        queue = bits.Queue.of(active)
        # The empty array carries the number of items, which a state cannot hold as a constant.
        return _Bisection(queue.words, queue, zero, zero, zero, zero), jnp.zeros((0, active.size))

    def done(self, state: tuple[_Bisection, Array]) -> Array:
        low, stop = self._next(state[0])
        return stop == low

    def propose(self, state: tuple[_Bisection, Array]) -> OnePool:
        queue = state[0].queue
        start, stop = (queue.item(rank) for rank in self._next(state[0]))
        return OnePool(queue.words & bits.span(queue.words, start, stop))

    def update(self, state: tuple[_Bisection, Array], results: Array) -> tuple[_Bisection, Array]:
        old = state[0]
        positive = results[0]
        start, stop = self._next(old)
        searching = old.high > old.low
        low = jnp.where(positive, start, stop)
        high = jnp.where(positive | ~searching, stop, old.high)
        found = high - low == 1
        item = jnp.where(positive, old.queue.item(start), old.queue.item(stop))
        first = jnp.where(self.drop_cleared | (low == high), low, old.first)
        queue = old.queue.drop(item, found)
        count = found.astype(jnp.int32)
        return _Bisection(old.active, queue, first, low, high - count, old.found + count), state[1]

    def calls(self, state: tuple[_Bisection, Array]) -> Array:
        return bits.unpack(state[0].active & ~state[0].queue.words, state[1].shape[1])

    def _next(self, state: _Bisection) -> tuple[Array, Array]:
        """The ranks that the next pool starts and stops at."""
        searching = state.high > state.low
        group = self._group(state, state.queue.size - state.first)
        half = (state.low + state.high) // 2
        return jnp.where(searching, state.low, state.first), jnp.where(
            searching, half, state.first + group
        )


@pytree
@dataclass(frozen=True)
class BinarySplitting(_Splitting):
    """Test all that are left, and halve a positive pool until one infected member remains.

    Args:
        drop_cleared: Leave out the members that negative halves have cleared, which saves tests. By
            default it starts again on everybody but the case just found, as the paper's variant
            does.
    """

    drop_cleared: bool = field(default=False, metadata=STATIC)

    def _group(self, state: _Bisection, left: Array) -> Array:
        return left


@pytree
@dataclass(frozen=True, eq=False)
class Hwang(_Splitting):
    """Generalised binary splitting, for a known number of infected members.

    Args:
        count: The number of infected members. One that is too high only costs tests.
        confirm: Once ``count`` members are found, test the rest and go on if that is positive.
            Without it the search stops there, and calls everybody else healthy.

    References:
        Hwang, "A method for detecting all defective members in a population by group testing".
    """

    count: Counts
    confirm: bool = field(default=True, metadata=STATIC)
    drop_cleared = True

    def __post_init__(self) -> None:
        if not is_traced(self.count):
            assign(self, count=checks.integer("count", self.count))

    def _group(self, state: _Bisection, left: Array) -> Array:
        missing = jnp.int32(self.count) - state.found
        ratio = jnp.maximum((left - missing + 1) // jnp.maximum(missing, 1), 1)
        group = jnp.minimum(1 << (31 - lax.clz(ratio)), left)
        return jnp.where(missing > 0, group, left * int(self.confirm))
