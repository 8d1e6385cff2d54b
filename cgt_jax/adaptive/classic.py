"""The protocols that labs run: individual, Dorfman's, hierarchical and array testing."""

from __future__ import annotations

import abc
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from cgt_jax.adaptive.protocol import EachAlone, Pools, Stage, Stages, Strategy, check_items
from cgt_jax.assays.binary import Noise
from cgt_jax.base import checks
from cgt_jax.base.foreign import has_users_code
from cgt_jax.base.pytree import STATIC, assign, pytree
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
