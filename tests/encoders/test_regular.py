import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax import encoders


def test_column_weight_is_constant_and_every_subset_is_equally_likely(key):
    matrix = encoders.constant_column_weight(key, 50_000, 5, 3).to_scipy().toarray()
    assert matrix.max() == 1 and (matrix.sum(0) == 3).all()
    _, counts = np.unique(matrix.T @ 2 ** np.arange(5), return_counts=True)
    np.testing.assert_allclose(counts, [5000] * 10, rtol=0.05)


@pytest.mark.parametrize(
    ("n", "tests", "weight"), [(1000, 200, 4), (11, 7, 3), (5, 4, 4), (3, 9, 2)]
)
def test_doubly_regular(n, tests, weight):
    for seed in range(10):
        design = encoders.doubly_regular(jax.random.key(seed), n, tests, weight)
        matrix = design.to_scipy().toarray()
        assert matrix.max() == 1 and (matrix.sum(0) == weight).all()
        assert np.ptp(matrix.sum(1)) <= 1


def test_usual_weight_and_impossible_weights(key):
    assert encoders.usual_weight(cgt.IndependentModel(1000, 0.01), 100) == 7
    with pytest.raises(ValueError, match=r"weight must be an integer in \[1, 3\], got 4"):
        encoders.constant_column_weight(key, 10, 3, 4)


@pytest.mark.parametrize(
    "name", ["constant_column_weight", "doubly_regular", "near_constant_column_weight"]
)
def test_no_two_members_have_the_same_pools_where_the_sizes_allow_that(name):
    def draw(seed, tests, weight):
        encoder = getattr(encoders, name)
        return encoder(jax.random.key(seed), 56, tests, weight, max_tests=60, max_weight=4)

    # With 8 pools and a weight of 3, every set is needed.
    for tests, weight in (12, 3), (8, 3), (12, 2), (9, 4), (60, 1):
        for seed in range(5):
            traced = jax.jit(draw)(seed, tests, weight).to_scipy().toarray()
            assert traced.max() == 1 and np.unique(traced, axis=1).shape[1] == 56
            assert name.startswith("near") or (traced.sum(0) == weight).all()
            assert name != "doubly_regular" or np.ptp(traced[:tests].sum(1)) <= 1
    eager = getattr(encoders, name)(jax.random.key(0), 56, 12, 3).to_scipy().toarray()
    assert np.unique(eager, axis=1).shape[1] == 56
