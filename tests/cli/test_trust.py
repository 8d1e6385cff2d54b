"""The commands give the true posterior, or say why not; and tell their faults from the user's."""

import csv
import io
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pytest

import cgt_jax as cgt
from cgt_jax.encoders.greedy import indistinguishable
from cgt_jax.encoders.search import Limits
from cgt_jax.experiments.forecast import make_design

DECODE = "decode", "--design", "design.csv", "--results", "results.csv"
RATES = "--prevalence", 0.02, "--sensitivity", 0.95, "--specificity", 0.99


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_twins(others):
    """K1 and K2 share three positive pools with the first of a ring of samples in negative ones."""
    pairs = [f"P{t},K{i}" for t in (1, 2, 3) for i in (1, 2)] + ["P1,S0"]
    pairs += {f"N{k},S{(k + step) % others}": 0 for k in range(others) for step in (0, 1)}
    Path("design.csv").write_text("\n".join(["pool,sample", *pairs]))
    Path("results.csv").write_text("positive pools\nP1\nP2\nP3")


@pytest.mark.parametrize(("others", "method"), [(3, "exact enumeration"), (30, "sampling by MCMC")])
def test_twins_share_the_probability(cgt_command, others, method):
    write_twins(others)
    status, out, err = cgt_command(*DECODE, *RATES)
    chances = {row["sample"]: float(row["probability"]) for row in csv.DictReader(io.StringIO(out))}
    assert [chances["K1"], chances["K2"]] == pytest.approx([0.505, 0.505], abs=0.02)
    assert status == 0 and f"method: {method}" in err
    assert "retest: K1, K2\n" in err and "no pool tells apart the samples K1 = K2" in err


@pytest.mark.slow
def test_a_run_too_large_to_sample_says_so_and_names_the_doubt(cgt_command):
    write_twins(4000)
    err = cgt_command(*DECODE, *RATES)[2]
    assert "too large to sample" in err and "retest: K1, K2\n" in err
    assert "the probability of sample K1, K2 is in doubt" in err


def test_chains_that_disagree_name_their_samples():
    sheet = cgt.io.Sheet(cgt.Design.from_matrix(np.eye(3)), list("123"), list("abc"))
    results = cgt.io.Results(np.zeros(3, bool), np.ones(3, bool), [""])
    posterior = cgt.Posterior(
        np.full(3, -4.0), np.zeros(0), False, True, 50, np.array([0, 0.02, 0.001])
    )
    report = cgt.io.Report(sheet, results, posterior)
    assert report.summary()[1] == "retest: b"
    assert (
        report.warnings()[0].startswith("the chains disagree")
        and "sample b is" in report.warnings()[1]
    )


@pytest.mark.parametrize(
    ("n", "tests", "limits", "encoder"),
    [
        (72, 24, Limits(10), "doubly-regular"),
        (55, 11, Limits(10, 2), "doubly-regular"),  # every pair of pools is needed
        (90, 12, Limits(), "doubly-regular"),  # the usual weight has too few sets
        (60, 14, Limits(), "bernoulli"),
    ],
)
@pytest.mark.slow
def test_designs_have_no_twins_where_the_limits_allow(n, tests, limits, encoder):
    model = cgt.IndependentModel(n, 0.08)
    for seed in range(3):
        matrix = make_design(model, tests, limits, encoder, None, seed).to_scipy().toarray()
        assert np.unique(matrix, axis=1).shape[1] == n
        assert matrix.sum(1).max() <= (limits.pool_size or n)
        assert matrix.sum(0).max() <= (limits.pools_per_sample or tests)


def test_a_seed_without_twins_keeps_its_design():
    drawn = cgt.encoders.doubly_regular(jax.random.key(1), 30, 20, 4)
    made = make_design(cgt.IndependentModel(30, 0.01), 20, Limits(), "doubly-regular", None, 1)
    assert not indistinguishable(drawn) and (drawn.to_scipy() != made.to_scipy()).nnz == 0


@pytest.mark.unoptimised
@pytest.mark.slow
def test_unavoidable_twins_are_named_and_an_encoder_is_found_beside_the_user(cgt_command):
    Path("lab_encoders.py").write_text(
        "import cgt_jax as cgt\n"
        "def halves(key, model, tests):\n"
        "    return cgt.Design.from_pools([[0, 1], [2, 3]], 4)\n"
    )
    options = "--samples", 4, "--tests", 2, "--max-pools-per-sample", 1
    status, _, err = cgt_command("design", *options, "--encoder", "lab_encoders:halves")
    assert status == 0 and "no pool tells apart the samples 1 = 2; 3 = 4" in err


def test_a_workbook_keeps_ids_as_text(cgt_command):
    ids = ["00123", "1E5", "SEPT2", "3-4", "1234567890123456789", "Zo\u00eb", "=1+1"]
    Path("design.csv").write_text(
        "\n".join(["pool,sample", "P1,00123", *(f"P2,{x}" for x in ids[1:])]), "utf-8"
    )
    Path("results.csv").write_text("pool,result\nP1,1\nP2,0")
    assert "a spreadsheet may change ids such as" in cgt_command(*DECODE)[2]
    assert "spreadsheet" not in cgt_command(*DECODE, "--out", "calls.xlsx")[2]
    rows = list(openpyxl.load_workbook("calls.xlsx").active.iter_rows(min_row=2))
    assert {(row[0].value, row[0].data_type) for row in rows} == {(x, "s") for x in ids}
    assert {row[0].value for row in rows if row[2].value > 0.5} == {"00123"}


def test_an_internal_error_is_not_blamed_on_the_user(cgt_command, monkeypatch):
    write_twins(1)
    monkeypatch.setattr("cgt_jax.io.read_run", lambda *_, **__: int("x"))
    status, _, err = cgt_command(*DECODE)
    assert status == 1 and err.startswith("internal error: ValueError") and "Traceback" not in err
    assert "Traceback" in cgt_command(*DECODE, "--debug")[2]


@pytest.mark.slow
def test_ct_values_keep_twins_in_doubt_and_name_an_outlying_well(cgt_command):
    pairs = [f"P{t},K{i}" for t in (1, 2, 3) for i in (1, 2)] + [f"P{t},S" for t in (4, 5, 6, 7)]
    Path("design.csv").write_text("\n".join(["pool,sample", *pairs]))
    Path("results.csv").write_text(
        "pool,Ct\nP1,26\nP2,26.3\nP3,25.7\nP4,30\nP5,30.2\nP6,29.8\nP7,15"
    )
    status, out, err = cgt_command(*DECODE, "--prevalence", 0.02, "--use-ct", "--ct-cutoff", 38)
    rows = {row["sample"]: row for row in csv.DictReader(io.StringIO(out))}
    assert [float(rows[x]["probability"]) for x in ("K1", "K2")] == pytest.approx(
        [0.51] * 2, abs=0.03
    )
    assert status == 0 and float(rows["S"]["ct"]) == pytest.approx(30, abs=0.3)
    assert "retest: K1, K2\n" in err and "the Ct of pool P7 (15.0) fits no explanation" in err
    assert "no Ct above 38" in err


@pytest.mark.parametrize(
    ("flags", "message"), [(["--use-ct"], "needs Ct values"), (["--ct-sd", 3], "need --use-ct")]
)
def test_ct_options_without_their_data_are_refused(cgt_command, flags, message):
    write_twins(1)
    status, _, err = cgt_command(*DECODE, *flags)
    assert status == 2 and message in err
