"""Running an epidemic under a policy, day by day, for many runs at once.

It uses Sellke's construction: each person draws an exponential *resistance* once, and is infected
when the hazards that they have met add up to it. Spread then needs no daily random numbers. Runs
are on the last axis, so that the product with the hazards moves whole rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int, Key, Num, PRNGKeyArray, PyTree
from scipy.special import stdtrit

from cgt_jax.adaptive.simulate import check_scalar_assay
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay
from cgt_jax.base import batch, checks, draws
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.foreign import run_parts
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.types import Counts
from cgt_jax.models.groups import Community, Groups
from cgt_jax.screening.course import PerPerson, is_amount
from cgt_jax.screening.epidemic import (
    Days,
    Epidemic,
    check_epidemic,
    exposure,
    has_valid_rates,
    week_of,
)
from cgt_jax.screening.policy import Flags, Policy, Programme, carry_out, check_people

Tile = Float[Array, "people runs"]

_ROUNDING = 1e-3  # by which a total of hazards or of infectious days may fall

_BYTES_PER_PERSON = 96  # generously, the working memory of a run without its policy
_STATE_COPIES = 4  # of the policy's state, while it is updated
_LONGEST_ISOLATION = 2**30  # days; so that the day of release fits 32 bits


class EpidemicState(NamedTuple):
    """As of one morning."""

    resistance: Tile  # what is left of it
    infected_at: Tile  # in days; inf for the susceptible
    loads: Tile


def start(keys: Key[Array, " runs"], epidemic: Epidemic) -> tuple[PyTree, EpidemicState]:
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
    return courses, EpidemicState(
        -jnp.log(luck), infected_at, _loads(epidemic, courses, -infected_at)
    )


def advance(
    epidemic: Epidemic,
    courses: PyTree,
    state: EpidemicState,
    present: Bool[Array, "people runs"],
    day: Int[Array, ""],
) -> EpidemicState:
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
    return EpidemicState(
        resistance, infected_at, _loads(epidemic, courses, morning + 1 - infected_at)
    )


def falling_ill(
    epidemic: Epidemic, courses: PyTree, state: EpidemicState, day: Int[Array, ""]
) -> Array | None:
    """Who has got symptoms since the last morning; ``None`` if the course has none."""
    if (symptom_onset := getattr(epidemic.course, "symptom_onset", None)) is None:
        return None
    since = (
        day.astype(float) - state.infected_at - symptom_onset(courses).reshape(state.loads.shape)
    )
    return (since >= 0) & (since < 1)


def daily_infections(last: EpidemicState, days: int) -> Int[Array, "days runs"]:
    """The infections of each day, with the initial cases on the first."""
    day_of = jnp.clip(last.infected_at, 0, days).astype(jnp.int32)
    return jax.vmap(lambda x: jnp.bincount(x, length=days), 1, 1)(day_of).astype(jnp.int32)


def is_sound(first: EpidemicState, last: EpidemicState) -> Bool[Array, " runs"]:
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


class Outcome(NamedTuple):
    """What happened in each run, on each day."""

    infections: Int[Array, "runs days"]
    """New infections. The initial cases count on day 0."""
    tests: Int[Array, "runs days"]
    """Tests used, retests included."""
    isolated: Int[Array, "runs days"]
    """People in isolation or quarantine, so that the sum over days is the days lost to it."""
    valid: Bool[Array, " runs"]
    """Under ``jit`` or ``vmap``, false in place of an error: for a traced rate out of range, a
    course's load that is negative or not finite, a policy's unknown person, and the like."""

    def days_lost(self, days: Days = "mon-fri") -> Int[Array, " runs"]:
        """The days of school or work that people spend in isolation or quarantine.

        Args:
            days: The days of the week that count. Day 0 is a Monday.

        Returns:
            The total of each run, (runs,).
        """
        counted = np.resize(week_of(days), self.isolated.shape[-1])
        return jnp.asarray(self.isolated)[..., counted].sum(-1)

    def cost(self, price: float) -> Float[Array, " runs"]:
        """What the tests cost.

        Args:
            price: That of one test, pooled or not.

        Returns:
            The total of each run, (runs,).
        """
        return checks.real("price", price, is_amount, "0 or more") * jnp.sum(self.tests, -1).astype(
            float
        )


def run(
    key: PRNGKeyArray,
    epidemic: Epidemic,
    policy: Policy | None = None,
    assay: Assay | None = None,
    days: int = 100,
    runs: int = 64,
    isolation: Counts = 14,
    delay: int = 0,
    *,
    quarantine: Community | Groups | None = None,
    quarantine_days: int | None = None,
) -> Outcome:
    """Simulate an epidemic among people who are tested, and isolate if they are positive.

    Each day starts with its tests. Then those whose positive result has arrived isolate, and then
    the infection spreads. With one key, run k has the same initial cases, courses and resistance to
    infection under every policy, so differences between policies are less noisy than their counts.

    Args:
        key: A JAX random key.
        epidemic: The contacts and the infection.
        policy: A ``Rota``, ``Targeted`` or your own ``Policy``; ``None`` for no testing.
        assay: Any assay, with scalar settings; perfect tests by default. A ``CtAssay`` reads that
            day's loads, in place of those that its ``mean`` and ``sd`` describe. For a yes-or-no
            assay, a person is infected for as long as their load is above 0.
        days: The length of a run.
        runs: The number of independent runs.
        isolation: The days for which a positive person has no contacts and is not tested, and
            likewise one with symptoms. It may be traced.
        delay: The days from taking a sample to its final result.
        quarantine: Groups, such as households or classes, all of whose members stay away when one
            of them tests positive. Like the isolated, they have no contacts and are not tested.
        quarantine_days: For how long; ``isolation`` by default.

    Returns:
        The counts of each run and day.

    Examples:
        >>> import cgt_jax as cgt
        >>> homes = cgt.Community.from_sizes([4] * 25)
        >>> epidemic = Epidemic.from_groups(homes, 0.5, initial=0.1)
        >>> rota = cgt.screening.Rota(2, cgt.adaptive.Individual())
        >>> outcome = run(jax.random.key(0), epidemic, rota, days=30, runs=8)
        >>> outcome.infections.shape, int(outcome.tests[0, 0])
        ((8, 30), 50)

    References:
        Sellke, "On the asymptotic distribution of the size of a stochastic epidemic".
    """
    check_epidemic(epidemic)
    if policy is not None and (isinstance(policy, type) or not isinstance(policy, Policy)):
        raise UsageTypeError(
            "policy must be a Rota, a Targeted, None, or an object with the methods start, choose "
            f"and update; got {policy!r}. A strategy goes inside a Rota"
        )
    check_scalar_assay(assay, "assay")
    check_assay(assay, 1)
    if not is_traced(isolation):
        isolation = _days("isolation", isolation)
    elif np.ndim(isolation) or not jnp.issubdtype(jnp.asarray(isolation).dtype, jnp.integer):
        raise UsageError("isolation must be one whole number of days")
    calendar = _Calendar(checks.integer("days", days, low=1), checks.integer("delay", delay))
    numbers = np.arange(checks.integer("runs", runs, low=1), dtype=np.int32)[:, None]
    quarantined = None
    if quarantine is not None:
        together = Epidemic.from_groups(quarantine, 1.0)
        check_people("quarantine", quarantine, epidemic.n_people)
        length = isolation if quarantine_days is None else _days("quarantine_days", quarantine_days)
        quarantined = _Quarantine(together, length)
    elif quarantine_days is not None:
        raise UsageError("quarantine_days needs the groups to quarantine")
    parts = epidemic, policy, assay, isolation, calendar, quarantined
    outcome = run_parts(_kernel, parts, key, numbers, epidemic.n_people)
    if not is_traced(outcome) and not np.all(outcome.valid):
        raise UsageError(
            f"run {np.argmin(outcome.valid)} is not valid: a course gave a load or infectious days "
            "that are negative or not finite, or infectious days that fall with age (they are a "
            "running total); a policy named a person who is not one of 0 to "
            f"{epidemic.n_people - 1}; or a strategy did not finish"
        )
    return outcome


@jax.tree_util.register_static
class _Calendar(NamedTuple):
    days: int
    delay: int


class _Quarantine(NamedTuple):
    together: Epidemic  # whose contacts are those who share a group
    days: Counts


def _days(name: str, days: Counts) -> Counts:
    return np.int32(checks.integer(name, days, 0, _LONGEST_ISOLATION))


def _kernel(
    parts: tuple[Epidemic, Policy | None, Assay | None, Array, _Calendar, _Quarantine | None],
    key: PRNGKeyArray,
    numbers: Int[Array, "runs 1"],
) -> Outcome:
    epidemic, policy, assay, isolation, (days, delay), quarantine = parts
    isolation = jnp.asarray(isolation, jnp.int32)
    flags: checks.Flags = [has_valid_rates(epidemic), isolation >= 0]
    if assay is not None:
        assay = check_assay(assay, 1, flags)
    programme = Programme(epidemic.n_people, assay, isolation, delay)

    def tile(numbers: Int[Array, "1 runs"]) -> Outcome:
        keys = jax.vmap(lambda k: jax.random.split(jax.random.fold_in(key, k), 3))(numbers[0])
        outcome = _simulate(keys, epidemic, policy, programme, days, quarantine)
        return outcome._replace(valid=checks.all_of(outcome.valid, flags))

    state = None if policy is None else jax.eval_shape(lambda: policy.start(key, programme))
    run_bytes = (_BYTES_PER_PERSON + 2 * delay) * epidemic.n_people
    run_bytes += _STATE_COPIES * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    return batch.map_tiles(tile, numbers, batch.tile_width(len(numbers), run_bytes))


class _AwaitedResults(NamedTuple):
    tested: Bool[Array, "*days people runs"]
    positive: Bool[Array, "*days people runs"]


class _Screening(NamedTuple):
    """What the programme carries from day to day."""

    released_on: Int[Array, "people runs"]
    awaited: _AwaitedResults  # of the last ``delay`` days, in a ring
    policy: PyTree  # with runs on the first axis

    def away(self, people: Bool[Array, "people runs"], until: Int[Array, ""]) -> _Screening:
        return self._replace(released_on=jnp.maximum(self.released_on, jnp.where(people, until, 0)))


class _DailyCounts(NamedTuple):
    tests: Int[Array, " runs"]
    valid: Bool[Array, " runs"]


def _simulate(
    keys: Key[Array, "runs 3"],
    epidemic: Epidemic,
    policy: Policy | None,
    programme: Programme,
    days: int,
    quarantine: _Quarantine | None,
) -> Outcome:
    """A tile of runs, which are on the last axis of the outcome too."""
    spread_keys, policy_keys, testing_keys = keys.T
    courses, first = start(spread_keys, epidemic)
    shape = first.resistance.shape
    zeros = jnp.zeros(len(keys), jnp.int32)

    def one_day(
        state: tuple[EpidemicState, _Screening], day: Int[Array, ""]
    ) -> tuple[tuple[EpidemicState, _Screening], tuple[_DailyCounts, Array]]:
        infections, screening = state
        counts = _DailyCounts(zeros, zeros == 0)
        if (ill := falling_ill(epidemic, courses, infections, day)) is not None:
            screening = screening.away(ill, day + programme.isolation)
        if policy is not None:
            day_keys = jax.vmap(jax.random.fold_in, (0, None))(testing_keys, day)
            screening, counts = _screen(
                day_keys, policy, programme, screening, infections.loads, day, quarantine
            )
        present = screening.released_on <= day
        infections = advance(epidemic, courses, infections, present, day)
        return (infections, screening), (counts, (~present).sum(0, dtype=jnp.int32))

    screening = _Screening(
        jnp.zeros(shape, jnp.int32),
        _AwaitedResults(*jnp.zeros((2, programme.delay, *shape), bool)),
        None if policy is None else jax.vmap(lambda k: policy.start(k, programme))(policy_keys),
    )
    (last, _), (counts, isolated) = lax.scan(
        one_day, (first, screening), jnp.arange(days, dtype=jnp.int32)
    )
    valid = counts.valid.all(0) & is_sound(first, last)
    return Outcome(daily_infections(last, days), counts.tests, isolated, valid)


def _screen(
    keys: Key[Array, " runs"],
    policy: Policy,
    programme: Programme,
    screening: _Screening,
    loads: Float[Array, "people runs"],
    day: Int[Array, ""],
    quarantine: _Quarantine | None,
) -> tuple[_Screening, _DailyCounts]:
    """One morning: take samples, receive results, and isolate the positive."""

    def choose_and_test(key: Array, state: PyTree, present: Flags, loads: PerPerson) -> PyTree:
        state, testing = policy.choose(state, day, present)
        return state, carry_out(key, testing, present, loads, programme.assay)

    states, (tested, positive, tests, valid) = jax.vmap(choose_and_test, (0, 0, 1, 1), (0, -1))(
        keys, screening.policy, screening.released_on <= day, loads
    )
    arrived, awaited = _exchange(screening.awaited, _AwaitedResults(tested, positive), day)
    screening = screening.away(arrived.positive, day + programme.isolation)
    if quarantine is not None:
        exposed = exposure(quarantine.together, arrived.positive.astype(float).T).T > 0
        length = jnp.asarray(quarantine.days, jnp.int32)
        screening = screening.away(exposed & ~arrived.positive, day + length)
    states = jax.vmap(policy.update, (0, 1, 1))(states, *arrived)
    return screening._replace(awaited=awaited, policy=states), _DailyCounts(tests, valid)


def _exchange(
    awaited: _AwaitedResults, today: _AwaitedResults, day: Array
) -> tuple[_AwaitedResults, _AwaitedResults]:
    """The results that arrive today, and those that are then awaited."""
    if not (delay := len(awaited.tested)):
        return today, awaited
    arrived = jax.tree.map(lambda ring: ring[day % delay], awaited)
    return arrived, jax.tree.map(lambda ring, x: ring.at[day % delay].set(x), awaited, today)


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of the mean's 95% interval

    def __str__(self) -> str:
        digits = 0 if abs(self.mean) >= 100 else 1
        return f"{self.mean:,.{digits}f} ± {self.margin:,.{digits}f}"


def total(daily: Num[ArrayLike, "runs days"]) -> Estimate:
    """The mean over runs of the sum over days, with Student's interval."""
    if np.ndim(daily) != 2 or len(sums := np.asarray(daily, float).sum(1)) < 2:
        raise UsageError(
            f"an interval needs counts (runs, days) of two or more runs, got {np.shape(daily)}"
        )
    error = sums.std(ddof=1) / np.sqrt(sums.size)
    return Estimate(float(sums.mean()), float(stdtrit(sums.size - 1, 0.975) * error))


def middle(daily: Num[ArrayLike, "runs days"]) -> tuple[float, float]:
    """The 10th and 90th percentiles over runs of the sum over days."""
    low, high = np.percentile(np.asarray(daily, float).sum(1), [10, 90]).tolist()
    return low, high
