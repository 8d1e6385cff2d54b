"""The exact gradient of the passes that the decoder made, in bounded memory.

The backward pass sorts populations by their number of passes and replays them a tile at a time.
It keeps a checkpoint for each segment of passes and a record of one segment, so its memory grows
with the square root of the iterations and not at all with the batch.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cgt_jax.base import batch, rows
from cgt_jax.base.numerics import MAX_ODDS, MAX_PRODUCT, TINY, at_least, per_lane
from cgt_jax.base.pytree import STATIC, as_function_of, pytree
from cgt_jax.bp.cpu import memory, pools
from cgt_jax.bp.cpu.kernel import LBPKernel, cut
from cgt_jax.bp.cpu.lanes import TileState
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.propagation import Verdict
from cgt_jax.bp.settings import Schedule
from cgt_jax.pooling.design import Design


@pytree
@dataclass(frozen=True)
class Tape:
    """Each row holds one tree of arrays. They are stored flat, which XLA copies fastest."""

    leaves: list[Array]
    structure: Any = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)

    @classmethod
    def blank(cls, count: int, like: Any) -> Tape:
        leaves, structure = jax.tree.flatten(like)
        room = [jnp.zeros((count, x.size), x.dtype) for x in leaves]
        return cls(room, structure, tuple(x.shape for x in leaves))

    def put(self, first: Any, values: Any, count: int = 1) -> Tape:
        """Write ``count`` rows, which lie end to end in each of the ``values``."""
        pairs = zip(self.leaves, jax.tree.leaves(values), strict=True)
        leaves = [
            memory.write_run(old, first, new.reshape(count, old.shape[1])) for old, new in pairs
        ]
        return replace(self, leaves=leaves)

    def get(self, row: Any) -> Any:
        pairs = zip(self.leaves, self.shapes, strict=True)
        return self.structure.unflatten([memory.read(x, row).reshape(shape) for x, shape in pairs])

    def part(self, row: Any, leaf: int, first: int, count: int) -> Array:
        """A run of one leaf's first axis. Slices of one shared read would not vectorise."""
        shape = (count, *self.shapes[leaf][1:])
        corner = row, jnp.int32(first * math.prod(shape[1:]))
        return lax.dynamic_slice(self.leaves[leaf], corner, (1, math.prod(shape))).reshape(shape)


# One pass of the kernel, backwards. An *adjoint* is the derivative of the loss by a value.
#
# The families' side is differentiated by JAX. The pools' side has four times the messages, and is
# written out here because JAX's version of it takes three times as long.
#
# A pool's total is the sum of its members' weights, log(1 + odds), and its reply to one of them is
# 1 + (clean ratio - 1) * exp(weight - total). So one term for each edge, and its sum over a pool,
# give the adjoints of the weight, the total and the clean ratio.


class RecordedPasses(NamedTuple):
    """Some passes as they ran. Pass 0 of ``messages`` and ``ends`` is the one before them."""

    starts: Tape  # a row a turn
    messages: Tape  # a row a turn: replies and beliefs
    ends: Tape  # a row a pass: the families' state and the overflow replies

    @classmethod
    def blank(cls, kernel: LBPKernel, passes: int) -> RecordedPasses:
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

    def with_state(self, kernel: LBPKernel, slot: Array, state: TileState) -> RecordedPasses:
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
        direct = memory.collect(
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
    record: RecordedPasses,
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
        overflow = memory.collect(count * size, blocks.overflow_positions, of_odds)
        log_overflow = kernel.log_overflow(replies)

    def undo_turn(back: Array, carry: tuple[PassAdjoints, Array]) -> tuple[PassAdjoints, Array]:
        block = count - 1 - back
        of_log_beliefs = memory.read_run(seeds.positions, block * size, size) * final
        more = None
        if log_overflow is not None:
            of_log_beliefs += memory.read_run(overflow, block * size, size)
            more = memory.read(log_overflow, block)
        adjoints, of_ratio = _undo_turn(
            kernel, record, slot, block, age, more, of_log_beliefs, carry[0]
        )
        return adjoints, memory.write_run(carry[1], block * size, of_ratio)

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
    record: RecordedPasses,
    slot: Array,
    block: Array,
    age: Array,
    log_overflow: Array | None,
    of_log_beliefs: Array,
    adjoints: PassAdjoints,
) -> tuple[PassAdjoints, Array]:
    """Also gives the adjoint of the log of the members' likelihood ratios."""
    count, width, _ = kernel.blocks.layout.slots.shape
    slots = memory.read(kernel.blocks.layout.slots, block)
    row = slot * count + block
    start = record.starts.get(row)
    (old_replies, old_beliefs), (replies, beliefs) = (
        record.messages.get(row + k) for k in (0, count)
    )

    def of_block(stack: Array) -> Array:
        return memory.read_run(stack, block * (len(stack) // count), len(stack) // count)

    def replaced(stack: Array, values: Array) -> Array:
        return memory.write_run(stack, block * len(values), values)

    of_block_odds = memory.read(adjoints.block_odds, block)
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
    """Undo ``pools.pool_replies``. Also gives the adjoints of the edges' weights."""
    free = replies * (1 + odds) > 2 * pools.reply_floor(odds)  # at the floor, they are the pool's
    terms = jnp.where(free, of_log_replies * (1 + odds), 0.0) / at_least(replies, TINY)
    of_ratios = memory.collect(len(pool_odds), edges, terms) / (1 + pool_odds)
    slopes = (rows.gather(kernel.clean_ratios, edges) - 1) / (1 + rows.gather(pool_odds, edges))
    return adjoints._replace(
        block_odds=adjoints.block_odds - (of_ratios * (kernel.clean_ratios - 1))[None],
        clean_ratios=adjoints.clean_ratios + of_ratios,
    ), terms * slopes


_MIN_SEGMENT = 12  # most populations converge within one, and are replayed only once

_Room = tuple[Tape, RecordedPasses]  # checkpoints and a record, which all tiles use in turn


def pull_back(
    schedule: Schedule,
    design: Design,
    flat: Inputs,
    verdict: Verdict,
    cotangents: list[Array],
    wanted: tuple[bool, ...],
) -> list[Array]:
    """Each population's gradient in the ``wanted`` leaves of ``flat``."""
    if not flat.prior.n_families:  # whose empty array is no leaf
        cotangents = [*cotangents, cotangents[0][:, :0]]
    blocks = cut(design, flat.prior, schedule.blocks)
    iterations = verdict.iterations
    first = schedule.first_reversed(verdict.converged, iterations)
    total = iterations.size
    order = jnp.argsort(iterations).astype(jnp.int32)
    length = max(_MIN_SEGMENT, math.isqrt(schedule.capacity))

    def make_room(width: int) -> _Room:
        kernel = LBPKernel.load(schedule, blocks, batch.take(flat, order[:width]))
        checkpoints = Tape.blank(-(-schedule.capacity // length), kernel.start())
        return checkpoints, RecordedPasses.blank(kernel, length)

    one = jax.tree.leaves(jax.eval_shape(lambda: make_room(1)))
    width = min(
        schedule.lanes, batch.most_lanes(sum(x.size * x.dtype.itemsize for x in one), "cpu")
    )

    def inputs_of(tile: Any) -> Any:
        return differentiable(LBPKernel.load(schedule, blocks, tile))

    def add_tile(index: Array, carry: tuple[Any, _Room]) -> tuple[Any, _Room]:
        positions = total - 1 - index * width - jnp.arange(width, dtype=jnp.int32)
        real = positions >= 0
        populations = order[jnp.maximum(positions, 0)]
        members, families = (
            x * real[None].astype(float) for x in batch.take(cotangents, populations)
        )
        seeds = PassSeeds(
            blocks.layout.arrange(members).reshape(-1, width),
            families,
            iterations[populations],
            None if first is None else first[populations],
        )
        tile = batch.take(flat, populations)
        adjoints, room = _replay(LBPKernel.load(schedule, blocks, tile), seeds, length, carry[1])
        function, leaves = as_function_of(inputs_of, tile, wanted)
        leaves = [jnp.broadcast_to(x, (len(x), width)) for x in leaves]
        (parts,) = jax.vjp(function, leaves)[1](adjoints)
        pairs = zip(carry[0], parts, strict=True)
        return [rows.scatter_add(whole, populations, part.T) for whole, part in pairs], room

    leaves = itertools.compress(jax.tree.leaves(flat), wanted)
    start = [jnp.zeros((total, x.shape[1]), x.dtype) for x in leaves], make_room(width)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-total // width)), add_tile, start)[0]


def _replay(kernel: LBPKernel, seeds: PassSeeds, length: int, room: _Room) -> tuple[Any, _Room]:
    """Pull the ``seeds`` back through each lane's passes to the kernel's inputs.

    Segments end at the last pass, so that the first is the short one. A first run through all of
    them leaves the checkpoints and the last one's record; the others are then run again.
    """
    last = seeds.passes.max()
    zero = jnp.int32(0)
    count = len(kernel.blocks.layout.slots)
    segments = (last + length - 1) // length

    def visit(step: Array, carry: tuple[PassAdjoints, _Room]) -> tuple[PassAdjoints, _Room]:
        adjoints, (checkpoints, record) = carry
        index = segments - 1 - jnp.abs(step - (segments - 1))
        stop = last - (segments - 1 - index) * length
        start = jnp.maximum(stop - length, 0)

        def advance(
            clock: Array, carry: tuple[TileState, RecordedPasses]
        ) -> tuple[TileState, RecordedPasses]:
            state, starts = kernel.step(carry[0], clock, seeds.age(clock))
            record = carry[1].with_state(kernel, clock - start + 1, state)
            return state, record._replace(
                starts=record.starts.put((clock - start) * count, starts, count)
            )

        def undo(back: Array, adjoints: PassAdjoints) -> PassAdjoints:
            return undo_pass(
                kernel, record, stop - 1 - back - start, stop - 1 - back, seeds, adjoints
            )

        state = checkpoints.get(index)
        state, record = lax.fori_loop(
            start, stop, advance, (state, record.with_state(kernel, zero, state))
        )
        outward = step < segments - 1
        checkpoints = lax.fori_loop(
            zero, outward.astype(jnp.int32), lambda _, tape: tape.put(index + 1, state), checkpoints
        )
        adjoints = lax.fori_loop(zero, jnp.where(outward, 0, stop - start), undo, adjoints)
        return adjoints, (checkpoints, record)

    adjoints, room = lax.fori_loop(
        zero, 2 * segments - 1, visit, (PassAdjoints.zeros(kernel), room)
    )
    return adjoints.of_inputs(kernel), room
