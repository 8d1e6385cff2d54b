import jax
import numpy as np
import pytest
from scipy.stats import binom

import cgt_jax as cgt
from cgt_jax import encoders

COMMUNITY = cgt.Community.from_labels(np.random.default_rng(0).integers(0, 20, 70))


def test_bernoulli_entries_are_independent_coins(key):
    matrix = jax.jit(lambda k: encoders.bernoulli(k, 30_000, 12, 0.3))(key).to_scipy().toarray()
    assert matrix.max() == 1
    np.testing.assert_allclose(np.cov(matrix), 0.21 * np.eye(12), atol=0.006)
    shares = np.bincount(matrix.sum(0), minlength=13) / 30_000
    np.testing.assert_allclose(shares, binom.pmf(np.arange(13), 12, 0.3), atol=0.008)
    assert [encoders.bernoulli(key, 3, 2, d).pool_sizes.tolist() for d in (0, 1)] == [
        [0, 0],
        [3, 3],
    ]


def test_near_constant_weight_counts_repeats_once(key):
    matrix = encoders.near_constant_column_weight(key, 30_000, 6, 4).to_scipy().toarray()
    assert matrix.max() == 1
    np.testing.assert_allclose(matrix.mean(1), 1 - (5 / 6) ** 4, atol=0.01)


@pytest.mark.parametrize("encoder", [encoders.constant_column_weight, encoders.bernoulli])
def test_comp_is_the_papers_two_step_decoder(key, encoder):
    first = encoder(key, COMMUNITY.n_families, 12)
    design = encoders.block_design(COMMUNITY, 6, first)
    model = cgt.ProbabilisticModel(COMMUNITY, 0.15, 0.7)
    results = np.asarray(cgt.measure(key, design, model.sample(key, (100,))))
    second = design.to_scipy().toarray()[12:]
    assert (second.sum(0) == 1).all()
    assert all(len(set(COMMUNITY.labels[row > 0])) == row.sum() for row in second)
    families = ~results[:, :12] @ first.to_scipy().toarray() == 0
    expected = families[:, COMMUNITY.labels] & (results[:, 12:] @ second > 0)
    np.testing.assert_array_equal(
        cgt.decode(design, results, model, None, cgt.COMP()).calls, expected
    )


def test_a_budget_is_filled_with_block_rows(key):
    community = cgt.Community.from_sizes([5] * 20)
    assert encoders.community_blocks(key, community, 58).n_tests == 20 + 7 * 5
    assert encoders.community_blocks(key, community, 58, family_tests=8).n_tests == 58
    with pytest.raises(ValueError, match="at least 25"):
        encoders.community_blocks(key, community, 24)
    with pytest.raises(ValueError, match="add up to the 20"):
        encoders.block_design(community, [3, 4])
