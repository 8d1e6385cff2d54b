"""Elementwise functions that stay finite and vectorise well, and the bounds on messages."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

IMPOSSIBLE = -1e6
"""Stands for the log of zero, so that sums and gradients stay finite.

Float32 keeps a sum with this to a tenth, so impossible patterns can still be ranked. Messages need
no ranking, and use ``pooling.bounds.LOG_ZERO``, which no sum of them outweighs.
"""
TINY = 1e-36  # the least argument of a logarithm


def safe_log(x: Array, zero: float = IMPOSSIBLE) -> Array:
    """``log(x)``, or ``zero`` at 0, with a gradient of 0 there."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), zero)


def floored_log(x: Array, least: float = TINY) -> Array:
    """``log(max(x, least))``, which unlike ``safe_log`` has no jump at 0."""
    return jnp.log(jnp.maximum(x, least))


def safe_log1m(x: Array) -> Array:
    """``log(1 - x)``, accurate for small ``x``."""
    return jnp.where(x < 1, jnp.log1p(-jnp.where(x < 1, x, 0)), IMPOSSIBLE)


def patterns(codes: Array, bits: int) -> Array:
    """The binary digits of ``codes``, as booleans (bits, patterns)."""
    return (codes[None] >> jnp.arange(bits)[:, None]) & 1 == 1


def opaque(table: ArrayLike) -> Array:
    """A constant that XLA will not fold, which for a million members takes it seconds."""
    return lax.optimization_barrier(jnp.asarray(table))


def product(matrix: Array, values: Array) -> Array:
    """A matrix product in full precision. One over two rows is written out, so that it fuses."""
    if len(values) != 2:
        return jnp.matmul(matrix, values, precision="highest")
    return matrix[:, :1] * values[:1] + matrix[:, 1:] * values[1:]


_SQRT_HALF_BITS = 0x3F3504F3

# (log1p(f) - f) / f**2 on [sqrt(1/2) - 1, sqrt(2) - 1], interpolated at Chebyshev nodes.
_LOG_SERIES = (
    -0.499999971,
    0.333336706,
    -0.250011477,
    0.199720497,
    -0.165884885,
    0.148347868,
    -0.14159647,
    0.0878726553,
)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 7))  # expm1(x) / x


def at_least(x: Any, low: Any) -> Array:
    """``maximum`` in one instruction: it does not look for NaN."""
    return jnp.where(x > low, x, low)


def at_most(x: Any, high: Any) -> Array:
    return jnp.where(x < high, x, high)


def per_lane(values: Array, like: Array) -> Array:
    """One value a lane, with the rank of ``like``."""
    return values.reshape((1,) * (like.ndim - 1) + values.shape)


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """Division whose derivative does not square ``bottom``, which would overflow."""
    return top / bottom


@divide.defjvp
def _divide_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """d(a / b) = (da - (a / b) db) / b."""
    quotient = divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) * (1 / primals[1])


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal number.

    XLA's float32 ``log`` spends most of its time on cases that the kernel's bounds rule out.
    """
    if x.dtype != jnp.float32:
        return jnp.log(x)
    # x = (1 + f) * 2**exponent, with 1 + f in [sqrt(1/2), sqrt(2)).
    bits = _bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    f = _from_bits(bits - (exponent << 23)) - 1
    return (exponent.astype(f.dtype) * math.log(2) + f) + f * f * _polynomial(_LOG_SERIES, f)


log.defjvps(lambda tangent, _, x: tangent * (1 / x))


@jax.custom_jvp
def log1m(x: Array) -> Array:
    """log(1 - x), for x from 0 to below 1. In float32 it is several times as fast as ``log1p``."""
    if x.dtype != jnp.float32:
        return jnp.log1p(-x)
    return jnp.where(x < 0.25, x * x * _polynomial(_LOG_SERIES, -x) - x, log(1 - x))


log1m.defjvps(lambda tangent, _, x: tangent * (1 / (x - 1)))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), for x up to 80."""

    def by_series(odds: Array) -> Array:
        small = at_most(odds, 0.25)
        series = small + small * small * _polynomial(_LOG_SERIES, small)
        return jnp.where(odds < 0.25, series, log(1 + odds))

    if x.dtype != jnp.float32:
        return jnp.log1p(jnp.exp(x))
    # For a GPU, XLA would store the series' values, and not work them out inside a gather.
    return lax.platform_dependent(jnp.exp(x), cpu=by_series, default=jnp.log1p)


softplus.defjvps(lambda tangent, value, x: tangent * jnp.exp(x - value))


def chance_of(hazard: Array) -> Array:
    """1 - exp(-hazard), for a hazard of 0 or more. In float32 it is faster than ``expm1``."""
    if hazard.dtype != jnp.float32:
        return -jnp.expm1(-hazard)
    small = at_most(hazard, 0.25)
    return jnp.where(hazard < 0.25, small * _polynomial(_EXP_SERIES, -small), 1 - jnp.exp(-hazard))


def towards(new: Array, old: Array, weight: Array) -> Array:
    """new^(1 - weight) old^weight; in float32 to within 7%, and exact if the two agree."""
    if new.dtype == jnp.float32:
        return _mix_bits(new, old, lax.stop_gradient(weight))
    return new * (at_least(old, 1e-36) / new) ** weight


@jax.custom_jvp
def _mix_bits(a: Array, b: Array, weight: Array) -> Array:
    """A float's bits are a piecewise linear logarithm. The weight is taken in 4,096ths."""
    gap = _bits(b) - _bits(a)
    parts = (weight * 4096).astype(jnp.int32)
    return _from_bits(_bits(a) + (gap >> 12) * parts + ((gap & 4095) * parts >> 12))


@_mix_bits.defjvp
def _mix_bits_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """That of the exact mean. The approximation's own slopes are up to twice as large or small."""
    new, old, weight = primals
    mix = _mix_bits(new, old, weight)
    slopes = (1 - weight) * (mix / new), weight * (mix / at_least(old, 1e-36))
    return mix, tangents[0] * slopes[0] + tangents[1] * slopes[1]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float32)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    value: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


# Bounds that keep every product of two messages within float32. Both kernels use them.
#
# ``docs/decoding.md`` says what they mean for results.

MAX_RATIO = 1e15  # of one pool's message, either way
MAX_PRODUCT = 1e30  # of all of a member's pools
MAX_BELIEF = 1e22  # a member's posterior odds
MAX_ODDS = 1e12  # a member's message to a pool
MAX_FAMILY_LOGIT = 69.0
LOG_ZERO = -1e9  # outweighs any sum of bounded messages
LOG_NEVER = -1e4  # the same, in a sum whose other terms float32 must keep


def log_overlap(logit: Array, log_ratio: Array) -> Array:
    """log(1 - w + w * ratio), for the probability w whose log-odds are ``logit``."""
    return jnp.logaddexp(jax.nn.log_sigmoid(-logit), jax.nn.log_sigmoid(logit) + log_ratio)


def logit(rate: Array) -> Array:
    """The log-odds of a rate. Those of 0 and 1 are finite, but no evidence outweighs them."""
    inside = (rate > 0) & (rate < 1)
    safe = jnp.where(inside, rate, 0.5)
    sure = jnp.where(rate > 0, -LOG_ZERO, LOG_ZERO)
    return jnp.where(inside, jnp.log(safe) - jnp.log1p(-safe), sure)


def uses_x64() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)
