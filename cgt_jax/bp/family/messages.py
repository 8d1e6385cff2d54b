"""The messages of one population, in log space, when each family is treated as one factor.

Where relatives share a pool, family, member, pool, member is a loop of four, round which LBP counts
the pool once for each of them. Conditioning on the family's state V removes those loops, since its
members are then independent. So there are two graphs.

- In the outer one, family j exchanges messages with each pool t that holds some of its members.
  The variable on that edge is the state of those members together: clean, or one of K others.
- In the inner one, which assumes a value of V, member i exchanges messages with each *subset* g of
  its family that some pool holds. Pools that hold the same subset act on it as one factor.

A message has a first axis of K log-ratios, each of a state over clean or healthy. What the states
are is up to a ``SubsetRule``: ``YesOrNoSubsetRule`` has K = 1, for *hit*, and ``StrongestLevel``
one state for each level of load. What does not depend on that comes first.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cgt_jax.assays.evidence import Evidence, FamilyRule, Pools
from cgt_jax.base.numerics import LOG_ZERO, MAX_ODDS, MAX_PRODUCT, MAX_RATIO, floored_log, safe_log
from cgt_jax.base.rows import Segments

Values = Float[Array, " items"]
States = Float[Array, "states items"]

_LEAST_WEIGHT = 1e-30  # a smaller one counts as 0, so that the gradient of its log stays finite


class ToPools(NamedTuple):
    """A block's messages to its pools."""

    logits: States
    weights: PyTree  # what the rule keeps of each, to take it out of its pool's total again


class SubsetRule(Protocol):
    """The factors that depend on the assay: the pools, and the subsets."""

    @property
    def log_level_prior(self) -> Float[Array, " states"]:
        """The prior of an infected member's states."""

    @property
    def cts(self) -> Float[Array, " states"] | None:
        """The Ct of each state, if the posterior is to report one."""

    def bounded(self, logits: States) -> States:
        """Families' messages to pools, within the range that the rule can take."""

    def to_pools(self, edges: Segments, logits: States) -> tuple[ToPools, Array]:
        """The messages as they are kept, and the block's part of each pool's total."""

    def join(self, block_totals: Float[Array, "blocks ..."]) -> Array:
        """The pools' totals, from all blocks' parts."""

    def from_pools(self, edges: Segments, totals: Array, sent: ToPools) -> States: ...

    def beliefs(self, logits: States) -> States:
        """Members' log-odds in the inner graph, within the range that the rule can take."""

    def weights(self, to_subsets: States) -> States:
        """What each member's message adds to its subset's total."""

    def from_subsets(
        self, edges: Segments, gains: States, totals: States, to_subsets: States
    ) -> States:
        """``gains`` is the sum of the messages of the pools that hold just that subset."""

    def subset_logits(self, gains: States, totals: States) -> States:
        """The posterior log-odds of each subset's states."""

    def pool_log_likelihoods(self, totals: Array) -> Pools:
        """log P(result), if a pool's families are independent and as their messages say."""

    def pools_hit(self, totals: Array) -> Pools:
        """The posterior probability that each pool holds an infected member."""


def any_state(logits: States) -> Values:
    """The log-odds of all states together."""
    return logits[0] if len(logits) == 1 else jax.nn.logsumexp(logits, 0)


def weight(logits: States) -> Values:
    """w = -log P(clean). The weights of independent ways to hit a pool add up."""
    return jax.nn.softplus(any_state(logits))


def log_hit(total: Array) -> Array:
    """log P(hit) = log(1 - exp(-W)), for a total weight W."""
    some = total > _LEAST_WEIGHT
    return jnp.where(some, jnp.log(-jnp.expm1(-jnp.where(some, total, 1.0))), LOG_ZERO)


def member_terms(
    log_p: Values, log_not_p: Values, evidence: Values, beliefs: States, degrees: Values
) -> Values:
    """A member's part of the inner graph's Bethe approximation of log P(results | V).

    Relative to a healthy family, that is the sum over its members i and subsets g of

        log(1 - p_i + p_i exp(e_i)) - d_i log(1 + exp(b_i))    and    log(1 + exp(s_g)),

    for a member in d subsets, whose messages give it the evidence e and the log-odds b.
    """
    return jnp.logaddexp(log_not_p, log_p + evidence) - degrees * weight(beliefs)


def log_overlaps(one_way: States, other_way: States) -> Values:
    """log E ratio, for the state whose log-odds go ``one_way`` and the log-ratios that return."""
    return weight(one_way + other_way) - weight(one_way)


# The ``Rule`` for tests that respond only to whether their pool is hit.
#
# A pool and a subset are then the same kind of factor. Its likelihood is exp(gain) times as large
# if it is hit as if it is clean, and with W the total weight of its other edges, its message is
#
#     -log(1 - exp(-W) + exp(-W - gain)).
#
# A large family with many healthy members can explain a pool at odds far below the range of a
# float, and must still be weighed against its rivals. So a pool's total is kept as log W.

_LEAST_LOGIT = -1e4  # of a family's message to a pool
_SMALL = -36.0  # below this logarithm, odds, weight and probability are equal in any precision


class YesOrNoSubsetRule(NamedTuple):
    """Copies of a pool act through the first of them.

    A pool that is certainly clean has a gain of 0, and acts by clearing its members before
    any message is sent.
    """

    log_if_clean: Pools  # log P(result | clean)
    log_if_hit: Pools
    surely_clean: Pools  # 1 or 0

    @classmethod
    def of(cls, evidence: Evidence, copies: Segments) -> YesOrNoSubsetRule:
        """For a tile."""
        if_clean, if_hit = evidence.likelihoods()
        merge = jax.vmap(copies.sum, 1, 1)
        surely_clean = merge((if_hit == 0).astype(float)) > 0
        # An unexplained positive is far less likely than any message, yet not beyond a clean pool.
        log_if_clean = merge(safe_log(if_clean, 2 * _LEAST_LOGIT))
        log_if_hit = jnp.where(surely_clean, log_if_clean, merge(safe_log(if_hit, 0.0)))
        return cls(log_if_clean, log_if_hit, surely_clean.astype(float))

    @property
    def gains(self) -> Pools:
        return self.log_if_hit - self.log_if_clean

    @property
    def log_level_prior(self) -> Float[Array, " states"]:
        return jnp.zeros(1)

    @property
    def cts(self) -> None:
        return None

    def bounded(self, logits: States) -> States:
        return jnp.clip(logits, _LEAST_LOGIT, math.log(MAX_ODDS))

    def to_pools(self, edges: Segments, logits: States) -> tuple[ToPools, Pools]:
        log_weights = _log_weight(logits[0])
        # Any shift near the largest would do, so it needs no derivative.
        above_least = jax.lax.stop_gradient(log_weights) - _LEAST_LOGIT
        largest = edges.max(above_least) + _LEAST_LOGIT
        scaled = jnp.where(edges.used, log_weights - edges.spread(largest), 0.0)
        return ToPools(logits, None), largest + safe_log(edges.sum(jnp.exp(scaled)), _LEAST_LOGIT)

    def join(self, block_totals: Float[Array, "blocks pools"]) -> Pools:
        return jax.nn.logsumexp(block_totals, 0)

    def from_pools(self, edges: Segments, totals: Pools, sent: ToPools) -> States:
        log_total = edges.spread(totals)
        # The subtraction cancels if this edge dominates its pool, so a rounding error is left.
        own_part = jnp.minimum(_log_weight(sent.logits[0]) - log_total, 0.0)
        rest = jnp.maximum(-jnp.expm1(own_part), jnp.finfo(totals.dtype).eps)
        log_others = log_total + jnp.log(rest)
        clean = -jnp.exp(log_others) - edges.spread(self.gains)
        return jnp.where(edges.used, -jnp.logaddexp(_log_hit(log_others), clean), 0.0)[None]

    def beliefs(self, logits: States) -> States:
        return logits

    def weights(self, to_subsets: States) -> States:
        return jax.nn.softplus(to_subsets)

    def from_subsets(
        self, edges: Segments, gains: States, totals: States, to_subsets: States
    ) -> States:
        others = jnp.maximum(edges.spread(totals) - self.weights(to_subsets), 0.0)
        rounding = jnp.minimum(to_subsets, 0.0) + math.log(jnp.finfo(totals.dtype).eps)
        hit = jnp.maximum(log_hit(others), rounding)
        return jnp.where(edges.used[None], -jnp.logaddexp(hit, -others - edges.spread(gains)), 0.0)

    def subset_logits(self, gains: States, totals: States) -> States:
        """s = log(exp(W) - 1) + gain."""
        return log_hit(totals) + totals + gains

    def pool_log_likelihoods(self, totals: Pools) -> Pools:
        clean = self.log_if_clean - jnp.exp(totals)
        return jnp.logaddexp(clean, self.log_if_hit + _log_hit(totals))

    def pools_hit(self, totals: Pools) -> Pools:
        logits = _log_hit(totals) + jnp.exp(totals) + self.gains
        return jax.nn.sigmoid(logits) * (1 - self.surely_clean)


def _log_weight(logits: Array) -> Array:
    """log log(1 + odds)."""
    return jnp.where(logits < _SMALL, logits, jnp.log(jax.nn.softplus(jnp.maximum(logits, _SMALL))))


def _log_hit(log_total: Array) -> Array:
    """``log_hit``, from log W."""
    return jnp.where(
        log_total < _SMALL, log_total, log_hit(jnp.exp(jnp.maximum(log_total, _SMALL)))
    )


# The ``Rule`` for assays in which an infected member has one of K levels of load.
#
# A subset's state is the level of its *strongest* member, so the assay's own rule serves the outer
# graph, with a family in place of a member. That leaves out the load of a subset's weaker cases.
#
# Levels run from the strongest to the weakest. A member's weight at level k is
#
#     d(k) = -log P(weaker than k | at most k),
#
# where healthy is weaker than any level. Weights add up over a subset's members, since the
# strongest is at most k just if all of them are. With D their total, it is at most k, and exactly
# k, with
#
#     C(k) = exp(-the sum of D over stronger levels),    c(k) = C(k) (1 - exp(-D(k))).

# A belief less a message must stay below the logarithm of the largest float32, or else the Bethe
# approximation would need its odds clipped, and its terms would no longer cancel.
_MOST_BELIEF = 46.0
_MOST_MESSAGE = math.log(MAX_RATIO)


class StrongestLevel(NamedTuple):
    pools: FamilyRule

    @property
    def log_level_prior(self) -> Float[Array, " levels"]:
        return self.pools.log_level_prior

    @property
    def cts(self) -> Float[Array, " levels"] | None:
        return self.pools.cts

    def bounded(self, logits: States) -> States:
        return jnp.maximum(_at_most(logits, math.log(MAX_ODDS)), -math.log(MAX_PRODUCT))

    def to_pools(self, edges: Segments, logits: States) -> tuple[ToPools, Array]:
        weights = self.pools.weights(edges, logits)
        return ToPools(logits, weights), edges.sum(weights)

    def join(
        self, block_totals: Float[Array, "blocks weights pools"]
    ) -> Float[Array, "weights pools"]:
        return block_totals.sum(0)

    def from_pools(self, edges: Segments, totals: Array, sent: ToPools) -> States:
        return self.pools.messages(edges, totals, sent.weights)

    def beliefs(self, logits: States) -> States:
        return _at_most(logits, _MOST_BELIEF)

    def weights(self, to_subsets: States) -> States:
        odds = jnp.exp(to_subsets)
        return jnp.log1p(odds * (1 + _weaker(odds)) ** -1.0)

    def from_subsets(
        self, edges: Segments, gains: States, totals: States, to_subsets: States
    ) -> States:
        """With C and c over the other members, and g the exponential of the gains,

        mu(l) = C(l) g(l) + the sum of c(k) g(k) over the levels k that are stronger than l.
        """
        scale = jax.lax.stop_gradient(jnp.maximum(gains.max(0, keepdims=True), 0.0))
        if_infected, if_clean = (edges.spread(jnp.exp(x - scale)) for x in (gains, 0.0))
        others = jnp.maximum(edges.spread(totals) - self.weights(to_subsets), 0.0)
        at_most = jnp.exp(-_stronger(others)) * if_infected
        exactly = -jnp.expm1(-others) * at_most
        infected = at_most + _stronger(exactly)
        healthy = jnp.exp(-others.sum(0, keepdims=True)) * if_clean + exactly.sum(0, keepdims=True)
        ratios = floored_log(infected, 1 / MAX_PRODUCT) - floored_log(healthy, 1 / MAX_PRODUCT)
        return jnp.maximum(_at_most(ratios, _MOST_MESSAGE), -_MOST_MESSAGE)

    def subset_logits(self, gains: States, totals: States) -> States:
        """log(c(k) g(k) / C(healthy))."""
        return log_hit(totals) + totals + _weaker(totals) + gains

    def pool_log_likelihoods(self, totals: Array) -> Pools:
        return self.pools.log_likelihoods(totals)

    def pools_hit(self, totals: Array) -> Pools:
        raise NotImplementedError("only fitting asks for this, and it takes no assay with levels")


def _stronger(values: States) -> States:
    """For each level, the sum over the levels before it. XLA's own running sum is far slower."""
    before = np.tri(len(values), k=-1, dtype=values.dtype)
    return jnp.matmul(before, values, precision="highest")


def _weaker(values: States) -> States:
    after = np.tri(len(values), k=-1, dtype=values.dtype).T
    return jnp.matmul(after, values, precision="highest")


def _at_most(logits: States, bound: float) -> States:
    """Lowered together, which keeps the levels' odds against each other."""
    return logits - jnp.maximum(logits.max(0, keepdims=True) - bound, 0.0)
