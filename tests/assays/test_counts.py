"""Counts and thresholds, against enumeration and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy.stats import binom, norm

import cgt_jax as cgt

TREE = cgt.Design.from_pools([range(6), [5, 6, 7], [7, 8], [0]], 9)
PATTERNS = np.array([*itertools.product([0, 1], repeat=9)])
CASES = PATTERNS @ TREE.to_scipy().toarray().T
RATES = np.stack([np.linspace(0.1, 0.6, 9), np.full(9, 0.003)])[:, None]  # readings may surprise
COUNTS = np.array([[0, 0, 0, 0], [5, 2, 1, 1], [2, 3, 1, 0], [6, 1, 1, 1]], float)


def stepped(threshold, miss, alarm):
    positive = np.where(threshold <= CASES, 1 - miss, alarm)
    return lambda results: np.where(results[:, None], positive, 1 - positive)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("assay", "readings", "likelihoods"),
    [
        (cgt.CountAssay(), COUNTS, lambda x: x[:, None] == CASES),
        (cgt.CountAssay(0.6), COUNTS - 0.3, lambda x: norm.pdf(x[:, None], CASES, 0.6)),
        pytest.param(cgt.ThresholdAssay(2), COUNTS > 1, stepped(2, 0, 0), marks=pytest.mark.slow),
        pytest.param(
            cgt.ThresholdAssay(3, 0.1, 0.02),
            COUNTS > 1,
            stepped(3, 0.1, 0.02),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_tree_is_exact(assay, readings, likelihoods):
    model = cgt.IndependentModel(9, RATES)
    priors = np.where(PATTERNS, RATES, 1 - RATES).prod(2)
    joint = priors[:, None] * likelihoods(readings).prod(2)
    posterior = cgt.decode(TREE, readings, model, assay, cgt.LBP(blocks=1))
    assert posterior.converged.all() and posterior.consistent.all()
    np.testing.assert_allclose(
        posterior.members, joint @ PATTERNS / joint.sum(2, keepdims=True), atol=1e-3
    )
    found = cgt.log_likelihood(TREE, readings, model, assay, cgt.LBP(200, 1e-5, blocks=1))
    np.testing.assert_allclose(found, np.log(joint.sum(2)), atol=5e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_pool_of_200_and_readings_that_are_impossible():
    design, model = cgt.Design.from_pools([range(200)], 200), cgt.IndependentModel(200, 0.1)
    counts = np.array([[0.0], [3], [20], [90], [200], [2.5], [201], [-1]])
    posterior = cgt.decode(design, counts, model, cgt.CountAssay())
    assert posterior.consistent.tolist() == [True] * 5 + [False] * 3
    assert np.isfinite(posterior.member_logits).all()
    np.testing.assert_allclose(posterior.members[:5, 0], counts[:5, 0] / 200, atol=3e-4)

    def total(prevalence):
        model = cgt.IndependentModel(200, prevalence)
        return cgt.log_likelihood(design, counts[1:4], model, cgt.CountAssay()).sum()

    value, slope = jax.value_and_grad(total)(0.1)
    assert value == pytest.approx(binom.logpmf(counts[1:4], 200, 0.1).sum(), abs=0.05)
    assert slope == pytest.approx(113 / 0.1 - 487 / 0.9, rel=0.01)


@pytest.mark.slow
def test_counts_recover_everybody_from_sparse_pools_and_nearly_from_dense_ones(key):
    model, assay = cgt.IndependentModel(500, 0.1), cgt.CountAssay()
    infected = np.asarray(model.sample(jax.random.key(1), 8))
    sparse = cgt.encoders.doubly_regular(key, 500, 200, 4)
    calls = cgt.decode(sparse, cgt.measure(key, sparse, infected, assay), model, assay).calls
    assert (calls == infected).all()
    dense = cgt.Design.from_matrix(np.random.default_rng(0).random((150, 500)) < 0.5)
    counts = cgt.measure(key, dense, infected[:4], assay)
    chances = np.asarray(cgt.decode(dense, counts, model, assay, cgt.LBP()).members)
    overlaps = (chances * infected[:4]).sum(1) ** 2 / (chances**2).sum(1) / infected[:4].sum(1)
    assert overlaps.mean() > 0.84
