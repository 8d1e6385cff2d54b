"""Errors of the design [G1; G2] under COMP, when G1 tells exactly which families have a case.

``block_rows`` is a number of balanced rows, or the number of families in each row.
"""

import bisect
from collections import Counter
from typing import Any

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.pytree import library_for
from cgt_jax.base.types import Counts, Real
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.models.groups import family_rows, member_tests, row_sizes
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.theory import numerics
from cgt_jax.theory.numerics import (
    FamilyModel,
    at_least_one,
    log,
    log1m,
    log_binomial,
    segment_sum,
    symmetric,
)


def joint_probability(model: FamilyModel, block_rows: Counts) -> Real:
    """Pr_joint (Lemma 3): the chance that some block row has two or more infected families.

    Args:
        model: Model I or II.
        block_rows: The number of block rows of G2, or the number of families in each.

    Returns:
        The value, with the batch axes of the rates.

    References:
        Nikolopoulos et al., "Group testing for connected communities", Lemma 3.
    """
    numerics.check_family_model(model)
    if isinstance(model, CombinatorialModel):
        return _joint_by_counting(row_sizes(model.community, block_rows), model.infected_families)
    xp = library_for(model)
    rows = family_rows(model.community, block_rows)
    q = numerics.widen(model.q, model.n_families)
    log_none = segment_sum(log1m(q), rows, rows.max() + 1)
    one = segment_sum(q * xp.exp(log_none[..., rows] - log1m(q)), rows, rows.max() + 1)
    return -xp.expm1(log1m(xp.maximum(-xp.expm1(log_none) - one, 0.0)).sum(-1))


def any_false_positive_paper(model: FamilyModel, block_rows: int) -> Real:
    """Pr(any-FP) as Lemma 5 prints it, which is an approximation and no bound.

    If the rows do not divide the families, auxiliary families fill them up, as in the appendix.

    Args:
        model: Model I or II, with equal families and rates.
        block_rows: The number of block rows of G2.

    Returns:
        The value, with the batch axes of the rates.

    Examples:
        >>> from cgt_jax import Community, ProbabilisticModel
        >>> model = ProbabilisticModel(Community.from_sizes([5] * 64), q=0.125, p=0.8)
        >>> print(f"{any_false_positive_paper(model, 8):.3f}")
        0.814

    References:
        Nikolopoulos et al., "Group testing for connected communities", Lemma 5.
    """
    families, size, q, p = symmetric(model)
    rows = checks.integer("block_rows", block_rows, 1, families)
    across = -(-families // rows)
    if isinstance(model, CombinatorialModel):
        return -np.expm1(-log_binomial(size, p)) * _joint_by_counting(np.full(rows, across), q)
    xp = library_for(model)
    same = xp.exp(2 * _log_patterns(p, size) - log_binomial(size, np.arange(1, size + 1))).sum(-1)
    return (1 - same) * -xp.expm1(rows * ((across - 1) * log1m(q) + xp.log1p((across - 1) * q)))


def any_false_positive(model: ProbabilisticModel, block_rows: Counts) -> Real:
    """The exact Pr(any-FP) of symmetric model II.

    A row makes no error if all its families that have a case have the same pattern of cases.

    Args:
        model: Model II, with equal families and rates.
        block_rows: The number of block rows of G2, or the number of families in each.

    Returns:
        The probability that ``COMP`` flags a healthy member on ``block_design``.

    Examples:
        >>> from cgt_jax import Community, ProbabilisticModel
        >>> model = ProbabilisticModel(Community.from_sizes([5] * 64), q=0.125, p=0.8)
        >>> print(f"{any_false_positive(model, 8):.3f}")
        0.880
    """
    checks.instance("model", model, ProbabilisticModel, "model II (see any_false_positive_paper)")
    _, size, q, p = symmetric(model)
    xp = library_for(model)
    q = xp.asarray(q)[..., None]
    seen = q * at_least_one(xp.asarray(p)[..., None], size)
    log_ways = log_binomial(size, np.arange(1, size + 1))
    log_pattern = _log_patterns(p, size)
    # With w = 1 - seen and x = q P(pattern): (w + x)**c - w**c = x (w + x)**(c - 1) * growth.
    x = q * xp.exp(log_pattern)
    share = xp.clip(x / xp.maximum(1 - seen + x, 1e-18), 1e-18, 1.0)
    total = 0.0
    for across, count in Counter(row_sizes(model.community, block_rows).tolist()).items():
        growth = at_least_one(share, across) / share
        rest = xp.exp((across - 1) * log1m(xp.maximum(seen - x, 0.0)))
        alike = (q * xp.exp(log_ways + log_pattern) * rest * growth).sum(-1)
        spoilt = at_least_one(seen[..., 0], across) - alike
        total = total + count * log1m(xp.clip(spoilt, 0.0, 1.0))
    return -xp.expm1(total)


def error_rate_bound(model: FamilyModel, block_rows: Counts) -> Real:
    """Lemma 6: an upper bound on the share of all members that are called wrongly.

    Args:
        model: Model I or II, with equal families and rates.
        block_rows: The number of block rows of G2, or the number of families in each.

    Returns:
        The value, with the batch axes of the rates.

    References:
        Nikolopoulos et al., "Group testing for connected communities", Lemma 6.
    """
    families, size, q, p = symmetric(model)
    if isinstance(model, CombinatorialModel):
        return q * (size - p) / (families * size) * joint_probability(model, block_rows)
    return (1 - p) * q * at_least_one(q, row_sizes(model.community, block_rows).max() - 1)


def error_rate(model: FamilyModel, block_rows: Counts) -> Real:
    """The exact share of all members that are called wrongly. All are false positives.

    A healthy member is flagged if its family has a case and its test of G2 has one too. Model II
    may be asymmetric.

    Args:
        model: Model II, or model I with equal families.
        block_rows: The number of block rows of G2, or the number of families in each.

    Returns:
        The expected share, for ``COMP`` on ``block_design`` with perfect tests.
    """
    numerics.check_family_model(model)
    if isinstance(model, CombinatorialModel):
        return _error_rate_by_counting(model, block_rows)
    xp = library_for(model)
    labels = model.community.labels
    q, p = numerics.member_rates(model)
    q = q[..., labels]
    tests = member_tests(model.community, block_rows)

    def another(rate: Any, groups: np.ndarray) -> Any:
        sums = segment_sum(log1m(rate), groups, groups.max() + 1)
        return -xp.expm1(sums[..., groups] - log1m(rate))

    return (q * (1 - p) * another(p, labels) * another(q * p, tests)).mean(-1)


def fewest_block_rows(model: FamilyModel, false_positive_rate: float) -> int:
    """The fewest block rows that flag at most this share of the healthy members.

    ``encoders.block_design(model, rows)`` is then the smallest design that meets the target.

    Args:
        model: As for ``error_rate``, with one set of rates.
        false_positive_rate: The target, in [0, 1].

    Returns:
        The number of block rows.

    References:
        Nikolopoulos et al., "Group testing for connected communities", Lemma 7, for a target of 0.
    """
    numerics.check_family_model(model)
    target = checks.scalar_rate("false_positive_rate", false_positive_rate)
    allowed = target * (1 - np.asarray(model.marginals, np.float64).mean(-1))
    rows = range(1, model.n_families)  # with a row for each family there is no error

    def enough(count: int) -> bool:
        return bool(np.all(error_rate(model, count) <= allowed))

    return 1 + bisect.bisect_left(rows, True, key=enough)


def _log_patterns(p: Any, size: int) -> Any:
    """The log-probability of one pattern with 1, 2, ... ``size`` cases in an infected family."""
    xp = library_for(p)
    cases = np.arange(1.0, size + 1)
    p = xp.asarray(p)[..., None]
    return cases * xp.where(p > 0, log(p), -1e4) + (size - cases) * log1m(p)


def _joint_by_counting(sizes: np.ndarray, infected: int) -> Any:
    apart = numerics.log_elementary(np.log(sizes), infected) - log_binomial(sizes.sum(), infected)
    return np.maximum(-np.expm1(apart), 0.0)


def _error_rate_by_counting(model: CombinatorialModel, block_rows: Any) -> Any:
    from scipy.stats import hypergeom

    families, size, infected, cases = symmetric(model)
    if infected < 2:
        return np.float64(0)
    total = 0.0
    for across, count in Counter(row_sizes(model.community, block_rows).tolist()).items():
        others = np.arange(min(across, infected))
        chances = hypergeom.pmf(others, families - 1, infected - 1, across - 1)
        total += count * across * (chances @ at_least_one(np.float64(cases / size), others))
    return total / families * infected / families * (1 - cases / size)
