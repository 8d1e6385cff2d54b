"""Random designs whose sizes are traced."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax import encoders

TESTS, WEIGHTS = np.array([7, 20, 3, 13]), np.array([2, 4, 3, 1])


def matrices(encoder, settings, **bounds):
    def one(tests, setting):
        return encoder(jax.random.key(0), 50, tests, setting, max_tests=20, **bounds)

    designs = jax.jit(jax.vmap(one))(TESTS, settings)
    assert designs.tests_used.tolist() == TESTS.tolist()
    return [jax.tree.map(lambda x, k=k: x[k], designs).to_scipy().toarray() for k in range(4)]


@pytest.mark.parametrize(
    "name", ["constant_column_weight", "doubly_regular", "near_constant_column_weight"]
)
def test_each_design_of_a_grid_has_its_own_tests_and_weight(name):
    found = matrices(getattr(encoders, name), WEIGHTS, max_weight=4)
    for matrix, tests, weight in zip(found, TESTS, WEIGHTS, strict=True):
        assert matrix.max() == 1 and not matrix[tests:].any() and matrix.sum(0).max() == weight
        assert name.startswith("near") or (matrix.sum(0) == weight).all()
        assert name != "doubly_regular" or np.ptp(matrix[:tests].sum(1)) <= 1


def test_a_traced_density():
    densities = np.array([0.0, 0.3, 1.0, 0.6])
    for matrix, tests, density in zip(
        matrices(encoders.bernoulli, densities), TESTS, densities, strict=True
    ):
        assert not matrix[tests:].any() and matrix[:tests].mean() == pytest.approx(
            density, abs=0.05
        )


def test_unused_pools_are_no_evidence_and_a_size_beyond_its_bound_is_flagged(key):
    model = cgt.IndependentModel(4, 0.3)

    def decode(tests):
        design = encoders.doubly_regular(key, 4, tests, 1, max_tests=4)
        return cgt.decode(design, np.ones(4, bool), model, decoder=cgt.Exact())

    posterior = jax.jit(jax.vmap(decode))(np.array([2, 5]))
    assert posterior.consistent.tolist() == [True, False]
    np.testing.assert_allclose(posterior.members[0], 0.3 / 0.51, rtol=1e-5)
    with pytest.raises(ValueError, match="needs the bound max_tests"):
        jax.jit(lambda tests: encoders.doubly_regular(key, 4, tests))(2)
