"""What a policy is, how its tests are run, and the policy that tests everybody in turn."""

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from cgt_jax.adaptive.classic import Shares, on_share
from cgt_jax.adaptive.protocol import Strategy, check_strategy
from cgt_jax.adaptive.simulate import Outcome, collect, run_on
from cgt_jax.assays.base import Assay, unit_ct_of
from cgt_jax.base import checks, draws, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import ADDED, STATIC, assign, is_traced, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.groups import Community, Structure, check_community
from cgt_jax.screening.course import PerPerson, is_amount, one_number
from cgt_jax.screening.epidemic import EVERY_DAY, Days, checked_days, week_of

Flags = Bool[Array, " people"]

_CT_OF_UNIT_LOAD = 50.0


class Programme(NamedTuple):
    """What a policy is told before the first day.

    Attributes:
        people: Their number.
        assay: As given to ``run``.
        isolation: Likewise; it is traced.
        delay: Likewise.
    """

    people: int
    assay: Assay | None
    isolation: int | Int[Array, ""]
    delay: int


class Testing(NamedTuple):
    """One day's tests.

    Attributes:
        strategy: Any of ``cgt_jax.adaptive``, or your own. All its rounds take place that day.
        people: The strategy's items, in order, (slots,): each is a person's number, or -1 to leave
            the slot empty. Those who are in isolation are left out.
    """

    strategy: Strategy
    people: Int[Array, " slots"]


@runtime_checkable
class Policy(Protocol):
    """Who is tested each day, and how. Any object with these three methods is a policy.

    They are written in JAX, for one run, and never see the truth. The state is any pytree whose
    shapes stay the same. ``docs/screening.md`` has an example.
    """

    def start(self, key: PRNGKeyArray, programme: Programme, /) -> PyTree:
        """The state before the first day."""

    def choose(
        self, state: PyTree, day: Int[Array, ""], present: Flags, /
    ) -> tuple[PyTree, Testing]:
        """The state, and the tests of this day, from 0. ``present`` is who is not in isolation."""

    def update(self, state: PyTree, tested: Flags, positive: Flags, /) -> PyTree:
        """The state after the results that arrive that day, of samples taken ``delay`` days ago."""


class Findings(NamedTuple):
    tested: Flags
    positive: Flags
    tests: Int[Array, ""]
    valid: Bool[Array, ""]


def carry_out(
    key: PRNGKeyArray, testing: Testing, present: Flags, loads: PerPerson, assay: Assay | None
) -> Findings:
    """Sample the people whom a policy named, and test them."""
    checks.instance("the second result of choose", testing, Testing, "a Testing")
    check_strategy(testing.strategy)
    n = present.size
    named = jnp.asarray(testing.people)
    if named.ndim != 1 or not named.size or not jnp.issubdtype(named.dtype, jnp.integer):
        raise UsageError(
            "Testing.people must list people's numbers, with -1 for an empty slot; got "
            f"{named.dtype} of shape {named.shape}"
        )
    people = jnp.clip(named, 0, n - 1)
    filled = (named == people) & rows.gather(present, people)
    loads = rows.gather(loads, people)
    outcome = run_tests(key, testing.strategy, loads, filled, assay)
    tested, positive = (
        rows.scatter_add(jnp.zeros(n, bool), people, flags) for flags in (filled, outcome.calls)
    )
    known = ((named >= -1) & (named < n)).all()
    return Findings(
        tested, positive, outcome.tests, outcome.finished & known & is_amount(loads).all()
    )


def run_tests(
    key: PRNGKeyArray,
    strategy: Strategy,
    loads: Float[Array, " slots"],
    filled: Bool[Array, " slots"],
    assay: Assay | None,
) -> Outcome:
    """Run a strategy on samples of known loads. A yes-or-no assay is hit by any load above 0."""
    loads = jnp.where(filled, loads, 0.0)
    infected = loads > 0
    if (unit_ct := unit_ct_of(assay)) is not None:
        loads *= jnp.exp2(unit_ct - _CT_OF_UNIT_LOAD)
    strategy_key, load_key, noise_key = jax.random.split(key, 3)
    specimens = collect(load_key, infected, assay, loads)
    return run_on(strategy, strategy_key, filled, specimens, noise_key)


def check_people(name: str, community: Structure, people: int) -> None:
    if community.n_members != people:
        raise UsageError(
            f"{name} has {community.n_members} members, but the epidemic has {people} people"
        )


def checked_participation(share: Rate | None) -> Rate | None:
    """``None`` stands for everybody, for whom nothing has to be drawn or looked up."""
    if share is None:
        return None
    share = one_number("participation", checks.rate("participation", share))
    return None if not is_traced(share) and share == 1 else share


def taking_part(key: PRNGKeyArray, people: int, share: Rate | None) -> Flags | None:
    """Who does, for a whole run. It leaves the key's other draws as they would be without it."""
    if share is None:
        return None
    return draws.uniform(jax.random.fold_in(key, 1), (people,)) <= jnp.asarray(share)


class _RotaDraws(NamedTuple):
    shares: Int[Array, "turns slots"] | None  # if they are drawn for each run
    takes_part: Flags | None


@pytree
@dataclass(frozen=True, eq=False)
class Rota:
    """Split the people into ``every`` shares of nearly one size, and test one share a day.

    Args:
        every: The days from one of a person's tests to the next.
        strategy: How a day's share is tested: any of ``cgt_jax.adaptive``, or your own. One that
            has a community or a model is given that of all the people.
        community: Families, each of which is tested on one day; by default the strategy's, if it
            has any. Without them, each run draws the shares and their order at random, so that
            ``Dorfman`` makes random pools.
        participation: The chance that a person takes part, if not all do. The others are never
            tested.
        days: The days of the week with tests, such as ``"mon-fri"``. ``every`` counts only those,
            so ``Rota(1, strategy, days="mon,thu")`` tests everybody twice a week.

    Examples:
        >>> from cgt_jax.adaptive import Dorfman
        >>> homes = Community.from_sizes([3] * 100)
        >>> weekly = Rota(7, Dorfman(10, community=homes), homes)
    """

    every: int = field(metadata=STATIC)
    strategy: Strategy
    community: Community | None = field(default=None, metadata=STATIC)
    participation: Rate | None = field(default=None, metadata=ADDED)
    days: Days = field(default=EVERY_DAY, metadata=STATIC)

    def __post_init__(self) -> None:
        checks.integer("every", self.every, low=1)
        check_strategy(self.strategy)
        if self.community is not None:
            check_community(self.community)
        share = checked_participation(self.participation)
        assign(self, participation=share, days=checked_days(self.days))

    def start(self, key: PRNGKeyArray, programme: Programme) -> _RotaDraws:
        """See ``Policy``."""
        n = programme.people
        for name, community in (("rota", self.community), ("strategy", self._pooled_families)):
            if community is not None:
                check_people(f"the {name}'s community", community, n)
        takes_part = taking_part(key, n, self.participation)
        if self.community or self._pooled_families:
            return _RotaDraws(None, takes_part)
        # One sort is enough: the rare ties of 32 random bits are of no account here.
        _, order = lax.sort_key_val(draws.random_bits(key, (n,)), jnp.arange(n, dtype=jnp.int32))
        padded = jnp.pad(order, (0, -n % self.every), constant_values=n)
        return _RotaDraws(padded.reshape(-1, self.every).T, takes_part)

    def choose(
        self, state: _RotaDraws, day: Int[Array, ""], present: Flags
    ) -> tuple[_RotaDraws, Testing]:
        """See ``Policy``."""
        n = present.size
        week = week_of(self.days)
        earlier = jnp.asarray(np.cumsum(week) - week, jnp.int32)
        turn = (day // 7 * int(week.sum()) + earlier[day % 7]) % self.every
        families = self.community or self._pooled_families
        shares = state.shares if families is None else _deal(families, self.every)
        people = jnp.asarray(shares)[turn]
        strategy = on_share(self.strategy, cast("Shares", shares), turn)
        if strategy is None:
            strategy = self.strategy
            # Its items may stand for particular people, so everybody keeps their own slot.
            people = jnp.full(n, n, jnp.int32).at[people].set(people, mode="drop")
        due = (people < n) & jnp.asarray(week)[day % 7]
        if state.takes_part is not None:
            due &= state.takes_part[jnp.minimum(people, n - 1)]
        return state, Testing(strategy, jnp.where(due, people, -1))

    def update(self, state: _RotaDraws, tested: Flags, positive: Flags) -> _RotaDraws:
        """See ``Policy``."""
        return state

    @property
    def _pooled_families(self) -> Community | None:
        families = getattr(self.strategy, "community", None)
        return families if isinstance(families, Community) else None


def _deal(community: Community, turns: int) -> Shares:
    """Give each family, from the largest down, to the share that is then the smallest.

    Families come in a fixed random order. A roster often lists contacts together, and pools that
    followed it would credit the policy with knowing more than the families.
    """
    shuffled = np.random.RandomState(0).permutation(community.n_families)
    turn_of = np.zeros(community.n_families, int)
    smallest = [(0, k) for k in range(turns)]
    for family in shuffled[np.argsort(-community.sizes[shuffled], kind="stable")].tolist():
        size, turn = smallest[0]
        turn_of[family] = turn
        heapq.heapreplace(smallest, (size + int(community.sizes[family]), turn))
    members = np.argsort(np.argsort(shuffled)[community.labels], kind="stable")
    shares = np.full((turns, max(smallest)[0]), community.n_members, np.int32)
    for size, turn in smallest:
        shares[turn, :size] = members[turn_of[community.labels[members]] == turn]
    return shares
