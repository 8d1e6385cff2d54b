"""The members' viral loads in a chain, under a ``CtAssay``.

Every member has a load, drawn from the prior, which counts only while the member is infected. So a
move that changes statuses needs no extra term for the loads that appear or vanish (Carlin and Chib,
"Bayesian model choice via Markov chain Monte Carlo methods"). A load is kept as its normal score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cgt_jax.assays.ct.levels import LoadDistribution
from cgt_jax.assays.ct.response import Pooled, Response
from cgt_jax.assays.evidence import ChainTerm, Change
from cgt_jax.base import rows
from cgt_jax.base.numerics import product
from cgt_jax.pooling.design import Design, into_pools

_LEAST_LIKELIHOOD = 1e-15
_SMALLEST_STEP = 0.01


class LoadState(NamedTuple):
    scores: Float[Array, "members lanes"]
    totals: Float[Array, "pools lanes"]  # the load of each pool's infected members


@dataclass(frozen=True)
class SampledLoads(ChainTerm):
    loads: LoadDistribution
    response: Response  # with a dummy pool, which says nothing

    @classmethod
    def of(cls, pooled: Pooled, mask: Array) -> SampledLoads:
        parts = zip(pooled.response(mask), (1, 1, 0, 1, 0, 0), strict=True)
        return cls(pooled.loads, Response(*(rows.with_dummy(*part) for part in parts)))

    def start(self, cases: Array, totals: Array) -> LoadState:
        return LoadState(jnp.zeros_like(cases), jnp.zeros_like(totals))

    def refresh(self, key: Array, design: Design, cases: Array, state: LoadState) -> LoadState:
        """Draw the healthy members' loads anew, and sum afresh so that rounding cannot build up."""
        scores = jnp.where(cases > 0, state.scores, jax.random.normal(key, cases.shape))
        totals = into_pools(design, (cases * self.loads.load(scores))[:-1])
        return LoadState(scores, rows.with_dummy(totals, 0))

    def member_moves(
        self, key: Array, uniform: Array, flips: Array, lanes: int
    ) -> tuple[Array, _Shift]:
        """A third of the steps move loads alone."""
        alone = uniform[1] < 1 / 3
        swap = jnp.where(alone, uniform[2] < 0.2, flips.all(1))
        step = jnp.where(alone, _SMALLEST_STEP ** uniform[0], 0.0)
        normal = jax.random.normal(key, (len(flips), 2, lanes))
        return flips & ~alone[:, None], _Shift(swap, step, normal)

    def propose(
        self, state: LoadState, change: Change, shift: _Shift | None
    ) -> tuple[Array, tuple[Array, Array]]:
        old = rows.gather(state.scores, change.members)
        new = old if shift is None else shift.of(old)
        load_changes = (change.had + change.step) * self.loads.load(
            new
        ) - change.had * self.loads.load(old)
        added = product(change.holds, rows.stored(load_changes))
        total = rows.gather(state.totals, change.pools)
        after = self._fit(change.pools, change.after, total + added)
        proposed = new - old, jnp.where(change.after > 0, added, -total)
        return after - self._fit(change.pools, change.before, total), proposed

    def accept(
        self, state: LoadState, change: Change, proposed: tuple[Array, Array], accepted: Array
    ) -> LoadState:
        scores, totals = (rows.stored(x * accepted) for x in proposed)
        return LoadState(
            rows.scatter_add(state.scores, change.members, scores),
            rows.scatter_add(state.totals, change.pools, totals),
        )

    def total(self, state: LoadState, cases: Array) -> Array:
        return self._fit(jnp.arange(len(cases)), cases, state.totals).sum(0)

    def cts(self, state: LoadState, lanes: Array) -> Array:
        return self.loads.mean - jnp.log2(self.loads.load(state.scores[:, lanes]))

    def _fit(self, pools: Int[Array, " some"], counts: Array, totals: Array) -> Array:
        """The log-likelihood of these pools, given their cases and their total loads."""
        response = jax.tree.map(lambda x: rows.gather(x, pools), self.response)
        shape = response.shape(jnp.log(jnp.maximum(totals * response.unit, 1e-30)), 0.0)
        likelihood = response.floor + response.scale * jnp.where(
            counts > 0, shape, response.if_clean
        )
        return jnp.log(jnp.maximum(likelihood, _LEAST_LIKELIHOOD))


class _Shift(NamedTuple):
    """Exchange two members' loads, or move them by a Crank-Nicolson step. Both keep the prior."""

    swap: Array
    step: Array
    normal: Array

    def of(self, scores: Float[Array, "2 lanes"]) -> Array:
        moved = jnp.sqrt(1 - self.step**2) * scores + self.step * self.normal
        return jnp.where(self.swap, scores[::-1], moved)
