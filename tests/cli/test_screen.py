"""``cgt screen``."""

import collections
import csv
import gzip
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import cgt_jax as cgt

pytestmark = pytest.mark.unoptimised


@pytest.fixture
def roster(tmp_path):
    lines = [f"s{k},c{k % 3},h{k // 2}" for k in range(24)]
    (path := tmp_path / "roster.csv").write_text("\n".join(["sample,class,household", *lines]))
    return path


def rows_of(path):
    with path.open() as file:
        return [*csv.DictReader(file)]


@pytest.mark.slow
def test_the_table_and_the_figure_are_those_of_the_library(
    cgt_command, roster, tmp_path, monkeypatch
):
    figures, draw = [], cgt.plots.screening
    monkeypatch.setattr(cgt.plots, "screening", lambda x: figures.append(draw(x)) or figures[0])
    flags = (
        "--every 2 --pool-size 4 --policy households --hazard household=0.4 --initial 0.2 "
        "--outside 0.01 --days 20 --runs 8 --isolation 5 --delay 1 --seed 3 --ct-cutoff 37"
    )
    out, plot = tmp_path / "out.csv", tmp_path / "out.png"
    status, table, notes = cgt_command(
        "screen", "--roster", roster, *flags.split(), "--out", out, "--plot", plot
    )
    assert status == 0, notes
    assert "a model's results" in table and plot.read_bytes()[1:4] == b"PNG"
    assert "--hazard class=0.0286" in notes and "the groups under 'household'" in notes

    groups = cgt.io.read_roster(roster).community
    rates = {"class": 0.2 / 7, "household": 0.4}
    epidemic = cgt.screening.Epidemic.from_groups(
        groups, rates, initial=0.2, outside=0.01, course=cgt.screening.PeakedCourse()
    )
    homes = cgt.Community.from_labels(groups.labels[1])
    rota = cgt.screening.Rota(2, cgt.adaptive.Dorfman(4, community=homes))
    assay = cgt.CtAssay(noise=0.04, limit=37, failure=0.0)
    untested, outcome = (
        cgt.screening.run(jax.random.key(3), epidemic, x, assay, 20, 8, 5, 1) for x in (None, rota)
    )
    counts = {
        "infections": outcome.infections,
        "prevented": untested.infections - outcome.infections,
        "tests": outcome.tests,
        "isolation_days": outcome.isolated,
    }
    _, row = rows_of(out)
    for name, daily in counts.items():
        sums = np.sum(np.array(daily), 1)
        expected = [sums.mean(), *stats.ttest_1samp(sums, 0).confidence_interval()]
        assert [float(row[name + x]) for x in ("", "_low", "_high")] == pytest.approx(expected)
    assert f"| households | 2 | 4 | {float(row['infections']):.1f} ± " in table
    totals, daily = figures[0].axes
    point = totals.containers[1][0].get_xydata()[0]
    assert point == pytest.approx([float(row["tests"]), float(row["infections"])])
    np.testing.assert_allclose(daily.lines[1].get_ydata(), outcome.infections.mean(0))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--every 0", "--every takes whole numbers"),
        ("--pool-size 5,ten", "--pool-size takes whole numbers"),
        ("--policy best", "--policy takes random, households, targeted"),
        ("--hazard 0.1", "class=RATE, household=RATE"),
        ("--hazard class=0.1 --hazard class=0.2", "given twice for a class"),
        ("--group class --hazard class=0.1", "takes a bare RATE"),
        ("--hazard class=-1", "not negative"),
        ("--initial 5%", "as 0.05 for 5%"),
        ("--hazard class=1e35", "is too large"),
        ("--test-days weekdays", "such as mon-fri"),
        ("--pool-by street", "--pool-by takes one of class, household"),
        ("--sensitivity 0.8 --ct-cutoff 30", "leave out --sensitivity"),
        ("--plot figure.doc", "cannot be saved as .doc"),
        ("--out ROSTER", "would overwrite"),
        ("--contacts CONTACTS", "line 2: s99 is not in the roster"),
    ],
)
def test_mistakes_are_named_before_anything_runs(cgt_command, roster, tmp_path, flags, message):
    (contacts := tmp_path / "contacts.csv").write_text("s1,s2\ns3,s99\n")
    words = [{"ROSTER": roster, "CONTACTS": contacts}.get(x, x) for x in flags.split()]
    status, table, notes = cgt_command("screen", "--roster", roster, *words)
    assert (status, table) == (2, "") and message in notes


def test_on_a_small_roster_targeting_samples_no_more_than_the_rota(cgt_command, roster):
    flags = "--every 8 --pool-size 1,20 --policy targeted --initial 0 --days 16 --runs 2"
    policies = []

    def run(key, epidemic, policy, assay, **settings):
        policies.append(policy)
        return cgt.screening.Outcome(*np.ones((3, 2, 16), int), np.ones(2, bool))

    with mock.patch.object(cgt.screening, "run", run):
        status, _, notes = cgt_command("screen", "--roster", roster, *flags.split())
    assert status == 0 and [(x.pools, x.pool_size) for x in policies[1:]] == [(3, 1), (1, 3)]
    assert "--every 8 samples about 3 a day" in notes and "100% of the runs" in notes


@pytest.mark.slow
def test_a_real_workplace(cgt_command, real_data, tmp_path):
    log, roster = (real_data / "workplace" / x for x in ("contacts.dat.gz", "departments.txt"))
    contacts = cgt.io.read_contacts(log)
    lines = gzip.decompress(log.read_bytes()).decode().splitlines()
    expected = collections.Counter(frozenset(line.split()[1:]) for line in lines)
    pairs = [frozenset(contacts.people[k] for k in pair) for pair in contacts.pairs]
    assert (
        len(contacts.people) == 217 and dict(zip(pairs, contacts.weights, strict=True)) == expected
    )

    flags = "--every 2,7 --policy households,targeted --initial 0.03 --runs 32 --days 60"
    out = tmp_path / "out.csv"
    status, _, notes = cgt_command(
        "screen", "--contacts", log, "--roster", roster, *flags.split(), "--out", out
    )
    assert status == 0 and "of 232 people" in notes and "times from '1'" in notes
    none, often, weekly, targeted_often, targeted = (float(x["infections"]) for x in rows_of(out))
    assert none > weekly > often and weekly > targeted > targeted_often


@pytest.mark.slow
def test_pooled_pcr_beside_antigen_tests(cgt_command, roster, tmp_path):
    flags = (
        "--course peaked --r0 1.5 --initial 0.1 --contact-days class=mon-fri --test-days mon-fri "
        "--every 5 --policy network --pool-size 4 --antigen-days mon,thu --quarantine household "
        "--price 30 --antigen-price 5 --days 14 --runs 8"
    )
    status, table, notes = cgt_command(
        "screen", "--roster", roster, *flags.split(), "--out", tmp_path / "x.csv"
    )
    assert status == 0 and "R0 is 1.50 (--r0), and the attack rate within households is" in notes
    _, pooled, antigen = rows_of(tmp_path / "x.csv")
    assert 70 < float(antigen["tests"]) <= 96 and float(pooled["tests"]) < 30
    for row, price in ((pooled, 30), (antigen, 5)):
        assert float(row["cost"]) == pytest.approx(price * float(row["tests"]))
        assert 0 < float(row["days_lost"]) < float(row["isolation_days"])
        assert (
            float(row["infections_p10"]) < float(row["infections"]) < float(row["infections_p90"])
        )
    assert "10th to 90th percentile" in table


@pytest.mark.slow
def test_a_sheet_and_calls_from_contacts_alone(cgt_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "contacts.csv").write_text("i,j,minutes\na,c,600\nb,d,600\nc,d,1\n")
    network = "--contacts", "contacts.csv", "--hazard-per-unit", 0.01, "--prevalence", 0.1
    assert cgt_command("design", *network, "--max-pool-size", 2, "--out", "sheet.csv")[0] == 0
    pools = {row["sample"]: row["pool"] for row in rows_of(tmp_path / "sheet.csv")}
    assert pools["a"] == pools["c"] != pools["b"] == pools["d"]

    (tmp_path / "design.csv").write_text("pool,sample\n1,a\n2,b\n")
    (tmp_path / "results.csv").write_text("pool,result\n1,1\n2,0\n")
    files = "--design", "design.csv", "--results", "results.csv", "--out", "calls.csv"
    assert cgt_command("decode", *network, *files, "--sensitivity", 1)[0] == 0
    calls = rows_of(tmp_path / "calls.csv")
    assert [row["status"] for row in calls] == ["positive", "negative", "not tested", "not tested"]
    assert float(calls[2]["probability"]) > 0.99 and float(calls[3]["probability"]) < 0.01
