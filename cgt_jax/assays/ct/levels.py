"""The distribution of infected samples' Ct values, in standard units, and its discrete levels."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

Quantiles = tuple[float, ...] | None
"""The standardised Ct at each of ``_SCORES``, or ``None`` for a normal distribution."""

_SCORES = np.linspace(-4.5, 4.5, 721)  # of a standard normal variable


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
def intervals(quantiles: Quantiles, count: int) -> Intervals:
    """Cut the distribution into intervals, with the least variance within them.

    That asks for a density of intervals in proportion to the cube root of the distribution's
    (Panter and Dite, "Quantization distortion in pulse-count modulation").
    """
    values = _SCORES if quantiles is None else np.array(quantiles)
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    density = np.cbrt(weights * (np.gradient(values) + 1e-9) ** 2)
    level = ((np.cumsum(density) - density / 2) / density.sum() * count).astype(int)
    shares = np.maximum(np.bincount(level, weights, count), 1e-12)
    means = np.bincount(level, weights * values, count) / shares
    variances = np.bincount(level, weights * (values - means[level]) ** 2, count) / shares
    return Intervals(shares, means, variances)
