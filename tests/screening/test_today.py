"""Today's pools and probabilities, from a history."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.screening import Epidemic, Programme, Targeted, simulate, today

pytestmark = pytest.mark.unoptimised

START = np.datetime64("2027-03-01")
HEADER = "date,pool,sample,result"
ROWS = [
    *(f"2027-02-20,1,s{k},neg" for k in range(6)),
    "2027-02-25,1,s9,21.5",
    *(f"2027-03-01,1,s{k},positive" for k in range(3)),
    *(f"2027-03-01,2,s{k},Undetermined" for k in range(3, 6)),
]


@pytest.fixture
def advise(tmp_path, monkeypatch, cgt_command):
    monkeypatch.chdir(tmp_path)
    Path("roster.csv").write_text(
        "sample,household\n" + "".join(f"s{k},h{k // 3}\n" for k in range(18))
    )

    def call(rows, *more):
        Path("history.csv").write_text("\n".join([HEADER, *rows]))
        flags = (
            "--roster roster.csv --history history.csv --date 2027-03-02 --pools 2 --pool-size 4"
        )
        status, _, err = cgt_command(
            "today", *flags.split(), "--out", "sheet.csv", "--risk", "risk.csv", *more
        )
        if status:
            return err
        return [[*csv.DictReader(Path(x).read_text().split())] for x in ("sheet.csv", "risk.csv")]

    return call


@pytest.mark.slow
def test_a_morning_from_the_command(advise):
    sheet, risk = advise(ROWS, "--pick-list", "picks.csv")
    pools = {}
    for row in sheet:
        pools.setdefault(row["pool"], []).append(row["sample"])
    first, second, *retests = pools.values()
    assert first == ["s10", "s11"] and len(second) == 3  # the home of the case, and a whole one
    assert retests == [["s0"], ["s1"], ["s2"]]
    chances = [float(row["probability"]) for row in risk]
    assert chances[9] > 0.9 and risk[9]["today"] == "isolated"
    assert sum(chances[:3]) == pytest.approx(1, abs=0.1) and chances[3] < chances[6] < chances[10]
    assert len(Path("picks.csv").read_text().splitlines()) == 1 + len(sheet)
    assert advise(ROWS[::-1]) == [sheet, risk]
    assert len(advise([])[0]) == 6


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2027-03-03,1,s1,neg", "2027-03-03, which is in the future"),
        ("2027-03-01,7,nobody,neg", "line 15: sample 'nobody' is not among"),
        ("2027-03-01,1,s7,negative", "pool 1 has two results on one date"),
        ("01/03/2027,7,s1,neg", "no date like 2027-03-02"),
    ],
)
def test_a_bad_row_is_named(advise, row, message):
    assert message in advise([*ROWS, row])


def programme(key, policy, assay, days):
    """Each morning of a simulated one: its history so far, the policy's choice, and the truth."""
    epidemic, n = policy.model, policy.model.n_people
    courses, truth = simulate.start(key[None], epidemic)
    state = policy.start(key, Programme(n, assay, 14, 0))
    choose, update, advance = map(jax.jit, (policy.choose, policy.update, simulate.advance))
    released_on, entries = np.zeros(n, int), [np.zeros((4, 0), int)]
    for day in range(days):
        state, testing = choose(state, jnp.int32(day), released_on <= day)
        people, loads = np.asarray(testing.people), np.asarray(truth.loads[:, 0])
        dates, pools, members, positive = np.concatenate(entries, 1)
        history = cgt.io.History([*map(str, range(n))], START + dates, pools, members, positive > 0)
        yield history, people, loads > 0
        tested, found = np.isin(np.arange(n), people), np.zeros(n, bool)
        for k, pool in enumerate(people.reshape(-1, policy.pool_size)):
            positive = loads[pool].mean() > 2 ** (50 - 35.4)
            entries.append(np.stack(np.broadcast_arrays(day, n + k, pool, positive)))
            if positive:
                found[pool] = loads[pool] > 2 ** (50 - 35.4)
                entries.append(np.stack(np.broadcast_arrays(day, pool, pool, found[pool])))
        released_on[found] = day + 14
        state = update(state, tested, found)
        truth = advance(epidemic, courses, truth, (released_on <= day)[:, None], jnp.int32(day))


@pytest.mark.slow
def test_it_chooses_as_the_policy_does_and_is_calibrated():
    homes = cgt.Community.from_sizes([2] * 1000)
    groups = cgt.Groups.from_labels({"home": homes.labels, "class": np.arange(2000) % 100})
    epidemic = Epidemic.from_groups(
        groups, {"home": 0.05, "class": 0.003}, initial=0.005, outside=5e-4
    )
    policy, pcr = (
        Targeted(homes, 40, 10, model=epidemic),
        cgt.CtAssay(noise=0.04, limit=35.4, failure=0.0),
    )
    chances, infected = [], []
    for seed in range(2):
        for day, (history, chosen, truth) in enumerate(
            programme(jax.random.key(seed), policy, pcr, 81)
        ):
            if day and day % 10 == 0:
                advice = today(policy, history, str(START + day), pcr)
                assert np.isin(chosen, np.array(advice.sheet.samples, int)).mean() > 0.9
                chances.append(advice.probabilities)
                infected.append(truth)
    chances, infected = np.ravel(chances), np.ravel(infected)
    decades = np.floor(np.log10(np.clip(chances, 1e-12, 0.999)))
    ratios = {
        decade: infected[decades == decade].sum() / chances[decades == decade].sum()
        for decade in np.unique(decades)
        if max(chances[decades == decade].sum(), infected[decades == decade].sum()) > 10
    }
    assert len(ratios) >= 3 and all(0.5 < ratio < 2 for ratio in ratios.values()), ratios


def test_a_pool_without_a_valid_result_is_left_out(tmp_path):
    rows = "2027-03-01,1,a,invalid", "2027-03-01,1,b,", "2027-03-01,2,c,neg"
    (tmp_path / "history.csv").write_text("\n".join([HEADER, *rows]))
    with pytest.warns(cgt.io.InputWarning, match="no valid result"):
        history = cgt.io.read_history(tmp_path / "history.csv", [*"abc"])
    assert history.members.tolist() == [2]


@pytest.mark.slow
def test_isolation_lasts_its_days_from_the_date_of_the_sample(advise):
    for days, is_away in ((5, False), (6, True)):  # s9 was positive five days ago
        assert (advise(ROWS, "--isolation", days)[1][9]["today"] == "isolated") == is_away
