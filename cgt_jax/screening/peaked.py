"""A course of infection whose peak differs from person to person."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from cgt_jax.base import checks, draws, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.screening.course import PerPerson

_DETECTABLE = 3.0  # log10 of the load, like the next
_INFECTIOUS = 6.0
_FULL_DAY = 3.0  # by how much a load must exceed that, for a day to count as one infectious day


class Peaks(NamedTuple):
    detectable_at: PerPerson
    peak_at: PerPerson
    peak: PerPerson
    fall: PerPerson  # of log10 of the load, each day
    symptoms_at: PerPerson  # inf for none


@pytree
@dataclass(frozen=True, eq=False)
class PeakedCourse:
    """A load that rises to a peak of each person's own, with infectiousness that follows it.

    Log10 of the load reaches 3 after U(2.5, 3.5) days, and a peak of U(7, 11) after
    0.5 + Gamma(1.5) more, at most 3. It then falls in a line, passes 6 after U(4, 9) days, and ends
    at 3. Infectiousness is in proportion to log10 of the load less 6, and is 1 at a load of 1e9.

    Those with symptoms get them U(0, 3) days after the peak, and their fall takes that much longer.
    They then isolate by themselves, and infect nobody any more.

    Args:
        symptomatic: The share of people who get symptoms.

    Examples:
        >>> import jax
        >>> course = PeakedCourse()
        >>> drawn = course.draw(jax.random.key(0), 3)
        >>> bool((course.load(drawn, jnp.full(3, 6.5)) > 1e6).all())
        True

    References:
        Larremore et al., "Test sensitivity is secondary to frequency and turnaround time for
        COVID-19 screening".
    """

    symptomatic: Rate = 0.35

    def __post_init__(self) -> None:
        share = checks.rate("symptomatic", self.symptomatic)
        if share.ndim:
            raise UsageError(f"symptomatic must be one number, got shape {share.shape}")
        assign(self, symptomatic=share)

    def draw(self, key: PRNGKeyArray, people: int) -> Peaks:
        """Each person's peak, its timing, and any symptoms; see ``Course``."""
        start, height, wait, normal, ill, onset, length = draws.uniform(key, (7, people))
        # An exponential variable and half a squared normal one add up to Gamma(1.5).
        gamma = -jnp.log1p(-wait) + ndtri(normal) ** 2 / 2
        detectable_at = 2.5 + start
        peak_at = detectable_at + jnp.minimum(0.5 + gamma, 3.0)
        peak = 7 + 4 * height
        has_symptoms = ill < jnp.asarray(self.symptomatic)
        falling = 4 + 5 * length + jnp.where(has_symptoms, 3 * onset, 0.0)
        symptoms_at = jnp.where(has_symptoms, peak_at + 3 * onset, jnp.inf)
        return Peaks(detectable_at, peak_at, peak, (peak - _INFECTIOUS) / falling, symptoms_at)

    def load(self, drawn: Peaks, age: PerPerson) -> PerPerson:
        """The load at each person's age; see ``Course``."""
        since_peak = age - drawn.peak_at
        level = drawn.peak - jnp.where(since_peak < 0, -_rise(drawn), drawn.fall) * since_peak
        return jnp.where(level >= _DETECTABLE, jnp.exp(math.log(10) * level), 0.0)

    def infectious_days(self, drawn: Peaks, age: PerPerson) -> PerPerson:
        """The area of a triangle, up to each person's age or symptoms; see ``Course``."""
        height = drawn.peak - _INFECTIOUS
        since_peak = jnp.minimum(age, drawn.symptoms_at) - drawn.peak_at
        risen = jnp.clip(height + _rise(drawn) * since_peak, 0, height)
        left = jnp.clip(height - drawn.fall * since_peak, 0, height)
        return (risen**2 / _rise(drawn) + (height**2 - left**2) / drawn.fall) / (2 * _FULL_DAY)

    def symptom_onset(self, drawn: Peaks) -> PerPerson:
        """When each person isolates by themselves.

        Args:
            drawn: What ``draw`` gave.

        Returns:
            Their ages then, (people,); inf for those who never do.
        """
        return drawn.symptoms_at

    def _valid(self) -> Array:
        return validity.is_rate(jnp.asarray(self.symptomatic))


def _rise(drawn: Peaks) -> PerPerson:
    return (drawn.peak - _DETECTABLE) / (drawn.peak_at - drawn.detectable_at)
