"""The assays that count a pool's cases, and that need several of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from cgt_jax.assays.base import AssayBase
from cgt_jax.assays.binary import NOISE_RATES, Noise, corrupt
from cgt_jax.assays.evidence import ANY_COUNT, CountResponse, Evidence, Traits
from cgt_jax.assays.scored import Scored
from cgt_jax.base import batch, checks
from cgt_jax.base.numerics import safe_log
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Rate, Readings, Setting
from cgt_jax.pooling.design import Design, sum_to_pools

_WHOLE = 1e-4  # how far from a whole number an exact count may be


def _is_spread(x: Array) -> Array:
    return (x >= 0) & (x < 1e6)


def _is_finite(x: Array) -> Array:
    return abs(x) < 1e9


def _cases(design: Design, infected: Bool[ArrayLike, "... members"]) -> Float[Array, "... tests"]:
    return sum_to_pools(design, jnp.asarray(checks.numbers("infected", infected), float))


def _traits(name: str) -> Traits:
    return Traits(name, hit_or_clean=False, counts_cases=True, cost=32)


@pytree
@dataclass(frozen=True, eq=False)
class CountAssay(AssayBase):
    r"""A count: a pool with $c$ cases reads $c + \mathcal{N}(0, \text{noise}^2)$.

    ``LBP``, ``MAP`` and ``Exact`` decode it, and ``log_likelihood`` scores it. Belief propagation
    is exact on trees, where relatives in one pool, or copies of a pool, count as no loop.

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
        response = _counted(readings, noise)

        def score(cases: Array) -> Array:
            return jnp.where(response.allows(cases), response.log_likelihood(cases), -jnp.inf)

        nearest = jnp.clip(jnp.round(readings), 1, jnp.maximum(sizes, 1).astype(float))
        return score(jnp.zeros_like(readings)), score(nearest)

    @property
    def _traits(self) -> Traits:
        return _traits("CountAssay")

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        readings = checks.real("results", readings, _is_finite, "finite counts")
        readings = jnp.asarray(checks.screen(readings, _is_finite, 0, flags))
        scores = self.log_likelihoods(design, readings)
        response = _counted(*jnp.broadcast_arrays(readings, jnp.asarray(self.noise)))
        return _CountReadings(readings > 0.5, mask, readings, *scores, response, "CountAssay")

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> CountAssay:
        checks.last_axis("noise", self.noise, n_tests, "test")
        assay = CountAssay(self.noise)
        return assay if flags is None else checks.screen(assay, _is_spread, 1.0, flags)

    def _map(
        self, rate: Callable[[Array], Array], positive: Callable[[Array], Array]
    ) -> CountAssay:
        return jax.tree.map(positive, self)


@pytree
@dataclass(frozen=True, eq=False)
class ThresholdAssay(AssayBase):
    """Threshold group testing: a pool is positive if it holds at least ``threshold`` cases.

    It is decoded and scored as ``CountAssay`` is, and at a threshold of 1 as ``Noise`` is.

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
        return _traits("ThresholdAssay") if self.threshold > 1 else Traits("ThresholdAssay")

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        if self.threshold == 1:
            return self._errors._observe(design, readings, mask, flags)  # noqa: SLF001
        positive = checks.screened_binary("results", readings, flags)
        below, reached = self._sides(positive)
        response = _stepped(below, reached, self.threshold)
        scores = self.log_likelihoods(design, positive)
        return _CountReadings(positive, mask, positive, *scores, response, "ThresholdAssay")

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> ThresholdAssay:
        for name in NOISE_RATES:
            checks.last_axis(name, getattr(self, name), n_tests, "test")
        assay = checks.rates(self)
        return assay if flags is None else checks.screen(assay, checks.is_rate, 0.5, flags)


def _counted(readings: Array, noise: Array) -> CountResponse:
    """Without noise the likelihood is a probability, and else a density."""
    exact, zeros = noise == 0, jnp.zeros_like(readings)
    precision = jnp.maximum(noise, 1e-3) ** -2
    return CountResponse(
        jnp.where(exact, jnp.ceil(readings - _WHOLE), 0.0),
        jnp.where(exact, jnp.floor(readings + _WHOLE), ANY_COUNT),
        jnp.where(exact, 0.0, jnp.log(precision / (2 * math.pi)) / 2),
        zeros,
        zeros,
        jnp.where(exact, 0.0, precision),
        readings,
    )


def _stepped(below: Array, reached: Array, threshold: int) -> CountResponse:
    """From the likelihood on each side of the threshold."""
    log_below, log_reached, zeros = (
        safe_log(below, 0.0),
        safe_log(reached, 0.0),
        jnp.zeros_like(below),
    )
    return CountResponse(
        jnp.where(below > 0, zeros, threshold),
        jnp.where(reached > 0, zeros + ANY_COUNT, threshold - 1),
        log_below,
        log_reached - log_below,
        zeros + threshold,
        zeros,
        zeros,
    )


@pytree
@dataclass(frozen=True, eq=False)
class _CountReadings(Scored):
    response: CountResponse
    name: str = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return _traits(self.name)

    def count_response(self) -> CountResponse:
        silent = CountResponse(0.0, ANY_COUNT, 0.0, 0.0, ANY_COUNT, 0.0, 0.0)  # type: ignore[arg-type]
        return jax.tree.map(lambda x, y: jnp.where(self.mask, x, y), self.response, silent)

    def log_scale(self) -> Array:
        """The response leaves no factor out."""
        return jnp.zeros(self.results.shape)
