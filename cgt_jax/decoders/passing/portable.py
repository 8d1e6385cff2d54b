"""The portable kernel: an ``Algorithm`` under ``vmap``, for a batch on any device.

A tile holds populations along its last axis, one in each lane, so that a gather moves whole rows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.passing.algorithm import Algorithm, Factors, State
from cgt_jax.decoders.passing.controls import Controls
from cgt_jax.engine import batch, rows

Reader = Callable[[Factors, State, Inputs], PyTree]
"""Gives the results for one population from its last state."""

_SHRINK = 4  # each narrower tile has this many times fewer lanes
_NARROWER_TILES = 3  # each is compiled, and past 1/64 of the lanes little is left to save
_MIN_LANES = 16
_REPLAY_TILES = 8  # populations sorted into this many tiles wait little for each other


class Answers(NamedTuple):
    values: PyTree  # what the reader gave
    converged: Bool[Array, " populations"]
    iterations: Int[Array, " populations"]


def run(
    algorithm: Algorithm,
    flat: Inputs,
    read: Reader,
    keep: Callable[[State], State] = lambda state: state,
) -> Answers:
    """Run each population of a flat batch to convergence, and read its results.

    ``keep`` blanks out with ``None`` what ``read`` does not need of a converged population's state.
    """
    lanes = algorithm.schedule.lanes

    def tile(inputs: Inputs) -> Answers:
        factors = algorithm.factors(inputs)
        state = over_lanes(algorithm.init, lanes, factors)
        blank = Answers(keep(state), jnp.zeros(lanes, bool), jnp.zeros(lanes, jnp.int32))
        kept = _converge(
            algorithm, keep, factors, inputs.controls, _Loop(state, blank, jnp.int32(0)), 0
        )
        return kept._replace(values=over_lanes(read, lanes, factors, kept.values, inputs))

    return batch.map_tiles(tile, flat, lanes)


class _Loop(NamedTuple):
    state: State
    answers: Answers  # ``iterations`` is 0 in the lanes that are still running
    passes: Int[Array, ""]


def _converge(
    algorithm: Algorithm,
    keep: Callable[[State], State],
    factors: Factors,
    controls: Controls,
    loop: _Loop,
    depth: int,
) -> Answers:
    """Make passes until few lanes are still running; then move those to a narrower tile.

    Most populations converge in a few passes and some take dozens, so waiting at full width would
    waste most of the work. Each population's answer is that of the passes it would get alone.
    """
    stride, lanes = controls.stride(), loop.answers.iterations.size
    wide = not isinstance(lanes, int) or lanes >= _MIN_LANES
    narrower = -(-lanes // _SHRINK) if wide and depth < _NARROWER_TILES else 0

    def advance(loop: _Loop) -> _Loop:
        def one_pass(k: Array, carry: tuple[State, list[Array]]) -> tuple[State, list[Array]]:
            state = _step(algorithm, factors, controls, carry[0], loop.passes + k)
            return state, algorithm.beliefs(carry[0])

        start, count = (loop.state, algorithm.beliefs(loop.state)), loop.passes + stride
        state, before = lax.fori_loop(jnp.int32(0), stride, one_pass, start)
        change = over_lanes(
            functools.partial(_change, algorithm.schedule.margin_at(count)),
            lanes,
            before,
            algorithm.beliefs(state),
        )
        converged = (change <= controls.tolerance[0]) & (count > 1)
        done = controls.finished(converged, count) & (loop.answers.iterations == 0)
        new = Answers(keep(state), converged, jnp.full(lanes, count))
        return _Loop(state, _where(done, new, loop.answers), count)

    loop = lax.while_loop(lambda x: (x.answers.iterations == 0).sum() > narrower, advance, loop)
    if narrower == 0:
        return loop.answers
    # The lanes that are still running sort first, in their order, which is how they come back.
    running = loop.answers.iterations == 0
    chosen = jnp.argsort(loop.answers.iterations)[jnp.arange(narrower)]
    factors, controls, state, answers = _lanes(
        (factors, controls, loop.state, loop.answers), chosen
    )
    rest = _converge(
        algorithm, keep, factors, controls, _Loop(state, answers, loop.passes), depth + 1
    )
    places = jnp.clip(jnp.cumsum(running) - 1, 0, narrower - 1)
    return _where(running, _lanes(rest, places), loop.answers)


def replay(
    algorithm: Algorithm,
    platform: str,
    flat: Inputs,
    read: Reader,
    iterations: Int[Array, " populations"],
) -> PyTree:
    """The values of ``run`` again, given its pass counts, in loops that JAX can reverse.

    Checkpoints at each tile, each segment of passes and each pass make the memory of a gradient
    grow with the square root of the passes, and not with the batch.
    """
    schedule, total = algorithm.schedule, batch.count(flat)
    # The passes' numbers, as a square of segments by passes in a segment.
    length = math.isqrt(schedule.capacity - 1) + 1
    counts = jnp.arange(-(-schedule.capacity // length) * length, dtype=jnp.int32)
    counts = counts.reshape(-1, length)
    lanes, tiles = total, 1
    if isinstance(total, int):
        lanes = min(schedule.lanes, batch.most_lanes(2 * length * algorithm.lane_bytes, platform))
        lanes = min(lanes, max(_MIN_LANES, -(-total // _REPLAY_TILES)))
        tiles = -(-total // lanes)

    def tile(populations: Array) -> PyTree:
        inputs, wanted = batch.take(flat, populations), iterations[populations]
        factors = algorithm.factors(inputs)

        def one_pass(state: State, count: Array) -> tuple[State, None]:
            def advance(state: State) -> State:
                new = _step(algorithm, factors, inputs.controls, state, count)
                return _where(count < wanted, new, state)

            return lax.cond(count < wanted.max(), advance, lambda state: state, state), None

        def segment(state: State, counts: Array) -> tuple[State, None]:
            def advance(state: State) -> State:
                return lax.scan(_checkpoint(one_pass), state, counts)[0]

            return lax.cond(counts[0] < wanted.max(), advance, lambda state: state, state), None

        state = over_lanes(algorithm.init, lanes, factors)
        state, _ = lax.scan(_checkpoint(segment), state, counts)
        values = over_lanes(read, lanes, factors, state, inputs)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), values)

    # A tile runs until its slowest lane ends, so put populations of similar pass counts together.
    order = jnp.argsort(iterations)
    padded = order[jnp.minimum(jnp.arange(tiles * lanes), total - 1)].reshape(tiles, lanes)
    values, places = lax.map(_checkpoint(tile), padded), jnp.argsort(order)
    return jax.tree.map(lambda x: x.reshape(tiles * lanes, *x.shape[2:])[places], values)


def over_lanes(function: Callable[..., PyTree], lanes: int, *tiles: PyTree) -> PyTree:
    """``vmap`` over the last axis. A leaf with a single lane is shared, and is not broadcast."""
    leaves, structure = jax.tree.flatten(tiles)
    axes = [None if x.shape[-1] == 1 else -1 for x in leaves]
    leaves = [x[..., 0] if axis is None else x for x, axis in zip(leaves, axes, strict=True)]
    return jax.vmap(
        lambda *x: function(*jax.tree.unflatten(structure, x)), axes, -1, axis_size=lanes
    )(*leaves)


def as_tile(function: Callable[..., PyTree], *single: PyTree) -> PyTree:
    """Apply a function of tiles to a single population."""
    tiles = jax.tree.map(lambda x: x[..., None], single)
    return jax.tree.map(lambda x: x[..., 0], function(*tiles))


def _step(
    algorithm: Algorithm, factors: Factors, controls: Controls, state: State, count: Array
) -> State:
    return algorithm.step(factors, state, count, controls.weight(count, algorithm.schedule.slowing))


def _change(margin: Array, before: list[Array], after: list[Array]) -> Float[Array, ""]:
    """The most that a member's probability differs between two ``beliefs``, less its margin."""
    one, other = (jax.nn.sigmoid(jnp.concatenate(x)) for x in (before, after))
    return (jnp.abs(one - other) - margin * jnp.abs(2 * other - 1)).max()


def _lanes(tile: PyTree, chosen: Array) -> PyTree:
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else rows.gather(x, (..., chosen)), tile)


def _where(lanes: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lanes, b.shape), a, b), new, old)


_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # each is the body of a loop
