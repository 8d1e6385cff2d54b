"""LBP's graph for ``response.py``: without groups that overlap, each member is a node.

The residuals are the pools' messages: those of each block's slots, and then the overflow's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.base import rows
from cgt_jax.base.numerics import LOG_ZERO, MAX_PRODUCT, MAX_RATIO, floored_log, logit
from cgt_jax.base.rows import Segments
from cgt_jax.bp import lbp, response
from cgt_jax.bp.graph import MemberLayout
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.response import Linear, NodeSlopes, Noisy, Parameters, Rows, Seeds
from cgt_jax.models.groups import extent_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, overflow_of, overflow_size, slots_of


def residual_size(design: Design, blocks: int) -> int:
    width, n_members = slots_of(design).shape
    size = -(-n_members // min(blocks, n_members))
    return width * -(-n_members // size) * size + overflow_size(design)


class MemberResponse(NamedTuple):
    """An ``Inner`` for nodes that are members."""

    members: NodeSlopes

    @property
    def damps_beliefs(self) -> bool:
        return True

    def start(self) -> None:
        return None

    def turn(
        self, state: None, seeds: Rows, of_nodes: Rows, damping: Array
    ) -> tuple[None, Rows, Rows]:
        return None, seeds + of_nodes, seeds + of_nodes


class LBPResponse(NamedTuple):
    """A ``ResponseModel``. Every block lists the whole overflow, with others' edges as padding."""

    layout: MemberLayout
    pools: Segments
    members: Segments
    families: Segments
    lane_bytes: int

    @classmethod
    def of(
        cls, design: Design, prior: Prior, blocks: int, platform: str, lane_bytes: int
    ) -> LBPResponse:
        layout = MemberLayout.of(design, prior, blocks)
        blocks, width, size = layout.slots.shape
        extra_pools, extra_members = overflow_of(design)
        extra_blocks, extra_positions = jnp.divmod(layout.positions[extra_members], size)
        here = extra_blocks[None] == jnp.arange(blocks, dtype=jnp.int32)[:, None]
        extra_pools = jnp.where(here, extra_pools[None], design.n_tests)
        pools = jnp.concatenate([layout.slots.reshape(blocks, -1), extra_pools], 1)
        positions = jnp.concatenate(
            [np.tile(np.arange(size, dtype=np.int32), width), extra_positions]
        )
        members = jnp.where(pools < design.n_tests, positions[None], size)

        # Members of no family, such as the dummy one, are in the dummy family.
        labels = layout.labels[:, 0] if prior.community else jnp.zeros((blocks, size), jnp.int32)
        labels = jnp.pad(labels, ((0, 0), (0, 1)), constant_values=prior.n_families)
        largest = extent_of(prior.community).largest if prior.community else 1
        return cls(
            layout,
            response.segments(pools, design.n_tests, size, platform),
            response.segments(members, size, width + extra_positions.size, platform),
            response.segments(labels, prior.n_families, largest, platform),
            lane_bytes,
        )

    def parameters(self, tile: Inputs) -> Parameters:
        prior = tile.prior
        ratios = lbp.YesOrNoRule.of(tile.evidence).ratios
        log_ratios = rows.with_dummy(jnp.where(ratios > 0, floored_log(ratios), LOG_ZERO), LOG_ZERO)
        if prior.community is None:  # as if all were of one family that is surely infected
            families = jnp.full((1, 1), -LOG_ZERO)
            rates = prior.background_rates()
        else:
            families = logit(prior.family_rates())
            rates = prior.attack_rates()[0]
        return Parameters(log_ratios, families, response.bounded_logit(self._arranged(rates)))

    def seeds(self, members: Rows, families: Rows) -> Seeds:
        return Seeds(self._arranged(members), rows.with_dummy(families, 0))

    def linearise(self, parameters: Parameters, residuals: Rows) -> tuple[Linear, Rows, Rows]:
        blocks = len(self.layout.slots)
        lanes = residuals.shape[1]
        slots, extra = jnp.split(residuals, [self.layout.slots.size])
        from_pools = slots.reshape(blocks, -1, lanes)
        if len(extra):
            extra = jnp.broadcast_to(extra, (blocks, *extra.shape))
            from_pools = jnp.concatenate([from_pools, extra], 1)

        def hear(block: tuple[Segments, Segments, Rows, Rows]) -> tuple[Rows, Rows]:
            members, families, prior, heard = block
            logits = prior + jnp.minimum(members.sum_rows(heard), math.log(MAX_PRODUCT))
            logits = logits.at[-1].set(LOG_ZERO)
            return logits, families.sum_rows(jax.nn.softplus(logits) - jax.nn.softplus(prior))

        each = self.members, self.families, parameters.member_logits, from_pools
        logits, to_families = lax.map(hear, each)
        family_logits = parameters.family_logits + rows.reduce(to_families)

        def send(
            block: tuple[Segments, Segments, Segments, Rows, Rows],
        ) -> tuple[NodeSlopes, Rows, Rows]:
            members, families, pools, logits, heard = block
            if_clean = rows.gather(family_logits, families.ids) - jax.nn.softplus(logits)
            beliefs = rows.stored(jax.nn.log_sigmoid(if_clean) + logits)
            weights = response.weights_of(rows.gather(beliefs, members.ids) - heard)
            return NodeSlopes.at(families, family_logits, logits), weights, pools.sum_rows(weights)

        heard = self.members, self.families, self.pools, logits, from_pools
        nodes, weights, totals = lax.map(send, heard)
        totals = rows.reduce(totals)
        ratios = jnp.exp(parameters.log_ratios)
        pools = lax.map(
            lambda x: Noisy.at(x[0], x[1], totals, ratios, 1 / MAX_RATIO), (self.pools, weights)
        )
        return Linear(pools, self.members, nodes, MemberResponse(nodes)), ratios, family_logits

    def _arranged(self, values: Rows) -> Array:
        return jnp.pad(self.layout.arrange(values), ((0, 0), (0, 1), (0, 0)))
