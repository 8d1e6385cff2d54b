"""The assay that reads Ct values, and dilutes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.ct.levels import Quantiles, from_scores, intervals, quantiles_of
from cgt_jax.base import checks, draws, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, is_traced, pytree
from cgt_jax.base.types import Rate, Readings, Setting
from cgt_jax.engine import batch
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.sums import sum_to_pools

LN2 = math.log(2)
_LEAST_CT = 1e-3
_OUTLIER_CYCLES = 30.0  # an outlying well's Ct is uniform over a range this wide
_RANGE = 60.0  # cycles either side of the mean, within which loads stay finite in float32
# One more level at each end stands for samples that the distribution rules out. Without it, a very
# strong sample would be taken for an outlier in all its pools, and called healthy.
_TAIL_SHARE, _TAIL_OFFSET, _TAIL_SD = 1e-4, 7.0, 6.0


def _is_cycles(x: Array) -> Array:
    return (x > 0) & (x < 1000)


def _is_spread(x: Array) -> Array:
    return (x >= 0) & (x <= 20)


def _is_ct(x: Array) -> Array:
    return x > 0


_CHECKS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "mean": (_is_cycles, "a number of cycles above 0"),
    "sd": (_is_spread, "from 0 to 20 cycles"),
    "noise": (_is_spread, "from 0 to 20 cycles"),
    "limit": (_is_ct, "a number of cycles above 0"),
    "failure": (validity.is_rate, "in [0, 1]"),
    "outliers": (validity.is_rate, "in [0, 1]"),
}


@pytree
@dataclass(frozen=True, eq=False)
class CtAssay:
    r"""Quantitative PCR. Loads add in a pool, and are diluted by its size.

    Each infected member $i$ has one Ct $c_i$, which it would show if tested alone. A pool of $m$
    members reads

    $$ -\log_2 \Big(\frac{1}{m} \sum_i 2^{-c_i}\Big) + \mathcal{N}(0, \text{noise}^2), $$

    or ``inf`` if it holds no infected member, if that is above ``limit``, or if the well fails.
    ``decode`` takes such Ct values. It also takes booleans, for yes-or-no results under dilution.

    Args:
        mean: The mean of $c_i$, which is normal. Like every setting, a scalar or (..., 1).
        sd: Its standard deviation.
        noise: The standard deviation of a reading, in cycles; may be one for each test.
        limit: The highest Ct that is positive; likewise.
        failure: The probability that a pool reads negative whatever it holds; likewise.
        outliers: The share of wells that decoders allow to be positive, with any Ct, whatever they
            hold. ``measure`` simulates none.
        levels: How many levels of Ct ``LBP`` distinguishes. Its cost grows in proportion.
        quantitative: If false, ``measure`` gives booleans in place of Ct values.

    Examples:
        >>> import cgt_jax as cgt
        >>> design = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2]], 3)
        >>> assay, model = CtAssay(mean=25.0), cgt.IndependentModel(3, 0.1)
        >>> posterior = cgt.decode(design, [21.0, 31.0, 21.0], model, assay)
        >>> bool(posterior.calls[0]), round(float(posterior.ct[0]))
        (True, 20)
    """

    mean: Setting = 18.0
    sd: Setting = 4.8
    noise: Setting = 0.5
    limit: Setting = 38.0
    failure: Rate = 0.01
    _: KW_ONLY
    outliers: Rate = 0.001
    levels: int = field(default=24, metadata=STATIC)
    quantitative: bool = field(default=True, metadata=STATIC)
    _quantiles: Quantiles = field(default=None, metadata=STATIC, repr=False)

    def __post_init__(self) -> None:
        assign(self, levels=checks.integer("levels", self.levels, 4, 256), **self._settings())
        checks.instance("quantitative", self.quantitative, bool, "true or false")
        for name in ("mean", "sd"):
            checks.last_axis(name, getattr(self, name), 1, "population")
        if not is_traced(self.mean, self.sd, self.limit):
            median = self.mean + self.sd * (self._quantiles[360] if self._quantiles else 0.0)
            if np.any(np.asarray(median > self.limit)):
                warnings.warn(
                    f"the limit, {np.min(self.limit):g}, is below the Ct of most infected samples, "
                    "so they would be missed even if tested alone",
                    stacklevel=3,
                )

    @classmethod
    def from_samples(
        cls,
        ct_values: Setting,
        noise: Setting = 0.5,
        limit: Setting = 38.0,
        failure: Rate = 0.01,
        *,
        outliers: Rate = 0.001,
        levels: int = 24,
    ) -> CtAssay:
        """An assay whose samples' Ct values have an empirical distribution, in place of a normal.

        Args:
            ct_values: The Ct values of infected samples tested alone, (samples,).
            noise: As for the class.
            limit: Likewise.
            failure: Likewise.
            outliers: Likewise.
            levels: Likewise.

        Returns:
            The assay, with the samples' ``mean`` and ``sd``. Changing those shifts and stretches
            it.
        """
        if is_traced(ct_values):
            raise UsageError("ct_values must be concrete, not traced")
        values = np.asarray(checks.numbers("ct_values", ct_values), np.float64)
        if values.ndim != 1 or values.size < 2:
            raise UsageError(f"ct_values must list two or more samples, got shape {values.shape}")
        good = np.isfinite(values) & (values >= 0)
        checks.require("ct_values", values, good, "the finite Ct values of positive samples")
        mean, sd = values.mean(), values.std()
        shape = quantiles_of((values - mean) / sd) if sd else None
        return cls(
            mean, sd, noise, limit, failure, outliers=outliers, levels=levels, _quantiles=shape
        )

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[ArrayLike, "... members"]
    ) -> Shaped[Array, "... tests"]:
        """Each pool's Ct, with ``inf`` where nothing amplified; see ``Assay``."""
        load_key, noise_key, failure_key = jax.random.split(key, 3)
        infected = checks.numbers("infected", infected)
        shape = batch.batch_shape((infected, self))
        members = (*shape, design.n_members)
        own = _draw_loads(load_key, self, jnp.broadcast_to(infected, members))
        ct = _read(noise_key, failure_key, self, sum_to_pools(design, own), design.pool_sizes)
        return ct if self.quantitative else jnp.isfinite(ct)

    def log_likelihoods(
        self, design: Design, readings: Readings
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(reading) if the pool is clean, and if it holds one infected member; see ``Assay``.

        This is all that a decoder of your own is told. ``LBP`` and ``MCMC`` also use that a member
        has the same load in all its pools.
        """
        readings = checks.numbers("readings", readings)
        return _score(Pooled(jnp.asarray(readings), design.pool_sizes, self))

    def _settings(self) -> dict[str, Setting]:
        return {k: checks.real(k, getattr(self, k), *check) for k, check in _CHECKS.items()}

    def _checked(self, n_tests: int, flags: validity.Flags | None) -> CtAssay:
        settings = self._settings()
        for name, value in settings.items():
            checks.last_axis(name, value, n_tests, "test")
            if flags is not None:
                settings[name] = validity.screen(value, _CHECKS[name][0], 0.5, flags)
        return jax.tree.unflatten(jax.tree.structure(self), settings.values())

    def _map(self, rate: Callable[[Array], Array], cycles: Callable[[Array], Array]) -> CtAssay:
        """Transform the probabilities with one function and the other settings with another."""
        leaves = (
            (rate if good is validity.is_rate else cycles)(getattr(self, name))
            for name, (good, _) in _CHECKS.items()
        )
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _readings(self, values: Array, flags: validity.Flags) -> Array:
        """Checked readings: booleans, or Ct values."""
        if values.dtype == bool:
            return values
        expected = "Ct values above 0, with inf where nothing amplified; or booleans"
        values = checks.real("results", values, _is_ct, expected)
        return validity.screen(values, _is_ct, np.inf, flags)

    def _load(self, scores: Array) -> Array:
        """Samples' loads over that at the mean Ct, from standard normal draws."""
        sd = jnp.broadcast_to(self.sd, scores.shape)
        return _to_load(sd * from_scores(self._quantiles, scores))

    def _levels(self) -> Levels:
        """For a tile."""
        shares, means, variances = intervals(self._quantiles, self.levels - 2)
        edge = np.pad(np.zeros_like(shares), 1, constant_values=(-1, 1))

        def column(values: np.ndarray) -> Array:
            return jnp.asarray(values[:, None], float)

        cycles = column(np.pad(means, 1, "edge")) * self.sd + column(_TAIL_OFFSET * edge)
        spread = column(np.pad(variances, 1)) * self.sd**2 + column((_TAIL_SD * edge) ** 2)
        shares = np.pad(shares * (1 - 2 * _TAIL_SHARE), 1, constant_values=_TAIL_SHARE)
        return Levels(column(np.log(shares)), self.mean + cycles, _to_load(cycles), spread * LN2**2)


class Levels(NamedTuple):
    """The states of an infected member, from the strongest to the weakest."""

    log_shares: Float[Array, "levels *lanes"]
    cts: Float[Array, "levels *lanes"]
    loads: Float[Array, "levels *lanes"]  # over that at the mean Ct
    variances: Float[Array, "levels *lanes"]  # of the log of the load, within a level


class Response(NamedTuple):
    """P(reading | the pool's total load), as ``floor + scale * shape(load, variance)``.

    For a Ct value the shape is a normal density, and for a yes or a no it is a normal tail.
    """

    unit: Float[Array, "*pools"]  # 1 over the load that gives this Ct, or the limit
    variance: Float[Array, "*pools"]  # of the log of the load, from the reading's noise
    side: Float[Array, "*pools"]  # 1 for a yes, -1 for a no, and 0 for a Ct value
    floor: Float[Array, "*pools"]
    scale: Float[Array, "*pools"]

    def shape(self, log_load: Array, variance: Array | float) -> Array:
        """At the log of a load times ``unit``, which is uncertain by ``variance``."""
        precision = jax.lax.rsqrt(self.variance + variance)
        z = jnp.clip(log_load * precision, -9, 9)
        # The logistic function of this cubic is within 0.00015 of the normal distribution function.
        tail = self.side * z * (1.5976 + 0.070566 * z * z)
        power = jnp.exp(jnp.where(self.side == 0, -z * z / 2, jnp.minimum(tail, 30.0)))
        return power * jnp.where(self.side == 0, precision, 1 / (1 + power))

    @property
    def if_clean(self) -> Array:
        """The shape at no load."""
        return jnp.maximum(-self.side, 0)

    @property
    def if_flooded(self) -> Array:
        """The shape at a load far above the reading."""
        return jnp.maximum(self.side, 0)


class Pooled(NamedTuple):
    """Readings with all that is needed to score them."""

    readings: Shaped[Array, "..."]
    sizes: Shaped[Array, "..."]
    assay: CtAssay

    @property
    def positive(self) -> Array:
        if self.readings.dtype == bool:
            return self.readings
        readings, limit = jnp.broadcast_arrays(self.readings, self.assay.limit)
        return jnp.isfinite(readings) & (readings <= limit)

    def response(self, run: Array | bool = True) -> Response:
        """For a tile. A test that was not ``run`` has the same likelihood whatever it holds."""
        assay, positive = self.assay, self.positive
        cycles, side = jnp.minimum(assay.limit, 1e4), jnp.where(positive, 1.0, -1.0)
        outlier, scale = assay.outliers, (1 - assay.outliers) * (1 - assay.failure)
        if self.readings.dtype != bool:
            cycles, side = jnp.where(positive, self.readings, cycles), jnp.minimum(side, 0)
            outlier = outlier / _OUTLIER_CYCLES
            scale = scale * jnp.where(positive, LN2 / math.sqrt(2 * math.pi), 1.0)
        floor = jnp.where(positive, outlier, (1 - assay.outliers) * assay.failure)
        dilution = jnp.log2(jnp.maximum(self.sizes, 1).astype(float))
        parts = (
            _to_load(assay.mean + dilution - cycles),
            (LN2 * assay.noise) ** 2 + 1e-4,
            side,
            jnp.where(run, floor, 1.0),
            jnp.where(run, scale, 0.0),
        )
        return Response(*(x.astype(float) for x in jnp.broadcast_arrays(*parts)))


def _to_load(cycles: Array) -> Array:
    return jnp.exp2(-jnp.clip(cycles, -_RANGE, _RANGE))


@jax.jit
def _draw_loads(key: Array, assay: CtAssay, infected: Array) -> Array:
    return jnp.where(infected, assay._load(jax.random.normal(key, infected.shape)), 0.0)


@jax.jit
def _read(
    noise_key: Array, failure_key: Array, assay: CtAssay, total: Array, sizes: Array
) -> Array:
    mean, noise, limit, sizes = (
        jnp.broadcast_to(x, total.shape).astype(float)
        for x in (assay.mean, assay.noise, assay.limit, jnp.maximum(sizes, 1))
    )
    ct = mean - jnp.log2(jnp.where(total > 0, total, 1.0) / sizes)
    ct = jnp.maximum(ct + noise * jax.random.normal(noise_key, total.shape), _LEAST_CT)
    failed = draws.bernoulli(failure_key, assay.failure, total.shape)
    return jnp.where((total > 0) & (ct <= limit) & ~failed, ct, jnp.inf)


@jax.jit
def _score(pooled: Pooled) -> tuple[Array, Array]:
    shape = batch.batch_shape(pooled)
    tile = jax.tree.map(jnp.transpose, batch.flatten(pooled, shape))
    response, levels = tile.response(), tile.assay._levels()

    def add(total: Array, level: Levels) -> tuple[Array, None]:
        log_load = jnp.log(level.loads)[None] + jnp.log(response.unit)
        share = jnp.exp(level.log_shares)[None]
        return total + share * response.shape(log_load, level.variances[None]), None

    zeros = jnp.zeros((len(response.unit), math.prod(shape)))
    shapes = zeros + response.if_clean, jax.lax.scan(add, zeros, levels)[0]
    if_clean, if_hit = (response.floor + response.scale * x for x in shapes)
    logs = jnp.log(jnp.maximum(if_clean, 1e-30)), jnp.log(jnp.maximum(if_hit, 1e-30))
    return batch.unflatten((jnp.where(if_clean > 0, logs[0], -jnp.inf).T, logs[1].T), shape)
