"""The assays that count a pool's cases, and that need several of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from cgt_jax.assays.base import AssayBase
from cgt_jax.assays.binary import NOISE_RATES, Noise, corrupt
from cgt_jax.assays.counts.rule import CountRule, Response
from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.assays.scored import Scored
from cgt_jax.base import checks, validity
from cgt_jax.base.numerics import safe_log
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Rate, Readings, Setting
from cgt_jax.engine import batch
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.sums import sum_to_pools

_NARROWEST = 0.05  # stands for no noise: a miscount then has the likelihood exp(-200)
_NEVER = -200.0
_WHOLE = 1e-4  # how far from a whole number an exact count may be


def _is_spread(x: Array) -> Array:
    return (x >= 0) & (x < 1e6)


def _is_finite(x: Array) -> Array:
    return abs(x) < 1e9


def _cases(design: Design, infected: Bool[ArrayLike, "... members"]) -> Float[Array, "... tests"]:
    return sum_to_pools(design, jnp.asarray(checks.numbers("infected", infected), float))


def _traits(name: str) -> Traits:
    return Traits(name, hit_or_clean=False, sharp=True, counts_cases=True, cost=32)


@pytree
@dataclass(frozen=True, eq=False)
class CountAssay(AssayBase):
    r"""A count: a pool with $c$ cases reads $c + \mathcal{N}(0, \text{noise}^2)$.

    ``LBP`` decodes it, and ``log_likelihood`` scores it. Both are exact on trees, unless the count
    in some pool is uncertain by more than 2.4; a normal distribution then stands for that count.

    Args:
        noise: The standard deviation of a reading: a scalar or (..., tests).

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1, 2], [0]], 3), cgt.IndependentModel(3, 0.1)
        >>> cgt.measure(jax.random.key(0), design, [0, 1, 1], CountAssay()).tolist()
        [2.0, 0.0]

    References:
        Tan, Scarlett and Venkataramanan, "Approximate message passing with rigorous guarantees for
        pooled data and quantitative group testing".
    """

    noise: Setting = 0.0

    def __post_init__(self) -> None:
        assign(self, noise=checks.real("noise", self.noise, _is_spread, "a number of 0 or more"))

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[ArrayLike, "... members"]
    ) -> Float[Array, "... tests"]:
        """Each pool's number of cases, with the noise; see ``Assay``."""
        cases, noise = jnp.broadcast_arrays(_cases(design, infected), jnp.asarray(self.noise))
        return cases + noise * jax.random.normal(key, cases.shape)

    def log_likelihoods(
        self, design: Design, readings: Readings
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(reading) for no case, and for the likeliest count above 0; see ``Assay``."""
        readings = jnp.asarray(checks.numbers("readings", readings), float)
        readings, noise, sizes = jnp.broadcast_arrays(
            readings, jnp.asarray(self.noise), design.pool_sizes
        )
        response = _Counted(readings, noise)

        def score(cases: Array) -> Array:
            possible = (noise > 0) | (jnp.abs(readings - cases) < _WHOLE)
            return jnp.where(possible, response.log_shape(cases), -jnp.inf)

        nearest = jnp.clip(jnp.round(readings), 1, jnp.maximum(sizes, 1).astype(float))
        return score(jnp.zeros_like(readings)), score(nearest)

    @property
    def _traits(self) -> Traits:
        return _traits("CountAssay")

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: validity.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        readings = checks.real("results", readings, _is_finite, "finite counts")
        readings = jnp.asarray(validity.screen(readings, _is_finite, 0, flags))
        scores = self.log_likelihoods(design, readings)
        response = _Counted(readings, jnp.asarray(self.noise))
        return _Counts(
            readings > 0.5, mask, readings, *scores, response, design.pool_sizes, "CountAssay"
        )

    def _checked(self, n_tests: int, flags: validity.Flags | None) -> CountAssay:
        checks.last_axis("noise", self.noise, n_tests, "test")
        assay = CountAssay(self.noise)
        return assay if flags is None else validity.screen(assay, _is_spread, 1.0, flags)

    def _map(
        self, rate: Callable[[Array], Array], positive: Callable[[Array], Array]
    ) -> CountAssay:
        return jax.tree.map(positive, self)


@pytree
@dataclass(frozen=True, eq=False)
class ThresholdAssay(AssayBase):
    """Threshold group testing: a pool is positive if it holds at least ``threshold`` cases.

    It is decoded and scored as ``CountAssay`` is.

    Args:
        threshold: The fewest cases that make a pool positive.
        false_negative: The probability that such a pool reads negative: a scalar or (..., tests).
        false_positive: The probability that another pool reads positive; likewise.

    Examples:
        >>> import cgt_jax as cgt
        >>> design = cgt.Design.from_pools([[0, 1], [1, 2]], 3)
        >>> cgt.measure(jax.random.key(0), design, [1, 1, 0], ThresholdAssay(2)).tolist()
        [True, False]

    References:
        Damaschke, "Threshold group testing".
    """

    threshold: int = field(metadata=STATIC)
    false_negative: Rate = 0.0
    false_positive: Rate = 0.0

    def __post_init__(self) -> None:
        rates = {name: checks.rate(name, getattr(self, name)) for name in NOISE_RATES}
        assign(self, threshold=checks.integer("threshold", self.threshold, low=1), **rates)

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[ArrayLike, "... members"]
    ) -> Bool[Array, "... tests"]:
        """Each test's result; see ``Assay``."""
        return corrupt(key, _cases(design, infected) >= self.threshold, self._errors)

    def log_likelihoods(
        self, design: Design, readings: Readings
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(result) for no case, and for the likeliest count above 0; see ``Assay``."""
        below, reached = self._sides(readings)
        reached = jnp.where(
            jnp.broadcast_to(design.pool_sizes >= self.threshold, below.shape), reached, below
        )
        if_hit = jnp.maximum(below, reached) if self.threshold > 1 else reached
        return safe_log(below, -jnp.inf), safe_log(if_hit, -jnp.inf)

    def _sides(self, readings: Readings) -> list[Array]:
        """P(result) below the threshold, and from it on."""
        positive = jnp.asarray(checks.numbers("readings", readings), bool)
        positive, miss, alarm = jnp.broadcast_arrays(positive, *jax.tree.leaves(self))
        return [jnp.where(positive, alarm, 1 - alarm), jnp.where(positive, 1 - miss, miss)]

    @property
    def _errors(self) -> Noise:
        return Noise(self.false_negative, self.false_positive)

    @property
    def _traits(self) -> Traits:
        return _traits("ThresholdAssay")

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: validity.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        positive = checks.screened_binary("results", readings, flags)
        below, above = self._sides(positive)
        response = _Stepped(below, above, jnp.full_like(below, self.threshold - 0.5))
        scores = self.log_likelihoods(design, positive)
        return _Counts(
            positive, mask, positive, *scores, response, design.pool_sizes, "ThresholdAssay"
        )

    def _checked(self, n_tests: int, flags: validity.Flags | None) -> ThresholdAssay:
        for name in NOISE_RATES:
            checks.last_axis(name, getattr(self, name), n_tests, "test")
        assay = checks.rates(self)
        return assay if flags is None else validity.screen(assay, validity.is_rate, 0.5, flags)


class _Counted(NamedTuple):
    """The ``Response`` of a count. Without noise it is a probability, and else a density."""

    readings: Array
    noise: Array

    @property
    def log_floor(self) -> Array:
        return jnp.full_like(self.readings, -1e30)

    @property
    def _variance(self) -> Array:
        return jnp.where(self.noise > 0, jnp.maximum(self.noise, 1e-3), _NARROWEST) ** 2

    def log_shape(self, cases: Array) -> Array:
        peak = jnp.where(self.noise > 0, -jnp.log(2 * math.pi * self._variance) / 2, 0.0)
        return peak - (self.readings - cases) ** 2 / (2 * self._variance)

    def log_smoothed(self, mean: Array, variance: Array) -> Array:
        variance += self._variance
        return -((self.readings - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2

    def excess(self, mean: Array, tilt: Array) -> Array:
        return mean + self._variance * tilt - self.readings


class _Stepped(NamedTuple):
    """The ``Response`` of a threshold: the likelihood on either side of an ``edge``."""

    below: Array
    above: Array
    edge: Array

    @property
    def log_floor(self) -> Array:
        return safe_log(jnp.minimum(self.below, self.above), _NEVER)

    @property
    def _log_step(self) -> Array:
        return safe_log(jnp.abs(self.above - self.below), _NEVER)

    @property
    def _side(self) -> Array:
        return jnp.where(self.above > self.below, 1.0, -1.0)

    def log_shape(self, cases: Array) -> Array:
        return jnp.where(self._side * (cases - self.edge) > 0, self._log_step, -1e4)

    def log_smoothed(self, mean: Array, variance: Array) -> Array:
        return self._log_step + log_ndtr(self._side * (mean - self.edge) / jnp.sqrt(variance))

    def excess(self, mean: Array, tilt: Array) -> Array:
        """No tilt is needed where the mean is on the likelier side already."""
        return self._side * jnp.minimum(self._side * (mean - self.edge), self._side * tilt)


@pytree
@dataclass(frozen=True, eq=False)
class _Counts(Scored):
    response: Response
    sizes: Array
    name: str = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return _traits(self.name)

    def edge_rule(self, coarse: bool) -> CountRule:
        def per_pool(values: Array) -> Array:
            return jnp.broadcast_to(values, (len(self.results), values.shape[1]))

        sizes = per_pool(self.sizes).astype(float)
        unset = jnp.zeros_like(sizes)
        return CountRule(
            jax.tree.map(per_pool, self.response), per_pool(self.mask), sizes, unset, unset
        )

    def log_scale(self) -> Array:
        """The rule leaves no factor out."""
        return jnp.zeros(self.results.shape)
