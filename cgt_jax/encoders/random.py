"""Random designs, whose sizes may be data within static bounds."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.encoders.twins import without_twins
from cgt_jax.models.base import Model, Population, check_model, population_size
from cgt_jax.pooling.design import Design, from_slots, with_room

DEFAULT_WEIGHT = 4

Size: TypeAlias = int | Int[ArrayLike, ""]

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
    weight: Int[Array, ""]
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
            if is_traced(value) and not _is_one_integer(jnp.asarray(value)):
                raise UsageError(f"{name} must be one integer; use jax.vmap for several")
        if max_tests is None and max_weight is None:
            return None
        max_tests = checks.integer("max_tests", tests if max_tests is None else max_tests, low=1)
        if not is_traced(tests):
            checks.integer("tests", tests, 1, max_tests)
        if max_weight is None:
            max_weight = (
                DEFAULT_WEIGHT if weight is None else checks.integer("weight", weight, low=1)
            )
        max_weight = checks.integer("max_weight", max_weight, low=1)
        if weight is None:
            weight = jnp.minimum(min(DEFAULT_WEIGHT, max_weight), tests)
        elif not is_traced(weight):
            most = max_tests if is_traced(tests) else int(tests)  # type: ignore[arg-type]
            checks.integer("weight", weight, 1, min(max_weight, most))
        asked = jnp.asarray(tests, jnp.int32), jnp.asarray(weight, jnp.int32)
        used = jnp.clip(asked[0], 1, max_tests)
        each = jnp.clip(asked[1], 1, jnp.minimum(used, max_weight))
        return cls(used, each, (used == asked[0]) & (each == asked[1]), max_tests, max_weight)

    def design(
        self, key: Array, slots: Int[Array, "max_weight members"], regular: bool = False
    ) -> Design:
        """From a first draw, of which only the first ``weight`` rows count."""
        slots = without_twins(key, slots, self.tests, self.weight, regular)
        counted = jnp.arange(self.max_weight, dtype=jnp.int32)[:, None] < self.weight
        slots = jnp.where(counted, slots, self.max_tests)
        return with_room(slots, self.max_tests, self.tests, self.valid)


def _design(
    key: Array, slots: Int[Array, "weight members"], tests: int, regular: bool = False
) -> Design:
    return from_slots(without_twins(key, slots, tests, len(slots), regular), tests)


def _is_one_integer(value: Array) -> bool:
    return not value.ndim and bool(jnp.issubdtype(value.dtype, jnp.integer))


def constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Size | None = None,
    max_tests: int | None = None,
    max_weight: int | None = None,
) -> Design:
    """Put each member in the same number of distinct pools, drawn at random.

    No two members get the same pools, unless there are more members than sets of ``weight`` pools.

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
        return room.design(key, _distinct_pools(key, n, room.tests, room.weight, room.max_weight))
    n, tests, weight = checked_sizes(population, tests, weight)
    return _design(key, _distinct_pools(key, n, tests, weight, weight), tests)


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
        return room.design(key, _regular_pools(key, line.reshape(room.max_weight, n)), True)
    n, tests, weight = checked_sizes(population, tests, weight)
    pools = np.arange(weight * n, dtype=np.int64) * tests // (weight * n)
    return _design(key, _regular_pools(key, pools.astype(np.int32).reshape(weight, n)), tests, True)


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


def near_constant_column_weight(
    key: PRNGKeyArray,
    population: Population,
    tests: Size,
    weight: Size | None = None,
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
    if (room := Room.of(tests, weight, max_tests, max_weight)) is not None:
        shape = room.max_weight, population_size(population)
        draws = jax.random.randint(key, shape, 0, room.tests, jnp.int32)
        earlier = np.tri(room.max_weight, k=-1, dtype=bool)[..., None]
        repeated = ((draws[:, None] == draws[None]) & earlier).any(1)
        return room.design(key, jnp.where(repeated, room.max_tests, draws))
    n, tests, weight = checked_sizes(population, tests, weight)
    slots = jnp.sort(jax.random.randint(key, (weight, n), 0, tests, jnp.int32), axis=0)
    slots = slots.at[1:].set(jnp.where(slots[1:] == slots[:-1], tests, slots[1:]))
    return _design(key, slots, tests)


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
    valid = room.valid & checks.is_rate(density) & (pools[-1] >= room.tests).all()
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
