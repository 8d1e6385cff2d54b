"""Importance sampling: drawing trials at rates that make errors common, and weighting them back.

A trial is drawn at the true rates with probability ``UNTILTED``, and otherwise at the tilted ones.
Its weight is its probability under the true rates over that under this mixture, so the weights are
at most 1 / ``UNTILTED`` (Hesterberg, "Weighted average importance sampling and defensive mixture
distributions"). Each rate has a count of successes and of trials, which decide the weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import NOISE_RATES
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import pytree
from cgt_jax.models.base import Model, prior_of

UNTILTED = 0.1
LEAST_EVENTS = 0.1
"""Of each kind in a tilted population. The pilot fits the errors that it has seen, so without this
floor a rarer kind would hardly be drawn, and the intervals would miss its variance."""

_ROUNDS, _MOST_ROUNDS = 3, 8  # of the pilot: those that saw errors, and all
_ENOUGH = 5  # failed trials that are worth as much as the last tilt


@pytree
@dataclass(frozen=True)
class Tilt:
    """The rates of a model and of its assay, by name."""

    true: dict[str, float]
    drawn: dict[str, float]

    @classmethod
    def none(cls, model: object, noise: Assay, tilts_noise: bool) -> Tilt:
        """The true rates; or an error that names what cannot be tilted."""
        prior = prior_of(model) if isinstance(model, Model) else None
        name = type(model).__name__
        if prior is None or prior.overlapping or not prior.factorised or prior.risk is not None:
            raise UsageError(
                f"importance sampling cannot tilt this {name}; it takes model II without members' "
                "risks, or independent infections"
            )
        if not (traits := traits_of(noise)).per_test_errors:
            raise UsageError(f"importance sampling cannot tilt {traits.name}; it takes Noise")
        rates = prior.named_rates() | {x: getattr(noise, x) for x in NOISE_RATES if tilts_noise}
        if several := [name for name, rate in rates.items() if np.asarray(rate).size > 1]:
            raise UsageError(f"importance sampling needs one value of {several[0]}, not an array")
        true = {name: np.asarray(rate, float).item() for name, rate in sorted(rates.items())}
        return cls(true, true)

    def per_trial(self, tilted: Bool[Array, " trials"]) -> dict[str, Float[Array, "trials 1"]]:
        return {
            k: jnp.where(tilted[:, None], self.drawn[k], x).astype(float)
            for k, x in self.true.items()
        }

    def weights(
        self, statistics: Int[np.ndarray, "trials columns"]
    ) -> Float[np.ndarray, " trials"]:
        """From each rate's successes and trials, in the order of the rates' names."""
        log_ratio = np.zeros(len(statistics))
        for k, name in enumerate(sorted(self.true)):
            if (true := self.true[name]) != (drawn := self.drawn[name]):
                successes, trials = statistics[:, 2 * k], statistics[:, 2 * k + 1]
                log_ratio += successes * math.log(drawn / true)
                log_ratio += (trials - successes) * (math.log1p(-drawn) - math.log1p(-true))
        return 1 / (UNTILTED + (1 - UNTILTED) * np.exp(np.minimum(log_ratio, 700)))


def pilot(tilt: Tilt, simulate: Callable[[Tilt, int], tuple[np.ndarray, np.ndarray]]) -> Tilt:
    """Choose the rates by the cross-entropy method (Rubinstein and Kroese).

    ``simulate`` gives a round's errors in each trial, and its statistics. Each round takes the
    rates that best fit the trials, weighted by their errors, within the floor of ``LEAST_EVENTS``.
    """
    names = sorted(tilt.true)
    good = 0
    for number in range(_MOST_ROUNDS):
        errors, statistics = simulate(tilt, number)
        mass = errors * tilt.weights(statistics)
        old = np.array([tilt.drawn[x] for x in names])
        if mass.any():
            # The best rate is the share of successes in the trials, weighted by ``mass``. The step
            # towards it shrinks if the effective sample size of those weights is small.
            successes, trials = (mass @ statistics).reshape(-1, 2).T
            best = np.where(trials > 0, successes / np.maximum(trials, 1e-300), old)
            new = old + (best - old) / (1 + _ENOUGH * (mass @ mass) / mass.sum() ** 2)
            good += bool(np.count_nonzero(mass) >= _ENOUGH)
        else:  # more cases make more errors
            new = np.where(np.isin(names, ("q", "prevalence")), 1.3 * old / (1 + 0.3 * old), old)
        least = LEAST_EVENTS / np.maximum(statistics[:, 1::2].mean(0), 2 * LEAST_EVENTS)
        new = np.clip(new, least, 1 - least)
        rounded = (float(f"{x:.4g}") for x in new)
        drawn = {
            k: x if 0 < x < 1 and 0 < tilt.true[k] < 1 else tilt.true[k]
            for k, x in zip(names, rounded, strict=True)
        }
        tilt = Tilt(tilt.true, drawn)
        if good == _ROUNDS:
            return tilt
    return tilt if good else Tilt(tilt.true, tilt.true)
