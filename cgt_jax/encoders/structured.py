"""Designs with a combinatorial structure, as labs and papers use them.

Each is fixed by its size. A key only shuffles which member gets which pools, which keeps relatives
from sharing them. With ``key=None`` the members are in the construction's own order.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.encoders import combinatorics
from cgt_jax.encoders.combinatorics import field, prime_of
from cgt_jax.models.base import Population, population_size
from cgt_jax.pooling.design import Design, from_slots

_MAX_FIELD = 2048


def array(
    key: PRNGKeyArray | None, population: Population, tests: int, rows: int | None = None
) -> Design:
    """Lay the members out on a grid, and pool each row and each column.

    Args:
        key: Shuffles the members; ``None`` keeps their order, in which they fill column by column.
        population: A model, a community or a number of members.
        tests: The rows and columns together.
        rows: By default, those of a grid that the members fill exactly, or else of the squarest.

    Returns:
        The design. Two members share at most one pool.

    Examples:
        >>> sorted(set(array(None, 96, 20).pool_sizes.tolist()))
        [8, 12]

    References:
        Phatarfod and Sudbury, "The use of a square array scheme in blood testing".
    """
    if rows is not None:
        rows = checks.integer("rows", rows, 1, checks.integer("tests", tests, low=2) - 1)
    return hypercube(key, population, tests, 2, None if rows is None else (rows, tests - rows))


def hypercube(
    key: PRNGKeyArray | None,
    population: Population,
    tests: int,
    weight: int = 3,
    sides: Sequence[int] | None = None,
) -> Design:
    """Lay the members out on a grid of ``weight`` dimensions, and pool each slice of it.

    Args:
        key: Shuffles the members; ``None`` keeps their order.
        population: A model, a community or a number of members.
        tests: The sum of the grid's sides.
        weight: The dimensions, and so the pools of each member.
        sides: By default, nearly equal ones that the members fill exactly, or else the most equal.

    Returns:
        The design.

    Examples:
        >>> hypercube(None, 27, 9).pool_sizes.tolist()
        [9, 9, 9, 9, 9, 9, 9, 9, 9]

    References:
        Mutesa et al., "A pooled testing strategy for identifying SARS-CoV-2 at low prevalence".
    """
    n = population_size(population)
    weight = checks.integer("weight", weight, 1, 30)

    def equal(total: int) -> list[int]:
        return [(total + k) // weight for k in range(weight)]

    _require("hypercube" if weight != 2 else "array", n, tests, lambda t: math.prod(equal(t)) >= n)
    if sides is None:
        sides = next(_exact_sides(n, tests, weight, 1), equal(tests))
    sides = checks.integers("sides", sides, low=1).tolist()
    if len(sides) != weight or sum(sides) != tests or math.prod(sides) < n:
        raise UsageError(
            f"a grid of sides {sides} does not hold {n} members in {tests} pools with weight "
            f"{weight}; the sides {equal(tests)} would"
        )
    places = np.stack(np.unravel_index(np.arange(n), sides, order="F"))
    if math.prod(sides) > n:  # fill along diagonals, so that the gaps are spread over all pools
        places[1:] = (places[1:] + np.cumsum(places, 0)[:-1]) % np.array(sides)[1:, None]
    return _design(key, places + (np.cumsum(sides) - sides)[:, None], tests)


def hyper(key: PRNGKeyArray | None, population: Population, tests: int, weight: int = 2) -> Design:
    """HYPER: go through all sets of ``weight`` pools, in an order that keeps the pools balanced.

    The order is a factorisation of the complete hypergraph. It starts again if the sets run out.

    Args:
        key: Shuffles the members; ``None`` keeps their order.
        population: A model, a community or a number of members.
        tests: Even for weight 2. For weight 3, a multiple of 6 that is 1 more than a prime.
        weight: 1, 2 or 3.

    Returns:
        The design. Pool sizes differ by at most 1.

    Examples:
        >>> set(hyper(None, 384, 48, weight=3).pool_sizes.tolist())
        {24}

    References:
        Hong, Dey, Lin, Cleary and Dobriban, "Group testing via hypergraph factorization applied to
        COVID-19".
    """
    n = population_size(population)
    weight = checks.integer("weight", weight, 1, 3)

    def possible(t: int) -> bool:
        return t % weight == 0 if weight < 3 else t % 6 == 0 and prime_of(t - 1) == t - 1

    _require(f"HYPER design of weight {weight}", n, tests, possible)
    last = tests - 1  # the point at infinity
    if weight == 1:
        return _design(key, np.arange(n)[None] % tests, tests)
    if weight == 2:
        starts = np.array([[(0, last), *((k, last - k) for k in range(1, tests // 2))]])
    else:
        starts = combinatorics.beth_classes(last)
    factor, block = np.divmod(np.arange(n), tests // weight)
    blocks = starts[factor // last % len(starts), block]
    return _design(key, np.where(blocks < last, (blocks + factor[:, None]) % last, last).T, tests)


def reed_solomon(
    key: PRNGKeyArray | None, population: Population, tests: int, weight: int = 6
) -> Design:
    """The Kautz-Singleton design, as in P-BEST: each member is a polynomial over a finite field.

    The pools form ``weight`` layers of q. In each layer, a member's pool is its polynomial's value
    at one point. With at most q ** k members, two share fewer than k pools.

    Args:
        key: Shuffles the members; ``None`` keeps their order.
        population: A model, a community or a number of members.
        tests: ``weight`` times q, for a prime power q of at least ``weight``.
        weight: The pools of each member.

    Returns:
        The design.

    Examples:
        >>> set(reed_solomon(None, 384, 48).pool_sizes.tolist())
        {48}

    References:
        Kautz and Singleton, "Nonrandom binary superimposed codes". Shental et al., "Efficient
        high-throughput SARS-CoV-2 testing to detect asymptomatic carriers".
    """
    n = population_size(population)
    weight = checks.integer("weight", weight, 1, _MAX_FIELD)

    def possible(t: int) -> bool:
        q = t // weight
        return (
            t % weight == 0 and weight <= q <= _MAX_FIELD and q**weight >= n and bool(prime_of(q))
        )

    _require(f"Reed-Solomon design of weight {weight}", n, tests, possible)
    q = tests // weight
    arithmetic = field(q)
    points = np.arange(weight)[:, None]
    values = np.zeros((weight, n), int)
    for power in reversed(range(next(k for k in itertools.count(1) if q**k >= n))):
        values = arithmetic.add[arithmetic.multiply[values, points], np.arange(n) // q**power % q]
    return _design(key, values + q * points, tests)


def kirkman_triples(key: PRNGKeyArray | None, population: Population, tests: int) -> Design:
    """Triples of pools from a Kirkman system, which is a resolvable Steiner system, as in Tapestry.

    Args:
        key: Shuffles the members; ``None`` keeps their order.
        population: A model, a community or a number of members; at most tests (tests - 1) / 6.
        tests: 2q + 1 or 3q for a prime power q that is 1 modulo 6, or 3; times any power of 3.

    Returns:
        The design. Two members share at most one pool, and pool sizes differ by at most 1.

    Examples:
        >>> set(kirkman_triples(None, 105, 45).pool_sizes.tolist())
        {7}

    References:
        Ray-Chaudhuri and Wilson, "Solution of Kirkman's schoolgirl problem". Ghosh et al., "A
        compressed sensing approach to pooled RT-PCR testing for COVID-19 detection".
    """
    n = population_size(population)

    def possible(t: int) -> bool:
        return n <= t * (t - 1) // 6 and t <= 3 * _MAX_FIELD and combinatorics.has_kirkman(t)

    _require("Kirkman design", n, tests, possible)
    return _design(key, combinatorics.kirkman_classes(tests).reshape(-1, 3)[:n].T, tests)


def _exact_sides(n: int, total: int, count: int, least: int) -> Iterator[list[int]]:
    """Sides from ``least`` upwards with this product and sum, the most equal first."""
    if count == 1:
        yield from [[n]] if n == total >= least else []
        return
    for side in range(round(n ** (1 / count)), least - 1, -1):
        if n % side == 0:
            yield from ([side, *x] for x in _exact_sides(n // side, total - side, count - 1, side))


def _require(name: str, n: int, tests: int, possible: Callable[[int], bool]) -> None:
    if possible(tests := checks.integer("tests", tests, low=1)):
        return
    sides = range(tests - 1, 0, -1), range(tests + 1, 4 * tests + n + 10_000)
    nearest = [t for side in sides for t in itertools.islice(filter(possible, side), 1)]
    hint = f"the nearest has {' or '.join(map(str, nearest))}" if nearest else "change the weight"
    raise UsageError(f"we can build no {name} for {n} members with {tests} tests; {hint}")


def _design(
    key: PRNGKeyArray | None, pools: Int[np.ndarray, "weight members"], tests: int
) -> Design:
    slots = jnp.asarray(pools, jnp.int32)
    return from_slots(slots if key is None else jax.random.permutation(key, slots, axis=1), tests)
