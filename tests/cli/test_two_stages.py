"""Pool households whole, retest the positive pools, and call everybody, with no file edited."""

import csv
import functools
import re
from pathlib import Path

import numpy as np
import pytest

from cgt_jax.adaptive.classic import pack
from cgt_jax.experiments.forecast import fewest_pools, pools_for

pytestmark = pytest.mark.unoptimised

SIZES = 6, 4, 5, 5, 4, 4, 2, 4, 3, 3, 3, 3, 2, 2, 3, 3, 2, 2, 1, 1
HOMES = np.repeat(np.arange(len(SIZES)), SIZES)
NOISE = "--sensitivity", 0.95, "--specificity", 0.99
PEOPLE = "--roster", "roster.csv", "--q", 0.02, "--p", 0.3, *NOISE


def table(name):
    with Path(name).open() as file:
        return [*csv.DictReader(file)]


@pytest.fixture(autouse=True)
def _roster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"K{k},H{home},R7,{'ABCDEFGH'[k // 12]}{k % 12 + 1}" for k, home in enumerate(HOMES)]
    Path("roster.csv").write_text("\n".join(["Student ID,Household,Rack,Position", *rows]))


def run_the_robot(picks, infected_wells, results):
    """Write the export, by well, of the transfers in a pick list."""
    hit = {}
    for row in table(picks):
        well = row["Destination Well"]
        hit[well] = hit.get(well, False) or row["Source Well"] in infected_wells
    lines = [f"{well},{25 if positive else 'Undetermined'}" for well, positive in hit.items()]
    Path(results).write_text("\n".join(["Well,Ct", *lines]))


@pytest.mark.slow
def test_from_a_roster_to_final_calls(cgt_command):
    robot = "--robot", "echo", "--volume", 2.5
    arguments = "--encoder", "households", "--max-pool-size", 10, "--pick-list", "picks.csv"
    status, _, err = cgt_command("design", *PEOPLE, *arguments, *robot)
    pools = np.array([int(row["Pool"]) for row in table("picks.csv")])
    assert status == 0 and pools.max() == 7 and np.bincount(pools).max() == 10
    assert all(len(set(pools[home == HOMES])) == 1 for home in HOMES)
    clean = [
        np.prod([0.98 + 0.02 * 0.7 ** SIZES[home] for home in set(HOMES[pools == pool])])
        for pool in range(1, 8)
    ]
    retests = np.bincount(pools)[1:] @ (0.95 - 0.94 * np.array(clean))
    assert float(re.search(r"expect ([\d.]+) retests", err)[1]) == pytest.approx(retests, abs=0.25)

    cases = {"K1": "A2", "K2": "A3", "K60": "F1"}
    run_the_robot("picks.csv", cases.values(), "first.csv")
    first = "--results", "first.csv", *PEOPLE, "--doubt", 0.4, "--out", "calls.csv"
    second = "--next-round", "both.csv", "--pick-list", "retests.csv", *robot
    assert cgt_command("decode", "--design", "picks.csv", *first, *second)[0] == 0
    suspects = {f"K{k}" for k in np.flatnonzero(np.isin(pools, pools[[1, 60]]))}
    assert {row["sample"] for row in table("calls.csv") if row["retest"] == "yes"} == suspects
    transfers = table("retests.csv")
    assert sorted(row["Sample ID"] for row in transfers) == sorted(suspects)
    assert len({row["Destination Well"] for row in transfers}) == len(suspects)

    run_the_robot("retests.csv", cases.values(), "second.csv")
    assert cgt_command("decode", "--design", "both.csv", "--results", "second.csv", *first)[0] == 0
    calls = table("calls.csv")
    assert {row["sample"] for row in calls if row["call"] == "positive"} == set(cases)
    assert {row["retest"] for row in calls} == {"no"}


def test_a_sample_whose_transfer_failed_is_retested_and_pools_stay_named_by_well(cgt_command):
    rows = "C3,E5,5", "C4,E5,5", "C6,E6,0"
    Path("picks.csv").write_text("\n".join(["Source Well,Destination Well,Volume", *rows]))
    Path("first.csv").write_text("Well,Ct\nE5,Undetermined\nE6,Undetermined\n")
    Path("second.csv").write_text("Well,Ct\nF6,Undetermined\n")
    files = "--results", "first.csv", "--prevalence", 0.05, *NOISE
    _, _, err = cgt_command("decode", "--design", "picks.csv", *files, "--next-round", "both.csv")
    assert "retest: C6\n" in err and "test pools F6 to F6" in err
    _, _, err = cgt_command("decode", "--design", "both.csv", *files, "--results", "second.csv")
    assert "0 of 3 pools positive" in err and "retest: nobody" in err


@pytest.mark.parametrize(
    ("results", "retest"),
    [
        ("1,+\n2,-\n3,invalid\n4,invalid", "b, c"),  # the suspects that no pool clears
        ("1,+\n2,-\n3,-\n4,invalid", "b, c"),  # all are cleared, but these not alone
        ("1,+\n2,-\n3,-\n4,-", "c"),
    ],
)
def test_the_suspects_of_a_positive_pool_that_no_call_explains(cgt_command, results, retest):
    Path("design.csv").write_text("pool,sample\n1,a\n1,b\n1,c\n2,a\n3,b\n3,c\n4,b\n")
    Path("results.csv").write_text(f"pool,result\n{results}\n")
    files = "--design", "design.csv", "--results", "results.csv"
    _, _, err = cgt_command("decode", *files, "--prevalence", 0.001, *NOISE, "--doubt", 0.5)
    assert f"retest: {retest}\n" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give --tests"),
        (("--encoder", "households"), "needs --max-pool-size"),
        (("--encoder", "households", "--max-pool-size", 10, "--tests", 6), "need 7 pools"),
        (("--tests", 9, "--robot", "tecan", "--pick-list", "x.csv"), "a .gwl file"),
        (("--tests", 9, "--robot", "echo", "--pick-list", "x.csv"), "in microlitres"),
        (("--tests", 9, "--robot", "hand"), "echo, opentrons, tecan"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(cgt_command, arguments, message):
    status, _, err = cgt_command("design", *PEOPLE, *arguments, "--out", "sheet.csv")
    assert status == 2 and message in err and not Path("sheet.csv").exists()


@functools.cache
def fewest_by_search(sizes, rooms, capacity):
    if not sizes:
        return len(rooms)
    first, *rest = sizes
    options = [(*rooms[:k], x - first, *rooms[k + 1 :]) for k, x in enumerate(rooms) if x >= first]
    options.append((*rooms, capacity - first))
    return min(fewest_by_search(tuple(rest), tuple(sorted(x)), capacity) for x in options)


def test_households_fill_the_fewest_pools_also_where_best_fit_does_not():
    rng, improved = np.random.default_rng(0), 0
    for _ in range(60):
        sizes = rng.integers(2, 6, 11)
        homes = rng.permutation(np.repeat(np.arange(11), sizes))
        pools = fewest_pools(homes, 10)
        assert pools.max() + 1 == fewest_by_search(tuple(sizes.tolist()), (), 10)
        assert np.bincount(pools).max() <= 10 and len({*zip(homes, pools, strict=True)}) == 11
        improved += pools.max() < pack(homes, 10, 0 * homes)[0].max()
    assert improved


@pytest.mark.parametrize("tests", [None, 12, 9, 4])
def test_a_round_spends_its_tests_on_the_suspects_alone(tests):
    suspects = np.arange(48) < 12
    pools = pools_for(suspects, np.where(suspects, 0.0975, 0.001), tests, 12)
    assert len(pools) == (tests or 12)
    assert sorted(member for pool in pools for member in pool) == [*range(12)]


def test_a_worklist_s_retests_stay_on_its_plates_of_384(cgt_command):
    transfers = [f"A;T;;384 Well;{k};;5\nD;P;;384 Well;1;;5\nW;\n" for k in (17, 18)]
    Path("picks.gwl").write_text("".join(transfers))
    Path("first.csv").write_text("Well,result\nA1,positive\n")
    files = "--design", "picks.gwl", "--results", "first.csv", "--prevalence", 0.05, *NOISE
    second = "--next-round", "both.csv", "--pick-list", "retests.gwl", "--volume", 5
    assert cgt_command("decode", *files, *second)[0] == 0
    assert re.findall(r"(?m)^A;T;;;(\d+)", Path("retests.gwl").read_text()) == ["17", "18"]
