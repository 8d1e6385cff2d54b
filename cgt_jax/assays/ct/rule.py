"""The pool's rule for an assay in which loads add.

A member is healthy or has one of K levels of load, so a message holds K log-ratios, each of a level
over healthy. A pool's message to a member with load x is

    mu(x) = E P(reading | x + S),    where S is the total load of the pool's other members.

Loads span many orders of magnitude, so no one normal distribution fits S. It is a mixture instead,
with one component for each band of load, relative to the reading, that the strongest of the others
may be in. Given that no member is above a band, the members are still independent. So that event's
log-probability, and the mean and variance of S under it, are sums over members, and a member's own
part can be taken out of the pool's total. Each component then gets its exact mean and variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgt_jax.assays.ct.levels import Levels
from cgt_jax.assays.ct.response import Response
from cgt_jax.base.numerics import MAX_ODDS, MAX_RATIO
from cgt_jax.base.pytree import stacked
from cgt_jax.base.rows import Segments, reduce

LevelEdges = Float[Array, "levels *edges"]
Weights = Float[Array, "weights *edges"]

_CAP = 3.5  # the last band ends this many standard deviations above the reading
_MOST_SPREAD = 4.0  # of a component's variance over its mean squared
_FAINT_SPREAD = 0.25
"""For the lowest band, whose loads span many orders of magnitude but cannot reach the reading. With
a wider one its normal tail does, and outweighs the true cause of an unusually strong reading."""
_EXTREME = 2.0**30  # loads further than this from the reading are alike


class AddedLoads(NamedTuple):
    response: Response
    levels: Levels
    cap: Float[Array, " pools"]
    faint_spread: Float[Array, ""]
    """The most variance, over its mean squared, of the component in the lowest band."""
    log_factors: Float[Array, " pools"] | None = None
    """Of any factor that the responses leave out."""

    @classmethod
    def of(cls, response: Response, levels: Levels) -> AddedLoads:
        within = (jnp.exp(levels.log_level_prior) * levels.variances).sum(0, keepdims=True)
        cap = jnp.exp(_CAP * jnp.sqrt(response.variance + within))
        return cls(response, levels, jax.lax.stop_gradient(cap), jnp.full(1, _FAINT_SPREAD))

    @property
    def log_level_prior(self) -> Float[Array, " levels"]:
        return self.levels.log_level_prior

    @property
    def cts(self) -> Float[Array, " levels"]:
        return self.levels.cts

    def weights(self, edges: Segments, to_pools: LevelEdges) -> Weights:
        """What allowing each further band adds to -log P(healthy), and to the load's moments."""
        odds = jnp.exp(jnp.minimum(to_pools, math.log(MAX_ODDS)))
        load, variance = self._loads(edges)
        square = load * load * (1 + variance)
        mass = jnp.ones(())
        weights = []
        mean = spread = low = jnp.zeros(())
        for high in _bands(self._caps(edges)[None]):
            inside = jnp.where((load > low) & (load <= high), odds, 0.0)
            more, first, second = (x.sum(0) for x in (inside, inside * load, inside * square))
            total = mass + more
            shift = (first - more * mean) / total
            widening = (second - 2 * first * mean + more * (mean**2 - spread)) / total - shift**2
            weights += [jnp.log1p(more / mass), shift, widening]
            mass = total
            mean = mean + shift
            spread = spread + widening
            low = high
        above = jnp.where(load > low, odds, 0.0).sum(0)
        return jnp.stack([*weights, jnp.log1p(above / mass)])

    def messages(
        self, edges: Segments, totals: Float[Array, "weights pools"], weights: Weights
    ) -> Array:
        infected, healthy = self._likelihoods(edges, edges.spread(totals) - weights)
        return jnp.log(infected / healthy[None])

    def log_likelihoods(self, totals: Float[Array, "weights pools"]) -> Float[Array, " pools"]:
        """That of one more member who is healthy."""
        logs = jnp.log(self._likelihoods(Segments.each_alone(totals.shape[1]), totals)[1])
        return logs if self.log_factors is None else logs + self.log_factors

    def _likelihoods(self, edges: Segments, others: Weights) -> tuple[LevelEdges, Array]:
        """mu at each level's load and at none, given the total weights of the other members."""
        response = jax.tree.map(edges.spread, self.response)
        response = response._replace(variance=jnp.where(edges.used, response.variance, 1.0))
        wide = jax.tree.map(lambda x: x[None], response)
        load, variance = self._loads(edges)
        clean, flooded, components = _mixture(others, self._caps(edges), self.faint_spread)

        base = flooded * response.if_flooded
        healthy = base + clean * response.if_clean
        log_load = jnp.log(load)
        infected = base[None] + clean[None] * wide.shape(log_load, variance)

        def of_component(share: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
            moments = _log_moments(load + mean[None], spread[None], load * load * variance)
            without = response.shape(*_log_moments(mean, spread, 0.0))
            return share[None] * wide.shape(*moments), share * without

        with_member, without = jax.vmap(of_component)(*stacked(components))
        infected, healthy = infected + reduce(with_member), healthy + reduce(without)

        def likelihood(of: Response, shape: Array) -> Array:
            return jnp.maximum(of.floor + of.scale * shape, 1 / MAX_RATIO)

        return likelihood(wide, infected), likelihood(response, healthy)

    def _caps(self, edges: Segments) -> Array:
        """The end of each edge's last band. Padding needs one above 0 too, or it would give NaN."""
        return jnp.where(edges.used, edges.spread(self.cap), 1.0)

    def _loads(self, edges: Segments) -> tuple[LevelEdges, LevelEdges]:
        """Each level's load over that of the reading, and the variance of its log."""
        shape = (-1,) + (1,) * edges.ids.ndim
        load = self.levels.loads.reshape(shape) * edges.spread(self.response.unit)[None]
        return jnp.clip(load, 1 / _EXTREME, _EXTREME), self.levels.variances.reshape(shape)


def _bands(cap: Array) -> list[Array]:
    """The upper ends of the bands, as multiples of the reading's load."""
    return [jnp.asarray(0.2), jnp.asarray(0.6), jnp.sqrt(jnp.sqrt(cap)), cap]


def _log_moments(mean: Array, others: Array, members: Array | float) -> tuple[Array, Array]:
    """The mean and variance of a total load's log, from the variances of its two parts.

    A level's load is already the one at its mean log, so only the others' part shifts the mean.
    """
    scale = 1 / (mean * mean)
    return jnp.log(mean) - jnp.minimum(others * scale, 0.5) / 2, (others + members) * scale


def _mixture(
    others: Weights, cap: Array, faint_spread: Array
) -> tuple[Array, Array, list[tuple[Array, Array, Array]]]:
    """P(no other is infected), P(one is above the bands), and each band's share and moments."""
    hazards = [jnp.maximum(x, 0) for x in others[::3]]
    mean = jnp.zeros(())
    spread = jnp.zeros(())
    low = jnp.asarray(1 / _EXTREME)
    components = []
    for k, high in enumerate(_bands(cap)):
        reached = -jnp.expm1(-hazards[k])  # that somebody is in this band, given nobody above
        shift, widening = (x / jnp.maximum(reached, 1e-6) for x in others[3 * k + 1 : 3 * k + 3])
        # Rounding can ruin the moments of a very unlikely component, so keep them within its band.
        centre = jnp.maximum(mean + jnp.minimum(shift, 64 * high), low)
        most = (_MOST_SPREAD if k else faint_spread) * centre**2
        variance = jnp.clip(spread + widening - (1 - reached) * shift**2, 0, most)
        components.append((reached * jnp.exp(-sum(hazards[k + 1 :])), centre, variance))
        mean = mean + others[3 * k + 1]
        spread = spread + others[3 * k + 2]
        low = high
    return jnp.exp(-sum(hazards)), -jnp.expm1(-hazards[-1]), components
