"""Random designs in which members differ in their number of pools."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.validity import is_rate
from cgt_jax.encoders.regular import Size, checked_sizes
from cgt_jax.encoders.room import DEFAULT_WEIGHT, Room
from cgt_jax.models.base import Population, population_size
from cgt_jax.pooling.design import Design, from_slots, with_room

_NEVER = 1e-15  # the chance that a Bernoulli design outgrows the room set aside for it


def near_constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Size | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Draw each member's pools with replacement. A pool that is drawn twice counts once.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        weight: The draws for each member; 4 by default.
        max_tests: As for ``constant_column_weight``.
        max_weight: Likewise.

    Returns:
        The design.

    References:
        Johnson, Aldridge and Scarlett, "Performance of group testing algorithms with near-constant
        tests-per-item".
    """
    if (room := Room.of(tests, weight, max_tests, max_weight)) is not None:
        shape = room.max_weight, population_size(population)
        draws = jax.random.randint(key, shape, 0, room.tests, jnp.int32)
        earlier = np.tri(room.max_weight, k=-1, dtype=bool)[..., None]
        repeated = ((draws[:, None] == draws[None]) & earlier).any(1)
        return room.design(jnp.where(repeated, room.max_tests, draws))
    n, tests, weight = checked_sizes(population, tests, weight)
    slots = jnp.sort(jax.random.randint(key, (weight, n), 0, tests, jnp.int32), axis=0)
    return from_slots(slots.at[1:].set(jnp.where(slots[1:] == slots[:-1], tests, slots[1:])), tests)


def bernoulli(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    density: float | Float[ArrayLike, ""] | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Put each member in each pool independently.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        density: The probability of each entry; by default, that of 4 pools a member.
        max_tests: With this bound, ``tests`` and ``density`` may be traced, as for
            ``constant_column_weight``.
        max_weight: The most pools of any member; all of them by default, which decodes slowly. A
            design in which a member would have more clears ``consistent``.

    Returns:
        The design. No dense matrix is formed.

    References:
        Aldridge, Johnson and Scarlett, "Group testing: an information theory perspective".
    """
    if (room := Room.of(tests, None, max_tests, max_weight)) is not None:
        width = room.max_weight if max_weight else room.max_tests
        return _bernoulli_within(key, population_size(population), room, width, density)
    if is_traced(density):
        raise UsageError("density is traced, so it needs the bound max_weight or max_tests")
    n, tests, weight = checked_sizes(population, tests, None)
    density = weight / tests if density is None else checks.scalar_rate("density", density)
    return _bernoulli(key, n, tests, density)


def _bernoulli_within(
    key: Array, n: int, room: Room, width: int, density: ArrayLike | None
) -> Design:
    usual = jnp.minimum(DEFAULT_WEIGHT / room.tests.astype(float), 1.0)
    density = usual if density is None else jnp.asarray(checks.rate("density", density))
    # The gaps between a member's pools are geometric. One row more shows who would overflow.
    gaps = jax.random.exponential(key, (width + 1, n)) / -jnp.log1p(-density)
    gaps = jnp.where((density > 0) & (gaps < room.max_tests), gaps, room.max_tests)
    pools = jnp.cumsum(gaps.astype(jnp.int32) + 1, 0) - 1
    valid = room.valid & is_rate(density) & (pools[-1] >= room.tests).all()
    if not is_traced(valid) and not valid:
        raise UsageError(f"a member would be in more than max_weight = {width} pools")
    return with_room(pools[:-1], room.max_tests, room.tests, valid)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _bernoulli(key: Array, n: int, tests: int, density: float) -> Design:
    from scipy.stats import binom

    if density in (0, 1):
        pools = jnp.arange(tests) if density else jnp.array([tests])
        return from_slots(jnp.broadcast_to(pools[:, None], (pools.size, n)), tests)
    degree = binom(tests, density)
    tails = degree.sf(np.arange(tests + 1))
    most, width = max(1, int(np.argmax(tails < _NEVER / n))), max(1, int(degree.ppf(0.7)))
    # The gaps between a member's pools are geometric.
    gaps = jax.random.exponential(key, (max(most, width), n)) / -math.log1p(-density)
    pools = jnp.minimum(gaps, tests).astype(jnp.int32) + 1
    pools = jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, tests + 1), pools) - 1
    if most <= width:
        return from_slots(pools, tests)
    excess = np.arange(1, most - width + 1)
    mean, square = (n * degree.pmf(width + excess) @ excess**k for k in (1, 2))
    room = min(math.ceil(mean + 9 * math.sqrt(square)) + 2 * most, pools[width:].size)
    rest = jnp.append(pools[width:], tests)
    (where,) = jnp.nonzero(rest < tests, size=room, fill_value=rest.size - 1)
    return Design(pools[:width], rest[where], (where % n).astype(jnp.int32), tests)
