"""Each person's chance of an infection of each age, from day to day.

``Targeted`` keeps these beliefs in a simulation, and ``today`` keeps them over a real history.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from cgt_jax.adaptive.classic import Dorfman
from cgt_jax.screening.course import Course, PerPerson
from cgt_jax.screening.epidemic import Epidemic, exposure
from cgt_jax.screening.policy import Flags, Programme, run_tests

PerAge = Float[Array, " ages"]
ByAge = Float[Array, "ages #people"]

_EXPOSED_DAYS = 3  # for which a case is taken to have been infectious before its sample
_SMOOTHING = 0.2  # the weight of a day's new cases in the rate of infection
_LEAST_RATE = 1e-5
_LEAST_CHANCE = 1e-9  # of either result, so that no result is impossible
_SIMULATED_CASES = 128  # of each age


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


class Beliefs(NamedTuple):
    """Those who are neither susceptible nor followed have recovered."""

    susceptible: PerPerson
    ages: Float[Array, "ages people"]  # row a: infected a + 1/2 days before this morning
    values: PerPerson  # of a test this morning
    rate: Float[Array, ""]  # the daily chance of infection, apart from known contacts
    free_on: Int[Array, " people"]  # the day after their last result arrives
    detection: Detection
    takes_part: Flags | None = None

    @classmethod
    def first(cls, model: Epidemic, detection: Detection) -> Beliefs:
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
    ) -> Beliefs:
        """Bayes' rule, from the chance that each person's result is positive in each state."""

        def likelihood(chance: Array, tested: Bool[Array, "*people"], positive: Array) -> Array:
            return jnp.where(tested, jnp.where(positive, chance, 1 - chance), 1.0)

        chance = self.chance_of_positive(if_infected, if_healthy)
        evidence = jnp.maximum(likelihood(chance, tested, positive), _LEAST_CHANCE)
        susceptible = self.susceptible * likelihood(if_healthy, tested, positive) / evidence
        ages = self.ages * likelihood(if_infected, tested[None], positive[None])
        return self._replace(susceptible=susceptible, ages=ages / evidence[None])

    def given_pools(self, pools: Int[Array, " people"], pooled: Detection) -> Beliefs:
        """After positive pools whose members have no results of their own. -1 stands for no pool.

        A pool is positive through a member, or else through the others, who are independent.
        """
        inside = pools >= 0
        shows = pooled.positive[:, None]
        hazards = -jnp.log1p(-jnp.minimum(by_age(shows, self.ages), 1 - 1e-6))
        totals = jnp.zeros(pools.size).at[pools].add(jnp.where(inside, hazards, 0.0))
        others = jnp.maximum(-jnp.expm1(hazards - totals[pools]), pooled.false_positive)
        return self.given(inside, inside, others[None] + shows * (1 - others[None]), others)

    def next_day(self, model: Epidemic, found: PerPerson, were_susceptible: Array) -> Beliefs:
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

    def valued(self) -> Beliefs:
        return self._replace(values=by_age(self.detection.value[:, None], self.ages))


def newly_found(before: Beliefs, after: Beliefs, positive: Flags) -> PerPerson:
    return jnp.where(positive, jnp.maximum(before.susceptible - after.susceptible, 0.0), 0.0)


def by_age(weights: ByAge, ages: Float[Array, "ages people"]) -> PerPerson:
    """A weighted sum, written out: XLA vectorises that over people better than a reduction."""
    return sum((weight * row for weight, row in zip(weights, ages, strict=True)), jnp.zeros(()))
