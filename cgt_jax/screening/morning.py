"""What to test today, from a real programme's history. It keeps no state of its own."""

import datetime
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from cgt_jax.adaptive.simulate import check_scalar_assay
from cgt_jax.assays.base import Assay
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.history import History
from cgt_jax.io.ids import Index
from cgt_jax.io.sheet import Sheet
from cgt_jax.pooling.design import Design
from cgt_jax.screening.course import LinearCourse
from cgt_jax.screening.policy import Programme, check_people
from cgt_jax.screening.positives import PositivePool, States, given_positives
from cgt_jax.screening.targeted import (
    AgeBeliefs,
    Detection,
    Targeted,
    most_valuable,
    pool_chances,
    within_pools,
)
from cgt_jax.tables.files import some

PeopleFlags = Bool[np.ndarray, " people"]

_LONGEST = 20 * 366  # days of history; a longer one has a mistyped year
_STALE = 90  # days since the last result, likewise
_UNFORESEEN = 1e-7  # the chance of each age for a positive whom the model takes to be immune
_FEWEST = 100.0  # people; among fewer, one case would say too much of the rate of infection
_REMINDERS = 7  # days on which a pool that is too old for retests is still named


class Today(NamedTuple):
    """One morning's advice."""

    sheet: Sheet | None
    """The pools, and then one for each retest; ``None`` if nobody is left to test."""
    probabilities: Float[np.ndarray, " people"]
    """That each person is infected now."""
    isolated: PeopleFlags
    retests: PeopleFlags
    """Those who were in a positive pool, and have not been tested alone since."""
    released_on: Shaped[np.ndarray, " people"]
    """The first date on which each person in isolation is back; ``NaT`` for the others."""


class _Pool(NamedTuple):
    day: int
    number: int
    members: Int[np.ndarray, " present"]  # without those who have left
    size: int
    positive: bool


def today(
    policy: Targeted,
    history: History,
    date: datetime.date | str,
    assay: Assay | None = None,
    isolation: int = 14,
    *,
    absent: Collection[str] = (),
    only_retests: bool = False,
) -> Today:
    """Today's pools, and each person's probability of being infected, from all results so far.

    The whole history is replayed through the policy's beliefs, so a corrected row corrects the
    answer. It starts in an epidemic that is under way, in which ``initial`` is the share infected.
    People are chosen as the policy chooses them, but a household is never split to fill a pool.
    Those in isolation are left out, and the members of a positive pool are tested alone. A positive
    pool that its retests do not explain draws a warning.

    Args:
        policy: Its households, its budget of pools, and the epidemic that it believes in.
        history: From ``io.read_history``, with the policy's people in their order.
        date: Today. Results of this date count already.
        assay: How well the test finds an infection of each age, as for ``run``.
        isolation: The days for which a person stays away, from the date of their positive sample.
        absent: The ids of those who are away today, and so in no pool.
        only_retests: Leave today's pools out of the sheet.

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
    pools = _pools(history, days)
    index = Index(history.people, "sample")
    places = {name: index.find(name) for name in absent}
    if unknown := [name for name, place in places.items() if place is None]:
        raise UsageError(f"{some(unknown)} is given as absent, but is not among the people")
    here = ~np.isin(np.arange(n), np.array([*places.values()]))
    beliefs = _beliefs(policy, programme, pools, now)

    released_on, free_on = np.zeros((2, n), np.int32)
    for pool in pools:
        free_on[pool.members] = pool.day + 1
        if pool.positive and pool.size == 1:
            released_on[pool.members] = pool.day + isolation
    isolated = released_on > now
    first_date = np.datetime64(date, "D") - now
    retests = _retests(policy, history, pools, now, first_date) & ~isolated
    present = here & ~isolated & ~retests & (free_on <= now)
    chosen = []
    if not only_retests:
        # With spares, for households that do not fit.
        slots = min(2 * policy.pools * policy.pool_size, n)
        beliefs = beliefs._replace(free_on=jnp.asarray(free_on))
        line = np.asarray(
            most_valuable(policy, beliefs, jnp.int32(now), jnp.asarray(present), slots)
        )
        chosen = _pack(policy, line[line >= 0], present)
    chosen += [[k] for k in np.flatnonzero(retests & here).tolist()]
    used = [name for day, name in history.labels if day == first_date + now]
    last = max((int(x) for name in used for x in re.findall(r"\d{1,9}", name)), default=0)
    return Today(
        _sheet(chosen, history, last + 1),
        np.clip(np.asarray(beliefs.infected, float), 0, 1),
        isolated,
        retests,
        np.where(isolated, first_date + released_on, np.datetime64("NaT", "D")),
    )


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
    if days.size > 1 and days[-1] - days[:-1].max() > _STALE:
        warnings.warn(f"the last result is of {dates[:-1].max()}, long before {now}", stacklevel=3)
    return days[:-1], int(days[-1])


def _pools(history: History, days: Int[np.ndarray, " entries"]) -> list[_Pool]:
    """In order of their days."""
    order = np.lexsort((history.members, history.pools, days))
    starts = np.flatnonzero(np.diff(days[order]) | np.diff(history.pools[order])) + 1
    return [
        _Pool(
            int(days[x[0]]),
            int(history.pools[x[0]]),
            members[members >= 0],
            x.size,
            bool(history.positive[x[0]]),
        )
        for x in np.split(order, starts)
        if (members := history.members[x]).max(initial=-1) >= 0
    ]


def _beliefs(policy: Targeted, programme: Programme, pools: list[_Pool], now: int) -> AgeBeliefs:
    """The policy's, after all results. The states are susceptible, each age, and recovered.

    A negative pool, or a test of one person, bears on each member alone, and is weighed on its day.
    The other pools are weighed together at the end, so that later retests bear on them too. For
    that, ages are followed twice as far as the policy follows them.
    """
    model, n, window = policy.model, programme.people, policy.max_age
    detection = Detection.of(model.course, programme, min(policy.pool_size, n), 2 * window)
    ages = detection.value.size
    sizes = sorted({1, *(pool.size for pool in pools)})
    by_size = np.asarray(
        pool_chances(model.course, programme.assay, jnp.array(sizes, float), ages), float
    )
    false_positive = by_size[0, 0]
    shows = dict(
        zip(
            sizes,
            np.pad((by_size - by_size[:, :1]) / (1 - by_size[:, :1]), ((0, 0), (0, 1))),
            strict=True,
        )
    )

    # Infections have come at a steady rate, which gives the stated share that is infected.
    initial = np.broadcast_to(np.asarray(model.initial, float), n)
    duration = max(float(detection.infected[:window].sum()), 1.0)
    daily = np.minimum(initial / duration, 1 / window)
    beliefs = AgeBeliefs.first(model, detection)._replace(rate=jnp.asarray(daily.mean(), float))
    states = np.zeros((ages + 2, n))
    states[0], states[1 : window + 1] = 1 - window * daily, daily

    def open_pools(day: int) -> list[PositivePool]:
        return [
            PositivePool(
                x.members,
                np.append(np.zeros(day - x.day), shows[x.size])[: ages + 2],
                1 - (1 - false_positive) * (1 - initial.mean()) ** (x.size - x.members.size),
            )
            for x in tied
            if day - x.day < window
        ]

    contacts = replace(model, course=LinearCourse())  # a course of yours need be no pytree
    tied: list[_Pool] = []
    waiting = pools[::-1]
    for day in range(now + 1):
        before, cases = states[0].copy(), []
        while waiting and waiting[-1].day == day:
            pool = waiting.pop()
            silent = (1 - false_positive) * (1 - shows[pool.size][:, None])
            if pool.positive:
                states[1:-1, pool.members] += _UNFORESEEN
            if pool.positive and pool.size > 1:
                tied.append(pool)
            else:
                states[:, pool.members] *= 1 - silent if pool.positive else silent
                cases += pool.members.tolist() * pool.positive
        states /= states.sum(0)
        if day < now:
            found = np.zeros(n)
            if cases:
                after = given_positives(states, open_pools(day), np.array(cases))[0]
                found[cases] = np.maximum(before - after, 0)[cases]
            beliefs = _next_day(
                _holding(beliefs, states), contacts, found, max(before.sum(), _FEWEST)
            )
            states[0], states[1:-1] = beliefs.susceptible, beliefs.ages
            states[-1] = np.maximum(1 - states[:-1].sum(0), 0)
    return _holding(beliefs, given_positives(states, open_pools(now))).valued()


_next_day = jax.jit(AgeBeliefs.next_day)


def _holding(beliefs: AgeBeliefs, states: States) -> AgeBeliefs:
    return beliefs._replace(
        susceptible=jnp.asarray(states[0], float), ages=jnp.asarray(states[1:-1], float)
    )


def _retests(
    policy: Targeted, history: History, pools: Sequence[_Pool], now: int, first_date: np.datetime64
) -> PeopleFlags:
    """The members of recent positive pools whom no later result has settled."""
    alone_on, case_on, cleared_on = np.full((3, len(history.people)), -_LONGEST)
    for pool in pools:
        if pool.size == 1:
            alone_on[pool.members] = pool.day
        if pool.size == 1 or not pool.positive:
            (case_on if pool.positive else cleared_on)[pool.members] = pool.day
    retests = np.zeros(len(history.people), bool)
    unexplained = []
    for day, number, members, size, positive in pools:
        if size == 1 or not positive or now - day >= policy.max_age + _REMINDERS:
            continue
        explained = (case_on[members] > day - policy.max_age).any()
        suspects = members[np.maximum(alone_on[members], cleared_on[members]) < day]
        if not suspects.size and not explained:  # that day's results disagree, so one is false
            suspects = members[(alone_on[members] < day) & (cleared_on[members] == day)]
        if suspects.size and now - day < policy.max_age:
            retests[suspects] = True
        elif not explained:
            name = history.labels[number][1] if history.labels else number
            unexplained.append(f"{name} of {first_date + day}")
    if unexplained:
        warnings.warn(
            f"no positive retest explains the positive pool {some(unexplained)}", stacklevel=3
        )
    return retests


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


def _sheet(pools: list[list[int]], history: History, first_pool: int) -> Sheet | None:
    people = sorted(person for pool in pools for person in pool)
    if not people:
        return None
    places = {person: k for k, person in enumerate(people)}
    design = Design.from_pools([[places[person] for person in pool] for pool in pools], len(people))
    return Sheet.of(design, [history.people[person] for person in people], first_pool)
