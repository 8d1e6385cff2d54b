"""How one infection runs: its load, and when it is infectious."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from cgt_jax.base import checks, draws
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import assign, is_traced, pytree
from cgt_jax.base.types import Setting

PerPerson = Float[Array, " people"]

_SHORTEST = 1e-6  # days; a phase of no length is a jump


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
        if latent.ndim:
            raise UsageError(f"latent must be one number, got shape {latent.shape}")
        if not is_traced(durations):
            in_order = np.diff(np.asarray(durations))[:, 0] >= 0
            checks.require("durations", durations, in_order, "the fewest days and then the most")
        assign(self, levels=levels, durations=durations, latent=latent)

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
    is_built_in = type(course).__module__.startswith("cgt_jax.")
    return course._valid() if is_built_in else jnp.bool_(True)  # type: ignore[attr-defined]  # noqa: SLF001


def is_amount(x: Array) -> Array:
    """Finite, in single precision too, and not negative."""
    return (x >= 0) & (x < 1e30)


def _is_level(x: Array) -> Array:
    return (x >= -20) & (x <= 20)
