"""Tabu search for the likeliest set, by flipping one member at a time.

With the families' states summed out, the log-posterior of a set x is, up to a constant,

    the sum of w_i over its members + the sum of r_t over the pools that it hits
                                    + the sum of c_j over the families that it touches.

Here w is a member's log-odds if its family is infected, r a pool's log-likelihood ratio, and c the
log of the chance that the family is infected, given that it has no case.

Each step makes the best flip, even a bad one, but may not undo a recent flip unless that gives the
best set so far (Glover, "Tabu search").
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.base.numerics import safe_log
from cgt_jax.decoders.consistency import cleared_members
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.engine import rows
from cgt_jax.pooling.design import Design, into_members, into_pools

Chosen = Bool[Array, "members lanes"]

_SUREST = 20.0  # the log-odds of a rate of 0 or 1
_TENURES = 3, 5, 8  # the steps for which a flip stays, in turn; one alone would let it cycle
_PATIENCE = 48  # steps without a better set; more if the size is fixed, since a move takes two
_BETTER = 1e-3  # less may be rounding
_BARRED = 1e9


class Objective(NamedTuple):
    design: Design
    labels: Int[Array, " members"]  # without families, all are in the dummy one
    members: Float[Array, "members lanes"]
    pools: Float[Array, "pools lanes"]
    families: Float[Array, "families lanes"]  # with the dummy
    cleared: Chosen  # by a pool that cannot be hit, or by a rate of 0

    @classmethod
    def of(cls, design: Design, tile: Inputs) -> Objective:
        prior = tile.prior
        labels = jnp.zeros(prior.n_members, jnp.int32)
        rates = prior.background_rates()
        families = jnp.zeros((1, 1))
        if prior.community is not None:
            labels = prior.labels[0]
            rates = prior.attack_rates()[0]
            escapes = jax.nn.log_sigmoid(-_logit(rates))
            totals = jnp.zeros((prior.n_families + 1, escapes.shape[1]))
            totals = rows.scatter_add(totals, labels, escapes)
            families = jax.nn.log_sigmoid(_logit(prior.family_rates()) + totals)
        members = _logit(rates)
        if_clean, if_hit = tile.evidence.likelihoods()
        # A pool that must be hit outweighs the cost of any one member.
        needed = 2 * (_SUREST - families.min(0, keepdims=True))
        ratios = jnp.where(if_clean > 0, safe_log(if_hit) - safe_log(if_clean), needed)
        cleared = cleared_members(design, if_hit) | (prior.marginals() == 0)
        return cls(design, labels, members, jnp.where(if_hit > 0, ratios, 0.0), families, cleared)

    def changes(self, chosen: Chosen) -> Float[Array, "members lanes"]:
        """What flipping each member would add."""
        cases = chosen.astype(float)
        in_pools = into_pools(self.design, cases)
        in_families = jnp.zeros((len(self.families), cases.shape[1]))
        in_families = rows.scatter_add(in_families, self.labels, cases)

        def at_stake(count: int) -> Array:
            """The terms of a member's pools and family that have so many cases."""
            pools = into_members(self.design, jnp.where(in_pools == count, self.pools, 0.0))
            families = jnp.where(in_families == count, self.families, 0.0)
            return self.members + pools + rows.gather(families, self.labels)

        return jnp.where(chosen, -at_stake(1), at_stake(0))


class _Search(NamedTuple):
    chosen: Chosen
    free_at: Int[Array, "members lanes"]  # the step from which each may flip again
    lead: Float[Array, " lanes"]  # of the current set over the best
    best: Chosen
    improved_at: Int[Array, " lanes"]
    step: Int[Array, ""]


def improve(objective: Objective, start: Chosen, cases: int | None) -> Chosen:
    """The best set that a search from ``start`` finds. With ``cases``, both are of that size."""
    members, lanes = start.shape
    numbers = jnp.arange(members, dtype=jnp.int32)[:, None]
    tenures = jnp.array([min(x, max(1, members // 2)) for x in _TENURES], jnp.int32)

    def running(search: _Search) -> Bool[Array, " lanes"]:
        return search.step - search.improved_at < _PATIENCE * (1 if cases is None else 3)

    def flip(search: _Search) -> _Search:
        chosen = search.chosen
        changes = objective.changes(chosen)
        barred = objective.cleared & ~chosen
        will_count = jnp.ones(lanes, bool)
        if cases is not None:  # a set one too large or too small must come back at once
            excess = chosen.sum(0, dtype=jnp.int32) - cases
            barred |= jnp.where(chosen, excess[None] < 0, excess[None] > 0)
            will_count = excess != 0
        is_record = will_count[None] & (search.lead[None] + changes > _BETTER)
        tabu = (search.free_at > search.step) & ~is_record
        ranks = jnp.where(barred, -_BARRED, jnp.where(tabu, changes - _BARRED / 1e3, changes))
        flipped = (numbers == ranks.argmax(0).astype(jnp.int32)[None]) & ~barred
        flipped &= running(search)[None]
        lead = search.lead + jnp.where(flipped, changes, 0.0).sum(0)
        better = will_count & flipped.any(0) & (lead > _BETTER)
        tenure = tenures[search.step // 16 % len(tenures)]
        return _Search(
            chosen ^ flipped,
            jnp.where(flipped, search.step + 1 + tenure, search.free_at),
            jnp.where(better, 0.0, lead),
            jnp.where(better[None], chosen ^ flipped, search.best),
            jnp.where(better, search.step, search.improved_at),
            search.step + 1,
        )

    never = jnp.zeros(start.shape, jnp.int32)
    first = _Search(start, never, jnp.zeros(lanes), start, never[0], jnp.int32(0))
    return lax.while_loop(lambda search: running(search).any(), flip, first).best


def _logit(rates: Array) -> Array:
    return jnp.clip(jnp.log(rates) - jnp.log1p(-rates), -_SUREST, _SUREST)
