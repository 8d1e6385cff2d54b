"""The passes of ``FamilyBP`` on the portable kernel, in which each block takes a turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.decoders.family.graph import Block, Layout
from cgt_jax.decoders.family.levels import StrongestLevel
from cgt_jax.decoders.family.messages import Rule
from cgt_jax.decoders.family.priors import Disjoint, FamilyPrior, Overlapping
from cgt_jax.decoders.family.turn import Messages, Turn
from cgt_jax.decoders.family.yes_or_no import YesOrNo
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.messages import Families, Members, Memberships, log_overlap, logit
from cgt_jax.decoders.passing.algorithm import Marginals, Probabilities
from cgt_jax.decoders.passing.portable import over_lanes
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import rows
from cgt_jax.engine.segments import Segments
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.bounds import LOG_ZERO, MAX_FAMILY_LOGIT
from cgt_jax.pooling.design import Design, into_members


class Rates(NamedTuple):
    """Those of one block, or of all with blocks first."""

    family_logits: Families
    p: Members | Memberships  # the second if groups overlap
    background: Members | None
    cleared: Members


class Factors(NamedTuple):
    rule: Rule
    rates: Rates
    group_logits: Families | None  # the prior, if groups overlap


class Shares(NamedTuple):
    """A block's part of the sums of the messages into each pool, and into each group."""

    pools: Array
    groups: Families | None


class State(NamedTuple):
    """Every array has blocks first."""

    messages: Messages
    shares: Shares


def family_rates(layout: Layout, prior: Prior) -> tuple[Array, Array]:
    """q (blocks, families, lanes) and p (blocks, size, lanes), for a tile of a prior.

    Without families, each member is a family of its own, with its prevalence for q, and p = 1.
    """
    if prior.community is None:
        return (
            layout.arrange(prior.background_rates()),
            layout.arrange(jnp.ones((prior.n_members, 1))),
        )
    q = rows.gather(prior.family_rates(), layout.family_groups)
    return q, layout.arrange(prior.attack_rates()[0])


class Conditioned(NamedTuple):
    """An ``Algorithm``."""

    schedule: Schedule
    design: Design
    layout: Layout
    blocks: Block  # with blocks first
    copies: Segments  # of each pool, to the first with the same members
    lane_bytes: int
    nested: bool  # whether a member may be in several subsets
    unroll: bool  # the turns, which saves an accelerator the launches that slice the tables

    def factors(self, tile: Inputs) -> Factors:
        prior, evidence, layout = tile.prior, tile.evidence, self.layout
        rule: Rule
        if evidence.traits.hit_or_clean:
            rule, closed = YesOrNo.of(evidence, self.copies), evidence.likelihoods()[1] == 0
            cleared = layout.arrange(into_members(self.design, closed).astype(float) * LOG_ZERO)
        else:
            rule = StrongestLevel(evidence.family_rule(self.schedule.coarse, self.copies))
            cleared = jnp.zeros((*layout.members.shape, 1))
        q, p = family_rates(layout, prior)
        if not prior.overlapping:
            return Factors(rule, Rates(logit(q), p, None, cleared), None)
        p = jnp.stack([layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
        rates = Rates(logit(q), p, layout.arrange(prior.background_rates()), cleared)
        return Factors(rule, rates, logit(prior.family_rates()[:-1]))

    def init(self, factors: Factors) -> State:
        def first(block: Block, rates: Rates) -> State:
            turn = _turn(factors.rule, block, rates, factors.group_logits, jnp.zeros(()))
            return _with_shares(block, *turn.first())

        return jax.vmap(first)(self.blocks, factors.rates)

    def step(self, factors: Factors, state: State, count: Array, damping: Array) -> State:
        """The loop is outside the map over lanes, which would otherwise move them to the front."""
        lanes = state.shares.pools.shape[-1]

        def take_turn(number: Array, state: State) -> State:
            block, rates, old = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(
                    x, number, 0, False, allow_negative_indices=False
                ),
                (self.blocks, factors.rates, state.messages),
            )

            def one(factors: Factors, old: Messages, shares: Shares, damping: Array) -> State:
                groups = _group_logits(factors, shares)
                turn = _turn(factors.rule, block, factors.rates, groups, old.to_groups)
                pool_totals = factors.rule.join(shares.pools)
                return _with_shares(block, *turn.next(old, pool_totals, damping, self.nested))

            new = over_lanes(one, lanes, factors._replace(rates=rates), old, state.shares, damping)
            # A block's shares are replaced whole, so that rounding does not build up.
            return jax.tree.map(
                lambda every, x: lax.dynamic_update_index_in_dim(every, x, number, 0), state, new
            )

        return lax.fori_loop(0, len(self.layout.members), take_turn, state, unroll=self.unroll)

    def beliefs(self, state: State) -> list[Array]:
        members = state.messages.members
        return [members.reshape(self.layout.members.size, *members.shape[2:])]

    def only_beliefs(self, state: State) -> State:
        kept = state.messages._replace(from_pools=None, to_pools=None, from_subsets=None)  # type: ignore[arg-type]
        return State(kept, state.shares._replace(pools=None))  # type: ignore[arg-type]

    def marginals(self, factors: Factors, state: State) -> Marginals:
        kept, layout = state.messages, self.layout
        members, cts = jax.tree.map(
            lambda x: rows.gather(x.ravel(), layout.places), (kept.members, kept.cts)
        )
        groups = _group_logits(factors, state.shares)
        if groups is None:
            families = factors.rates.family_logits + kept.to_groups
            groups = rows.gather(families.ravel(), layout.group_places)
        return Marginals(members, jnp.clip(groups, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT), cts)

    def probabilities(self, factors: Factors, state: State) -> Probabilities:
        members, families, _ = self.marginals(factors, state)
        hit = factors.rule.pools_hit(factors.rule.join(state.shares.pools))

        def route_shares(turn: Turn, kept: Messages) -> Float[Array, "routes size"]:
            cases = turn.cases(kept.from_pools, kept.from_subsets)
            return cast("Overlapping", turn.prior).route_shares(turn.block, cases)

        routes = None
        if factors.group_logits is not None:
            routes = self._each_block(factors, state, route_shares).transpose(1, 0, 2)
            routes = routes.reshape(len(routes), -1)[:, self.layout.places]
        return Probabilities(
            jax.nn.sigmoid(members), jax.nn.sigmoid(families), self.copies.spread(hit), routes
        )

    def log_likelihood(
        self, factors: Factors, state: State, evidence: Evidence, hold_messages: bool
    ) -> Float[Array, ""]:
        """The outer graph's Bethe approximation; see ``lbp/bethe.py``. Each family is a factor."""
        held = factors
        if hold_messages:  # a group's message includes its prior
            state = lax.stop_gradient(state)
            held = factors._replace(group_logits=lax.stop_gradient(factors.group_logits))
        value = self._each_block(held, state, Turn.log_likelihood).sum()
        value += factors.rule.pool_log_likelihoods(factors.rule.join(state.shares.pools)).sum()
        if factors.group_logits is not None and state.shares.groups is not None:
            value += log_overlap(factors.group_logits, state.shares.groups.sum(0)).sum()
        return value

    def _each_block(
        self, factors: Factors, state: State, read: Callable[[Turn, Messages], Array]
    ) -> Array:
        groups = _group_logits(factors, state.shares)

        def one(block: Block, rates: Rates, kept: Messages) -> Array:
            return read(_turn(factors.rule, block, rates, groups, kept.to_groups), kept)

        return jax.vmap(one)(self.blocks, factors.rates, state.messages)


def _group_logits(factors: Factors, shares: Shares) -> Families | None:
    if factors.group_logits is None or shares.groups is None:
        return None
    return factors.group_logits + shares.groups.sum(0)


def _turn(
    rule: Rule, block: Block, rates: Rates, group_logits: Families | None, to_groups: Array
) -> Turn:
    """Of the groups' posterior log-odds, ``to_groups`` came from this block."""
    prior: FamilyPrior = Disjoint(rates.family_logits, rates.p)
    if (edges := block.group_edges) is not None:
        assert group_logits is not None and rates.background is not None
        from_groups = edges.groups.spread(group_logits) - to_groups
        prior = Overlapping(edges, from_groups, rates.p, rates.background)
    return Turn(rule, block, prior, rates.cleared)


def _with_shares(block: Block, new: Messages, pool_shares: Array) -> State:
    edges = block.group_edges
    return State(new, Shares(pool_shares, edges and edges.groups.sum(new.to_groups)))
