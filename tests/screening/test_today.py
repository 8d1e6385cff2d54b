"""Today's pools and probabilities, from a history."""

import csv
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.screening import Epidemic, Programme, Targeted, simulate, today
from cgt_jax.screening.positives import PositivePool, given_positives
from tests.reference import enumerate_posterior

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
            "today",
            *flags.split(),
            "--out",
            "sheet.csv",
            "--risk",
            "risk.csv",
            "--course",
            "linear",
            *more,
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
        ("2027-03-01,1,s7,negative", "pool 1 has two results on one date"),
        ("01/03/2027,7,s1,neg", "can be read two ways; pass --date-order"),
        ("March,7,s1,neg", "line 15: 'March' is no date like 2027-03-02"),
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
    chances, infected, agreed = [], [], []
    for seed in range(2):
        for day, (history, chosen, truth) in enumerate(
            programme(jax.random.key(seed), policy, pcr, 81)
        ):
            if day and day % 10 == 0:
                advice = today(policy, history, str(START + day), pcr)
                agreed.append(np.isin(chosen, np.array(advice.sheet.samples, int)).mean())
                chances.append(advice.probabilities)
                infected.append(truth)
    # It starts from another prior than the policy, and keeps households whole, so some days differ.
    assert np.mean(agreed) > 0.9
    chances, infected = np.ravel(chances), np.ravel(infected)
    decades = np.floor(np.log10(np.clip(chances, 1e-12, 0.999)))
    ratios = {
        decade: infected[decades == decade].sum() / chances[decades == decade].sum()
        for decade in np.unique(decades)
        if max(chances[decades == decade].sum(), infected[decades == decade].sum()) > 10
    }
    assert len(ratios) >= 3 and all(0.5 < ratio < 2 for ratio in ratios.values()), ratios


@pytest.mark.slow
def test_isolation_lasts_its_days_from_the_date_of_the_sample(advise):
    for days, is_away in ((5, False), (6, True)):  # s9 was positive five days ago
        assert (advise(ROWS, "--isolation", days)[1][9]["today"] == "isolated") == is_away


def test_positive_pools_are_weighed_as_by_enumeration():
    rng = np.random.default_rng(0)
    prior = rng.dirichlet([30, 1, 1], 6).T
    members = [0, 1, 2], [0, 1, 2], [2, 3], [0, 3, 4]
    pools = [PositivePool(np.array(x), rng.random(3) * [0, 1, 1], 1e-3) for x in members]
    states = np.array([*itertools.product(range(3), repeat=6)])
    joint = prior[states, np.arange(6)].prod(1)
    for pool in pools:
        joint *= 1 - (1 - pool.otherwise) * (1 - pool.shows[states[:, pool.members]]).prod(1)
    exact = [joint @ (states == k) / joint.sum() for k in range(3)]
    np.testing.assert_allclose(given_positives(prior, pools), exact, rtol=1e-9)


class Steady:
    """Every test finds an infection for ten days."""

    def draw(self, key, people):
        return jnp.zeros(people)

    def load(self, drawn, age):
        return jnp.where(age < 10, 1e9, 0.0)

    def infectious_days(self, drawn, age):
        return jnp.minimum(age, 10.0)


def morning(*pools, day=0, **settings):
    """Of eight people who meet nobody, from each pool's day, members and result."""
    homes = cgt.Community.from_sizes([1] * 8)
    model = Epidemic.from_groups(homes, 0.0, initial=0.05, course=Steady())
    entries = [(d, k, i, x) for k, (d, members, x) in enumerate(pools) for i in members]
    days, numbers, members, positive = np.array(entries, int).reshape(-1, 4).T
    history = cgt.io.History([*"abcdefgh"], START + days, numbers, members, positive > 0)
    policy = Targeted(homes, 1, 2, model=model)
    return today(policy, history, str(START + day), cgt.Noise(0.1, 0.02), **settings)


@pytest.mark.slow
def test_the_first_days_results_give_the_true_posterior():
    pools = ([0, 1, 2], 1), ([0, 3, 4], 1), ([4, 5], 0), ([6], 1)
    matrix = [np.isin(range(8), members) for members, _ in pools]
    exact = enumerate_posterior(matrix, [1, 1, 0, 1], np.eye(8), 0.05, 1.0, 0.1, 0.02)[0]
    advice = morning(*((0, *pool) for pool in pools))
    np.testing.assert_allclose(advice.probabilities, exact, atol=0.03)
    assert advice.retests.tolist() == [True] * 4 + [False] * 4
    assert str(advice.released_on[6]) == "2027-03-15" and np.isnat(advice.released_on[0])


@pytest.mark.slow
def test_later_retests_bear_on_a_pool_and_none_is_dropped_in_silence():
    pool = 0, [0, 1, 2], 1
    waiting = morning(pool, (1, [1], 0), (1, [2], 0), day=1, only_retests=True)
    assert waiting.sheet.samples == ["a"]
    assert waiting.probabilities[0] > 1.5 * morning(pool, day=1).probabilities[0]
    assert morning(pool, (0, [0, 1, 2], 0), day=1).retests.sum() == 3
    assert "a" not in morning(pool, day=1, absent=["a"]).sheet.samples
    with pytest.warns(UserWarning, match="no positive retest explains the positive pool 0 of"):
        morning(pool, *((1, [k], 0) for k in range(3)), day=1)
    with_a_leaver = morning((0, [0, -1], 1))
    assert with_a_leaver.retests[0] and not with_a_leaver.isolated[0]


@pytest.mark.slow
def test_a_second_sheet_goes_on_numbering(advise):
    sheet, _ = advise([f"2027-03-02,Pool 7,s{k},pos" for k in range(2)], "--pools", 0)
    assert [tuple(row.values()) for row in sheet] == [("8", "s0"), ("9", "s1")]
