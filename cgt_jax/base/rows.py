"""Row operations for arrays that keep populations on the last axis.

With that layout each gather or scatter moves one contiguous row a node, which vectorises. Indices
must be in range: padding points at a dummy last row, which ``with_dummy`` adds.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.base.pytree import STATIC, pytree

_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def gather(table: Array, index: Any) -> Array:
    return table.at[index].get(**_IN_RANGE)


def scatter_add(table: Array, index: Any, rows: Array) -> Array:
    """Add ``rows`` into ``table``; for booleans, combine with *or*."""
    if table.dtype != bool:
        return table.at[index].add(rows, **_IN_RANGE)
    # A GPU has an atomic addition of integers, but needs a compare-and-swap loop for booleans.
    return lax.platform_dependent(
        cpu=lambda: table.at[index].max(rows, **_IN_RANGE),
        default=lambda: scatter_add(table.astype(jnp.int32), index, rows.astype(jnp.int32)) > 0,
    )


@jax.custom_jvp
def stored(table: Array) -> Array:
    """The table, worked out once. On a CPU, XLA would do so for every row that a gather reads.

    XLA never fuses a scatter into what reads it, so the table is scattered into zeros. That is the
    identity, and so is its derivative.
    """
    at = jnp.zeros_like(table).at[jnp.arange(len(table))]
    add = at.max if table.dtype == bool else at.add
    return lax.platform_dependent(cpu=lambda: add(table, **_IN_RANGE), default=lambda: table)


stored.defjvps(lambda tangent, *_: tangent)


def with_dummy(table: Array, fill: Any) -> Array:
    return jnp.concatenate([table, jnp.full((1, *table.shape[1:]), fill, table.dtype)])


def reduce(stack: Array) -> Array:
    """Sum over the first axis; for booleans, *or*. A short axis is unrolled, so that it fuses."""
    if 0 < stack.shape[0] <= 8:
        return functools.reduce(jnp.add, list(stack))
    return stack.any(0) if stack.dtype == bool else stack.sum(0, dtype=stack.dtype)


@jax.custom_jvp
def sum_once(stack: Array) -> Array:
    """``reduce``, of values that are dear to work out.

    A GPU adds them in the launch that makes them. A CPU would make them again for each reader.
    """
    return lax.platform_dependent(
        stack, cpu=lambda x: lax.optimization_barrier(x.sum(0)), default=reduce
    )


sum_once.defjvps(lambda tangent, *_: tangent.sum(0))


# Sums over segments, such as the edges of each pool, that are deterministic on any device.
#
# A scatter-add is the direct way, and a CPU runs it in order. A GPU runs it with atomic additions,
# in no fixed order, so there the sum is a tree of gathers instead. The tree's shape depends on the
# number of items and on a bound on a segment's length, and not on which item is in which segment. A
# traced design therefore needs no atomics either.

_MAX_FAN_IN = 32


class _Level(NamedTuple):
    """A table of gathers. Worked out in a loop, ``real`` would be a launch of its own."""

    items: Int[Array, "*table"]  # all in range
    real: Bool[Array, "*table"]

    def gather(self, values: Array, fill: float = 0) -> Array:
        real = self.real.reshape(self.real.shape + (1,) * (values.ndim - 1))
        found = gather(jnp.asarray(values), self.items)
        return jnp.where(real, found, jnp.asarray(fill, found.dtype))


@pytree
@dataclass(frozen=True)
class Segments:
    """An assignment of items to ``count`` segments. An id of ``count`` stands for none."""

    ids: Int[Array, "*items"]
    levels: tuple[_Level, ...]  # each level's sums of the level below
    count: int = field(metadata=STATIC)
    owners: _Level | None = None  # ``ids`` in that form, where there are levels

    @classmethod
    def of(cls, ids: Int[Array, "*items"], count: int, longest: int, platform: str) -> Segments:
        """For segments of at most ``longest`` items."""
        if platform == "cpu" or not ids.size:
            return cls(ids, (), count)
        # The shallowest tree within the largest fan-in, and then the least fan-in for that depth.
        depth = max(1, math.ceil(math.log(longest, _MAX_FAN_IN) - 1e-9))
        fan_in = math.ceil(longest ** (1 / depth) - 1e-9)
        order = jnp.argsort(ids.ravel()).astype(jnp.int32)
        lengths = jnp.zeros(count, jnp.int32).at[ids.ravel()].add(1, mode="drop")
        levels = []
        size = ids.size
        for level in range(depth):
            last = level == depth - 1
            table, lengths = _level(lengths, size, fan_in, last)
            items = jnp.minimum(table, size - 1)
            levels.append(_Level(items if level else gather(order, items), table < size))
            size = table.shape[1]
        owners = _Level(jnp.minimum(ids, count - 1), ids < count)
        tree, owners = lax.optimization_barrier((tuple(levels), owners))
        return cls(ids, tree, count, owners)

    @classmethod
    def each_alone(cls, count: int) -> Segments:
        """One item in each segment."""
        return cls(jnp.arange(count, dtype=jnp.int32), (), count)

    @property
    def used(self) -> Bool[Array, "*items"]:
        return self.owners.real if self.owners else self.ids < self.count

    def sum(self, values: Float[Array, "*rest_and_items"]) -> Float[Array, "*rest count"]:
        """Add up the values of each segment's items."""
        if values.ndim > self.ids.ndim:
            return jax.vmap(self.sum)(values)
        values = values.ravel()
        if not self.levels:
            zeros = jnp.zeros(self.count, values.dtype)
            return zeros.at[self.ids.ravel()].add(values, mode="drop", wrap_negative_indices=False)
        for level in self.levels:
            values = reduce(level.gather(values))
        return values

    def sum_rows(self, values: Float[Array, "items lanes"]) -> Float[Array, "count lanes"]:
        """``sum`` for a tile, where every item has a segment."""
        if not self.levels:
            zeros = jnp.zeros((self.count, values.shape[1]), values.dtype)
            return scatter_add(zeros, self.ids, values)
        return jax.vmap(self.sum, 1, 1)(values)

    def sum_tile(self, values: Float[Array, "*items_and_lanes"]) -> Float[Array, "rows lanes"]:
        """``sum`` for a tile, with a dummy last row that means nothing."""
        if not self.levels:
            zeros = jnp.zeros((self.count + 1, values.shape[-1]), values.dtype)
            return scatter_add(zeros, self.ids, values)
        return with_dummy(jax.vmap(self.sum, -1, -1)(values), 0)

    def least_tile(
        self, values: Float[Array, "items lanes"], most: float
    ) -> Float[Array, "rows lanes"]:
        """For a tile: each segment's least value, up to ``most``; with a dummy last row too."""
        if not self.levels:
            table = jnp.full((self.count + 1, values.shape[-1]), most, values.dtype)
            return table.at[self.ids].min(values, mode="promise_in_bounds")
        for level in self.levels:
            values = level.gather(values, most).min(0, initial=most)
        return with_dummy(values, most)

    def max(self, values: Float[Array, "*items"]) -> Float[Array, " count"]:
        """The largest value of each segment's items, or 0 if that is more."""
        values = values.ravel()
        if not self.levels:
            zeros = jnp.zeros(self.count, values.dtype)
            return zeros.at[self.ids.ravel()].max(values, mode="drop", wrap_negative_indices=False)
        for level in self.levels:
            values = level.gather(values).max(0, initial=0)
        return values

    def spread(self, values: Float[Array, "*rest count"]) -> Float[Array, "*rest_and_items"]:
        """Give each item the value of its segment, or 0 if it has none."""
        if values.ndim > 1:
            return jax.vmap(self.spread)(values)
        return self.owners.gather(values) if self.owners and self.count else _take(values, self.ids)


def _take(values: Array, index: Array) -> Array:
    """Entries of ``values``, and 0 past their end."""
    if not len(values):
        return jnp.zeros(index.shape, values.dtype)
    real = index < len(values)
    return jnp.where(real, gather(values, jnp.minimum(index, len(values) - 1)), 0)


def _level(
    lengths: Int[Array, " count"], size: int, fan_in: int, last: bool
) -> tuple[Int[Array, "fan_in sums"], Int[Array, " count"]]:
    """Cut segments that lie end to end into runs of ``fan_in``. Also gives each one's runs."""
    count = lengths.size
    ends = jnp.cumsum(lengths, dtype=jnp.int32)
    runs = jnp.ones_like(lengths) if last else -(-lengths // fan_in)
    # Each segment wastes less than one run, which bounds the runs whatever the lengths are.
    sums = count if last else min(size, (size + count * (fan_in - 1)) // fan_in)
    run_ends = jnp.cumsum(runs, dtype=jnp.int32)
    index = jnp.arange(sums, dtype=jnp.int32)

    # A run's segment is the number of segments that have ended before it.
    finished = jnp.zeros(sums, jnp.int32).at[run_ends].add(1, mode="drop")
    segment = jnp.minimum(jnp.cumsum(finished, dtype=jnp.int32), count - 1)
    runs_before = index - (run_ends - runs)[segment]
    first = (ends - lengths)[segment] + runs_before * fan_in
    table = first[None] + jnp.arange(fan_in, dtype=jnp.int32)[:, None]
    return jnp.where(table < ends[segment][None], table, size), runs
