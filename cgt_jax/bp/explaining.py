"""LBP for a test whose reading one member's load explains, in odds: ``LBP.fast`` on Ct values.

An infected member is weak, or at one of a few ``Nodes``. Node k explains pool t to the degree e.
With the nodes' gains, which ``Explanations`` gives,

    the member's likelihood ratio        weak + the sum of each node's mass times all its gains,
    the chance that it explains a pool   its nodes' mean e, with that pool's gain left out.

The families' messages are those of ``lbp.py``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    MAX_FAMILY_LOGIT,
    MAX_PRODUCT,
    at_least,
    at_most,
    divide,
    floored_log,
    log,
)
from cgt_jax.base.rows import Segments
from cgt_jax.bp import lbp
from cgt_jax.bp.graph import LBPGraph, Totals, Turn
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.loopy import prior_factors, take_turns
from cgt_jax.bp.portable import Marginals
from cgt_jax.bp.settings import Schedule, Watched, damped

# The pools' side of a test whose reading one load explains: a noisy OR, in odds, for a tile.
#
# Each edge tells its pool the odds that it explains the reading. With T the pool's floor plus the
# others' odds, U = T + T^2 / 2 are the odds that it is explained without this edge. A node that
# explains the pool to the degree e then has the gain 1 + e / U.

MOST_GAINS = 1e15  # of all of a node's pools together
_MOST_CHANCE = 0.999  # so that an edge's own odds can be taken out of a pool's total again
_ROUNDING = 2e-7  # of that total

Rows = Float[Array, "*rows lanes"]
"""As in any tile. A table of pools or of families has a dummy last row."""


class Explanations(NamedTuple):
    """What some edges last sent to their pools."""

    chances: Rows
    totals: Rows  # of their odds

    @classmethod
    def of(cls, edges: Segments, chances: Rows) -> Explanations:
        chances = at_most(chances, _MOST_CHANCE)
        return cls(chances, edges.sum_tile(_odds(chances)))

    def gains(self, edges: Segments, totals: Rows, explains: Sequence[Rows]) -> list[Rows]:
        """Each node's gain on these edges, given the pools' floors plus all edges' odds."""
        total = rows.gather(rows.stored(totals), edges.ids)
        # The subtraction cancels if this edge dominates its pool, so bound what is left.
        others = at_least(total - _odds(self.chances), _ROUNDING * total)
        need = jax.lax.optimization_barrier(1 / (others * (1 + others / 2)))
        return [1 + degree * need for degree in explains]


def explaining_chances(
    node_odds: Sequence[Rows], gains: Sequence[Rows], explains: Sequence[Rows]
) -> Rows:
    """That each edge explains its pool, from its nodes' odds without that pool's gains."""
    without = [divide(odds, gain) for odds, gain in zip(node_odds, gains, strict=True)]
    return divide(dot(without, explains), sum(without, jnp.ones(())))


def dot(first: Sequence[Rows], second: Sequence[Rows]) -> Rows:
    return functools.reduce(jnp.add, (x * y for x, y in zip(first, second, strict=True)))


def _odds(chances: Rows) -> Rows:
    return chances / (1 - chances)


T = TypeVar("T")

PoolRows = Float[Array, "pools lanes"]
MemberRows = Float[Array, "blocks size lanes"]


class TileIncidence(NamedTuple):
    """An ``Incidence`` whose sets are the table (blocks, width, size) and any overflow list."""

    graph: LBPGraph

    def least(self, pools: PoolRows, none: float) -> MemberRows:
        least = functools.reduce(at_most, self._by_slot(pools, none))
        if overflow := self.graph.overflow:
            margins = _each_lane(overflow.positions.max, self._overflow(none - pools))
            least = at_most(least, none - self._in_blocks(margins))
        return least

    def total(self, pools: PoolRows) -> MemberRows:
        total = functools.reduce(jnp.add, self._by_slot(pools, 0.0))
        if overflow := self.graph.overflow:
            total += self._in_blocks(_each_lane(overflow.positions.sum, self._overflow(pools)))
        return total

    def product(self, edges: Sequence[Array]) -> MemberRows:
        table = edges[0]
        product = functools.reduce(jnp.multiply, (table[:, k] for k in range(table.shape[1])))
        if overflow := self.graph.overflow:
            logs = _each_lane(overflow.positions.sum, floored_log(edges[1]))
            product *= self._in_blocks(jnp.exp(logs))
        return product

    def map_edges(
        self, function: Callable[[Callable[[Array], Array], Array], T], members: MemberRows
    ) -> list[T]:
        def table(pools: PoolRows) -> Array:
            return rows.gather(rows.with_dummy(pools, 0), self.graph.layout.slots)

        found = [function(table, members[:, None])]
        if overflow := self.graph.overflow:
            of_members = _each_lane(
                overflow.positions.spread, members.reshape(-1, members.shape[-1])
            )
            found.append(function(self._overflow, of_members))
        return found

    def _by_slot(self, pools: PoolRows, none: float) -> list[MemberRows]:
        table = rows.stored(rows.with_dummy(pools, none))
        slots = self.graph.layout.slots
        return [rows.gather(table, slots[:, k]) for k in range(slots.shape[1])]

    def _overflow(self, pools: PoolRows) -> Float[Array, "edges lanes"]:
        assert self.graph.overflow is not None
        return _each_lane(self.graph.overflow.pools.spread, pools)

    def _in_blocks(self, positions: Float[Array, "positions lanes"]) -> MemberRows:
        return positions.reshape(*self.graph.layout.members.shape, -1)


def _each_lane(function: Callable[[Array], Array], tile: Array) -> Array:
    return jax.vmap(function, -1, -1)(tile)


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
        to_families = lbp.ratio_to_families(ratio, from_families(totals, to_families), *rates)
        in_families = families.sum_tile(to_families)
        totals = turn.totals_with(in_families)
    infected, healthy = lbp.either(lbp.routes(from_families(totals, to_families), *rates))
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
