"""How one infection runs: its load, and when it is infectious."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from cgt_jax.base import checks, draws
from cgt_jax.base.errors import UsageError
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.pytree import assign, is_traced, pytree
from cgt_jax.base.types import Rate, Setting

PerPerson = Float[Array, " people"]

_SHORTEST = 1e-6  # days; a phase of no length is a jump

_DETECTABLE = 3.0  # log10 of the load, like the next
_INFECTIOUS = 6.0
_FULL_DAY = 3.0  # by how much a load must exceed that, for a day to count as one infectious day


@runtime_checkable
class Course(Protocol):
    """The course of an infection. Any object with these three methods is one.

    They are written in JAX, for one run. An *age* is the days since infection, and is at least 0.

    For people to isolate by themselves, add ``symptom_onset(drawn)``, as ``PeakedCourse`` has.
    """

    def draw(self, key: PRNGKeyArray, people: int, /) -> PyTree:
        """What differs from person to person, as arrays with people on their first axis."""

    def load(self, drawn: PyTree, age: PerPerson, /) -> PerPerson:
        """The load of a sample, which a ``CtAssay`` reads as Ct = 50 - log2(load); 0 for none."""

    def infectious_days(self, drawn: PyTree, age: PerPerson, /) -> PerPerson:
        """A running total of the infectious days up to this age, each weighted by how much."""


@pytree
@dataclass(frozen=True, eq=False)
class LinearCourse:
    """A course in phases, in each of which log10 of the load changes at a steady rate.

    Args:
        levels: log10 of the load at infection, and at the end of each phase, (phases + 1,). After
            the last phase the load is 0, and the person is immune.
        durations: The fewest and the most days of each phase, (phases, 2). Each person's are drawn
            uniformly between them.
        latent: The days before a person is infectious, which they stay until the last phase ends.

    Examples:
        >>> course = LinearCourse(levels=[0, 6, 0], durations=[(3, 3), (6, 6)])
        >>> drawn, ages = course.draw(jax.random.key(0), 3), jnp.array([1.0, 6.0, 20.0])
        >>> course.load(drawn, ages).round().tolist(), course.infectious_days(drawn, ages).tolist()
        ([100.0, 1000.0, 0.0], [0.0, 5.0, 8.0])

    References:
        The defaults are those of Wan, Zhang and Frazier, "Correlation improves group testing".
    """

    levels: Setting = (0.0, 3.0, 6.0, 6.0, 3.0, 3.0)
    durations: Setting = ((1.0, 1.0), (3.0, 5.0), (1.0, 3.0), (7.0, 10.0), (5.0, 6.0))
    latent: Setting = 1.0

    def __post_init__(self) -> None:
        levels = checks.real("levels", self.levels, _is_level, "log10 of loads, from -20 to 20")
        durations = checks.real("durations", self.durations, is_amount, "days, from 0 up")
        latent = checks.real("latent", self.latent, is_amount, "days, from 0 up")
        if levels.ndim != 1 or levels.size < 2 or durations.shape != (levels.size - 1, 2):
            raise UsageError(
                "durations must have a pair of days for each phase, and levels one more entry than "
                f"there are phases; got shapes {durations.shape} and {levels.shape}"
            )
        if not is_traced(durations):
            in_order = np.diff(np.asarray(durations))[:, 0] >= 0
            checks.require("durations", durations, in_order, "the fewest days and then the most")
        assign(self, levels=levels, durations=durations, latent=one_number("latent", latent))

    def draw(self, key: PRNGKeyArray, people: int) -> list[PerPerson]:
        """The age at which each phase ends; see ``Course``."""
        durations = jnp.asarray(self.durations)
        shares = draws.uniform(key, (len(durations), people))
        ends = [jnp.zeros(people)]
        for (fewest, most), share in zip(durations, shares, strict=True):
            ends.append(ends[-1] + fewest + (most - fewest) * share)
        return ends[1:]

    def load(self, drawn: list[PerPerson], age: PerPerson) -> PerPerson:
        """The load at each person's age; see ``Course``."""
        levels = jnp.asarray(self.levels)
        starts = [jnp.zeros_like(age), *drawn[:-1]]
        current, *later = zip(starts, drawn, levels[:-1], levels[1:], strict=True)
        for phase in later:
            has_begun = age >= phase[0]
            current = jax.tree.map(functools.partial(jnp.where, has_begun), phase, current)
        start, end, first, last = current
        log_load = first + (last - first) * (age - start) / jnp.maximum(end - start, _SHORTEST)
        return jnp.where(age < drawn[-1], jnp.exp(math.log(10) * log_load), 0.0)

    def infectious_days(self, drawn: list[PerPerson], age: PerPerson) -> PerPerson:
        """The days from ``latent`` to each person's age or recovery; see ``Course``."""
        return jnp.maximum(jnp.minimum(age, drawn[-1]) - jnp.asarray(self.latent), 0.0)

    def _valid(self) -> Array:
        levels, durations, latent = map(jnp.asarray, (self.levels, self.durations, self.latent))
        in_range = _is_level(levels).all() & is_amount(durations).all() & is_amount(latent)
        return in_range & (jnp.diff(durations) >= 0).all()


def has_valid_settings(course: Course) -> Array:
    """For traced settings, which cannot raise an error. A user's course is judged by its output."""
    return course._valid() if is_built_in(course) else jnp.bool_(True)  # type: ignore[attr-defined]  # noqa: SLF001


def is_amount(x: Array) -> Array:
    """Finite, in single precision too, and not negative."""
    return (x >= 0) & (x < 1e30)


def one_number(name: str, value: Array, hint: str = "") -> Float[Array, ""]:
    if value.ndim:
        raise UsageError(f"{name} must be one number, got shape {value.shape}{hint}")
    return value


def _is_level(x: Array) -> Array:
    return (x >= -20) & (x <= 20)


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
        assign(self, symptomatic=one_number("symptomatic", share))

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
        return checks.is_rate(jnp.asarray(self.symptomatic))


def _rise(drawn: Peaks) -> PerPerson:
    return (drawn.peak - _DETECTABLE) / (drawn.peak_at - drawn.detectable_at)
