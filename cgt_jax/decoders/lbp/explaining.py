"""LBP for a test whose reading one member's load explains, in odds: ``LBP.fast`` on Ct values.

An infected member is weak, or at one of a few ``Nodes``. Node k explains pool t to the degree e.
With the nodes' gains of ``passing/explanations.py``,

    the member's likelihood ratio        weak + the sum of each node's mass times all its gains,
    the chance that it explains a pool   its nodes' mean e, with that pool's gain left out.

The families' messages are those of ``messages.py``.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp import messages
from cgt_jax.decoders.lbp.graph import LBPGraph
from cgt_jax.decoders.lbp.incidence import TileIncidence
from cgt_jax.decoders.lbp.loopy import prior_factors
from cgt_jax.decoders.passing.algorithm import Marginals
from cgt_jax.decoders.passing.controls import damped
from cgt_jax.decoders.passing.convergence import Watched
from cgt_jax.decoders.passing.explanations import (
    MOST_GAINS,
    Explanations,
    Rows,
    dot,
    explaining_chances,
)
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_least, at_most, log
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import MAX_FAMILY_LOGIT, MAX_PRODUCT

# With MOST_GAINS, these keep a member's odds below 1e31.
_MOST_OVERFLOW = 20.0  # the log of the gains from overflow edges
_LEAST_HEALTHY = 1e-7
_LEAST = 1e-18  # stands for a likelihood ratio of 0, where that would divide


class BlockFactors(NamedTuple):
    masses: tuple[Rows, ...]
    weak: Rows
    explains: tuple[Rows, ...]
    cts: tuple[Rows, ...]
    p: Rows
    background: Rows


class NodeFactors(NamedTuple):
    blocks: tuple[BlockFactors, ...]
    overflow_explains: tuple[Rows, ...]
    floor: Rows
    family_logits: Rows
    prevalence: Float[Array, " lanes"]


class NodeBlock(NamedTuple):
    sent: Explanations
    odds: Rows  # of infection
    cts: Rows  # given infection
    to_families: Rows
    families: Rows  # the sum of ``to_families`` in each family


class NodeState(NamedTuple):
    blocks: tuple[NodeBlock, ...]
    overflow: Explanations | None


class Explaining(NamedTuple):
    """A ``Passes``. It is written for a tile, since ``vmap`` would transpose between the steps."""

    schedule: Schedule
    graph: LBPGraph
    lane_bytes: int

    def factors(self, tile: Inputs) -> NodeFactors:
        rule = tile.evidence.explaining_rule()
        masses, weak, (explains, *overflow), cts = rule.nodes(TileIncidence(self.graph))
        family_logits, p, background = prior_factors(self.graph.layout, tile.prior)
        stacked = BlockFactors(masses, weak, explains, cts, p, background)
        first_odds = self.schedule.first_odds(tile.prior)
        return NodeFactors(
            tuple(jax.tree.map(itemgetter(k), stacked) for k in range(len(weak))),
            overflow[0] if overflow else (),
            rows.with_dummy(rule.floor, 1),
            rows.with_dummy(family_logits, 0),
            first_odds / (1 + first_odds),
        )

    def start(self, factors: NodeFactors, lanes: int) -> NodeState:
        """Each member explains a pool as the prevalence and its nodes' masses suggest."""
        prevalence = factors.prevalence[None]
        node_chances = [[prevalence * mass for mass in block.masses] for block in factors.blocks]
        blocks = []
        for edges, block, of_nodes in zip(
            self.graph.pools, factors.blocks, node_chances, strict=True
        ):
            sent = Explanations.of(edges, dot([x[None] for x in of_nodes], block.explains))
            odds = jnp.broadcast_to(prevalence, block.weak.shape)
            silent = jnp.zeros_like(block.p), jnp.zeros_like(factors.family_logits)
            blocks.append(NodeBlock(sent, odds, block.cts[-1], *silent))
        overflow = None
        if self.graph.overflow:
            chances = dot(self._at_overflow(node_chances), factors.overflow_explains)
            overflow = Explanations.of(self.graph.overflow.pools, chances)
        state = NodeState(tuple(blocks), overflow)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), state)

    def step(
        self, factors: NodeFactors, state: NodeState, count: Array, damping: Array
    ) -> NodeState:
        """Overflow edges hear before the blocks' turns, and send after them."""
        overflow = self.graph.overflow
        blocks = factors.blocks
        if overflow and state.overflow:
            gains = _gains(
                overflow.pools, factors, state, state.overflow, factors.overflow_explains
            )
            blocks = _with_gains(blocks, [overflow.positions.sum_tile(log(x))[:-1] for x in gains])
        node_odds = []
        for k, block in enumerate(blocks):
            state, of_block = self._turn(factors, state, k, block, damping)
            node_odds.append(of_block)
        if overflow and state.overflow:
            chances = explaining_chances(
                self._at_overflow(node_odds), gains, factors.overflow_explains
            )
            chances = damped(chances, state.overflow.chances, damping[None])
            state = state._replace(overflow=Explanations.of(overflow.pools, chances))
        return state

    def _turn(
        self, factors: NodeFactors, state: NodeState, k: int, block: BlockFactors, damping: Array
    ) -> tuple[NodeState, list[Rows]]:
        """That of block ``k``. Also gives the odds of each node against explaining nothing."""
        pools = self.graph.pools[k]
        families = self.graph.families[k]
        old = state.blocks[k]
        gains = _gains(pools, factors, state, old.sent, block.explains)
        weights = [mass * _product(x) for mass, x in zip(block.masses, gains, strict=True)]
        ratio = sum(weights, block.weak)

        def from_families(state: NodeState) -> Rows:
            logits = rows.gather(_family_logits(factors, state), families.ids)
            return logits - state.blocks[k].to_families

        rates = block.p, block.background
        if families.count:
            sent = messages.ratio_to_families(ratio, from_families(state), *rates)
            state = _update(state, k, to_families=sent, families=families.sum_tile(sent))
        infected, healthy = messages.either(messages.routes(from_families(state), *rates))
        prior_odds = jax.lax.optimization_barrier(infected / at_least(healthy, _LEAST_HEALTHY))

        node_odds = [prior_odds / (1 + prior_odds * block.weak) * weight for weight in weights]
        chances = explaining_chances([odds[None] for odds in node_odds], gains, block.explains)
        chances = damped(chances, old.sent.chances, damping[None, None])
        cts = dot([*weights, block.weak + _LEAST], block.cts) / (ratio + _LEAST)
        odds = prior_odds * ratio
        return _update(
            state, k, sent=Explanations.of(pools, chances), odds=odds, cts=cts
        ), node_odds

    def _at_overflow(self, by_block: Sequence[Sequence[Rows]]) -> list[Rows]:
        """Each node's value for the member of each overflow edge."""
        assert self.graph.overflow is not None
        tables = (rows.with_dummy(jnp.concatenate(x), 0) for x in zip(*by_block, strict=True))
        return [rows.gather(table, self.graph.overflow.positions.ids) for table in tables]

    def watched(self, state: NodeState) -> Watched:
        return Watched(jnp.concatenate([_logits(block.odds) for block in state.blocks]))

    def only_beliefs(self, state: NodeState) -> NodeState:
        blocks = (block._replace(sent=None, to_families=None) for block in state.blocks)  # type: ignore[arg-type]
        return NodeState(tuple(blocks), None)

    def marginals(self, factors: NodeFactors, state: NodeState) -> Marginals:
        positions = self.graph.layout.positions
        odds = jnp.concatenate([block.odds for block in state.blocks])
        cts = jnp.concatenate([block.cts for block in state.blocks])
        families = jnp.clip(_family_logits(factors, state), -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)
        return Marginals(_logits(odds)[positions], families[:-1], cts[positions])


def _gains(
    edges: Segments,
    factors: NodeFactors,
    state: NodeState,
    own: Explanations,
    explains: Sequence[Rows],
) -> list[Rows]:
    parts = [block.sent for block in state.blocks] + ([state.overflow] if state.overflow else [])
    return own.gains(edges, sum((x.totals for x in parts), factors.floor), explains)


def _product(gains: Float[Array, "width size lanes"]) -> Rows:
    return functools.reduce(lambda x, y: at_most(x * y, MOST_GAINS), list(gains))


def _with_gains(blocks: Sequence[BlockFactors], logs: Sequence[Rows]) -> tuple[BlockFactors, ...]:
    """The blocks, with each node's masses times further gains, whose logs are given."""
    gains = [jnp.split(jnp.exp(at_most(x, _MOST_OVERFLOW)), len(blocks)) for x in logs]
    return tuple(
        block._replace(
            masses=tuple(x * more[k] for x, more in zip(block.masses, gains, strict=True))
        )
        for k, block in enumerate(blocks)
    )


def _logits(odds: Rows) -> Rows:
    return log(at_least(odds, 1 / MAX_PRODUCT))


def _family_logits(factors: NodeFactors, state: NodeState) -> Rows:
    return sum((block.families for block in state.blocks), factors.family_logits)


def _update(state: NodeState, k: int, **fields: Rows | Explanations) -> NodeState:
    block = state.blocks[k]._replace(**fields)  # type: ignore[arg-type]
    return state._replace(blocks=(*state.blocks[:k], block, *state.blocks[k + 1 :]))
