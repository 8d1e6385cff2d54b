import itertools
import statistics

import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.cli import sweep
from cgt_jax.paper import EXPERIMENTS, claims, one_round
from cgt_jax.paper.counts import Effort
from cgt_jax.plots.curves import figure


@pytest.mark.slow
def test_experiments_write_tables_figures_and_claims(cgt_command, tmp_path):
    status, out, _ = cgt_command(
        "reproduce", "representatives", "any-fp", "--quick", "--out", tmp_path
    )
    assert status == 0 and "| 0.15 | 0.09 (0.08 to 0.09) | no |" in out
    assert (tmp_path / "any-fp.png").read_bytes().startswith(b"\x89PNG")
    rows = cgt.io.read_rows(tmp_path / "any-fp.csv")
    exact = {(r["panel"], r["tests"]): r["error_rate"] for r in rows if r["line"] == "exact"}
    for row in rows[:4]:
        assert row["error_rate_low"] < exact[row["panel"], row["tests"]] < row["error_rate_high"]
    assert "did you mean 'noisy'" in cgt_command("reproduce", "noise")[2]
    assert ", ".join(EXPERIMENTS) == sweep._NAMES


def test_the_search_for_a_budget_stops_as_it_would_on_whole_designs():
    rng, items = np.random.default_rng(0), np.arange(60) < 3

    def on_whole_designs():
        for tests in itertools.count(5, 5):
            slots = one_round.columns(rng, tests, 60, one_round.weight(tests, 3))
            assert (np.diff(np.sort(slots, 0), axis=0) > 0).all()
            design = cgt.Design.from_pairs(slots.ravel(), np.tile(range(60), len(slots)), tests, 60)
            matrix = design.to_scipy().toarray().astype(bool)
            calls = ~matrix[~matrix[:, items].any(1)].any(0)
            np.testing.assert_array_equal(one_round.comp(slots, items), calls)
            if (calls == items).all():
                break
        return tests

    direct = np.mean([on_whole_designs() for _ in range(150)])
    assert np.mean([one_round._until_no_error(rng, items) for _ in range(1000)]) == pytest.approx(
        direct, rel=0.05
    )


def test_a_threshold_claim_can_fail():
    ours = {x: claims.Range(y, y - 0.1, y + 0.1) for x, y in {1: 3, 2: 2, 3: 1}.items()}
    rival = dict.fromkeys(ours, claims.Range(2, 2, 2))
    verdicts = [claims._below("", "", ours, rival, t.__lt__)["agrees"] for t in (0.5, 2.0, 3.5)]
    assert verdicts == ["no", "yes", "yes, and beyond"]


@pytest.mark.parametrize("name", [x for x in EXPERIMENTS if x not in ("representatives", "any-fp")])
@pytest.mark.unoptimised
@pytest.mark.slow
def test_each_other_experiment_obeys_the_theory(name):
    rows = EXPERIMENTS[name](Effort(64, quick=True))
    assert figure(name, rows).axes and claims.compare({name: rows})
    if name == "asymmetric":
        lines = {row["line"] for row in rows}
        means = {
            x: statistics.mean(row["ratio"] for row in rows if row["line"] == x) for x in lines
        }
        assert min(means.values()) > 0.9 and max(means, key=means.get) == "BSA"
        return
    simulated = [row for row in rows if row.get("trials")]
    assert simulated
    for row in simulated:
        if row.get("algorithm"):  # adaptive and noiseless: no errors, and no fewer than the bound
            assert row["error_rate"] == 0 and row["mean_tests_high"] >= row["lower_bound"]
        elif row["line"].startswith("COMP"):
            assert row["false_negatives"] == 0 < row["false_positive_rate"]
        else:
            assert 0 < row["false_positive_rate"] + row["false_negative_rate"] < 1
