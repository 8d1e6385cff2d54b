"""The ways to differentiate message passing: the choice of one, and implicit differentiation.

Let one pass be x -> F(x, t), for messages x and factors t, and let c be the loss's derivative by x.
At a fixed point the loss's derivative by t is (dF/dt)^T a, where the *adjoints* a solve

    a = c + (dF/dx)^T a.

JAX linearises the pass once, and that equation is iterated. So no pass is stored or computed again
on the way back. ``response.py`` does the same by hand for yes-or-no messages, and is faster.

See Christianson, "Reverse accumulation and attractive fixed points".
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from cgt_jax.base import batch
from cgt_jax.base.primitive import Pullback
from cgt_jax.base.pytree import as_function_of, is_traced
from cgt_jax.bp import portable
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Algorithm, Factors, State
from cgt_jax.bp.settings import REVERSED_PASSES, Schedule

_LINEARISED_COPIES = 16  # the memory of a linearised pass, over that of the messages
SETTLING_PASSES = 4  # in these the adjoints are still spreading, and a change may rightly grow


class Way(enum.Enum):
    RESPONSE = "at the fixed point, by the hand-written derivatives of response.py"
    IMPLICIT = "at the fixed point, by the derivatives that JAX finds for one pass"
    TAPE = "through the passes, by the hand-written reverse pass of cpu/reverse.py"
    REPLAY = "through the passes, which JAX reverses"


def choose(schedule: Schedule, flat: Inputs, wanted: tuple[bool, ...], has_tape: bool) -> Way:
    """The fastest way that gives the right gradient."""
    if jax.tree.unflatten(jax.tree.structure(flat), wanted).controls.damping:
        return Way.REPLAY  # a fixed point does not depend on it, and the tape holds it fixed
    prior = flat.prior
    plain = flat.evidence.traits.hit_or_clean and not (prior.overlapping or prior.own_messages)
    if schedule.to_fixed_point and plain and not schedule.flooding:
        return Way.RESPONSE
    if has_tape and schedule.most_passes is not None:
        return Way.TAPE
    # The passes with nodes keep odds, and stop while those still move by large factors. Their
    # adjoints would diverge.
    return Way.IMPLICIT if schedule.to_fixed_point and not schedule.explaining else Way.REPLAY


def reaches_fixed_point(iterations: ArrayLike, tolerance: ArrayLike | None) -> bool:
    """Whether a decoder is meant to converge. With few passes it is a layer of that depth."""
    stops_early = not is_traced(tolerance) and tolerance != 0
    return bool(stops_early and (is_traced(iterations) or np.greater(iterations, REVERSED_PASSES)))


def implicit(
    algorithm: Algorithm,
    platform: str,
    flat: Inputs,
    iterations: Int[Array, " populations"],
    back: Pullback,
) -> list[Array]:
    """Each population's gradient in the ``wanted`` leaves of ``flat``."""
    lanes = portable.replay_lanes(algorithm, platform, batch.count(flat), _LINEARISED_COPIES)

    def marginals(factors: Factors, state: State) -> list[Array]:
        """The posterior's leaves, among which an empty array of families is not."""
        values = portable.over_lanes(algorithm.marginals, lanes, factors, state)
        return [x for x in jax.tree.leaves(values) if len(x)]

    def tile(populations: Array) -> list[Array]:
        inputs, of_marginals = batch.take((flat, back.cotangents), populations)
        controls = inputs.controls
        passes = iterations[populations]
        function, leaves = as_function_of(algorithm.factors, inputs, back.wanted)
        factors, to_leaves = jax.vjp(function, portable.in_lanes(leaves, lanes))

        def forward(count: Array, state: State) -> State:
            new = portable.step(algorithm, factors, controls, state, count)
            return portable.where_lanes(count < passes, new, state)

        state = lax.fori_loop(jnp.int32(0), passes.max(), forward, algorithm.start(factors, lanes))
        # The adjoints converge where the messages did, if they are damped alike.
        damping = controls.weight(passes - 1, algorithm.schedule.slowing)

        def one_more_pass(factors: Factors, state: State) -> State:
            return algorithm.step(factors, state, passes.max(), damping)

        _, through_pass = jax.vjp(one_more_pass, factors, state)
        _, through_marginals = jax.vjp(marginals, factors, state)
        direct, seeds = through_marginals(portable.in_lanes(of_marginals, lanes))

        # A factor that the lanes share depends on no wanted leaf, and is left out of the loop.
        own = [
            x.shape[-1] == lanes and x.dtype != jax.dtypes.float0 for x in jax.tree.leaves(direct)
        ]
        of_own, direct = as_function_of(lambda x: x, direct, tuple(own))

        # The factors' part is summed term by term, so that the pass is reversed in one place.
        def add_term(_: Array, last: tuple[State, State, list[Array]]) -> AdjointStep:
            of_factors, term = through_pass(last[0])
            of_factors = [*itertools.compress(jax.tree.leaves(of_factors), own)]
            total, gradient = _add(last[1:], (term, of_factors))
            return AdjointStep((term, total, gradient), gradient, _size(term), _size(total))

        most = 2 * passes + SETTLING_PASSES
        tolerance = controls.adjoint_tolerance(passes)
        start = seeds, seeds, direct
        return to_leaves(of_own(solve_adjoints(add_term, 1, start, direct, tolerance, most)))[0]

    return portable.map_sorted(tile, iterations, lanes)


class AdjointStep(NamedTuple):
    """Some more passes of the adjoints."""

    state: PyTree
    estimate: PyTree
    change: Float[Array, " lanes"]
    size: Float[Array, " lanes"]


class _AdjointLoop(NamedTuple):
    state: PyTree
    passes: Int[Array, ""]
    best: PyTree
    least_change: Float[Array, " lanes"]
    running: Bool[Array, " lanes"]


def solve_adjoints(
    step: Callable[[Int[Array, ""], PyTree], AdjointStep],
    stride: int,
    state: PyTree,
    estimate: PyTree,
    tolerance: Float[Array, " lanes"],
    most_passes: Int[Array, " lanes"],
) -> PyTree:
    """Take steps of ``stride`` passes until each lane's adjoints converge.

    Where the messages are at no stable fixed point, the adjoints grow without bound. So each lane
    gives the estimate of the step that changed them least, and cannot dominate a batch.
    """

    def advance(loop: _AdjointLoop) -> _AdjointLoop:
        new = step(loop.passes, loop.state)
        passes = loop.passes + stride
        better = loop.running & ((new.change < loop.least_change) | (passes <= SETTLING_PASSES))
        moving = (new.change > tolerance * new.size) | (passes < SETTLING_PASSES)
        return _AdjointLoop(
            new.state,
            passes,
            portable.where_lanes(better, new.estimate, loop.best),
            jnp.where(better, new.change, loop.least_change),
            loop.running & moving & (passes < most_passes),
        )

    running = jnp.ones(tolerance.shape, bool)
    start = _AdjointLoop(state, jnp.int32(0), estimate, jnp.full(running.shape, jnp.inf), running)
    return lax.while_loop(lambda loop: loop.running.any(), advance, start).best


def _size(adjoints: State) -> Float[Array, " lanes"]:
    leaves = jax.tree.leaves(adjoints)
    return sum((jnp.abs(x).sum(range(x.ndim - 1)) for x in leaves), jnp.zeros(1))


def _add(first: PyTree, second: PyTree) -> PyTree:
    """Cotangents, of which those of integers and flags are placeholders."""
    return jax.tree.map(lambda x, y: x if x.dtype == jax.dtypes.float0 else x + y, first, second)
