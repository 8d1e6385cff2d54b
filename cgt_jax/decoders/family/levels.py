"""The ``Rule`` for assays in which an infected member has one of K levels of load.

A subset's state is the level of its *strongest* member, so the assay's own rule serves the outer
graph, with a family in place of a member. That leaves out the load of a subset's weaker cases.

Levels run from the strongest to the weakest. A member's weight at level k is

    d(k) = -log P(weaker than k | at most k),

where healthy is weaker than any level. Weights add up over a subset's members, since the strongest
is at most k just if all of them are. With D their total, it is at most k, and exactly k, with

    C(k) = exp(-the sum of D over stronger levels),    c(k) = C(k) (1 - exp(-D(k))).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cgt_jax.assays.terms import FamilyRule, Pools
from cgt_jax.base.numerics import floored_log
from cgt_jax.decoders.family.messages import States, ToPools, log_hit
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_ODDS, MAX_PRODUCT, MAX_RATIO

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
