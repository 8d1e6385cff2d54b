"""What to test today, from a real programme's history. It keeps no state of its own."""

import datetime
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.adaptive.simulate import check_scalar_assay
from cgt_jax.assays.base import Assay
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.history import History
from cgt_jax.io.sheet import Sheet
from cgt_jax.pooling.design import Design
from cgt_jax.screening.course import LinearCourse
from cgt_jax.screening.epidemic import Epidemic
from cgt_jax.screening.policy import Programme, check_people
from cgt_jax.screening.targeted import (
    AgeBeliefs,
    Detection,
    Targeted,
    most_valuable,
    newly_found,
    within_pools,
)

PeopleFlags = Bool[np.ndarray, " people"]

_LONGEST = 20 * 366  # days of history; a longer one has a mistyped year
_UNFORESEEN = 1e-7  # the chance of each age for a positive whom the model takes to be immune


class Today(NamedTuple):
    """One morning's advice."""

    sheet: Sheet | None
    """The pools, and then one for each retest; ``None`` if nobody is left to test."""
    probabilities: Float[np.ndarray, " people"]
    """That each person is infected now."""
    isolated: PeopleFlags
    retests: PeopleFlags
    """Those who were in a positive pool, and have not been tested alone since."""


class _Day(NamedTuple):
    """Each person's results of one date."""

    settled: PeopleFlags  # by a result of their own, or by a negative pool
    positive: PeopleFlags
    alone: PeopleFlags  # tested, and in no larger pool
    open_pools: Int[np.ndarray, " people"]  # a positive one that nothing explains; else -1
    in_positive_pool: PeopleFlags


def today(
    policy: Targeted,
    history: History,
    date: datetime.date | str,
    assay: Assay | None = None,
    isolation: int = 14,
) -> Today:
    """Today's pools, and each person's probability of being infected, from all results so far.

    The whole history is replayed through the policy's beliefs, so a corrected row corrects the
    answer. People are chosen as the policy chooses them, but a household is never split to fill a
    pool. Those in isolation are left out, and the members of a positive pool are tested alone.

    Args:
        policy: Its households, its budget of pools, and the epidemic that it believes in.
        history: From ``io.read_history``, with the policy's people in their order.
        date: Today. Results of this date count already.
        assay: How well the test finds an infection of each age, as for ``run``.
        isolation: The days for which a person stays away, from the date of their positive sample.

    Returns:
        The advice.

    Examples:
        >>> import cgt_jax as cgt
        >>> dates = np.array(["2027-03-01"] * 2, "datetime64[D]")
        >>> pooled = History([*"abcd"], dates, np.zeros(2, int), np.arange(2), np.ones(2, bool))
        >>> policy = Targeted(cgt.Community.from_sizes([2, 2]), pools=1, pool_size=2)
        >>> today(policy, pooled, "2027-03-02").sheet.to_csv().split()
        ['pool,sample', '1,c', '1,d', '2,a', '3,b']
    """
    checks.instance("policy", policy, Targeted, "a Targeted")
    checks.instance("history", history, History, "a History (see io.read_history)")
    check_scalar_assay(assay, "assay")
    n = len(history.people)
    check_people("the policy's community", policy.community, n)
    days, now = _days(history, date)
    programme = Programme(n, assay, checks.integer("isolation", isolation), 0)
    pooled, alone = (
        Detection.of(policy.model.course, programme, size, policy.max_age)
        for size in (min(policy.pool_size, n), 1)
    )
    beliefs = AgeBeliefs.first(policy.model, pooled)
    contacts = replace(policy.model, course=LinearCourse())  # a course of yours need be no pytree
    released_on, free_on, retest_until = np.zeros((3, n), np.int32)
    order = np.argsort(days, kind="stable")
    for day, entries in enumerate(
        np.split(order, np.searchsorted(days[order], np.arange(1, now + 1)))
    ):
        results = _results(history, entries)
        before = beliefs
        beliefs = _observe(beliefs, results, alone)
        if day < now:
            beliefs = _next_day(contacts, before, beliefs, results.positive)
        released_on[results.positive] = day + isolation
        free_on[history.members[entries]] = day + 1
        retest_until[results.settled] = 0
        retest_until[results.in_positive_pool] = day + policy.max_age

    isolated = released_on > now
    retests = (retest_until > now) & ~isolated
    present = ~isolated & ~retests & (free_on <= now)
    # With spares, for households that do not fit.
    slots = min(2 * policy.pools * policy.pool_size, n)
    beliefs = beliefs._replace(free_on=jnp.asarray(free_on))
    line = np.asarray(most_valuable(policy, beliefs, jnp.int32(now), jnp.asarray(present), slots))
    pools = _pack(policy, line[line >= 0], present) + [
        [k] for k in np.flatnonzero(retests).tolist()
    ]
    probabilities = np.clip(np.asarray(beliefs.infected, float), 0, 1)
    return Today(_sheet(pools, history), probabilities, isolated, retests)


def _days(history: History, date: datetime.date | str) -> tuple[Int[np.ndarray, " entries"], int]:
    """Each entry's day and today's, counted from the first."""
    try:
        now = np.datetime64(
            datetime.date.fromisoformat(date) if isinstance(date, str) else date, "D"
        )
    except ValueError:
        raise UsageError(f"the date must be like 2027-03-02, got {date!r}") from None
    dates = np.append(history.dates, now)
    if dates.max() > now:
        raise UsageError(f"the history has the date {dates.max()}, which is in the future of {now}")
    days = (dates - dates.min()).astype(int)
    if days[-1] > _LONGEST:
        raise UsageError(f"the history starts on {dates.min()}, over 20 years ago; is that a typo?")
    return days[:-1], int(days[-1])


def _results(history: History, entries: Int[np.ndarray, " some"]) -> _Day:
    members = history.members[entries]
    positive = history.positive[entries]
    _, pools, sizes = np.unique(history.pools[entries], return_inverse=True, return_counts=True)
    single = sizes[pools] == 1

    def anyone(flags: Bool[np.ndarray, " some"]) -> PeopleFlags:
        return np.bincount(members[flags], minlength=len(history.people)) > 0

    cases = anyone(single & positive)
    settled = anyone(single | ~positive)
    waiting = ~settled[members]
    explained = np.bincount(pools, cases[members], sizes.size) > 0
    unexplained = waiting & ~explained[pools]
    # A pool is named by its first such member. Someone who is in several counts for one of them.
    names = np.full(sizes.size, cases.size)
    np.minimum.at(names, pools[unexplained], members[unexplained])
    open_pools = np.full(cases.size, -1, np.int32)
    np.maximum.at(open_pools, members[unexplained], names[pools[unexplained]])
    return _Day(settled, cases, anyone(single) & ~anyone(~single), open_pools, anyone(waiting))


@jax.jit
def _observe(beliefs: AgeBeliefs, results: _Day, alone: Detection) -> AgeBeliefs:
    pooled = beliefs.detection
    surprising = results.positive | (results.open_pools >= 0)
    beliefs = beliefs._replace(ages=beliefs.ages + jnp.where(surprising, _UNFORESEEN, 0.0)[None])
    if_infected = jnp.where(results.alone[None], alone.positive[:, None], pooled.positive[:, None])
    if_healthy = jnp.where(results.alone, alone.false_positive, pooled.false_positive)
    settled, positive = jnp.asarray(results.settled), jnp.asarray(results.positive)
    beliefs = beliefs.given(settled, positive, if_infected, if_healthy)
    return beliefs.given_pools(jnp.asarray(results.open_pools), pooled).valued()


@jax.jit
def _next_day(
    model: Epidemic, before: AgeBeliefs, after: AgeBeliefs, positive: Array
) -> AgeBeliefs:
    return after.next_day(model, newly_found(before, after, positive), before.susceptible.sum())


def _pack(
    policy: Targeted, line: Int[np.ndarray, " some"], present: PeopleFlags
) -> list[list[int]]:
    """Each household in turn goes into the first pool with room for it, if there is one."""
    labels = within_pools(policy).labels[line]
    households = np.split(line, np.flatnonzero(np.diff(labels)) + 1) if line.size else []
    if line.size == 2 * policy.pools * policy.pool_size < present.sum():
        households.pop()  # the end of the line may have cut it
    pools: list[list[int]] = [[] for _ in range(min(policy.pools, len(households)))]
    for household in households:
        with_room = (pool for pool in pools if len(pool) + household.size <= policy.pool_size)
        next(with_room, []).extend(household.tolist())
    return [pool for pool in pools if pool]


def _sheet(pools: list[list[int]], history: History) -> Sheet | None:
    people = sorted(person for pool in pools for person in pool)
    if not people:
        return None
    places = {person: k for k, person in enumerate(people)}
    design = Design.from_pools([[places[person] for person in pool] for pool in pools], len(people))
    return Sheet.of(design, [history.people[person] for person in people])
