"""Buffers and rows, in the forms that XLA compiles best for a CPU and updates in place."""

import functools
from collections.abc import Container, Mapping
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.internals import scatter_with
from cgt_jax.bp.cpu.pools import join, times


def collect(count: int, index: Array, rows: Array) -> Array:
    """Add ``rows`` into a table of ``count`` rows of zeros."""
    add, *arguments = _scatter(count, index, rows)
    return add(*arguments).reshape(count, -1)


def collect_odds(count: int, index: Array, odds: Array) -> Array:
    """Likewise, with ``pools.join`` in place of addition. It has no derivative."""
    return scatter_with(join, *_scatter(count, index, odds)).reshape(count, -1)


def collect_products(count: int, index: Array, rows: Array) -> Array:
    """Likewise with ``pools.times``, into rows of ones."""
    return scatter_with(times, *_scatter(count, index, rows, 1)).reshape(count, -1)


def _scatter(
    count: int, index: Array, rows: Array, fill: int = 0
) -> tuple[Any, Array, Array, Array]:
    # The table is flat because XLA fills and copies short rows one number at a time.
    lanes = rows.shape[-1]
    axes = lax.ScatterDimensionNumbers((index.ndim,), (), (0,))
    add = functools.partial(lax.scatter_add, dimension_numbers=axes, mode="promise_in_bounds")
    return add, jnp.full(count * lanes, fill, rows.dtype), index[..., None] * lanes, rows


def read(stack: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def write(stack: Array, index: Any, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, index, 0, allow_negative_indices=False)


def read_run(stack: Array, first: Any, length: int) -> Array:
    return lax.dynamic_slice_in_dim(stack, first, length, allow_negative_indices=False)


def write_run(stack: Array, first: Any, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(stack, values, first, 0, allow_negative_indices=False)


# What each block remembers from its last turn, stored so that XLA updates it in place.
#
# A buffer holds the blocks' values end to end. XLA copies a whole array unless every read of it is
# ordered before or after the write. So:
#
# - A value that is ``overwritten`` is written after its reads, or by a loop that reads it in place.
# - Everything else lives in a ring with one more slot than there are blocks. A turn writes its new
#   value first, and then finds the old one in the next slot.

OVERWRITTEN = ("replies", "beliefs")


class Memory(Protocol):
    """One block's view, for one turn."""

    def last(self, name: str) -> Array:
        """What the block kept on its last turn."""

    def keep(self, name: str, value: Array) -> Array:
        """Store a value for the next turn, and give it back."""


def allocate(
    shapes: Mapping[str, tuple[int, ...]], blocks: int, overwritten: Container[str] = OVERWRITTEN
) -> dict[str, Array]:
    """Buffers for all blocks, given the shape of what one block keeps under each name."""
    return {
        name: jnp.zeros(((blocks + (name not in overwritten)) * length, *rest))
        for name, (length, *rest) in shapes.items()
    }


class InPlace:
    """The view of ``block`` of ``count`` in pass ``clock``. ``buffers`` holds what it has kept."""

    def __init__(
        self,
        buffers: dict[str, Array],
        count: int,
        clock: Array,
        block: Array,
        overwritten: Container[str] = OVERWRITTEN,
    ) -> None:
        self._overwritten = overwritten
        self.buffers = dict(buffers)
        self._count = count
        self._block = block
        # Each pass moves the ring back by one slot.
        self._ring = lax.rem(clock, jnp.int32(count + 1)) * count + block

    def last(self, name: str) -> Array:
        return read_run(self.buffers[name], self._start(name, 1), self._length(name))

    def keep(self, name: str, value: Array) -> Array:
        start = self._start(name, 0)
        self.buffers[name] = write_run(self.buffers[name], start, value)
        return read_run(self.buffers[name], start, len(value))

    def reply_slots(self, start: int, count: int) -> Array:
        """Some slots of the replies. Slices of one shared read would not vectorise."""
        return read_run(self.buffers["replies"], self._start("replies", 0) + start, count)

    def slot_beliefs(self) -> Array:
        """The last beliefs, to go with slots. A read shared with their update would be copied."""
        beliefs = self.buffers["beliefs"]
        return read_run(beliefs.reshape(self._count, -1, beliefs.shape[1]), self._block, 1)

    def _length(self, name: str) -> int:
        return len(self.buffers[name]) // (self._count + (name not in self._overwritten))

    def _start(self, name: str, old: int) -> Array:
        if name in self._overwritten:
            return self._block * self._length(name)
        return lax.rem(self._ring + old, jnp.int32(self._count + 1)) * self._length(name)


class Plain:
    """The same view on plain values, which JAX can differentiate."""

    def __init__(self, last: dict[str, Array]) -> None:
        self._last = last
        self.kept: dict[str, Array] = {}

    def last(self, name: str) -> Array:
        return self._last[name]

    def keep(self, name: str, value: Array) -> Array:
        self.kept[name] = value
        return value
