"""Random draws that simulations share."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from cgt_jax.base.internals import partitionable

_FUSED = 2**16  # for fewer numbers, the time saved does not repay compiling the rounds
_FUSED_IF_REPEATED = 2**7


def bernoulli(key: Array, probability: Any, shape: tuple[int, ...]) -> Array:
    """Draws that resolve 2**-32, where ``jax.random.bernoulli`` stops at 2**-23."""
    bits = random_bits(key, shape)
    probability = jnp.broadcast_to(jnp.asarray(probability, float), shape)
    return (bits.astype(float) < probability * 2.0**32) | (probability >= 1)


def uniform(key: Array, shape: tuple[int, ...], repeated: bool = False) -> Array:
    """Draws strictly between 0 and 1, which resolve 2**-32 near 0.

    Fusing the rounds pays for draws that are ``repeated`` in many runs and steps, and read once.
    XLA works fused rounds out again for everything that reads them.
    """
    if repeated:
        bits = random_bits(key, shape, _FUSED_IF_REPEATED)
    else:
        bits = jax.random.bits(key, shape, jnp.uint32)
    return jnp.minimum((bits.astype(float) + 0.5) * 2.0**-32, 1 - 2.0**-24)


def random_bits(key: Array, shape: tuple[int, ...], large: int = _FUSED) -> Array:
    """``jax.random.bits``, bit for bit. For a large draw, its rounds are fused.

    JAX runs Threefry on a CPU as a loop over whole arrays, which takes a fifth of a sweep's time.
    """
    size = math.prod(shape)
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    usual = typed and jax.random.key_impl(key) == "threefry2x32" and partitionable()
    if not (usual and key.ndim == 0 and isinstance(size, int) and large <= size < 2**32):
        return jax.random.bits(key, shape, jnp.uint32)
    return _threefry(jax.random.key_data(key), lax.iota(jnp.uint32, size)).reshape(shape)


def shuffled_places(key: Array, count: int, shape: tuple[int, ...]) -> Int[Array, "... count"]:
    """Where ``jax.random.permutation`` would put the first ``count`` entries of each last axis.

    That sorts by random keys, in rounds. To follow a few entries, it is enough to rank their keys.
    """
    positions = jnp.broadcast_to(jnp.arange(shape[-1], dtype=jnp.int32), shape)
    places = jnp.moveaxis(positions[..., :count], -1, 0)[..., None]
    for _ in range(math.ceil(3 * math.log(max(1, math.prod(shape))) / math.log(2**32 - 1))):
        key, round_key = jax.random.split(key)
        keys = random_bits(round_key, shape)

        def rank(place: Array, keys: Array = keys) -> Array:
            mine = jnp.take_along_axis(keys, place, -1)
            ahead = (keys < mine) | ((keys == mine) & (positions < place))
            return ahead.sum(-1, jnp.int32, keepdims=True)

        places = lax.map(rank, places)
    return jnp.moveaxis(places[..., 0], 0, -1)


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
