"""Algorithm 1 in two rounds: a non-adaptive design takes the place of each search."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from cgt_jax.adaptive.community import CommunityAdaptive
from cgt_jax.adaptive.protocol import Pools, Stages
from cgt_jax.assays.base import Assay
from cgt_jax.assays.rounds import gives_numbers, recorded, unread
from cgt_jax.base import checks
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.classic import COMP
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.encoders import Encoder, constant_column_weight
from cgt_jax.models.base import Model, population_size
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design, without_members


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
