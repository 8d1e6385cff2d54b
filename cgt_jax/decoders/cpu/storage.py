"""Reading, writing and summing rows in the forms that XLA compiles best for a CPU."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.internals import scatter_with
from cgt_jax.decoders.cpu.pools import MAX_POOL_ODDS, join, times
from cgt_jax.pooling.bounds import MAX_PRODUCT


def collect(count: int, index: Array, rows: Array) -> Array:
    """Add ``rows`` into a table of ``count`` rows of zeros."""
    add, *arguments = _scatter(count, index, rows)
    return add(*arguments).reshape(count, -1)


def collect_odds(count: int, index: Array, odds: Array) -> Array:
    """Likewise, with ``pools.join`` in place of addition. It has no derivative."""
    if (joined := scatter_with(join, *_scatter(count, index, odds))) is not None:
        return joined.reshape(count, -1)
    return jnp.minimum(jnp.expm1(collect(count, index, jnp.log1p(odds))), MAX_POOL_ODDS)


def collect_products(count: int, index: Array, rows: Array) -> Array:
    """Likewise with ``pools.times``, into rows of ones."""
    if (products := scatter_with(times, *_scatter(count, index, rows, 1))) is not None:
        return products.reshape(count, -1)
    logs = collect(count, index, jnp.log(rows))
    return jnp.where(logs > -jnp.inf, jnp.clip(jnp.exp(logs), 1 / MAX_PRODUCT, MAX_PRODUCT), 0.0)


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
