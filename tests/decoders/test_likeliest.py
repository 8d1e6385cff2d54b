"""``MAP`` against enumeration and an integer program."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import cgt_jax as cgt

PATTERNS = np.array([*itertools.product([False, True], repeat=12)])
LABELS = np.repeat(np.arange(4), [2, 3, 3, 4])


def log_posteriors(matrix, results, q, p, miss, alarm):
    """Of every pattern, for each population."""
    cases = PATTERNS @ np.eye(4)[LABELS]
    priors = q * p**cases * (1 - p) ** (np.bincount(LABELS) - cases) + (1 - q) * (cases == 0)
    positive = np.where(PATTERNS @ matrix.T > 0, 1 - miss, alarm)
    return np.log(priors).sum(1) + results @ np.log(positive).T + ~results @ np.log1p(-positive).T


@pytest.mark.parametrize(("seed", "cases"), [(0, None), (1, None), (0, 4), (0, 9)])
@pytest.mark.slow
def test_small_noisy_families_get_the_enumerated_maximum(key, seed, cases):
    matrix = np.random.default_rng(seed).random((8, 12)) < 0.3
    design, noise = cgt.Design.from_matrix(matrix), cgt.Noise(0.1, 0.05)
    for q, p in ((0.25, 0.6), (0.2, 0.9), (0.4, 0.3), (0.9, 0.9)):
        model = cgt.ProbabilisticModel(cgt.Community.from_labels(LABELS), q, p)
        results = cgt.measure(key, design, model.sample(jax.random.key(1), 200), noise)
        calls = np.asarray(cgt.decode(design, results, model, noise, cgt.MAP(cases)).calls)
        scores = log_posteriors(matrix * 1.0, np.asarray(results), q, p, 0.1, 0.05)
        if cases is not None:
            assert (calls.sum(1) == cases).all()
            scores[:, PATTERNS.sum(1) != cases] = -np.inf
        found = scores[np.arange(200), calls @ 2 ** np.arange(11, -1, -1)]
        assert (found > scores.max(1) - 1e-2).mean() >= 0.97, (q, p)


@pytest.mark.slow
def test_with_perfect_tests_the_set_explains_the_results_and_is_as_small_as_can_be(key):
    design, model = cgt.encoders.bernoulli(key, 500, 100, 0.07), cgt.IndependentModel(500, 0.02)
    matrix = design.to_scipy().toarray()
    infected = np.random.default_rng(0).permuted(np.tile(np.arange(500) < 10, (100, 1)), axis=1)
    results = infected @ matrix.T > 0
    posterior = jax.jit(lambda x: cgt.decode(design, x, model, decoder=cgt.MAP()))(results)
    calls = np.asarray(posterior.calls)
    assert ((calls @ matrix.T > 0) == results).all() and posterior.converged.all()

    def fewest(positive):
        cover = matrix[positive][:, ~matrix[~positive].any(0)]
        ones = np.ones(cover.shape[1])
        return round(milp(ones, constraints=LinearConstraint(cover, 1), integrality=ones).fun)

    assert np.mean(calls.sum(1) == [*map(fewest, results)]) >= 0.98


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_class_that_is_infected_whole_and_results_that_are_impossible():
    design = cgt.Design.from_pools([range(200), [0], [200]], 201)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([200, 1]), 0.05, 1.0)
    posterior = cgt.decode(design, [[1, 1, 0], [0, 1, 0]], model, decoder=cgt.MAP())
    assert posterior.calls.sum(1)[0] == 200 and posterior.consistent.tolist() == [True, False]


def test_the_top_calls_take_a_number_for_each_population():
    posterior = cgt.Posterior.from_logits([[0.0, 2.0, 2.0], [-1.0, -2.0, 3.0]])
    assert posterior.calls_top(np.array([1, 2])).tolist() == [[0, 1, 0], [1, 0, 1]]
    assert jax.jit(posterior.calls_top)(3).all()
    with pytest.raises(ValueError, match="k must be"):
        posterior.calls_top(4)
