"""``FamilyBP.fast`` on Ct values: one load explains each reading, for a tile.

A subset meets its pools as a member does in ``bp/explaining.py``, with three nodes. It is at that
of its strongest member. Given that its family is infected, its factor over its members is

    f + (1 - f) C + the sum over its nodes of c n (g - 1).

Here f is the chance that its negative pools have all failed, and C that they miss all its members.
So a failed well counts once, however many relatives it holds. For each node, c is the chance that
the subset is at it, n that of the negative results, and g the gain from the positive ones. As in
``levels.py``, c and C follow from sums over the members, from which one's own part can be taken.

A member's states are silent, weak, and its own three nodes. The silent are healthy or undetected.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.assays.evidence import NestedNodes
from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    MAX_FAMILY_LOGIT,
    at_least,
    at_most,
    chance_of,
    divide,
    log,
    log1m,
    logit,
)
from cgt_jax.base.rows import Segments
from cgt_jax.bp.explaining import MOST_GAINS, Explanations, Rows, dot, explaining_chances
from cgt_jax.bp.family.graph import FamilyBlock, FamilyLayout
from cgt_jax.bp.family.passes import family_rates
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Marginals
from cgt_jax.bp.settings import Schedule, Watched, damped

T = TypeVar("T")

_LEAST = 1e-30
_LEAST_REST = 1e-6  # of a probability that is taken from 1
_SUREST = 40.0  # a family's log-odds, as its pools hear them


class _EdgeIncidence(NamedTuple):
    """An ``Incidence`` of one list of edges."""

    owners: Segments
    others: Segments

    def least(self, pools: Rows, none: float) -> Rows:
        return self.owners.least_tile(_spread(self.others, pools, none), none)[:-1]

    def total(self, pools: Rows) -> Rows:
        return _sum(self.owners, _spread(self.others, pools))

    def product(self, edges: Sequence[Rows]) -> Rows:
        return jnp.exp(_sum(self.owners, _log(edges[0])))

    def map_edges(
        self, function: Callable[[Callable[[Rows], Rows], Rows], T], members: Rows
    ) -> list[T]:
        return [function(functools.partial(_spread, self.others), _spread(self.owners, members))]


class BlockSubsets(NamedTuple):
    nodes: NestedNodes
    log_priors: tuple[Rows, ...]  # of each state, in an infected family
    healthy: Rows  # the share of the silent
    family_logits: Rows


class SubsetFactors(NamedTuple):
    blocks: BlockSubsets  # with blocks first
    floor: Rows


class Beliefs(NamedTuple):
    """A block's log-odds, and its members' Ct values given infection."""

    members: Rows
    families: Rows
    cts: Rows


class SubsetState(NamedTuple):
    """That of one block, or of all with blocks first."""

    beliefs: Beliefs
    sent: Explanations
    from_subsets: tuple[Rows, ...] | None  # for each state; kept only if subsets are nested


class _ToSubsets(NamedTuple):
    """What members send: on each edge, or summed for each subset."""

    log_missed: Rows  # log C
    hazards: tuple[Rows, ...]  # -log P(below a node | not above it)


class _InnerPass(NamedTuple):
    """What an inner pass finds, given that the family is infected."""

    from_subsets: tuple[Rows, ...]  # each message has a mean of 1
    at_nodes: tuple[Rows, ...]  # c n
    unexplained: Rows  # f + (1 - f) C
    subsets: Rows  # the whole factor


class ExplainingFamilies(NamedTuple):
    """A ``Passes``, for disjoint families without a background rate."""

    schedule: Schedule
    layout: FamilyLayout
    blocks: FamilyBlock  # with blocks first
    copies: Segments
    lane_bytes: int
    nested: bool  # whether a member may be in several subsets

    def factors(self, tile: Inputs) -> SubsetFactors:
        rule = tile.evidence.explaining_rule(self.copies)

        def of_block(inputs: tuple[FamilyBlock, Rows, Rows]) -> BlockSubsets:
            block, q, p = inputs
            outer = _EdgeIncidence(block.outer_subsets, block.outer_pools)
            nodes = rule.nested_nodes(
                outer, _EdgeIncidence(block.inner_members, block.inner_subsets)
            )
            silent = at_least(1 - p + p * nodes.undetected, _LEAST)
            priors = silent, p * nodes.weak, *(p * mass for mass in nodes.masses)
            return BlockSubsets(nodes, tuple(map(_log, priors)), divide(1 - p, silent), logit(q))

        blocks = lax.map(of_block, (self.blocks, *family_rates(self.layout, tile.prior)))
        return SubsetFactors(blocks, rows.with_dummy(rule.floor, 1))

    def start(self, factors: SubsetFactors, lanes: int) -> SubsetState:
        """Each family tells its pools what its prior and its negative pools say."""

        def first(inputs: tuple[FamilyBlock, BlockSubsets]) -> SubsetState:
            block, own = inputs
            gains = [jnp.ones((block.outer_pools.ids.size, 1))] * len(own.nodes.explains)
            return self._turn(block, own, gains, None, jnp.zeros(1))

        state = lax.map(first, (self.blocks, factors.blocks))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), state)

    def step(
        self, factors: SubsetFactors, state: SubsetState, count: Array, damping: Array
    ) -> SubsetState:
        def take_turn(
            block_totals: Rows, inputs: tuple[Array, FamilyBlock, BlockSubsets, SubsetState]
        ) -> tuple[Rows, SubsetState]:
            number, block, own, old = inputs
            totals = factors.floor + rows.reduce(block_totals)
            gains = old.sent.gains(block.outer_pools, totals, own.nodes.explains)
            new = self._turn(block, own, gains, old, damping)
            return lax.dynamic_update_index_in_dim(block_totals, new.sent.totals, number, 0), new

        numbers = jnp.arange(len(self.layout.members))
        inputs = numbers, self.blocks, factors.blocks, state
        return lax.scan(take_turn, state.sent.totals, inputs)[1]

    def _turn(
        self,
        block: FamilyBlock,
        own: BlockSubsets,
        gains: Sequence[Rows],
        old: SubsetState | None,
        damping: Array,
    ) -> SubsetState:
        log_gains = (_sum(block.outer_subsets, log(x)) for x in gains)
        node_gains = [jnp.exp(at_most(x, math.log(MOST_GAINS))) for x in log_gains]
        inner = _inner_pass(block, own, node_gains, old and old.from_subsets, damping)
        states, log_totals = _states(block, own, inner.from_subsets)
        families = own.family_logits + _sum(block.member_families, log_totals)
        families += _sum(block.subset_families, log(inner.subsets))
        families = jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)

        # The weight of explaining nothing is that of a healthy family, or of nobody at a node. At
        # first the prior stands in for the family's odds. Else the first large family to hear its
        # pools finds no rival, since the others have paid for their loads and gained nothing yet.
        against = jnp.exp(-jnp.clip(families if old else own.family_logits, -_SUREST, _SUREST))
        nobody = at_least(inner.unexplained - sum(inner.at_nodes), 0.0)
        nothing = at_least(_spread(block.subset_families, against) * inner.subsets + nobody, 1e-18)
        node_odds = [
            _spread(block.outer_subsets, divide(x * gain, nothing))
            for x, gain in zip(inner.at_nodes, node_gains, strict=True)
        ]
        chances = explaining_chances(node_odds, gains, own.nodes.explains)
        if old:
            chances = damped(chances, old.sent.chances, damping[None])
        return SubsetState(
            _beliefs(block, own, states, families),
            Explanations.of(block.outer_pools, chances),
            inner.from_subsets if self.nested else None,
        )

    def watched(self, state: SubsetState) -> Watched:
        return Watched(jnp.concatenate(state.beliefs.members))

    def only_beliefs(self, state: SubsetState) -> SubsetState:
        return SubsetState(state.beliefs, None, None)  # type: ignore[arg-type]

    def marginals(self, factors: SubsetFactors, state: SubsetState) -> Marginals:
        members, families, cts = (x.ravel() for x in state.beliefs)
        positions = self.layout.positions
        return Marginals(members[positions], families[self.layout.group_positions], cts[positions])


def _inner_pass(
    block: FamilyBlock,
    own: BlockSubsets,
    node_gains: Sequence[Rows],
    heard: Sequence[Rows] | None,
    damping: Array,
) -> _InnerPass:
    """Members send to their subsets, and hear back."""
    nodes = own.nodes
    sent = _to_subsets(block, own, heard)
    totals = jax.tree.map(functools.partial(_sum, block.inner_subsets), sent)
    strongest, _ = _strongest(totals.hazards)
    at_nodes = tuple(x * y for x, y in zip(strongest, nodes.negatives, strict=True))
    unexplained = nodes.failure + (1 - nodes.failure) * jnp.exp(totals.log_missed)
    bonuses = [x * (gain - 1) for x, gain in zip(nodes.negatives, node_gains, strict=True)]
    subsets = unexplained + dot(strongest, bonuses)

    def at_edges(term: Rows, padding: float = 0.0) -> Rows:
        return _spread(block.inner_subsets, divide(term, subsets), padding)

    others = jax.tree.map(lambda x, y: _spread(block.inner_subsets, x) - y, totals, sent)
    if_weak, if_at = _mean_bonuses(others.hazards, [at_edges(x) for x in bonuses])
    if_failed = at_edges(nodes.failure, 1.0)
    if_missed = at_edges(1 - nodes.failure) * jnp.exp(at_most(others.log_missed, 0.0))
    replies = [if_failed + if_weak + if_missed, if_failed + if_weak]
    for missed, overlaps in zip(nodes.missed, nodes.overlaps, strict=True):
        bonus = at_least(1 - sum(overlaps), 0.0) * if_weak + dot(overlaps, if_at[: len(overlaps)])
        replies.append(if_failed + bonus + if_missed * missed)
    if heard is not None:
        replies = [damped(x, y, damping[None]) for x, y in zip(replies, heard, strict=True)]
    return _InnerPass(tuple(map(rows.stored, replies)), at_nodes, unexplained, subsets)


def _to_subsets(block: FamilyBlock, own: BlockSubsets, heard: Sequence[Rows] | None) -> _ToSubsets:
    states = [_spread(block.inner_members, x) for x in _states(block, own, heard)[0]]
    if heard is not None:
        states = [divide(x, reply) for x, reply in zip(states, heard, strict=True)]
    scale = divide(jnp.ones(()), at_least(sum(states), _LEAST))
    silent, _, *at_nodes = (x * scale for x in states)
    not_above = jnp.ones(())
    hazards: list[Rows] = []
    for k in reversed(range(len(at_nodes))):
        chance = dot(at_nodes[k:], [overlaps[k] for overlaps in own.nodes.overlaps[k:]])
        hazards.insert(0, -log1m(at_most(chance / not_above, 1 - _LEAST_REST)))
        not_above = at_least(not_above - chance, _LEAST_REST)
    return _ToSubsets(_log(silent + dot(at_nodes, own.nodes.missed)), tuple(hazards))


def _mean_bonuses(others: Sequence[Rows], bonuses: Sequence[Rows]) -> tuple[Rows, list[Rows]]:
    """The mean of n (g - 1) over the others: if a member is below all nodes, and if at each."""
    exactly, up_to = _strongest([at_least(x, 0.0) for x in others])
    parts = [x * y for x, y in zip(exactly, bonuses, strict=True)]
    if_at = [up_to[k] * bonus + sum(parts[k + 1 :]) for k, bonus in enumerate(bonuses)]
    return functools.reduce(jnp.add, parts), if_at


def _strongest(hazards: Sequence[Rows]) -> tuple[list[Rows], list[Rows]]:
    """For each node: the chance that the strongest member is at it, and that none is above it."""
    chances = [chance_of(x) for x in hazards]
    up_to = [jnp.ones(())]
    for chance in chances[:0:-1]:
        up_to.insert(0, up_to[0] * (1 - chance))
    return [x * y for x, y in zip(up_to, chances, strict=True)], up_to


def _states(
    block: FamilyBlock, own: BlockSubsets, heard: Sequence[Rows] | None
) -> tuple[tuple[Rows, ...], Rows]:
    """The probability of each member's states, and the log of the sum that normalises them."""
    logs = list(own.log_priors)
    if heard is not None:
        logs = [x + _sum(block.inner_members, log(y)) for x, y in zip(logs, heard, strict=True)]
    top = lax.stop_gradient(functools.reduce(at_least, logs))
    weights = [jnp.exp(x - top) for x in logs]
    total = functools.reduce(jnp.add, weights)
    return tuple(x / total for x in weights), top + log(total)


def _beliefs(
    block: FamilyBlock, own: BlockSubsets, states: Sequence[Rows], families: Rows
) -> Beliefs:
    silent, weak, *at_nodes = states
    weights = [*at_nodes, weak + silent * (1 - own.healthy) + _LEAST]
    infected = functools.reduce(jnp.add, weights)
    exposed, spared = (
        _spread(block.member_families, jax.nn.sigmoid(x)) for x in (families, -families)
    )
    members = _log(exposed * infected) - _log(spared + exposed * silent * own.healthy)
    return Beliefs(members, families, divide(dot(weights, own.nodes.cts), infected))


def _sum(edges: Segments, values: Rows) -> Rows:
    return edges.sum_tile(values)[:-1]


def _spread(edges: Segments, table: Rows, padding: float = 0.0) -> Rows:
    return rows.gather(rows.stored(rows.with_dummy(table, padding)), edges.ids)


def _log(x: Rows) -> Rows:
    return log(at_least(x, _LEAST))
