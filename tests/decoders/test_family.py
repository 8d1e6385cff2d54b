"""FamilyBP against exact methods, on the designs that labs use; and when it is the default."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cgt_jax as cgt
from benchmarks import households, workloads
from cgt_jax.base.matching import first_alike
from cgt_jax.bp.family.sharing import needs_conditioning
from cgt_jax.bp.inputs import Inputs, check_inputs
from cgt_jax.decoders.default import needs_family_bp
from cgt_jax.learn import em
from cgt_jax.models.catalogue import build_model
from tests.decoders.test_kernels import as_on_an_accelerator
from tests.reference import enumerate_posterior, one_hot

pytestmark = pytest.mark.unoptimised

LABELS = np.array([2, 0, 1, 0, 1, 2, 3, 0, 0, 2])
COMMUNITY, GROUPS = cgt.Community.from_labels(LABELS), one_hot(LABELS)
# Two households together in duplicate, a third with a part of one, and retests: loops for LBP.
POOLS = [[1, 3, 7, 8, 2, 4]] * 2 + [[0, 5, 9, 2, 4], [1], [1], [1], [3], [0], [6], []]
DESIGN = cgt.Design.from_pools(POOLS, 10)
MATRIX, ONE_BLOCK = DESIGN.to_scipy().toarray(), cgt.FamilyBP(blocks=1)


def pools_relatives(design, model):
    return needs_family_bp(design, model._prior())


@pytest.mark.slow
def test_one_household_in_a_positive_pool_is_infected_by_default():
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([5]), 0.05, 0.6)
    design = cgt.Design.from_pools([range(5)], 5)
    posterior = cgt.decode(design, [1], model)
    np.testing.assert_allclose(posterior.families, 1, atol=1e-5)
    np.testing.assert_allclose(posterior.members, 0.6 / (1 - 0.4**5), atol=1e-5)
    exported = jax.export.deserialize(bytearray(cgt.io.export_decoder(design, model)))
    np.testing.assert_allclose(
        exported.call(np.c_[[True, False]])["families"].T, [[1, 0]], atol=0.01
    )


def test_the_benchmarks_exact_method_is_enumeration():
    model, noise = cgt.ProbabilisticModel(COMMUNITY, 0.3, 0.6), cgt.Noise(0.1, 0.05)
    work = workloads.simulate(cgt.Design.from_matrix(MATRIX[:-1]), model, noise, 1)
    members, _, chance = enumerate_posterior(
        MATRIX[:-1], work.results[0], GROUPS, 0.3, 0.6, 0.1, 0.05
    )
    chex.assert_trees_all_close(households.exact(work), (members[None], np.log([chance])))


@pytest.mark.slow
@pytest.mark.parametrize("name", households.DESIGNS)
def test_the_default_is_near_the_true_posterior(name):
    for noise in (cgt.Noise(0.05, 0.01), cgt.Noise(0.0, 0.0)):
        work = households.build(name, 200, noise)
        assert households.share_off(work.decode().members, households.exact(work)[0]) <= 0.02


@pytest.mark.slow
def test_derivatives_with_soft_results_and_overflow_edges():
    assert DESIGN._overflow_pools.size
    results, rates = np.arange(10) % 3 < 2, np.array([0.3, 0.6, 0.15, 0.05])

    def exact(rates):
        members, _, chance = enumerate_posterior(MATRIX, results, GROUPS, *rates)
        clean = np.where(results, rates[3], 1 - rates[3])
        return np.array([members[7], np.log(chance) - np.log(clean).sum()])

    def ours(rates):
        ratios = jax.numpy.where(results, (1 - rates[2]) / rates[3], rates[2] / (1 - rates[3]))
        soft, model = (
            cgt.SoftResults(jax.numpy.log(ratios)),
            cgt.ProbabilisticModel(COMMUNITY, *rates[:2]),
        )
        inputs = DESIGN, soft, model, None, dataclasses.replace(ONE_BLOCK, damp_after=None)
        return jax.numpy.stack([cgt.decode(*inputs).members[7], cgt.log_likelihood(*inputs)])

    slopes = np.transpose([exact(rates + h) - exact(rates - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    for jacobian in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jacobian(ours))(rates), slopes, rtol=2e-3, atol=1e-3)
    perfect = jax.grad(lambda m: cgt.decode(DESIGN, np.eye(10), m, None, ONE_BLOCK).members.sum())
    chex.assert_tree_all_finite(
        perfect(cgt.ProbabilisticModel(COMMUNITY, [0, 0.1, 1, 0.5], [1, 0, 0.5, 1]))
    )


@pytest.mark.slow
def test_batches_stacked_designs_and_the_accelerators_program_agree():
    model, noise = cgt.ProbabilisticModel(COMMUNITY, 0.3, 0.6), cgt.Noise(0.1, 0.05)
    work = workloads.simulate(DESIGN, model, noise, 5)
    exact = work.decode(cgt.Exact()).members
    np.testing.assert_allclose(as_on_an_accelerator(work, ONE_BLOCK).members, exact, atol=1e-4)
    stack = jax.tree.map(lambda x: jax.numpy.stack([x] * 5), DESIGN)
    mapped = jax.vmap(lambda *x: cgt.decode(*x, model, noise, ONE_BLOCK))(stack, work.results)
    np.testing.assert_allclose(mapped.members, exact, atol=1e-4)


@pytest.mark.slow
def test_without_shared_pools_it_has_lbps_fixed_points(key):
    model = cgt.IndependentModel(200, 0.02)
    work = workloads.simulate(
        cgt.encoders.doubly_regular(key, model, 80, 3), model, cgt.Noise(0.1, 0.02), 16
    )
    ours, lbp = work.decode(cgt.FamilyBP(100, 1e-5)), work.decode(cgt.LBP(100, 1e-5))
    np.testing.assert_allclose(ours.members, lbp.members, atol=2e-3)
    assert ours.families.shape == (16, 0)


def test_random_designs_keep_lbp_and_one_pooled_household_does_not():
    rng = np.random.default_rng(0)
    for name in ("noisy", "classes", "plate", "threes", "twelves"):
        families, size, q, p, tests, weight, _ = workloads.SHAPES[name]
        model = cgt.ProbabilisticModel(cgt.Community.from_sizes([size] * families), q, p)
        for _ in range(10):
            matrix = np.argsort(rng.random((tests, families * size)), 0) < weight
            assert not pools_relatives(cgt.Design.from_matrix(matrix), model)
        matrix = np.vstack([matrix, model.community.labels == 1])
        assert pools_relatives(cgt.Design.from_matrix(matrix), model)
    for name in households.DESIGNS:
        assert pools_relatives(*households.build(name, 1)[:2])


def test_a_household_with_one_outsider_and_a_repeated_pool_are_noticed_in_a_random_design():
    rng = np.random.default_rng(0)
    matrix = np.argsort(rng.random((200, 1000)), 0) < 4
    traced = jax.jit(needs_conditioning)
    for size, outsiders in ((2, 1), (5, 1), (5, 12)):
        community = cgt.Community.from_sizes([size] * (1000 // size))
        mixed = (community.labels == 0) | np.isin(np.arange(1000), 30 * np.arange(1, 1 + outsiders))
        for pool, expected in ((mixed, True), (matrix[7], True), (np.arange(1000) == 3, False)):
            design = cgt.Design.from_matrix(np.vstack([matrix, pool]), max_pools_per_member=5)
            assert needs_conditioning(design, community) == expected == traced(design, community)


@settings(max_examples=20)
@given(seed=st.integers(0, 2**30), distinct=st.sampled_from([2, 30, 2**30]))
def test_matching_in_a_hash_table_finds_the_first_item_that_is_alike(seed, distinct):
    rng = np.random.default_rng(seed)
    used, keys = rng.random(500) < 0.8, rng.integers(0, distinct, (2, 500), np.int32)
    seen = {}
    expected = [seen.setdefault((*keys[:, k],), k) if used[k] else k for k in range(500)]
    np.testing.assert_array_equal(first_alike(used, *keys), expected)
    np.testing.assert_array_equal(_traced_matching(used, *keys), expected)


_traced_matching = jax.jit(first_alike)


@pytest.mark.slow
def test_a_prevalence_is_fitted_to_replicated_pools_without_bias(key):
    model, noise = cgt.IndependentModel(200, 0.02), cgt.Noise(0.05, 0.01)
    design = cgt.Design.from_matrix(np.kron(np.eye(20), np.ones((2, 10))))
    work = workloads.simulate(design, model, noise, 400)
    fit = cgt.learn.fit_results(design, work.results, cgt.IndependentModel(200, 0.05), noise)
    assert fit.rates["prevalence"] == pytest.approx(float(np.mean(work.infected)), rel=0.05)


@pytest.mark.slow
def test_overlapping_groups_give_em_the_gradient_of_the_true_likelihood():
    """Its expected counts, and so its routes of infection, are right if the score is."""
    classes = np.array([0, 0, 1, 0, 1, 0, 2, 3, 3, 4])  # twins share one; no loop between homes
    groups = cgt.Groups.from_labels({"home": LABELS, "class": np.where(LABELS == 0, classes, None)})
    matrix, results = np.vstack([GROUPS, np.eye(10)[:2]]), np.array([[1, 0, 1, 0, 1, 0]], bool)
    rates = {"background": 0.02, "q[home]": 0.2, "p[home]": 0.6, "q[class]": 0.3, "p[class]": 0.4}
    member_of = np.array([(groups.labels == j).any(0) for j in range(groups.n_families)])

    def exact(rates):
        model = build_model(groups, rates)
        inputs = matrix, results[0], member_of, model.q, model.p, 0.05, 0.01, model.background
        return np.log(enumerate_posterior(*inputs)[2])

    design, model = cgt.Design.from_matrix(matrix), build_model(groups, rates)
    evidence = check_inputs(design, results, model, cgt.Noise(0.05, 0.01), None).evidence
    counts = em.from_results(design, Inputs(evidence, model._prior()), cgt.FamilyBP(_one_run=True))
    for name, (successes, trials) in zip(rates, em.totals(counts, [*rates]).T, strict=True):
        rate = rates[name]
        slope = (exact(rates | {name: rate + 1e-6}) - exact(rates | {name: rate - 1e-6})) / 2e-6
        assert successes - rate * trials == pytest.approx(slope * rate * (1 - rate), abs=1e-3), name


def test_each_copy_of_a_pool_is_hit_as_the_first_is():
    model, noise = cgt.ProbabilisticModel(COMMUNITY, 0.3, 0.6), cgt.Noise(0.1, 0.05)
    results = np.arange(10)[None] % 3 < 2

    def exact(miss):
        return np.log(enumerate_posterior(MATRIX, results[0], GROUPS, 0.3, 0.6, miss, 0.05)[2])

    inputs = Inputs(check_inputs(DESIGN, results, model, noise, None).evidence, model._prior())
    missed, hit = em.from_results(DESIGN, inputs, ONE_BLOCK)["false_negative"]
    score = (exact(0.1 + 1e-6) - exact(0.1 - 1e-6)) / 2e-6 * 0.1 * 0.9
    assert missed[0] - 0.1 * hit[0] == pytest.approx(score, abs=1e-3)


def test_what_is_beyond_the_cpu_kernel_is_refused():
    groups = cgt.Groups.from_labels({"home": LABELS})
    for model, noise in (
        (cgt.OverlappingModel(groups, 0.1, 0.5, 0.01), None),
        (cgt.ProbabilisticModel(COMMUNITY, 0.1, 0.5), cgt.CtAssay()),
    ):
        with pytest.raises(ValueError, match=r"kernel='cpu'\) does not support.*use FamilyBP\(\)"):
            cgt.decode(DESIGN, np.zeros(10, bool), model, noise, cgt.FamilyBP(kernel="cpu"))
