"""Testing everybody in turn."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PRNGKeyArray

from cgt_jax.adaptive.classic import Shares, on_share
from cgt_jax.adaptive.protocol import Strategy, check_strategy
from cgt_jax.base import checks, draws
from cgt_jax.base.pytree import ADDED, STATIC, assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.groups import Community, check_community
from cgt_jax.screening.policy import (
    Flags,
    Programme,
    Testing,
    check_people,
    checked_participation,
    taking_part,
)
from cgt_jax.screening.week import EVERY_DAY, Days, checked_days, week_of


class _Drawn(NamedTuple):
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

    def start(self, key: PRNGKeyArray, programme: Programme) -> _Drawn:
        """See ``Policy``."""
        n = programme.people
        for name, community in (("rota", self.community), ("strategy", self._pooled_families)):
            if community is not None:
                check_people(f"the {name}'s community", community, n)
        takes_part = taking_part(key, n, self.participation)
        if self.community or self._pooled_families:
            return _Drawn(None, takes_part)
        # One sort is enough: the rare ties of 32 random bits are of no account here.
        _, order = lax.sort_key_val(draws.random_bits(key, (n,)), jnp.arange(n, dtype=jnp.int32))
        padded = jnp.pad(order, (0, -n % self.every), constant_values=n)
        return _Drawn(padded.reshape(-1, self.every).T, takes_part)

    def choose(self, state: _Drawn, day: Int[Array, ""], present: Flags) -> tuple[_Drawn, Testing]:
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

    def update(self, state: _Drawn, tested: Flags, positive: Flags) -> _Drawn:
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
