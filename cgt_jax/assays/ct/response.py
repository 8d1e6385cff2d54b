"""How a well's reading depends on the load in its pool, and how replicate wells merge."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, Bool, Float, Shaped

from cgt_jax.assays.ct.levels import LN2, Levels, LoadDistribution, to_load
from cgt_jax.assays.evidence import Pools
from cgt_jax.base import batch
from cgt_jax.base.numerics import MAX_PRODUCT, safe_log
from cgt_jax.base.rows import Segments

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


# Merging the wells of pools that have the same members.
#
# Such wells read one load, so their likelihoods multiply before the load is summed out. As separate
# factors they would close loops, round which belief propagation counts a positive pool twice.
#
# The product is again given the form of one ``Response``, up to a constant factor. It is exact for
# a single well, at no load, and far above the readings. In between it depends on what was read:
#
# - Ct values that agree give one normal density, at their weighted mean.
# - If they disagree, an outlying well is likelier, and one broad density covers them all.
# - Wells that all read yes, or all read no, give one normal tail.
# - Some of each give a narrow density at the limit, where they are most likely to differ.

_LOG_LEAST = -math.log(MAX_PRODUCT)  # stands for the log of a rate of 0


class _Wells(NamedTuple):
    """Sums over each pool's positive replicates, or over its negative ones."""

    number: Pools
    centre: Pools  # the weighted mean of the log of the load that they read, or of their limit
    variance: Pools  # of one well
    misfit: Pools  # the sum of their squared z-scores about the centre
    log_floor: Pools  # log P(their readings), where the shape is 0
    log_top: Pools  # and where it is 1
    log_scale: Pools
    log_peak: Pools  # of a product of normal densities, each at its own mean

    @classmethod
    def of(cls, copies: Segments, wells: Response, chosen: Bool[Array, " pools"]) -> _Wells:
        def total(values: Array | float) -> Pools:
            return copies.sum(jnp.where(chosen, values, 0.0).astype(float))

        count = total(1.0)
        log_loads = -jnp.log(wells.unit)
        precision = jnp.where(count > 0, total(1 / wells.variance), 1.0)
        centre = total(log_loads / wells.variance) / precision
        return cls(
            count,
            centre,
            jnp.maximum(count, 1) / precision,
            total((log_loads - copies.spread(centre)) ** 2 / wells.variance),
            total(_log(wells.floor)),
            total(_log(wells.floor + wells.scale)),
            total(_log(wells.scale)),
            total(_log(wells.scale) - jnp.log(wells.variance) / 2),
        )


class _Merged(NamedTuple):
    """A ``Response`` whose likelihoods are logarithms."""

    centre: Pools
    variance: Pools
    side: Pools | float
    log_floor: Pools
    log_scale: Pools
    log_if_clean: Pools


def merge_replicates(copies: Segments, wells: Response) -> tuple[Response, Pools]:
    """For one population: at the first of each set of ``copies``, the response of them all.

    Also gives the log of the factor that each response leaves out.
    """
    run = wells.scale > 0
    negative = wells.side < 0
    yes, no = _Wells.of(copies, wells, run & ~negative), _Wells.of(copies, wells, run & negative)
    has_cts = copies.sum((run & (wells.side == 0)).astype(float)) > 0
    at_centre = wells.shape(copies.spread(yes.centre) + jnp.log(wells.unit), 0.0)
    log_misses = copies.sum(
        jnp.where(run & negative, _log(wells.floor + wells.scale * at_centre), 0.0)
    )

    cases = [has_cts, no.number == 0, yes.number == 0]
    choices = (
        _of_cts(yes, no, log_misses),
        _unanimous(yes, 1.0),
        _unanimous(no, -1.0),
        _split(yes, no),
    )
    merged = _Merged(
        *(jnp.select(cases, parts[:-1], parts[-1]) for parts in zip(*choices, strict=True))
    )

    logs = merged.log_floor, merged.log_scale, merged.log_if_clean
    largest = jax.lax.stop_gradient(jnp.max(jnp.stack(logs), 0))
    floor, scale, if_clean = (jnp.exp(jnp.maximum(x - largest, _LOG_LEAST)) for x in logs)
    shape_if_clean = (if_clean - floor) * jnp.exp(-jnp.log(scale))
    side = jnp.asarray(merged.side)
    response = Response(
        jnp.exp(-merged.centre), merged.variance, side, floor, scale, shape_if_clean
    )
    return response, largest


def merge_for_nodes(copies: Segments, wells: Response, has_values: bool) -> Response:
    """For a tile: the same, where a positive's ``floor`` is its likelihood if nobody explains it.

    If a yes and a no disagree, a well has failed or the load is near the limit. Either way
    somebody explains the yes.
    """
    merged, _ = jax.vmap(functools.partial(merge_replicates, copies), 1, 1)(wells)
    was_run = copies.sum_tile((wells.scale > 0).astype(float))[:-1] > 0
    if_clean = jnp.maximum(merged.floor + merged.scale * merged.if_clean, 0.0)
    floor = jnp.where(merged.side < 0, merged.floor, if_clean)
    disagree = (merged.side == 0) & (not has_values)
    scale = jnp.where(disagree, jnp.maximum(merged.floor, merged.scale), merged.scale)
    return merged._replace(
        floor=jnp.where(was_run, floor, 1.0), scale=jnp.where(was_run, scale, 0.0)
    )


def _of_cts(yes: _Wells, no: _Wells, log_misses: Pools) -> _Merged:
    """``log_misses`` is log P(the negative readings) at the load that the positive ones read."""
    count = jnp.maximum(yes.number, 1)
    if_all_right = yes.log_peak + (jnp.log(yes.variance / count) - yes.misfit) / 2
    if_one_right = jnp.log(count) + (yes.log_scale + (count - 1) * yes.log_floor) / count
    agree = (if_all_right >= if_one_right) | (count == 1)
    return _Merged(
        yes.centre,
        yes.variance * jnp.where(agree, 1 / count, 1 + yes.misfit / count),
        0.0,
        yes.log_floor + no.log_floor,
        jnp.logaddexp(if_all_right, jnp.where(count == 1, -jnp.inf, if_one_right)) + log_misses,
        yes.log_floor + no.log_top,
    )


def _unanimous(wells: _Wells, side: float) -> _Merged:
    """All wells are on one side of the limit if the one with the worst noise is; take its median.

    With no well at all, the floor is the top, and the response says nothing.
    """
    worst = ndtri(0.5 ** (1 / jnp.maximum(wells.number, 1)))
    return _Merged(
        wells.centre + side * worst * jnp.sqrt(wells.variance),
        wells.variance,
        side,
        wells.log_floor,
        wells.log_top + _log(-jnp.expm1(wells.log_floor - wells.log_top)),
        wells.log_floor if side > 0 else wells.log_top,
    )


def _split(yes: _Wells, no: _Wells) -> _Merged:
    """The integral of Phi^j (1 - Phi)^k is near B(j, k) / sqrt(pi), and is that for j = k = 1."""
    j, k = jnp.maximum(yes.number, 1), jnp.maximum(no.number, 1)
    log_area = gammaln(j) + gammaln(k) - gammaln(j + k) + jnp.log(yes.variance / math.pi) / 2
    return _Merged(
        yes.centre,
        yes.variance,
        0.0,
        yes.log_top + no.log_floor,
        yes.log_scale + no.log_scale + log_area - math.log(2 * math.pi) / 2,
        yes.log_floor + no.log_top,
    )


def _log(x: Array) -> Array:
    return safe_log(x, _LOG_LEAST)
