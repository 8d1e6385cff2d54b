"""Results that are given as log-likelihood ratios."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.evidence import LEAST_LIKELIHOOD, Evidence, Traits
from cgt_jax.base import checks, validity
from cgt_jax.base.pytree import pytree
from cgt_jax.base.types import Readings


class SoftResults(NamedTuple):
    """Graded test results, to pass to ``decode`` in place of hard ones.

    Attributes:
        log_likelihood_ratios: log P(reading | pool is hit) - log P(reading | pool is clean),
            (..., tests). 0 is no evidence, and an infinity is certainty.
    """

    log_likelihood_ratios: Readings


@pytree
@dataclass(frozen=True, eq=False)
class Ratios(Evidence):
    """Its ``results`` are the log-likelihood ratios."""

    @classmethod
    def of(cls, values: Array, mask: Array, flags: validity.Flags) -> Ratios:
        checks.every("log_likelihood_ratios", values, validity.is_number, "numbers")
        return cls(validity.screen(jnp.asarray(values, float), validity.is_number, 0, flags), mask)

    @property
    def traits(self) -> Traits:
        return Traits("SoftResults")

    @property
    def positive(self) -> Array:
        return self.mask & (self.results > 0)

    @property
    def negative(self) -> Array:
        return self.mask & (self.results < 0)

    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        # The larger is 1, so that neither overflows. Both branches stay finite for gradients.
        up = self.results > 0
        smaller = jnp.exp(jnp.where(up, -self.results, self.results))
        smaller = jnp.where(jnp.isinf(self.results), 0.0, jnp.maximum(smaller, LEAST_LIKELIHOOD))
        return jnp.where(up, smaller, 1.0), jnp.where(up, 1.0, smaller)

    def log_scale(self) -> Array:
        return jnp.where(self.positive & jnp.isfinite(self.results), self.results, 0.0)
