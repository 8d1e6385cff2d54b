"""Families whose odds underflow, and clamping, against closed forms and exact sums."""

import chex
import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import households, workloads
from cgt_jax.bp.family.sharing import few_crossing

pytestmark = pytest.mark.unoptimised


@pytest.mark.slow
def test_classes_that_are_mostly_cleared_share_the_pool_that_they_explain():
    """One member of each class is in the positive pool, and the rest are in negative ones."""
    design = cgt.Design.from_pools([[0, 100], range(1, 100), range(101, 200)], 200)
    q = np.array([[0.05, 0.05], [0.05, 0.2]])
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([100, 100]), q, 0.8)
    posterior, odds = cgt.decode(design, [1, 0, 0], model), q / (1 - q)
    shares = odds / odds.sum(1, keepdims=True)
    np.testing.assert_allclose(posterior.families, shares, atol=1e-3)
    np.testing.assert_allclose(posterior.members[:, [0, 100]], shares, atol=1e-3)


def two_classes(populations):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([25, 25]), 0.2, 0.3)
    design = cgt.encoders.constant_column_weight(jax.random.key(0), model, 10, 2)
    return workloads.simulate(design, model, cgt.Noise(0.05, 0.01), populations)


@pytest.mark.slow
def test_the_default_clamps_a_few_classes_and_so_mends_false_certainty():
    work = two_classes(200)
    members, log_likelihoods = households.exact(work)
    assert households.share_off(work.decode(cgt.FamilyBP()).members, members) > 0.1
    clamped = work.decode()
    assert households.share_off(clamped.members, members) <= 0.02
    assert clamped.converged.all() and clamped.decoder == "family-bp"
    inputs = work.design, work.results, work.model, work.noise
    errors = [
        np.abs(np.asarray(cgt.log_likelihood(*inputs, cgt.FamilyBP(clamp=k))) - log_likelihoods)
        for k in (0, 2)
    ]
    assert errors[1].mean() < min(0.02, errors[0].mean() / 3)


@pytest.mark.slow
def test_clamping_all_the_members_is_exact_and_differentiable():
    """Without families, members are clamped. The last results are impossible."""
    design = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2], [0, 1, 2]], 3)
    results = np.array([[1, 1, 1, 1], [1, 1, 0, 1], [1, 0, 0, 0]])

    def decode(prevalence, decoder):
        posterior = cgt.decode(design, results, cgt.IndependentModel(3, prevalence), None, decoder)
        return posterior.members[0, 0], posterior

    (_, ours), slope = jax.value_and_grad(decode, has_aux=True)(0.2, cgt.FamilyBP(clamp=5))
    (_, exact), exact_slope = jax.value_and_grad(decode, has_aux=True)(0.2, cgt.Exact())
    chex.assert_tree_all_finite(ours)
    np.testing.assert_allclose(ours.members[:2], exact.members[:2], atol=1e-4)
    assert float(slope) == pytest.approx(float(exact_slope), rel=1e-2)
    assert ours.consistent.tolist() == [True, True, False]


@pytest.mark.slow
def test_the_likeliest_are_clamped():
    """Clamping one of the first three cuts their loop, and clamping another does nothing."""
    design = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2]], 5)
    inputs = design, [1, 1, 1], cgt.IndependentModel(5, 0.05), None
    ours, exact = cgt.decode(*inputs, cgt.FamilyBP(clamp=1)), cgt.decode(*inputs, cgt.Exact())
    np.testing.assert_allclose(ours.members, exact.members, atol=1e-3)


@pytest.mark.slow
def test_households_in_their_own_pools_with_more_classes_than_are_clamped():
    homes, classes = np.repeat(range(5), [4, 2, 2, 2, 2]), [0, 0, 1, 1, 0, 2, 2, 3, 3, 4, 4, 1]
    groups = cgt.Groups.from_labels({"class": classes, "home": homes})
    rates = {"home": 0.05, "class": 0.1}, {"home": 0.6, "class": 0.5}
    design = cgt.Design.from_matrix(homes == np.arange(5)[:, None])
    inputs = design, np.tri(5), cgt.OverlappingModel(groups, *rates, 0.001), cgt.Noise(0.05, 0.01)
    ours, exact = cgt.decode(*inputs), cgt.decode(*inputs, cgt.Exact())
    assert few_crossing(groups) is None
    np.testing.assert_allclose(ours.members, exact.members, atol=0.05)


@pytest.mark.parametrize("clamp", [-1, 11, 1.5, True])
def test_a_bad_number_to_clamp_is_refused(clamp):
    with pytest.raises(ValueError, match="clamp must be an integer in"):
        cgt.FamilyBP(clamp=clamp)
