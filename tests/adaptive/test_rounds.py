"""``PriorAware`` within a limit on rounds."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.adaptive import PriorAware

RAGGED = cgt.Community.from_labels(np.random.default_rng(0).integers(0, 14, 50))


@pytest.mark.parametrize("rounds", [1, 2, 4])
@pytest.mark.unoptimised
@pytest.mark.slow
def test_every_case_is_found_whatever_the_rates_say(key, rounds):
    model = cgt.ProbabilisticModel(
        RAGGED, np.resize([0, 0.05, 1, 0.2], 14), np.resize([0.7, 1, 0], 14)
    )
    rng = np.random.default_rng(1)
    infected, present = (
        rng.random((64, 50)) < np.linspace(0, 1, 64)[:, None] ** 3,
        rng.random((64, 50)) < 0.9,
    )
    outcome = cgt.adaptive.run(key, PriorAware(model, rounds=rounds), infected, present=present)
    np.testing.assert_array_equal(outcome.calls, infected & present)
    assert outcome.rounds.max() <= rounds and outcome.finished.all()


@pytest.mark.unoptimised
@pytest.mark.slow
def test_pools_keep_to_their_limit(key):
    strategy = PriorAware(cgt.ProbabilisticModel(RAGGED, 0.01, 0.6), 9, 3)
    session, infected = cgt.adaptive.Session(key, strategy, 50), np.arange(50) % 17 == 0
    while not session.done:
        assert max(map(len, session.pools)) <= 9
        session.record([infected[pool].any() for pool in session.pools])
    np.testing.assert_array_equal(session.calls, infected)


@pytest.mark.parametrize(("rounds", "most"), [(3, 140), (5, 128)])
@pytest.mark.slow
def test_few_rounds_come_near_the_bound(key, rounds, most):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([5] * 200), 0.032 / 0.6, 0.6)
    outcome = cgt.adaptive.run(
        key, PriorAware(model, rounds=rounds), model.sample(jax.random.key(1), 1024)
    )
    assert cgt.theory.lower_bound(model) < outcome.tests.mean() <= most
