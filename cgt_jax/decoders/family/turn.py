"""One block's turn, for one population.

In its turn a family hears from its pools, runs its inner graph, and answers the pools.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.base.numerics import safe_log
from cgt_jax.decoders.family import messages
from cgt_jax.decoders.family.graph import FamilyBlock
from cgt_jax.decoders.family.messages import States, SubsetRule, ToPools, any_state, weight
from cgt_jax.decoders.family.priors import Cases, FamilyPrior
from cgt_jax.decoders.lbp.messages import Members, Route
from cgt_jax.decoders.passing.controls import damped
from cgt_jax.pooling.bounds import LOG_ZERO, MAX_BELIEF, MAX_ODDS, MAX_PRODUCT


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
    prior: FamilyPrior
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
