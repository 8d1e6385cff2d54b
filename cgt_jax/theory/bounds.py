"""How many tests it takes to identify everybody: lower bounds, and estimates for Algorithm 1."""

import functools
from typing import Any, Literal

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import library_for
from cgt_jax.base.types import Rate, Real, Table
from cgt_jax.models.base import Model, check_model
from cgt_jax.models.combinatorial import CombinatorialModel, member_counts
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.theory import numerics
from cgt_jax.theory.numerics import (
    FamilyModel,
    entropy,
    log,
    log1m,
    log_binomial,
    segment_sum,
    symmetric,
)

Inner = Literal["binary", "hwang"]


def counting_bound(model: Model) -> Real:
    """The bound that ignores families.

    For model I it is log2 C(n, k), with the mean k if families differ. Otherwise it is the sum of
    the members' binary entropies, which is n h2(prevalence) if they are alike.

    Args:
        model: Any model.

    Returns:
        The bound in tests, with the batch axes of the rates.
    """
    check_model(model)
    if isinstance(model, CombinatorialModel):
        infected = model.infected_families * member_counts(model).mean()
        return log_binomial(model.n_members, infected) / np.log(2)
    if isinstance(model, IndependentModel):
        marginals = numerics.widen(model.prevalence, model.n_members)
    elif isinstance(model, ProbabilisticModel):
        q, p = numerics.member_rates(model)
        marginals = q[..., model.community.labels] * p
    else:
        marginals = numerics.widen(model.marginals, model.marginals.shape[-1])
    return entropy(marginals).sum(-1)


def lower_bound(model: Model, success: Rate = 1.0) -> Real:
    """Theorem 1 for model I, Theorem 2 for model II, and the counting bound without families.

    Theorem 1 is the log of the number of patterns. Theorem 2 is their entropy, and bounds the mean
    number of tests. With ``success`` below 1 this is the paper's form for an algorithm that is
    right with that probability: Theorem 2 times ``success``, or Theorem 1 plus its log.

    Args:
        model: Any model but an overlapping one.
        success: The probability that every call is right.

    Returns:
        The bound in tests, with the batch axes of the rates.

    Examples:
        >>> from cgt_jax import Community
        >>> model = ProbabilisticModel(Community.from_sizes([5] * 200), q=0.04, p=0.8)
        >>> print(f"{lower_bound(model):.5f} {counting_bound(model):.5f}")
        77.29041 204.32467

    References:
        Nikolopoulos et al., "Group testing for connected communities", Theorems 1 and 2.
    """
    check_model(model)
    if (bound := known_bound(model, checks.rate("success", success))) is None:
        raise UsageError(
            f"no lower bound is known for this {type(model).__name__}; the entropy of "
            "overlapping communities has no closed form"
        )
    return bound


@functools.singledispatch
def known_bound(model: object, success: Rate = 1.0) -> Real | None:
    """A model's own ``lower_bound``, which it registers here; ``None`` if it has none."""
    return None


@known_bound.register(CombinatorialModel)
def _log_of_pattern_count(model: CombinatorialModel, success: Table = 1.0) -> Real:
    ways = log_binomial(model.community.sizes, member_counts(model))
    bits = (numerics.log_elementary(ways, model.infected_families) + log(success)) / np.log(2)
    return library_for(success).maximum(bits, 0.0) * (success > 0)


@known_bound.register(IndependentModel)
def _members_entropy(model: IndependentModel, success: Table = 1.0) -> Real:
    return success * counting_bound(model)


@known_bound.register(ProbabilisticModel)
def _patterns_entropy(model: ProbabilisticModel, success: Table = 1.0) -> Real:
    xp = library_for(model)
    labels = model.community.labels
    q, p = numerics.member_rates(model)
    log_none = segment_sum(log1m(p), labels, model.n_families)
    seen = -q * xp.expm1(log_none)  # the chance that a family has an infected member: 1 - w
    # h2(q) - w h2((1 - q) / w), arranged so that nothing cancels.
    families = -seen * log(q) + q * xp.exp(log_none) * log_none - (1 - seen) * log1m(seen)
    members = q * segment_sum(entropy(p), labels, model.n_families)
    return success * (families / np.log(2) + members).sum(-1)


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
