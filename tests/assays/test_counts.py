"""Counts and thresholds, against enumeration and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy.stats import binom, norm

import cgt_jax as cgt
from tests import padded
from tests.reference import one_hot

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


HOME, IN_ONE_POOL = cgt.Community.from_sizes([5]), cgt.Design.from_pools([range(5)], 5)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("decoder", [None, cgt.Exact()])
@pytest.mark.parametrize(
    ("assay", "least", "most"),
    [(cgt.ThresholdAssay(1), 1, 5), (cgt.ThresholdAssay(2), 2, 5), (cgt.CountAssay(), 1, 1)],
)
def test_a_household_in_one_pool_has_its_true_posterior(decoder, assay, least, most):
    model, cases = cgt.ProbabilisticModel(HOME, 0.05, 0.6), np.arange(least, most + 1)
    chances = binom.pmf(cases, 5, 0.6)
    posterior = cgt.decode(IN_ONE_POOL, [1], model, assay, decoder)
    np.testing.assert_allclose(posterior.members, cases @ chances / chances.sum() / 5, atol=1e-3)
    assert posterior.families[0] > 0.999 and posterior.converged
    if decoder is None:
        found = cgt.log_likelihood(IN_ONE_POOL, [1], model, assay)
        assert found == pytest.approx(np.log(0.05 * chances.sum()), abs=5e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_one_of_two_large_classes_explains_a_count():
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([60, 40]), 0.01, 0.6)
    posterior = cgt.decode(
        cgt.Design.from_pools([range(100)], 100), [30.0], model, cgt.CountAssay()
    )
    joint = binom.pmf(30, [60, 40, 100], 0.6) * [0.99, 0.99, 0.01]
    wanted = (joint[:2] + joint[2]) / joint.sum()
    np.testing.assert_allclose(posterior.families, wanted, atol=0.01)


def on_the_plate(pools, counts, rates, decoder=None):
    matrix = [np.isin(range(len(rates)), pool) for pool in pools]
    model = cgt.IndependentModel(len(rates), rates)
    return padded.decode(matrix, np.array(counts, float), model, cgt.CountAssay(), decoder)


@pytest.mark.unoptimised
def test_twins_share_a_case_by_their_prior_odds():
    pools = [[0, 1, 2], [0, 1, 3], [0, 1, 4], [2, 3, 4]]
    for rates in ([0.1, 0.1], [0.1, 0.11], [0.02, 0.3]):
        odds = np.divide(rates, np.subtract(1, rates))
        posterior = on_the_plate(pools, [1, 1, 1, 0], [*rates, 0.1, 0.1, 0.1])
        np.testing.assert_allclose(posterior.members, [*odds / odds.sum(), 0, 0, 0], atol=0.06)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("pools", "counts"),
    [
        ([[0, 1, 2, 3]] * 2, [1, 2]),
        ([[0, 1], [1, 2], [2, 3], [0, 3]], [2, 1, 0, 0]),
        ([[0, 1], [0, 1, 2], [2]], [2, 2, 1]),
    ],
)
def test_contradictory_counts_are_not_consistent(pools, counts):
    assert not on_the_plate(pools, counts, [0.05] * 4).consistent


@pytest.mark.unoptimised
def test_a_contradiction_that_no_one_pool_shows_is_not_converged():
    posterior = on_the_plate([[0, 1, 2, 3], [0, 1, 2, 3, 4]], [3, 1], [0.2] * 5)
    assert not (posterior.consistent and posterior.converged)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("assay", [cgt.CountAssay(), cgt.ThresholdAssay(2, 0.05, 0.02)])
@pytest.mark.parametrize("size", [1, 3])
def test_map_finds_the_likeliest_set(key, assay, size):
    labels, sets = np.arange(12) // size, np.array([*itertools.product([0, 1], repeat=12)])
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), 0.3, 0.7)
    model = model if size > 1 else cgt.IndependentModel(12, 0.21)
    design = cgt.encoders.doubly_regular(key, 12, 7, 2)
    readings = np.asarray(cgt.measure(key, design, model.sample(key, 128), assay))

    def scores(sets):
        homes, cases = sets @ one_hot(labels).T, sets @ design.to_scipy().toarray().T
        prior = (0.3 * 0.7**homes * 0.3 ** (size - homes) + 0.7 * (homes == 0)).prod(1)
        if readings.dtype != bool:
            return prior * (readings[:, None] == cases).all(2)
        positive = np.where(cases >= 2, 0.95, 0.02)
        return prior * np.where(readings[:, None], positive, 1 - positive).prod(2)

    calls = np.asarray(cgt.decode(design, readings, model, assay, cgt.MAP()).calls)
    assert (scores(calls).diagonal() > 0.999 * scores(sets).max(1)).mean() >= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("assay", [cgt.CountAssay(0.4), cgt.ThresholdAssay(2, 0.1, 0.05)])
def test_a_fit_covers_the_true_rates(key, assay):
    homes = cgt.Community.from_sizes([4] * 10)
    model = cgt.ProbabilisticModel(homes, 0.3, 0.6)
    design = cgt.Design.from_matrix(
        np.vstack([one_hot(homes.labels), one_hot(np.arange(40) // 2)[::2]])
    )
    readings = cgt.measure(key, design, model.sample(jax.random.key(1), 400), assay)
    counted = isinstance(assay, cgt.CountAssay)
    start = cgt.ProbabilisticModel(homes, 0.1, 0.4), cgt.CountAssay() if counted else assay
    fit = cgt.learn.fit_results(design, readings, *start, fit_noise=counted)
    for name, true in {"q": 0.3, "p": 0.6, **({"noise": 0.4} if counted else {})}.items():
        assert fit.rates[name] == pytest.approx(true, abs=0.035)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_gradient_with_a_traced_design_is_that_of_enumeration():
    community, matrix = cgt.Community.from_sizes([3, 3, 3]), TREE.to_scipy().toarray()[[0, 3]]

    def risk(rates, matrix, decoder):
        model, assay = cgt.ProbabilisticModel(community, *rates[:2]), cgt.CountAssay(rates[2])
        return cgt.decode(
            cgt.Design.from_matrix(matrix), [2.3, 0.4], model, assay, decoder
        ).members[1]

    slopes = jax.jit(jax.grad(risk), static_argnums=2)
    ours, exact = (slopes(np.float32([0.2, 0.6, 0.5]), matrix, x) for x in (None, cgt.Exact()))
    np.testing.assert_allclose(ours, exact, atol=0.01)
    assert np.abs(exact).min() > 0.03
