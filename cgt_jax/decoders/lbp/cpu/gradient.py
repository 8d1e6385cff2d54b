"""The exact gradient of the passes that the decoder made, in bounded memory.

The backward pass sorts populations by their number of passes and replays them a tile at a time.
It keeps a checkpoint for each segment of passes and a record of one segment, so its memory grows
with the square root of the iterations and not at all with the batch.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.pytree import as_function_of
from cgt_jax.decoders.cpu.tile import TileState
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.cpu.adjoint import (
    PassAdjoints,
    PassSeeds,
    Record,
    differentiable,
    undo_pass,
)
from cgt_jax.decoders.lbp.cpu.blocks import cut
from cgt_jax.decoders.lbp.cpu.kernel import LBPKernel
from cgt_jax.decoders.lbp.cpu.tape import Tape
from cgt_jax.decoders.passing.propagation import Verdict
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import batch, rows
from cgt_jax.pooling.design import Design

_MIN_SEGMENT = 12  # most populations converge within one, and are replayed only once

_Room = tuple[Tape, Record]  # checkpoints and a record, which all tiles use in turn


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
        return checkpoints, Record.blank(kernel, length)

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

        def advance(clock: Array, carry: tuple[TileState, Record]) -> tuple[TileState, Record]:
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
