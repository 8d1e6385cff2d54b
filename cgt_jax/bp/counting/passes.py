"""The passes for counts and thresholds, in which blocks of pools take turns.

A pool tells each member a log-ratio b. With disjoint families, that is given that the family is
infected, and the pool also tells each family in it a log-ratio a. A family's belief is then

    [1, (its prior odds) exp(sum a) prod_i (1 - p + p exp(sum b_i))],

and a and b are those that make it agree with the pool's own marginals. So relatives who share a
pool close no loop. This is expectation propagation (Minka and Qi, "Tree-structured approximations
by expectation propagation"); where no relatives share a pool, a is 0 and it is LBP.

A reading may be far less likely than float32 can hold. So each pool adds a *tilt* to its members'
log-odds that makes the reading typical, and takes it out of the likelihood again.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from cgt_jax.assays.evidence import CountResponse, Evidence
from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    LOG_NEVER,
    MAX_FAMILY_LOGIT,
    at_least,
    at_most,
    log,
    log_overlap,
    logit,
    safe_log,
    softplus,
)
from cgt_jax.base.rows import Segments
from cgt_jax.bp import lbp
from cgt_jax.bp.counting import twins
from cgt_jax.bp.counting.recursion import Chances, EdgeRows, PoolBlock, PoolSizes, Recursion, deal
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.links import GradualLinks
from cgt_jax.bp.portable import Marginals, as_tile, in_lanes
from cgt_jax.bp.settings import Schedule, Watched, damped
from cgt_jax.models.groups import extent_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.copies import first_copies
from cgt_jax.pooling.design import Design, entry_count

MemberRows = Float[Array, "members lanes"]
FamilyRows = Float[Array, "families lanes"]
PoolRows = Float[Array, "pools lanes"]

_MOST_MESSAGE = 30.0
_SUREST = 40.0  # the log-odds of a rate of 1
_LEAST = 1e-36
_LEAST_DAMPING, _DENSE_DAMPING = 0.2, 0.75
_DENSE = 20  # pools of a member
_MOST_TILT, _BISECTIONS, _TILT_STEP = 16.0, 7, 2.0
_RIDGE = 0.5  # added to a count's variance, so that a pool whose members are certain keeps its tilt


class CountFactors(NamedTuple):
    response: CountResponse  # with blocks first
    family_logits: FamilyRows
    p: Float[Array, "memberships members lanes"]
    background: MemberRows


class BlockMessages(NamedTuple):
    to_members: EdgeRows  # b
    to_families: EdgeRows | None  # a, at a family's first edge in each pool
    members: MemberRows  # the sums of b
    families: FamilyRows | None
    tilts: PoolRows


class CountBeliefs(NamedTuple):
    """Log-odds. Those of the members of disjoint families are given that these are infected."""

    members: MemberRows
    families: FamilyRows


class CountState(NamedTuple):
    blocks: BlockMessages  # with blocks first
    to_groups: Float[Array, "memberships members lanes"] | None  # if they overlap
    beliefs: CountBeliefs


class _Cavity(NamedTuple):
    """What a block's pools hear, for each edge."""

    members: EdgeRows
    families: EdgeRows | None
    normalisers: EdgeRows | None  # the sum of softplus(members) over the relatives in the pool


class Counting(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    blocks: PoolBlock
    copies: Segments  # of each pool, to the first with the same members
    twins: Segments
    groups: Segments  # of the memberships
    disjoint: bool
    sizes: PoolSizes
    lane_bytes: int

    @classmethod
    def of(
        cls, schedule: Schedule, sizes: PoolSizes, design: Design, prior: Prior, platform: str
    ) -> Counting:
        n_tests, n = design.shape
        firsts = jnp.asarray(first_copies(design))
        kept = firsts == jnp.arange(n_tests, dtype=jnp.int32)
        largest = extent_of(prior.community).largest if prior.community else 1
        return cls(
            schedule,
            deal(design, prior, kept, schedule.blocks, sizes.longest or n, platform),
            Segments.of(firsts, n_tests, n_tests, platform),
            twins.find(design, prior, kept, platform),
            Segments.of(prior.labels, prior.n_families, largest, platform),
            prior.disjoint,
            sizes,
            lane_bytes(design, sizes, schedule.blocks),
        )

    def factors(self, tile: Inputs) -> CountFactors:
        prior = tile.prior
        response = tile.evidence.count_response().merged(self.copies)
        response = jax.tree.map(lambda x: rows.gather(x, self.blocks.numbers), response)
        q, p = jnp.zeros((0, 1)), jnp.zeros((0, prior.n_members, 1))
        if prior.community is not None:
            q, p = prior.family_rates()[:-1], prior.attack_rates()
        return CountFactors(response, _bounded_logit(q), p, prior.background_rates())

    def start(self, factors: CountFactors, lanes: int) -> CountState:
        count, height = self.blocks.sizes.shape
        edges = jnp.zeros((*self.blocks.opens.shape, lanes))
        members = jnp.zeros((count, len(factors.background), lanes))
        families = jnp.zeros((count, self.groups.count, lanes))
        blocks = BlockMessages(edges, edges, members, families, jnp.zeros((count, height, lanes)))
        if not self.disjoint:
            blocks = blocks._replace(to_families=None, families=None)
        overlapping = len(factors.p) and not self.disjoint
        to_groups = jnp.zeros((*factors.p.shape[:2], lanes)) if overlapping else None
        state = self._renewed(factors, blocks, to_groups)

        def first_tilts(own: tuple[PoolBlock, CountResponse, BlockMessages]) -> PoolRows:
            block, response, silent = own
            cavity = self._cavity(block, state.beliefs, silent)

            def halve(k: Array, tilts: PoolRows) -> PoolRows:
                step = _newton_step(block, response, tilts, *_tilted(block, cavity, tilts)[:2])
                return tilts + jnp.sign(step) * _MOST_TILT * 0.5 ** (k + 1).astype(float)

            return lax.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), halve, silent.tilts)

        tilts = lax.stop_gradient(lax.map(first_tilts, (self.blocks, factors.response, blocks)))
        return state._replace(blocks=blocks._replace(tilts=tilts))

    def step(
        self, factors: CountFactors, state: CountState, count: Array, damping: Array
    ) -> CountState:
        """Beliefs are damped, and messages are not. A member then tells a pool less than it has
        heard from the others, which keeps a dense design from settling early on a wrong answer.
        """
        turns = len(self.blocks.sizes)
        degree = self.blocks.sizes.sum().astype(float) / len(state.beliefs.members)
        least = jnp.clip(degree / _DENSE, _LEAST_DAMPING, _DENSE_DAMPING)
        weight = at_least(damping, least)[None] ** (1 / turns)

        def take_turn(k: Array, state: CountState) -> CountState:
            block, response, old = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, k, 0, False, allow_negative_indices=False),
                (self.blocks, factors.response, state.blocks),
            )
            new = self._turn(block, response, state.beliefs, old)
            blocks = jax.tree.map(
                lambda x, y: lax.dynamic_update_index_in_dim(x, y, k, 0), state.blocks, new
            )
            fresh = self._renewed(factors, blocks, state.to_groups)
            beliefs = jax.tree.map(partial(damped, weight=weight), fresh.beliefs, state.beliefs)
            return fresh._replace(beliefs=beliefs)

        return lax.fori_loop(np.int32(0), np.int32(turns), take_turn, state)

    def _turn(
        self,
        block: PoolBlock,
        response: CountResponse,
        beliefs: CountBeliefs,
        old: BlockMessages,
    ) -> BlockMessages:
        cavity = self._cavity(block, beliefs, old)
        members, families, lifts = _tilted(block, cavity, old.tilts)
        recursion = self._recursion(block, members, families)
        forward = recursion.forward()
        logs = self._log_likelihoods(block, response, forward.lowest, old.tilts)
        sums = recursion.backward(forward, jnp.exp(logs - lax.stop_gradient(logs.max(0))[None]))

        used = block.pools.used[:, None]
        ratios = _log_ratio(sums.infected, sums.healthy) + _spread(block.pools, old.tilts)
        to_members = jnp.where(used, _bounded(GradualLinks().limited(ratios, old.to_members)), 0.0)
        to_members -= _overshoot(block, members, to_members - old.to_members)
        to_families = None
        if sums.spared is not None and old.to_families is not None:
            if_infected = members.yes * sums.infected + members.no * sums.healthy
            news = _bounded(_log_ratio(if_infected, sums.spared) + lifts, 2 * _MOST_MESSAGE)
            to_families = jnp.where(
                block.opens[:, None], news - _lift(block, cavity, to_members), 0
            )
        step = _bounded(_newton_step(block, response, old.tilts, members, families), _TILT_STEP)
        return BlockMessages(
            to_members,
            to_families,
            block.members.sum_tile(to_members)[:-1],
            None if to_families is None else block.families.sum_tile(to_families)[:-1],
            lax.stop_gradient(_bounded(old.tilts + step, _MOST_TILT)),
        )

    def _recursion(self, block: PoolBlock, members: Chances, families: Chances | None) -> Recursion:
        return Recursion(block, members, families, self.sizes.window, self.schedule.differentiated)

    def _log_likelihoods(
        self, block: PoolBlock, response: CountResponse, lowest: PoolRows, tilts: PoolRows
    ) -> Float[Array, "window pools lanes"]:
        """Of each count in the window, less the tilt for each case above its start."""
        offsets = jnp.arange(self.sizes.window, dtype=float)[:, None, None]
        cases = lowest[None] + offsets
        logs = jax.tree.map(lambda x: x[None], response).log_likelihood(cases)
        possible = cases <= block.sizes.astype(float)[None, :, None]
        return jnp.where(possible, logs - tilts[None] * offsets, -1e30)

    def _cavity(self, block: PoolBlock, beliefs: CountBeliefs, own: BlockMessages) -> _Cavity:
        members = _spread(block.members, beliefs.members) - own.to_members
        if own.to_families is None:
            return _Cavity(members, None, None)
        cavity = _Cavity(members, None, _over_relatives(block, _softplus(members)))
        news = own.to_families + _lift(block, cavity, own.to_members)
        families = _spread(block.families, beliefs.families) - news
        return cavity._replace(families=_spread(block.subsets, families))

    def _renewed(
        self, factors: CountFactors, blocks: BlockMessages, to_groups: Array | None
    ) -> CountState:
        """With the beliefs that follow from the pools' messages."""
        heard = rows.reduce(blocks.members)
        if blocks.families is not None:
            own = _bounded_logit(factors.p[0])
            terms = _softplus(own + heard) - _softplus(own)
            families = rows.reduce(blocks.families) + self.groups.sum_tile(terms[None])[:-1]
            return CountState(
                blocks, None, CountBeliefs(own + heard, factors.family_logits + families)
            )
        if to_groups is None:
            beliefs = CountBeliefs(
                _bounded_logit(factors.background) + heard, factors.family_logits
            )
            return CountState(blocks, None, in_lanes(beliefs, heard.shape[1]))
        rates = factors.p, factors.background
        to_groups = lbp.factor_to_families(heard, self._from_groups(factors, to_groups), *rates)
        members = heard + lbp.factor_to_members(self._from_groups(factors, to_groups), *rates)
        groups = factors.family_logits + self.groups.sum_tile(to_groups)[:-1]
        return CountState(blocks, to_groups, CountBeliefs(members, groups))

    def _from_groups(self, factors: CountFactors, to_groups: Array) -> Array:
        groups = factors.family_logits + self.groups.sum_tile(to_groups)[:-1]
        return _spread(self.groups, groups) - to_groups

    def _posterior(self, beliefs: CountBeliefs) -> MemberRows:
        """Log-odds of P(V) P(U | V), for a member U of a disjoint family V."""
        if not self.disjoint:
            return beliefs.members
        if_healthy = _spread(self.groups, beliefs.families)[0] - _softplus(beliefs.members)
        return beliefs.members - _softplus(-if_healthy)

    def watched(self, state: CountState) -> Watched:
        return Watched(self._posterior(state.beliefs))

    def only_beliefs(self, state: CountState) -> CountState:
        return CountState(None, None, state.beliefs)  # type: ignore[arg-type]

    def marginals(self, factors: CountFactors, state: CountState) -> Marginals:
        def members(factors: CountFactors, beliefs: CountBeliefs) -> MemberRows:
            rates = factors.p.sum(0) + factors.background
            logits = twins.shared(self.twins, beliefs.members, _bounded_logit(at_most(rates, 1.0)))
            return self._posterior(beliefs._replace(members=logits))

        logits = as_tile(members, factors, state.beliefs), state.beliefs.families
        return Marginals(*(_bounded(x, MAX_FAMILY_LOGIT) for x in logits))

    def with_background(self, factors: CountFactors, rates: MemberRows) -> CountFactors:
        return factors._replace(background=rates)

    def log_ratios(self, factors: CountFactors, state: CountState) -> Float[Array, " members"]:
        """What the pools say of each member of one population."""
        return state.blocks.members.sum(0)

    def log_likelihood(
        self, factors: CountFactors, state: CountState, evidence: Evidence, hold_messages: bool
    ) -> Float[Array, ""]:
        """That of the prior times all messages; and for each pool, that of its reading over that
        of its messages. With ``a`` at 0 this is the Bethe approximation.
        """
        hold = lax.stop_gradient if hold_messages else lambda x: x

        def tile(factors: CountFactors, state: CountState) -> Array:
            def of_pools(own: tuple[PoolBlock, CountResponse, BlockMessages]) -> Array:
                block, response, sent = own
                cavity = self._cavity(block, state.beliefs, sent)
                members, families, lifts = _tilted(block, cavity, sent.tilts)
                forward = self._recursion(block, members, families).forward()
                logs = self._log_likelihoods(block, response, forward.lowest, sent.tilts)
                pools = jax.nn.logsumexp(safe_log(forward.counts, -1e30) + logs, 0)
                logits, news, counted = cavity.members, sent.to_members, block.pools.used
                if cavity.families is None:
                    lifts = _spread(block.pools, sent.tilts)
                else:
                    news = cast("Array", sent.to_families) + _lift(block, cavity, news)
                    logits, counted = cavity.families, block.opens
                edges = _softplus(logits + lifts) - _softplus(logits + news)
                pools -= sent.tilts * forward.lowest
                return pools.sum(0) + jnp.where(counted[:, None], edges, 0.0).sum(0)

            value = lax.map(of_pools, (self.blocks, factors.response, state.blocks)).sum(0)
            heard = rows.reduce(state.blocks.members)
            if self.disjoint:
                families = self._renewed(factors, state.blocks, None).beliefs.families
                return value + (_softplus(families) - _softplus(factors.family_logits)).sum(0)
            infected, healthy = factors.background, 1 - factors.background
            if (to_groups := state.to_groups) is not None:
                from_groups = hold(self._from_groups(factors, to_groups))
                infected, healthy = lbp.either(lbp.routes(from_groups, factors.p, infected))
                totals = self.groups.sum_tile(to_groups)[:-1]
                value += log_overlap(factors.family_logits, totals).sum(0)
                value -= log_overlap(from_groups, to_groups).sum((0, 1))
            return value + jnp.logaddexp(safe_log(healthy), safe_log(infected) + heard).sum(0)

        return as_tile(tile, factors, hold(state))


def lane_bytes(design: Design, sizes: PoolSizes, blocks: int) -> int:
    """Roughly, the working memory of one population."""
    edges = entry_count(design)
    floats = 3 * edges + (sizes.window + 16) * edges // blocks + 8 * design.n_members
    return floats * jnp.result_type(float).itemsize


def _tilted(
    block: PoolBlock, cavity: _Cavity, tilts: PoolRows
) -> tuple[Chances, Chances | None, EdgeRows]:
    """The tilted chances of members and families, and what the tilt adds to a family's log-odds."""
    tilts = _spread(block.pools, tilts)
    members = _chances(cavity.members + tilts)
    if cavity.families is None:
        return members, None, tilts
    lifts = _lift(block, cavity, tilts)
    return members, _chances(cavity.families + lifts), lifts


def _lift(block: PoolBlock, cavity: _Cavity, messages: EdgeRows) -> EdgeRows:
    """What messages to the relatives in a pool add to their family's log-odds."""
    assert cavity.normalisers is not None
    return _over_relatives(block, _softplus(cavity.members + messages)) - cavity.normalisers


def _newton_step(
    block: PoolBlock,
    response: CountResponse,
    tilts: PoolRows,
    members: Chances,
    families: Chances | None,
) -> PoolRows:
    """Towards the tilt under which the expected count is typical of the reading."""
    means, variances = members.yes, members.yes * members.no
    if families is not None:
        variances += families.no * means * _over_relatives(block, means)
        means, variances = families.yes * means, families.yes * variances
    mean, variance = (block.pools.sum_tile(x)[:-1] for x in (means, variances))
    return response.tilt_step(tilts, mean, variance + _RIDGE)


def _overshoot(block: PoolBlock, members: Chances, steps: EdgeRows) -> EdgeRows:
    """The excess in the part of the messages' ``steps`` that all of the block's pools share.

    Every pool that lacks a case asks all its members to supply it. In a dense design a member hears
    that from many pools in one turn.
    """
    used = block.pools.used[:, None].astype(float)
    pools = block.members.sum_tile(used)[:-1]
    crowding = (pools * pools).sum() / at_least(pools.sum(), 1.0)
    weights = lax.stop_gradient(used * members.yes * members.no)
    common = (weights * steps).sum(0) / (weights.sum(0) + _RIDGE)
    return used * (1 - 1 / at_least(crowding - 1, 1.0)) * common[None]


def _over_relatives(block: PoolBlock, values: EdgeRows) -> EdgeRows:
    return rows.gather(block.subsets.sum_tile(values), block.subsets.ids)


def _spread(segments: Segments, values: Array) -> Array:
    return rows.gather(rows.stored(rows.with_dummy(values, 0)), segments.ids)


def _chances(logits: EdgeRows) -> Chances:
    odds = jnp.exp(_bounded(logits, _SUREST))
    no = rows.stored(1 / (1 + odds))
    return Chances(rows.stored(odds * no), no)


def _softplus(x: Array) -> Array:
    return softplus(at_most(x, _SUREST)) + at_least(x - _SUREST, 0.0)


def _log_ratio(top: Array, bottom: Array) -> Array:
    return log(top + _LEAST) - log(bottom + _LEAST)


def _bounded(x: Array, most: float = _MOST_MESSAGE) -> Array:
    return at_most(at_least(x, -most), most)


def _bounded_logit(rates: Array) -> Array:
    return jnp.clip(logit(rates), LOG_NEVER, _SUREST)
