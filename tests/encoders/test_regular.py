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
