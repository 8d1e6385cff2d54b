"""The paper's estimates of the tests that Algorithm 1 needs, for the symmetric case."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import library_for
from cgt_jax.base.types import Real
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.theory import numerics
from cgt_jax.theory.numerics import FamilyModel, log, log_binomial, symmetric

Inner = Literal["binary", "hwang"]


def heavy_fraction(model: FamilyModel, representatives: int) -> Real:
    """The share of infected families whose mixed sample is positive: phi_c or phi_p.

    Args:
        model: Model I or II, with equal families and rates.
        representatives: R, the members in each family's mixed sample.

    Returns:
        The share. Under model II it is 1 - (1 - p) ** R.

    References:
        Nikolopoulos et al., "Group testing for connected communities".
    """
    _, size, _, p = symmetric(model)
    count = checks.integer("representatives", representatives, 0, size)
    if not isinstance(model, CombinatorialModel):
        return numerics.at_least_one(p, count)
    if count > size - p:
        return np.float64(1)
    return -np.expm1(log_binomial(size - p, count) - log_binomial(size, count)) + 0.0


def expected_tests(model: FamilyModel, representatives: int, inner: Inner = "binary") -> Real:
    """Lemma 1 for model I and Lemma 2 for model II, as printed.

    ``inner`` is binary splitting or, for model I, Hwang's algorithm. The lemmas leave out ceilings
    and each search's last test, so with few infected members they are not strict bounds.

    Args:
        model: Model I or II, with equal families and rates.
        representatives: R, the members in each family's mixed sample.
        inner: ``"binary"`` or ``"hwang"``.

    Returns:
        The mean tests of Algorithm 1, with the batch axes of the rates.

    References:
        Nikolopoulos et al., "Group testing for connected communities", Lemmas 1 and 2.
    """
    families, size, q, p = symmetric(model)
    if inner not in ("binary", "hwang"):
        raise UsageError(f"inner must be 'binary' or 'hwang', got {inner!r}")
    if isinstance(model, CombinatorialModel):
        q = q / families
        p = p / size
    elif inner == "hwang":
        raise UsageError("Hwang's algorithm needs known counts, so inner='hwang' is for model I")
    phi = heavy_fraction(model, representatives)
    heavy = families * q * phi
    missed = families * size * q * p * (1 - phi)

    def search(infected: Any, items: Any) -> Any:
        saved = log(infected) if inner == "hwang" else 0
        return infected * ((log(items) - saved) / np.log(2) + 1)

    return search(heavy, families) + heavy * size + search(missed, (families - heavy) * size)


def best_representatives(model: FamilyModel, inner: Inner = "binary") -> Real:
    """The number of representatives, from 0 to M, that makes ``expected_tests`` least.

    Args:
        model: Model I or II, with equal families and rates.
        inner: ``"binary"`` or ``"hwang"``.

    Returns:
        The value, with the batch axes of the rates.
    """
    size = symmetric(model)[1]
    xp = library_for(model)
    return xp.argmin(xp.stack([expected_tests(model, r, inner) for r in range(size + 1)]), axis=0)


def tests_until_healthy(size: int, healthy: int) -> float:
    """The mean number of individual tests that finds all ``healthy`` members of a family.

    Args:
        size: The members of the family.
        healthy: How many of them are healthy.

    Returns:
        The mean, over random orders of testing.

    Examples:
        >>> tests_until_healthy(5, 1)
        3.0
    """
    size = checks.integer("size", size, low=1)
    healthy = checks.integer("healthy", healthy, 0, size)
    return healthy * (size + 1) / (healthy + 1)
