"""Testing where it is expected to prevent the most, by a posterior that lasts from day to day."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from cgt_jax.adaptive.classic import Dorfman
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.engine import batch, rows
from cgt_jax.engine.segments import Segments
from cgt_jax.models.groups import Community, check_community
from cgt_jax.screening.course import PerPerson
from cgt_jax.screening.epidemic import Epidemic, check_epidemic, exposure
from cgt_jax.screening.policy import Flags, Programme, Testing, check_people, run_tests

_HOUSEHOLD_HAZARD = 0.5
_EXPOSED_DAYS = 3  # for which a case is taken to have been infectious before its sample
_SMOOTHING = 0.2  # the weight of a day's new cases in the rate of infection
_NEGLIGIBLE = 1e-3
_GAIN_A_DAY = 0.1
_LEAST_VALUE = 1e-6
_LEAST_RATE = 1e-5
_LEAST_CHANCE = 1e-9  # of either result, so that no result is impossible
_SIMULATED_CASES = 128  # of each age

PerAge = Float[Array, " ages"]


class _Detection(NamedTuple):
    """What one test does, by the age of the infection on the day that it is looked at."""

    value: PerAge  # the infectious days that a sample taken today is expected to prevent
    positive: PerAge  # the chance that a result which arrives today is positive
    false_positive: Float[Array, ""]
    days_waited: Float[Array, " delay"]  # only its length counts: a state can hold no constant


class _Beliefs(NamedTuple):
    susceptible: PerPerson
    ages: Float[Array, "ages people"]  # row a: infected a + 1/2 days before this morning
    values: PerPerson  # of a test this morning
    rate: Float[Array, ""]  # the daily chance of infection, apart from known contacts
    free_on: Int[Array, " people"]  # the day after their last result arrives
    detection: _Detection


@pytree
@dataclass(frozen=True, eq=False)
class Targeted:
    r"""Spend a daily budget of pools on the households where tests should prevent the most.

    The policy keeps $b_i(a)$, the probability that person $i$ was infected $a$ days ago. Each day
    it adds new infections at the rate at which cases are being found, updates by every result, and
    exposes the contacts of each new case for the three days before its sample. A test of $i$ has
    the value

    $$ \sum_a b_i(a) \; \mathrm{E}[\text{found at age } a
       \times \text{infectious days then spent in isolation}]. $$

    That is raised by a tenth for each day of waiting since the last result. Households fill the
    pools in order of their mean value, and positive pools are retested by Dorfman's method.

    Args:
        community: The households. One that is larger than a pool counts as several.
        pools: The pools of the first stage, each day. Retests are extra.
        pool_size: The people in each.
        model: The epidemic that the policy believes in, of which it uses the contacts, the course
            and ``initial``. By default it knows only households, with a daily hazard of 0.5 within
            them, and the default course. Pass the true epidemic to give it all contacts.
        max_age: The days for which an infection is followed. It should cover the longest course.

    Examples:
        >>> targeted = Targeted(Community.from_sizes([3] * 100), pools=5, pool_size=10)
    """

    community: Community = field(metadata=STATIC)
    pools: int = field(metadata=STATIC)
    pool_size: int = field(metadata=STATIC)
    _: KW_ONLY
    model: Epidemic = None  # type: ignore[assignment]
    max_age: int = field(default=25, metadata=STATIC)

    def __post_init__(self) -> None:
        check_community(self.community)
        for name in ("pools", "pool_size", "max_age"):
            checks.integer(name, getattr(self, name), low=1)
        if self.model is None:
            assign(self, model=Epidemic.from_groups(self.community, _HOUSEHOLD_HAZARD))
        check_epidemic(self.model, "model")
        if self.model.n_people != self.community.n_members:
            raise UsageError(
                f"the model has {self.model.n_people} people, but the community has "
                f"{self.community.n_members} members"
            )

    def start(self, key: PRNGKeyArray, programme: Programme) -> _Beliefs:
        """See ``Policy``."""
        n = programme.people
        check_people("the policy's community", self.community, n)
        initial = jnp.broadcast_to(jnp.asarray(self.model.initial), (n,))
        ages = jnp.zeros((self.max_age + 1, n)).at[0].set(initial)
        detection, rate = self._detect(programme), _SMOOTHING * initial.mean()
        values = detection.value[0] * initial
        return _Beliefs(1 - initial, ages, values, rate, jnp.zeros(n, jnp.int32), detection)

    def choose(
        self, state: _Beliefs, day: Int[Array, ""], present: Flags
    ) -> tuple[_Beliefs, Testing]:
        """See ``Policy``."""
        # A known case that no test can find any more would only lower their household's mean.
        wanted = present & (state.susceptible + state.values > _NEGLIGIBLE)
        # A value stops growing once the last test is older than any case that it could have found.
        # If the course is wrong, some people would then never be tested, so waiting counts too.
        waited = (day - state.free_on).astype(float)
        values = (state.values + _LEAST_VALUE) * (1 + _GAIN_A_DAY * waited)
        # A second sample adds little while the first one's result is awaited.
        values = jnp.where(wanted & (waited >= 0), values, 0.0)
        slots = min(self.pools * self.pool_size, present.size)
        place = self._line_up(values, wanted, slots)
        chosen = wanted & (place < slots)
        everybody = jnp.arange(1, present.size + 1, dtype=jnp.int32)
        at = jnp.zeros(slots, jnp.int32).at[jnp.where(chosen, place, slots)]
        people = at.add(everybody, mode="drop") - 1
        free_on = jnp.where(chosen, day + len(state.detection.days_waited) + 1, state.free_on)
        return state._replace(free_on=free_on), Testing(Dorfman(self.pool_size), people)

    def update(self, state: _Beliefs, tested: Flags, positive: Flags) -> _Beliefs:
        """See ``Policy``."""
        detection = state.detection

        def likelihood(chance: Array, tested: Array, positive: Array) -> Array:
            return jnp.where(tested, jnp.where(positive, chance, 1 - chance), 1.0)

        # Bayes' rule. Those who are neither susceptible nor followed have recovered.
        infected = _weighted_sum(jnp.ones_like(detection.positive), state.ages)
        chance = _weighted_sum(detection.positive, state.ages)
        chance += jnp.maximum(1 - infected, state.susceptible) * detection.false_positive
        evidence = jnp.maximum(likelihood(chance, tested, positive), _LEAST_CHANCE)
        if_healthy = likelihood(detection.false_positive, tested, positive)
        susceptible = state.susceptible * if_healthy / evidence
        ages = state.ages * likelihood(detection.positive[:, None], tested[None], positive[None])
        ages /= evidence[None]

        # Only positive results expose others. Mere suspicions would echo between relatives, and
        # the same large households would be tested every day.
        found = jnp.where(positive, jnp.maximum(state.susceptible - susceptible, 0.0), 0.0)
        hazard = exposure(self.model, found)
        exposed: list[Array] = []
        for _ in range(_EXPOSED_DAYS + len(detection.days_waited)):  # the oldest first
            exposed.insert(0, susceptible * -jnp.expm1(-hazard))
            susceptible -= exposed[0]
        recent = jnp.stack(exposed[: self.max_age])

        # A day passes.
        found_rate = found.sum() / jnp.maximum(state.susceptible.sum(), 1.0)
        rate = jnp.clip(state.rate + _SMOOTHING * (found_rate - state.rate), _LEAST_RATE, 0.5)
        new, older = (rate * susceptible)[None], ages[len(recent) : -1]
        ages = jnp.concatenate([new, ages[: len(recent)] + recent, older])
        values = _weighted_sum(detection.value, ages)
        return _Beliefs(susceptible * (1 - rate), ages, values, rate, state.free_on, detection)

    def _line_up(self, values: PerPerson, present: Flags, slots: int) -> Int[Array, " people"]:
        """The place of each person present, in a line of households by falling mean value.

        Households that cannot be among the first ``slots`` people are put behind them, unsorted.
        """
        # A group that is larger than a pool is cut up, or the budget might never reach its end.
        part = self.community.positions // self.pool_size
        community = Community.from_labels(self.community.labels * (part.max() + np.int64(1)) + part)
        labels = community.labels
        with jax.ensure_compile_time_eval():
            largest, platform = int(community.sizes.max()), batch.host_platform()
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

    def _detect(self, programme: Programme) -> _Detection:
        """Simulate cases of each age, each in a pool of healthy people, with the real assay."""
        course, delay = self.model.course, programme.delay
        course_key, testing_key = jax.random.split(jax.random.key(0))  # the same in every run
        drawn = course.draw(course_key, _SIMULATED_CASES)
        ages = (jnp.arange(self.max_age + 1.0) + 0.5)[:, None] * jnp.ones((1, _SIMULATED_CASES))
        loads = jax.vmap(lambda age: course.load(drawn, age))(ages)
        # As many pools again hold nobody who is infected.
        pools = jnp.zeros((2, *loads.shape, self.pool_size)).at[0, :, :, 0].set(loads)
        filled = jnp.asarray(np.ones(pools.size, bool))
        strategy = Dorfman(self.pool_size)
        calls = run_tests(testing_key, strategy, pools.ravel(), filled, programme.assay).calls
        with_case, without = calls.reshape(pools.shape).astype(float)
        found, false_positive = with_case[..., 0], jnp.maximum(without.mean(), _LEAST_CHANCE)

        days_until = jax.vmap(lambda age: course.infectious_days(drawn, age))
        isolation = programme.isolation.astype(float)
        prevented = days_until(ages + delay + isolation) - days_until(ages + delay)
        # A result is of the age ``delay`` days ago. The simulation cannot show that any is certain.
        positive = jnp.pad(found.mean(1), (delay, 0))[: len(ages)]
        positive = jnp.clip(positive, false_positive, 1 - 0.5 / _SIMULATED_CASES)
        value = (found * prevented).mean(1)
        return _Detection(value, positive, false_positive, jnp.zeros(delay))


def _weighted_sum(weights: PerAge, ages: Float[Array, "ages people"]) -> PerPerson:
    """Written out, since XLA vectorises that over people better than a reduction."""
    return sum((weight * row for weight, row in zip(weights, ages, strict=True)), jnp.zeros(()))
