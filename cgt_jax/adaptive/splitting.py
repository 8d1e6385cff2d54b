"""Searches that test a group and, if it is positive, halve it down to one infected item."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import OnePool
from cgt_jax.base import checks
from cgt_jax.base.pytree import STATIC, assign, is_traced, pytree
from cgt_jax.base.types import Counts


class _Bisection(NamedTuple):
    """Positions are ranks in ``queue``, which holds the items not found to be infected."""

    active: Array
    queue: bits.Queue
    first: Array  # everything before it is cleared
    low: Array
    high: Array  # [low, high) holds an infected item; it is empty between searches
    found: Array


class _Splitting(abc.ABC):
    """The steps that all these searches share. They differ in the group that starts a search."""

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
