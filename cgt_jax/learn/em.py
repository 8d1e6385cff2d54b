"""Maximum likelihood by expectation-maximisation: its expected counts, steps and intervals.

Newton's method on the likelihood finds the same rates, and takes over ten times as long.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from cgt_jax.base import batch
from cgt_jax.base.batch import over_populations
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Probabilities
from cgt_jax.bp.propagation import BeliefPropagation, Propagation, Shared, prepare
from cgt_jax.learn.rates import NOISE, Fit, without_cases
from cgt_jax.models.prior import Prior, Statistics
from cgt_jax.pooling.design import Design


@jax.jit
def from_statuses(prior: Prior, infected: Array) -> tuple[Statistics, Array]:
    """Exact counts, and the log-likelihood, for known statuses (populations, members)."""
    log_prior, logits = jax.tree.map(lambda x: jnp.reshape(x, (1, 1)), prior).score(infected.T)
    families = jax.nn.sigmoid(logits[..., 0])
    return prior.statistics(infected.T.astype(float), families, None), log_prior.sum()


def from_results(design: Design, inputs: Inputs, decoder: BeliefPropagation) -> Statistics:
    """Counts under the decoder's beliefs. They give the gradient of the Bethe likelihood."""
    propagation, shared, inputs = prepare(decoder, design, inputs)
    flat = batch.flatten(inputs, batch.batch_shape(inputs))
    return over_populations(_kernel, propagation, shared, flat, design.n_members)


def _kernel(propagation: Propagation, shared: Shared, flat: Inputs) -> Statistics:
    return propagation.summarise(jax.default_backend(), shared, flat, _counts)


def _counts(posterior: Probabilities, inputs: Inputs) -> Statistics:
    of_model = inputs.prior.statistics(posterior.members, posterior.families, posterior.routes)
    return of_model | inputs.evidence.statistics(posterior.pools)


def totals(counts: Statistics, names: list[str]) -> np.ndarray:
    """Successes and trials over all populations: (2, rates)."""
    return np.array([[np.asarray(x, np.float64).sum() for x in counts[name]] for name in names]).T


Rates = Float[np.ndarray, " rates"]

_Z = 1.959964
_ONE_SIDED = -math.log(0.05)  # with no event seen, this fall in likelihood is the exact 95% bound
_MANY_EVENTS = 100  # from here on, the log-likelihood is as good as quadratic in the log-odds
_EDGE = 1e-9  # the least distance of a rate from 0 and 1
_ANGLES = math.asin(_EDGE**0.5), math.acos(_EDGE**0.5)


class Likelihood(NamedTuple):
    value: Callable[[Rates], float]
    counts: Callable[[Rates], Float[np.ndarray, "2 rates"]]
    """The expected successes and trials, from which its gradient follows."""


def interval(
    likelihood: Likelihood, best: Rates, k: int, standard_error: float | None
) -> tuple[float, float]:
    """The 95% interval of rate ``k``, around the maximum ``best``.

    It holds the values at which the likelihood, maximised over the other rates, has fallen by less
    than a threshold. That is the usual 1.92 for many events, and rises to log 20 for none.
    """
    from scipy.special import expit, logit

    if standard_error is None:
        return 0.0, 1.0
    events = (best[k] * (1 - best[k]) / standard_error) ** 2
    if events > _MANY_EVENTS:
        low, high = expit(logit(best[k]) + np.array([-_Z, _Z]) / math.sqrt(events))
        return float(low), float(high)
    fall = _Z**2 / 2 + (_ONE_SIDED - _Z**2 / 2) / (1 + events)
    profile = _Profile(likelihood, best, k, fall)
    return profile.end(-1), profile.end(1)


class _Profile:
    """It works in the angles whose squared sines are the rates, where it is nearly quadratic."""

    def __init__(self, likelihood: Likelihood, best: Rates, k: int, fall: float) -> None:
        self.likelihood = likelihood
        self.k = k
        self.fall = fall
        self.top = likelihood.value(best)
        self.angles = np.arcsin(np.sqrt(best))
        self.steps = 0.5 / np.sqrt(likelihood.counts(best)[1] + 1)  # at most a standard error

    def end(self, direction: int) -> float:
        from scipy.optimize import brentq

        excess = functools.cache(lambda angle: self._drop(angle) ** 0.5 - self.fall**0.5)
        inside = self.angles[self.k]
        step = 3 * self.steps[self.k]
        while excess(outside := float(np.clip(inside + direction * step, *_ANGLES))) < 0:
            if outside in _ANGLES:
                return float(direction > 0)
            inside = outside
            step = 2 * step
        if excess(inside) >= 0:  # rounding has left no room
            return math.sin(inside) ** 2
        return math.sin(brentq(excess, inside, outside, xtol=1e-3 * self.steps[self.k])) ** 2

    def _drop(self, angle: float) -> float:
        """How far the likelihood is below its top, with the other rates at their best."""
        from scipy.optimize import minimize

        others = np.arange(self.angles.size) != self.k
        steps = np.delete(self.steps, self.k)

        def rates(scaled: np.ndarray) -> Rates:
            return np.sin(np.insert(scaled * steps, self.k, angle)) ** 2

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            at = rates(scaled)
            successes, trials = self.likelihood.counts(at)
            slopes = 2 * (successes - at * trials) / np.sqrt(at * (1 - at))
            return min(self.top - self.likelihood.value(at), 1e9), -slopes[others] * steps

        if not others.any():
            return max(min(self.top - self.likelihood.value(rates(steps)), 1e9), 0.0)
        # At 0 and 1 the slope in an angle vanishes, so start a little inside.
        start = np.clip(self.angles[others], steps / 2, math.pi / 2 - steps / 2) / steps
        bounds = [np.divide(_ANGLES, step) for step in steps]
        options = {"gtol": 2e-3, "ftol": 1e-4, "maxfun": 40}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return max(float(found.fun), 0.0)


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
