"""One point of a sweep, and the step that simulates a chunk of its trials."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax import adaptive, encoders
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import measure
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.decoders.default import default_decoder
from cgt_jax.encoders import Encoder, optimized
from cgt_jax.models.base import Model, Population, population_size
from cgt_jax.pooling.design import Design, check_design

RANDOM_ENCODERS = (
    encoders.bernoulli,
    encoders.constant_column_weight,
    encoders.doubly_regular,
    encoders.near_constant_column_weight,
)


@pytree
@dataclass(frozen=True, eq=False)
class NonAdaptive:
    """One round: a fresh design for each chunk, decoded under ``prior``."""

    encoder: Encoder
    settings: tuple[tuple[str, Any], ...] = field(metadata=STATIC)
    tests: int = field(metadata=STATIC)
    decoder: Decoder
    prior: Model
    assumed: Assay | None = None  # by default, the true assay

    def design(self, key: Array, noise: Assay) -> Design:
        told = {"noise": self.assumed or noise} if self.encoder is optimized else {}
        design = self.encoder(key, self.prior, self.tests, **dict(self.settings), **told)
        check_design(design)
        return design

    def first_design(self, seed: int, noise: Assay) -> Design | None:
        """That of the first chunk; or ``None`` if the encoder is blind to families."""
        if self.encoder in RANDOM_ENCODERS or not self.prior.n_families:
            return None
        return self.design(chunk_keys(jnp.uint32(seed), jnp.uint32(0))[1], noise)

    def with_default_decoder(self, seed: int, noise: Assay) -> NonAdaptive:
        """With the decoder that ``decode`` would choose for such a design."""
        if (design := self.first_design(seed, noise)) is None:
            return self
        return replace(self, decoder=default_decoder(design, self.prior, noise)())

    def with_design(self, design: Design) -> NonAdaptive:
        return replace(self, encoder=Fixed(design), settings=())


@pytree
@dataclass(frozen=True, eq=False)
class Fixed:
    """An encoder that always gives one design."""

    design: Design

    def __call__(self, key: Array, population: Population, tests: int) -> Design:
        return self.design


@dataclass(frozen=True, eq=False)
class Cell:
    """Everything that decides a cell's counts, and the ``parameters`` that label its row."""

    parameters: dict[str, Any]
    seed: int
    chunk_size: int
    model: Any
    noise: Assay
    strategy: Any
    defaults: dict[str, Any] = field(default_factory=dict)
    """Further labels, for settings that were left out. The journal does not hold them."""

    @property
    def members(self) -> int:
        return population_size(getattr(self.model, "counterpart", self.model))


def default_chunk_size(n_members: int) -> int:
    """Trials that share a design: few for small populations, whose designs differ the most."""
    wanted = min(max(n_members // 2, 32), 512)
    return max(1, min(1 << (wanted - 1).bit_length(), 2**23 // n_members))


def chunk_keys(seed: Array, chunk: Array) -> Array:
    """For the model, the strategy and the noise."""
    return jax.random.split(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), chunk), 3)


def step(keys: Array, size: int, model: Any, noise: Assay, strategy: Any) -> Array:
    """Sample, encode, measure, decode and count. The keys and model alone decide the
    populations.
    """
    model_key, strategy_key, noise_key = keys
    infected = model.sample(model_key, (size,))
    if isinstance(strategy, NonAdaptive):
        design = strategy.design(strategy_key, noise)
        results = measure(noise_key, design, infected, noise)
        assumed = noise if strategy.assumed is None else strategy.assumed
        posterior = decode(design, results, strategy.prior, assumed, strategy.decoder)
        calls, converged = posterior.calls, posterior.converged
        tests, rounds = jnp.full(size, design.n_tests), jnp.ones(size, jnp.int32)
    else:
        calls, tests, rounds, converged = adaptive.run(strategy_key, strategy, infected, noise)
    cases, flagged, missed = (x.sum(1) for x in (infected, calls & ~infected, infected & ~calls))
    columns = [
        cases,
        flagged,
        missed,
        flagged + missed == 0,
        flagged > 0,
        ~converged,
        tests,
        rounds,
    ]
    return jnp.stack([column.astype(jnp.int32) for column in columns], axis=1)
