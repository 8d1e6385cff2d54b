"""Random draws that simulations share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

_FUSED = 2**16  # for fewer numbers, the time saved does not repay compiling the rounds
_Ranges = Int[Array, "populations ranges"]


def bernoulli(
    key: Array, probability: Any, shape: tuple[int, ...], used: Int[Array, ""] | None = None
) -> Array:
    """Draws that resolve 2**-32, where ``jax.random.bernoulli`` stops at 2**-23.

    If only so many columns of a table are ``used``, they get the draws of a table of that width.
    """
    bits = random_bits(key, shape)
    if used is not None:
        starts = used * jnp.arange(shape[0], dtype=jnp.int32)
        bits = jax.vmap(lambda start: lax.dynamic_slice(bits.ravel(), [start], shape[1:]))(starts)
    probability = jnp.broadcast_to(jnp.asarray(probability, float), shape)
    return (bits.astype(float) < probability * 2.0**32) | (probability >= 1)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws strictly between 0 and 1, which resolve 2**-32 near 0."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return jnp.minimum((bits.astype(float) + 0.5) * 2.0**-32, 1 - 2.0**-24)


def subsets(
    key: Array, starts: _Ranges, sizes: _Ranges, counts: _Ranges, most: int, total: int
) -> tuple[Bool[Array, "populations total"], Int[Array, "populations ranges most"]]:
    """So many of the places in each range, chosen uniformly: as flags, and as a padded list.

    Floyd's algorithm takes one draw for each choice, where a shuffle would sort all the places.
    """
    populations = jnp.arange(len(starts))[:, None]

    def choose(taken: Array, step: Array) -> tuple[Array, Array]:
        last = starts + sizes - counts + step
        place = jax.random.randint(
            jax.random.fold_in(key, step), last.shape, starts, last + 1, "i4"
        )
        place = jnp.where(step < counts, jnp.where(taken[populations, place], last, place), total)
        return taken.at[populations, place].set(True, mode="drop"), place

    nobody = jnp.zeros((len(starts), total), bool)
    taken, places = lax.scan(choose, nobody, jnp.arange(most, dtype=jnp.int32))
    return taken, jnp.moveaxis(places, 0, -1)


def random_bits(key: Array, shape: tuple[int, ...]) -> Array:
    """``jax.random.bits``. For a large draw, its rounds are fused.

    JAX runs Threefry on a CPU as a loop over whole arrays, which takes a fifth of a sweep's time.
    """
    size = math.prod(shape)
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    usual = typed and jax.random.key_impl(key) == "threefry2x32"
    if not (usual and key.ndim == 0 and isinstance(size, int) and _FUSED <= size < 2**32):
        return jax.random.bits(key, shape, jnp.uint32)
    return _threefry(jax.random.key_data(key), lax.iota(jnp.uint32, size)).reshape(shape)


def _threefry(key: Array, counters: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon et al., "Parallel random numbers: as easy as 1, 2,
    3").
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA
    high = keys[0]
    low = counters + keys[1]
    for k in range(1, 6):
        for turn in (13, 15, 26, 6) if k % 2 else (17, 29, 16, 24):
            high = high + low
            low = high ^ (low << turn | low >> 32 - turn)
        high = high + keys[k % 3]
        low = low + (keys[(k + 1) % 3] + k)
    return high ^ low
