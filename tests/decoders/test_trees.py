"""Where the graph has no loop, belief propagation must equal enumeration."""

import chex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cgt_jax as cgt
from tests import padded
from tests.reference import enumerate_posterior, one_hot, random_forest

LABELS = np.array([2, 0, 4, 0, 1, 2, 3, 0, 4, 2])
COMMUNITIES = [[0, 1, 2], [2, 3], [2, 4], [4, 5], [6]]  # a tree; the other members are in none
DECODERS = {
    "lbp": cgt.LBP(tolerance=1e-5),
    "portable lbp": cgt.LBP(tolerance=1e-5, kernel="portable"),
    "paper": cgt.LBP.paper(40),
    "family-bp": cgt.FamilyBP(tolerance=1e-5),
    "portable family-bp": cgt.FamilyBP(tolerance=1e-5, kernel="portable"),
    "exact": cgt.Exact(),
}
SEEDS = st.integers(0, 2**30)


def families(rng):
    """Each of these gives a model, and the reference's groups, q, p and background."""
    q, p = rng.uniform(0.01, 0.9, (2, 5)) * [[rng.choice([1e-5, 1])], [1]]
    p[0], risk = rng.choice([p[0], 1]), rng.choice([0, 0.5, 1, 1, 1], 10)
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(LABELS), q, p, risk)
    return model, (one_hot(LABELS), q, np.outer(p, risk), 0.0)


def independent(rng):
    prevalence = rng.uniform(0.001, 0.6, 10)
    return cgt.IndependentModel(10, prevalence), (np.zeros((0, 10)), 0, 0, prevalence)


def overlapping(rng):
    (q, p), background = rng.uniform(0.02, 0.95, (2, 5)), rng.uniform(0, 0.2, 12) * rng.integers(2)
    model = cgt.OverlappingModel(cgt.Groups.from_members(COMMUNITIES, 12), q, p, background)
    return model, (np.array([np.isin(range(12), x) for x in COMMUNITIES]), q, p, background)


def random_case(build, seed, matrix=None):
    """The arguments of ``decode``, its mask, and the enumerated answer."""
    rng = np.random.default_rng(seed)
    model, (groups, q, p, background) = build(rng)
    matrix = random_forest(rng, groups, 7) if matrix is None else matrix
    tests, members = matrix.shape
    miss, alarm = rng.uniform(0, 0.3, (2, tests)) * rng.integers(2)
    results = (matrix @ (rng.random(members) < 0.3) > 0) ^ (rng.random(tests) < 0.05)
    run = rng.random(tests) < 0.9
    exact = enumerate_posterior(
        matrix[run], results[run], groups, q, p, miss[run], alarm[run], background
    )
    return (matrix, results, model, cgt.Noise(miss, alarm)), run, exact


def assert_exact(posterior, exact):
    members, groups, chance = exact
    chex.assert_tree_all_finite(posterior)
    assert posterior.consistent == (chance > 0)
    if chance:
        np.testing.assert_allclose(posterior.members, members, atol=1e-4)
        np.testing.assert_allclose(posterior.families, groups, atol=1e-4)


def assert_exact_likelihood(value, exact):
    assert value == (pytest.approx(np.log(exact[2]), abs=2e-4) if exact[2] else -np.inf)


@pytest.mark.parametrize("name", DECODERS)
def test_check_values(name):
    matrix = [[1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]]
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3, 2, 1]), q=0.2, p=0.7)
    posterior = padded.decode(matrix, [1, 0, 1], model, cgt.Noise(0.15, 0.01), DECODERS[name])
    expected = [0.148695, 0.045410, 0.121699, 0.893405, 0.866568, 0.245759]
    np.testing.assert_allclose(posterior.members, expected, atol=3e-6)
    assert posterior.converged and posterior.consistent


@pytest.mark.parametrize(
    ("build", "name"),
    [
        *((families, name) for name in DECODERS),
        *((independent, name) for name in ("lbp", "portable lbp", "paper", "exact")),
        *((overlapping, name) for name in ("lbp", "portable lbp", "exact")),
    ],
)
@given(seed=SEEDS)
def test_posteriors(build, name, seed):
    inputs, run, exact = random_case(build, seed)
    assert_exact(padded.decode(*inputs, DECODERS[name], run), exact)


@pytest.mark.parametrize(
    ("build", "name"),
    [(families, "lbp"), (families, "family-bp"), (independent, "lbp"), (overlapping, "lbp")],
)
@given(seed=SEEDS)
def test_likelihoods(build, name, seed):
    inputs, run, exact = random_case(build, seed)
    assert_exact_likelihood(padded.log_likelihood(*inputs, DECODERS[name], run), exact)


@pytest.mark.parametrize("name", ["family-bp", "portable family-bp"])
@given(seed=SEEDS)
def test_pooled_households_and_retests_close_no_loop_for_family_bp(name, seed):
    """Two households together in duplicate, and one of them with a third."""
    pools = [[1, 3, 7, 2, 8]] * 2 + [[0, 5, 9, 2, 8], [1], [1], [1], [3], [0], [6], []]
    inputs, run, exact = random_case(
        families, seed, np.array([np.isin(range(10), x) for x in pools])
    )
    assert_exact(padded.decode(*inputs, DECODERS[name], run), exact)
    assert_exact_likelihood(padded.log_likelihood(*inputs, DECODERS["family-bp"], run), exact)


@given(seed=SEEDS)
def test_exact_and_consistent_on_loopy_graphs_with_sure_rates(seed):
    rng = np.random.default_rng(seed)
    matrix, results = rng.random((6, 10)) < 0.25, rng.random(6) < 0.5
    q, p = rng.choice([0, 0.3, 0.6, 1], (2, 5))
    miss, alarm = rng.choice([0, 0, 0.2], (2, 6))
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(LABELS), q, p)
    exact = enumerate_posterior(matrix, results, one_hot(LABELS), q, p, miss, alarm)
    inputs = matrix, results, model, cgt.Noise(miss, alarm)
    posterior = padded.decode(*inputs, DECODERS["lbp"])
    assert posterior.consistent == (exact[2] > 0) and np.isfinite(posterior.member_logits).all()
    assert_exact(padded.decode(*inputs, cgt.Exact()), exact)


def test_exact_sums_over_several_chunks_and_refuses_past_its_size():
    design = cgt.Design.from_pools([range(15)], 15)
    posterior = cgt.decode(design, [1], cgt.IndependentModel(15, 0.1), decoder=cgt.Exact())
    np.testing.assert_allclose(posterior.members, 0.1 / (1 - 0.9**15), rtol=1e-5)
    design = cgt.Design.from_pools([range(23)], 23)
    with pytest.raises(ValueError, match="at most 22"):
        cgt.decode(design, [1], cgt.IndependentModel(23, 0.1), decoder=cgt.Exact())
