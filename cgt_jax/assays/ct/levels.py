"""The distribution of infected samples' Ct values, in standard units, and its discrete levels."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cgt_jax.base.pytree import STATIC, pytree

Quantiles = tuple[float, ...] | None
"""The standardised Ct at each of ``_SCORES``, or ``None`` for a normal distribution."""

LN2 = math.log(2)
_RANGE = 60.0  # cycles either side of the mean, within which loads stay finite in float32
# One more level at each end stands for samples that the distribution rules out. Without it, a very
# strong sample would be taken for an outlier in all its pools, and called healthy.
_TAIL_SHARE, _TAIL_OFFSET, _TAIL_SD = 1e-4, 7.0, 6.0
_SCORES = np.linspace(-4.5, 4.5, 721)  # of a standard normal variable
GRID = np.linspace(-12, 12, 961)  # of standardised Ct values
_SMOOTHING = 0.08  # in the same unit; a gap between the samples does not rule a load out


class Intervals(NamedTuple):
    shares: Float[np.ndarray, " levels"]
    means: Float[np.ndarray, " levels"]
    variances: Float[np.ndarray, " levels"]


def quantiles_of(standardised: Float[np.ndarray, " samples"]) -> Quantiles:
    from scipy.special import ndtr

    return tuple(np.quantile(standardised, ndtr(_SCORES), method="hazen").round(6).tolist())


def from_scores(quantiles: Quantiles, scores: Float[Array, "*any"]) -> Float[Array, "*any"]:
    """Turn standard normal draws into draws of the distribution."""
    if quantiles is None:
        return scores
    place = (jnp.clip(scores, _SCORES[0], _SCORES[-1]) - _SCORES[0]) / float(np.diff(_SCORES)[0])
    below = jnp.minimum(place.astype(jnp.int32), len(quantiles) - 2)
    table = jnp.asarray(quantiles, scores.dtype)
    return table[below] + (place - below.astype(place.dtype)) * (table[below + 1] - table[below])


@functools.lru_cache(maxsize=64)
def intervals(quantiles: Quantiles, count: int, even: bool) -> Intervals:
    """Cut the distribution into intervals of ``even`` width, or with the least variance in them.

    The latter asks for a density of intervals in proportion to the cube root of the distribution's
    (Panter and Dite, "Quantization distortion in pulse-count modulation").
    """
    values = _SCORES if quantiles is None else np.array(quantiles)
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    steps = np.gradient(values) + 1e-9
    density = steps if even else np.cbrt(weights * steps**2)
    level = ((np.cumsum(density) - density / 2) / density.sum() * count).astype(int)
    shares = np.maximum(np.bincount(level, weights, count), 1e-12)
    means = np.bincount(level, weights * values, count) / shares
    variances = np.bincount(level, weights * (values - means[level]) ** 2, count) / shares
    return Intervals(shares, means, variances)


@functools.lru_cache(maxsize=64)
def share_above(quantiles: Quantiles) -> Float[np.ndarray, " grid"]:
    """Of the standardised Ct values, above each point of the ``GRID``."""
    from scipy.special import ndtr

    if quantiles is None:
        return ndtr(-GRID)
    weights = np.exp(-(_SCORES**2) / 2)
    return ndtr((np.array(quantiles)[None] - GRID[:, None]) / _SMOOTHING) @ weights / weights.sum()


def _scores(
    quantiles: Quantiles, shares: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "2 levels"]:
    """The slope of each interval's log share, as the distribution shifts and as it stretches."""
    below = 1 - share_above(quantiles)
    edges = np.interp(np.cumsum(shares)[:-1], below, GRID)
    density = np.interp(edges, GRID, np.gradient(below, GRID))
    return -np.diff(np.pad([density, edges * density], ((0, 0), (1, 1)))) / shares


class Levels(NamedTuple):
    """The states of an infected member, from the strongest to the weakest."""

    log_level_prior: Float[Array, "levels *lanes"]
    cts: Float[Array, "levels *lanes"]
    loads: Float[Array, "levels *lanes"]  # over that at the mean Ct
    variances: Float[Array, "levels *lanes"]  # of the log of the load, within a level


@pytree
@dataclass(frozen=True, eq=False)
class LoadDistribution:
    mean: Array
    sd: Array
    quantiles: Quantiles = field(metadata=STATIC)
    count: int = field(metadata=STATIC)  # of its levels
    even: bool = field(default=False, metadata=STATIC)
    shift: Array | None = None  # see ``with_fixed_levels``
    stretch: Array | None = None

    def with_fixed_levels(self) -> LoadDistribution:
        """The same, but a derivative in ``mean`` or ``sd`` moves the levels' shares, not their Ct.

        A level that moves crosses the bands of ``rule.py``, where the likelihood has small jumps.
        Its slope between them is no guide to the whole.
        """
        mean, sd = jax.lax.stop_gradient((self.mean, self.sd))
        unit = jnp.maximum(sd, 1e-3)
        shift = (self.mean - mean) / unit
        stretch = (self.sd - sd) / unit
        return replace(self, mean=mean, sd=sd, shift=shift, stretch=stretch)

    def load(self, scores: Array) -> Array:
        """Samples' loads over that at the mean Ct, from standard normal draws."""
        sd = jnp.broadcast_to(self.sd, scores.shape)
        return to_load(sd * from_scores(self.quantiles, scores))

    def levels(self) -> Levels:
        """For a tile."""
        inner, means, variances = intervals(self.quantiles, self.count - 2, self.even)
        edge = np.pad(np.zeros_like(inner), 1, constant_values=(-1, 1))

        def column(values: np.ndarray) -> Array:
            return jnp.asarray(values[:, None], float)

        cycles = column(np.pad(means, 1, "edge")) * self.sd + column(_TAIL_OFFSET * edge)
        spread = column(np.pad(variances, 1)) * self.sd**2 + column((_TAIL_SD * edge) ** 2)
        shares = np.pad(inner * (1 - 2 * _TAIL_SHARE), 1, constant_values=_TAIL_SHARE)
        log_level_prior = column(np.log(shares))
        if self.shift is not None and self.stretch is not None:
            by_shift, by_stretch = (column(np.pad(x, 1)) for x in _scores(self.quantiles, inner))
            log_level_prior += by_shift * self.shift + by_stretch * self.stretch
            log_level_prior = jax.nn.log_softmax(log_level_prior, 0)
        return Levels(log_level_prior, self.mean + cycles, to_load(cycles), spread * LN2**2)


def to_load(cycles: Array) -> Array:
    return jnp.exp2(-jnp.clip(cycles, -_RANGE, _RANGE))
