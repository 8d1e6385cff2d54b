"""Fits say what they do not know."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import binom

import cgt_jax as cgt
from benchmarks import households
from cgt_jax import learn

pytestmark = pytest.mark.unoptimised

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:the data that were fitted")
def test_intervals_of_a_prevalence_cover_it_down_to_the_boundary():
    """The coverage is exact, as a sum over every count that is likely."""
    start, counts = cgt.IndependentModel(100, 0.1), np.arange(30)
    fits = [learn.fit_statuses(start, np.arange(100) < k) for k in counts]
    low, high = np.transpose([fit.intervals["prevalence"] for fit in fits])
    assert low[0] == 0 and high[0] == pytest.approx(1 - 0.05 ** (1 / 100), rel=1e-3)
    truth = np.c_[np.linspace(0.001, 0.12, 200)]
    coverage = (binom.pmf(counts, 100, truth) * ((low <= truth) & (truth <= high))).sum(1)
    assert coverage.min() > 0.93 and 0.95 < coverage.mean() < 0.975


@pytest.mark.slow
@pytest.mark.parametrize(("q", "p"), [(0.15, 0.5), (0.1, 0.95)])
def test_intervals_from_few_families_cover_their_rates(key, q, p):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 60), q, p)
    with warnings.catch_warnings(action="ignore"):
        fits = [learn.fit_statuses(model, x) for x in np.asarray(model.sample(key, 150))]
    for name, truth in (("q", q), ("p", p)):
        low, high = np.transpose([fit.intervals[name] for fit in fits])
        assert np.mean((low <= truth) & (truth <= high)) > 0.91 and np.median(high - low) < 0.5


@pytest.mark.slow
def test_the_block_designs_fit_is_the_exact_maximum_likelihood():
    work = households.build(households.BLOCKS, 100)
    community = work.model.community
    fit = learn.fit_results(
        work.design, work.results, cgt.ProbabilisticModel(community, 0.1, 0.4), work.noise
    )

    def loss(rates):
        return -households.exact(work._replace(model=cgt.ProbabilisticModel(community, *rates)))[
            1
        ].sum()

    options = {"xatol": 2e-4, "fatol": 1}
    best = minimize(loss, [0.05, 0.6], method="Nelder-Mead", options=options).x
    for name, exact in zip("qp", best, strict=True):
        assert abs(fit.rates[name] - exact) < 0.1 * fit.standard_errors[name]
        assert fit.intervals[name][0] < getattr(work.model, name) < fit.intervals[name][1]


def survey(pools, size, positives):
    pairs = (f"{i // size + 1},{i + 1}" for i in range(pools * size))
    Path("design.csv").write_text("\n".join(["pool,sample", *pairs]))
    results = (f"{t + 1},{'positive' if t < positives else 'negative'}" for t in range(pools))
    Path("results.csv").write_text("\n".join(["pool,result", *results]))
    return "--design", "design.csv", "--results", "results.csv"


@pytest.mark.slow
def test_no_positives_give_a_bound_and_a_model_that_warns(cgt_command):
    files = survey(10, 10, 0)
    err = cgt_command("fit", *files, "--out", "model.json")[2]
    assert "prevalence = 0 (95% interval 0 to 0.0295)" in err and "unfit for decoding" in err
    assert "unfit for decoding" in cgt_command("decode", *files, "--model", "model.json")[2]


@pytest.mark.slow
def test_a_small_rate_keeps_its_digits(cgt_command):
    err = cgt_command("fit", *survey(800, 50, 1))[2]
    assert "prevalence = 2.5" in err and "e-05 (95% interval" in err and "warning" not in err


def test_households_that_were_found_through_a_case(cgt_command):
    Path("counts.csv").write_text("size,infected,households\n2,1,30\n2,2,10")
    err = cgt_command("fit", "--statuses", "counts.csv")[2]
    # Of pairs with a case, a share p / (2 - p) has two.
    assert "all 40 families have a case" in err and "p is 0.400" in err


def test_stored_intervals():
    assert cgt.io.read_fit(FIXTURES / "model-v1.json").intervals == {}
    assert cgt.io.read_fit(FIXTURES / "model-v2.json").intervals == {"prevalence": (0.14, 0.38)}
