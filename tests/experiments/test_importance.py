"""Importance sampling against enumeration and plain sampling, and the rules for stopping."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.experiments import sweep
from cgt_jax.experiments.driver import Stop
from cgt_jax.experiments.tally import Moments, Tally

pytestmark = pytest.mark.unoptimised

FIXTURES = Path(__file__).parents[1] / "fixtures"
MATRIX = np.array([[1, 0, 1, 0, 1, 0], [0, 1, 0, 1, 0, 1], [1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0]])
Q, P, MISS, ALARM = 0.02, 0.6, 0.05, 0.01
SMALL = {"population": {"families": 3, "size": 2}, "model": {"q": Q, "p": P}}
SMALL |= {"noise": {"false_negative": MISS, "false_positive": ALARM}, "sampling": "importance"}
RANDOM = SMALL | {
    "strategy": {"design": "doubly-regular", "tests": 4, "weight": 2, "decoder": "comp"}
}


def fixed(key, model, tests):
    return cgt.Design.from_matrix(MATRIX)


def enumerated():
    """Every rate of COMP on the fixed design."""
    infected, results = (np.array(list(itertools.product([0, 1], repeat=n))) > 0 for n in (6, 4))
    pairs = infected.reshape(-1, 3, 2)
    prior = (Q * np.where(pairs, P, 1 - P).prod(2) + (1 - Q) * ~pairs.any(2)).prod(1)
    positive = np.where(infected @ MATRIX.T > 0, 1 - MISS, ALARM)[:, None]
    joint = prior[:, None] * np.where(results, positive, 1 - positive).prod(2)
    calls, cases = ~results @ MATRIX == 0, 6 * Q * P
    flagged, missed = (calls & ~infected[:, None]).sum(2), (~calls & infected[:, None]).sum(2)
    return {
        "error_rate": (joint * (flagged + missed)).sum() / 6,
        "false_positive_rate": (joint * flagged).sum() / (6 - cases),
        "false_negative_rate": (joint * missed).sum() / cases,
        "exact_recovery_rate": joint[flagged + missed == 0].sum(),
        "any_false_positive_rate": joint[flagged > 0].sum(),
    }


def covers(row, name, value):
    return row[f"{name}_low"] <= value <= row[f"{name}_high"]


@pytest.mark.slow
def test_estimates_are_unbiased_and_every_interval_covers():
    spec = SMALL | {"trials": 2048, "strategy": {"design": fixed, "tests": 4, "decoder": "comp"}}
    rows = [sweep(spec | {"seed": seed})[0] for seed in range(100)]
    for name, exact in enumerated().items():
        values = np.array([row[name] for row in rows])
        assert abs(values.mean() - exact) < 3.5 * values.std() / 10, name
        assert np.mean([covers(row, name, exact) for row in rows]) >= 0.9, name
    (plain,) = sweep(spec | {"sampling": "plain"})
    widths = [x["error_rate_high"] - x["error_rate_low"] for x in (rows[0], plain)]
    assert widths[0] < widths[1] / 2 and 100 < rows[0]["effective_sample_size"] < 2048
    assert rows[0]["mean_tests"] == pytest.approx(4) and covers(rows[0], "not_converged_rate", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"strategy": {"algorithm": "dorfman", "pool_size": 3}}, {"model": {"prevalence": 0.02}}],
    ids=["adaptive", "independent"],
)
def test_it_agrees_with_plain_sampling(change):
    (ours,), (plain,) = (
        sweep(RANDOM | change | x)
        for x in ({"trials": 8192}, {"trials": 200_000, "sampling": "plain"})
    )
    for name in (*enumerated(), "mean_tests", "mean_rounds"):
        low, high = (
            max(x[f"{name}_low"] for x in (ours, plain)),
            min(x[f"{name}_high"] for x in (ours, plain)),
        )
        assert low <= high + 1e-9, name


def test_it_resumes_exactly_at_the_stored_rates(tmp_path):
    journal = Path(shutil.copy(FIXTURES / "importance-v1.journal", tmp_path))
    stored = journal.read_text()
    entries = [json.loads(line[9:]) for line in stored.splitlines()[1:]]
    (row,) = sweep(RANDOM | {"trials": 128}, journal=journal, progress=pytest.fail)
    assert journal.read_text().startswith(stored) and entries[0]["tilt"]["q"] > Q
    assert row["infected"] == round(sum(entry["weighted"][2] for entry in entries))
    # Chunks that are run again see the populations that were stored.
    journal.write_text("".join(stored.splitlines(keepends=True)[:2]))
    sweep(RANDOM | {"trials": 128}, journal=journal)
    again = [json.loads(line[9:]) for line in journal.read_text().splitlines()[1:]]
    infected = [{x["chunk"]: x["moments"][1] for x in lines} for lines in (again, entries)]
    assert infected[0] == infected[1]
    sweep(RANDOM | {"trials": 128}, journal=tmp_path / "new")
    assert sweep(RANDOM | {"trials": 300}, journal=tmp_path / "new") == sweep(
        RANDOM | {"trials": 300}
    )


ALONE = {"population": {"families": 30, "size": 1}, "model": {"prevalence": 0.05}}
ALONE |= {"noise": {"false_negative": 2e-3, "false_positive": 1e-5}, "sampling": "importance"}
ALONE |= {"strategy": {"design": "doubly-regular", "tests": 30, "weight": 1, "decoder": "comp"}}


@pytest.mark.slow
def test_intervals_cover_where_one_kind_of_error_is_far_rarer():
    error = 0.05 * 2e-3 + 0.95 * 1e-5
    exact = {"error_rate": error, "exact_recovery_rate": (1 - error) ** 30}
    exact |= {"false_positive_rate": 1e-5, "false_negative_rate": 2e-3}
    exact["any_false_positive_rate"] = 1 - (1 - 0.95e-5) ** 30
    rows = [sweep(ALONE | {"trials": 4096, "seed": seed})[0] for seed in range(60)]
    for name, value in exact.items():
        assert np.mean([covers(row, name, value) for row in rows]) >= 0.9, name


def test_a_few_events_give_no_interval_and_do_not_stop_a_cell():
    spec = RANDOM | {"trials": 8, "trials_per_design": 1}
    with pytest.warns(UserWarning, match="fewer than 10 events of .*false_positive_rate"):
        (row,) = sweep(spec)
    assert row["false_positive_rate"] > 0 and row["false_positive_rate_high"] is None
    tally = Tally(6, False, 10.0)
    for missed in (1, *[0] * 9):
        tally.add(Moments.of(np.array([[1, 0, missed, 1 - missed, 0, 0, 4, 1]]), np.ones(1)))
    assert Stop(100, interval_width=0.9).reason(tally) is None


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"model": {"infected_families": 1, "infected_members": 1}}, "CombinatorialModel"),
        ({"model": {"q": Q, "p": P, "background": 0.01}}, "OverlappingModel"),
        ({"noise": {"limit": 38}}, "CtAssay"),
    ],
)
def test_what_cannot_be_tilted_is_refused_by_name(change, name):
    with pytest.raises(ValueError, match=f"cannot tilt.* {name}"):
        sweep(RANDOM | {"trials": 64} | change)


def test_cells_stop_at_a_number_of_failures_or_a_relative_width():
    spec = RANDOM | {"sampling": "plain", "trials": 10**6, "model": {"q": 0.2, "p": P}}
    (row,) = sweep(spec | {"failures": 100})
    (before,) = sweep(spec | {"trials": row["trials"] - 32})
    failures = [round(x["trials"] * (1 - x["exact_recovery_rate"])) for x in (before, row)]
    assert row["stopped_by"] == "failures" and failures[0] < 100 <= failures[1]
    (row,) = sweep(spec | {"relative_width": 0.2})
    width = (row["error_rate_high"] - row["error_rate_low"]) / row["error_rate"]
    assert row["stopped_by"] == "relative_width" and 0.17 < width <= 0.2
