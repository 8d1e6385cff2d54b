"""Finding the items of a list that are alike, in NumPy if it is concrete and else in JAX.

XLA's sort is slow on a CPU: for one population it takes longer than decoding does. So traced items
are matched in a hash table.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Int, Num, UInt32

from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.base.types import Table

_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio, which spreads consecutive seeds


def scramble(values: Int[ArrayLike, "*any"], seed: ArrayLike = 0) -> UInt32[Table, "*any"]:
    """A bijection on 32 bits that looks random: the finaliser of Appleby's MurmurHash3."""
    xp = library_for(values, seed)
    with np.errstate(over="ignore"):
        offset = (xp.asarray(seed, np.uint32) + np.uint32(1)) * np.uint32(_GOLDEN)
        bits = xp.asarray(values).astype(np.uint32) + offset
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def sums_by(
    count: int, index: Int[Table, " items"], values: Num[Table, " items"]
) -> Num[Table, " count"]:
    """The sum of the values of each index. An index of ``count`` leaves its value out."""
    if is_traced(index, values):
        return jnp.zeros(count, values.dtype).at[index].add(values, mode="drop")
    totals = np.zeros(count + 1, values.dtype)
    np.add.at(totals, index, values)
    return totals[:-1]


def placed(
    count: int, index: Int[Table, " items"], values: Int[Table, " items"], fill: int
) -> Int[Table, " count"]:
    """A table with each value at its own index, and ``fill`` elsewhere; see ``sums_by``."""
    return fill + sums_by(count, index, values - fill)


def set_keys(
    count: int, sets: Int[Table, " items"], elements: Int[Table, " items"]
) -> list[UInt32[Table, " count"]]:
    """64 bits for each of ``count`` sets, which tell apart sets with different elements."""
    return [sums_by(count, sets, scramble(scramble(elements), seed)) for seed in (1, 2)]


def first_alike(used: Bool[Table, " items"], *keys: Int[Table, " items"]) -> Int[Table, " items"]:
    """For each ``used`` item, the first such item with the same keys; for the rest, themselves."""
    if is_traced(used, keys):
        return _by_hashing(jnp.asarray(used), [jnp.asarray(key) for key in keys])
    firsts = np.arange(used.size, dtype=np.int32)
    items = np.flatnonzero(used)
    if items.size:
        items = items[np.lexsort([key[items] for key in keys])]  # which is stable
        differs = np.any([key[items[1:]] != key[items[:-1]] for key in keys], 0)
        starts = np.append(True, differs)
        firsts[items] = items[starts][np.cumsum(starts) - 1]
    return firsts


def _by_hashing(used: Bool[Table, " items"], keys: list[Array]) -> Int[Table, " items"]:
    """Each bucket goes to its first item. Items with other keys try again with a new seed."""
    items = jnp.arange(used.size, dtype=jnp.int32)
    buckets = 2 << used.size.bit_length()

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        seed, firsts, waiting = state
        digest = functools.reduce(
            lambda digest, key: scramble(digest ^ key.astype(jnp.uint32), seed), keys, seed
        )
        bucket = (digest & (buckets - 1)).astype(jnp.int32)
        table = jnp.full(buckets, used.size - 1, jnp.int32)
        winners = table.at[jnp.where(waiting, bucket, buckets)].min(items, mode="drop")[bucket]
        found = functools.reduce(jnp.logical_and, [key == key[winners] for key in keys], waiting)
        return seed + 1, jnp.where(found, winners, firsts), waiting & ~found

    return lax.while_loop(lambda state: state[2].any(), attempt, (jnp.uint32(0), items, used))[1]
