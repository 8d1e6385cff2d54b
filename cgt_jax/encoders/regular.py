"""Random designs in which every member is in the same number of pools."""

from __future__ import annotations

import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from cgt_jax.base import checks
from cgt_jax.encoders.room import DEFAULT_WEIGHT, Room
from cgt_jax.models.base import Model, Population, check_model, population_size
from cgt_jax.pooling.design import Design, from_slots

Size: TypeAlias = int | Int[ArrayLike, ""]


def constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Size | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Put each member in the same number of distinct pools, drawn at random.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        weight: The pools of each member; 4 by default.
        max_tests: With this bound, ``tests`` may be traced. The design then has so many pools, of
            which those beyond ``tests`` are empty, no evidence, and not in its ``tests_used``.
        max_weight: Likewise for ``weight``. A traced value beyond its bound clears ``consistent``.

    Returns:
        The design.

    Examples:
        >>> design = constant_column_weight(jax.random.key(0), 6, tests=5, weight=2)
        >>> design.member_degrees.tolist()
        [2, 2, 2, 2, 2, 2]

    References:
        Aldridge, Johnson and Scarlett, "Group testing: an information theory perspective".
    """
    if (room := Room.of(tests, weight, max_tests, max_weight)) is not None:
        n = population_size(population)
        return room.design(_distinct_pools(key, n, room.tests, room.weight, room.max_weight))
    n, tests, weight = checked_sizes(population, tests, weight)
    return from_slots(_distinct_pools(key, n, tests, weight, weight), tests)


def doubly_regular(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Size | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Like ``constant_column_weight``, with pools whose sizes differ by at most 1.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        weight: The pools of each member; 4 by default.
        max_tests: With this bound, ``tests`` may be traced. The design then has so many pools, of
            which those beyond ``tests`` are empty, no evidence, and not in its ``tests_used``.
        max_weight: Likewise for ``weight``. A traced value beyond its bound clears ``consistent``.

    Returns:
        The design.

    Examples:
        >>> doubly_regular(jax.random.key(0), 6, tests=4, weight=2).pool_sizes.tolist()
        [3, 3, 3, 3]
    """
    if (room := Room.of(tests, weight, max_tests, max_weight)) is not None:
        n = population_size(population)
        # The first pools are one larger. A product of places and pools could overflow.
        size, larger = jnp.divmod(room.weight * n, room.tests)
        places = jnp.arange(room.max_weight * n, dtype=jnp.int32)
        line = jnp.maximum(places // (size + 1), (places - larger) // jnp.maximum(size, 1))
        line = jnp.where(size > 0, line, places)
        return room.design(_regular_pools(key, line.reshape(room.max_weight, n)))
    n, tests, weight = checked_sizes(population, tests, weight)
    pools = np.arange(weight * n, dtype=np.int64) * tests // (weight * n)
    return from_slots(_regular_pools(key, pools.astype(np.int32).reshape(weight, n)), tests)


def usual_weight(model: Model, tests: int) -> int:
    """The column weight nearest ``tests * ln 2 / k``, for k infected members on average.

    It makes half the pools positive. LBP often does best a little below it.

    Args:
        model: The prior.
        tests: The number of pools.

    Returns:
        The weight, from 1 to ``tests``.

    Examples:
        >>> from cgt_jax import IndependentModel
        >>> usual_weight(IndependentModel(1000, 0.032), 200)
        4

    References:
        Aldridge, Johnson and Scarlett, "Group testing: an information theory perspective".
    """
    check_model(model)
    tests = checks.integer("tests", tests, low=1)
    expected = float(np.asarray(model.marginals).sum(-1).mean())
    return max(1, min(tests, round(tests * math.log(2) / max(expected, 1.0))))


def checked_sizes(population: Any, tests: Size, weight: Size | None) -> tuple[int, int, int]:
    tests = checks.integer("tests", tests, low=1)
    weight = min(DEFAULT_WEIGHT, tests) if weight is None else weight
    return population_size(population), tests, checks.integer("weight", weight, 1, tests)


@functools.partial(jax.jit, static_argnums=(1, 4))
def _distinct_pools(key: Array, n: int, tests: Size, weight: Size, width: int) -> Array:
    """A uniform subset of the pools for each member, by Floyd's method: (width, members)."""
    tops = jnp.int32(tests) - jnp.int32(weight) + jnp.arange(width, dtype=jnp.int32)
    draws = jax.random.randint(key, (width, n), 0, tops[:, None] + 1, jnp.int32)

    def pick(k: Array, slots: Array) -> Array:
        taken = (slots == draws[k][None]).any(0)
        return slots.at[k].set(jnp.where(taken, tops[k], draws[k]))

    return lax.fori_loop(0, width, pick, jnp.full((width, n), -1, jnp.int32))


@jax.jit
def _regular_pools(key: Array, line: Int[Array, "weight members"]) -> Array:
    """Lay ``weight`` shuffles of the members end to end, along a ``line`` of equal pools."""
    weight, n = line.shape

    def shuffle(last: Array, inputs: tuple[Any, Array]) -> tuple[Array, Array]:
        pools = inputs[0]
        head_key, rest_key = jax.random.split(inputs[1])
        # The first pool may have begun in the last shuffle: fill it from those not yet in it.
        members = jax.random.permutation(head_key, n)
        outside = last[members] != pools[0]
        head = outside & (jnp.cumsum(outside) <= (pools == pools[0]).sum())
        draw = jnp.where(head, 0, jax.random.bits(rest_key, (n,), jnp.uint32) | 1)
        chosen = jnp.zeros(n, jnp.int32).at[members[jnp.argsort(draw)]].set(pools)
        return chosen, chosen

    layers = line, jax.random.split(key, weight)
    return lax.scan(shuffle, jnp.full(n, -1, jnp.int32), layers)[1]
