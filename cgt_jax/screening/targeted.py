"""Testing where it is expected to prevent the most, by a posterior that lasts from day to day."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PRNGKeyArray

from cgt_jax.adaptive.classic import Dorfman
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import ADDED, STATIC, assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.engine import batch, rows
from cgt_jax.engine.segments import Segments
from cgt_jax.models.groups import Community, check_community
from cgt_jax.screening.beliefs import Beliefs, Detection, newly_found
from cgt_jax.screening.course import PerPerson
from cgt_jax.screening.epidemic import Epidemic, check_epidemic
from cgt_jax.screening.policy import (
    Flags,
    Programme,
    Testing,
    check_people,
    checked_participation,
    taking_part,
)
from cgt_jax.screening.week import EVERY_DAY, Days, checked_days, week_of

_HOUSEHOLD_HAZARD = 0.5
_NEGLIGIBLE = 1e-3
_GAIN_A_DAY = 0.1
_LEAST_VALUE = 1e-6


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

    def start(self, key: PRNGKeyArray, programme: Programme) -> Beliefs:
        """See ``Policy``."""
        n = programme.people
        check_people("the policy's community", self.community, n)
        detection = Detection.of(self.model.course, programme, min(self.pool_size, n), self.max_age)
        beliefs = Beliefs.first(self.model, detection)
        return beliefs._replace(takes_part=taking_part(key, n, self.participation))

    def choose(
        self, state: Beliefs, day: Int[Array, ""], present: Flags
    ) -> tuple[Beliefs, Testing]:
        """See ``Policy``."""
        slots = min(self.pools * self.pool_size, present.size)
        present &= jnp.asarray(week_of(self.days))[day % 7]
        people = most_valuable(self, state, day, present, slots)
        chosen = jnp.zeros_like(present).at[people].max(people >= 0)
        free_on = jnp.where(chosen, day + len(state.detection.days_waited) + 1, state.free_on)
        strategy = Dorfman(min(self.pool_size, present.size))
        return state._replace(free_on=free_on), Testing(strategy, people)

    def update(self, state: Beliefs, tested: Flags, positive: Flags) -> Beliefs:
        """See ``Policy``."""
        detection = state.detection
        after = state.given(tested, positive, detection.positive[:, None], detection.false_positive)
        found = newly_found(state, after, positive)
        return after.next_day(self.model, found, state.susceptible.sum())


def most_valuable(
    policy: Targeted, state: Beliefs, day: Int[Array, ""], present: Flags, slots: int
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
