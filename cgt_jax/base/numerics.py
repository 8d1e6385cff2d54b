"""Logarithms that stay finite, and other small numerical helpers."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

IMPOSSIBLE = -1e6
"""Stands for the log of zero, so that sums and gradients stay finite.

Float32 keeps a sum with this to a tenth, so impossible patterns can still be ranked. Messages need
no ranking, and use ``pooling.bounds.LOG_ZERO``, which no sum of them outweighs.
"""
TINY = 1e-36  # the least argument of a logarithm


def safe_log(x: Array, zero: float = IMPOSSIBLE) -> Array:
    """``log(x)``, or ``zero`` at 0, with a gradient of 0 there."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), zero)


def floored_log(x: Array, least: float = TINY) -> Array:
    """``log(max(x, least))``, which unlike ``safe_log`` has no jump at 0."""
    return jnp.log(jnp.maximum(x, least))


def safe_log1m(x: Array) -> Array:
    """``log(1 - x)``, accurate for small ``x``."""
    return jnp.where(x < 1, jnp.log1p(-jnp.where(x < 1, x, 0)), IMPOSSIBLE)


def patterns(codes: Array, bits: int) -> Array:
    """The binary digits of ``codes``, as booleans (bits, patterns)."""
    return (codes[None] >> jnp.arange(bits)[:, None]) & 1 == 1


def opaque(table: ArrayLike) -> Array:
    """A constant that XLA will not fold, which for a million members takes it seconds."""
    return lax.optimization_barrier(jnp.asarray(table))


def product(matrix: Array, values: Array) -> Array:
    """A matrix product in full precision. One over two rows is written out, so that it fuses."""
    if len(values) != 2:
        return jnp.matmul(matrix, values, precision="highest")
    return matrix[:, :1] * values[:1] + matrix[:, 1:] * values[1:]
