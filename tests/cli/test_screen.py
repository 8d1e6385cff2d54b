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

pytestmark = pytest.mark.usefixtures("quick_compile")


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
    assert status == 0 and "a model's results" in table and plot.read_bytes()[1:4] == b"PNG"
    assert "--hazard class=0.0286" in notes and "the groups under 'household'" in notes

    groups = cgt.io.read_roster(roster).community
    rates = {"class": 0.2 / 7, "household": 0.4}
    epidemic = cgt.screening.Epidemic.from_groups(groups, rates, initial=0.2, outside=0.01)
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
    assert status == 0 and "of 232 people" in notes and "a log of times" in notes
    none, often, weekly, targeted_often, targeted = (float(x["infections"]) for x in rows_of(out))
    assert none > weekly > often and weekly > targeted > targeted_often
