import itertools

import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax.adaptive import CommunityAdaptive, PriorAware, Retest, Session, next_pools, run

FIVES = cgt.Community.from_sizes([5] * 200)


@pytest.mark.slow
def test_prior_aware_is_exact_under_any_rates_and_keeps_its_cap(key):
    community = cgt.Community.from_labels([2, 0, 1, 2, 2, 0, 3, 2, 0])
    patterns = np.array(list(itertools.product([False, True], repeat=9)))
    present = np.random.default_rng(0).random((2, *patterns.shape)) < [[[1]], [[0.7]]]
    for q, p in np.random.default_rng(0).choice([0, 0.01, 0.4, 1], (12, 2, 4)):
        strategy = PriorAware(cgt.ProbabilisticModel(community, q, p), max_pool_size=3)
        outcome = run(key, strategy, patterns, present=present)
        np.testing.assert_array_equal(outcome.calls, patterns & present)
    session = Session(key, PriorAware(cgt.IndependentModel(9, 0.001), max_pool_size=4), 9)
    for size in (4, 4, 1):
        assert [len(pool) for pool in session.pools] == [size]
        session.record([0])
    assert session.done


@pytest.mark.slow
def test_prior_aware_is_near_the_bound_and_never_worse_than_algorithm_1(key):
    rates = np.array([0.05, 0.15, 0.4, 0.6, 0.8, 0.95])
    models = [cgt.ProbabilisticModel(FIVES, 0.032 / p, p) for p in rates]
    infected = np.stack([model.sample(key, (3000,)) for model in models])
    ours = np.array(
        [run(key, PriorAware(m), x).tests.mean() for m, x in zip(models, infected, strict=True)]
    )
    assert (ours[2:4] <= 1.05 * np.array([147.3, 110.5])).all()
    for count in (0, 1, 5):
        assert (ours < run(key, CommunityAdaptive(FIVES, count), infected).tests.mean(1)).all()


@pytest.mark.slow
def test_retesting_halves_the_errors_of_one_round(key):
    work = workloads.build("noisy", 1024)
    outcome = run(key, Retest(work.model, (110, 50, 40), work.noise), work.infected, work.noise)
    assert outcome.tests.max() <= 200 and outcome.rounds.max() == 3
    assert work.error_rate(outcome.calls) <= 0.5 * work.error_rate(work.decode().calls)


def test_next_pools_keep_to_their_limits_and_test_the_doubtful_alone():
    chances = np.r_[0.5, 0.7, 0, 1, np.full(40, 0.01)]
    matrix = next_pools(chances, 6, max_pool_size=7).to_scipy().toarray()
    assert matrix.sum(1).max() <= 7 and matrix.sum(0).max() == 1 and not matrix[:, 2:4].any()
    assert (matrix[matrix[:, :2].any(1)].sum(1) == [1, 1]).all()


@pytest.mark.unoptimised
@pytest.mark.slow
def test_a_plan_keeps_to_its_limits_and_its_sheet_can_be_written(cgt_command):
    rates = ("--sizes", "24x4", "--q", 0.04, "--p", 0.7)
    people = (*rates, "--max-pool-size", 12, "--max-pools-per-sample", 2)
    status, out, _ = cgt_command("plan", *people, "--budget", 22)
    rows = {
        cells[1].strip(): cells for line in out.splitlines() if len(cells := line.split("|")) > 1
    }
    assert status == 0 and {"one round", "two rounds", "individual testing", "Dorfman"} <= set(rows)
    wrong = {
        role: float(rows[role][5].split("%")[0])
        for role in ("one round", "one round, usual weight")
    }
    assert wrong["one round"] < 0.95 * wrong["one round, usual weight"]
    assert "optimized" in rows["one round"][2]
    assert (rows["one round"][7], rows["individual testing"][7]) == (" yes ", " no ")
    flags = out[out.index("--encoder") :].split()
    assert cgt_command("design", *people, *flags)[0] == 0
    with pytest.raises(ValueError, match="either a budget or a target"):
        cgt.experiments.plan(cgt.IndependentModel(5, 0.1))


@pytest.mark.slow
def test_a_plan_keeps_to_a_limit_on_rounds_and_meets_a_target():
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 20), 0.04, 0.7)
    told = []
    rows = cgt.experiments.plan(
        model, target_error=0.002, max_rounds=3, progress=lambda *step: told.append(step)
    )
    assert [done for done, _ in told[:4]] == [0, 1, 2, 3]  # steps of the search for the tests
    for row in rows:
        assert row["conclusive"] != (row["error_rate_low"] <= 0.002 < row["error_rate_high"])
    rows = {row["role"]: row for row in rows}
    one, three = rows["one round"], rows["up to 3 rounds"]
    assert one["meets_goal"] and three["meets_goal"] and three["mean_rounds"] <= 3
    assert three["mean_tests"] < one["mean_tests"] < rows["Dorfman"]["mean_tests"] + 10


@pytest.mark.slow
def test_dilution_makes_pools_smaller(key):
    model = cgt.IndependentModel(96, 0.01)
    weak = cgt.CtAssay(34.5, 0.5, quantitative=False, levels=6)
    plain, diluted = (cgt.encoders.optimized(key, model, 24, x) for x in (cgt.Noise(0.01), weak))
    assert diluted.pool_sizes.max() <= 11 < plain.pool_sizes.max()
