"""The portable kernel: any ``Passes``, for a batch on any device.

A tile holds populations along its last axis, one in each lane, so that a gather moves whole rows.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import batch, rows
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.settings import Controls, Schedule, Tolerances, Watched

Factors: TypeAlias = PyTree
"""An algorithm's form of the factors' parameters."""
State: TypeAlias = PyTree
"""Its messages."""


class Marginals(NamedTuple):
    member_logits: Float[Array, "members *lanes"]
    family_logits: Float[Array, "families *lanes"]
    ct: Float[Array, "members *lanes"] | None = None


class Probabilities(NamedTuple):
    """The posterior probabilities that fitting needs."""

    members: Float[Array, "members *lanes"]
    families: Float[Array, "families *lanes"]
    pools: Float[Array, "pools *lanes"]  # that each holds an infected member
    routes: Float[Array, "routes members *lanes"] | None = None
    """For overlapping groups: that each route reached a member, given that it is infected."""


class Passes(Protocol):
    """Message passing on a graph that all populations share.

    ``marginals`` is written for one population, and the rest for a tile.
    """

    @property
    def schedule(self) -> Schedule: ...

    @property
    def lane_bytes(self) -> int:
        """Roughly, the working memory of one population."""

    def factors(self, tile: Inputs, /) -> Factors: ...

    def start(self, factors: Factors, lanes: int, /) -> State: ...

    def step(
        self,
        factors: Factors,
        state: State,
        count: Int[Array, ""],
        damping: Float[Array, " lanes"],
        /,
    ) -> State:
        """One more pass after ``count``, in which old messages have the weight ``damping``."""

    def watched(self, state: State, /) -> Watched:
        """For a tile: the log-odds by which convergence is judged."""

    def only_beliefs(self, state: State, /) -> State:
        """The state with ``None`` for all that ``marginals`` does not read."""

    def marginals(self, factors: Factors, state: State, /) -> Marginals: ...


class Algorithm(Passes, Protocol):
    """With the likelihood of one population."""

    def log_likelihood(
        self, factors: Factors, state: State, evidence: Evidence, hold_messages: bool, /
    ) -> Float[Array, ""]:
        """The Bethe approximation of the sum of the logs of ``evidence.likelihoods()``.

        With ``hold_messages`` the gradient treats them as constants, as it may at a fixed point.
        """


class RatesAlgorithm(Algorithm, Protocol):
    """For a model that its rates describe: with what gradients and fitting read."""

    def residuals(self, factors: Factors, state: State, /) -> Float[Array, " size"]:
        """The messages from which ``response.py`` works out a gradient."""

    def probabilities(self, factors: Factors, state: State, /) -> Probabilities: ...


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
    algorithm: Passes,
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
        state = algorithm.start(factors, lanes)
        blank = Answers(keep(state), jnp.zeros(lanes, bool), jnp.zeros(lanes, jnp.int32))
        kept = _converge(
            algorithm, keep, factors, inputs.controls, _PassLoop(state, blank, jnp.int32(0)), 0
        )
        return kept._replace(values=over_lanes(read, lanes, factors, kept.values, inputs))

    return batch.map_tiles(tile, flat, lanes)


class _PassLoop(NamedTuple):
    state: State
    answers: Answers  # ``iterations`` is 0 in the lanes that are still running
    passes: Int[Array, ""]


def _converge(
    algorithm: Passes,
    keep: Callable[[State], State],
    factors: Factors,
    controls: Controls,
    loop: _PassLoop,
    depth: int,
) -> Answers:
    """Make passes until few lanes are still running; then move those to a narrower tile.

    Most populations converge in a few passes and some take dozens, so waiting at full width would
    waste most of the work. Each population's answer is that of the passes it would get alone.
    """
    stride = controls.stride()
    lanes = loop.answers.iterations.size
    wide = not isinstance(lanes, int) or lanes >= _MIN_LANES
    narrower = -(-lanes // _SHRINK) if wide and depth < _NARROWER_TILES else 0

    def advance(loop: _PassLoop) -> _PassLoop:
        def one_pass(count: Array, state: State) -> State:
            return step(algorithm, factors, controls, state, count)

        if algorithm.schedule.in_pairs:
            count, state = loop.passes + 2, one_pass(loop.passes, loop.state)
            state, before = one_pass(count - 1, state), algorithm.watched(state)
        else:
            count = loop.passes + stride
            state, before = with_last_start(
                one_pass, algorithm.watched, loop.state, loop.passes, count
            )
        limits = Tolerances.after(algorithm.schedule, controls, count)
        converged = limits.met_by_logits(before, algorithm.watched(state)) & (count > 1)
        done = controls.finished(converged, count) & (loop.answers.iterations == 0)
        new = Answers(keep(state), converged, jnp.full(lanes, count))
        return _PassLoop(state, where_lanes(done, new, loop.answers), count)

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
        algorithm, keep, factors, controls, _PassLoop(state, answers, loop.passes), depth + 1
    )
    positions = jnp.clip(jnp.cumsum(running) - 1, 0, narrower - 1)
    return where_lanes(running, _lanes(rest, positions), loop.answers)


def with_last_start(
    one_pass: Callable[[Array, State], State],
    watched: Callable[[State], Watched],
    state: State,
    start: Int[Array, ""],
    stop: Int[Array, ""],
) -> tuple[State, Watched]:
    """Make the passes from ``start`` to ``stop``. Also gives what was watched before the last.

    They run in two stretches, so that the pass is compiled once and long runs copy nothing.
    """

    def stretch(last: Array, carry: tuple[State, Watched]) -> tuple[State, Watched]:
        first = jnp.where(last, stop - 1, start)
        return lax.fori_loop(first, stop - 1 + last, one_pass, carry[0]), watched(carry[0])

    return lax.fori_loop(jnp.int32(0), jnp.int32(2), stretch, (state, watched(state)))


def replay(
    algorithm: Passes,
    platform: str,
    flat: Inputs,
    read: Reader,
    iterations: Int[Array, " populations"],
) -> PyTree:
    """The values of ``run`` again, given its pass counts, in loops that JAX can reverse.

    Checkpoints at each tile, each segment of passes and each pass make the memory of a gradient
    grow with the square root of the passes, and not with the batch.
    """
    schedule = algorithm.schedule
    # The passes' numbers, as a square of segments by passes in a segment.
    length = math.isqrt(schedule.capacity - 1) + 1
    counts = jnp.arange(-(-schedule.capacity // length) * length, dtype=jnp.int32)
    counts = counts.reshape(-1, length)
    lanes = replay_lanes(algorithm, platform, batch.count(flat), 2 * length)

    def tile(populations: Array) -> PyTree:
        inputs = batch.take(flat, populations)
        wanted = iterations[populations]
        factors = algorithm.factors(inputs)

        def one_pass(state: State, count: Array) -> tuple[State, None]:
            def advance(state: State) -> State:
                new = step(algorithm, factors, inputs.controls, state, count)
                return where_lanes(count < wanted, new, state)

            return lax.cond(count < wanted.max(), advance, lambda state: state, state), None

        def segment(state: State, counts: Array) -> tuple[State, None]:
            def advance(state: State) -> State:
                return lax.scan(_checkpoint(one_pass), state, counts)[0]

            return lax.cond(counts[0] < wanted.max(), advance, lambda state: state, state), None

        state = algorithm.start(factors, lanes)
        state, _ = lax.scan(_checkpoint(segment), state, counts)
        return over_lanes(read, lanes, factors, state, inputs)

    return map_sorted(_checkpoint(tile), iterations, lanes)


def replay_lanes(algorithm: Passes, platform: str, populations: int, copies: int) -> int:
    """The width of a derivative's tiles, if it keeps so many ``copies`` of the messages."""
    if not isinstance(populations, int):
        return populations
    fitting = batch.most_lanes(copies * algorithm.lane_bytes, platform)
    return min(algorithm.schedule.lanes, fitting, max(_MIN_LANES, -(-populations // _REPLAY_TILES)))


def map_sorted(
    tile: Callable[[Int[Array, " lanes"]], PyTree], passes: Int[Array, " populations"], lanes: int
) -> PyTree:
    """Apply a function of a tile's populations, with lanes last in its results, to all of them.

    A tile runs until its slowest lane ends, so those with similar ``passes`` are put together.
    """
    total = passes.size
    tiles = -(-total // lanes) if isinstance(total, int) else 1
    order = jnp.argsort(passes)
    padded = order[jnp.minimum(jnp.arange(tiles * lanes), total - 1)].reshape(tiles, lanes)
    values = lax.map(lambda x: jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), tile(x)), padded)
    positions = jnp.argsort(order)
    return jax.tree.map(lambda x: x.reshape(tiles * lanes, *x.shape[2:])[positions], values)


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


def step(
    algorithm: Passes, factors: Factors, controls: Controls, state: State, count: Array
) -> State:
    return algorithm.step(factors, state, count, controls.weight(count, algorithm.schedule.slowing))


def _lanes(tile: PyTree, chosen: Array) -> PyTree:
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else rows.gather(x, (..., chosen)), tile)


def in_lanes(tile: PyTree, lanes: int) -> PyTree:
    """With a copy in every lane of what the lanes share."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), tile)


def where_lanes(lanes: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lanes, b.shape), a, b), new, old)


_checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)  # each is the body of a loop
