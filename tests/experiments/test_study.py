"""Baselines, searches, linked axes, scores, and the figure of a whole study."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import binom

import cgt_jax as cgt
from cgt_jax.experiments import padding, sweep
from cgt_jax.experiments.baseline import error_ratio
from cgt_jax.experiments.cell import Keys
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.tally import Moments, Tally

pytestmark = pytest.mark.unoptimised

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPEC = {"trials": 512, "population": {"members": 60}, "model": {"prevalence": 0.05}}
RANDOM = {"design": "doubly-regular", "weight": 3}


def test_paired_intervals_cover_the_true_ratio():
    def tally(errors):
        counts = Tally(100, True)
        for chunk in errors:
            counts.add(Moments.of(np.eye(8, dtype=int)[[1]] * chunk))
        return counts

    rng = np.random.default_rng(0)
    for chunks, mean in (8, 200), (20, 3):
        covered = 0
        for _ in range(300):
            hardness = mean * rng.gamma(4, 1 / 4, chunks)
            shared = rng.poisson(0.9 * hardness)
            own, other = (tally(shared + rng.poisson(x * hardness)) for x in (0.3, 0.1))
            _, low, high = error_ratio(own, other)
            covered += low <= 1.2 <= high
        assert 0.92 < covered / 300 < 0.985


def test_each_row_is_compared_with_its_own_baseline_also_from_a_journal(tmp_path):
    spec = SPEC | {"strategy": RANDOM | {"tests": [18, 22], "decoder": ["comp", "dd"]}}
    plain = sweep(spec, journal=tmp_path / "journal")
    spec["baseline"] = {"decoder": "comp"}
    rows = sweep(spec, journal=tmp_path / "journal", progress=pytest.fail)
    for comp, dd in zip(rows[::2], rows[1::2], strict=True):
        assert comp["error_ratio"] is None
        assert dd["error_ratio"] == pytest.approx(dd["error_rate"] / comp["error_rate"])
        assert dd["error_ratio_low"] < dd["error_ratio"] < dd["error_ratio_high"]
    assert [row["error_rate"] for row in rows] == [row["error_rate"] for row in plain]


@pytest.mark.slow
def test_pairing_narrows_the_interval():
    strategy = RANDOM | {"tests": 90, "decoder": ["lbp", "map"]}
    spec = {"trials": 4096, "population": {"members": 300}, "noise": {"false_negative": 0.05}}
    lbp, likeliest = sweep(SPEC | spec | {"strategy": strategy, "baseline": {"decoder": "lbp"}})
    unpaired = np.hypot(
        *(np.log(x["error_rate_high"] / x["error_rate_low"]) for x in (lbp, likeliest))
    )
    assert unpaired > 2.5 * np.log(likeliest["error_ratio_high"] / likeliest["error_ratio_low"])


def test_solve_finds_the_tests_of_a_closed_form_and_resumes(tmp_path):
    # COMP flags a healthy member unless one of the tests holds it and nobody who is infected.
    strategy = {"design": "bernoulli", "density": 0.2, "decoder": "comp"}
    solve = {"key": "tests", "between": [5, 64], "false_positive_rate": 0.05}
    spec = SPEC | {"trials": 4096, "strategy": strategy, "solve": solve}
    cases, tests = np.arange(60), np.arange(5, 65)
    rates = (1 - 0.2 * 0.8**cases) ** tests[:, None] @ binom.pmf(cases, 59, 0.05)
    (row,) = sweep(spec, journal=(journal := tmp_path / "journal"))
    assert row["tests_low"] <= tests[rates <= 0.05][0] <= row["tests_high"] < row["tests_low"] + 8
    assert row["false_positive_rate"] <= 0.05 and row["trials"] == 4096
    stored = journal.read_text()
    assert stored.count("\n") < 128 * stored.count("parameters") * 0.9  # some were left early
    assert [row] == sweep(spec, journal=journal, progress=pytest.fail)
    with pytest.warns(UserWarning, match="widen that range"):
        (short,) = sweep(spec | {"solve": solve | {"between": [5, 8]}})
    assert short["tests"] is short["tests_high"] is None


def test_solved_cells_are_compared_at_their_own_tests():
    solve = {"between": [6, 60], "exact_recovery_rate": 0.8}
    spec = SPEC | {
        "strategy": RANDOM | {"decoder": ["comp", "dd"]},
        "baseline": {"decoder": "comp"},
    }
    comp, dd = sweep(spec | {"solve": solve})
    assert dd["tests"] < comp["tests"] and dd["exact_recovery_rate"] >= 0.8
    spec["strategy"]["tests"] = dd["tests"]
    assert sweep(spec)[1]["error_ratio"] == dd["error_ratio"]


def test_zipped_lists_are_one_axis_and_a_pool_size_stands_for_tests():
    population = {"members": [60, 200], "cases": [2, 5]}
    strategy = {"design": "doubly-regular", "pool_size": [6, 25], "weight": [2.5, 3]}
    spec = {"trials": 1, "population": population, "strategy": strategy}
    cells, _ = expand(spec | {"zip": [["members", "cases", "pool_size"]]})
    found = [(x.members, x.parameters["cases"], x.defaults["tests"]) for x in cells]
    assert found == [(60, 2, 25), (60, 2, 30), (200, 5, 20), (200, 5, 24)]


@pytest.mark.parametrize("name", ["constant_column_weight", "doubly_regular"])
def test_a_mean_weight_may_be_fractional(key, name):
    encoder = getattr(cgt.encoders, name)
    matrix = encoder(key, 60, 25, 2.25).to_scipy().toarray()
    assert np.bincount(matrix.sum(0)).tolist() == [0, 0, 45, 15] and matrix.max() == 1
    assert name != "doubly_regular" or np.ptp(matrix.sum(1)) == 1
    traced = jax.jit(lambda tests, weight: encoder(key, 60, tests, weight, 64, 8))(25, 2.25)
    np.testing.assert_array_equal(traced.to_scipy().toarray()[:25], matrix)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"zip": [["tests", "weight"]]}, "no table has a list"),
        ({"zip": [["tests", "decoder"]]}, "equally long"),
        ({"baseline": {"decoder": "lpb"}}, "no cell has the baseline"),
        ({"solve": {"between": [5, 9], "error_rate": 0.1}}, "leave that out"),
        ({"solve": {"between": [9, 5], "error_rate": 0.1}}, "lower end first"),
        ({"solve": {"between": [5, 9], "eror_rate": 0.1}}, "did you mean 'error_rate'"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        sweep(SPEC | keys | {"strategy": RANDOM | {"tests": [9, 12], "decoder": ["comp"]}})


@pytest.mark.slow
@pytest.mark.parametrize("design", ["near-constant-column-weight", "bernoulli"])
def test_padding_changes_no_count_and_later_sweeps_compile_nothing(
    design, compilations, monkeypatch
):
    def run(tests):
        strategy = {"design": design, "tests": tests, "decoder": "lbp"}
        return sweep(SPEC | {"noise": {"false_negative": 0.1}, "strategy": strategy})[0]

    run(21)
    assert compilations()
    padded = run(27)
    assert not compilations()
    monkeypatch.setattr(padding, "_own_bounds", lambda cell: None)
    scores = {name: pytest.approx(padded[name], rel=1e-3) for name in ("brier", "log_loss")}
    assert run(27) == padded | scores


def test_a_long_sweep_is_hardly_padded():
    cells, _ = expand(SPEC | {"strategy": RANDOM | {"tests": 20, "weight": [2, 5]}})
    assert [x.weight for x in padding.bounds_of(cells, 10**3)] == [8, 8]
    assert [x.weight for x in padding.bounds_of(cells, 10**8)] == [2, 5]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some cells used a single")
def test_scores_are_those_of_the_posterior():
    (row,) = sweep(SPEC | {"trials": 32, "strategy": RANDOM | {"tests": 21, "decoder": "lbp"}})
    keys, model = Keys.of(0, 0), cgt.IndependentModel(60, 0.05)
    infected = model.sample(keys.model, 32)
    design = cgt.encoders.doubly_regular(keys.strategy, model, 21, 3)
    posterior = cgt.decode(
        design, cgt.measure(keys.noise, design, infected), model, decoder=cgt.LBP()
    )
    right = np.where(infected, posterior.members, 1 - np.asarray(posterior.members, float))
    assert row["brier"] == pytest.approx(np.mean((1 - right) ** 2), rel=1e-3)
    assert row["log_loss"] == pytest.approx(-np.log(right).mean(), rel=1e-3)


def test_cells_that_were_stored_without_scores_have_none(tmp_path):
    journal = shutil.copy(FIXTURES / "sweep-v1.journal", tmp_path)
    spec = cgt.io.read_sweep(FIXTURES / "sweep.toml")
    rows = sweep(spec | {"strategy": spec["strategy"][1]}, journal=journal)
    assert {(row["brier"], row["log_loss"]) for row in rows} == {(None, None)}


def test_counts_have_no_lower_bound():
    noises = [{"assay": "count"}, {"threshold": 2}]
    cells, _ = expand(SPEC | {"noise": noises, "strategy": RANDOM | {"tests": 9}})
    assert [x is None for x in map(cgt.experiments.driver._lower_bound, cells)] == [True, False]


def test_a_fit_says_that_it_cannot_be_traced():
    design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.1)
    with pytest.raises(ValueError, match=r"fit_results .* cannot run inside jit"):
        jax.vmap(lambda x: cgt.learn.fit_results(design, x, model).rates)(np.ones((3, 1), bool))


def test_the_figure_has_a_key_for_colours_lines_and_panels():
    rows = [
        {
            "q": q,
            "prior": prior,
            "tests": tests,
            "decoder": name,
            "trials": 9,
            "error_rate": q / tests,
        }
        | {"error_ratio": 1.1 if name == "_hidden" else None}
        for q in (0.1, 0.2)
        for prior in ("a", "b")
        for tests in (10, 20, 30)
        for name in ("US$5 to $x^$", "_hidden")
    ]
    figure = cgt.plots.curves(rows, colour="decoder", panel="q", log=True)
    figure.draw_without_rendering()
    key = figure.axes[1].get_legend()
    assert [x.get_text() for x in key.get_texts()] == ["US$5 to $x^$", "_hidden", "a", "b"]
    assert [len(ax.containers) for ax in figure.axes] == [4, 4, 2, 2]
    assert not any(key.get_window_extent().overlaps(ax.get_window_extent()) for ax in figure.axes)
