"""The ``Rule`` for tests that respond only to whether their pool is hit.

A pool and a subset are then the same kind of factor. Its likelihood is exp(gain) times as large if
it is hit as if it is clean, and with W the total weight of its other edges, its message is

    -log(1 - exp(-W) + exp(-W - gain)).

A large family with many healthy members can explain a pool at odds far below the range of a float,
and must still be weighed against its rivals. So a pool's total is kept as log W.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.assays.terms import Pools
from cgt_jax.base.numerics import safe_log
from cgt_jax.decoders.family.messages import States, ToPools, log_hit
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_ODDS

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
