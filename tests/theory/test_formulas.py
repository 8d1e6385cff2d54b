import itertools

import jax
import numpy as np
import pytest
from scipy.stats import entropy

import cgt_jax as cgt
from cgt_jax import theory
from tests.reference import enumerate_posterior, one_hot

pytestmark = pytest.mark.unoptimised


def equal(families, size):
    return cgt.Community.from_sizes([size] * families)


ONE = cgt.CombinatorialModel(equal(64, 5), 6, 4)
TWO = cgt.ProbabilisticModel(equal(64, 5), 1 / 8, 0.8)
RAGGED = cgt.Community.from_labels([1, 0, 2, 1, 1, 2, 3])


@pytest.mark.parametrize(
    ("model", "lower", "counting"),
    [
        (ONE, 40.09146, 119.41266),
        (cgt.ProbabilisticModel(equal(200, 5), 0.04, 0.8), 77.29041, 204.32467),
        (cgt.ProbabilisticModel(equal(20, 50), 0.05, 0.6), 54.27547, 194.39186),
        (cgt.IndependentModel(1000, 0.032), 204.32467, 204.32467),
        (cgt.ProbabilisticModel(equal(2, 2), [0, 1], [0.5, 1]), 0, 0),
    ],
)
def test_check_values(model, lower, counting):
    assert theory.lower_bound(model) == pytest.approx(lower, abs=1e-5)
    assert theory.counting_bound(model) == pytest.approx(counting, abs=1e-5)


def test_theorem_2_is_the_entropy_of_the_patterns():
    q, p = np.array([0.1, 0.5, 0.9, 0.3]), np.array([0.7, 0.2, 1.0, 0.5])
    chances = [
        enumerate_posterior(np.eye(7), pattern, one_hot(RAGGED.labels), q, p)[2]
        for pattern in itertools.product([0, 1], repeat=7)
    ]
    model = cgt.ProbabilisticModel(RAGGED, q, p)
    assert theory.lower_bound(model) == pytest.approx(entropy(chances, base=2))
    assert theory.lower_bound(model, success=0.9) == pytest.approx(0.9 * entropy(chances, base=2))


@pytest.mark.slow
def test_model_1_draws_every_pattern_that_theorem_1_counts(key):
    model = cgt.CombinatorialModel(RAGGED, 2, [1, 2, 1, 1])
    infected = np.asarray(model.sample(key, (20_000,)))
    assert 2 ** theory.lower_bound(model) == pytest.approx(len(np.unique(infected, axis=0)))
    np.testing.assert_allclose(infected.mean(0), model.marginals, atol=0.012)
    design = cgt.Design.from_pools([[0, 1], [2, 6]], 7)
    seen = (np.asarray(cgt.measure(key, design, infected)) == [True, False]).all(1)
    exact = cgt.decode(design, [1, 0], model, decoder=cgt.Exact())
    np.testing.assert_allclose(exact.members, infected[seen].mean(0), atol=0.025)
    lbp, counterpart = (
        cgt.decode(design, [1, 0], m, None, cgt.LBP()) for m in (model, model.counterpart)
    )
    np.testing.assert_allclose(lbp.members, counterpart.members, atol=1e-6)


def test_large_families_get_exactly_their_counts(key):
    community = cgt.Community.from_labels(np.arange(60) % 3)
    infected = np.asarray(cgt.CombinatorialModel(community, 3, [1, 7, 20]).sample(key, (50,)))
    assert (infected @ one_hot(community.labels).T == [1, 7, 20]).all()


def test_a_million_members():
    city = equal(200_000, 5)
    bound = theory.lower_bound(cgt.ProbabilisticModel(city, 0.04, 0.8))
    assert bound == pytest.approx(77_290.41, abs=0.01)
    mixed = cgt.Community.from_sizes([4, 6] * 100_000)
    small, large = (
        theory.lower_bound(cgt.CombinatorialModel(equal(200_000, m), 8000, 3)) for m in (4, 6)
    )
    assert small < theory.lower_bound(cgt.CombinatorialModel(mixed, 8000, 3)) < large
    assert 0 < theory.joint_probability(cgt.CombinatorialModel(city, 300, 4), 70_000) < 1
    huge = cgt.ProbabilisticModel(equal(500, 2000), 0.01, 0.5)
    assert theory.any_false_positive(huge, 50) == pytest.approx(theory.joint_probability(huge, 50))


@pytest.mark.parametrize(
    "formula",
    [
        theory.lower_bound,
        theory.counting_bound,
        lambda model: theory.expected_tests(model, 2),
        lambda model: theory.joint_probability(model, [30, 20, 14]),
        lambda model: theory.any_false_positive(model, 9),
        lambda model: theory.any_false_positive_paper(model, 8),
        lambda model: theory.error_rate(model, 9),
        lambda model: theory.error_rate_bound(model, 8),
    ],
)
def test_formulas_trace(formula):
    def at(rates):
        return formula(cgt.ProbabilisticModel(TWO.community, rates[0], rates[1]))

    points = np.array([[0.05, 0.6], [0.0, 1.0], [1.0, 0.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at)))(points)
    np.testing.assert_allclose(values, [at(point) for point in points], rtol=1e-3, atol=1e-6)
    differences = [(at(points[0] + h) - at(points[0] - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(slopes[0], differences, rtol=5e-3, atol=1e-4)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    "model",
    [
        cgt.CombinatorialModel(equal(256, 8), 32, 4),
        cgt.ProbabilisticModel(equal(256, 8), 1 / 8, 0.5),
    ],
)
@pytest.mark.slow
def test_lemmas_1_and_2_against_simulation(key, model):
    infected = model.sample(key, (300,))
    families = infected.reshape(300, 256, 8)
    assert families[..., :2].any(2).sum() / (300 * 32) == pytest.approx(
        theory.heavy_fraction(model, 2), rel=0.03
    )
    tests = cgt.adaptive.run(
        key, cgt.adaptive.CommunityAdaptive(model.community, 2), infected
    ).tests
    # The lemmas count the missed members as if a negative mixed sample said nothing about them.
    assert 0.85 < tests.mean() / theory.expected_tests(model, 2) < 1.02


def test_lemma_1_for_hwang_and_the_best_representatives():
    assert theory.expected_tests(ONE, 2, "hwang") == pytest.approx(6 * (np.log2(64 / 6) + 1 + 5))
    assert theory.expected_tests(ONE, 0, "hwang") == pytest.approx(24 * (np.log2(320 / 24) + 1))
    model = cgt.ProbabilisticModel(equal(50, 60), 0.1, [[0.08], [0.1], [0.5]])
    best = theory.best_representatives(model)
    assert best[0] == 0 and (best[1:] > 30).all()
    with pytest.raises(ValueError, match="symmetric"):
        theory.expected_tests(cgt.ProbabilisticModel(RAGGED, 0.1, 0.5), 1)


def test_false_positive_check_values():
    assert theory.any_false_positive_paper(ONE, 8) == pytest.approx(0.722, abs=5e-4)
    assert theory.any_false_positive_paper(TWO, 8) == pytest.approx(0.814, abs=5e-4)
    assert theory.any_false_positive(TWO, 8) == pytest.approx(0.8799, abs=5e-5)
    assert theory.error_rate(TWO, 8) == pytest.approx(0.01302, abs=5e-6)
    assert theory.error_rate_bound(TWO, 8) == pytest.approx(0.01518, abs=5e-6)


@pytest.mark.parametrize("rows", [20, [4] * 10 + [2] * 12])
@pytest.mark.parametrize("model", [ONE, TWO])
@pytest.mark.slow
def test_block_formulas_against_simulation(key, model, rows):
    infected, design = model.sample(key, (20_000,)), cgt.encoders.block_design(model, rows)
    calls = cgt.decode(design, cgt.measure(key, design, infected), model, None, cgt.COMP()).calls
    wrong = np.asarray(calls != infected)
    assert wrong.mean() == pytest.approx(theory.error_rate(model, rows), rel=0.04)
    assert wrong.mean() < theory.error_rate_bound(model, rows)
    if model is TWO:
        assert wrong.any(1).mean() == pytest.approx(
            theory.any_false_positive(model, rows), abs=0.012
        )
    sizes = [4] * 4 + [3] * 16 if rows == 20 else rows
    families = np.asarray(infected).reshape(-1, 64, 5).any(2).astype(int)
    crowded = (np.add.reduceat(families, np.cumsum(sizes) - sizes, axis=1) > 1).any(1)
    assert crowded.mean() == pytest.approx(theory.joint_probability(model, rows), abs=0.012)
    assert theory.joint_probability(model, len(sizes)) <= theory.joint_probability(model, rows)


@pytest.mark.slow
def test_the_smallest_design_meets_its_target_on_unequal_families(key):
    rng = np.random.default_rng(0)
    community = cgt.Community.from_labels(rng.integers(0, 40, 200))
    model = cgt.ProbabilisticModel(community, 0.15, rng.uniform(0.4, 0.8, community.n_families))
    infected, rows = np.asarray(model.sample(key, (20_000,))), theory.fewest_block_rows(model, 0.01)

    def flagged(count):
        design = cgt.encoders.block_design(model, count)
        posterior = cgt.decode(design, cgt.measure(key, design, infected), model, None, cgt.COMP())
        return np.asarray(posterior.calls)[~infected].mean()

    exact = [theory.error_rate(model, b) / (1 - model.marginals.mean()) for b in (rows, rows - 1)]
    assert exact[0] <= 0.01 < exact[1]
    np.testing.assert_allclose([flagged(rows), flagged(rows - 1)], exact, rtol=0.03)
