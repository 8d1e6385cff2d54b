"""The Bethe approximation of log P(results), from the messages of one population.

With Z_a the sum of factor a against its incoming messages, and Z_e the inner product of the two
messages along edge e,

    log P(results) ~ sum_a log Z_a - sum_e log Z_e.

Each family is counted with its prior as one factor, and each member with P(U_i | V). The value is
exact on a tree, and stationary in the messages at a fixed point of belief propagation (Yedidia,
Freeman and Weiss, "Constructing free-energy approximations and generalized belief propagation
algorithms").
"""

from __future__ import annotations

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.assays.terms import FamilyRule
from cgt_jax.base.numerics import safe_log
from cgt_jax.decoders.lbp import messages, passes
from cgt_jax.decoders.lbp.graph import LBPGraph
from cgt_jax.decoders.lbp.passes import LBPFactors, LBPState
from cgt_jax.pooling.bounds import MAX_ODDS


def log_likelihood(
    graph: LBPGraph, factors: LBPFactors, state: LBPState, evidence: Evidence, hold_messages: bool
) -> Float[Array, ""]:
    """With ``hold_messages`` the gradient treats them as constants, as it may at a fixed point."""
    hold = jax.lax.stop_gradient if hold_messages else lambda x: x
    state = hold(state)
    if evidence.traits.hit_or_clean:
        value = _pool_terms(graph, state, evidence)
    else:
        value = _pool_terms_by_rule(graph, state, cast("FamilyRule", factors.rule))
    totals = state.totals()
    sums = passes.evidence(graph, state)
    for k, block in enumerate(state.blocks):
        from_pools, _ = messages.over_levels(factors.rule, sums[k])
        from_families = hold(
            passes.from_families(graph.families[k], factors, totals, block.to_families)
        )
        routes = messages.routes(from_families, factors.p[k], factors.background[k])
        infected, healthy = messages.either(routes)
        value += jnp.logaddexp(safe_log(healthy), safe_log(infected) + from_pools).sum()
        value -= messages.log_overlap(from_families, block.to_families).sum()
    return value + messages.log_overlap(factors.family_logits, passes.family_totals(totals)).sum()


def _pool_terms(graph: LBPGraph, state: LBPState, evidence: Evidence) -> Float[Array, ""]:
    """Those of the pools, less those of their edges."""
    if_clean, if_hit = evidence.likelihoods()
    # A pool that is certainly clean hears "healthy" from all its members, whatever they believed.
    open_pools = (if_hit > 0).astype(float)
    totals = jnp.zeros_like(if_hit)
    value = jnp.zeros(())
    for edges, to_pools, from_pools in passes.pool_edges(graph, state):
        to_pools = jnp.minimum(to_pools, math.log(MAX_ODDS))
        counted = edges.spread(open_pools)
        totals += edges.sum(jax.nn.softplus(to_pools) * counted)
        value -= (messages.log_overlap(to_pools, from_pools) * counted).sum()
    hit = -jnp.expm1(-totals)
    return value + jnp.logaddexp(safe_log(if_clean) - totals, safe_log(if_hit * hit)).sum()


def _pool_terms_by_rule(graph: LBPGraph, state: LBPState, rule: FamilyRule) -> Float[Array, ""]:
    def log_total(logits: Array) -> Array:
        levels = rule.log_level_prior is not None
        return jax.nn.softplus(jax.nn.logsumexp(logits, 0) if levels else logits)

    totals = jnp.zeros(())
    value = jnp.zeros(())
    for edges, to_pools, from_pools in passes.pool_edges(graph, state):
        to_pools = jnp.minimum(to_pools, math.log(MAX_ODDS))
        totals += edges.sum(rule.weights(edges, to_pools))
        value -= jnp.where(
            edges.used, log_total(to_pools + from_pools) - log_total(to_pools), 0
        ).sum()
    return value + rule.log_likelihoods(totals).sum()
