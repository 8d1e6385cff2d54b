"""One point of a sweep."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from cgt_jax import encoders
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.decode import Decoder
from cgt_jax.decoders.default import default_decoder
from cgt_jax.decoders.family.decoder import FamilyBP
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.encoders import Encoder, optimized
from cgt_jax.experiments.run.importance import Tilt
from cgt_jax.models.base import Model, Population, population_size, prior_of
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
    decoder: Decoder | None
    prior: Model
    assumed: Assay | None = None  # by default, the true assay
    threshold: float | None = None  # the probability above which a member is called

    def design(self, key: Array, noise: Assay) -> Design:
        told = {"noise": self.assumed or noise} if self.encoder is optimized else {}
        design = self.encoder(key, self.prior, self.tests, **dict(self.settings), **told)
        check_design(design)
        return design

    def default_decoder(self, seed: int, noise: Assay) -> type[LBP | FamilyBP]:
        """The one that ``decode`` chooses for the first chunk's design.

        One decoder serves the whole cell, so that its row can name it. The random encoders share
        pools only by chance, which says nothing of their other designs, and so keep ``LBP``.
        """
        if self.encoder in RANDOM_ENCODERS:
            return LBP
        design = self.design(Keys.of(seed, 0).strategy, noise)
        kind = default_decoder(design, prior_of(self.prior), traits_of(self.assumed or noise))
        if kind is None:
            raise UsageError("a sweep cannot run inside jit")
        return kind

    def with_default_decoder(self, seed: int, noise: Assay) -> NonAdaptive:
        return replace(self, decoder=self.default_decoder(seed, noise)())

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
    tilt: Tilt | None = None
    """For importance sampling."""
    brief: bool = False
    """Whether so few trials are run that it pays to compile with less optimisation."""
    afresh: bool = False
    """Whether it has an id of its own, apart from suspect counts of the same cell."""
    with_lbp: Cell | None = None
    """If ``FamilyBP`` is this cell's decoder by default: the cell with ``LBP``, which is how
    journals before version 0.4 hold it."""

    @property
    def members(self) -> int:
        return population_size(getattr(self.model, "counterpart", self.model))


def default_chunk_size(n_members: int, weighted: bool = False) -> int:
    """Trials that share a design: few for small populations, whose designs differ the most.

    Importance sampling does not reduce the variance between designs, so it draws more of them.
    """
    wanted = min(max(n_members // 2, 32), 128 if weighted else 512)
    return max(1, min(1 << (wanted - 1).bit_length(), 2**23 // n_members))


class Keys(NamedTuple):
    model: Array
    strategy: Array
    noise: Array

    @classmethod
    def of(cls, seed: ArrayLike, chunk: ArrayLike) -> Keys:
        key = jax.random.key(jnp.uint32(seed), impl="threefry2x32")
        return cls(*jax.random.split(jax.random.fold_in(key, jnp.uint32(chunk)), 3))
