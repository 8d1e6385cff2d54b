"""The gradient at a fixed point of any messages in log space, by implicit differentiation.

Let one pass be x -> F(x, t), for messages x and factors t, and let c be the loss's derivative by x.
At a fixed point the loss's derivative by t is (dF/dt)^T a, where the *adjoints* a solve

    a = c + (dF/dx)^T a.

JAX linearises the pass once, and that equation is iterated. So no pass is stored or computed again
on the way back. ``response.py`` does the same by hand for yes-or-no messages, and is faster.

See Christianson, "Reverse accumulation and attractive fixed points".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.base import batch
from cgt_jax.base.pytree import as_function_of
from cgt_jax.bp import portable
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Algorithm, Factors, State
from cgt_jax.bp.settings import Controls

_LINEARISED_COPIES = 16  # the memory of a linearised pass, over that of the messages
_SETTLING_PASSES = 4  # in these the adjoints are still spreading, and a change may rightly grow


def pull_back(
    algorithm: Algorithm,
    platform: str,
    flat: Inputs,
    iterations: Int[Array, " populations"],
    cotangents: list[Array],
    wanted: tuple[bool, ...],
) -> list[Array]:
    """Each population's gradient in the ``wanted`` leaves of ``flat``."""
    lanes = portable.replay_lanes(algorithm, platform, batch.count(flat), _LINEARISED_COPIES)

    def marginals(factors: Factors, state: State) -> list[Array]:
        """The posterior's leaves, among which an empty array of families is not."""
        values = portable.over_lanes(algorithm.marginals, lanes, factors, state)
        return [x for x in jax.tree.leaves(values) if len(x)]

    def tile(populations: Array) -> list[Array]:
        inputs, of_marginals = batch.take((flat, cotangents), populations)
        controls = inputs.controls
        passes = iterations[populations]
        function, leaves = as_function_of(algorithm.factors, inputs, wanted)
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
        adjoints = _solve(lambda x: through_pass(x)[1], seeds, controls, passes)
        return to_leaves(_add(direct, through_pass(adjoints)[0]))[0]

    return portable.map_sorted(tile, iterations, lanes)


class _ImplicitLoop(NamedTuple):
    term: State  # the last that was added
    adjoints: State
    best: State
    least_change: Float[Array, " lanes"]
    running: Bool[Array, " lanes"]
    passes: Int[Array, ""]


def _solve(
    reverse_pass: Callable[[State], State],
    seeds: State,
    controls: Controls,
    message_passes: Int[Array, " lanes"],
) -> State:
    """Sum the series of the adjoints.

    It diverges where the messages are at no stable fixed point. So each lane gives the sum up to
    its least term, and cannot dominate a batch.
    """
    tolerance = controls.adjoint_tolerance(message_passes)

    def size(adjoints: State) -> Float[Array, " lanes"]:
        leaves = jax.tree.leaves(adjoints)
        return sum((jnp.abs(x).sum(range(x.ndim - 1)) for x in leaves), jnp.zeros(1))

    def advance(loop: _ImplicitLoop) -> _ImplicitLoop:
        term = reverse_pass(loop.term)
        adjoints = _add(loop.adjoints, term)
        passes = loop.passes + 1
        change = size(term)
        better = loop.running & ((change < loop.least_change) | (passes <= _SETTLING_PASSES))
        moving = (change > tolerance * size(adjoints)) | (passes < _SETTLING_PASSES)
        in_time = passes < 2 * message_passes + _SETTLING_PASSES
        return _ImplicitLoop(
            term,
            adjoints,
            portable.where_lanes(better, adjoints, loop.best),
            jnp.where(better, change, loop.least_change),
            loop.running & moving & in_time,
            passes,
        )

    lanes = message_passes.size
    start = _ImplicitLoop(
        seeds, seeds, seeds, jnp.full(lanes, jnp.inf), jnp.ones(lanes, bool), jnp.int32(0)
    )
    return lax.while_loop(lambda loop: loop.running.any(), advance, start).best


def _add(first: PyTree, second: PyTree) -> PyTree:
    """Cotangents, of which those of integers and flags are placeholders."""
    return jax.tree.map(lambda x, y: x if x.dtype == jax.dtypes.float0 else x + y, first, second)
