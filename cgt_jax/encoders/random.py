"""Random designs, whose sizes may be data within static bounds."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.encoders.twins import without_twins
from cgt_jax.models.base import Model, Population, check_model, population_size
from cgt_jax.pooling.design import Design, from_slots, with_room

DEFAULT_WEIGHT = 4

Size: TypeAlias = int | Int[ArrayLike, ""]
Weight: TypeAlias = float | Real[ArrayLike, ""]
Slots: TypeAlias = Int[Array, "width members"]

_NEVER = 1e-15  # the chance that a Bernoulli design outgrows the room set aside for it


@runtime_checkable
class Encoder(Protocol):
    """Builds a design of ``tests`` pools for a model. Bind settings with ``functools.partial``.

    Sweeps and multi-stage strategies call it inside ``jit``, with a traced key and traced rates.
    If that fails, a sweep calls it outside ``jit``, once for each chunk of trials.
    """

    def __call__(self, key: Array, population: Any, tests: int, /) -> Design: ...


class Room(NamedTuple):
    """A traced size that is out of range is clipped, and makes the design invalid."""

    tests: Int[Array, ""]
    weight: Float[Array, ""]
    valid: Bool[Array, ""]
    max_tests: int
    max_weight: int

    @classmethod
    def of(
        cls,
        tests: ArrayLike,
        weight: ArrayLike | None,
        max_tests: int | None,
        max_weight: int | None,
    ) -> Room | None:
        """``None`` if no bound is given."""
        for name, value, bound in (("tests", tests, max_tests), ("weight", weight, max_weight)):
            if is_traced(value) and bound is None:
                raise UsageError(f"{name} is traced, so it needs the bound max_{name}")
        whole = not is_traced(tests) or jnp.issubdtype(jnp.asarray(tests).dtype, jnp.integer)
        if not whole or any(getattr(x, "ndim", 0) for x in (tests, weight)):
            raise UsageError(
                "tests must be one integer, and weight one number; use jax.vmap for several"
            )
        if max_tests is None and max_weight is None:
            return None
        max_tests = checks.integer("max_tests", tests if max_tests is None else max_tests, low=1)
        if not is_traced(tests):
            checks.integer("tests", tests, 1, max_tests)
        if max_weight is None:
            max_weight = DEFAULT_WEIGHT if weight is None else _rounded_up(weight)
        max_weight = checks.integer("max_weight", max_weight, low=1)
        if weight is None:
            weight = jnp.minimum(min(DEFAULT_WEIGHT, max_weight), tests)
        elif not is_traced(weight):
            most = max_tests if is_traced(tests) else int(tests)  # type: ignore[arg-type]
            _rounded_up(weight, min(max_weight, most))
        asked = jnp.asarray(tests, jnp.int32), jnp.asarray(weight, jnp.float32)
        used = jnp.clip(asked[0], 1, max_tests)
        each = jnp.clip(asked[1], 1, jnp.minimum(used, max_weight).astype(jnp.float32))
        return cls(used, each, (used == asked[0]) & (each == asked[1]), max_tests, max_weight)


def _rounded_up(weight: Any, most: int | None = None) -> int:
    """A concrete mean weight, as the most pools of a member."""
    fractional = isinstance(weight, float | np.floating) and 1 <= weight < math.inf
    return checks.integer("weight", math.ceil(weight) if fractional else weight, 1, most)


def _draw(
    table: Callable[[Array, int, Array, Array, Array, int], Slots],
    key: Array,
    population: Population,
    *sizes: Any,
) -> Design:
    """The ``sizes`` are an encoder's last four arguments. The draws do not depend on the bounds."""
    if (room := Room.of(*sizes)) is None:
        n, tests, width = checked_sizes(population, *sizes[:2])
        weight = np.float32(width if sizes[1] is None else sizes[1])
        return from_slots(_slots(table, key, n, np.int32(tests), weight, width), tests)
    slots = _slots(
        table, key, population_size(population), room.tests, room.weight, room.max_weight
    )
    return with_room(slots, room.max_tests, room.tests, room.valid)


def _slots(
    table: Callable[..., Slots], key: Array, n: int, tests: Any, weight: Any, width: int
) -> Slots:
    xp = library_for(tests, weight)
    most = xp.ceil(weight).astype(np.int32)
    lighter = xp.round((xp.ceil(weight) - weight) * n).astype(np.int32)  # who get a pool less
    return without_twins(
        key, table(key, n, tests, most, lighter, width), tests, most, table is _regular_pools
    )


def constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Weight | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Put each member in the same number of distinct pools, drawn at random.

    No two members get the same pools, unless there are more members than sets of ``weight`` pools.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        weight: The pools of each member; 4 by default. A fraction is a mean of two weights.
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
    return _draw(_distinct_pools, key, population, tests, weight, max_tests, max_weight)


def doubly_regular(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Weight | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Like ``constant_column_weight``, with pools whose sizes differ by at most 1.

    Args:
        key: A JAX random key.
        population: A model, a community or a number of members.
        tests: The number of pools.
        weight: The pools of each member; 4 by default. A fraction is a mean of two weights.
        max_tests: With this bound, ``tests`` may be traced. The design then has so many pools, of
            which those beyond ``tests`` are empty, no evidence, and not in its ``tests_used``.
        max_weight: Likewise for ``weight``. A traced value beyond its bound clears ``consistent``.

    Returns:
        The design.

    Examples:
        >>> doubly_regular(jax.random.key(0), 6, tests=4, weight=2).pool_sizes.tolist()
        [3, 3, 3, 3]
    """
    return _draw(_regular_pools, key, population, tests, weight, max_tests, max_weight)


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


def checked_sizes(population: Any, tests: Size, weight: Weight | None) -> tuple[int, int, int]:
    tests = checks.integer("tests", tests, low=1)
    weight = min(DEFAULT_WEIGHT, tests) if weight is None else weight
    return population_size(population), tests, _rounded_up(weight, tests)


def _scaled(values: Int[Array, "*any"], top: ArrayLike, bottom: ArrayLike) -> Int[Array, "*any"]:
    """``values * top // bottom``. The product may overflow, but its remainder comes out right."""
    near = (values.astype(jnp.float32) * (jnp.float32(top) / jnp.float32(bottom))).astype(jnp.int32)
    return near + (values * top - near * bottom) // bottom


def _weights(n: int, most: Array, lighter: Array) -> Int[Array, "1 members"]:
    """Those with a pool less are spread evenly."""
    return most - jnp.diff(_scaled(jnp.arange(n + 1, dtype=jnp.int32), lighter, n))[None]


@functools.partial(jax.jit, static_argnums=(1, 5))
def _replaced_pools(
    key: Array, n: int, tests: Array, most: Array, lighter: Array, width: int
) -> Slots:
    draws = jax.random.randint(key, (width, n), 0, tests, jnp.int32)
    earlier = np.tri(width, k=-1, dtype=bool)[..., None]
    repeated = ((draws[:, None] == draws[None]) & earlier).any(1)
    counted = jnp.arange(width, dtype=jnp.int32)[:, None] < _weights(n, most, lighter)
    return jnp.where(counted & ~repeated, draws, tests)


@functools.partial(jax.jit, static_argnums=(1, 5))
def _distinct_pools(
    key: Array, n: int, tests: Array, most: Array, lighter: Array, width: int
) -> Slots:
    """A uniform subset of the pools for each member, by Floyd's method."""
    tops = tests - _weights(n, most, lighter) + jnp.arange(width, dtype=jnp.int32)[:, None]
    draws = jax.random.randint(key, (width, n), 0, tops + 1, jnp.int32)

    def pick(k: Array, slots: Array) -> Array:
        taken = (slots == draws[k][None]).any(0)
        return slots.at[k].set(jnp.where(taken, tops[k], draws[k]))

    slots = lax.fori_loop(0, width, pick, jnp.full((width, n), -1, jnp.int32))
    return jnp.where(tops < tests, slots, tests)


@functools.partial(jax.jit, static_argnums=(1, 5))
def _regular_pools(
    key: Array, n: int, tests: Array, most: Array, lighter: Array, width: int
) -> Slots:
    """Lay shuffles of the members end to end, along a line of equal pools."""
    places, entries = jnp.arange(width * n, dtype=jnp.int32).reshape(width, n), most * n - lighter
    line = _scaled(jnp.minimum(places, entries), tests, entries)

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

    layers = line, jax.random.split(key, width)
    return lax.scan(shuffle, jnp.full(n, -1, jnp.int32), layers)[1]


def near_constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Weight | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Draw each member's pools with replacement. A pool that is drawn twice counts once.

    Members with the same pools are then given others, as by ``constant_column_weight``.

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
    return _draw(_replaced_pools, key, population, tests, weight, max_tests, max_weight)


def bernoulli(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    density: float | Float[ArrayLike, ""] | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Put each member in each pool independently. So two members may get the same pools.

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
    if density in (0, 1):
        pools = jnp.arange(tests) if density else jnp.array([tests])
        return from_slots(jnp.broadcast_to(pools[:, None], (pools.size, n)), tests)
    shape = BernoulliRoom.of(n, tests, density)
    slots, pools, members = bernoulli_tables(key, n, np.int32(tests), hazard_of(density), shape)
    return Design(slots, pools, members, tests)


def _bernoulli_within(
    key: Array, n: int, room: Room, width: int, density: ArrayLike | None
) -> Design:
    usual = jnp.minimum(DEFAULT_WEIGHT / room.tests.astype(float), 1.0)
    density = usual if density is None else jnp.asarray(checks.rate("density", density))
    # The gaps between a member's pools are geometric. One row more shows who would overflow.
    gaps = jax.random.exponential(key, (width + 1, n)) / -jnp.log1p(-density)
    gaps = jnp.where((density > 0) & (gaps < room.max_tests), gaps, room.max_tests)
    pools = jnp.cumsum(gaps.astype(jnp.int32) + 1, 0) - 1
    valid = room.valid & checks.is_rate(density) & (pools[-1] >= room.tests).all()
    if not is_traced(valid) and not valid:
        raise UsageError(f"a member would be in more than max_weight = {width} pools")
    return with_room(pools[:-1], room.max_tests, room.tests, valid)


class BernoulliRoom(NamedTuple):
    """What a Bernoulli design hardly ever outgrows."""

    most: int  # pools of a member
    width: int  # of the table, which holds all the pools of most members
    overflow: int

    @classmethod
    def of(cls, n: int, tests: int, density: float) -> BernoulliRoom:
        from scipy.stats import binom

        degree = binom(tests, density)
        tails = degree.sf(np.arange(tests + 1))
        most, width = max(1, int(np.argmax(tails < _NEVER / n))), max(1, int(degree.ppf(0.7)))
        if most <= width:
            return cls(width, width, 0)
        excess = np.arange(1, most - width + 1)
        mean, square = (n * degree.pmf(width + excess) @ excess**k for k in (1, 2))
        return cls(
            most, width, min(math.ceil(mean + 9 * math.sqrt(square)) + 2 * most, excess.size * n)
        )


def hazard_of(density: float) -> Float[np.ndarray, ""]:
    return np.asarray(-math.log1p(-density), jnp.result_type(float))


@functools.partial(jax.jit, static_argnums=(1, 4))
def bernoulli_tables(
    key: Array, n: int, tests: Size, hazard: Float[ArrayLike, ""], room: BernoulliRoom
) -> tuple[Slots, Int[Array, " overflow"], Int[Array, " overflow"]]:
    """The table, and the pools and members of the overflow. They hold ``tests`` where unused."""
    # The gaps between a member's pools are geometric.
    gaps = jax.random.exponential(key, (room.most, n)) / hazard
    pools = jnp.minimum(gaps, jnp.asarray(tests, float)).astype(jnp.int32) + 1
    pools = jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, tests + 1), pools) - 1
    pools = jnp.minimum(pools, tests)
    rest = jnp.append(pools[room.width :], tests)
    (where,) = jnp.nonzero(rest < tests, size=room.overflow, fill_value=rest.size - 1)
    return pools[: room.width], rest[where], (where % n).astype(jnp.int32)
