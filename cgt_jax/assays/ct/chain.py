"""The members' viral loads in a chain, under a ``CtAssay``.

Every member has a load, drawn from the prior, which counts only while the member is infected. So a
move that changes statuses needs no extra term for the loads that appear or vanish (Carlin and Chib,
"Bayesian model choice via Markov chain Monte Carlo methods"). A load is kept as its normal score.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from cgt_jax.assays.ct.assay import CtAssay, Response
from cgt_jax.assays.evidence import Evidence
from cgt_jax.engine import rows
from cgt_jax.pooling.design import Design, into_pools

_LEAST_LIKELIHOOD = 1e-15
_SMALLEST_STEP = 0.01


class LoadState(NamedTuple):
    scores: Float[Array, "members lanes"]
    totals: Float[Array, "pools lanes"]  # the load of each pool's infected members


class Loads(NamedTuple):
    assay: CtAssay
    response: Response  # with a spare pool, which says nothing

    @classmethod
    def of(cls, evidence: Evidence) -> Loads | None:
        if evidence._ct is None:
            return None
        parts = zip(evidence._ct.response(evidence._mask), (1, 1, 0, 1, 0), strict=True)
        return cls(evidence._ct.assay, Response(*(rows.with_spare(*part) for part in parts)))

    def refresh(self, key: Array, design: Design, cases: Array, scores: Array) -> LoadState:
        """Draw the healthy members' loads anew, and sum afresh so that rounding cannot build up."""
        scores = jnp.where(cases > 0, scores, jax.random.normal(key, scores.shape))
        totals = into_pools(design, (cases * self.assay._load(scores))[:-1])
        return LoadState(scores, rows.with_spare(totals, 0))

    def fit(self, pools: Int[Array, " some"], counts: Array, totals: Array) -> Array:
        """The log-likelihood of these pools, given their cases and their total loads."""
        own = jax.tree.map(lambda x: rows.gather(x, pools), self.response)
        shape = own.shape(jnp.log(jnp.maximum(totals * own.unit, 1e-30)), 0.0)
        likelihood = own.floor + own.scale * jnp.where(counts > 0, shape, own.if_clean)
        return jnp.log(jnp.maximum(likelihood, _LEAST_LIKELIHOOD))

    def cts(self, scores: Array) -> Array:
        """Relative to the assay's mean."""
        return -jnp.log2(self.assay._load(scores))


def propose(scores: Float[Array, "2 lanes"], swap: Array, step: Array, normal: Array) -> Array:
    """Exchange two members' loads, or move them by a Crank-Nicolson step. Both keep the prior."""
    return jnp.where(swap, scores[::-1], jnp.sqrt(1 - step**2) * scores + step * normal)


def step_size(uniform: Array) -> Array:
    return _SMALLEST_STEP**uniform
