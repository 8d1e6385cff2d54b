"""The passes of one population, in which each block of families takes a turn.

In its turn a family hears from its pools, runs its inner graph, and answers the pools.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cgt_jax.assays.evidence import Observed
from cgt_jax.assays.terms import Pools
from cgt_jax.base.numerics import opaque, safe_log
from cgt_jax.decoders.family import messages
from cgt_jax.decoders.family.graph import Block
from cgt_jax.decoders.family.messages import weight
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.messages import Families, Members, log_overlap, logit
from cgt_jax.decoders.passing.algorithm import Marginals, Probabilities
from cgt_jax.decoders.passing.controls import damped
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine.segments import Segments
from cgt_jax.models.groups import Community
from cgt_jax.pooling.bounds import LOG_ZERO, MAX_BELIEF, MAX_FAMILY_LOGIT, MAX_ODDS, MAX_PRODUCT
from cgt_jax.pooling.design import Design, into_members

_INNER_PASSES = 2  # in a turn; the inner messages are kept from one turn to the next
_LEAST_LOGIT = -1e4  # of a family's message to a pool


class Factors(NamedTuple):
    """The factors' parameters. Members are in the community's ``order``.

    A pool that is certainly clean acts through ``cleared`` alone, and copies of a pool act through
    the first of them.
    """

    gains: Pools  # log P(result | hit) - log P(result | clean)
    log_hit: Pools  # log P(result | hit)
    log_clean: Pools
    closed: Pools  # 1 for a pool that is certainly clean
    family_logits: Families
    p: Members
    cleared: Members  # LOG_ZERO for a member of such a pool, else 0


class Messages(NamedTuple):
    """The state of one block."""

    from_pools: Float[Array, " outer_edges"]
    to_pools: Float[Array, " outer_edges"]
    totals: Pools  # the sum of the weights of ``to_pools`` in each pool
    from_subsets: Float[Array, " inner_edges"]
    members: Members  # posterior log-odds
    families: Families


State = tuple[Messages, ...]


class _Inner(NamedTuple):
    """What a block's members make of their subsets' messages, given that V = 1."""

    heard: Members
    beliefs: Members
    to_subsets: Float[Array, " inner_edges"]
    totals: Float[Array, " subsets"]


class Conditioned(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    design: Design
    community: Community
    blocks: tuple[Block, ...]
    copies: Segments  # of each pool, to the first with the same members
    has_families: bool
    lane_bytes: int

    def factors(self, tile: Inputs) -> Factors:
        prior, order = tile.prior, opaque(self.community.order)
        if_clean, if_hit = tile.evidence.likelihoods()
        merge = jax.vmap(self.copies.sum, 1, 1)
        closed = merge((if_hit == 0).astype(float)) > 0
        # An unexplained positive is far less likely than any message, yet not beyond a clean pool.
        log_clean = merge(safe_log(if_clean, 2 * _LEAST_LOGIT))
        log_hit = jnp.where(closed, log_clean, merge(safe_log(if_hit, 0.0)))
        cleared = jnp.where(into_members(self.design, if_hit == 0)[order], LOG_ZERO, 0.0)
        q, p = prior.background_rates(), jnp.ones((prior.n_members, 1))
        if self.has_families:
            q, p = prior.family_rates()[:-1], prior.attack_rates()[0][order]
        gains, closed = log_hit - log_clean, closed.astype(float)
        return Factors(gains, log_hit, log_clean, closed, logit(q), p, cleared.astype(float))

    def init(self, factors: Factors) -> State:
        """Each family tells its pools what the prior says."""

        def first(block: Block) -> Messages:
            silent = (jnp.zeros(x.ids.shape) for x in (block.outer_pools, block.inner_members))
            return _answer(block, factors, *silent)

        return tuple(map(first, self.blocks))

    def step(self, factors: Factors, state: State, count: Array, damping: Array) -> State:
        for k, block in enumerate(self.blocks):
            new = self._turn(block, factors, state[k], _pool_totals(state), damping)
            state = (*state[:k], new, *state[k + 1 :])
        return state

    def _turn(
        self, block: Block, factors: Factors, old: Messages, totals: Pools, damping: Array
    ) -> Messages:
        from_pools = messages.from_factors(block.outer_pools, factors.gains, totals, old.to_pools)
        gains, from_subsets = block.outer_subsets.sum(from_pools), old.from_subsets
        for _ in range(_INNER_PASSES):
            inner = _inner(block, factors, from_subsets)
            new = messages.from_factors(block.inner_subsets, gains, inner.totals, inner.to_subsets)
            from_subsets = damped(new, from_subsets, damping)
        answer = _answer(block, factors, from_pools, from_subsets)
        to_pools = damped(answer.to_pools, old.to_pools, damping)
        return answer._replace(to_pools=to_pools, totals=block.outer_pools.sum(weight(to_pools)))

    def beliefs(self, state: State) -> list[Members]:
        return [block.members for block in state]

    def only_beliefs(self, state: State) -> State:
        return tuple(Messages(None, None, None, None, x.members, x.families) for x in state)  # type: ignore[arg-type]

    def marginals(self, factors: Factors, state: State) -> Marginals:
        places = opaque(np.argsort(self.community.order).astype(np.int32))
        members = jnp.concatenate(self.beliefs(state))[places]
        families = jnp.concatenate([block.families for block in state])
        return Marginals(members, families if self.has_families else families[:0])

    def probabilities(self, factors: Factors, state: State) -> Probabilities:
        own = self.marginals(factors, state)
        hit = jax.nn.sigmoid(messages.hit_logits(factors.gains, _pool_totals(state)))
        pools = self.copies.spread(hit * (1 - factors.closed))
        return Probabilities(*map(jax.nn.sigmoid, (own.member_logits, own.family_logits)), pools)  # type: ignore[call-arg]

    def log_likelihood(
        self, factors: Factors, state: State, evidence: Observed, hold_messages: bool
    ) -> Float[Array, ""]:
        """The outer graph's Bethe approximation; see ``lbp/bethe.py``. Each family is a factor."""
        state = jax.lax.stop_gradient(state) if hold_messages else state
        totals, value = jnp.zeros_like(factors.gains), jnp.zeros(())
        for block, own in zip(self.blocks, state, strict=True):
            # The value is stationary in this message, so it may be raised to where it is a weight.
            to_pools = jnp.maximum(own.to_pools, math.log(messages.LEAST_WEIGHT) + 1)
            totals += block.outer_pools.sum(weight(to_pools))
            inner = _inner(block, factors, own.from_subsets)
            ratios = _family_ratios(block, factors, inner, _subsets(block, own.from_pools, inner))
            value += log_overlap(factors.family_logits[block.span.families], ratios).sum()
            value -= (
                log_overlap(to_pools, own.from_pools) * block.outer_pools.used.astype(float)
            ).sum()
        hit = factors.log_hit + messages.log_hit(totals)
        return value + jnp.logaddexp(factors.log_clean - totals, hit).sum()


def _pool_totals(state: State) -> Pools:
    return sum((block.totals for block in state[1:]), state[0].totals)


def _inner(block: Block, factors: Factors, from_subsets: Array) -> _Inner:
    own = block.span.members
    heard = factors.cleared[own] + block.inner_members.sum(from_subsets)
    beliefs = jnp.minimum(logit(factors.p[own]), math.log(MAX_ODDS)) + heard
    to_subsets = block.inner_members.spread(beliefs) - from_subsets
    return _Inner(heard, beliefs, to_subsets, block.inner_subsets.sum(weight(to_subsets)))


def _subsets(block: Block, from_pools: Array, inner: _Inner) -> Float[Array, " subsets"]:
    """The log-odds that each subset holds a case, given that V = 1."""
    return messages.hit_logits(block.outer_subsets.sum(from_pools), inner.totals)


def _family_ratios(block: Block, factors: Factors, inner: _Inner, subsets: Array) -> Families:
    """log P(results | V = 1) - log P(results | V = 0)."""
    p = factors.p[block.span.members]
    degrees = block.inner_members.sum(jnp.ones(block.inner_members.ids.shape))
    logs = safe_log(p, LOG_ZERO), safe_log(1 - p, LOG_ZERO)
    members = messages.member_terms(*logs, inner.heard, inner.beliefs, degrees)
    return block.member_families.sum(members) + block.subset_families.sum(weight(subsets))


def _answer(block: Block, factors: Factors, from_pools: Array, from_subsets: Array) -> Messages:
    """The block's beliefs. Its message to a pool is that in the subset, less the pool's own."""
    inner = _inner(block, factors, from_subsets)
    subsets = _subsets(block, from_pools, inner)
    families = factors.family_logits[block.span.families]
    families += _family_ratios(block, factors, inner, subsets)
    members = messages.both(block.member_families.spread(families), inner.beliefs)
    hit = messages.both(block.subset_families.spread(families), subsets)
    to_pools = block.outer_subsets.spread(hit) - from_pools
    to_pools = jnp.clip(to_pools, _LEAST_LOGIT, math.log(MAX_ODDS))
    return Messages(
        from_pools,
        to_pools,
        block.outer_pools.sum(weight(to_pools)),
        from_subsets,
        jnp.clip(members, -math.log(MAX_PRODUCT), math.log(MAX_BELIEF)),
        jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT),
    )
