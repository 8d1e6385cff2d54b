"""One day of an epidemic, for a tile of runs.

It uses Sellke's construction: each person draws an exponential *resistance* once, and is infected
when the hazards that they have met add up to it. Spread then needs no daily random numbers. Runs
are on the last axis, so that the product with the hazards moves whole rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Key, PyTree

from cgt_jax.base import draws
from cgt_jax.base.errors import UsageError
from cgt_jax.screening.course import is_amount
from cgt_jax.screening.epidemic import Epidemic, exposure

Tile = Float[Array, "people runs"]

_ROUNDING = 1e-3  # by which a total of hazards or of infectious days may fall


class State(NamedTuple):
    """As of one morning."""

    resistance: Tile  # what is left of it
    infected_at: Tile  # in days; inf for the susceptible
    loads: Tile


def start(keys: Key[Array, " runs"], epidemic: Epidemic) -> tuple[PyTree, State]:
    """Everybody's course, with one entry for each person and run; and the first morning."""
    n = epidemic.n_people

    def draw(key: Array) -> tuple[PyTree, Array]:
        course_key, luck_key = jax.random.split(key)
        return epidemic.course.draw(course_key, n), draws.uniform(luck_key, (2, n))

    def flat(leaf: Array) -> Array:
        if leaf.shape[1:2] != (n,):
            raise UsageError(
                f"a course's draw must give arrays with the {n} people on their first axis, but "
                f"gave shape {leaf.shape[1:]}"
            )
        return leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])

    drawn, uniform = jax.vmap(draw)(keys)
    courses = jax.tree.map(flat, drawn)
    chance, luck = jnp.moveaxis(uniform, 0, -1)
    # An initial case needs no resistance, so that draw dates its infection.
    infected_at = jnp.where(chance < _column(epidemic.initial), -luck, jnp.inf)
    return courses, State(-jnp.log(luck), infected_at, _loads(epidemic, courses, -infected_at))


def advance(
    epidemic: Epidemic,
    courses: PyTree,
    state: State,
    present: Bool[Array, "people runs"],
    day: Int[Array, ""],
) -> State:
    """The next morning. An infection is dated to midday."""
    morning = day.astype(float)
    age = morning - state.infected_at
    # Nobody infects others on the day of their own infection, so the next day makes up for that.
    before, after = (
        _at_ages(epidemic.course.infectious_days, courses, x)
        for x in (jnp.where(age > 1, age, 0.0), age + 1)
    )
    # A course whose total falls has given a daily rate in its place. ``is_sound`` finds the NaN.
    today = jnp.where(after < before - _ROUNDING, jnp.nan, after - before)
    hazard = exposure(epidemic, jnp.where(present & (age > 0), today, 0.0).T, day).T
    resistance = state.resistance - jnp.where(present, hazard, 0.0) - _column(epidemic.outside)
    infected_at = jnp.minimum(state.infected_at, jnp.where(resistance < 0, morning + 0.5, jnp.inf))
    return State(resistance, infected_at, _loads(epidemic, courses, morning + 1 - infected_at))


def falling_ill(
    epidemic: Epidemic, courses: PyTree, state: State, day: Int[Array, ""]
) -> Array | None:
    """Who has got symptoms since the last morning; ``None`` if the course has none."""
    if (symptom_onset := getattr(epidemic.course, "symptom_onset", None)) is None:
        return None
    since = (
        day.astype(float) - state.infected_at - symptom_onset(courses).reshape(state.loads.shape)
    )
    return (since >= 0) & (since < 1)


def daily(last: State, days: int) -> Int[Array, "days runs"]:
    """The infections of each day, with the initial cases on the first."""
    day_of = jnp.clip(last.infected_at, 0, days).astype(jnp.int32)
    return jax.vmap(lambda x: jnp.bincount(x, length=days), 1, 1)(day_of).astype(jnp.int32)


def is_sound(first: State, last: State) -> Bool[Array, " runs"]:
    """Whether the hazards that each person met add up to a finite number that is not negative."""
    return is_amount(first.resistance - last.resistance + _ROUNDING).all(0)


def _loads(epidemic: Epidemic, courses: PyTree, age: Tile) -> Tile:
    return jnp.where(age > 0, _at_ages(epidemic.course.load, courses, age), 0.0)


def _at_ages(method: Callable[[PyTree, Array], Array], courses: PyTree, age: Tile) -> Tile:
    """A course's method, to which each person in each run is one person."""
    values = jnp.asarray(method(courses, jnp.maximum(age, 0.0).ravel()), float)
    if values.shape != (age.size,):
        raise UsageError(
            f"a course's {method.__name__} must give one number for each age, but gave shape "
            f"{values.shape} for {(age.size,)}"
        )
    return values.reshape(age.shape)


def _column(rate: object) -> Float[Array, "#people 1"]:
    return jnp.asarray(rate, float).reshape(-1, 1)
