import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cgt_jax as cgt
from benchmarks.adaptive import binary_splitting
from cgt_jax import adaptive
from cgt_jax.adaptive import CommunityAdaptive, run

SMALL = cgt.Community.from_labels([2, 0, 1, 2, 2, 0, 3, 2, 0])
LARGE = cgt.Community.from_labels(
    np.random.default_rng(0).permutation([0] * 40 + [1, 2] * 9 + [*range(3, 15)])
)
PATTERNS = np.array(list(itertools.product([False, True], repeat=9)))


def zero_error(community):
    return {
        "individual": adaptive.Individual(),
        "dorfman": adaptive.Dorfman(4),
        "binary": adaptive.BinarySplitting(),
        "dropping": adaptive.BinarySplitting(drop_cleared=True),
        "hwang": adaptive.Hwang(3),
        "R=0": CommunityAdaptive(community, 0),
        "R=2": CommunityAdaptive(community, 2),
        "R=M": CommunityAdaptive(
            community, 40, adaptive.Dorfman(2), inner_members=adaptive.Hwang(0)
        ),
        "vote": CommunityAdaptive(community, 1, subgroups=3),
        "across": adaptive.AcrossFamilies(community),
        "two-stage": adaptive.TwoStage(cgt.ProbabilisticModel(community, 0.2, 0.5), 5),
    }


@pytest.mark.parametrize("name", zero_error(SMALL))
@pytest.mark.unoptimised
@pytest.mark.slow
def test_every_pattern_is_found_and_a_session_does_the_same(key, name):
    strategy = zero_error(SMALL)[name]
    outcome = run(key, strategy, np.roll(PATTERNS, -0b010010011, 0))
    np.testing.assert_array_equal(outcome.calls, np.roll(PATTERNS, -0b010010011, 0))
    assert outcome.finished.all() and (outcome.rounds <= outcome.tests).all()
    truth, session = PATTERNS[0b010010011], adaptive.Session(key, strategy, 9)
    while not session.done:
        session.record([truth[pool].any() for pool in session.pools])
    np.testing.assert_array_equal(session.calls, truth)
    assert (session.tests, len(session.history)) == (outcome.tests[0], outcome.rounds[0])


@pytest.mark.parametrize("name", ["dropping", "hwang", "vote", "across"])
@given(seed=st.integers(0, 2**30), rate=st.sampled_from([0, 0.05, 0.5, 1]))
@pytest.mark.slow
def test_larger_populations_with_absentees(name, seed, rate):
    infected, present = np.random.default_rng(seed).random((2, 4, 70)) < [[[rate]], [[0.8]]]
    outcome = run(jax.random.key(seed), zero_error(LARGE)[name], infected, present=present)
    np.testing.assert_array_equal(outcome.calls, infected & present)


def test_binary_splitting_counts_equal_a_plain_loops(key):
    infected = np.random.default_rng(0).random((50, 100)) < 0.1
    paper, dropping = (run(key, adaptive.BinarySplitting(d), infected).tests for d in (False, True))
    assert paper.tolist() == [binary_splitting(x)[1] for x in infected]
    assert dropping.mean() < 0.9 * paper.mean()


@pytest.mark.parametrize(
    ("families", "tolerance", "table"),
    [
        (200, 0.03, [[355, 355, 353], [259, 202, 146], [205, 148, 112]]),
        (20, 0.05, [[350, 354, 349], [243, 178, 104], [90, 62, 46]]),
    ],
)
@pytest.mark.slow
def test_mean_tests_match_independent_simulations(key, families, tolerance, table):
    community, p = cgt.Community.from_sizes([1000 // families] * families), np.c_[[0.4, 0.6, 0.8]]
    infected = cgt.ProbabilisticModel(community, 0.032 / p, p).sample(key, (3000, 3))
    strategies = [adaptive.BinarySplitting(), *(CommunityAdaptive(community, r) for r in (1, 50))]
    means = [run(key, strategy, infected).tests.mean(0) for strategy in strategies]
    # The table's own error is `tolerance`, and these trials add about as much.
    np.testing.assert_allclose(means, table, rtol=math.sqrt(2) * tolerance)


def test_hwang_meets_its_bound_and_stops_at_a_low_count(key):
    for count in range(10):
        outcome = run(key, adaptive.Hwang(count, confirm=False), PATTERNS)
        true = PATTERNS.sum(1)
        np.testing.assert_array_equal(outcome.calls, PATTERNS & (PATTERNS.cumsum(1) <= count))
        assert (
            int(outcome.tests[true == count].max()) <= math.log2(math.comb(9, count)) + count + 1e-9
        )


@pytest.mark.slow
def test_stopping_at_the_healthy_members_costs_what_theory_says(key):
    community = cgt.Community.from_sizes([7] * 10)
    infected = cgt.CombinatorialModel(community, 3, 5).sample(key, (4000,))
    plain = run(key, CommunityAdaptive(community, 7), infected)
    early = run(key, CommunityAdaptive(community, 7, healthy_members=2), infected)
    np.testing.assert_array_equal(early.calls, infected)
    saved = (plain.tests - early.tests).mean() / 3
    assert 7 - saved == pytest.approx(cgt.theory.tests_until_healthy(7, 2), rel=0.01)


def test_representatives_can_be_chosen(key):
    def last(key, community):
        return -np.arange(community.n_members)

    assert adaptive.Session(key, CommunityAdaptive(SMALL, select=last), 9).pools == [[2, 6, 7, 8]]


@pytest.mark.slow
@pytest.mark.unoptimised
def test_two_stage_takes_two_rounds_with_any_encoder_and_decoder(key):
    model, noise = (
        cgt.ProbabilisticModel(cgt.Community.from_sizes([5] * 40), 0.05, 0.7),
        cgt.Noise(0.02),
    )
    encoder = functools.partial(cgt.encoders.near_constant_column_weight, weight=3)
    strategy = adaptive.TwoStage(
        model,
        25,
        50,
        representatives=2,
        family_encoder=encoder,
        member_decoder=cgt.LBP(),
        noise=noise,
    )
    infected = model.sample(key, (200,))
    outcome = run(key, strategy, infected, noise)
    assert (outcome.rounds == 2).all() and outcome.tests.mean() < 100
    assert 0 < int((outcome.calls != infected).sum()) < 0.1 * int(infected.sum())


@pytest.mark.slow
@pytest.mark.unoptimised
def test_noise_reaches_each_test_and_searches_still_end(key):
    outcome = run(key, adaptive.Dorfman(3), np.ones((4000, 9), bool), cgt.Noise(0.2))
    assert outcome.calls.mean() == pytest.approx(0.8**2, abs=0.015)
    outcome = run(key, adaptive.BinarySplitting(), PATTERNS, cgt.Noise(0, 1))
    assert outcome.calls.all() and outcome.finished.all()


def test_a_users_strategy_that_never_ends_is_cut_off(key):
    @dataclasses.dataclass
    class Repeat:
        times: int

        def start(self, key, active):
            return jnp.int32(0), active

        def done(self, state):
            return state[0] == self.times

        def propose(self, state):
            return adaptive.Pools.of(jnp.zeros(2, int), 1)

        def update(self, state, results):
            return state[0] + 1, state[1] & results[0]

        def calls(self, state):
            return state[1]

    strategy = Repeat(3)
    assert run(key, strategy, [0, 1]).tests == 3
    strategy.times = -1
    assert not run(key, strategy, [0, 1]).finished


def test_mistakes_are_named_and_lose_nothing(key):
    with pytest.raises(ValueError, match="for 9 members, but was given 4"):
        run(key, CommunityAdaptive(SMALL), np.zeros(4))
    with pytest.raises(TypeError, match="instance"):
        run(key, adaptive.Individual, [0])
    session = adaptive.Session(key, adaptive.Individual(), 2)
    with pytest.raises(ValueError, match="2 pools await"):
        session.record([1])
    session.record([1, 0])
    assert session.calls.tolist() == [True, False]
