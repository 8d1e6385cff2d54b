"""Row operations for arrays that keep populations on the last axis.

With that layout each gather or scatter moves one contiguous row a node, which vectorises. Indices
must be in range: padding points at a dummy last row, which ``with_dummy`` adds.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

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
