"""The targeted policy's posterior and choices, against Bayes' rule and a sort in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.adaptive import Dorfman
from cgt_jax.screening import Epidemic, LinearCourse, Programme, Rota, Targeted, run

pytestmark = pytest.mark.unoptimised

PCR = cgt.CtAssay(noise=0.04, limit=35.4, failure=0.0)
HOMES = cgt.Community.from_labels([2, 0, 1, 0, 2, 3, 2, 4])  # person 6 does not fit their pool
FIXED = LinearCourse([0, 8, 0], [(4, 4), (4, 4)])  # a pool of 2 shows it at ages 2.35 to 5.65
POLICY = Targeted(HOMES, 2, 2, model=Epidemic.from_groups(HOMES, 0.4, course=FIXED), max_age=9)


def started(assay, delay):
    return jax.jit(lambda key: POLICY.start(key, Programme(8, assay, jnp.int32(3), delay)))(
        jax.random.key(0)
    )


@pytest.fixture(scope="module")
def state():
    return started(PCR, 1)


def test_a_test_is_worth_the_infectious_days_that_it_prevents(state):
    # Found at the ages 2.5 to 5.5, a day late; isolated for 3 days; infectious until day 8.
    np.testing.assert_allclose(state.detection.value, [0, 0, 3, 3, 2.5, 1.5, 0, 0, 0, 0], atol=1e-5)
    np.testing.assert_allclose(state.detection.positive, [0, 0, 0, 1, 1, 1, 1, 0, 0, 0], atol=0.005)


@pytest.mark.slow
def test_false_positives_are_allowed_for():
    detection = started(cgt.Noise(0.2, 0.3), 0).detection
    assert detection.false_positive == pytest.approx(0.3**2, abs=0.02)
    assert detection.positive[:8].mean() == pytest.approx(0.8**2, abs=0.04)


def test_a_day_of_results_follows_bayes_rule(state):
    random = np.random.default_rng(0)
    prior = random.dirichlet([20] + [1] * 11, 8).T  # susceptible, ten ages, and recovered
    chances = np.r_[0.05, np.linspace(0.1, 0.9, 10), 0.05]
    tested, positive = np.isin(range(8), [0, 1, 2]), np.isin(range(8), [0])
    posterior = prior * np.where(
        tested, np.where(positive, chances[:, None], 1 - chances[:, None]), 1
    )
    posterior /= posterior.sum(0)
    found = prior[0, 0] - posterior[0, 0]
    for age in (3, 2, 1, 0):  # three days before the sample, and one of waiting
        caught = posterior[0] * (HOMES.labels == 2) * -np.expm1(-0.4 * found)
        posterior[1 + age] += caught
        posterior[0] -= caught
    rate = 0.8 * 0.002 + 0.2 * found / prior[0].sum()

    detection = state.detection._replace(
        positive=jnp.array(chances[1:-1]), false_positive=jnp.array(0.05)
    )
    before = state._replace(
        susceptible=jnp.array(prior[0]), ages=jnp.array(prior[1:-1]), detection=detection
    )
    after = jax.jit(POLICY.update)(before, tested, positive)
    np.testing.assert_allclose(after.susceptible, posterior[0] * (1 - rate), rtol=1e-4)
    np.testing.assert_allclose(after.ages, [posterior[0] * rate, *posterior[1:10]], rtol=1e-4)
    np.testing.assert_allclose(after.values, np.array(detection.value) @ after.ages, rtol=1e-4)


def test_households_are_chosen_by_mean_value(state):
    choose, everybody = jax.jit(POLICY.choose), np.ones(8, bool)
    state = state._replace(values=jnp.array([9.0, 4, 5, 4.5, 0, 1, 0, 2]))
    assert choose(state, 0, everybody)[1].people.tolist() == [2, 0, 4, 1]
    assert choose(state, 0, ~np.isin(range(8), [0, 2]))[1].people.tolist() == [1, 3, 7, 5]
    assert choose(state, 0, np.arange(8) == 5)[1].people.tolist() == [5, -1, -1, -1]
    known = state._replace(susceptible=state.susceptible.at[4].set(0))
    assert choose(known, 0, everybody)[1].people.tolist() == [0, 2, 1, 3]
    # Those whose result is awaited go to the back, until it has arrived.
    waiting, _ = choose(state, 0, everybody)
    assert choose(waiting, 1, everybody)[1].people.tolist() == [1, 3, 7, 5]
    # By then person 3 has waited two days, which lifts their household's mean from 4.25 to 4.7.
    assert choose(waiting, 2, everybody)[1].people.tolist() == [2, 1, 3, 0]


def test_nobody_waits_for_ever(state):
    choose, everybody = jax.jit(POLICY.choose), np.ones(8, bool)
    for value, day, first in ((0.5, 9, 2), (0.5, 11, 7), (0.0, 10**8, 7)):
        # Person 7 has waited since day 0, and person 2, whose test is worth 1, not at all.
        waiting = state._replace(
            values=jnp.zeros(8).at[2].set(1).at[7].set(value),
            free_on=jnp.full(8, day).at[7].set(0),
        )
        assert choose(waiting, day, everybody)[1].people[0] == first


@pytest.mark.slow
def test_it_beats_a_rota_of_as_many_pools(key):
    groups = cgt.Groups.from_labels({"home": np.arange(600) // 3, "class": np.arange(600) % 100})
    homes = cgt.Community.from_sizes([3] * 200)
    epidemic = Epidemic.from_groups(groups, {"home": 0.3, "class": 0.03}, initial=0.02)
    rota, targeted = (
        run(key, epidemic, policy, PCR, days=60, runs=32, delay=1)
        for policy in (Rota(7, Dorfman(9, community=homes)), Targeted(homes, 10, 9, model=epidemic))
    )
    prevented = np.sum(np.array(rota.infections - targeted.infections), 1)
    assert prevented.mean() > 5 * prevented.std() / np.sqrt(32)
    assert (targeted.tests >= 10).all() and (targeted.tests[:, 0] == 10).all()
