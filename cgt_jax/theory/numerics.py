"""Arithmetic for the formulas: float64 NumPy on concrete rates, and JAX on traced ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.models.combinatorial import CombinatorialModel, member_counts
from cgt_jax.models.probabilistic import ProbabilisticModel

FamilyModel = CombinatorialModel | ProbabilisticModel


def log(x: Any) -> Any:
    """``log(x)``, and 0 at 0, where every use multiplies it by 0."""
    xp = library_for(x)
    return xp.log(xp.where(x > 0, x, 1.0))


def log1m(x: Any) -> Any:
    """``log(1 - x)``, and a finite number whose exponential is 0 at 1."""
    xp = library_for(x)
    return xp.where(x < 1, xp.log1p(-xp.where(x < 1, x, 0.0)), -1e4)


def at_least_one(rate: Any, count: Any) -> Any:
    """``1 - (1 - rate)**count``."""
    xp = library_for(rate, count)
    return -xp.expm1(xp.asarray(count, float) * log1m(rate))


def entropy(p: Any) -> Any:
    """The binary entropy in bits."""
    return -(p * log(p) + (1 - p) * log1m(p)) / np.log(2)


def log_binomial(n: Any, k: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def segment_sum(values: Any, segments: np.ndarray, count: int) -> Any:
    """Sum the last axis into ``count`` segments."""
    if is_traced(values):
        return jnp.zeros((*values.shape[:-1], count)).at[..., segments].add(values)
    sums = np.zeros((*values.shape[:-1], count))
    np.add.at(sums.T, segments, values.T)
    return sums


def log_elementary(log_values: np.ndarray, k: int) -> float:
    """The log of the sum, over all ways to choose ``k`` of the values, of their product.

    Choose each value v with probability t v / (1 + t v), with t set so that k are chosen on
    average. The sum is then prod(1 + t v) / t**k times the chance of exactly k, which is large
    enough for an FFT to find, however large or small the sum is.
    """
    from scipy.optimize import brentq
    from scipy.signal import fftconvolve
    from scipy.special import expit
    from scipy.stats import binom

    if k > log_values.size:
        return -np.inf
    if k in (0, log_values.size):
        return float(log_values.sum()) if k else 0.0
    logs, counts = np.unique(log_values, return_counts=True)
    if logs.size == 1:
        return float(log_binomial(counts[0], k) + k * logs[0])
    tilt = brentq(lambda t: counts @ expit(logs + t) - k, -logs[-1] - 50, -logs[0] + 50)
    chances = np.ones(1)
    for chance, count in zip(expit(logs + tilt), counts, strict=True):
        more = binom.pmf(np.arange(min(count, k) + 1), count, max(chance, 1e-300))
        chances = fftconvolve(chances, more)[: k + 1]
    return float(counts @ np.logaddexp(0, logs + tilt) - k * tilt + np.log(chances[k]))


def check_family_model(model: Any) -> None:
    if not isinstance(model, FamilyModel):
        raise UsageTypeError(f"this formula is for model I or model II, got {type(model).__name__}")


def member_rates(model: ProbabilisticModel) -> tuple[Any, Any]:
    """``q`` for each family, and each member's chance in an infected family."""
    xp = library_for(model)
    q, p = (widen(rate, model.n_families) for rate in (model.q, model.p))
    p = p[..., model.community.labels]
    return q, p if model.risk is None else p * xp.asarray(model.risk)


def widen(rate: Any, size: int) -> Any:
    rate = rate if is_traced(rate) else np.asarray(rate, np.float64)
    return library_for(rate).broadcast_to(rate, (*np.shape(rate)[:-1], size))


def common(name: str, values: Any) -> Any:
    """The value that all families share, for a formula that holds only if they do."""
    if np.ndim(values) == 0:
        return values
    if np.shape(values)[-1] > 1 and (is_traced(values) or np.any(values != values[..., :1])):
        raise UsageError(f"this formula is for the symmetric case: {name} must be one value")
    return values[..., 0]


def symmetric(model: FamilyModel) -> tuple[int, int, Any, Any]:
    """``F, M, k_f, k_m`` for model I and ``F, M, q, p`` for model II."""
    check_family_model(model)
    shape = model.n_families, int(common("the family size", model.community.sizes))
    if isinstance(model, CombinatorialModel):
        return (
            *shape,
            model.infected_families,
            int(common("infected_members", member_counts(model))),
        )
    if model.risk is not None:
        raise UsageError("this formula is for the symmetric case: members cannot differ in risk")
    return *shape, common("q", model.q), common("p", model.p)
