"""A caller may refill its NumPy arrays as soon as a call has returned."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt

N = 64
KEY, COMMUNITY = jax.random.key(0), cgt.Community.from_sizes([4] * 16)
MODEL, NOISE = cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.7), cgt.Noise(0.1, 0.01)
DESIGN = cgt.Design.from_matrix(np.eye(N))
FLAGS = np.arange(8 * N).reshape(8, N) % 3 == 0
REALS = np.linspace(0.1, 0.9, 8 * N, dtype="f4").reshape(8, N)

CALLS = {
    "results": (FLAGS, lambda x: cgt.decode(DESIGN, x, MODEL, NOISE)),
    "mask": (FLAGS, lambda x: cgt.decode(DESIGN, ~FLAGS, MODEL, NOISE, cgt.COMP(), mask=x)),
    "soft": (REALS, lambda x: cgt.decode(DESIGN, cgt.SoftResults(x), MODEL, None, cgt.COMP())),
    "measure": (FLAGS, lambda x: cgt.measure(KEY, DESIGN, x, NOISE)),
    "simulate": (FLAGS, lambda x: NOISE.simulate(KEY, DESIGN, x)),
    "scores": (FLAGS, lambda x: NOISE.log_likelihoods(DESIGN, x)),
    "Ct scores": (30 * REALS, lambda x: cgt.CtAssay().log_likelihoods(DESIGN, x)),
    "sums": (REALS, lambda x: cgt.sum_to_pools(DESIGN, x)),
    "adaptive": (FLAGS, lambda x: cgt.adaptive.run(KEY, cgt.adaptive.Dorfman(4), x)),
    "logits": (REALS, lambda x: cgt.Posterior.from_logits(x, x)),
    "calls": (FLAGS, lambda x: cgt.Posterior.from_calls(x, x)),
    "model": (REALS, lambda x: cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.7, x)),
    "pools": (np.arange(N, dtype="i4") % 4, lambda x: cgt.adaptive.Pools.of(x, 4)),
    "matrix": (FLAGS, cgt.Design.from_matrix),
    "labels": (np.arange(N, dtype="i4") % 4, lambda x: cgt.Community.from_labels(x).labels),
}


def aligned(values):
    """A copy on a 64-byte boundary, which JAX would adopt as it is."""
    raw = np.empty(values.nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    buffer = raw[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    buffer[...] = values
    return buffer


@jax.jit
def _keep_busy(x):
    return jax.lax.fori_loop(0, 10, lambda _, y: jnp.sin(y @ y), x)


@pytest.mark.parametrize("name", CALLS)
def test_no_call_reads_or_keeps_the_callers_array(name):
    values, call = CALLS[name]
    expected = jax.device_get(call(values.copy()))
    for _ in range(3):
        buffer = aligned(values)
        _keep_busy(jnp.ones((256, 256)))  # so that the call is queued, and runs after the refill
        answer = call(buffer)
        buffer[...] = 0
        chex.assert_trees_all_equal(jax.device_get(answer), expected)
