"""How a well's reading depends on the load in its pool."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Shaped

from cgt_jax.assays.ct.levels import LN2, Levels, LoadDistribution, to_load
from cgt_jax.engine import batch

_OUTLIER_CYCLES = 30.0  # an outlying well's Ct is uniform over a range this wide


class Response(NamedTuple):
    """P(reading | the pool's total load), as ``floor + scale * shape(load, variance)``.

    For a Ct value the shape is a normal density, and for a yes or a no it is a normal tail.
    """

    unit: Float[Array, "*pools"]  # 1 over the load that gives this Ct, or the limit
    variance: Float[Array, "*pools"]  # of the log of the load, from the reading's noise
    side: Float[Array, "*pools"]  # 1 for a yes, -1 for a no, and 0 for a Ct value
    floor: Float[Array, "*pools"]
    scale: Float[Array, "*pools"]
    if_clean: Float[Array, "*pools"]  # the shape at no load

    def shape(self, log_load: Array, variance: Array | float) -> Array:
        """At the log of a load times ``unit``, which is uncertain by ``variance``."""
        precision = jax.lax.rsqrt(self.variance + variance)
        z = jnp.clip(log_load * precision, -9, 9)
        # The logistic function of this cubic is within 0.00015 of the normal distribution function.
        tail = self.side * z * (1.5976 + 0.070566 * z * z)
        power = jnp.exp(jnp.where(self.side == 0, -z * z / 2, jnp.minimum(tail, 30.0)))
        return power * jnp.where(self.side == 0, precision, 1 / (1 + power))

    @property
    def if_flooded(self) -> Array:
        """The shape at a load far above the reading."""
        return jnp.maximum(self.side, 0)


class Pooled(NamedTuple):
    """Readings with all that is needed to score them."""

    readings: Shaped[Array, "..."]
    sizes: Shaped[Array, "..."]
    loads: LoadDistribution
    noise: Array
    limit: Array
    failure: Array
    outliers: Array

    @property
    def positive(self) -> Array:
        if self.readings.dtype == bool:
            return self.readings
        readings, limit = jnp.broadcast_arrays(self.readings, self.limit)
        return jnp.isfinite(readings) & (readings <= limit)

    def response(self, run: Array | bool = True) -> Response:
        """For a tile. A test that was not ``run`` has the same likelihood whatever it holds."""
        positive = self.positive
        cycles = jnp.minimum(self.limit, 1e4)
        side = jnp.where(positive, 1.0, -1.0)
        outlier = self.outliers
        scale = (1 - self.outliers) * (1 - self.failure)
        if self.readings.dtype != bool:
            cycles = jnp.where(positive, self.readings, cycles)
            side = jnp.minimum(side, 0)
            outlier = outlier / _OUTLIER_CYCLES
            scale = scale * jnp.where(positive, LN2 / math.sqrt(2 * math.pi), 1.0)
        floor = jnp.where(positive, outlier, (1 - self.outliers) * self.failure)
        dilution = jnp.log2(jnp.maximum(self.sizes, 1).astype(float))
        parts = (
            to_load(self.loads.mean + dilution - cycles),
            (LN2 * self.noise) ** 2 + 1e-4,
            side,
            jnp.where(run, floor, 1.0),
            jnp.where(run, scale, 0.0),
            jnp.maximum(-side, 0),
        )
        return Response(*(x.astype(float) for x in jnp.broadcast_arrays(*parts)))


@jax.jit
def score_alone(pooled: Pooled) -> tuple[Array, Array]:
    """log P(reading) if the pool is clean, and if it holds one infected member."""
    shape = batch.batch_shape(pooled)
    tile = jax.tree.map(jnp.transpose, batch.flatten(pooled, shape))
    response = tile.response()
    levels = tile.loads.levels()

    def add(total: Array, level: Levels) -> tuple[Array, None]:
        log_load = jnp.log(level.loads)[None] + jnp.log(response.unit)
        share = jnp.exp(level.log_level_prior)[None]
        return total + share * response.shape(log_load, level.variances[None]), None

    zeros = jnp.zeros((len(response.unit), math.prod(shape)))
    shapes = zeros + response.if_clean, jax.lax.scan(add, zeros, levels)[0]
    if_clean, if_hit = (response.floor + response.scale * x for x in shapes)
    logs = jnp.log(jnp.maximum(if_clean, 1e-30)), jnp.log(jnp.maximum(if_hit, 1e-30))
    return batch.unflatten((jnp.where(if_clean > 0, logs[0], -jnp.inf).T, logs[1].T), shape)
