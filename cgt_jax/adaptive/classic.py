"""The protocols that labs run: individual, Dorfman's, hierarchical and array testing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.adaptive.packing import pack
from cgt_jax.adaptive.protocol import Pools, Stage, Stages, check_items
from cgt_jax.assays.binary import Noise
from cgt_jax.base import checks
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.models.groups import Community, check_community
from cgt_jax.theory.protocols import checked_sizes, error_rates, nested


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
        return Pools.of(jnp.where(state.flags, jnp.arange(n), n), n)

    def update(self, state: _Round, results: Array) -> _Round:
        return _Round(results, jnp.bool_(True))

    def calls(self, state: _Round) -> Array:
        return state.flags


class FixedProtocol:
    """Pools of consecutive members; or, given a community, of whole families."""

    community: Community | None

    def _layers(self, active: Array, sizes: Sequence[int]) -> Iterator[tuple[Array, Array, int]]:
        """For each size: every member's pool and place in it, and the number of pools."""
        if self.community is not None:
            check_community(self.community)
            check_items(self, self.community.n_members, active)
            member_pools = np.zeros(active.size, np.int32)
            for size in sizes:
                member_pools, places = pack(self.community.labels, size, member_pools)
                yield jnp.asarray(member_pools), jnp.asarray(places), int(member_pools.max()) + 1
            return
        pool, place, count, room = jnp.int32(0), jnp.cumsum(active) - 1, 1, active.size
        for size in sizes:
            parts = -(-room // size)
            pool, place, count = pool * parts + place // size, place % size, count * parts
            room = min(room, size)
            yield pool, place, count

    def _nested(self, key: Array, active: Array, sizes: Sequence[int]) -> Stages:
        """A pool that has the same members as the one before it is not tested again."""
        suspect, before = active, jnp.full(active.size, active.size + 1)
        for pool, _, count in self._layers(active, sizes):
            members = jnp.bincount(jnp.where(suspect, pool, count), length=count)[pool]
            fresh = suspect & (members < before)
            (positive,) = yield (_pooled(key, fresh, pool, count),)
            suspect, before = suspect & (~fresh | positive[pool]), members
        (confirmed,) = yield (Stage(Individual(), key, suspect & (before > 1)),)
        return confirmed | (suspect & (before == 1))


def _pooled(key: Array, members: Array, pool: Array, count: int) -> Stage:
    mix = jnp.where(members, pool, count)
    return Stage(Individual(), key, jnp.bincount(mix, length=count) > 0, mix)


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

    def stages(self, key: Array, active: Array) -> Stages:
        return self._nested(key, active, [self.pool_size])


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

    def stages(self, key: Array, active: Array) -> Stages:
        return self._nested(key, active, self.sizes[:-1])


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

    def stages(self, key: Array, active: Array) -> Stages:
        ((row, place, count),) = self._layers(active, [self.columns])
        arrays, array = -(-count // self.rows), row // self.rows
        column = array * self.columns + place
        by_row, by_column = yield (
            _pooled(key, active, row, arrays * self.rows),
            _pooled(key, active, column, arrays * self.columns),
        )
        no_row, no_column = (~x.reshape(arrays, -1).any(1)[array] for x in (by_row, by_column))
        suspect = (by_row[row] & (by_column[column] | no_column)) | (by_column[column] & no_row)
        (confirmed,) = yield (Stage(Individual(), key, active & suspect),)
        return confirmed
