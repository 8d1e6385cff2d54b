"""Bad values that a check cannot raise on, because they are traced.

Each is replaced by a harmless value, and its population is flagged.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from cgt_jax.base.pytree import is_traced

T = TypeVar("T")
Flags = list[Bool[Array, "..."]]
"""Arrays over batch axes, which are all true for a population whose inputs are valid."""


def is_rate(x: Array) -> Array:
    return (x >= 0) & (x <= 1)


def is_binary(x: Array) -> Array:
    return x == x if x.dtype == bool else (x == 0) | (x == 1)


def is_number(x: Array) -> Array:
    return x == x


def screen(tree: T, good: Callable[[Array], Array], instead: float, flags: Flags) -> T:
    """Put ``instead`` for each traced value that is not ``good``, and add to the ``flags``."""

    def leaf(x: Array) -> Array:
        if not is_traced(x) or x.dtype == bool:
            return x
        x, valid = _screen(good, instead, x)
        flags.append(valid)
        return x

    return jax.tree.map(leaf, tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _screen(good: Callable[[Array], Array], instead: float, x: Array) -> tuple[Array, Array]:
    valid = good(x)
    return jnp.where(valid, x, jnp.asarray(instead, x.dtype)), valid.all(-1) if x.ndim else valid


def all_of(first: Bool[Array, "..."], flags: Sequence[Bool[Array, "..."]]) -> Bool[Array, "..."]:
    """``first``, which has the batch's shape, and all the ``flags``."""
    for flag in flags:
        first = first & flag.reshape((1,) * (first.ndim - flag.ndim) + flag.shape)
    return first
