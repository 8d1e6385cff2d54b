import csv
import io
import subprocess
import sys

import numpy as np
import pytest

import cgt_jax as cgt

RATES = ("--q", 0.05, "--p", 0.7)


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.csv").write_text("pool,sample\n1,a\n1,-b\n2,-b\n2,c\n3,d\n")
    (tmp_path / "results.csv").write_text("pool,result\n1,+\n2,-\n3,invalid\n")
    (tmp_path / "roster.csv").write_text("sample,household,class\nd,y,\nc,y,k\n-b,x,k\na,x,k\n")
    return "decode", "--design", "design.csv", "--results", "results.csv"


@pytest.mark.slow
def test_from_sizes_to_a_sheet_to_calls(files, cgt_command, tmp_path):
    arguments = ("design", "--sizes", "10x4,2", "--tests", 21, "--max-pool-size", 6, *RATES)
    status, sheet, err = cgt_command(*arguments, "--roster-out", "people.csv")
    assert (
        status == 0
        and "infected samples missed" in err
        and "42 samples in 21 pools of up to 6" in err
    )
    assert cgt_command(*arguments)[1] == sheet != cgt_command(*arguments, "--seed", 1)[1]
    (tmp_path / "design.csv").write_text(sheet)
    positive = {row["pool"] for row in table(sheet) if row["sample"] in ("5", "6")}
    (tmp_path / "results.csv").write_text("\n".join(["positive pools", *sorted(positive)]))
    rows = table(cgt_command(*files, "--roster", "people.csv", *RATES)[1])
    assert [row["sample"] for row in rows if row["call"] == "positive"] == ["5", "6"]
    assert {row["family"] for row in rows if row["family_call"] == "positive"} == {"2"}


def test_several_group_columns_an_invalid_pool_and_retests(files, cgt_command):
    status, out, err = cgt_command(
        *files,
        "--roster",
        "roster.csv",
        *RATES,
        "--q",
        0.1,
        "--background",
        0.01,
        "--sensitivity",
        1,
    )
    rows = {row["sample"]: row for row in table(out)}
    assert status == 0 and "pool 3 is missing or invalid" in err and "retest: d" in err
    assert [rows[name]["call"] for name in ("a", "'-b")] == ["positive", "negative"]
    groups = cgt.Groups.from_labels({"household": list("xxyy"), "class": ["k", "k", "k", None]})
    model = cgt.OverlappingModel(groups, {"household": 0.05, "class": 0.1}, 0.7, 0.01)
    exact = cgt.decode(cgt.Design.from_pools([[0, 1], [1, 2]], 4), [1, 0], model, None, cgt.Exact())
    np.testing.assert_allclose(float(rows["d"]["probability"]), exact.members[3], atol=0.003)
    assert (rows["d"]["class"], rows["a"]["class"]) == ("", "k")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (("--out", "./results.csv"), "would overwrite"),
        (("--out", "nowhere/calls.csv"), "does not exist"),
        (("--sensitivity", 95), "not a percentage"),
        (("--q", 0.1), "need --roster"),
        (("--roster", "roster.csv"), "both --q and --p"),
        (("--roster", "absent.csv"), "cannot be read"),
    ],
)
def test_mistakes_exit_with_2_and_change_nothing(files, cgt_command, tmp_path, extra, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = cgt_command(*files, *extra)
    assert (status, out) == (2, "") and message in err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_impossible_limits_are_explained(cgt_command):
    status, _, err = cgt_command("design", "--samples", 100, "--tests", 9, "--max-pool-size", 8)
    assert status == 2 and "at least 13 tests, or pools of 12" in err


def test_help_does_not_load_jax():
    program = "import sys, cgt_jax.cli.app as a; a.run(['--help']); sys.exit('jax' in sys.modules)"
    assert (
        b"decode"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    )


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_next_rounds_sheet_settles_a_doubt(files, cgt_command, tmp_path):
    assert (
        "test pools 4 to 4" in cgt_command(*files, "--next-round", "next.csv", "--next-tests", 1)[2]
    )
    assert (tmp_path / "next.csv").read_text().endswith("3,d,1\n4,d,2\n")
    (tmp_path / "results.csv").write_text("pool,result\n1,+\n2,-\n4,+\n")
    rows = table(cgt_command("decode", "--design", "next.csv", "--results", "results.csv")[1])
    assert [row["sample"] for row in rows if row["call"] == "positive"] == ["a", "d"]


def test_each_rounds_results_may_have_a_file(files, cgt_command, tmp_path):
    (tmp_path / "second.csv").write_text("pool,ct\n3,25\n")
    (tmp_path / "both.csv").write_text("pool,result\n1,+\n2,-\n3,+\n")
    status, out, err = cgt_command(*files, "--results", "second.csv", "--ct-cutoff", 38)
    assert status == 0 and "missing" not in err and "2 of 3 pools positive" in err
    assert out == cgt_command(*files[:-1], "both.csv")[1]
    status, _, err = cgt_command(*files, "--results", "both.csv")
    assert status == 2 and "also gives a result for pool 1, 2" in err


def test_a_failed_control_in_any_file_counts(files, tmp_path):
    (tmp_path / "second.csv").write_text("pool,ct\n3,25\nNTC,30\n")
    with pytest.warns(cgt.io.InputWarning):
        _, results = cgt.io.read_run("design.csv", ["results.csv", "second.csv"], ct_cutoff=38)
    assert [kind for _, kind in results.failed_controls] == ["negative"]
    np.testing.assert_array_equal(results.ct, [np.nan, np.nan, 25])


def test_a_test_is_assumed_to_miss_cases(files, cgt_command):
    assert "sensitivity 0.95 and" in cgt_command(*files)[2]
    assert "no --sensitivity" not in cgt_command(*files, "--sensitivity", 1)[2]
