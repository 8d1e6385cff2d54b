"""The fast decoders make fewer or cheaper passes, and nearly the default's calls."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import ct, workloads

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("name", "kernel"), [("noisy", "cpu"), ("plate", "portable")])
def test_fewer_passes_cost_few_errors(name, kernel):
    work = workloads.build(name, 4096)
    usual, fast = work.decode(), work.decode(dataclasses.replace(cgt.LBP.fast(), kernel=kernel))
    assert fast.iterations.mean() < 0.8 * usual.iterations.mean()
    assert work.error_rate(fast.calls) < 1.03 * work.error_rate(usual.calls)


@pytest.mark.parametrize("quantitative", [True, False])
def test_one_explanation_a_reading_costs_little_accuracy(key, quantitative):
    community = cgt.Community.from_sizes([1, 2, 3, 6] * 20)
    assay = ct.realistic() if quantitative else cgt.CtAssay(29.0, 5.0, quantitative=False)
    matrix = cgt.encoders.doubly_regular(key, community, 48, 2).to_scipy().toarray()
    matrix[:6, 17] = 1  # overflow edges
    for q in (0.04, 0.3):
        model = cgt.ProbabilisticModel(community, q, 0.7)
        work = workloads.simulate(cgt.Design.from_matrix(matrix), model, assay, 128)
        usual = work.decode(cgt.LBP(blocks=2))
        assert_nearly_as_good(work, work.decode(cgt.LBP.fast()), usual, 1.15)


def assert_nearly_as_good(work, fast, usual, factor):
    """In the Brier score, in knowing its own errors, and in the cases' mean Ct."""
    infected = np.asarray(work.infected)
    briers = [np.mean((np.asarray(x.members) - infected) ** 2) for x in (fast, usual)]
    assert briers[0] < factor * briers[1]
    claimed = np.minimum(fast.members, 1 - fast.members).mean()
    assert claimed == pytest.approx(work.error_rate(fast.calls), rel=0.2)
    assert fast.ct[infected].mean() == pytest.approx(usual.ct[infected].mean(), abs=1.0)


@pytest.mark.parametrize("quantitative", [True, False])
def test_pooled_families_lose_little_by_one_explanation(quantitative):
    """Households in duplicate wells, some of them missing; and classes in rows and columns."""
    homes = np.arange(96).reshape(4, 6, 4)
    classes = 96 + np.arange(100).reshape(4, 5, 5)
    whole = [*homes.reshape(4, -1), *homes.swapaxes(0, 1).reshape(6, -1)]
    lines = [*classes.reshape(-1, 5), *classes.swapaxes(1, 2).reshape(-1, 5)]
    design = cgt.Design.from_pools([*whole, *whole, *lines, range(96, 146)], 196)
    mask = ~np.isin(np.arange(design.n_tests), [0, 1, 11, 25])
    community = cgt.Community.from_sizes([4] * 24 + [25] * 4)
    model = cgt.ProbabilisticModel(community, q=[0.08] * 24 + [0.3] * 4, p=[0.8] * 24 + [0.15] * 4)
    for settings in (
        {},
        {"failure": 0.2},
        {"mean": 31.0},
        {"noise": 0.0, "failure": 0.0, "outliers": 0.0},
    ):
        assay = cgt.CtAssay(**settings, quantitative=quantitative)
        work = workloads.simulate(design, model, assay, 256)
        fast, usual = (
            cgt.decode(design, work.results, model, assay, decoder, mask=mask)
            for decoder in (cgt.FamilyBP.fast(), cgt.FamilyBP())
        )
        assert_nearly_as_good(work, fast, usual, 1.06)


@pytest.mark.unoptimised
def test_a_failed_well_counts_once_for_a_household():
    """Two pools read a household's load, and a third, which it shares with a fifth, fails."""
    design = cgt.Design.from_pools([range(4), [0, 1, 2, 3, 4], [0, 1, 2, 3, 5]], 6)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4, 1, 1]), q=0.05, p=0.8)

    def decode(design, model):
        return cgt.decode(design, [20.0, 20.3, np.inf], model, cgt.CtAssay(), cgt.FamilyBP.fast())

    posterior = decode(design, model)
    sampled = cgt.decode(design, [20.0, 20.3, np.inf], model, cgt.CtAssay(), cgt.MCMC())
    np.testing.assert_allclose(posterior.members, sampled.members, atol=0.05)
    assert posterior.members[:4].min() > 0.7

    def first_member(model, design=design):
        return decode(design, model).members[0]

    traced, slopes = jax.jit(jax.value_and_grad(first_member))(model, design)
    chex.assert_trees_all_close(traced, posterior.members[0], atol=1e-4)
    low, high = (float(first_member(dataclasses.replace(model, p=p))) for p in (0.79, 0.81))
    assert float(slopes.p) == pytest.approx((high - low) / 0.02, rel=0.02)


@pytest.mark.unoptimised
def test_the_rule_for_ct_values_is_that_for_the_spread_with_which_the_assay_was_built():
    design, model = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2]], 3), cgt.IndependentModel(3, 0.2)

    def decode(assay):
        return cgt.decode(design, [25.0, 26.0, 26.0], model, assay, cgt.LBP.fast())

    alike, wide = cgt.CtAssay(25.0, 1.0), cgt.CtAssay(25.0, 5.0)
    by_levels = jax.jit(lambda sd: decode(cgt.CtAssay(25.0, sd)))(1.0)
    assert by_levels.members[:2].min() > 0.5  # loads that add, which one explanation would not give
    np.testing.assert_allclose(decode(alike).members, by_levels.members, atol=1e-4)

    traced = jax.jit(decode)
    np.testing.assert_allclose(traced(wide).members, decode(wide).members, atol=1e-4)
    trained = jax.tree.unflatten(jax.tree.structure(wide), jax.tree.leaves(alike))
    assert traced(wide).converged and not traced(trained).converged


@pytest.mark.unoptimised
def test_a_rare_case_that_alone_explains_its_pool_is_found():
    design, model = cgt.Design.from_matrix(np.eye(4)), cgt.IndependentModel(4, 0.001)

    def decode(model):
        readings, assay = [20.0, np.inf, 24.0, np.inf], cgt.CtAssay(outliers=1e-6)
        return cgt.decode(design, readings, model, assay, cgt.LBP.fast(tolerance=0.01))

    posterior = decode(model)
    np.testing.assert_allclose(posterior.members, [1, 0, 1, 0], atol=0.01)
    np.testing.assert_allclose(posterior.ct[::2], [20, 24], atol=0.5)
    assert jax.grad(lambda x: decode(x).members[1])(model).prevalence > 0
