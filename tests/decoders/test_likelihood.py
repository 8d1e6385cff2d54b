"""The Bethe log-likelihood against enumeration, and against the fit that follows its gradient."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from tests.reference import enumerate_posterior, one_hot

pytestmark = pytest.mark.unoptimised

LABELS = np.array([2, 0, 4, 0, 1, 2, 3, 0, 4])


@pytest.mark.slow
def test_derivatives_masks_and_soft_results_on_a_tree_with_overflow_edges():
    matrix = np.eye(9, dtype=int)[[0, 0, 0, 0, 1, 2]]
    matrix[0, 3] = matrix[4, 6] = 1
    design, community = cgt.Design.from_matrix(matrix), cgt.Community.from_labels(LABELS)
    assert design._overflow_pools.size
    results, mask = np.array([1, 1, 0, 1, 0, 1]), np.arange(6) != 3
    rates, decoder = np.array([0.3, 0.6, 0.15, 0.05]), cgt.LBP(30, 1e-6, blocks=1, damp_after=None)

    def exact(rates):
        return np.log(enumerate_posterior(matrix[mask], results[mask], one_hot(LABELS), *rates)[2])

    def bethe(rates):
        model, noise = cgt.ProbabilisticModel(community, *rates[:2]), cgt.Noise(*rates[2:])
        return cgt.log_likelihood(design, results, model, noise, decoder, mask=mask)

    def slope(rates, function=exact):
        return (
            np.array([function(rates + h) - function(rates - h) for h in 1e-4 * np.eye(4)]) / 2e-4
        )

    value, gradient = jax.jit(jax.value_and_grad(bethe))(rates)
    assert value == pytest.approx(exact(rates), abs=1e-4)
    np.testing.assert_allclose(gradient, slope(rates), rtol=1e-3)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(bethe))(rates), slope(rates, slope), rtol=0.01, atol=0.01
    )
    hit, clean = np.where(results, 0.85, 0.15), np.where(results, 0.05, 0.95)
    soft, model = cgt.SoftResults(np.log(hit / clean)), cgt.ProbabilisticModel(community, 0.3, 0.6)
    relative = cgt.log_likelihood(design, soft, model, None, decoder, mask=mask)
    assert relative + np.log(clean[mask]).sum() == pytest.approx(exact(rates), abs=1e-4)


@pytest.mark.slow
def test_the_fit_is_a_stationary_point():
    work = workloads.build("plate", 200)
    fit = cgt.learn.fit_results(work.design, work.results, work.model, work.noise)

    @jax.jit
    @jax.grad
    def score(model):
        return cgt.log_likelihood(work.design, work.results, model, work.noise).sum()

    best = fit.model(work.model.community)
    at_fit, away = score(best), score(jax.tree.map(lambda x: 0.8 * x, best))
    assert abs(at_fit.q) < 0.02 * away.q and abs(at_fit.p) < 0.02 * away.p


def test_what_it_cannot_give_is_named():
    work = workloads.build("plate", 2)
    with pytest.raises(ValueError, match="counterpart"):
        cgt.log_likelihood(
            work.design, work.results, cgt.CombinatorialModel(work.model.community, 2, 2)
        )
    with pytest.warns(UserWarning, match="did not converge for 2 of 2"):
        cgt.log_likelihood(work.design, work.results, work.model, work.noise, cgt.LBP(1, blocks=1))
    inputs = work.design, work.results, work.model, work.noise, cgt.LBP(1, blocks=1)
    assert not cgt.log_likelihood(*inputs, with_converged=True)[1].any()


@pytest.mark.slow
def test_the_likelihood_converges_and_is_smooth_where_lbp_oscillates():
    work = workloads.build("classes", 128)
    assert not work.decode(cgt.LBP(100, 1e-4)).converged.all()

    @jax.jit
    def at(p):
        model = cgt.ProbabilisticModel(work.model.community, work.model.q, p)
        return cgt.log_likelihood(work.design, work.results, model, work.noise, with_converged=True)

    (one, converged), (other, _) = at(0.6), at(0.601)
    assert converged.all() and np.abs(one - other).max() < 0.1
