"""Testing where it is expected to prevent the most, by a posterior that lasts from day to day."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from cgt_jax.adaptive.classic import Dorfman, Individual
from cgt_jax.assays.base import Assay
from cgt_jax.base import batch, checks, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import ADDED, STATIC, assign, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Rate
from cgt_jax.models.groups import Community, check_community
from cgt_jax.screening.course import Course, PerPerson
from cgt_jax.screening.epidemic import (
    EVERY_DAY,
    Days,
    Epidemic,
    check_epidemic,
    checked_days,
    exposure,
    week_of,
)
from cgt_jax.screening.policy import (
    Flags,
    Programme,
    Testing,
    check_people,
    checked_participation,
    run_tests,
    taking_part,
)

PerAge = Float[Array, " ages"]
ByAge = Float[Array, "ages #people"]

_EXPOSED_DAYS = 3  # for which a case is taken to have been infectious before its sample
_SMOOTHING = 0.2  # the weight of a day's new cases in the rate of infection
_LEAST_RATE = 1e-5
_LEAST_CHANCE = 1e-9  # of either result, so that no result is impossible
_SIMULATED_CASES, _SIMULATED_POOLS = 128, 1024  # of each age

_HOUSEHOLD_HAZARD = 0.5
_NEGLIGIBLE = 1e-3
_GAIN_A_DAY = 0.1
_LEAST_VALUE = 1e-6


class Detection(NamedTuple):
    """What one test does, by the age of the infection on the day that it is looked at."""

    value: PerAge  # the infectious days that a sample taken today is expected to prevent
    positive: PerAge  # the chance that a result which arrives today is positive
    false_positive: Float[Array, ""]
    infected: PerAge  # the chance of still having a load
    days_waited: Float[Array, " delay"]  # only its length counts: a state can hold no constant

    @classmethod
    def of(cls, course: Course, programme: Programme, pool_size: int, max_age: int) -> Detection:
        """Simulate cases of each age, each in a pool of healthy people, with the real assay."""
        delay = programme.delay
        course_key, testing_key = jax.random.split(jax.random.key(0))  # the same in every run
        drawn = course.draw(course_key, _SIMULATED_CASES)
        ages = (jnp.arange(max_age + 1.0) + 0.5)[:, None] * jnp.ones((1, _SIMULATED_CASES))
        loads = jax.vmap(lambda age: course.load(drawn, age))(ages)
        # As many pools again hold nobody who is infected.
        pools = jnp.zeros((2, *loads.shape, pool_size)).at[0, :, :, 0].set(loads)
        filled = jnp.asarray(np.ones(pools.size, bool))
        strategy = Dorfman(pool_size)
        calls = run_tests(testing_key, strategy, pools.ravel(), filled, programme.assay).calls
        with_case, without = calls.reshape(pools.shape).astype(float)
        found = with_case[..., 0]
        false_positive = jnp.maximum(without.mean(), _LEAST_CHANCE)

        days_until = jax.vmap(lambda age: course.infectious_days(drawn, age))
        isolation = jnp.asarray(programme.isolation).astype(float)
        prevented = days_until(ages + delay + isolation) - days_until(ages + delay)
        # A result is of the age ``delay`` days ago. The simulation cannot show that any is certain.
        positive = jnp.pad(found.mean(1), (delay, 0))[: len(ages)]
        positive = jnp.clip(positive, false_positive, 1 - 0.5 / _SIMULATED_CASES)
        # Those who have no load yet are infected too.
        has_load = (loads > 0).astype(float)
        infected = jax.lax.cummax(has_load, 0, reverse=True).mean(1)
        return cls(
            (found * prevented).mean(1), positive, false_positive, infected, jnp.zeros(delay)
        )


def pool_chances(
    course: Course, assay: Assay | None, sizes: Float[Array, " sizes"], ages: int
) -> Float[Array, "sizes states"]:
    """That a pool of each size is itself positive: with no case, and with one of each age."""
    course_key, testing_key = jax.random.split(jax.random.key(0))
    drawn = course.draw(course_key, _SIMULATED_POOLS)
    midday = (jnp.arange(ages, dtype=float) + 0.5)[:, None] * jnp.ones((1, _SIMULATED_POOLS))
    loads = jax.vmap(lambda age: course.load(drawn, age))(midday)
    filled = jnp.ones(2 * loads.size, bool)

    def chances(size: Array) -> Array:
        diluted = jnp.stack([jnp.zeros_like(loads), loads / size])
        calls = run_tests(testing_key, Individual(), diluted.ravel(), filled, assay).calls
        without, with_case = calls.reshape(diluted.shape).astype(float)
        false_positive = jnp.maximum(without.mean(), _LEAST_CHANCE)
        found = jnp.where((loads > 0).any(1), with_case.mean(1), 0.0)
        return jnp.append(
            false_positive, jnp.clip(found, false_positive, 1 - 0.5 / _SIMULATED_POOLS)
        )

    return lax.map(chances, sizes)


class AgeBeliefs(NamedTuple):
    """Each person's chance of an infection of each age, from day to day.

    Those who are neither susceptible nor followed have recovered. ``Targeted`` keeps these beliefs
    in a simulation, and ``today`` keeps them over a real history.
    """

    susceptible: PerPerson
    ages: Float[Array, "ages people"]  # row a: infected a + 1/2 days before this morning
    values: PerPerson  # of a test this morning
    rate: Float[Array, ""]  # the daily chance of infection, apart from known contacts
    free_on: Int[Array, " people"]  # the day after their last result arrives
    detection: Detection
    takes_part: Flags | None = None

    @classmethod
    def first(cls, model: Epidemic, detection: Detection) -> AgeBeliefs:
        n = model.n_people
        initial = jnp.broadcast_to(jnp.asarray(model.initial), (n,))
        ages = jnp.zeros((detection.value.size, n)).at[0].set(initial)
        values = detection.value[0] * initial
        rate = _SMOOTHING * initial.mean()
        return cls(1 - initial, ages, values, rate, jnp.zeros(n, jnp.int32), detection)

    @property
    def infected(self) -> PerPerson:
        """The chance of an infection that has not yet ended."""
        return by_age(self.detection.infected[:, None], self.ages)

    def chance_of_positive(self, if_infected: ByAge, if_healthy: Array) -> PerPerson:
        followed = by_age(jnp.ones((len(self.ages), 1)), self.ages)
        return (
            by_age(if_infected, self.ages)
            + jnp.maximum(1 - followed, self.susceptible) * if_healthy
        )

    def given(
        self, tested: Flags, positive: Flags, if_infected: ByAge, if_healthy: Array
    ) -> AgeBeliefs:
        """Bayes' rule, from the chance that each person's result is positive in each state."""

        def likelihood(chance: Array, tested: Bool[Array, "*people"], positive: Array) -> Array:
            return jnp.where(tested, jnp.where(positive, chance, 1 - chance), 1.0)

        chance = self.chance_of_positive(if_infected, if_healthy)
        evidence = jnp.maximum(likelihood(chance, tested, positive), _LEAST_CHANCE)
        susceptible = self.susceptible * likelihood(if_healthy, tested, positive) / evidence
        ages = self.ages * likelihood(if_infected, tested[None], positive[None])
        return self._replace(susceptible=susceptible, ages=ages / evidence[None])

    def next_day(self, model: Epidemic, found: PerPerson, were_susceptible: Array) -> AgeBeliefs:
        """``found`` is how far each person's own positive result has made them a case.

        Only those expose others. Mere suspicions would echo between relatives, and the same large
        households would be tested every day.
        """
        susceptible, ages = self.susceptible, self.ages
        hazard = exposure(model, found)
        exposed: list[Array] = []
        for _ in range(_EXPOSED_DAYS + len(self.detection.days_waited)):  # the oldest first
            exposed.insert(0, susceptible * -jnp.expm1(-hazard))
            susceptible -= exposed[0]
        recent = jnp.stack(exposed[: len(ages) - 1])

        found_rate = found.sum() / jnp.maximum(were_susceptible, 1.0)
        rate = jnp.clip(self.rate + _SMOOTHING * (found_rate - self.rate), _LEAST_RATE, 0.5)
        # The cases that are found include those from outside, so the two rates do not add.
        chance = jnp.maximum(rate, -jnp.expm1(-jnp.asarray(model.outside)))
        new = (chance * susceptible)[None]
        ages = jnp.concatenate([new, ages[: len(recent)] + recent, ages[len(recent) : -1]])
        return self._replace(susceptible=susceptible * (1 - chance), ages=ages, rate=rate).valued()

    def valued(self) -> AgeBeliefs:
        return self._replace(values=by_age(self.detection.value[:, None], self.ages))


def by_age(weights: ByAge, ages: Float[Array, "ages people"]) -> PerPerson:
    """A weighted sum, written out: XLA vectorises that over people better than a reduction."""
    return sum((weight * row for weight, row in zip(weights, ages, strict=True)), jnp.zeros(()))


@pytree
@dataclass(frozen=True, eq=False)
class Targeted:
    r"""Spend a daily budget of pools on the households where tests should prevent the most.

    The policy keeps $b_i(a)$, the probability that person $i$ was infected $a$ days ago. Each day
    it adds new infections at the rate at which cases are being found, or at that from ``outside``
    if that is higher. It updates by every result, and exposes the contacts of each new case for the
    three days before its sample. A test of $i$ has the value

    $$ \sum_a b_i(a) \; \mathrm{E}[\text{found at age } a
       \times \text{infectious days then spent in isolation}]. $$

    That is raised by a tenth for each day of waiting since the last result. Households fill the
    pools in order of their mean value, and positive pools are retested by Dorfman's method.

    Args:
        community: The households. One that is larger than a pool counts as several.
        pools: The pools of the first stage, each day. Retests are extra.
        pool_size: The people in each.
        model: The epidemic that the policy believes in, of which it uses the contacts, the course,
            ``initial`` and ``outside``. By default it knows only households, with a daily hazard of
            0.5 within them, and the default course. Pass the true epidemic to give it all contacts.
        max_age: The days for which an infection is followed. It should cover the longest course.
        participation: As for ``Rota``.
        days: The days of the week with tests.

    Examples:
        >>> targeted = Targeted(Community.from_sizes([3] * 100), pools=5, pool_size=10)
    """

    community: Community = field(metadata=STATIC)
    pools: int = field(metadata=STATIC)
    pool_size: int = field(metadata=STATIC)
    _: KW_ONLY
    model: Epidemic = None  # type: ignore[assignment]
    max_age: int = field(default=25, metadata=STATIC)
    participation: Rate | None = field(default=None, metadata=ADDED)
    days: Days = field(default=EVERY_DAY, metadata=STATIC)

    def __post_init__(self) -> None:
        check_community(self.community)
        for name in ("pools", "pool_size", "max_age"):
            checks.integer(name, getattr(self, name), low=1)
        assign(
            self,
            participation=checked_participation(self.participation),
            days=checked_days(self.days),
        )
        if self.model is None:
            assign(self, model=Epidemic.from_groups(self.community, _HOUSEHOLD_HAZARD))
        check_epidemic(self.model, "model")
        if self.model.n_people != self.community.n_members:
            raise UsageError(
                f"the model has {self.model.n_people} people, but the community has "
                f"{self.community.n_members} members"
            )

    def start(self, key: PRNGKeyArray, programme: Programme) -> AgeBeliefs:
        """See ``Policy``."""
        n = programme.people
        check_people("the policy's community", self.community, n)
        detection = Detection.of(self.model.course, programme, min(self.pool_size, n), self.max_age)
        beliefs = AgeBeliefs.first(self.model, detection)
        return beliefs._replace(takes_part=taking_part(key, n, self.participation))

    def choose(
        self, state: AgeBeliefs, day: Int[Array, ""], present: Flags
    ) -> tuple[AgeBeliefs, Testing]:
        """See ``Policy``."""
        slots = min(self.pools * self.pool_size, present.size)
        present &= jnp.asarray(week_of(self.days))[day % 7]
        people = most_valuable(self, state, day, present, slots)
        chosen = jnp.zeros_like(present).at[people].max(people >= 0)
        free_on = jnp.where(chosen, day + len(state.detection.days_waited) + 1, state.free_on)
        strategy = Dorfman(min(self.pool_size, present.size))
        return state._replace(free_on=free_on), Testing(strategy, people)

    def update(self, state: AgeBeliefs, tested: Flags, positive: Flags) -> AgeBeliefs:
        """See ``Policy``."""
        detection = state.detection
        after = state.given(tested, positive, detection.positive[:, None], detection.false_positive)
        found = jnp.where(positive, jnp.maximum(state.susceptible - after.susceptible, 0.0), 0.0)
        return after.next_day(self.model, found, state.susceptible.sum())


def most_valuable(
    policy: Targeted, state: AgeBeliefs, day: Int[Array, ""], present: Flags, slots: int
) -> Int[Array, " slots"]:
    """The people to test, household by household from the most valuable; then -1."""
    # A known case that no test can find any more would only lower their household's mean.
    wanted = present & (state.susceptible + state.values > _NEGLIGIBLE)
    if state.takes_part is not None:
        wanted &= state.takes_part
    # A value stops growing once the last test is older than any case that it could have found.
    # If the course is wrong, some people would then never be tested, so waiting counts too.
    waited = (day - state.free_on).astype(float)
    values = (state.values + _LEAST_VALUE) * (1 + _GAIN_A_DAY * waited)
    # A second sample adds little while the first one's result is awaited.
    values = jnp.where(wanted & (waited >= 0), values, 0.0)
    place = _line_up(within_pools(policy), values, wanted, slots)
    everybody = jnp.arange(1, present.size + 1, dtype=jnp.int32)
    at = jnp.zeros(slots, jnp.int32).at[jnp.where(wanted & (place < slots), place, slots)]
    return at.add(everybody, mode="drop") - 1


def within_pools(policy: Targeted) -> Community:
    """The households. One larger than a pool is cut up, or the budget might never reach its end."""
    part = policy.community.positions // policy.pool_size
    return Community.from_labels(policy.community.labels * (part.max() + np.int64(1)) + part)


def _line_up(
    community: Community, values: PerPerson, present: Flags, slots: int
) -> Int[Array, " people"]:
    """The place of each person present, in a line of households by falling mean value.

    Households that cannot be among the first ``slots`` people are put behind them, unsorted.
    """
    labels = community.labels
    with jax.ensure_compile_time_eval():
        largest = int(community.sizes.max())
        platform = batch.host_platform()
        households = Segments.of(jnp.asarray(labels), community.n_families, largest, platform)
    counts = households.sum(present.astype(jnp.int32))
    means = households.sum(values) / jnp.maximum(counts, 1).astype(float)
    _, best = lax.top_k(jnp.where(counts > 0, means, -1.0), min(slots, counts.size))
    ranked = rows.gather(counts, best)
    starts = rows.scatter_add(
        jnp.full_like(counts, slots), best, jnp.cumsum(ranked) - ranked - slots
    )
    # Those present before a person in a line by label, less those of earlier households.
    before = jnp.cumsum(present[community.order], dtype=jnp.int32) - 1
    shift = starts - (jnp.cumsum(counts) - counts)
    return before[np.argsort(community.order)] + shift[labels]
