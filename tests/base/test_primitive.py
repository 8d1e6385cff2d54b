"""JAX's transformations of the one primitive through which every decoder runs."""

import chex
import jax
import numpy as np
import pytest

from tests.base import toy

RNG = np.random.default_rng(0)
MATRICES, X, SCALES = (RNG.normal(size=x).astype("f4") for x in [(2, 3, 5), (2, 4, 3), (2, 4, 1)])
MATRIX, SCALE = MATRICES[0], SCALES[0, 0]


def total(f):
    return lambda x, scale: (f(MATRIX, x, scale) ** 2).sum()


TRANSFORMED = {
    "a batch of two axes": lambda f: f(MATRIX, X, SCALES),
    "an empty batch": lambda f: f(MATRIX, X[0, :0], SCALE),
    "vmap": lambda f: jax.vmap(f, (None, 1, None))(MATRIX, X, SCALE),
    "vmap of an input that was shared": lambda f: jax.vmap(f, (None, None, 0))(
        MATRIX, X, SCALES[0]
    ),
    "nested vmap": lambda f: jax.vmap(jax.vmap(f, (None, 0, None)), (None, None, 0))(
        MATRIX, X, SCALES[0]
    ),
    "vmap over designs": lambda f: jax.vmap(f)(MATRICES, X, SCALES),
    "jvp": lambda f: jax.jvp(total(f), (X, SCALE), (X[::-1], SCALE)),
    "grad, which sums over the populations that share an input": lambda f: jax.grad(
        total(f), (0, 1)
    )(X, SCALE),
    "vmap of grad": lambda f: jax.vmap(jax.grad(total(f), 1), (0, None))(X, SCALE),
    "grad of vmap": lambda f: jax.grad(lambda s: jax.vmap(total(f), (0, None))(X, s).sum())(SCALE),
    "hessian": lambda f: jax.hessian(total(f))(X[0], SCALE),
    "grad of grad": lambda f: jax.grad(lambda s: jax.grad(total(f))(X, s).sum())(SCALE),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_it_agrees_with_plain_jax_eagerly_and_under_jit(name):
    transformed = TRANSFORMED[name]
    expected = jax.jit(lambda: transformed(toy.plain))()
    for run in (lambda x: x, jax.jit):
        found = run(lambda: transformed(toy.through_primitive))()
        chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


def test_an_exported_program_takes_any_batch_size():
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("populations, 3"), "f4")
    program = jax.export.export(jax.jit(lambda x: toy.through_primitive(MATRIX, x, SCALE)))(rows)
    for x in (X[0, :1], X[1]):
        np.testing.assert_allclose(program.call(x), toy.plain(MATRIX, x, SCALE), rtol=1e-5)
