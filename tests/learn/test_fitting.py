import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax import learn

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_tecumseh(real_data, cgt_command, tmp_path):
    path = real_data / "households" / "tecumseh.csv"
    status, _, err = cgt_command("fit", "--statuses", path, "--out", tmp_path / "model.json")
    assert status == 0 and all(x in err for x in ("q = 0.4670", "p = 0.3656", "-275.663"))
    community, infected = cgt.io.read_statuses(path)
    independent = learn.fit_statuses(cgt.IndependentModel(community.n_members, 0.5), infected)
    assert independent.log_likelihood == pytest.approx(-289.040, abs=1e-3)
    assert independent.standard_errors["prevalence"] == pytest.approx(np.sqrt(110 * 506 / 616**3))


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_repeated_fits(key):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([2, 3, 4] * 150), 0.3, 0.6)
    fits = [
        learn.fit_statuses(model, infected) for infected in np.asarray(model.sample(key, (60,)))
    ]
    for name, truth in (("q", 0.3), ("p", 0.6)):
        values = [fit.rates[name] for fit in fits]
        assert np.mean(values) == pytest.approx(truth, rel=0.03)
        assert np.mean([fit.standard_errors[name] for fit in fits]) == pytest.approx(
            np.std(values), rel=0.25
        )


@pytest.mark.parametrize("fit_noise", [False, True])
@pytest.mark.slow
def test_pooled_results_alone_recover_the_rates(fit_noise):
    work = workloads.build("noisy", 400)
    work = workloads.simulate(work.design, work.model, cgt.Noise(0.15, 0.01), 400)
    start = dataclasses.replace(work.model, q=0.15, p=0.3)
    noise = cgt.Noise(0.05, 0.03) if fit_noise else work.noise
    fit = learn.fit_results(work.design, work.results, start, noise, fit_noise=fit_noise)
    assert fit.converged and not fit.unidentified
    assert (fit.rates["q"], fit.rates["p"]) == pytest.approx((0.04, 0.8), rel=0.05)
    assert abs(fit.rates["p"] - 0.8) < 4 * fit.standard_errors["p"] < 0.05
    assert fit.noise(noise).false_negative == pytest.approx(0.15, rel=0.1)
    assert fit.noise(noise).false_positive == pytest.approx(0.01, rel=0.25)
    fitted = work._replace(model=fit.model(start.community), noise=fit.noise(noise))
    assert work.error_rate(fitted.decode().calls) <= 1.05 * work.error_rate(work.decode().calls)


@pytest.mark.slow
def test_a_fit_finds_that_tests_give_no_false_positives():
    work = workloads.build("plate", 64)
    fit = learn.fit_results(
        work.design, work.results, work.model, cgt.Noise(0.05, 0.03), fit_noise=True
    )
    low, high = fit.intervals["false_positive"]
    clean_pools = int((cgt.sum_to_pools(work.design, work.infected) == 0).sum())
    assert fit.converged and low == 0 and fit.rates["false_positive"] < 1 / clean_pools
    assert high == pytest.approx(3 / clean_pools, rel=0.25)  # the rule of three


@pytest.mark.slow
def test_rates_that_the_data_cannot_tell_apart_are_named(key):
    singles = cgt.ProbabilisticModel(cgt.Community.from_sizes([1] * 60), 0.3, 0.5)
    infected = singles.sample(key, (200,))
    with pytest.warns(UserWarning, match="cannot identify q and p"):
        assert learn.fit_statuses(singles, infected).standard_errors == {"q": None, "p": None}
    # Whole-family pools show only how often a family has a case.
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 20), 0.3, 0.5)
    design = cgt.Design.from_pools(np.arange(60).reshape(20, 3), 60)
    with pytest.warns(UserWarning, match="cannot identify q and p"):
        learn.fit_results(design, cgt.measure(key, design, model.sample(key, (200,))), model)
    with pytest.warns(UserWarning, match="cannot identify"):
        learn.fit_statuses(singles, np.zeros_like(infected))


def test_constraining_undoes_unconstraining():
    rates = cgt.IndependentModel(2, [0.2, 1.0]), cgt.Noise(0.1)
    free = learn.unconstrain(rates)
    assert free[0].prevalence[0] == pytest.approx(np.log(0.25)) and np.isfinite(
        free[1].false_positive
    )
    np.testing.assert_allclose(learn.constrain(free)[0].prevalence, [0.2, 1], atol=2e-6)


@pytest.mark.slow
def test_a_model_fitted_from_files_is_saved_and_decodes(cgt_command, tmp_path, key):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 20), 0.1, 0.7)
    design = cgt.encoders.doubly_regular(key, model, 20, 3)
    results = cgt.measure(key, design, model.sample(jax.random.key(1), (200,)), cgt.Noise(0.1))
    np.save(tmp_path / "design.npy", design.to_scipy().toarray())
    np.savetxt(tmp_path / "runs.csv", results.T, "%d", ",")
    (tmp_path / "roster.csv").write_text(
        "sample,family\n" + "".join(f"{i + 1},{i // 3}\n" for i in range(60))
    )
    files = [
        x for name in ("design.npy", "roster.csv") for x in (f"--{name[:-4]}", tmp_path / name)
    ]
    files += ["--results", tmp_path / "runs.csv"]
    assert (
        cgt_command("fit", *files, "--sensitivity", 0.9, "--out", tmp_path / "model.json")[0] == 0
    )
    rates = cgt.io.read_fit(tmp_path / "model.json").rates
    assert rates == pytest.approx({"q": 0.1, "p": 0.7}, rel=0.15)
    files += ["--decoder", "lbp"]  # sampling 200 runs, twice, would take over a minute
    saved = cgt_command("decode", *files, "--model", tmp_path / "model.json", "--sensitivity", 0.9)
    typed = cgt_command(
        "decode", *files, "--q", rates["q"], "--p", rates["p"], "--sensitivity", 0.9
    )
    assert saved[0] == 0 and saved[1] == typed[1]


def test_a_version_1_model_still_opens(tmp_path):
    fit = cgt.io.read_fit(FIXTURES / "model-v1.json")
    assert (
        fit.model(cgt.Community.from_sizes([2])).p == 0.75 and fit.noise().false_negative == 0.125
    )
    assert fit.unidentified == ("false_positive",)
    cgt.io.write_fit(tmp_path / "model.json", fit)
    assert cgt.io.read_fit(tmp_path / "model.json") == fit
    (tmp_path / "model.json").write_text(
        (FIXTURES / "model-v1.json").read_text().replace(": 1,", ": 4,")
    )
    with pytest.raises(cgt.io.InputError, match="upgrade"):
        cgt.io.read_fit(tmp_path / "model.json")


@pytest.mark.slow
def test_an_exported_decoder_runs_without_the_package(tmp_path):
    work = workloads.build("plate", 8)
    (tmp_path / "decoder").write_bytes(cgt.io.export_decoder(*work[:3], populations=8))
    np.save(tmp_path / "results.npy", work.results)
    program = """
import sys, jax, numpy as np
decoder = jax.export.deserialize(bytearray(open("decoder", "rb").read()))
answer = decoder.call(np.load("results.npy"))
assert "cgt_jax" not in sys.modules
np.save("members.npy", answer["members"])
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "members.npy"), work.decode().members, atol=1e-5)


def test_calibration_and_roc_plots():
    rng = np.random.default_rng(0)
    chances = rng.random(20_000).round(2)
    truth = rng.random(20_000) < chances
    x, y = cgt.plots.calibration(chances, truth).axes[0].lines[-1].get_data()
    np.testing.assert_allclose(x, y, atol=0.03)
    area = mannwhitneyu(chances[truth], chances[~truth]).statistic / truth.sum() / (~truth).sum()
    assert cgt.plots.roc(chances, truth).axes[0].lines[-1].get_label() == f"(area {area:.4f})"
