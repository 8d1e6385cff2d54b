"""The exact pool rule for a test whose likelihood L depends on the pool's number of cases.

A pool's message is the ratio of E L(S + 1) to E L(S), where S counts the other members' cases.
The generating function of S is the product of their 1 - m + m z. At the roots of unity its
logarithm is a sum over members, so a member's own part can be taken out, and a discrete Fourier
transform gives the distribution.

In float32 that transform loses any count whose chance is below 1e-6, and a reading may be just
such a count. So each pool first *tilts* its members: it adds to their log-odds the constant that
makes the reading typical. The tilt is taken out again exactly, so it moves no fixed point. Where
the tilted count spreads beyond the transform's window, a normal distribution stands for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from cgt_jax.assays.terms import Edges, Pools
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import LOG_ZERO

Weights = Float[Array, "weights *edges"]
"""log E exp(tilt S); three tilted cumulants; and the transform's log moduli and angles."""

_WINDOW = 25  # counts. It is odd, since at z = -1 a member at even odds would give log 0.
_ANGLES = 2 * np.pi * np.arange(1, _WINDOW // 2 + 1) / _WINDOW
_WIDEST = 6.0  # the variance at which the window still holds five standard deviations each way
_MOST_TILT = 40.0
_BISECTIONS = 12
_LEAST = 1e-7  # of a sum over the window, relative to its largest term


class Response(Protocol):
    """L(c) = floor + shape(c). It is a pytree whose arrays have a value for each pool or edge."""

    @property
    def log_floor(self) -> Array: ...

    def log_shape(self, cases: Array) -> Array: ...

    def log_smoothed(self, mean: Array, variance: Array) -> Array:
        """The log of the shape's mean, for a normal number of cases."""

    def excess(self, mean: Array, tilt: Array) -> Array:
        """Above 0 if a tilt that gives this mean is too large. It grows with both."""


class CountRule(NamedTuple):
    """An ``EdgeRule``."""

    response: Response
    run: Pools
    sizes: Pools
    tilts: Pools
    centres: Pools  # of the window: the whole number nearest to the tilted mean

    @property
    def log_level_prior(self) -> None:
        return None

    @property
    def cts(self) -> None:
        return None

    def centred(self, to_pools: Sequence[tuple[Segments, Edges]]) -> CountRule:
        """With the tilts that suit these messages."""

        def means(tilts: Pools) -> Pools:
            parts = (x.sum(jax.nn.sigmoid(logits + x.spread(tilts))) for x, logits in to_pools)
            return sum(parts, jnp.zeros_like(tilts))

        def halve(k: Array, tilts: Pools) -> Pools:
            mean = means(tilts)
            too_large = (self.response.excess(mean, tilts) > 0) | (mean > self.sizes - 0.3)
            step = _MOST_TILT * 0.5 ** (k + 1).astype(float)
            return jnp.where(too_large & (mean > 0.3), tilts - step, tilts + step)

        to_pools = lax.stop_gradient(to_pools)
        tilts = lax.fori_loop(
            jnp.int32(0), jnp.int32(_BISECTIONS), halve, jnp.zeros_like(self.sizes)
        )
        tilts = lax.stop_gradient(jnp.where(self.run, tilts, 0.0))
        return self._replace(tilts=tilts, centres=jnp.round(means(tilts)))

    def weights(self, edges: Segments, to_pools: Edges) -> Weights:
        logits = jnp.clip(jnp.broadcast_to(to_pools, edges.ids.shape), -80.0, 80.0)
        tilted = logits + edges.spread(self.tilts)
        chance = jax.nn.sigmoid(tilted)
        variance = chance * jax.nn.sigmoid(-tilted)
        scale = jnp.logaddexp(
            jax.nn.log_sigmoid(-logits), jax.nn.log_sigmoid(logits) + edges.spread(self.tilts)
        )
        cosines, sines = (_per_angle(x, chance) for x in (np.cos(_ANGLES), np.sin(_ANGLES)))
        log_moduli = jnp.log1p(2 * variance[None] * (cosines - 1)) / 2
        angles = jnp.arctan2(chance[None] * sines, 1 + chance[None] * (cosines - 1))
        return jnp.concatenate(
            [jnp.stack([scale, chance, variance, variance * (1 - 2 * chance)]), log_moduli, angles]
        )

    def messages(
        self, edges: Segments, totals: Float[Array, "weights pools"], weights: Weights
    ) -> Edges:
        pools = jnp.minimum(edges.ids, edges.count - 1)
        others = edges.spread(totals) - weights
        healthy, infected = self._log_likelihoods(pools, others, (0, 1))
        return jnp.where(edges.used & self.run[pools], infected - healthy, 0.0)

    def log_likelihoods(self, totals: Float[Array, "weights pools"]) -> Pools:
        (logs,) = self._log_likelihoods(jnp.arange(totals.shape[1]), totals, (0,))
        return jnp.where(self.run, logs, 0.0)

    def _log_likelihoods(self, pools: Array, others: Weights, own: Sequence[int]) -> list[Array]:
        """log E L(S + s) for each s of ``own``, where the totals of S are ``others``."""
        scale, mean, variance, skew = others[:4]
        moduli = jnp.exp(jnp.minimum(others[4 : 4 + _ANGLES.size], 0.0))
        tilt = self.tilts[pools]
        centre = self.centres[pools]
        angles = others[4 + _ANGLES.size :] - _per_angle(_ANGLES, centre) * centre[None]
        real = moduli * jnp.cos(angles)
        imaginary = moduli * jnp.sin(angles)
        response = jax.tree.map(lambda x: x[pools], self.response)
        top, terms = self._window()
        wide = jnp.maximum(variance, _WIDEST)
        mode = mean - skew / (2 * wide)  # the tilt has put the reading near it
        found = []
        for cases in own:
            phases = _ANGLES[:, None] * (np.arange(_WINDOW) - _WINDOW // 2 - cases)
            by_cosine, by_sine = (
                jnp.matmul(f(phases).astype(terms.dtype), terms, precision="highest")[:, pools]
                for f in (np.cos, np.sin)
            )
            total = terms.sum(0)[pools] + 2 * (real * by_cosine + imaginary * by_sine).sum(0)
            exact = (
                jnp.log(jnp.maximum(total / _WINDOW, _LEAST)) + top[pools] + tilt * (cases - centre)
            )
            untilted = mode + cases - tilt * wide
            normal = response.log_smoothed(untilted, wide) + tilt * (tilt * wide / 2 - mode)
            log_shape = scale + jnp.where(variance < _WIDEST, exact, normal)
            found.append(jnp.logaddexp(response.log_floor, log_shape))
        return found

    def _window(self) -> tuple[Pools, Float[Array, "window pools"]]:
        """The untilted shape around each centre: the log of its top, and its ratios to that."""
        offsets = jnp.arange(_WINDOW, dtype=float)[:, None] - _WINDOW // 2
        cases = self.centres[None] + offsets
        logs = jax.vmap(self.response.log_shape)(cases) - self.tilts[None] * offsets
        logs = jnp.where((cases >= 0) & (cases <= self.sizes[None]), logs, LOG_ZERO)
        top = lax.stop_gradient(logs.max(0))
        return top, jnp.exp(logs - top[None])


def _per_angle(values: Float[np.ndarray, " angles"], like: Array) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)
