"""The assays that count a pool's cases, and that need several of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from cgt_jax.assays.base import AssayBase
from cgt_jax.assays.binary import NOISE_RATES, Noise, corrupt
from cgt_jax.assays.evidence import Edges, Evidence, Pools, Traits
from cgt_jax.assays.scored import Scored
from cgt_jax.base import batch, checks
from cgt_jax.base.numerics import LOG_ZERO, safe_log
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Rate, Readings, Setting
from cgt_jax.pooling.design import Design, sum_to_pools

# The exact pool rule for a test whose likelihood L depends on the pool's number of cases.
#
# A pool's message is the ratio of E L(S + 1) to E L(S), where S counts the other members' cases.
# The generating function of S is the product of their 1 - m + m z. At the roots of unity its
# logarithm is a sum over members, so a member's own part can be taken out, and a discrete Fourier
# transform gives the distribution.
#
# In float32 that transform loses any count whose chance is below 1e-6, and a reading may be just
# such a count. So each pool first *tilts* its members: it adds to their log-odds the constant that
# makes the reading typical. The tilt is taken out again exactly, so it moves no fixed point. Where
# the tilted count spreads beyond the transform's window, a normal distribution stands for it.

Weights = Float[Array, "weights *edges"]
"""log E exp(tilt S); three tilted cumulants; and the transform's log moduli and angles."""

_WINDOW = 25  # counts. It is odd, since at z = -1 a member at even odds would give log 0.
_ANGLES = 2 * np.pi * np.arange(1, _WINDOW // 2 + 1) / _WINDOW
_WIDEST = 6.0  # the variance at which the window still holds five standard deviations each way
_MOST_TILT = 40.0
_BISECTIONS = 12
_LEAST = 1e-7  # of a sum over the window, relative to its largest term


class CountResponse(Protocol):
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

    response: CountResponse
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
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        readings = checks.real("results", readings, _is_finite, "finite counts")
        readings = jnp.asarray(checks.screen(readings, _is_finite, 0, flags))
        scores = self.log_likelihoods(design, readings)
        response = _Counted(readings, jnp.asarray(self.noise))
        return _CountReadings(
            readings > 0.5, mask, readings, *scores, response, design.pool_sizes, "CountAssay"
        )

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
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        positive = checks.screened_binary("results", readings, flags)
        below, above = self._sides(positive)
        response = _Stepped(below, above, jnp.full_like(below, self.threshold - 0.5))
        scores = self.log_likelihoods(design, positive)
        return _CountReadings(
            positive, mask, positive, *scores, response, design.pool_sizes, "ThresholdAssay"
        )

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> ThresholdAssay:
        for name in NOISE_RATES:
            checks.last_axis(name, getattr(self, name), n_tests, "test")
        assay = checks.rates(self)
        return assay if flags is None else checks.screen(assay, checks.is_rate, 0.5, flags)


class _Counted(NamedTuple):
    """The ``CountResponse`` of a count. Without noise it is a probability, and else a density."""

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
    """The ``CountResponse`` of a threshold: the likelihood on either side of an ``edge``."""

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
class _CountReadings(Scored):
    response: CountResponse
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
