"""What the tests said."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Shaped

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.ct.assay import Pooled
from cgt_jax.base.pytree import pytree

_LEAST = 1e-37  # a likelihood that is not zero stays so


class Scores(NamedTuple):
    """Readings, with an assay's log-likelihoods of them."""

    readings: Shaped[Array, "... tests"]
    if_clean: Float[Array, "... tests"]
    if_hit: Float[Array, "... tests"]

    @property
    def larger(self) -> Array:
        top = jnp.maximum(self.if_clean, self.if_hit)
        return jnp.where(jnp.isfinite(top), top, 0.0)

    def _likelihoods(self, positive: Array) -> tuple[Array, Array]:
        def scaled(log: Array) -> Array:
            finite = jnp.isfinite(log)
            ratio = jnp.exp(jnp.where(finite, log, self.larger) - self.larger)
            return jnp.where(finite, jnp.maximum(ratio, _LEAST), 0.0)

        return scaled(self.if_clean), scaled(self.if_hit)


@pytree
@dataclass(frozen=True, eq=False)
class Evidence:
    """The test outcomes that ``decode`` hands to a decoder. You never build one yourself.

    Every array broadcasts to (populations, tests).
    """

    _results: Array  # booleans, or log-likelihood ratios
    _mask: Array
    _noise: Noise | Scores
    _ct: Pooled | None = None

    @property
    def positive(self) -> Bool[Array, "populations tests"]:
        """Tests that were run and read positive."""
        return jnp.asarray(self._mask & (self._results > 0 if self._soft else self._results))

    @property
    def negative(self) -> Bool[Array, "populations tests"]:
        """Tests that were run and read negative."""
        return jnp.asarray(self._mask & (self._results < 0 if self._soft else ~self._results))

    @property
    def readings(self) -> Shaped[Array, "populations tests"]:
        """The results as they were given, such as Ct values. Ignore those of tests not run."""
        given = self._noise.readings if isinstance(self._noise, Scores) else self._results
        return jnp.broadcast_to(given, self._results.shape)

    def likelihoods(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Score each outcome.

        Returns:
            P(reading) if the pool is clean, and if it is hit, up to a common factor. Both are 1 for
            a test that was not run.
        """
        if self._soft:
            # The larger is 1, so that neither overflows. Both branches stay finite for gradients.
            up = self._results > 0
            smaller = jnp.exp(jnp.where(up, -self._results, self._results))
            smaller = jnp.where(jnp.isinf(self._results), 0.0, jnp.maximum(smaller, _LEAST))
            clean, hit = jnp.where(up, smaller, 1.0), jnp.where(up, 1.0, smaller)
        else:
            clean, hit = self._noise._likelihoods(self._results)
        return jnp.where(self._mask, clean, 1.0), jnp.where(self._mask, hit, 1.0)

    def _log_scale(self) -> Array:
        """The log of the factor that ``likelihoods`` leaves out."""
        if isinstance(self._noise, Scores):
            return jnp.where(self._mask, self._noise.larger, 0.0)
        if not self._soft:
            return jnp.zeros(self._results.shape)
        counted = self._mask & (self._results > 0) & jnp.isfinite(self._results)
        return jnp.where(counted, self._results, 0.0)

    @property
    def _soft(self) -> bool:
        return self._results.dtype != bool


class SoftResults(NamedTuple):
    """Graded test results, to pass to ``decode`` in place of hard ones.

    Attributes:
        log_likelihood_ratios: log P(reading | pool is hit) - log P(reading | pool is clean),
            (..., tests). 0 is no evidence, and an infinity is certainty.
    """

    log_likelihood_ratios: ArrayLike
