"""On trees, LBP must equal enumeration."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cgt_jax as cgt
from tests.reference import enumerate_posterior, one_hot, random_forest

LABELS = np.array([2, 0, 4, 0, 1, 2, 3, 0, 4, 2])
DECODERS = [cgt.LBP(), cgt.LBP.paper(40), cgt.Exact(), cgt.LBP(kernel="portable")]
# A traced matrix has one shape whatever its entries, so all examples share one compilation.
decode_matrix = jax.jit(
    lambda matrix, *rest: cgt.decode(cgt.Design.from_matrix(matrix), *rest), static_argnums=4
)


@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.usefixtures("quick_compile")
def test_check_values(decoder):
    design = cgt.Design.from_pools([[0, 3], [1], [4, 5]], 6)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3, 2, 1]), q=0.2, p=0.7)
    posterior = cgt.decode(design, [1, 0, 1], model, cgt.Noise(0.15, 0.01), decoder)
    expected = [0.148695, 0.045410, 0.121699, 0.893405, 0.866568, 0.245759]
    np.testing.assert_allclose(posterior.members, expected, atol=3e-6)
    assert posterior.converged and posterior.consistent


@pytest.mark.parametrize("decoder", DECODERS)
@given(seed=st.integers(0, 2**30), noisy=st.booleans(), rare=st.booleans())
@pytest.mark.usefixtures("quick_compile")
def test_families(decoder, seed, noisy, rare):
    rng = np.random.default_rng(seed)
    matrix = random_forest(rng, one_hot(LABELS), 6)
    q, p = rng.uniform(0.01, 0.9, (2, 5)) * [[1e-5 if rare else 1], [1]]
    miss, alarm = rng.uniform(0, 0.3, (2, 6)) * noisy
    results = (matrix @ (rng.random(10) < 0.3) > 0) ^ (noisy & (rng.random(6) < 0.2))
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(LABELS), q, p)
    posterior = decode_matrix(matrix, results, model, cgt.Noise(miss, alarm), decoder)
    members, families, _ = enumerate_posterior(matrix, results, one_hot(LABELS), q, p, miss, alarm)
    np.testing.assert_allclose(posterior.members, members, atol=1e-4)
    np.testing.assert_allclose(posterior.families, families, atol=1e-4)


@pytest.mark.parametrize("decoder", DECODERS)
@given(seed=st.integers(0, 2**30))
@pytest.mark.usefixtures("quick_compile")
def test_independent_members(decoder, seed):
    rng = np.random.default_rng(seed)
    nobody = np.zeros((0, 10))
    matrix, risk = random_forest(rng, nobody, 6), rng.uniform(0.001, 0.6, 10)
    results = rng.random(6) < 0.5
    model = cgt.IndependentModel(10, risk)
    posterior = decode_matrix(matrix, results, model, cgt.Noise(0.1, 0.02), decoder)
    members, *_ = enumerate_posterior(matrix, results, nobody, 0, 0, 0.1, 0.02, risk)
    np.testing.assert_allclose(posterior.members, members, atol=1e-4)
    assert posterior.families.shape == (0,)


@given(seed=st.integers(0, 2**30))
@pytest.mark.usefixtures("quick_compile")
def test_exact_and_consistent_on_loopy_graphs_with_sure_rates(seed):
    rng = np.random.default_rng(seed)
    matrix, results = rng.random((6, 10)) < 0.25, rng.random(6) < 0.5
    q, p = rng.choice([0, 0.3, 0.6, 1], (2, 5))
    miss, alarm = rng.choice([0, 0, 0.2], (2, 6))
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(LABELS), q, p)
    members, _, chance = enumerate_posterior(matrix, results, one_hot(LABELS), q, p, miss, alarm)
    for decoder in (cgt.LBP(), cgt.Exact()):
        posterior = decode_matrix(matrix, results, model, cgt.Noise(miss, alarm), decoder)
        assert posterior.consistent == (chance > 0)
        assert np.isfinite(posterior.member_logits).all()
    if chance > 0:
        np.testing.assert_allclose(posterior.members, members, atol=1e-4)


def test_exact_sums_over_several_chunks_and_refuses_past_its_size():
    design = cgt.Design.from_pools([range(15)], 15)
    posterior = cgt.decode(design, [1], cgt.IndependentModel(15, 0.1), decoder=cgt.Exact())
    np.testing.assert_allclose(posterior.members, 0.1 / (1 - 0.9**15), rtol=1e-5)
    design = cgt.Design.from_pools([range(23)], 23)
    with pytest.raises(ValueError, match="at most 22"):
        cgt.decode(design, [1], cgt.IndependentModel(23, 0.1), decoder=cgt.Exact())
