"""Maximum likelihood by expectation-maximisation, with steps taken by an Optax optimiser."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from cgt_jax.learn.intervals import Likelihood, interval
from cgt_jax.learn.rates import NOISE, Fit, without_cases

_MAX_LOGIT = 14.0
_MAX_STANDARD_ERROR = 0.2  # a uniform guess has 0.29


def maximise(
    likelihood: Likelihood,
    start: dict[str, float],
    steps: int,
    exact: bool,
    optimizer: Any,
) -> Fit:
    """Climb from ``start``. The optimiser works on log-odds, and its gradient is minus the EM step.

    ``exact`` says that the ``likelihood`` has float64 precision, which allows finer tolerances.
    """
    from scipy.special import expit, logit

    def counts(free: np.ndarray) -> np.ndarray:
        return likelihood.counts(expit(free))

    optimizer = optax.sgd(1.0, momentum=0.7, nesterov=True) if optimizer is None else optimizer
    free = logit(np.clip(list(start.values()), 1e-3, 1 - 1e-3))
    state = optimizer.init(free)
    converged = False
    small_steps = 0
    for _ in range(steps):
        rates = expit(free)
        successes, trials = counts(free)
        target = np.where(trials > 1e-9, successes / np.maximum(trials, 1e-9), rates)
        # Converged once EM's step is far below the sampling error, and stays so under momentum.
        noise = np.sqrt((rates * (1 - rates) + 1 / (trials + 1)) / (trials + 1))
        slack = (1e-7 if exact else 5e-3) * noise + 2e-6 * (np.abs(free) >= _MAX_LOGIT)
        small_steps = small_steps + 1 if (np.abs(target - rates) < slack).all() else 0
        if converged := small_steps == 3:
            break
        step = np.clip(logit(np.clip(target, 1e-9, 1 - 1e-9)) - free, -0.5, 0.5)
        updates, state = optimizer.update(-step, state, free)
        free = np.clip(free + np.asarray(updates), -_MAX_LOGIT, _MAX_LOGIT)

    free = _to_edges(likelihood, free)
    errors = _standard_errors(counts, free, np.array([name in NOISE for name in start]), exact)
    unidentified = tuple(name for name, error in zip(start, errors, strict=True) if error is None)
    if unidentified:
        message = (
            f"these data cannot identify {' and '.join(unidentified)}; do not rely on the values"
        )
        warnings.warn(message, stacklevel=3)
    elif not converged:
        warnings.warn(f"the fit had not converged after {steps} steps", stacklevel=3)
    best = expit(free)
    ends = [interval(likelihood, best, k, error) for k, error in enumerate(errors)]
    fitted, spreads, intervals = (
        dict(zip(start, values, strict=True)) for values in (best.tolist(), errors, ends)
    )
    fit = Fit(fitted, spreads, unidentified, None, converged, intervals)  # type: ignore[arg-type]
    if (problem := without_cases(fit)) is not None:
        warnings.warn(problem, stacklevel=3)
    return fit


def _to_edges(likelihood: Likelihood, free: np.ndarray) -> np.ndarray:
    """Put at 0 or 1 each rate that is best there. EM only creeps towards such a maximum."""
    from scipy.special import expit

    successes, trials = likelihood.counts(expit(free))
    for k in np.flatnonzero((np.minimum(successes, trials - successes) < 0.5) & (trials >= 1)):
        moved = np.where(np.arange(free.size) == k, np.sign(free) * _MAX_LOGIT, free)
        if likelihood.value(expit(moved)) >= likelihood.value(expit(free)):
            free = moved
    return free


def _standard_errors(
    counts: Callable[[np.ndarray], np.ndarray], free: np.ndarray, is_noise: np.ndarray, exact: bool
) -> list[float | None]:
    """From the observed information, the slope of the score; ``None`` where it is too flat."""
    from scipy.special import expit

    def score(at: np.ndarray) -> np.ndarray:
        successes, trials = counts(at)
        return successes - expit(at) * trials

    width = 1e-4 if exact else 0.05
    slopes = np.array([score(free - h) - score(free + h) for h in width * np.eye(free.size)])
    variance = expit(free) * expit(-free)
    # Scaled by what seeing every hidden variable would tell, the eigenvalues are shares of
    # information kept.
    scale = np.sqrt(counts(free)[1] * variance + 1e-30)
    shares, directions = np.linalg.eigh((slopes + slopes.T) / (4 * width) / np.outer(scale, scale))
    least = 1e-6 if exact else 2e-3
    errors = variance / scale * np.sqrt(directions**2 @ (1 / np.maximum(shares, least / 10)))
    flat = (directions**2 @ (shares < least) > 0.02) & ~(is_noise & (variance < 2e-3))
    return [
        None if lost or error > _MAX_STANDARD_ERROR else float(error)
        for lost, error in zip(flat, errors, strict=True)
    ]
