"""Sets of items as bits, so that one step of a search costs n / 32 operations."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_WORD = 32


def pack(flags: Array) -> Array:
    words = jnp.pad(flags, (0, -flags.size % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    return (words << jnp.arange(_WORD, dtype=jnp.uint32)[None]).sum(1, dtype=jnp.uint32)


def unpack(words: Array, count: int) -> Array:
    return (words[:, None] >> jnp.arange(_WORD, dtype=jnp.uint32)[None] & 1).ravel()[:count] > 0


def span(like: Array, start: Array, stop: Array) -> Array:
    """The items from ``start`` up to but not including ``stop``."""
    first = jnp.arange(like.size, dtype=jnp.int32) * _WORD
    return _low(stop - first) & ~_low(start - first)


def _low(count: Array) -> Array:
    """Words with their ``count`` lowest bits set."""
    some = (jnp.uint32(1) << jnp.clip(count, 0, _WORD - 1).astype(jnp.uint32)) - 1
    return jnp.where(count >= _WORD, ~jnp.uint32(0), some)


class Queue(NamedTuple):
    """A set that can find its k-th item and drop one."""

    words: Array
    before: Array  # items in all earlier words
    size: Array

    @classmethod
    def of(cls, flags: Array) -> Queue:
        words = pack(flags)
        counts = lax.population_count(words).astype(jnp.int32)
        totals = jnp.cumsum(counts, dtype=jnp.int32)
        return cls(words, totals - counts, totals[-1])

    def item(self, rank: Array) -> Array:
        """The item with ``rank`` items before it; past the last item, a place past it too."""
        index = (self.before <= rank).sum(dtype=jnp.int32) - 1
        word = self.words[index]
        left = rank - self.before[index]
        place = jnp.int32(0)
        for width in (16, 8, 4, 2, 1):
            below = lax.population_count(word & _low(place + width)).astype(jnp.int32)
            place = jnp.where(below <= left, place + width, place)
        return jnp.where(rank < self.size, index * _WORD + place, self.words.size * _WORD)

    def drop(self, item: Array, really: Array) -> Queue:
        later = jnp.arange(self.words.size) > item // _WORD
        count = really.astype(jnp.int32)
        words = self.words & ~span(self.words, item, item + count)
        return Queue(words, self.before - jnp.where(later, count, 0), self.size - count)
