"""Closed forms for hierarchical and array testing, with independent infections and errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.dispatch import require_error_rates
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.types import Rate

Numbers = float | Float[np.ndarray, "..."] | Float[Array, "..."]


class Characteristics(NamedTuple):
    """A protocol's operating characteristics, each for one person on average.

    Attributes:
        tests: The expected number of tests.
        sensitivity: The probability that an infected person is called positive.
        specificity: The probability that a healthy person is called negative.
    """

    tests: Numbers
    sensitivity: Numbers
    specificity: Numbers


def hierarchical(
    prevalence: Rate, sizes: Sequence[int], noise: Noise | None = None
) -> Characteristics:
    r"""Those of ``adaptive.Hierarchical``; and of ``Dorfman``, with the sizes ``(pool_size, 1)``.

    Nested pools of $m_1 > \dots > m_k$ members all read positive with probability

    $$ \sum_{j=0}^{k} (q^{m_{j+1}} - q^{m_j})\, S_e^j\, (1 - S_p)^{k-j}, $$

    where $q$ is 1 less the prevalence, $q^{m_0} = 0$ and $m_{k+1} = 0$.

    Args:
        prevalence: A scalar or an array.
        sizes: The size of the pools in each round. The last is 1.
        noise: The error rates of every test, which broadcast with the prevalence.

    Returns:
        The tests a person, the sensitivity and the specificity.

    Examples:
        >>> [round(float(x), 4) for x in hierarchical(0.01, (10, 1), Noise(0.01, 0.01))]
        [0.2037, 0.9801, 0.9991]
    """
    return nested(_rate(prevalence), checked_sizes(sizes), *error_rates(noise))


def array_testing(
    prevalence: Rate, rows: int, columns: int, noise: Noise | None = None
) -> Characteristics:
    """Those of ``adaptive.ArrayTesting``, on full arrays.

    Args:
        prevalence: A scalar or an array.
        rows: Of each array.
        columns: Likewise.
        noise: The error rates of every test, which broadcast with the prevalence.

    Returns:
        The tests a person, the sensitivity and the specificity.

    Examples:
        >>> round(float(array_testing(0.01, 10, 10).tests), 4)
        0.2174

    References:
        Kim et al., "Comparison of group testing algorithms for case identification in the presence
        of test error".
    """
    q = 1 - _rate(prevalence)
    hit, alarm = error_rates(noise)
    shape = checks.integer("rows", rows, low=2), checks.integer("columns", columns, low=2)

    def positive(unknown: int) -> Numbers:
        """Of a pool with so many members who may be infected."""
        return hit + (alarm - hit) * q**unknown

    # That an infected member is tested alone, and a healthy one: where two positives cross, ...
    infected = hit * hit
    healthy = positive(rows - 1) * positive(columns - 1)
    for across, along in (shape, shape[::-1]):  # ... or on a positive line that none crosses
        silent = 1 - positive(across)
        spared = 1 - positive(across - 1)
        others = silent ** (along - 1)
        clean = (q * spared) ** (along - 1)
        infected = infected + hit * (1 - hit) * others
        healthy = healthy + spared * (hit * (others - clean) + alarm * clean)
    tests = 1 / rows + 1 / columns + (1 - q) * infected + q * healthy
    return Characteristics(tests, hit * infected, 1 - alarm * healthy)


def nested(
    prevalence: Numbers, sizes: Sequence[int], hit: Numbers, alarm: Numbers
) -> Characteristics:
    q = 1 - prevalence

    def all_positive(chain: Sequence[int]) -> Numbers:
        clean = [0.0, *(q**size for size in chain), 1.0]
        return sum(
            (clean[j + 1] - clean[j]) * hit**j * alarm ** (len(chain) - j)
            for j in range(len(chain) + 1)
        )

    # Each distinct chain of nested pools, with how many of them the first pool has.
    chains: dict[tuple[int, ...], int] = {(sizes[0],): 1}
    tests = 1 + 0 * q
    for size in sizes[1:]:
        deeper: dict[tuple[int, ...], int] = {}
        for chain, count in chains.items():
            parts = {size: chain[-1] // size, chain[-1] % size: 1} if chain[-1] > size else {}
            if parts:
                tests = tests + count * math.ceil(chain[-1] / size) * all_positive(chain)
            longer = {(*chain, part): number for part, number in parts.items() if part}
            for next_chain, number in (longer or {chain: 1}).items():
                deeper[next_chain] = deeper.get(next_chain, 0) + count * number
        chains = deeper
    found = sum(count * hit ** len(chain) for chain, count in chains.items())
    flagged = sum(count * all_positive([x - 1 for x in chain]) for chain, count in chains.items())
    return Characteristics(tests / sizes[0], found / sizes[0], 1 - flagged / sizes[0])


def checked_sizes(sizes: Sequence[int]) -> tuple[int, ...]:
    given = checks.integers("sizes", sizes, low=1)
    if given.ndim != 1 or not given.size or given[-1] != 1 or (given[:-1] <= given[1:]).any():
        raise UsageError(f"sizes must fall to 1, as (16, 4, 1) does, got {sizes}")
    return tuple(given.tolist())


def error_rates(noise: Noise | None) -> tuple[Numbers, Numbers]:
    """The probability of a positive result from a pool that is hit, and from a clean one."""
    require_error_rates(noise, "a closed form")
    if noise is None:
        return 1.0, 0.0
    return 1 - _rate(noise.false_negative), _rate(noise.false_positive)


def _rate(value: Rate) -> Numbers:
    rate = checks.rate("prevalence", value)
    return rate if is_traced(rate) else np.asarray(value, np.float64)[()]
