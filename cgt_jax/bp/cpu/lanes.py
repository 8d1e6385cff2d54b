"""Running a batch through one tile, whose lanes are refilled as their populations converge.

Most populations converge in a few passes and some take dozens, so waiting for a whole tile would
waste most of the work. Each population gets the passes that it would get alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from cgt_jax.base import batch, rows
from cgt_jax.base.numerics import per_lane
from cgt_jax.bp.cpu import memory, pools
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Answers
from cgt_jax.bp.settings import Schedule, Tolerances, Watched

Ages = Int[Array, " lanes"]
"""The passes that each lane's population has had."""


class TileState(NamedTuple):
    carry: PyTree  # what one pass hands to the next, apart from the blocks' memories
    buffers: dict[str, Array]  # see ``memory.py``; ``"beliefs"`` holds the members' odds


class TileKernel(Protocol):
    """A graph with one tile's inputs. Lanes are on the last axis of every array."""

    def start(self) -> TileState:
        """Room for the messages. A lane's first pass ignores what it holds."""

    def step(
        self, state: TileState, clock: Int[Array, ""], age: Ages, /
    ) -> tuple[TileState, PyTree]:
        """Give every block one turn, in pass number ``clock``; with any record of the turns."""

    def watched(self, state: TileState, /) -> Watched:
        """The odds by which convergence is judged."""


def kept(age: Ages) -> Float[Array, " lanes"]:
    """0 on a lane's first pass, else 1."""
    return (age > 0).astype(float)


def restarted(last: Array, first: Array, age: Ages) -> Array:
    """``first`` on a lane's first pass, else ``last``; by arithmetic, since a select is slower."""
    weight = per_lane(kept(age), last)
    return last * weight + first * (1 - weight)


def joined(block_odds: Float[Array, "blocks pools lanes"]) -> Float[Array, "pools lanes"]:
    """The odds that each pool is hit, from the odds that each block hits it."""
    return functools.reduce(pools.join, list(block_odds))


def with_block_odds(block_odds: Array, block: Array | int, edges: Array, odds: Array) -> Array:
    """A block's odds are worked out afresh on each turn, so that rounding does not build up."""
    return memory.write(block_odds, block, memory.collect_odds(block_odds.shape[1], edges, odds))


_SORTED = 4096  # in a larger batch, the idle lanes at its end cost next to nothing
_GROUPS = 8  # in which answers leave a tile; few lanes are done at any one test of convergence


K = TypeVar("K", bound=TileKernel)

Reader = Callable[[K, TileState, Array, Inputs], PyTree]
"""Gives arrays with lanes last from a tile's state, the number of its last pass and its inputs."""


class _Tile(NamedTuple):
    populations: Array  # in each lane; past the batch's end for an idle lane
    ages: Array
    state: TileState
    before: Watched  # before the last pass
    clock: Array
    next_population: Array
    answers: Answers


def run(
    schedule: Schedule, flat: Inputs, kernel_of: Callable[[Inputs], K], read: Reader[K]
) -> Answers:
    """Decode every population of a flat batch. ``kernel_of`` loads a tile of its inputs."""
    total = batch.count(flat)
    lanes = schedule.lanes
    stride = flat.controls.stride()

    # Many positive pools mean many passes. Those start first, so that few lanes idle at the end.
    order = None
    if 1 < lanes < total <= _SORTED:
        order = jnp.argsort(-flat.evidence.positive.sum(1, dtype=jnp.int32)).astype(jnp.int32)

    def queued(positions: Array) -> Array:
        return (
            positions if order is None else order.at[positions].get(mode="fill", fill_value=total)
        )

    def load(populations: Array) -> tuple[K, Inputs]:
        inputs = batch.take(flat, jnp.minimum(populations, total - 1))
        return kernel_of(inputs), inputs

    def advance(tile: _Tile) -> _Tile:
        kernel, inputs = load(tile.populations)

        def one_pass(k: Array, carry: tuple[TileState, Watched]) -> tuple[TileState, Watched]:
            state = carry[0]
            return kernel.step(state, tile.clock + k, tile.ages + k)[0], kernel.watched(state)

        state, before = lax.fori_loop(zero, stride, one_pass, (tile.state, tile.before))
        ages = tile.ages + stride
        limits = Tolerances.after(schedule, inputs.controls, ages)
        converged = limits.met_by_odds(before, kernel.watched(state)) & (ages > 1)
        done = inputs.controls.finished(converged, ages)
        values = read(kernel, state, tile.clock + stride - 1, inputs)
        answers = _copy_out(tile.answers, Answers(values, converged, ages), tile.populations, done)
        # Each lane that is done takes the next population in the queue, and starts at age 0.
        queue = tile.next_population + jnp.cumsum(done, dtype=jnp.int32)
        populations = jnp.where(done, queued(queue - 1), tile.populations)
        ages = jnp.where(done, 0, ages)
        return _Tile(populations, ages, state, before, tile.clock + stride, queue[-1], answers)

    first = queued(jnp.arange(lanes, dtype=jnp.int32))
    zero = jnp.int32(0)
    kernel, inputs = load(first)
    state = kernel.start()
    shapes = jax.eval_shape(lambda: Answers(read(kernel, state, zero, inputs), first > 0, first))
    tile = _Tile(
        populations=first,
        ages=jnp.zeros_like(first),
        state=state,
        before=kernel.watched(state),
        clock=zero,
        next_population=jnp.int32(lanes),
        answers=jax.tree.map(lambda x: jnp.zeros((total, *x.shape[-2::-1]), x.dtype), shapes),
    )
    return lax.while_loop(lambda tile: (tile.populations < total).any(), advance, tile).answers


def _copy_out(answers: Answers, tile: Answers, populations: Array, done: Array) -> Answers:
    """Copy out the lanes that are done, a few at a time."""
    group = -(-done.size // _GROUPS)
    count = done.sum(dtype=jnp.int32)
    positions = jnp.where(done, jnp.cumsum(done, dtype=jnp.int32) - 1, group * _GROUPS)
    listed = jnp.zeros(group * _GROUPS, jnp.int32)
    listed = listed.at[positions].set(jnp.arange(done.size, dtype=jnp.int32), mode="drop")

    def copy(index: Array, answers: Answers) -> Answers:
        lanes = memory.read_run(listed, index * group, group)
        real = index * group + jnp.arange(group, dtype=jnp.int32) < count
        target = jnp.where(real, rows.gather(populations, lanes), len(answers.converged))
        return jax.tree.map(
            lambda whole, part: whole.at[target].set(rows.gather(part.T, lanes), mode="drop"),
            answers,
            tile,
        )

    return lax.fori_loop(jnp.int32(0), (count + group - 1) // group, copy, answers)
