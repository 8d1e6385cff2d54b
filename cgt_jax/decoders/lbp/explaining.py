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
from cgt_jax.decoders.lbp.turns import Totals, Turn, take_turns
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
from cgt_jax.pooling.bounds import MAX_FAMILY_LOGIT, MAX_PRODUCT

# With MOST_GAINS, these keep a member's odds below 1e31.
_MOST_OVERFLOW = 20.0  # the log of the gains from overflow edges
_LEAST_HEALTHY = 1e-7
_LEAST = 1e-18  # stands for a likelihood ratio of 0, where that would divide


class BlockFactors(NamedTuple):
    """Those of one block, or of all with blocks first."""

    masses: tuple[Rows, ...]
    weak: Rows
    explains: tuple[Rows, ...]
    cts: tuple[Rows, ...]
    p: Rows
    background: Rows


class NodeFactors(NamedTuple):
    blocks: BlockFactors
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
    node_odds: tuple[Rows, ...] = ()  # against explaining nothing; until the overflow edges send

    def totals(self) -> Totals:
        return Totals(self.sent.totals, self.families)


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
        first_odds = self.schedule.first_odds(tile.prior)
        return NodeFactors(
            BlockFactors(masses, weak, explains, cts, p, background),
            overflow[0] if overflow else (),
            rows.with_dummy(rule.floor, 1),
            rows.with_dummy(family_logits, 0),
            first_odds / (1 + first_odds),
        )

    def start(self, factors: NodeFactors, lanes: int) -> NodeState:
        """Each member explains a pool as the prevalence and its nodes' masses suggest."""
        prevalence = factors.prevalence[None]
        node_chances = [prevalence[None] * mass for mass in factors.blocks.masses]
        in_table = dot([x[:, None] for x in node_chances], factors.blocks.explains)
        blocks = []
        for k, edges in enumerate(self.graph.pools):
            block = jax.tree.map(itemgetter(k), factors.blocks)
            sent = Explanations.of(edges, in_table[k])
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
        graph = self.graph
        overflow = graph.overflow
        given = factors.blocks
        if overflow and state.overflow:
            totals = _pool_totals(factors, [x.totals() for x in state.blocks], state.overflow)
            gains = state.overflow.gains(overflow.pools, totals, factors.overflow_explains)
            given = _with_gains(given, [overflow.positions.sum_tile(log(x))[:-1] for x in gains])
        renew = functools.partial(_renewed, factors, state.overflow, damping)
        blocks = take_turns(graph, renew, given, state.blocks, NodeBlock.totals)
        sent = None
        if overflow and state.overflow:
            by_node = zip(*(block.node_odds for block in blocks), strict=True)
            node_odds = self._at_overflow([jnp.stack(x) for x in by_node])
            chances = explaining_chances(node_odds, gains, factors.overflow_explains)
            chances = damped(chances, state.overflow.chances, damping[None])
            sent = Explanations.of(overflow.pools, chances)
        return NodeState(tuple(block._replace(node_odds=()) for block in blocks), sent)

    def _at_overflow(self, by_node: Sequence[Float[Array, "blocks size lanes"]]) -> list[Rows]:
        """Each node's value for the member of each overflow edge."""
        assert self.graph.overflow is not None
        tables = (rows.with_dummy(x.reshape(-1, x.shape[-1]), 0) for x in by_node)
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
        families = jnp.clip(
            _family_logits(factors, state.blocks), -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT
        )
        return Marginals(_logits(odds)[positions], families[:-1], cts[positions])


def _renewed(
    factors: NodeFactors,
    overflow: Explanations | None,
    damping: Float[Array, " lanes"],
    turn: Turn,
    block: BlockFactors,
    old: NodeBlock,
) -> NodeBlock:
    """A block's state after its turn."""
    _, pools, families, totals = turn
    gains = old.sent.gains(pools, _pool_totals(factors, totals, overflow), block.explains)
    weights = [mass * _product(x) for mass, x in zip(block.masses, gains, strict=True)]
    ratio = sum(weights, block.weak)

    def from_families(totals: Sequence[Totals], to_families: Rows) -> Rows:
        return rows.gather(_family_logits(factors, totals), families.ids) - to_families

    rates = block.p, block.background
    to_families = old.to_families
    in_families = old.families
    if families.count:
        to_families = messages.ratio_to_families(ratio, from_families(totals, to_families), *rates)
        in_families = families.sum_tile(to_families)
        totals = turn.totals_with(in_families)
    infected, healthy = messages.either(messages.routes(from_families(totals, to_families), *rates))
    prior_odds = jax.lax.optimization_barrier(infected / at_least(healthy, _LEAST_HEALTHY))

    node_odds = tuple(prior_odds / (1 + prior_odds * block.weak) * weight for weight in weights)
    chances = explaining_chances([odds[None] for odds in node_odds], gains, block.explains)
    sent = Explanations.of(pools, damped(chances, old.sent.chances, damping[None, None]))
    cts = dot([*weights, block.weak + _LEAST], block.cts) / (ratio + _LEAST)
    return NodeBlock(sent, prior_odds * ratio, cts, to_families, in_families, node_odds)


def _pool_totals(
    factors: NodeFactors, totals: Sequence[Totals], overflow: Explanations | None
) -> Rows:
    parts = [part.pools for part in totals] + ([overflow.totals] if overflow else [])
    return sum(parts, factors.floor)


def _product(gains: Float[Array, "width size lanes"]) -> Rows:
    return functools.reduce(lambda x, y: at_most(x * y, MOST_GAINS), list(gains))


def _with_gains(blocks: BlockFactors, logs: Sequence[Rows]) -> BlockFactors:
    """The blocks, with each node's masses times further gains, whose logs are given."""
    gains = (jnp.exp(at_most(x, _MOST_OVERFLOW)) for x in logs)
    masses = tuple(
        mass * more.reshape(*mass.shape[:-1], more.shape[-1])
        for mass, more in zip(blocks.masses, gains, strict=True)
    )
    return blocks._replace(masses=masses)


def _logits(odds: Rows) -> Rows:
    return log(at_least(odds, 1 / MAX_PRODUCT))


def _family_logits(factors: NodeFactors, blocks: Sequence[Totals | NodeBlock]) -> Rows:
    return sum((block.families for block in blocks), factors.family_logits)
