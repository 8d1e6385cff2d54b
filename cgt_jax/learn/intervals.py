"""Confidence intervals for fitted rates, which hold where few events were seen, or none."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
