"""``FamilyBP``'s two graphs for ``bp/response.py``, for disjoint families.

The nodes are the subsets. Their log-odds s = G + log(exp(W) - 1) come from the inner graph, whose
adjoints go round it as its messages do. Its Bethe likelihood is stationary in those messages, so L
needs no more than the marginals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base import rows
from cgt_jax.base.numerics import LOG_ZERO, MAX_PRODUCT, TINY, at_least, logit
from cgt_jax.base.rows import Segments
from cgt_jax.bp import response
from cgt_jax.bp.family.graph import FamilyTables
from cgt_jax.bp.family.messages import YesOrNoSubsetRule, log_hit
from cgt_jax.bp.family.passes import Residuals, family_rates, inner_dampings
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.response import Linear, NodeSlopes, Noisy, Parameters, Rows, Seeds

_LEAST = 1 / MAX_PRODUCT
_MOST_LOG_RATIO = 46.0
_SMALL = -30.0  # below this logarithm, a pool's rule depends on the ratios of its odds alone


def residual_lengths(tables: FamilyTables) -> list[int]:
    """Those of one block's ``Residuals``."""
    edges = tables.edges
    parts = edges.outer_pools, edges.subset_families, edges.inner_members
    return [x.shape[1] for x in (*parts, tables.layout.family_groups)]


@jax.tree_util.register_static
class _Nested(int):
    """Whether a member may be in several subsets."""


class Subsets(NamedTuple):
    """An ``Inner``, whose state is the terms of its edges and their totals."""

    members: NodeSlopes
    edge_members: Segments
    subsets: Noisy
    by_member: Rows  # the slope of a subset's s in each member's message to it
    ratios: Rows  # exp(-G)
    nested: _Nested

    @property
    def damps_beliefs(self) -> bool:
        return False

    def start(self) -> tuple[Rows, Rows]:
        return jnp.zeros_like(self.by_member), jnp.zeros_like(self.ratios)

    def turn(
        self, state: tuple[Rows, Rows], seeds: Rows, of_nodes: Rows, damping: Array
    ) -> tuple[tuple[Rows, Rows], Rows, Rows]:
        terms, totals = state
        direct = self.by_member * rows.gather(rows.stored(of_nodes), self.subsets.edges.ids)
        for inner_damping in inner_dampings(damping, bool(self.nested)):
            to_subsets = direct + self.subsets.adjoints(terms, totals)
            members = seeds + self.edge_members.sum_rows(to_subsets)
            new = self.subsets.slopes * (rows.gather(members, self.edge_members.ids) - to_subsets)
            terms = new + inner_damping * (terms - new)
            totals = self.subsets.edges.sum_rows(terms)
        return (terms, totals), members, of_nodes + self.ratios * totals


class _ResponseBlock(NamedTuple):
    """The families of all blocks are numbered through."""

    member_families: Segments
    inner_members: Segments
    inner_subsets: Segments
    outer_subsets: Segments
    outer_pools: Segments
    subset_families: Segments


class FamilyResponse(NamedTuple):
    """A ``response.Model``."""

    tables: FamilyTables
    blocks: _ResponseBlock
    copies: Segments
    lane_bytes: int

    @classmethod
    def of(cls, tables: FamilyTables, platform: str, lane_bytes: int) -> FamilyResponse:
        layout, edges, longest = tables.layout, tables.edges, tables.longest
        n_blocks, n_families = layout.family_groups.shape
        size = layout.members.shape[1]
        n_subsets = edges.subset_families.shape[1]
        n_tests = tables.first_copies.size
        dummy = layout.family_groups.size

        def families(ids: Array, most: int) -> Segments:
            starts = n_families * jnp.arange(n_blocks, dtype=jnp.int32)[:, None]
            ids = jnp.where(ids < n_families, starts + ids, dummy)
            ids = jnp.pad(ids, ((0, 0), (0, 1)), constant_values=dummy)
            return response.segments(ids, dummy, most, platform)

        blocks = _ResponseBlock(
            families(layout.member_families, longest.member_families),
            response.segments(edges.inner_members, size, longest.inner_members, platform),
            response.segments(edges.inner_subsets, n_subsets, longest.inner_subsets, platform),
            response.segments(edges.outer_subsets, n_subsets, longest.outer_subsets, platform),
            response.segments(edges.outer_pools, n_tests, longest.outer_pools, platform),
            families(edges.subset_families, longest.subset_families),
        )
        copies = Segments.of(tables.first_copies, n_tests, longest.first_copies, platform)
        return cls(tables, blocks, copies, lane_bytes)

    def parameters(self, tile: Inputs) -> Parameters:
        rule = YesOrNoSubsetRule.of(tile.evidence, self.copies)
        log_ratios = jnp.where(rule.surely_clean > 0, LOG_ZERO, -rule.gains)
        q, p = family_rates(self.tables.layout, tile.prior)
        return Parameters(
            rows.with_dummy(log_ratios, LOG_ZERO),
            logit(rows.with_dummy(jnp.concatenate(q), 0)),
            response.bounded_logit(_with_dummies(p, 0)),
        )

    def seeds(self, members: Rows, families: Rows) -> Seeds:
        layout = self.tables.layout
        of_families = rows.gather(rows.with_dummy(families, 0), layout.family_groups.ravel())
        return Seeds(_with_dummies(layout.arrange(members), 0), rows.with_dummy(of_families, 0))

    def linearise(self, parameters: Parameters, residuals: Rows) -> tuple[Linear, Rows, Rows]:
        by_block = residuals.reshape(len(self.tables.layout.members), -1, residuals.shape[1])
        kept = Residuals(*lax.split(by_block, residual_lengths(self.tables), 1))
        family_logits = rows.with_dummy(jnp.concatenate(kept.families), LOG_ZERO)
        nested = _Nested(self.tables.longest.inner_members > 1)

        def inner(arguments: tuple[_ResponseBlock, Residuals, Rows]) -> tuple[NodeSlopes, Subsets]:
            block, kept, prior = arguments
            logits = (prior + block.inner_members.sum_rows(kept.from_subsets)).at[-1].set(LOG_ZERO)
            to_subsets = rows.gather(logits, block.inner_members.ids) - kept.from_subsets
            # The subtraction cancels for a member who is cleared.
            to_subsets = jnp.where(kept.from_subsets > LOG_ZERO / 2, to_subsets, LOG_ZERO)
            weights = response.weights_of(to_subsets)
            totals = block.inner_subsets.sum_rows(weights)
            gains = rows.with_dummy(kept.gains, LOG_ZERO)
            ratios = rows.stored(jnp.exp(jnp.clip(-gains, math.log(_LEAST), _MOST_LOG_RATIO)))
            hit = rows.stored(at_least(-jnp.expm1(-totals), TINY))
            subset_logits = log_hit(totals) + totals + gains
            return NodeSlopes.at(block.subset_families, family_logits, subset_logits), Subsets(
                NodeSlopes.at(block.member_families, family_logits, logits),
                block.inner_members,
                Noisy.at(block.inner_subsets, weights, totals, ratios, _LEAST),
                -jnp.expm1(-weights) / rows.gather(hit, block.inner_subsets.ids),
                ratios,
                nested,
            )

        nodes, subsets = lax.map(inner, (self.blocks, kept, parameters.member_logits))
        pools, ratios = self._pools(parameters.log_ratios, kept.to_pools)
        return Linear(pools, self.blocks.outer_subsets, nodes, subsets), ratios, family_logits

    def _pools(self, log_ratios: Rows, to_pools: Array) -> tuple[Noisy, Rows]:
        """A pool whose odds would underflow is scaled up, which changes none of its slopes."""
        edges = self.blocks.outer_pools
        largest = log_ratios.at[edges.ids.ravel()].max(jnp.concatenate(to_pools))
        shifts = jnp.where(log_ratios > LOG_ZERO, jnp.maximum(_SMALL - largest, 0.0), 0.0)
        ratios = jnp.exp(jnp.minimum(log_ratios + shifts, _MOST_LOG_RATIO))
        ratios = rows.stored(jnp.where(log_ratios > LOG_ZERO, at_least(ratios, _LEAST), 0.0))
        weights = response.weights_of(to_pools + rows.gather(shifts, edges.ids))
        totals = rows.reduce(lax.map(lambda x: x[0].sum_rows(x[1]), (edges, weights)))
        pools = lax.map(lambda x: Noisy.at(x[0], x[1], totals, ratios, _LEAST), (edges, weights))
        return pools, ratios


def _with_dummies(tables: Array, fill: float) -> Array:
    return jnp.pad(tables, ((0, 0), (0, 1), (0, 0)), constant_values=fill)
