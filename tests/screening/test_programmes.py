"""The peaked course, R0, and the settings of a real programme, against closed forms."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import cgt_jax as cgt
from cgt_jax.adaptive import Individual
from cgt_jax.screening import Epidemic, LinearCourse, PeakedCourse, Programme, Rota, Targeted, run

pytestmark = pytest.mark.unoptimised

EXAMPLES = Path(__file__).parents[2] / "examples"
HOMES = cgt.Community.from_sizes([4] * 6)


def test_the_peaked_course_is_the_published_one(key):
    course = PeakedCourse()
    drawn = course.draw(key, 4000)
    ages = np.arange(0.01, 40, 0.02)
    loads = np.asarray(jax.vmap(lambda age: course.load(drawn, jnp.full(4000, age)))(ages))
    levels = np.log10(np.maximum(loads, 1))
    onsets = np.asarray(course.symptom_onset(drawn))
    assert np.isfinite(onsets).mean() == pytest.approx(0.35, abs=0.02)
    np.testing.assert_allclose(np.percentile(levels.max(0), [0, 50, 100]), [7, 9, 11], atol=0.1)
    assert ages[(loads > 0).argmax(0)].mean() == pytest.approx(3, abs=0.03)
    falling = ((levels > 6) & (ages[:, None] > ages[levels.argmax(0)])).sum(0) * 0.02
    assert falling[np.isinf(onsets)].mean() == pytest.approx(6.5, abs=0.1)
    assert falling[np.isfinite(onsets)].mean() == pytest.approx(8, abs=0.15)
    areas = np.cumsum(np.maximum(levels - 6, 0) * (ages[:, None] < onsets), 0) * 0.02 / 3
    for k in (200, 350, 1999):
        found = course.infectious_days(drawn, jnp.full(4000, ages[k] + 0.01))
        np.testing.assert_allclose(found, areas[k], atol=0.02)


def test_r0_of_households_is_the_closed_form():
    ten_days = LinearCourse([0, 6], [(10, 10)], 0)
    epidemic = Epidemic.from_groups(HOMES, 0.05, course=ten_days)
    assert epidemic.r0 == pytest.approx(3 * (1 - np.exp(-0.5)))
    weekdays = Epidemic.from_groups(HOMES, 0.07, course=ten_days, days="mon-fri")
    assert weekdays.r0 == pytest.approx(epidemic.r0)
    with pytest.raises(ValueError, match="it would be 3"):
        epidemic.with_r0(3.5)


@pytest.mark.slow
def test_an_outbreak_has_the_final_size_of_its_r0_and_the_ill_stay_away(key):
    crowd = cgt.Community.from_sizes([600])
    epidemic = Epidemic.from_groups(crowd, 0.01, initial=0.03, course=PeakedCourse()).with_r0(2.0)
    outcome = run(key, epidemic, days=150, runs=128, isolation=5)
    share = optimize.brentq(lambda z: 1 - z - 0.97 * np.exp(-2 * z), 0.1, 1)
    assert outcome.infections.sum(1).mean() / 600 == pytest.approx(share, abs=0.01)
    assert outcome.isolated.sum() / outcome.infections.sum() == pytest.approx(0.35 * 5, rel=0.03)


def test_tests_follow_the_week_and_those_who_take_part(key):
    nobody = Epidemic.from_groups(HOMES, 0.0, initial=0.0)
    rota = Rota(2, Individual(), participation=0.75, days="mon,thu,fri")
    outcome = run(key, nobody, rota, days=14, runs=64)
    tests = np.asarray(outcome.tests)
    assert np.flatnonzero(tests.any(0)).tolist() == [0, 3, 4, 7, 10, 11]
    assert (tests[:, [0, 3]] == tests[:, [4, 7]]).all() and (tests[:, 0] != tests[:, 3]).any()
    assert tests[:, [0, 3]].sum(1).mean() == pytest.approx(18, abs=0.7)
    np.testing.assert_allclose(outcome.cost(2.5), 2.5 * tests.sum(1))


@pytest.mark.slow
def test_a_class_meets_on_its_days_and_a_home_is_quarantined(key):
    groups = cgt.Groups.from_labels({"home": HOMES.labels, "class": np.arange(24) % 2})
    first = np.arange(24) == 0
    epidemic = Epidemic.from_groups(
        groups, {"home": 0, "class": 1e29}, initial=first, days={"class": "wed"}
    )
    assert run(key, epidemic, days=5, runs=2).infections[0].tolist() == [1, 0, 11, 0, 0]
    outcome = run(
        key,
        epidemic,
        Rota(1, Individual()),
        days=10,
        runs=2,
        isolation=30,
        quarantine=HOMES,
        quarantine_days=6,
    )
    assert outcome.isolated[0].tolist() == [4] * 6 + [1] * 4
    assert outcome.days_lost().tolist() == [4 * 5 + 3] * 2


@pytest.mark.slow
def test_targeting_heeds_infections_from_outside_and_takes_a_programme_made_by_hand(key):
    model = Epidemic.from_groups(HOMES, 0.1, initial=0.0, outside=5e-4)
    policy = Targeted(HOMES, 1, 10_000, model=model)
    state = policy.start(key, Programme(24, None, 14, 0))
    update = jax.jit(policy.update)
    for _ in range(40):
        state = update(state, np.ones(24, bool), np.zeros(24, bool))
    np.testing.assert_allclose(state.ages[0], 5e-4, rtol=0.01)
    assert sorted(policy.choose(state, jnp.int32(40), jnp.ones(24, bool))[1].people) == [*range(24)]


def test_the_published_effects_of_frequency_limit_and_delay():
    left = runpy.run_path(str(EXAMPLES / "larremore.py"))["transmission_left"]
    random, n, days = np.random.default_rng(0), 20_000, np.arange(42)[:, None]
    start = random.uniform(2.5, 3.5, n)
    top_at = start + np.minimum(0.5 + random.gamma(1.5, size=n), 3)
    top = random.uniform(7, 11, n)
    ill, onset = random.random(n) < 0.35, random.uniform(0, 3, n)
    fall = (top - 6) / (random.uniform(4, 9, n) + ill * onset)
    levels = top - np.abs(days - top_at) * np.where(
        days < top_at, (top - 3) / (top_at - start), fall
    )
    spread = np.maximum(levels - 6, 0) * ~(ill & (days >= top_at + onset))
    tested = days % 5 == random.integers(5, size=n)
    for limit in (3, 6):
        found = np.logical_or.accumulate(tested & (levels >= limit))
        assert left(5, 10**limit) == pytest.approx(spread[~found].sum() / spread.sum(), abs=0.01)
    assert left(5, 1e3, delay=2) > left(5, 1e6) > left(3, 1e6)
