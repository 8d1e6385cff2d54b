"""Means over runs, with their intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Num

from cgt_jax.base.errors import UsageError


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of the mean's 95% interval

    def __str__(self) -> str:
        digits = 0 if abs(self.mean) >= 100 else 1
        return f"{self.mean:,.{digits}f} ± {self.margin:,.{digits}f}"


def total(daily: Num[ArrayLike, "runs days"]) -> Estimate:
    """The mean over runs of the sum over days, with Student's interval."""
    from scipy.special import stdtrit

    if np.ndim(daily) != 2 or len(sums := np.asarray(daily, float).sum(1)) < 2:
        raise UsageError(
            f"an interval needs counts (runs, days) of two or more runs, got {np.shape(daily)}"
        )
    error = sums.std(ddof=1) / np.sqrt(sums.size)
    return Estimate(float(sums.mean()), float(stdtrit(sums.size - 1, 0.975) * error))


def middle(daily: Num[ArrayLike, "runs days"]) -> tuple[float, float]:
    """The 10th and 90th percentiles over runs of the sum over days."""
    low, high = np.percentile(np.asarray(daily, float).sum(1), [10, 90]).tolist()
    return low, high
