"""The paper's Algorithm 1, the appendix's modifications of it, and its form in two rounds."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.adaptive.classic import BinarySplitting, Individual
from cgt_jax.adaptive.protocol import Pools, Stage, Stages, Strategy, check_items, check_strategy
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import gives_numbers, recorded, unread
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Counts
from cgt_jax.decoders.classic import COMP
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.encoders import Encoder, constant_column_weight
from cgt_jax.models.base import Model, population_size
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.models.groups import Community, check_community, family_ranks
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design, without_members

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


@pytree
@dataclass(frozen=True, eq=False)
class TwoStage:
    """The paper's two-stage algorithm.

    Round 1 decodes ``family_tests`` pools of mixed samples. Round 2 tests the members of positive
    families alone, and decodes ``member_tests`` pools of all other members.

    Attributes:
        model: Model I or II. Decoders that use a prior get theirs from it.
        family_tests: Pools in round 1.
        member_tests: Pools of the other members. With 0 they are called healthy, which without
            noise is right if all members are representatives and round 1 uses ``COMP``.
        representatives: As in ``CommunityAdaptive``; whole families by default.
        family_encoder, family_decoder, member_encoder, member_decoder: Those of each round.
        noise: What the decoders assume.
    """

    model: ProbabilisticModel | CombinatorialModel
    family_tests: int = field(metadata=STATIC)
    member_tests: int = field(default=0, metadata=STATIC)
    _: KW_ONLY
    representatives: int | None = field(default=None, metadata=STATIC)
    family_encoder: Encoder = field(default=constant_column_weight, metadata=STATIC)
    family_decoder: Decoder = field(default=COMP(), metadata=STATIC)
    member_encoder: Encoder = field(default=constant_column_weight, metadata=STATIC)
    member_decoder: Decoder = field(default=COMP(), metadata=STATIC)
    noise: Assay | None = None

    def __post_init__(self) -> None:
        checks.instance(
            "model", self.model, ProbabilisticModel | CombinatorialModel, "model I or II"
        )
        checks.integer("family_tests", self.family_tests, low=1)
        checks.integer("member_tests", self.member_tests)
        if self.representatives is not None:
            checks.integer("representatives", self.representatives)

    def stages(self, key: Array, active: Array) -> Stages:
        model = cast("ProbabilisticModel", getattr(self.model, "counterpart", self.model))
        sizes = model.community.sizes
        count = int(sizes.max()) if self.representatives is None else self.representatives
        missed = (1 - jnp.asarray(model.p)) ** jnp.minimum(sizes, count).astype(float)
        q = jnp.asarray(model.q)
        positive = q * (1 - missed)
        samples = IndependentModel(sizes.size, positive)
        light = dataclasses.replace(model, q=jnp.clip(q * missed / (1 - positive + 1e-30), 0, 1))
        first = _OneRound(
            self.family_encoder, self.family_tests, self.family_decoder, samples, self.noise
        )
        second = _OneRound(
            self.member_encoder, self.member_tests, self.member_decoder, light, self.noise
        )
        return CommunityAdaptive(model.community, count, first, inner_members=second).stages(
            key, active
        )


class _Plate(NamedTuple):
    design: Design
    results: Array
    done: Array


class _OneRound(NamedTuple):
    """A non-adaptive design and its decoder, as a strategy."""

    encoder: Encoder
    tests: int
    decoder: Decoder
    model: Model
    noise: Assay | None

    @property
    def takes_readings(self) -> bool:
        """Whether the assay gives numbers, and not just yes or no."""
        return gives_numbers(self.noise, population_size(self.model))

    def start(self, key: Array, active: Array) -> _Plate:
        encoder: Any = self.encoder if self.tests else constant_column_weight
        design = without_members(encoder(key, self.model, max(self.tests, 1)), ~active)
        return _Plate(design, unread(self.noise, *design.shape[::-1]), jnp.bool_(self.tests == 0))

    def done(self, state: _Plate) -> Array:
        return state.done

    def propose(self, state: _Plate) -> Pools:
        return Pools(state.design)

    def update(self, state: _Plate, results: Array) -> _Plate:
        results = recorded(state.results, state.design.pool_sizes > 0, results, self.noise)
        return _Plate(state.design, results, jnp.bool_(True))

    def calls(self, state: _Plate) -> Array:
        if not self.tests:
            return jnp.zeros(state.design.n_members, bool)
        run = state.design.pool_sizes > 0 if self.takes_readings else None
        return decode(
            state.design, state.results, self.model, self.noise, self.decoder, mask=run
        ).calls
