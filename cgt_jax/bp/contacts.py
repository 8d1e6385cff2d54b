"""LBP under a ``ContactModel``.

``AlongContacts`` passes messages between pairs. The pools see members who are independent, at a
background rate that is their contacts' message.

Those messages are wrong within cliques. So where the network is in small parts, ``ByParts`` makes
each part one variable, whose states are the sets of its members. A pool has one edge to a part, and
weighs a set by whether it holds any of it.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import rows
from cgt_jax.base.matching import first_alike, sums_by
from cgt_jax.base.numerics import LOG_NEVER, MAX_RATIO, floored_log, patterns, safe_log
from cgt_jax.base.rows import Segments
from cgt_jax.bp import lbp
from cgt_jax.bp.consistency import cleared_members
from cgt_jax.bp.counting.passes import Counting
from cgt_jax.bp.family.messages import YesOrNoSubsetRule
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.loopy import Loopy
from cgt_jax.bp.portable import Factors, Marginals, State, as_tile, over_lanes
from cgt_jax.bp.settings import Schedule, Watched, damped
from cgt_jax.models.cascade import Cascade, ContactRates, Sent
from cgt_jax.models.contact import ContactPrior, places_in
from cgt_jax.pooling.copies import first_copies
from cgt_jax.pooling.design import Design, edge_list

_SUREST = 15.0  # prior log-odds; float32 holds no chance nearer to 1
_RULED_OUT = -80.0


class ContactFactors(NamedTuple):
    pools: Factors
    rates: ContactRates


class ContactState(NamedTuple):
    pools: State
    sent: Sent


class AlongContacts(NamedTuple):
    """An ``Algorithm``."""

    pools: Loopy | Counting
    cascade: Cascade
    lane_bytes: int

    @property
    def schedule(self) -> Schedule:
        return self.pools.schedule

    def factors(self, tile: Inputs) -> ContactFactors:
        prior = cast("ContactPrior", tile.prior)
        rates = self.cascade.rates(prior.entry_chances, prior.background)
        return ContactFactors(self.pools.factors(tile), rates)

    def start(self, factors: ContactFactors, lanes: int) -> ContactState:
        sent = self.cascade.untested(factors.rates)
        sent = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), lanes)), sent)
        return ContactState(self.pools.start(factors.pools, lanes), sent)

    def step(
        self, factors: ContactFactors, state: ContactState, count: Array, damping: Array
    ) -> ContactState:
        edges, totals = self.cascade.hear(factors.rates, state.sent)
        infected, healthy = self.cascade.sides(factors.rates, totals)
        priors = jnp.clip(infected - healthy, _RULED_OUT, _SUREST)
        given: Factors = self.pools.with_background(factors.pools, jax.nn.sigmoid(priors))
        pools = self.pools.step(given, state.pools, count, damping)
        log_ratios = over_lanes(self._log_ratios, priors.shape[1], given, pools)
        new = self.cascade.send(factors.rates, edges, totals, log_ratios)
        sent = jax.tree.map(lambda x, y: damped(x, y, damping[None]), new, state.sent)
        return ContactState(pools, sent)

    def _log_ratios(self, factors: Factors, state: State) -> Float[Array, " members"]:
        return jnp.clip(self.pools.log_ratios(factors, state), _RULED_OUT, -_RULED_OUT / 2)

    def watched(self, state: ContactState) -> Watched:
        """News passes through people whom tests have settled, so their messages count too."""
        beliefs, lagging = self.pools.watched(state.pools)
        sent = map(floored_log, jax.tree.leaves(state.sent))
        return Watched(jnp.concatenate([beliefs, *sent]), lagging)

    def only_beliefs(self, state: ContactState) -> ContactState:
        return ContactState(self.pools.only_beliefs(state.pools), None)  # type: ignore[arg-type]

    def marginals(self, factors: ContactFactors, state: ContactState) -> Marginals:
        return self.pools.marginals(factors.pools, state.pools)

    def log_likelihood(
        self, factors: ContactFactors, state: ContactState, evidence: Evidence, hold_messages: bool
    ) -> Array:
        """The pools' terms are those of members who are never infected, whose own terms are 0."""
        held = factors.rates
        if hold_messages:
            state, held = jax.lax.stop_gradient((state, held))
        nobody = factors.pools._replace(background=jnp.zeros_like(factors.pools.background))
        pools = self.pools.log_likelihood(nobody, state.pools, evidence, hold_messages)
        log_ratios = self._log_ratios(factors.pools, state.pools)
        return pools + as_tile(
            self.cascade.log_partition, factors.rates, held, state.sent, log_ratios
        )


class PartFactors(NamedTuple):
    pools: YesOrNoSubsetRule  # in which a pool that is certainly clean says nothing
    log_priors: Float[Array, "parts sets"]  # without the sets that such a pool rules out

    @property
    def rule(self) -> lbp.YesOrNoRule:
        bound = math.log(MAX_RATIO)
        return lbp.YesOrNoRule(jnp.exp(jnp.clip(-self.pools.gains, -bound, bound)))


class PartState(NamedTuple):
    from_pools: Float[Array, " edges"]  # on each edge, hit over clean
    beliefs: Float[Array, " members"]


class ByParts(NamedTuple):
    """An ``Algorithm`` for yes-or-no tests. In a pass, all pools send at once."""

    schedule: Schedule
    design: Design
    parts: Int[np.ndarray, "parts size"]
    edge_pools: Segments
    edge_parts: Segments
    copies: Segments  # the pools by the first with the same members, which takes their results
    holds: Bool[Array, "sets edges"]  # whether the pool holds any of each set of the part
    lane_bytes: int

    @classmethod
    def of(
        cls, schedule: Schedule, design: Design, parts: np.ndarray, platform: str, populations: int
    ) -> ByParts:
        count, size = parts.shape
        pools, members = map(jnp.asarray, edge_list(design))
        part_of, place_of = jnp.divmod(
            jnp.asarray(places_in(parts, design.n_members))[members], size
        )
        # The first of a part's entries in a pool is the edge, and gathers the others' bits.
        used = pools < design.n_tests
        firsts = first_alike(used, pools, part_of)
        bits = jnp.where(used, sums_by(pools.size, firsts, 1 << place_of), 0)
        lane_bytes = 16 * pools.size << size
        return cls(
            schedule.for_batch(platform, populations, lane_bytes, one_lane=False),
            design,
            parts,
            Segments.of(
                jnp.where(bits > 0, pools, design.n_tests), design.n_tests, count, platform
            ),
            Segments.of(jnp.where(bits > 0, part_of, count), count, design.n_tests, platform),
            Segments.of(first_copies(design), design.n_tests, design.n_tests, platform),
            jnp.arange(2**size, dtype=jnp.int32)[:, None] & bits[None] > 0,
            lane_bytes,
        )

    @property
    def _sets(self) -> Float[Array, "size sets"]:
        size = self.parts.shape[1]
        return patterns(jnp.arange(2**size), size).astype(float)

    def factors(self, tile: Inputs) -> PartFactors:
        cleared = rows.with_dummy(cleared_members(self.design, tile.evidence.likelihoods()[1]), 0)
        ruled_out = jnp.einsum("ms,pml->psl", self._sets, cleared[self.parts].astype(float)) > 0
        log_priors = safe_log(cast("ContactPrior", tile.prior).outbreaks(self.parts), LOG_NEVER)
        pools = YesOrNoSubsetRule.of(tile.evidence, self.copies)
        return PartFactors(pools, jnp.where(ruled_out, 2 * LOG_NEVER, log_priors))

    def start(self, factors: PartFactors, lanes: int) -> PartState:
        sizes = self.edge_pools.ids.size, self.design.n_members
        return PartState(*(jnp.zeros((size, lanes)) for size in sizes))

    def step(
        self, factors: PartFactors, state: PartState, count: Array, damping: Array
    ) -> PartState:
        def one(factors: PartFactors, old: PartState, damping: Array) -> PartState:
            weights = self._weights(factors, old.from_pools)
            new = factors.rule.messages(self.edge_pools, self.edge_pools.sum(weights), weights)
            from_pools = damped(new, old.from_pools, damping)
            chances = jax.nn.softmax(self._log_joint(factors, from_pools))
            infected, healthy = (
                floored_log(jnp.matmul(chances, sets.T, precision="highest"))
                for sets in (self._sets, 1 - self._sets)
            )
            beliefs = (infected - healthy).ravel()[places_in(self.parts, self.design.n_members)]
            return PartState(from_pools, beliefs)

        return over_lanes(one, state.beliefs.shape[-1], factors, state, damping)

    def _log_joint(self, factors: PartFactors, from_pools: Array) -> Float[Array, "parts sets"]:
        return (
            factors.log_priors + self.edge_parts.sum(jnp.where(self.holds, from_pools[None], 0)).T
        )

    def _weights(self, factors: PartFactors, from_pools: Array) -> Float[Array, " edges"]:
        """-log P(the part leaves the pool clean), without that pool's message."""
        chances = self.edge_parts.spread(jax.nn.softmax(self._log_joint(factors, from_pools)).T)
        hit, clean = (jnp.where(x, chances, 0).sum(0) for x in (self.holds, ~self.holds))
        to_pools = floored_log(hit) - floored_log(clean) - from_pools
        return jnp.where(self.edge_pools.used, factors.rule.weights(self.edge_pools, to_pools), 0)

    def watched(self, state: PartState) -> Watched:
        return Watched(state.beliefs, state.from_pools)

    def only_beliefs(self, state: PartState) -> PartState:
        return state._replace(from_pools=None)  # type: ignore[arg-type]

    def marginals(self, factors: PartFactors, state: PartState) -> Marginals:
        return Marginals(state.beliefs, state.beliefs[:0])

    def log_likelihood(
        self, factors: PartFactors, state: PartState, evidence: Evidence, hold_messages: bool
    ) -> Array:
        """The Bethe approximation: the terms of the parts and the pools, less the edges'."""
        hold = jax.lax.stop_gradient if hold_messages else lambda x: x
        from_pools = hold(state.from_pools)
        weights = hold(self._weights(factors, from_pools))
        totals = self.edge_pools.sum(weights)
        of_pools = jnp.logaddexp(
            factors.pools.log_if_clean - totals,
            factors.pools.log_if_hit + safe_log(-jnp.expm1(-totals), LOG_NEVER),
        )
        of_edges = jnp.exp(-weights) - jnp.expm1(-weights) * jnp.exp(from_pools)
        of_parts = jax.nn.logsumexp(self._log_joint(factors, from_pools), 1)
        return of_parts.sum() + of_pools.sum() - floored_log(of_edges).sum()
