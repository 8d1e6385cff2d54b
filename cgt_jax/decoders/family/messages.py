"""The messages of one population, in log space, when each family is treated as one factor.

Where relatives share a pool, family, member, pool, member is a loop of four, round which LBP counts
the pool once for each of them. Conditioning on the family's state V removes those loops, since its
members are then independent. So there are two graphs.

- In the outer one, family j exchanges messages with each pool t that holds some of its members.
  The variable on that edge is the state of those members together: clean, or one of K others.
- In the inner one, which assumes a value of V, member i exchanges messages with each *subset* g of
  its family that some pool holds. Pools that hold the same subset act on it as one factor.

A message has a first axis of K log-ratios, each of a state over clean or healthy. What the states
are is up to a ``SubsetRule``: ``yes_or_no.py`` has K = 1, for *hit*, and ``levels.py`` one state
for each level of load. This file has what does not depend on that.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from cgt_jax.assays.terms import Pools
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import LOG_ZERO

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
