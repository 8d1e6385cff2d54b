"""Prevalence from disjoint pools, of which only the sizes and the results are known."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cgt_jax.assays.binary import Noise
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Counts
from cgt_jax.learn.rates import Fit, check_concrete
from cgt_jax.theory.protocols import error_rates

Grid = Float[np.ndarray, "..."]

_Z = 1.959963984540054  # for 95%
_GRID = 1 / (1 + np.exp(-np.linspace(-28, 16, 2201)))


def fit_pools(
    sizes: Counts,
    positive: Counts,
    pools: Counts = 1,
    noise: Noise | None = None,
    *,
    firth: bool = False,
) -> Fit:
    r"""Estimate the prevalence p of independent infections from pools that share no member.

    A pool of m reads positive with probability $S_e - (S_e + S_p - 1)(1 - p)^m$. The interval is
    the skewness-corrected score interval, or the plain one if the likelihood is highest at 0 or 1.

    Args:
        sizes: The members of each pool, or of each kind of pool; (rows,).
        positive: How many pools of each row read positive, (rows,).
        pools: How many pools each row stands for, a scalar or (rows,).
        noise: The error rates of every test, as scalars.
        firth: Give Firth's estimate, which has less bias than maximum likelihood.

    Returns:
        The fit, whose one rate is ``prevalence``.

    Examples:
        >>> fit = fit_pools([50, 25, 10, 5], [1, 0, 0, 0], firth=True)
        >>> [round(x, 8) for x in (fit.rates["prevalence"], *fit.intervals["prevalence"])]
        [0.01257911, 0.00072616, 0.07828496]

    References:
        Biggerstaff, "Confidence intervals for the difference of two proportions estimated from
        pooled samples"; Hepworth and Biggerstaff, "Bias correction in estimating proportions by
        pooled testing".
    """
    check_concrete("fit_pools", sizes, positive, pools, noise)
    data = _checked(sizes, positive, pools, noise)
    best = int(np.argmax(data.log_likelihood(_GRID)))
    # Where the score keeps its sign, the likelihood rises all the way to 0 or to 1.
    rising = float(data.score(_GRID[[best]])[0] > 0)
    mle = _root(data.score, _GRID[max(best - 2, 0) : best + 3], rising)
    estimate = mle
    if firth and mle > 0:
        estimate = _root(
            data.firth_score, _GRID[: best + 3][::-1] if mle < 1 else _GRID, float(mle == 1)
        )
    at = np.clip([estimate], _GRID[0], _GRID[-1])
    error = float(data.information(at).sum() ** -0.5) if 0 < estimate < 1 else 0.0
    interval = _interval(data, mle)
    return Fit(
        {"prevalence": estimate},
        {"prevalence": error},
        (),
        float(data.log_likelihood(at)[0]),
        True,
        {"prevalence": (min(interval[0], estimate), max(interval[1], estimate))},
    )


class _PoolCounts(NamedTuple):
    """Counts by size, as columns. The methods take a row of prevalences."""

    sizes: Grid
    positive: Grid
    negative: Grid
    hit: float
    alarm: float

    def chances(self, p: Grid) -> tuple[Grid, Grid, Grid]:
        """Of a positive result and of a negative one, and the slope of the first."""
        log_clean = self.sizes * np.log1p(-p)
        gain = self.hit - self.alarm
        clean = np.exp(np.maximum(log_clean, -200))
        yes = self.alarm - gain * np.expm1(log_clean)
        no = 1 - self.hit + gain * clean
        return yes, no, gain * self.sizes * clean / (1 - p)

    def log_likelihood(self, p: Grid) -> Grid:
        yes, no, _ = self.chances(p)
        return (self.positive * np.log(yes) + self.negative * np.log(no)).sum(0)

    def score(self, p: Grid) -> Grid:
        yes, no, slope = self.chances(p)
        return (slope * (self.positive / yes - self.negative / no)).sum(0)

    def information(self, p: Grid) -> Grid:
        yes, no, slope = self.chances(p)
        return (self.positive + self.negative) * slope**2 / (yes * no)

    def firth_score(self, p: Grid) -> Grid:
        weights = self.information(p)
        return self.score(p) - (weights * (self.sizes - 1)).sum(0) / weights.sum(0) / (2 * (1 - p))

    def statistic(self, p: Grid, corrected: bool) -> Grid:
        yes, no, slope = self.chances(p)
        parts = self.information(p)
        third = (parts * slope * (no - yes) / (yes * no)).sum(0) / parts.sum(0)
        return (self.score(p) - corrected * third * (_Z**2 - 1) / 6) / np.sqrt(parts.sum(0))


def _checked(sizes: Counts, positive: Counts, pools: Counts, noise: Noise | None) -> _PoolCounts:
    sizes, pools = checks.integers("sizes", sizes, low=1), checks.integers("pools", pools)
    given = np.asarray(positive)
    positive = checks.integers("positive", given.astype(int) if given.dtype == bool else given)
    if sizes.ndim != 1 or positive.shape != sizes.shape or pools.shape not in ((), sizes.shape):
        raise UsageError(
            f"sizes, positive and pools must be lists of one length, got shapes {sizes.shape}, "
            f"{positive.shape} and {pools.shape}"
        )
    checks.require("positive", positive, positive <= pools, "at most the number of pools")
    if not (pools * sizes).sum():
        raise UsageError("there must be at least one pool")
    hit, alarm = (checks.scalar_rate("noise", rate) for rate in error_rates(noise))
    if hit <= alarm:
        raise UsageError("sensitivity and specificity must add up to more than 1")
    kinds, kind = np.unique(sizes, return_inverse=True)
    yes, no = (np.bincount(kind, x)[:, None] for x in (positive, pools - positive))
    return _PoolCounts(kinds[:, None].astype(float), yes, no, hit, alarm)


def _interval(data: _PoolCounts, mle: float) -> tuple[float, float]:
    start = np.clip([mle], _GRID[0], _GRID[-1])

    def room(p: Grid) -> Grid:
        return _Z - np.abs(data.statistic(p, 0 < mle < 1))

    def room_by_likelihood(p: Grid) -> Grid:
        return _Z**2 - 2 * (data.log_likelihood(start) - data.log_likelihood(p))

    if not (plausible := room(start)[0] > 0):
        warnings.warn(
            "no prevalence fits these results at the stated sensitivity and specificity, so check "
            "those; the interval is from the likelihood ratio",
            stacklevel=3,
        )
    test = room if plausible else room_by_likelihood
    below = _GRID[start > _GRID][::-1]
    above = _GRID[start < _GRID]
    return _root(test, np.r_[start, below], 0.0), _root(test, np.r_[start, above], 1.0)


def _root(function: Callable[[Grid], Grid], points: Grid, otherwise: float) -> float:
    """The first change of sign along the points."""
    from scipy.optimize import brentq

    changes = np.flatnonzero(np.diff(function(points) > 0))
    if not changes.size:
        return float(otherwise)
    ends = points[changes[0] : changes[0] + 2]
    return float(brentq(lambda p: function(np.array([p]))[0], *ends, xtol=1e-300, rtol=1e-13))
