"""One pass of belief propagation over a tile of populations: ``start``, ``step`` and ``read``."""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_PRODUCT,
    TINY,
    at_least,
    at_most,
    divide,
    log,
    logit,
    per_lane,
    towards,
)
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.bp.cpu import memory
from cgt_jax.bp.cpu.lanes import TileState, joined, kept, restarted, with_block_odds
from cgt_jax.bp.cpu.memory import Memory
from cgt_jax.bp.cpu.pools import clean_ratios, combine, joined_copies, log_ratio, pool_replies, send
from cgt_jax.bp.graph import MemberLayout
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.lbp import either
from cgt_jax.bp.settings import Controls, Schedule, Watched
from cgt_jax.models.prior import Prior, family_span
from cgt_jax.pooling.design import Design, overflow_of


@pytree
@dataclass(frozen=True)
class Blocks:
    """The layout, with the index tables that only this kernel needs."""

    layout: MemberLayout
    firsts: Array  # (blocks,): for disjoint families, a block's are among ``span`` from here
    span: int = field(metadata=STATIC)
    overflow_pools: Array
    overflow_positions: Array
    edges: Array  # (blocks, pools): a pool's edges in each block; one more row for any overflow


def cut(design: Design, prior: Prior, count: int) -> Blocks:
    layout = MemberLayout.of(design, prior, count)
    pools = design.n_tests + 1

    def tally(ids: Array) -> Array:
        return rows.scatter_add(jnp.zeros(pools, jnp.int32), ids, jnp.int32(1))

    edges = lax.map(tally, layout.slots)  # at once, XLA would store two more tables of all edges
    overflow_pools, overflow_members = overflow_of(design)
    if overflow_pools.size:
        edges = jnp.concatenate([edges, tally(overflow_pools)[None]])
    firsts, span = _windows(prior, layout, count)
    return Blocks(layout, firsts, span, overflow_pools, layout.positions[overflow_members], edges)


def _windows(prior: Prior, layout: MemberLayout, count: int) -> tuple[Array, int]:
    if prior.community is None or not prior.disjoint:
        return jnp.zeros(0, jnp.int32), 0
    span = family_span(prior.community, count)
    return jnp.minimum(layout.labels[:, 0, 0], prior.n_families + 1 - span), span


# Messages between families and members: the prior's side of the graph.
#
# Each layer turns a block's likelihood ratios from the pools into posterior odds, and keeps what it
# needs for that in a state of its own. Sums over a family are taken in log space.


class LayerTurn(NamedTuple):
    block: Array
    rates: Any  # the block's part of the layer's
    memory: Memory
    kept: Array  # (lanes,): 0 on a lane's first pass, else 1

    def replace(self, sent: Array) -> tuple[Array, Array]:
        """Keep the block's messages to its families; give them, and their change since last."""
        new = self.memory.keep("sent", sent)
        old = self.memory.last("sent")
        return new, new - old * per_lane(self.kept, old)


@dataclass(frozen=True)
class Layer(abc.ABC):
    """Unless a layer says otherwise, its state is the log-odds of the families and the dummy."""

    labels: Array
    prior_logits: Array
    rates: Any  # arrays with blocks first

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What a block keeps from one turn to its next, for each lane."""
        return {}

    def start(self, lanes: int) -> Any:
        """Room for the state."""
        return jnp.zeros((len(self.prior_logits), lanes))

    def restart(self, state: Any, fresh: Array) -> Any:
        """The state at the start of a pass, which is the first for the ``fresh`` lanes."""
        first = fresh[None].astype(float)
        return self.prior_logits * first + state * (1 - first)

    def block_rates(self, block: Any) -> Any:
        return jax.tree.map(lambda rates: memory.read(rates, block), self.rates)

    @abc.abstractmethod
    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        """The next state, and the posterior odds of the block's members."""

    def logits(self, state: Any) -> Array:
        """The families' log-odds, (families, lanes)."""
        return _bounded(state[:-1])


def layer_of(blocks: Blocks, prior: Prior, flooding: bool) -> Layer:
    """The layer for a tile of a prior."""
    if prior.community is None:
        rate = blocks.layout.arrange(prior.background_rates())
        return _IndependentLayer(blocks.layout.labels, jnp.zeros((1, 1)), _odds(rate, 1 - rate))
    logits = logit(prior.family_rates())
    attack = jnp.stack([blocks.layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
    if prior.disjoint and flooding:
        return _FloodingLayer(blocks.layout.labels[:, 0], logits, attack[:, 0])
    if prior.disjoint:
        labels = blocks.layout.labels[:, 0] - blocks.firsts[:, None]
        return _DisjointLayer(labels, logits, attack[:, 0], blocks.firsts, blocks.span)
    return OverlappingLayer(
        blocks.layout.labels, logits, (attack, blocks.layout.arrange(prior.background_rates()))
    )


@pytree
@dataclass(frozen=True)
class _IndependentLayer(Layer):
    """No families. The rates are the members' prior odds."""

    def update(self, state: Array, turn: LayerTurn, ratio: Array) -> tuple[Array, Array]:
        return state, at_most(turn.rates * ratio, MAX_BELIEF)


@pytree
@dataclass(frozen=True)
class _DisjointLayer(Layer):
    """Disjoint families, which hear from a block's members and answer them at once."""

    firsts: Array  # each block's ``labels`` count from here
    span: int = field(metadata=STATIC)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"sent": (self.span,)}

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        labels, first = memory.read(self.labels, turn.block), memory.read(self.firsts, turn.block)
        p = turn.rates
        _, change = turn.replace(memory.collect(self.span, labels, _to_family(p, ratio)))
        state = memory.write_run(state, first, memory.read_run(state, first, self.span) + change)
        against = rows.gather(
            rows.stored(_against(memory.read_run(state, first, self.span))), labels
        )
        # P(member) = P(family) * p * ratio / (1 - p + p * ratio), written as odds.
        infected = p * ratio
        return state, _odds(infected, (1 - p) * (1 + against) + infected * against)


@pytree
@dataclass(frozen=True)
class _FloodingLayer(Layer):
    """The paper's order, on a single block: each factor uses the last iteration's messages."""

    def start(self, lanes: int) -> Any:
        members = jnp.zeros((self.labels.shape[1], lanes))
        return super().start(lanes), members, members

    def logits(self, state: Any) -> Array:
        return super().logits(state[0])

    def restart(self, state: Any, fresh: Array) -> Any:
        totals, ratio, cavity = state
        totals = jnp.broadcast_to(self.prior_logits, totals.shape)
        return totals, jnp.where(fresh[None], 1.0, ratio), jnp.where(fresh[None], 0.0, cavity)

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        totals, last_ratio, cavity = state
        labels = self.labels[0]
        p = turn.rates
        sent = _to_family(p, last_ratio)
        totals = rows.scatter_add(totals, labels, sent)
        on, off = jax.nn.sigmoid(cavity), jax.nn.sigmoid(-cavity)
        odds = _odds(on * p * ratio, off + on * (1 - p))
        return (totals, ratio, rows.gather(totals, labels) - sent), odds


@pytree
@dataclass(frozen=True)
class OverlappingLayer(Layer):
    """Any number of communities a member, and a background: infection is a noisy *or* of them."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"sent": self.labels.shape[1:]}

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        old = turn.memory.last("sent")
        routes = self.routes(state, turn.block, turn.rates, old * per_lane(turn.kept, old))
        sent = []
        for k, attack in enumerate(turn.rates[0]):
            infected, healthy = either(routes[:k] + routes[k + 1 :])
            off = healthy + infected * ratio
            on = healthy * (1 - attack) + (infected + healthy * attack) * ratio
            sent.append(log(at_least(on, TINY)) - log(at_least(off, TINY)))
        new, change = turn.replace(jnp.stack(sent))
        totals = rows.scatter_add(state, memory.read(self.labels, turn.block), change)
        infected, healthy = either(self.routes(totals, turn.block, turn.rates, new))
        return totals, _odds(infected * ratio, healthy)

    def routes(
        self, totals: Array, block: Any, rates: Any, sent: Array
    ) -> list[tuple[Array, Array]]:
        """For each membership and then the background: the chances that it infects, and not."""
        p, background = rates
        against = _against(rows.gather(totals, memory.read(self.labels, block)) - sent)
        yes, no = divide(p, 1 + against), divide(1 - p + against, 1 + against)
        return [*zip(yes, no, strict=True), (background, 1 - background)]


def _to_family(p: Array, ratio: Array) -> Array:
    """A member's message to its family, as a log-ratio."""
    return log(at_least(1 - p + p * ratio, TINY))


def _bounded(logits: Array) -> Array:
    return at_most(at_least(logits, -MAX_FAMILY_LOGIT), MAX_FAMILY_LOGIT)


def _against(logits: Array) -> Array:
    """The odds that a family is not infected."""
    return jnp.exp(-_bounded(logits))


def _odds(infected: Array, healthy: Array) -> Array:
    return divide(infected, at_least(healthy, infected * (1 / MAX_BELIEF) + TINY))


class Carry(NamedTuple):
    """What one pass hands to the next, apart from the blocks' memories. Lanes are last."""

    block_odds: Array  # (blocks, pools): the odds that each block hits a pool; last, any overflow's
    families: Any
    overflow_replies: Array


class Start(NamedTuple):
    """What a turn started from, for the gradient."""

    pool_odds: Array
    families: Any
    last: dict[str, Array]  # the layer's memories


class LBPKernel(NamedTuple):
    """A ``TileKernel``, whose state has a ``Carry``."""

    controls: Controls
    schedule: Schedule
    blocks: Blocks
    clean_ratios: Array
    layer: Layer
    first_odds: Array  # what every member sends before its first turn
    first_block_odds: Array

    @classmethod
    def load(cls, schedule: Schedule, blocks: Blocks, tile: Inputs) -> LBPKernel:
        evidence, prior = tile.evidence, tile.prior
        first_odds = schedule.first_odds(prior)
        layer = layer_of(blocks, prior, schedule.flooding)
        first_block_odds = joined_copies(
            first_odds[None, None], blocks.edges[..., None].astype(float)
        )
        return cls(
            tile.controls,
            schedule,
            blocks,
            clean_ratios(evidence),
            layer,
            first_odds,
            first_block_odds,
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What a block keeps from one turn to its next."""
        _, width, size = self.blocks.layout.slots.shape
        lanes = self.clean_ratios.shape[1]
        messages = {"replies": (width, size), "beliefs": (size,)}
        return {name: (*shape, lanes) for name, shape in (messages | self.layer.shapes()).items()}

    def start(self) -> TileState:
        """Room for the messages. A lane's first pass ignores what it holds."""
        lanes = self.clean_ratios.shape[1]
        overflow = jnp.zeros((self.blocks.overflow_pools.size, lanes))
        carry = Carry(
            jnp.zeros((*self.blocks.edges.shape, lanes)), self.layer.start(lanes), overflow
        )
        return TileState(carry, memory.allocate(self.shapes(), len(self.blocks.layout.slots)))

    def step(self, state: TileState, clock: Array, age: Array) -> tuple[TileState, Start]:
        """Give every block one turn, in pass number ``clock``. A lane has had ``age`` passes.

        Edges of the overflow list are answered before the turns, and send their odds after them.
        """
        blocks = self.blocks
        block_odds, families, replies = state.carry
        log_overflow = None
        block_odds = restarted(block_odds, self.first_block_odds, age)
        pool_odds = joined(block_odds)  # carried, or XLA would work them out again for every edge
        if blocks.overflow_pools.size:
            beliefs = rows.gather(state.buffers["beliefs"], blocks.overflow_positions)
            odds = self.last_odds(beliefs, replies, age)
            replies = pool_replies(pool_odds, self.clean_ratios, blocks.overflow_pools, odds)
            log_overflow = self.log_overflow(replies)

        def turn(carry: Any, _: None) -> tuple[Any, Start]:
            block, block_odds, pool_odds, before, buffers = carry
            view = self.view(buffers, clock, block)
            slots = memory.read(blocks.layout.slots, block)
            odds = self.last_odds(view.slot_beliefs(), view.last("replies"), age)
            reply = view.keep("replies", pool_replies(pool_odds, self.clean_ratios, slots, odds))
            more = None if log_overflow is None else memory.read(log_overflow, block)
            ratio = combine(view.reply_slots, len(slots), more)
            rates = self.layer.block_rates(block)
            families, belief = self.believe(before, view, block, rates, ratio, age)
            block_odds = with_block_odds(block_odds, block, slots, send(belief[None], reply))
            last = {name: view.last(name) for name in self.layer.shapes()}
            start = Start(pool_odds, before, last)
            return (block + 1, block_odds, joined(block_odds), families, view.buffers), start

        families = self.layer.restart(families, age <= 0)
        first = jnp.int32(0), block_odds, pool_odds, families, state.buffers
        (_, block_odds, _, families, buffers), starts = lax.scan(
            turn, first, length=len(blocks.layout.slots)
        )
        if blocks.overflow_pools.size:
            odds = send(rows.gather(buffers["beliefs"], blocks.overflow_positions), replies)
            block_odds = with_block_odds(
                block_odds, len(blocks.layout.slots), blocks.overflow_pools, odds
            )
        return TileState(Carry(block_odds, families, replies), buffers), starts

    def watched(self, state: TileState) -> Watched:
        return Watched(state.buffers["beliefs"])

    def view(self, buffers: dict[str, Array], clock: Array, block: Array) -> memory.InPlace:
        return memory.InPlace(buffers, len(self.blocks.layout.slots), clock, block)

    def believe(
        self, families: Any, view: Memory, block: Array, rates: Any, ratio: Array, age: Array
    ) -> tuple[Any, Array]:
        """The families' next state and a block's beliefs, from its pools' likelihood ratios."""
        families, belief = self.layer.update(
            families, LayerTurn(block, rates, view, kept(age)), ratio
        )
        return families, view.keep("beliefs", self._damp(view.last("beliefs"), belief, age))

    def log_overflow(self, replies: Array) -> Array:
        """The log of each member's likelihood ratio from overflow edges: (blocks, size, lanes)."""
        positions = self.blocks.overflow_positions
        logs = log_ratio(replies)
        return memory.collect(self.blocks.layout.members.size, positions, logs).reshape(
            *self.blocks.layout.members.shape, -1
        )

    def read(self, carry: Carry, beliefs: Array) -> tuple[Array, Array]:
        """The log-odds of members and of families."""
        return log(rows.gather(beliefs, self.blocks.layout.positions)), self.layer.logits(
            carry.families
        )

    def pools_hit(self, carry: Carry) -> Array:
        """The probability that each pool holds an infected member."""
        odds = joined(carry.block_odds)[:-1]
        ratio = self.clean_ratios[:-1]
        return jnp.where(ratio > 0, odds / (odds + ratio + TINY), 0.0)

    def last_odds(self, belief: Array, reply: Array, age: Array) -> Array:
        """What members last sent. Lanes are restarted here, by arithmetic: a select is slower."""
        odds = send(belief, reply)
        weight = kept(age)
        return odds * per_lane(weight, odds) + per_lane((1 - weight) * self.first_odds, odds)

    def _damp(self, old: Array, new: Array, age: Array) -> Array:
        """Average the log-odds of lanes that have not converged in their first passes."""
        return towards(at_least(new, 1 / MAX_PRODUCT), old, self.controls.weight(age)[None])
