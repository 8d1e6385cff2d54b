"""Sums between members and pools, for batches of populations."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Num

from cgt_jax.base import batch, checks, primitive
from cgt_jax.base.types import Readings, Statuses
from cgt_jax.pooling.design import (
    Design,
    check_axis,
    check_design,
    entry_count,
    into_members,
    into_pools,
)


def sum_to_pools(design: Design, values: Statuses) -> Num[Array, "... tests"]:
    """Add up the values of each pool's members: ``values @ matrix.T``, without the matrix.

    It works on traced designs, so inside a sweep, and is differentiable in the values.

    Args:
        design: The pools.
        values: One number for each member, (..., members). Booleans count as 0 and 1.

    Returns:
        The sums, (..., tests).

    Examples:
        >>> sum_to_pools(Design.from_pools([[0, 1], [1, 2]], 3), [1, 2, 4]).tolist()
        [3, 6]
    """
    return primitive.apply(_Sum(to_pools=True), design, _checked(design, values, "member"))


def sum_to_members(design: Design, values: Readings) -> Num[Array, "... members"]:
    """Add up the values of each member's pools: ``values @ matrix``, without the matrix.

    It works on traced designs, so inside a sweep, and is differentiable in the values.

    Args:
        design: The pools.
        values: One number for each test, (..., tests). Booleans count as 0 and 1.

    Returns:
        The sums, (..., members).

    Examples:
        >>> sum_to_members(Design.from_pools([[0, 1], [1, 2]], 3), [1, 2]).tolist()
        [1, 3, 2]
    """
    return primitive.apply(_Sum(to_pools=False), design, _checked(design, values, "test"))


def hits(design: Design, infected: Bool[ArrayLike, "... members"]) -> Bool[Array, "... tests"]:
    """Which pools hold an infected member."""
    return primitive.apply(_Sum(to_pools=True), design, infected)


def _checked(design: Design, values: Readings, unit: str) -> Array:
    check_design(design)
    array = jnp.asarray(checks.numbers("values", values))
    check_axis(design, "values", array.shape, unit)
    if array.dtype.itemsize < 4:  # a narrow type would overflow
        return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else jnp.int32)
    return array


@dataclass(frozen=True)
class _Sum(primitive.BatchFunction):
    to_pools: bool

    def shapes(self, design: Design, values: Array) -> jax.ShapeDtypeStruct:
        size = design.n_tests if self.to_pools else design.n_members
        return jax.ShapeDtypeStruct((size,), values.dtype)

    def run(self, platform: str, design: Design, values: Array) -> Array:
        item = values.dtype.itemsize
        lane_bytes = item * (entry_count(design) + design.n_members)
        width = batch.tile_width(values.shape[0], lane_bytes, item, platform)
        add = into_pools if self.to_pools else into_members
        return batch.map_tiles(functools.partial(add, design), values, width)
