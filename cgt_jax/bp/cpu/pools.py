"""Messages between pools and members.

A member sends each pool its *odds* of being infected, leaving that pool's message out. A pool joins
them into the odds that it is hit. Its *reply* to a member is a likelihood ratio, healthy to
infected, except that a pool that is surely clean replies 0, which clears the member whatever others
say.

The same message stands with weights in ``bp/lbp.py``, and with their logs in
``bp/family/messages.py``. Weights would make this kernel five times as slow, and odds would give a
GPU scatters with a custom combiner.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    LOG_ZERO,
    MAX_ODDS,
    MAX_PRODUCT,
    MAX_RATIO,
    TINY,
    at_least,
    at_most,
    divide,
    log,
)

MAX_POOL_ODDS = 1e26  # leaves a pool surely hit even without its strongest member
_FACTORS = 4  # ratios multiplied before one logarithm


def clean_ratios(evidence: Evidence, least: float = 1 / MAX_RATIO) -> Array:
    """P(result | clean) / P(result | hit) for each pool and the dummy one; 0 if it is clean."""
    if_clean, if_hit = evidence.likelihoods()
    ratio = at_least(divide(if_clean, at_least(if_hit, if_clean / MAX_RATIO + TINY)), least)
    # A result that is impossible either way says nothing.
    return rows.with_dummy(jnp.where(if_hit > 0, ratio, jnp.where(if_clean > 0, 0.0, 1.0)), 1.0)


def join(a: Array, b: Array) -> Array:
    """The odds of either of two independent events.

    This adds their ``log(1 + odds)``, with the same relative precision and no logarithm.
    """
    return at_most(a * b + (a + b), MAX_POOL_ODDS)


def times(a: Array, b: Array) -> Array:
    """A product of replies, which stays within float32 and is 0 only if one of them is."""
    bounded = at_most(at_least(a * b, 1 / MAX_PRODUCT), MAX_PRODUCT)
    return jnp.where(at_most(a, b) > 0, bounded, 0.0)


def joined_copies(odds: Array, count: Array) -> Array:
    """The ``join`` of ``count`` equal odds."""
    return jnp.expm1(at_most(count * jnp.log1p(odds), math.log(MAX_POOL_ODDS)))


def pool_replies(
    pool_odds: Array, clean_ratio: Array, pools: Array, odds: Array, least: float = 1 / MAX_RATIO
) -> Array:
    """The messages back along the edges that carried ``odds`` into ``pools``.

    If the others leave a pool clean with probability c = (1 + odds) / (1 + pool odds), its reply
    is 1 - c + c * clean ratio. Working in odds keeps 1 - c accurate when infections are rare.
    """
    whole, ratio = rows.gather(pool_odds, pools), rows.gather(clean_ratio, pools)
    healthy = (whole - odds) + ratio * (1 + odds)
    return divide(
        jnp.where(ratio > 0, at_least(healthy, reply_floor(whole, least)), 0.0), 1 + whole
    )


def reply_floor(pool_odds: Array, least: float = 1 / MAX_RATIO) -> Array:
    """Taking a member's odds out of a pool's cancels if they dominate, so bound what is left."""
    return pool_odds * float(jnp.finfo(pool_odds.dtype).eps) + least


def send(belief: Array, reply: Array) -> Array:
    """A member's odds without one pool's reply."""
    # With less work than this in its loop, LLVM unrolls a row of 32 lanes into scalar code.
    return at_most(at_least(belief * reply, TINY), MAX_ODDS)


def log_ratio(*replies: Array) -> Array:
    """The log of a member's likelihood ratio from up to four replies."""
    return to_log_space(_ratio(*replies))


def to_log_space(ratio: Array) -> Array:
    """``safe_log`` by the vectorised logarithm, for a finite ratio."""
    return jnp.where(ratio > 0, log(at_least(ratio, TINY)), LOG_ZERO)


def combine(read: Callable[[int, int], Array], width: int, log_more: Array | None) -> Array:
    """Members' likelihood ratios, infected to healthy. ``read(first, count)`` gives reply slots."""

    def factors(start: int, count: int, length: int) -> list[Array]:
        return [read(start + k * length, length) for k in range(count)]

    if width <= _FACTORS and log_more is None:
        return _ratio(*factors(0, width, 1))[0]
    groups, rest = divmod(width, _FACTORS)
    total = 0.0 if log_more is None else log_more
    if groups:
        total = total + rows.reduce(log_ratio(*factors(0, _FACTORS, groups)))
    if rest:
        total = total + log_ratio(*factors(width - rest, rest, 1))[0]
    return jnp.exp(at_most(total, math.log(MAX_PRODUCT)))


def _ratio(*replies: Array) -> Array:
    """Multiply in pairs, so that only the last step can leave float32's range."""
    pairs = [replies[k] * replies[k + 1] for k in range(0, len(replies) - 1, 2)]
    pairs += replies[len(pairs) * 2 :]
    product = pairs[0] * pairs[1] if len(pairs) == 2 else pairs[0]
    possible = at_most(at_most(pairs[0], pairs[-1]) / TINY, 1.0)
    return divide(possible, at_most(at_least(product, 1 / MAX_PRODUCT), MAX_PRODUCT))
