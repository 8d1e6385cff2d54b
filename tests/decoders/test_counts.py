"""Results that break model I's counts are not consistent."""

import itertools

import numpy as np
import pytest

import cgt_jax as cgt

pytestmark = pytest.mark.unoptimised

MODEL = cgt.CombinatorialModel(cgt.Community.from_sizes([3, 3, 3]), 1, 2)
ALL_RESULTS = np.array(list(itertools.product([False, True], repeat=9)))


def possible(matrix, results):
    cases = [c for f in (0, 3, 6) for c in itertools.combinations(range(f, f + 3), 2)]
    outcomes = {tuple(matrix[:, c].any(1)) for c in cases}
    return np.array([tuple(row) in outcomes for row in results])


@pytest.mark.parametrize("decoder", [cgt.LBP(), cgt.COMP(), cgt.Exact()])
def test_individual_tests_must_show_exactly_the_counts(decoder):
    posterior = cgt.decode(cgt.Design.from_matrix(np.eye(9)), ALL_RESULTS, MODEL, None, decoder)
    np.testing.assert_array_equal(posterior.consistent, possible(np.eye(9), ALL_RESULTS))


@pytest.mark.parametrize("seed", range(3))
def test_enumeration_decides_and_the_bounds_refuse_nothing_possible(seed):
    matrix = np.argsort(np.random.default_rng(seed).random((9, 9)), 0) < 2
    design, truth = cgt.Design.from_matrix(matrix), possible(matrix, ALL_RESULTS)
    exact, bounded = (
        np.asarray(cgt.decode(design, ALL_RESULTS, MODEL, None, decoder).consistent)
        for decoder in (cgt.Exact(), cgt.COMP())
    )
    np.testing.assert_array_equal(exact, truth)
    assert bounded[truth].all() and bounded[~truth].mean() < 0.02


@pytest.mark.slow
def test_the_sampler_flags_what_the_bounds_cannot_prove():
    """Three cases cannot hit all the sides of two triangles, but they can hit five."""
    design = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2], [3, 4], [4, 5], [3, 5]], 6)
    model = cgt.CombinatorialModel(cgt.Community.from_sizes([6]), 1, 3)
    results, mask = np.ones((2, 6), bool), np.arange(6) < np.c_[[6, 5]]
    posterior = cgt.decode(design, results, model, None, cgt.MCMC(50), mask=mask)
    assert posterior.consistent.tolist() == [False, True]
