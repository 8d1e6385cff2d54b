"""The paper's Algorithm 1, and the appendix's three modifications of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.adaptive.classic import Individual
from cgt_jax.adaptive.protocol import Pools, Stage, Stages, Strategy, check_items, check_strategy
from cgt_jax.adaptive.splitting import BinarySplitting
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Counts
from cgt_jax.models.groups import Community, check_community, family_ranks

Selector = Callable[[Array, Community], Any]
"""Gives each member a score. Those with the lowest scores in a family represent it."""


def at_random(key: Array, community: Community) -> Array:
    return jax.random.uniform(key, (community.n_members,))


@pytree
@dataclass(frozen=True, eq=False)
class CommunityAdaptive:
    """Algorithm 1: find the heavily infected families, and test their members one by one.

    Part 1 mixes each family's representatives into one sample, and searches those samples. Part 2
    tests the members of positive families alone, and searches all other members together.

    Attributes:
        community: The families.
        representatives: R, from 0 up; a smaller family sends all its members.
        inner: The search, for both parts.
        inner_members: Another search for part 2.
        select: ``select(key, community)`` scores the members; the lowest represent their family.
            They are chosen at random by default.
        subgroups: Mixed samples for each family, each of R members.
        votes: Positive samples that make a family heavily infected; by default more than half.
        healthy_members: The known number of healthy members in an infected family, or one for
            each. Testing a family stops once they are found, and its other members are called
            infected, so a number that is too low gives false positives.
    """

    community: Community = field(metadata=STATIC)
    representatives: int = field(default=1, metadata=STATIC)
    inner: Strategy = BinarySplitting()  # noqa: RUF009 (it is immutable)
    _: KW_ONLY
    inner_members: Strategy | None = None
    select: Selector = field(default=at_random, metadata=STATIC)
    subgroups: int = field(default=1, metadata=STATIC)
    votes: int | None = field(default=None, metadata=STATIC)
    healthy_members: Counts | None = None

    def __post_init__(self) -> None:
        check_community(self.community)
        checks.integer("representatives", self.representatives)
        checks.integer("subgroups", self.subgroups, low=1)
        check_strategy(self.inner, "inner")
        if self.inner_members is not None:
            check_strategy(self.inner_members, "inner_members")
        if self.votes is not None:
            checks.integer("votes", self.votes, 1, self.subgroups)
        if self.healthy_members is not None:
            sizes = self.community.sizes
            checks.last_axis("healthy_members", self.healthy_members, sizes.size, "family")
            healthy = checks.integers("healthy_members", self.healthy_members, 0, sizes)
            assign(self, healthy_members=healthy)

    def stages(self, key: Array, active: Array) -> Stages:
        check_items(self, self.community.n_members, active)
        select_key, family_key, member_key = jax.random.split(key, 3)
        heavy = jnp.zeros_like(active)
        if self.representatives:
            count = self.community.n_families * self.subgroups
            mix = self._mix(select_key, active)
            exists = jnp.zeros(count, bool).at[mix].set(True, mode="drop")
            (positive,) = yield (Stage(self.inner, family_key, exists, mix),)
            ayes, voters = (x.reshape(-1, self.subgroups).sum(1) for x in (positive, exists))
            needed = voters // 2 + 1 if self.votes is None else jnp.clip(voters, 1, self.votes)
            heavy = active & (ayes >= needed)[self.community.labels]
        alone: Strategy = Individual()
        if self.healthy_members is not None:
            alone = _UntilHealthy(self.community, self.healthy_members)
        search = self.inner if self.inner_members is None else self.inner_members
        some, more = yield (
            Stage(alone, member_key, heavy),
            Stage(search, member_key, active & ~heavy),
        )
        return some | more

    def _mix(self, key: Array, active: Array) -> Array:
        """The mixed sample that each member goes into."""
        community = self.community
        group: Any = 0
        if self.representatives < community.sizes.max():
            scores = jnp.asarray(self.select(key, community), float)
            if scores.shape != active.shape:
                raise UsageError(f"select must give one score a member, got shape {scores.shape}")
            ranks = family_ranks(community, jnp.where(active, scores, jnp.inf))
            group = ranks // self.representatives
        sample = community.labels * self.subgroups + group
        return jnp.where(
            active & (group < self.subgroups), sample, community.n_families * self.subgroups
        )


class _Walk(NamedTuple):
    waiting: Array
    calls: Array
    healthy_left: Array


class _UntilHealthy(NamedTuple):
    """Test one member of each family a round, until a known number of healthy ones is found."""

    community: Community
    healthy: Any

    def start(self, key: Array, active: Array) -> _Walk:
        left = jnp.broadcast_to(jnp.int32(self.healthy), self.community.n_families)
        return _Walk(active & (left > 0)[self.community.labels], active, left)

    def done(self, state: _Walk) -> Array:
        return ~state.waiting.any()

    def propose(self, state: _Walk) -> Pools:
        families = self.community.n_families
        return Pools.of(jnp.where(self._next(state), self.community.labels, families), families)

    def update(self, state: _Walk, results: Array) -> _Walk:
        labels = self.community.labels
        tested = self._next(state)
        healthy = tested & ~results[labels]
        left = state.healthy_left.at[labels].add(-healthy.astype(jnp.int32))
        return _Walk(state.waiting & ~tested & (left > 0)[labels], state.calls & ~healthy, left)

    def calls(self, state: _Walk) -> Array:
        return state.calls

    def _next(self, state: _Walk) -> Array:
        labels = self.community.labels
        n = state.waiting.size
        members = jnp.where(state.waiting, jnp.arange(n), n)
        first = jax.ops.segment_min(members, labels, self.community.n_families)
        return state.waiting & (members == first[labels])


@pytree
@dataclass(frozen=True, eq=False)
class AcrossFamilies:
    """Search, side by side, groups that hold one member of each family.

    Args:
        community: The families.
        inner: The strategy that searches each group.

    References:
        Nikolopoulos et al., "Group testing for connected communities", where it is a modification
        of Algorithm 1.
    """

    community: Community = field(metadata=STATIC)
    inner: Strategy = BinarySplitting()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        check_community(self.community)
        check_strategy(self.inner, "inner")

    def stages(self, key: Array, active: Array) -> Stages:
        community = self.community
        check_items(self, community.n_members, active)
        shape = int(community.sizes.max()), community.n_families
        place = jnp.asarray(np.ravel_multi_index((community.positions, community.labels), shape))
        taken = jnp.zeros(shape[0] * shape[1], bool).at[place].set(active)
        (calls,) = yield (Stage(self.inner, key, taken.reshape(shape), place),)
        return calls.ravel()[place]
