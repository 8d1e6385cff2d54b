"""The passes of ``FamilyBP`` on the portable kernel, in which each block takes a turn."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    LOG_ZERO,
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_ODDS,
    MAX_PRODUCT,
    log_overlap,
    logit,
    safe_log,
)
from cgt_jax.base.pytree import stacked, unstacked
from cgt_jax.base.rows import Segments
from cgt_jax.bp.consistency import cleared_members
from cgt_jax.bp.family import messages
from cgt_jax.bp.family.graph import FamilyBlock, FamilyLayout
from cgt_jax.bp.family.messages import (
    States,
    StrongestLevel,
    SubsetRule,
    ToPools,
    YesOrNoSubsetRule,
    any_state,
    weight,
)
from cgt_jax.bp.family.priors import BlockPrior, Cases, DisjointPrior, GroupsPrior
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.lbp import Families, Members, Memberships, Route
from cgt_jax.bp.portable import Marginals, Probabilities, over_lanes
from cgt_jax.bp.settings import Schedule, Watched, damped
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design

# One block's turn, for one population.
#
# In its turn a family hears from its pools, runs its inner graph, and answers the pools.


def inner_dampings(damping: Array, nested: bool) -> list[Array]:
    """One for each inner pass of a turn. The inner messages are kept from one turn to the next.

    Unless some member is in several subsets, a second pass would compute the same messages again.
    """
    return [damping, damping] if nested else [damping * damping]


class FamilyMessages(NamedTuple):
    """What a block keeps from one turn to its next."""

    from_pools: States
    to_pools: ToPools
    from_subsets: Float[Array, "cases states inner_edges"]
    to_groups: Array
    members: Members  # posterior log-odds
    cts: Members | None


class Residuals(NamedTuple):
    """What the gradient needs of a block's last turn, in log space; see ``response.py``."""

    to_pools: Float[Array, "outer_edges *lanes"]
    gains: Float[Array, "subsets *lanes"]
    from_subsets: Float[Array, "inner_edges *lanes"]  # LOG_ZERO to a member who is cleared
    families: Float[Array, "families *lanes"]


class FamilyTurn(NamedTuple):
    rule: SubsetRule
    block: FamilyBlock
    prior: BlockPrior
    cleared: Members  # LOG_ZERO for a member of a pool that is certainly clean, else 0

    def first(self) -> tuple[FamilyMessages, Array]:
        """Each family tells its pools what the prior says. Also gives the block's totals."""
        states, cases = len(self.rule.log_level_prior), len(self.prior.chances(self.block)[0])
        from_pools = jnp.zeros((states, self.block.outer_pools.ids.size))
        from_subsets = jnp.zeros((cases, states, self.block.inner_members.ids.size))
        return self._answer(from_pools, from_subsets, None, jnp.zeros(()))

    def next(
        self, old: FamilyMessages, pool_totals: Array, damping: Float[Array, ""], nested: bool
    ) -> tuple[FamilyMessages, Array]:
        from_pools = self.rule.from_pools(self.block.outer_pools, pool_totals, old.to_pools)
        gains = self.block.outer_subsets.sum(from_pools)

        def inner_passes(chance: Route, from_subsets: States) -> States:
            for inner_damping in inner_dampings(damping, nested):
                *_, to_subsets, totals = self._members(chance, from_subsets)
                new = self.rule.from_subsets(self.block.inner_subsets, gains, totals, to_subsets)
                from_subsets = damped(new, from_subsets, inner_damping)
            return from_subsets

        from_subsets = jax.vmap(inner_passes)(self.prior.chances(self.block), old.from_subsets)
        return self._answer(from_pools, from_subsets, old, damping)

    def cases(self, from_pools: States, from_subsets: Array) -> Cases:
        conclude = functools.partial(self._conclude, self.block.outer_subsets.sum(from_pools))
        return jax.vmap(conclude)(self.prior.chances(self.block), from_subsets)

    def log_likelihood(self, kept: FamilyMessages) -> Float[Array, ""]:
        """The Bethe approximation's terms for the block's families, less those of their edges."""
        cases = self.cases(kept.from_pools, kept.from_subsets)
        edges = messages.log_overlaps(kept.to_pools.logits, kept.from_pools)
        to_pools = jnp.where(self.block.outer_pools.used, edges, 0.0).sum()
        return self.prior.log_likelihood(self.block, cases, kept.to_groups) - to_pools

    def _members(
        self, chance: Route, from_subsets: States
    ) -> tuple[Members, States, States, States]:
        """In one case: members' evidence and log-odds, their messages, and the subsets' totals."""
        edges = self.block.inner_members
        infected, healthy = chance
        heard = edges.sum(from_subsets) + self.rule.log_level_prior[:, None] + self.cleared[None]
        prior = safe_log(infected, LOG_ZERO) - safe_log(healthy, LOG_ZERO)
        beliefs = self.rule.beliefs(jnp.minimum(prior, math.log(MAX_ODDS))[None] + heard)
        to_subsets = edges.spread(beliefs) - from_subsets
        totals = self.block.inner_subsets.sum(self.rule.weights(to_subsets))
        return any_state(heard), beliefs, to_subsets, totals

    def _conclude(self, gains: States, chance: Route, from_subsets: States) -> Cases:
        block = self.block
        evidence, members, _, totals = self._members(chance, from_subsets)
        subsets = self.rule.subset_logits(gains, totals)
        log_p, log_not_p = (safe_log(x, LOG_ZERO) for x in chance)
        terms = messages.member_terms(log_p, log_not_p, evidence, members, block.degrees)
        total = block.member_families.sum(terms) + block.subset_families.sum(weight(subsets))
        return Cases(evidence, members, subsets, total)

    def _answer(
        self,
        from_pools: States,
        from_subsets: Array,
        old: FamilyMessages | None,
        damping: Float[Array, ""],
    ) -> tuple[FamilyMessages, Array]:
        """A family's message to a pool is its belief in the subset, less the pool's own message."""
        block = self.block
        members, subsets, to_groups = self.prior.mix(block, self.cases(from_pools, from_subsets))
        to_pools = self.rule.bounded(block.outer_subsets.spread(subsets) - from_pools)
        if old is not None:
            to_pools = damped(to_pools, old.to_pools.logits, damping)
            if block.group_edges is not None:  # such messages go round loops too
                to_groups = damped(to_groups, old.to_groups, damping)
        sent, pool_totals = self.rule.to_pools(block.outer_pools, to_pools)
        logits = jnp.clip(any_state(members), -math.log(MAX_PRODUCT), math.log(MAX_BELIEF))
        cts = self.rule.cts
        if cts is not None:
            cts = (jax.nn.softmax(members, 0) * cts[:, None]).sum(0)
        return FamilyMessages(from_pools, sent, from_subsets, to_groups, logits, cts), pool_totals


class BlockRates(NamedTuple):
    """Those of one block, or of all with blocks first."""

    family_logits: Families
    p: Members | Memberships  # the second if groups overlap
    background: Members | None
    cleared: Members


class FamilyFactors(NamedTuple):
    rule: SubsetRule
    rates: BlockRates
    group_logits: Families | None  # the prior, if groups overlap
    log_given: Float[Array, ""] | None = None  # the prior of the families taken as infected


class BlockTotals(NamedTuple):
    """A block's part of the sums of the messages into each pool, and into each group."""

    pools: Array
    groups: Families | None


class FamilyState(NamedTuple):
    """Every array has blocks first."""

    messages: FamilyMessages
    block_totals: BlockTotals


_Own = tuple[FamilyBlock, BlockRates, FamilyMessages]


def family_rates(layout: FamilyLayout, prior: Prior) -> tuple[Array, Array]:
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
    layout: FamilyLayout
    blocks: FamilyBlock  # with blocks first
    copies: Segments  # of each pool, to the first with the same members
    lane_bytes: int
    nested: bool  # whether a member may be in several subsets
    large_families: bool
    unroll: bool  # the turns, which saves an accelerator the launches that slice the tables

    def factors(self, tile: Inputs) -> FamilyFactors:
        prior = tile.prior
        evidence = tile.evidence
        layout = self.layout
        rule: SubsetRule
        if evidence.traits.hit_or_clean:
            rule = YesOrNoSubsetRule.of(evidence, self.copies)
            healthy = cleared_members(self.design, evidence.likelihoods()[1])
            cleared = layout.arrange(healthy.astype(float) * LOG_ZERO)
        else:
            rule = StrongestLevel(evidence.family_rule(self.copies))
            cleared = jnp.zeros((*layout.members.shape, 1))
        q, p = family_rates(layout, prior)
        if not prior.overlapping:
            if not (self.large_families and evidence.traits.hit_or_clean):
                return FamilyFactors(rule, BlockRates(logit(q), p, None, cleared), None)
            given = self._implied(evidence, (cleared == 0) & (p > 0)) & (q > 0)
            rates = BlockRates(logit(jnp.where(given, 1.0, q)), p, None, cleared)
            return FamilyFactors(rule, rates, None, jnp.log(jnp.where(given, q, 1.0)).sum((0, 1)))
        p = jnp.stack([layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
        rates = BlockRates(logit(q), p, layout.arrange(prior.background_rates()), cleared)
        return FamilyFactors(rule, rates, logit(prior.family_rates()[:-1]))

    def _implied(
        self, evidence: Evidence, suspects: Bool[Array, "blocks size lanes"]
    ) -> Bool[Array, "blocks families lanes"]:
        """The families that have the only suspects of a pool that must be hit.

        They are taken as infected. Else the message of such a pool, which has no other members to
        go by, would be the rounding error of the family's own. For a large family that is mostly
        cleared, those errors of several pools chase each other, and never converge.
        """

        def suspect_edges(block: FamilyBlock, suspects: Array) -> Array:
            in_subsets = block.inner_subsets.sum(block.inner_members.spread(suspects))
            return block.outer_subsets.spread(jnp.minimum(in_subsets, 1))

        def families_of(block: FamilyBlock, edges: Array, pools: Array) -> Array:
            chosen = edges * block.outer_pools.spread(pools)
            return block.subset_families.sum(block.outer_subsets.sum(chosen)) > 0

        def one(suspects: Array, must_be_hit: Array) -> Array:
            edges = jax.vmap(suspect_edges)(self.blocks, suspects)
            families = jax.vmap(Segments.sum)(self.blocks.outer_pools, edges).sum(0)
            with_one = jnp.where(families == 1, self.copies.sum(must_be_hit), 0.0)
            return jax.vmap(families_of, (0, 0, None))(self.blocks, edges, with_one)

        must_be_hit = evidence.likelihoods()[0] == 0
        flags = suspects.astype(float), must_be_hit.astype(float)
        return over_lanes(one, must_be_hit.shape[-1], *flags)

    def start(self, factors: FamilyFactors, lanes: int) -> FamilyState:
        return over_lanes(self._init, lanes, factors)

    def _init(self, factors: FamilyFactors) -> FamilyState:
        def first(block: FamilyBlock, rates: BlockRates) -> FamilyState:
            turn = _turn(factors.rule, block, rates, factors.group_logits, jnp.zeros(()))
            return _with_totals(block, *turn.first())

        return jax.vmap(first)(self.blocks, factors.rates)

    def step(
        self, factors: FamilyFactors, state: FamilyState, count: Array, damping: Array
    ) -> FamilyState:
        """The loop is outside the map over lanes, which would otherwise move them to the front."""
        lanes = state.block_totals.pools.shape[-1]

        def renew(own: _Own, block_totals: BlockTotals) -> FamilyState:
            block, rates, old = own

            def one(
                factors: FamilyFactors,
                old: FamilyMessages,
                block_totals: BlockTotals,
                damping: Array,
            ) -> FamilyState:
                groups = _group_logits(factors, block_totals)
                turn = _turn(factors.rule, block, factors.rates, groups, old.to_groups)
                pool_totals = factors.rule.join(block_totals.pools)
                return _with_totals(block, *turn.next(old, pool_totals, damping, self.nested))

            return over_lanes(one, lanes, factors._replace(rates=rates), old, block_totals, damping)

        # A block's totals are replaced whole, so that rounding does not build up.
        every, turns = (self.blocks, factors.rates, state.messages), len(self.layout.members)
        if self.unroll:
            parts = unstacked(state, turns)
            for k, own in enumerate(unstacked(every, turns)):
                parts[k] = renew(own, stacked([part.block_totals for part in parts]))
            return stacked(parts)

        def take_turn(k: Array, state: FamilyState) -> FamilyState:
            own = jax.tree.map(
                lambda x: lax.dynamic_index_in_dim(x, k, 0, False, allow_negative_indices=False),
                (*every[:2], state.messages),
            )
            new = renew(own, state.block_totals)
            return jax.tree.map(
                lambda x, y: lax.dynamic_update_index_in_dim(x, y, k, 0), state, new
            )

        return lax.fori_loop(0, turns, take_turn, state)

    def watched(self, state: FamilyState) -> Watched:
        members = state.messages.members
        logits = state.messages.to_pools.logits
        # Edges and lanes share an axis here: a sum before a last axis of one lane is slow.
        to_pools = any_state(logits.swapaxes(0, 1).reshape(logits.shape[1], -1))
        return Watched(jnp.concatenate(members), to_pools.reshape(-1, logits.shape[-1]))

    def only_beliefs(self, state: FamilyState) -> FamilyState:
        kept = state.messages._replace(from_pools=None, to_pools=None, from_subsets=None)  # type: ignore[arg-type]
        return FamilyState(kept, state.block_totals._replace(pools=None))  # type: ignore[arg-type]

    def marginals(self, factors: FamilyFactors, state: FamilyState) -> Marginals:
        kept = state.messages
        layout = self.layout
        members, cts = jax.tree.map(
            lambda x: rows.gather(x.ravel(), layout.positions), (kept.members, kept.cts)
        )
        groups = _group_logits(factors, state.block_totals)
        if groups is None:
            families = factors.rates.family_logits + kept.to_groups
            groups = rows.gather(families.ravel(), layout.group_positions)
        return Marginals(members, jnp.clip(groups, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT), cts)

    def residuals(self, factors: FamilyFactors, state: FamilyState) -> Float[Array, " size"]:
        def one(block: FamilyBlock, rates: BlockRates, kept: FamilyMessages) -> Array:
            parts = Residuals(
                kept.to_pools.logits[0],
                block.outer_subsets.sum(kept.from_pools[0]),
                kept.from_subsets[0, 0] + block.inner_members.spread(rates.cleared),
                rates.family_logits + kept.to_groups,
            )
            return jnp.concatenate(parts)

        return jax.vmap(one)(self.blocks, factors.rates, state.messages).ravel()

    def probabilities(self, factors: FamilyFactors, state: FamilyState) -> Probabilities:
        members, families, _ = self.marginals(factors, state)
        hit = factors.rule.pools_hit(factors.rule.join(state.block_totals.pools))

        def route_probabilities(
            turn: FamilyTurn, kept: FamilyMessages
        ) -> Float[Array, "routes size"]:
            cases = turn.cases(kept.from_pools, kept.from_subsets)
            return cast("GroupsPrior", turn.prior).route_probabilities(turn.block, cases)

        routes = None
        if factors.group_logits is not None:
            routes = self._each_block(factors, state, route_probabilities).transpose(1, 0, 2)
            routes = routes.reshape(len(routes), -1)[:, self.layout.positions]
        return Probabilities(
            jax.nn.sigmoid(members), jax.nn.sigmoid(families), self.copies.spread(hit), routes
        )

    def log_likelihood(
        self, factors: FamilyFactors, state: FamilyState, evidence: Evidence, hold_messages: bool
    ) -> Float[Array, ""]:
        """The outer graph's Bethe approximation; see ``bp/loopy.py``. Each family is a factor."""
        held = factors
        if hold_messages:  # a group's message includes its prior
            state = lax.stop_gradient(state)
            held = factors._replace(group_logits=lax.stop_gradient(factors.group_logits))
        value = self._each_block(held, state, FamilyTurn.log_likelihood).sum()
        value += factors.rule.pool_log_likelihoods(
            factors.rule.join(state.block_totals.pools)
        ).sum()
        if factors.group_logits is not None and state.block_totals.groups is not None:
            value += log_overlap(factors.group_logits, state.block_totals.groups.sum(0)).sum()
        return value if factors.log_given is None else value + factors.log_given

    def _each_block(
        self,
        factors: FamilyFactors,
        state: FamilyState,
        read: Callable[[FamilyTurn, FamilyMessages], Array],
    ) -> Array:
        groups = _group_logits(factors, state.block_totals)

        def one(block: FamilyBlock, rates: BlockRates, kept: FamilyMessages) -> Array:
            return read(_turn(factors.rule, block, rates, groups, kept.to_groups), kept)

        return jax.vmap(one)(self.blocks, factors.rates, state.messages)


def _group_logits(factors: FamilyFactors, block_totals: BlockTotals) -> Families | None:
    if factors.group_logits is None or block_totals.groups is None:
        return None
    return factors.group_logits + block_totals.groups.sum(0)


def _turn(
    rule: SubsetRule,
    block: FamilyBlock,
    rates: BlockRates,
    group_logits: Families | None,
    to_groups: Array,
) -> FamilyTurn:
    """Of the groups' posterior log-odds, ``to_groups`` came from this block."""
    prior: BlockPrior = DisjointPrior(rates.family_logits, rates.p)
    if (edges := block.group_edges) is not None:
        assert group_logits is not None and rates.background is not None
        from_groups = edges.groups.spread(group_logits) - to_groups
        prior = GroupsPrior(edges, from_groups, rates.p, rates.background)
    return FamilyTurn(rule, block, prior, rates.cleared)


def _with_totals(block: FamilyBlock, new: FamilyMessages, pool_totals: Array) -> FamilyState:
    edges = block.group_edges
    return FamilyState(new, BlockTotals(pool_totals, edges and edges.groups.sum(new.to_groups)))
