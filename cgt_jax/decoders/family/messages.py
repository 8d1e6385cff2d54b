"""The messages of one population, in log space, when each family is treated as one factor.

Where relatives share a pool, family, member, pool, member is a loop of four, round which LBP counts
the pool once for each of them. Conditioning on the family's state V removes those loops: if V = 0
every member is healthy, and if V = 1 they are independent. So there are two graphs.

- In the outer one, family j exchanges messages with each pool t that holds some of its members.
  The variable on that edge says whether they *hit* the pool, that is, whether one is infected.
- In the inner one, which assumes V = 1, member i exchanges messages with each *subset* g of its
  family that some pool holds. Pools that hold the same subset act on it as one factor.

Both graphs have factors that respond only to whether they are hit, so they share one rule. As in
``lbp/messages.py``, a message is a log-ratio, of infected or hit over healthy or clean.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import LOG_ZERO

Values = Float[Array, " values"]

LEAST_WEIGHT = 1e-30  # a smaller one counts as 0, so that the gradient of its log stays finite


def weight(log_odds: Values) -> Values:
    """w = -log P(clean). The weights of independent ways to hit a pool add up."""
    return jax.nn.softplus(log_odds)


def log_hit(total: Values) -> Values:
    """log P(hit) = log(1 - exp(-W)), for a total weight W."""
    some = total > LEAST_WEIGHT
    return jnp.where(some, jnp.log(-jnp.expm1(-jnp.where(some, total, 1.0))), LOG_ZERO)


def from_factors(edges: Segments, gains: Values, totals: Values, incoming: Values) -> Values:
    """From a pool to a family, or from a subset to a member.

    The factor's likelihood is exp(gain) times as large if it is hit as if it is clean. With W the
    total weight of its other edges, the message is

        -log(1 - exp(-W) + exp(-W - gain)).
    """
    total, eps = edges.spread(totals), jnp.finfo(totals.dtype).eps
    # The subtraction cancels if this edge dominates its factor, so what is left is at least a
    # rounding error of the edge's own probability. That bound is in log space, as a large family
    # with many healthy members can be the one explanation of a pool at odds that underflow.
    others = jnp.maximum(total - weight(incoming), 0.0)
    hit = jnp.maximum(log_hit(others), jnp.minimum(incoming, 0.0) + math.log(eps))
    return jnp.where(edges.used, -jnp.logaddexp(hit, -others - edges.spread(gains)), 0.0)


def hit_logits(gains: Values, totals: Values) -> Values:
    """The posterior log-odds that a factor is hit: s = log(exp(W) - 1) + gain."""
    return log_hit(totals) + totals + gains


def member_terms(
    log_p: Values, log_not_p: Values, from_subsets: Values, beliefs: Values, degrees: Values
) -> Values:
    """A member's part of the inner graph's Bethe approximation of log P(results | V = 1).

    Relative to V = 0, that is the sum over the family's members i and subsets g of

        log(1 - p_i + p_i exp(e_i)) - d_i log(1 + exp(b_i))    and    log(1 + exp(s_g)),

    for a member in d subsets, whose messages add up to e and give it the log-odds b.
    """
    return jnp.logaddexp(log_not_p, log_p + from_subsets) - degrees * weight(beliefs)


def both(family_logits: Values, given_family: Values) -> Values:
    """The log-odds of sigmoid(L) sigmoid(b): that the family is infected, and then a part of it."""
    return -jnp.logaddexp(-given_family, weight(-given_family) - family_logits)
