"""How members take the messages of a sharp pool rule, on which plain passes would not converge."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from cgt_jax.assays.counts import CountRule
from cgt_jax.assays.evidence import Edges, Pools
from cgt_jax.base.numerics import MAX_RATIO
from cgt_jax.bp.graph import LBPGraph
from cgt_jax.bp.lbp import EdgeState, LBPFactors, LBPState, Links, Members, pool_edges
from cgt_jax.bp.portable import over_lanes
from cgt_jax.bp.settings import damped

_FIRST_MESSAGE = 2.0  # for ``GradualLinks``, which then allows 4.4, 7.3, 10.7 and so on
_GROWTH = 1.2
_MOST_SHIFT = 128.0  # for ``CentredLinks``
_HALVINGS = 24
_DENSE = 4.0
_DENSE_DAMPING = 0.75
_RIDGE = 0.01  # cases for each unit of shift; it leaves beliefs that are all certain unshifted
_MOST_MESSAGE = math.log(MAX_RATIO)


class TileLinks(Links):
    """With what the portable kernel asks of a whole tile."""

    def prepared(
        self, graph: LBPGraph, factors: LBPFactors, state: LBPState
    ) -> tuple[LBPFactors, LBPState]:
        """As a pass begins."""
        return factors, state

    def lagging(self, state: LBPState) -> Edges | None:
        """The ``messages`` of ``Watched``."""
        return None


class GradualLinks(TileLinks):
    """For a rule whose messages may be of any size. Each can grow only so far in one pass.

    Else the first guesses make every member certain, and certainty confirms itself. The limit on
    growth moves no fixed point. The bound keeps a message below the bound on a belief, from which
    it is taken out again.
    """

    def limited(self, new: Edges, old: Edges) -> Edges:
        lowest = jnp.maximum(_GROWTH * jnp.minimum(old, 0) - _FIRST_MESSAGE, -_MOST_MESSAGE)
        highest = jnp.minimum(_GROWTH * jnp.maximum(old, 0) + _FIRST_MESSAGE, _MOST_MESSAGE)
        return jnp.clip(new, lowest, highest)

    def lagging(self, state: LBPState) -> Edges:
        """Two opposed messages can grow together, and leave a belief still."""
        messages = [x.from_pools.reshape(-1, x.from_pools.shape[-1]) for x in state.edges()]
        return jnp.abs(jnp.concatenate(messages)) - 2 * _MOST_MESSAGE  # to grow is to approach 0


class CentredLinks(GradualLinks):
    """For a ``CountRule``, whose weights depend on where each pool's count now is."""

    def prepared(
        self, graph: LBPGraph, factors: LBPFactors, state: LBPState
    ) -> tuple[LBPFactors, LBPState]:
        def centred(factors: LBPFactors, state: LBPState) -> tuple[Pools, Pools, LBPState]:
            sets = pool_edges(graph, state)
            rule = cast("CountRule", factors.rule).centred([(edges, x) for edges, x, _ in sets])
            sent = [
                EdgeState(heard, edges.sum(rule.weights(edges, x)), None)
                for edges, x, heard in sets
            ]
            blocks = tuple(
                block._replace(edges=x) for block, x in zip(state.blocks, sent, strict=False)
            )
            return rule.tilts, rule.centres, LBPState(blocks, sent[-1] if state.overflow else None)

        # The rest of the rule is shared by the lanes, and must not be copied into each.
        tilts, centres, state = over_lanes(
            centred, state.blocks[0].beliefs.shape[-1], factors, state
        )
        rule = cast("CountRule", factors.rule)._replace(tilts=tilts, centres=centres)
        return factors._replace(rule=rule), state

    def steadied(self, graph: LBPGraph, k: Int[Array, ""], new: Members, old: Members) -> Members:
        """Take only a part of the step that all of the block's members have in common.

        Every pool that lacks a case asks each of its members to supply it. So in a dense design
        that step overshoots, by about a member's pools over the number of blocks. Such a design
        is also damped from the first pass.
        """
        degrees = jnp.stack([edges.used.sum(0) for edges in graph.pools]).astype(float)
        if overflow := graph.overflow:
            more = overflow.positions.sum(overflow.pools.used.astype(float))
            degrees += more.reshape(degrees.shape)
        degrees = degrees[k]
        overshoot = degrees.mean() / len(graph.pools)
        direction = degrees / jnp.maximum(degrees.mean(), 1.0)
        proposed, cases = jax.lax.stop_gradient((new, jax.nn.sigmoid(old).sum()))

        def halve(step: Array, shift: Array) -> Array:
            excess = jax.nn.sigmoid(proposed - shift * direction).sum() - cases - _RIDGE * shift
            return shift + jnp.sign(excess) * _MOST_SHIFT * 0.5 ** (step + 1).astype(float)

        common = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_HALVINGS), halve, jnp.zeros(()))
        new -= (1 - 1 / jnp.maximum(overshoot, 1.0)) * common * direction
        return damped(new, old, jnp.where(overshoot > _DENSE, _DENSE_DAMPING, 0.0))
