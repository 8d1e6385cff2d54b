"""Maximum likelihood by Newton's method, for parameters whose EM step has no closed form."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cgt_jax.learn.rates import Fit, without_cases

Vector = Float[np.ndarray, " parameters"]
Gradient = Callable[[dict[str, float]], Mapping[str, float]]

_Z = 1.959964
_WIDTH = 0.05  # of the differences from which the curvature is taken
_LONGEST_STEP = 0.7
_CONVERGED = 0.1  # standard errors; no step is longer at the end
_FLAT = 0.25  # information; below it a 95% interval spans a factor of fifty either way
_FARTHEST = 12.0
_UNBIASING_STEPS = 5  # at most; they end with one that is within a standard error


class Scale(NamedTuple):
    """On which a parameter is free, and its log-likelihood nearly quadratic."""

    to_free: Callable[[float], float]
    from_free: Callable[[float], float]
    slope: Callable[[float], float]  # of the parameter in the free one, at a value of the parameter
    limits: tuple[float, float]


RATE = Scale(
    lambda x: float(np.log(np.clip(x, 1e-3, 0.999) / np.clip(1 - x, 1e-3, 0.999))),
    lambda x: float(1 / (1 + np.exp(-x))),
    lambda x: x * (1 - x),
    (0.0, 1.0),
)


def positive(most: float) -> Scale:
    """By its logarithm, up to a limit."""
    return Scale(
        lambda x: float(np.log(max(x, 1e-3))),
        lambda x: float(min(np.exp(x), most)),
        lambda x: x,
        (0.0, most),
    )


def in_units(unit: float, limits: tuple[float, float]) -> Scale:
    """As it is, in steps of about ``unit``."""
    return Scale(
        lambda x: x / unit, lambda x: float(np.clip(x * unit, *limits)), lambda _: unit, limits
    )


def maximise(
    gradient: Gradient,
    start: Mapping[str, float],
    scales: Mapping[str, Scale],
    steps: int,
    simulated: Sequence[Gradient] = (),
) -> Fit:
    """Find where the log-likelihood's ``gradient`` vanishes. The intervals are Wald's.

    Its value is not used: belief propagation gives that less smoothly than its gradient.

    An exact gradient has mean 0 on data that are drawn at its own parameters. Each ``simulated``
    one draws such data, and the last steps take their mean out, which is the approximation's bias.
    """

    def named(free: Vector) -> dict[str, float]:
        return {name: scales[name].from_free(x) for name, x in zip(start, free, strict=True)}

    def score(free: Vector, gradient: Gradient = gradient) -> Vector:
        values = named(free)
        slopes = gradient(values)
        return np.array([slopes[name] * scales[name].slope(x) for name, x in values.items()])

    free = np.array([scales[name].to_free(x) for name, x in start.items()])
    lowest = free - _FARTHEST
    highest = free + _FARTHEST
    measured_at = np.full_like(free, np.inf)
    converged = False
    for _ in range(steps):
        slopes = score(free)
        if np.abs(free - measured_at).max() > 3 * _WIDTH:
            measured_at = free
            changes = np.array([slopes - score(free + h) for h in _WIDTH * np.eye(free.size)])
            curvatures, directions = np.linalg.eigh((changes + changes.T) / (2 * _WIDTH))
            covariance = directions / np.maximum(np.abs(curvatures), _FLAT / 10) @ directions.T
        step = covariance @ slopes
        # That product is the squared length of the step, in standard errors.
        if converged := bool(slopes @ step < _CONVERGED**2):
            break
        free = np.clip(free + step / max(1, np.abs(step).max() / _LONGEST_STEP), lowest, highest)

    flat = directions**2 @ (curvatures < _FLAT) > 0.05
    if simulated and converged and not flat.any():
        for _ in range(_UNBIASING_STEPS):
            slopes = score(free) - np.mean([score(free, x) for x in simulated], 0)
            free = free + covariance @ slopes
            if slopes @ covariance @ slopes < 1:
                break
        covariance = covariance * (1 + 1 / len(simulated))
    unidentified = tuple(name for name, is_flat in zip(start, flat, strict=True) if is_flat)
    if unidentified:
        names = " and ".join(unidentified)
        warnings.warn(
            f"these data cannot identify {names}; do not rely on the values", stacklevel=4
        )
    elif not converged:
        warnings.warn(f"the fit had not converged after {steps} steps", stacklevel=4)
    best = named(free)
    spreads = np.sqrt(np.diag(covariance))
    low, high = named(free - _Z * spreads), named(free + _Z * spreads)
    errors = {
        name: None if name in unidentified else float(spread * scales[name].slope(best[name]))
        for name, spread in zip(start, spreads, strict=True)
    }
    intervals = {x: scales[x].limits if x in unidentified else (low[x], high[x]) for x in start}
    fit = Fit(best, errors, unidentified, None, converged, intervals)
    if (problem := without_cases(fit)) is not None:
        warnings.warn(problem, stacklevel=4)
    return fit
