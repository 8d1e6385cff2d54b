"""The likelihood of Ct values, and fitting to them."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm, qmc

import cgt_jax as cgt

TREE = cgt.Design.from_pools([[0, 1], [1, 2], [2]], 3)
ASSAY = cgt.CtAssay(24.0, 4.0, 0.7, 36.0, 0.02)
INF = np.inf
READINGS = np.array([[25, 25.3, INF], [INF] * 3, [22, 28, 27], [30, INF, INF], [35, 35, INF]])
RARE = np.array([[14, 14, INF], [16, 16, INF], [12, 12, INF], [24, 25.5, INF], [INF, 35, 34]])


def integrated(design, readings, prevalence=0.3, mean=24.0, sd=4.0):
    """Over every pattern of infection, and over the loads by Sobol's points."""
    matrix = design.to_scipy().toarray()
    loads = 2 ** -norm.ppf(qmc.Sobol(3, seed=0).random(2**16), mean, sd)
    total = np.zeros(len(readings))
    for infected in np.ndindex(2, 2, 2):
        cts = -np.log2((loads * infected) @ matrix.T / matrix.sum(1) + 1e-99)[:, None]
        negative = 0.999 * (0.02 + 0.98 * norm.sf(36, cts, 0.7))
        if readings.dtype == bool:
            each = np.where(readings, 1 - negative, negative)
        else:
            density = 0.001 / 30 + 0.999 * 0.98 * norm.pdf(np.minimum(readings, 99), cts, 0.7)
            each = np.where(readings < INF, density, negative)
        prior = np.prod(np.where(infected, prevalence, 1 - prevalence))
        total += prior * each.prod(2).mean(0)
    return np.log(total)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("readings", "decoder", "tolerance"),
    [
        (READINGS, None, 0.15),
        (RARE, None, 0.2),
        (READINGS < INF, cgt.LBP(200, 1e-5, blocks=1), 0.02),
        (READINGS, cgt.FamilyBP(), 0.15),
    ],
)
@pytest.mark.slow
def test_the_likelihood_on_a_tree_is_the_integral(readings, decoder, tolerance):
    found = cgt.log_likelihood(TREE, readings, cgt.IndependentModel(3, 0.3), ASSAY, decoder)
    np.testing.assert_allclose(found, integrated(TREE, readings), atol=tolerance)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_its_gradient_is_that_of_the_integral():
    def total(x):
        assay = dataclasses.replace(ASSAY, mean=x[1], sd=x[2])
        return cgt.log_likelihood(TREE, READINGS, cgt.IndependentModel(3, x[0]), assay).sum()

    point = np.array([0.3, 24.0, 4.0])
    steps = np.diag([1e-3, 0.1, 0.1])
    differences = [
        integrated(TREE, READINGS, *point + h).sum() - integrated(TREE, READINGS, *point - h).sum()
        for h in steps
    ]
    expected = differences / (2 * np.diag(steps))
    np.testing.assert_allclose(jax.grad(total)(point), expected, rtol=0.03, atol=0.04)


@pytest.mark.slow
def test_the_command_fits_the_rates_and_the_loads_and_decodes_with_them(cgt_command, tmp_path):
    keys = jax.random.split(jax.random.key(0), 3)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 24), 0.08, 0.6)
    sheet = cgt.io.Sheet.of(
        cgt.encoders.doubly_regular(keys[0], model, 32, 2), [f"s{k}" for k in range(96)]
    )
    cts = cgt.measure(keys[2], sheet.design, model.sample(keys[1], (100,)), cgt.CtAssay(24.0, 4.5))
    design, results, roster, out = (tmp_path / x for x in ("d.csv", "r.npy", "p.csv", "fit.json"))
    sheet.write(design)
    np.save(results, cts)
    roster.write_text("sample,family\n" + "".join(f"s{k},{k // 4}\n" for k in range(96)))
    files = "--design", design, "--results", results, "--roster", roster
    assay = "--use-ct", "--ct-noise", 0.5, "--ct-cutoff", 38, "--specificity", 0.999
    assert cgt_command("fit", *files, *assay, "--fit-noise", "--out", out)[0] == 0
    fit = cgt.io.read_fit(out)
    for name, true in {"q": 0.08, "p": 0.6, "mean": 24.0, "sd": 4.5}.items():
        low, high = fit.intervals[name]
        assert low < true < high < 1.4 * low, name
    assert fit.converged and fit.noise().mean == pytest.approx(fit.rates["mean"])

    np.save(results, cts[0])
    err = cgt_command("decode", *files, *assay, "--model", out, "--decoder", "lbp")[2]
    assert f"a Ct of {fit.rates['mean']:g}" in err


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_fitted_loads_of_households_pooled_whole_have_no_bias(key):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([5] * 4), 0.5, 0.8)
    design = cgt.Design.from_pools([*np.arange(20).reshape(4, 5), [0], [5], [10], [15]], 20)
    assay = cgt.CtAssay(22.0, 2.0, levels=8)
    cts = cgt.measure(key, design, model.sample(jax.random.key(1), (256,)), assay)
    low, high = cgt.learn.fit_results(design, cts, model, assay, fit_noise=True).intervals["mean"]
    assert low < 22 < high < low + 0.4


def test_a_stored_fit_of_loads_opens():
    fit = cgt.io.read_fit(Path(__file__).parents[1] / "fixtures" / "model-v3.json")
    assay = fit.noise(cgt.CtAssay(limit=40.0))
    assert (assay.mean, assay.sd, assay.limit) == (23.875, 4.375, 40.0)
    assert fit.model(cgt.Community.from_sizes([2])).q == pytest.approx(0.073)
    with pytest.raises(ValueError, match="the fit has mean and sd"):
        fit.noise(cgt.Noise())
