"""One pass of the kernel, backwards. An *adjoint* is the derivative of the loss by a value.

The families' side is differentiated by JAX. The pools' side has four times the messages, and is
written out here because JAX's version of it takes three times as long.

A pool's total is the sum of its members' weights, log(1 + odds), and its reply to one of them is
1 + (clean ratio - 1) * exp(weight - total). So one term for each edge, and its sum over a pool,
give the adjoints of the weight, the total and the clean ratio.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cgt_jax.base.numerics import TINY
from cgt_jax.decoders.cpu import memory, pools, storage
from cgt_jax.decoders.cpu.tile import TileState
from cgt_jax.decoders.lbp.cpu.kernel import LBPKernel
from cgt_jax.decoders.lbp.cpu.tape import Tape
from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_least, per_lane
from cgt_jax.pooling.bounds import MAX_ODDS, MAX_PRODUCT


class Record(NamedTuple):
    """Some passes as they ran. Pass 0 of ``messages`` and ``ends`` is the one before them."""

    starts: Tape  # a row a turn
    messages: Tape  # a row a turn: replies and beliefs
    ends: Tape  # a row a pass: the families' state and the overflow replies

    @classmethod
    def blank(cls, kernel: LBPKernel, passes: int) -> Record:
        state = kernel.start()
        count = len(kernel.blocks.layout.slots)
        zero = jnp.int32(0)
        age = jnp.zeros(kernel.clean_ratios.shape[1], jnp.int32)
        starts = jax.eval_shape(
            lambda: jax.tree.map(lambda x: x[0], kernel.step(state, zero, age)[1])
        )
        messages = [jnp.zeros(kernel.shapes()[name]) for name in memory.OVERWRITTEN]
        return cls(
            Tape.blank(passes * count, starts),
            Tape.blank((passes + 1) * count, messages),
            Tape.blank(passes + 1, state.carry[1:]),
        )

    def with_state(self, kernel: LBPKernel, slot: Array, state: TileState) -> Record:
        count = len(kernel.blocks.layout.slots)
        messages = [state.buffers[x] for x in memory.OVERWRITTEN]
        return self._replace(
            messages=self.messages.put(slot * count, messages, count),
            ends=self.ends.put(slot, state.carry[1:]),
        )


class PassAdjoints(NamedTuple):
    """Those of what one pass hands to the next, and running sums for the kernel's inputs."""

    block_odds: Array  # of each block's part of the pools' totals
    weights: Array  # of each edge's weight, through its own next reply
    overflow_weights: Array
    families: Any
    memories: dict[str, Array]
    clean_ratios: Array
    prior_logits: Array
    rates: Any

    @classmethod
    def zeros(cls, kernel: LBPKernel) -> PassAdjoints:
        carry, buffers = kernel.start()
        count = len(kernel.blocks.layout.slots)
        memories = {
            name: jnp.zeros((count * length, *rest))
            for name, (length, *rest) in kernel.shapes().items()
            if name != "replies"
        }
        inputs = jax.tree.map(jnp.zeros_like, differentiable(kernel)[:-1])
        edges = buffers["replies"], carry.overflow_replies
        return cls(carry.block_odds, *edges, carry.families, memories, *inputs)

    def handed_on(self, factor: Float[Array, " lanes"]) -> PassAdjoints:
        """With those of the messages scaled, and the running sums as they are."""
        names = "block_odds", "weights", "overflow_weights", "families", "memories"
        messages = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda x: x * per_lane(factor, x), messages))

    def of_inputs(self, kernel: LBPKernel) -> Any:
        """The adjoint of ``differentiable(kernel)``, once every pass is undone."""
        blocks = kernel.blocks
        direct = storage.collect(
            self.block_odds.shape[1],
            blocks.layout.slots.reshape(-1, blocks.layout.slots.shape[2]),
            self.weights,
        )
        pooled = rows.reduce(self.block_odds * blocks.edges[..., None].astype(float))
        first = (direct + pooled).sum(0) + self.overflow_weights.sum(0)
        return self.clean_ratios, self.prior_logits, self.rates, first / (1 + kernel.first_odds)


def differentiable(kernel: LBPKernel) -> Any:
    """The inputs of a kernel. Shared ones get a lane each, so that lanes are summed only once."""
    inputs = kernel.clean_ratios, kernel.layer.prior_logits, kernel.layer.rates, kernel.first_odds
    lanes = kernel.clean_ratios.shape[1]
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), inputs)


class PassSeeds(NamedTuple):
    """The adjoints of the answer, which each lane gave after its own number of passes."""

    positions: Array  # of the log of each position's belief
    families: Array
    passes: Array
    first: Array | None  # the earliest pass that each lane's gradient goes through

    def age(self, clock: Array) -> Array:
        """All lanes start together, and what one does after its answer has no adjoint."""
        return jnp.minimum(clock, self.passes)


def undo_pass(
    kernel: LBPKernel,
    record: Record,
    slot: Array,
    clock: Array,
    seeds: PassSeeds,
    adjoints: PassAdjoints,
) -> PassAdjoints:
    """Pull the adjoints back through pass ``clock``, which is in ``slot`` of the record."""
    blocks, layer = kernel.blocks, kernel.layer
    count, _, size = blocks.layout.slots.shape
    age = seeds.age(clock)
    final = (seeds.passes == clock + 1).astype(float)[None]
    (families, replies), (old_families, old_replies) = (record.ends.get(slot + k) for k in (1, 0))
    (seed,) = jax.vjp(layer.logits, families)[1](seeds.families * final)
    adjoints = adjoints._replace(families=jax.tree.map(jnp.add, adjoints.families, seed))
    log_overflow = None

    def overflow_beliefs(slot: Array) -> Array:
        beliefs = [record.messages.get(slot * count + block)[1] for block in range(count)]
        return rows.gather(jnp.concatenate(beliefs), blocks.overflow_positions)

    if blocks.overflow_pools.size:
        odds = pools.send(overflow_beliefs(slot + 1), replies)
        of_odds = _of_log_odds(
            adjoints.block_odds[count], blocks.overflow_pools, adjoints.overflow_weights, odds
        )
        adjoints = adjoints._replace(block_odds=adjoints.block_odds.at[count].set(0))
        overflow = storage.collect(count * size, blocks.overflow_positions, of_odds)
        log_overflow = kernel.log_overflow(replies)

    def undo_turn(back: Array, carry: tuple[PassAdjoints, Array]) -> tuple[PassAdjoints, Array]:
        block = count - 1 - back
        of_log_beliefs = storage.read_run(seeds.positions, block * size, size) * final
        more = None
        if log_overflow is not None:
            of_log_beliefs += storage.read_run(overflow, block * size, size)
            more = storage.read(log_overflow, block)
        adjoints, of_ratio = _undo_turn(
            kernel, record, slot, block, age, more, of_log_beliefs, carry[0]
        )
        return adjoints, storage.write_run(carry[1], block * size, of_ratio)

    start = adjoints, jnp.zeros_like(seeds.positions)
    adjoints, of_ratios = lax.fori_loop(jnp.int32(0), jnp.int32(count), undo_turn, start)

    if blocks.overflow_pools.size:
        adjoints, weights = _undo_replies(
            kernel,
            adjoints,
            record.starts.get(slot * count).pool_odds,
            blocks.overflow_pools,
            kernel.last_odds(overflow_beliefs(slot), old_replies, age),
            replies,
            of_odds - rows.gather(of_ratios, blocks.overflow_positions),
        )
        adjoints = adjoints._replace(overflow_weights=weights)

    def restart(logits: Array, state: Any) -> Any:
        return dataclasses.replace(layer, prior_logits=logits).restart(state, age <= 0)

    logits, families = jax.vjp(restart, differentiable(kernel)[1], old_families)[1](
        adjoints.families
    )
    adjoints = adjoints._replace(families=families, prior_logits=adjoints.prior_logits + logits)
    if seeds.first is None:
        return adjoints
    return adjoints.handed_on(((clock != seeds.first) | (clock == 0)).astype(float))


def _undo_turn(
    kernel: LBPKernel,
    record: Record,
    slot: Array,
    block: Array,
    age: Array,
    log_overflow: Array | None,
    of_log_beliefs: Array,
    adjoints: PassAdjoints,
) -> tuple[PassAdjoints, Array]:
    """Also gives the adjoint of the log of the members' likelihood ratios."""
    count, width, _ = kernel.blocks.layout.slots.shape
    slots = storage.read(kernel.blocks.layout.slots, block)
    row = slot * count + block
    start = record.starts.get(row)
    (old_replies, old_beliefs), (replies, beliefs) = (
        record.messages.get(row + k) for k in (0, count)
    )

    def of_block(stack: Array) -> Array:
        return storage.read_run(stack, block * (len(stack) // count), len(stack) // count)

    def replaced(stack: Array, values: Array) -> Array:
        return storage.write_run(stack, block * len(values), values)

    of_block_odds = storage.read(adjoints.block_odds, block)
    odds = pools.send(beliefs[None], replies)
    of_odds = _of_log_odds(of_block_odds, slots, of_block(adjoints.weights), odds)

    def believe(families: Any, last: Any, rates: Any, ratio: Array) -> Any:
        view = memory.Plain(last)
        return kernel.believe(families, view, block, rates, ratio, age)[0], view.kept

    ratio = pools.combine(
        lambda first, n: record.messages.part(row + count, 0, first, n), width, log_overflow
    )
    rates = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*x.shape[:-1], age.size)), kernel.layer.block_rates(block)
    )
    _, pull = jax.vjp(believe, start.families, start.last | {"beliefs": old_beliefs}, rates, ratio)
    kept = jax.tree.map(of_block, adjoints.memories)
    kept["beliefs"] += (of_log_beliefs + rows.reduce(of_odds)) / beliefs
    families, last, rates, of_ratio = pull((adjoints.families, kept))
    of_ratio *= jnp.where((ratio > 2 / MAX_PRODUCT) & (ratio < MAX_PRODUCT / 2), ratio, 0)

    numbers = jnp.arange(len(adjoints.block_odds), dtype=jnp.int32)
    others = (numbers != block).astype(float)[:, None, None]
    adjoints, weights = _undo_replies(
        kernel,
        adjoints._replace(block_odds=adjoints.block_odds * others),
        start.pool_odds,
        slots,
        kernel.last_odds(old_beliefs[None], old_replies, age),
        replies,
        of_odds - rows.stored(of_ratio)[None],
    )
    return adjoints._replace(
        weights=replaced(adjoints.weights, weights),
        families=families,
        memories=jax.tree.map(replaced, adjoints.memories, last),
        rates=jax.tree.map(lambda x, y: replaced(x, of_block(x) + y[None]), adjoints.rates, rates),
    ), of_ratio


def _of_log_odds(of_block_odds: Array, edges: Array, of_weights: Array, odds: Array) -> Array:
    """The adjoint of the log of the odds that went along ``edges`` into their pools."""
    free = jnp.where(odds < MAX_ODDS, odds, 0.0)
    return (rows.gather(of_block_odds, edges) + of_weights) * free / (1 + odds)


def _undo_replies(
    kernel: LBPKernel,
    adjoints: PassAdjoints,
    pool_odds: Array,
    edges: Array,
    odds: Array,
    replies: Array,
    of_log_replies: Array,
) -> tuple[PassAdjoints, Array]:
    """Undo ``pools.replies``. Also gives the adjoints of the edges' weights."""
    free = replies * (1 + odds) > 2 * pools.reply_floor(odds)  # at the floor, they are the pool's
    terms = jnp.where(free, of_log_replies * (1 + odds), 0.0) / at_least(replies, TINY)
    of_ratios = storage.collect(len(pool_odds), edges, terms) / (1 + pool_odds)
    slopes = (rows.gather(kernel.clean_ratios, edges) - 1) / (1 + rows.gather(pool_odds, edges))
    return adjoints._replace(
        block_odds=adjoints.block_odds - (of_ratios * (kernel.clean_ratios - 1))[None],
        clean_ratios=adjoints.clean_ratios + of_ratios,
    ), terms * slopes
