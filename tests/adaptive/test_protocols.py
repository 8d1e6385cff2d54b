"""The protocols that labs run, against enumeration; and strategies under any assay."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cgt_jax as cgt
from cgt_jax import adaptive, theory
from cgt_jax.adaptive import ArrayTesting, Dorfman, Hierarchical, Session
from cgt_jax.encoders.search import Limits
from cgt_jax.experiments.planner import Candidates, _simulate

pytestmark = pytest.mark.unoptimised

NOISE = cgt.Noise(0.125, 0.0625)


def positive(members, truth):
    return 0.875 if any(truth[i] for i in members) else 0.0625


def by_enumeration(n, prevalence, protocol):
    """``protocol(truth)`` gives the expected tests, and each member's chance of a positive call."""
    tests = found = flagged = 0
    for truth in map(np.array, itertools.product([False, True], repeat=n)):
        chance = np.where(truth, prevalence, 1 - prevalence).prod()
        spent, calls = protocol(truth)
        tests += chance * spent
        found, flagged = found + chance * calls[truth].sum(), flagged + chance * calls[~truth].sum()
    return tests / n, found / n / prevalence, 1 - flagged / n / (1 - prevalence)


def nested(members, sizes, truth):
    chance = positive(members, truth)
    if len(members) == 1:
        return 1, np.array([chance])
    size, *rest = (x for x in sizes if x < len(members))
    parts = [nested(members[k : k + size], rest, truth) for k in range(0, len(members), size)]
    return 1 + chance * sum(x for x, _ in parts), chance * np.concatenate([x for _, x in parts])


def array(truth):
    grid, alone = np.arange(6).reshape(2, 3), 0
    chances = np.array([positive(line, truth) for line in (*grid, *grid.T)])
    for lines in map(np.array, itertools.product([False, True], repeat=5)):
        rows, columns = lines[:2], lines[2:]
        chosen = np.outer(rows | ~rows.any(), columns | ~columns.any()) & lines.any()
        alone += np.where(lines, chances, 1 - chances).prod() * chosen.ravel()
    return 5 + alone.sum(), alone * [positive([i], truth) for i in range(6)]


@pytest.mark.parametrize("sizes", [(1,), (5, 1), (6, 3, 1), (7, 3, 2, 1), None])
def test_closed_forms_and_simulation_match_enumeration(sizes):
    if sizes is None:
        n, strategy, formula = 6, ArrayTesting(2, 3), theory.array_testing(0.2, 2, 3, NOISE)
        exact = by_enumeration(n, 0.2, array)
    else:
        n, strategy, formula = sizes[0], Hierarchical(sizes), theory.hierarchical(0.2, sizes, NOISE)
        exact = by_enumeration(n, 0.2, lambda truth: nested(range(n), sizes, truth))
    np.testing.assert_allclose(formula, exact, rtol=1e-9)
    infected = np.random.default_rng(0).random((20_000, 3 * n)) < 0.2
    outcome = adaptive.run(jax.random.key(0), strategy, infected, NOISE)
    calls = np.asarray(outcome.calls)
    seen = outcome.tests.mean() / (3 * n), calls[infected].mean(), 1 - calls[~infected].mean()
    np.testing.assert_allclose(seen, exact, atol=0.008)


@pytest.mark.parametrize(
    "make",
    [
        lambda **x: Dorfman(6, **x),
        lambda **x: Hierarchical((12, 6, 1), **x),
        lambda **x: ArrayTesting(3, 6, **x),
    ],
)
def test_families_stay_together_and_nobody_is_missed(make):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(10), [4, 2, 5, 1, 3, 3, 14, 2, 1, 1]))
    strategy, truth = make(community=cgt.Community.from_labels(labels)), rng.random(36) < 0.15
    session = Session(jax.random.key(0), strategy, 36)
    size = getattr(strategy, "sizes", [6])[0]
    first = session.pools[: 36 // size]
    assert sorted(itertools.chain(*first)) == [*range(36)]
    for family, members in enumerate(np.bincount(labels)):
        assert sum(family in labels[pool] for pool in first) == -(-members // size)
    while not session.done:
        session.record([truth[pool].any() for pool in session.pools])
    np.testing.assert_array_equal(session.calls, truth)


@pytest.mark.slow
def test_a_weak_sample_is_missed_in_every_round():
    """With one load, whoever is found in a pool of 8 is found alone too."""
    assay = cgt.CtAssay(35.0, 3.0, noise=0.0, limit=38.0, failure=0.0)
    infected = np.tile(np.arange(16) == 3, (8000, 1))
    community = cgt.Community.from_sizes([2] * 8)
    for strategy, largest in (
        (Hierarchical((8, 2, 1)), 8),
        (adaptive.AcrossFamilies(community, Dorfman(4)), 4),
    ):
        calls = adaptive.run(jax.random.key(0), strategy, infected, assay).calls
        assert calls[:, 3].mean() == pytest.approx(
            norm.cdf(38 - np.log2(largest), 35, 3), abs=0.015
        )
        assert not calls[~infected].any()


@dataclass(frozen=True)
class SmallPoolsOnly:
    """It reads 5 from a pool of up to 4 that is hit, and else 1."""

    def simulate(self, key, design, infected):
        return jnp.where(cgt.measure(key, design, infected) & (design.pool_sizes <= 4), 5.0, 1.0)

    def log_likelihoods(self, design, readings):
        return -((readings - 1) ** 2), -((readings - 5) ** 2)


@dataclass(frozen=True)
class Fixed:
    """Pools of 5 and of 2, and one member in many pools, which a design stores apart."""

    def start(self, key, active):
        return jnp.bool_(False), jnp.zeros(40, bool)

    def done(self, state):
        return state[0]

    def propose(self, state):
        with jax.ensure_compile_time_eval():
            return adaptive.Pools(
                cgt.Design.from_pools([range(5), *([0, k] for k in range(1, 40))], 40)
            )

    def update(self, state, results):
        return jnp.bool_(True), results

    def calls(self, state):
        return state[1]


@pytest.mark.slow
def test_a_users_assay_sees_the_members_of_mixed_samples():
    def calls(strategy, n):
        return adaptive.run(jax.random.key(0), strategy, np.arange(n) == 1, SmallPoolsOnly()).calls

    for size, found in ((2, True), (3, False)):  # the search starts on both families at once
        strategy = adaptive.CommunityAdaptive(cgt.Community.from_sizes([size] * 2), size)
        assert calls(strategy, 2 * size)[1] == found
    assert np.flatnonzero(calls(Fixed(), 40)).tolist() == [1]


def test_a_session_takes_ct_values_and_refuses_impossible_ones():
    session = Session(jax.random.key(0), Dorfman(2), 4, cgt.CtAssay())
    with pytest.raises(ValueError, match="Ct values above 0"):
        session.record([0, 1])
    session.record([np.inf, 31.5])
    session.record([30.4, np.inf])
    assert session.calls.tolist() == [False, False, True, False] and session.history[0] == [
        np.inf,
        31.5,
    ]


@pytest.mark.slow
def test_retest_gains_from_ct_values_in_run_and_in_a_session():
    model, key = cgt.IndependentModel(60, 0.08), jax.random.key(0)
    infected, errors = model.sample(key, (256,)), []
    for quantitative in (False, True):
        assay = cgt.CtAssay(25.0, levels=12, quantitative=quantitative)
        strategy = adaptive.Retest(model, (20, 6), assay, decoder=cgt.LBP(blocks=1))
        errors.append((adaptive.run(key, strategy, infected, assay).calls != infected).mean())
    assert errors[1] < 0.7 * errors[0]
    with pytest.raises(ValueError, match="same kind of assay"):
        adaptive.run(key, strategy, infected)
    session = Session(key, strategy, 60)
    while not session.done:
        session.record([22 + np.log2(len(pool)) if 7 in pool else np.inf for pool in session.pools])
    assert np.flatnonzero(session.calls).tolist() == [7]


@pytest.mark.slow
def test_the_planner_offers_the_textbooks_sizes_and_several_rounds_under_dilution():
    offer = Candidates(cgt.IndependentModel(960, 0.0193), cgt.Noise(), Limits(None, None))
    assert [x.settings for x in offer.hierarchical(3)] == [{"sizes": "16,4,1"}]
    assert not offer.hierarchical(2)
    assay = cgt.CtAssay(33.0, quantitative=False, levels=8)
    offer = Candidates(cgt.IndependentModel(48, 0.03), assay, Limits(None, None))
    assert [x.method for x in offer.several_rounds(20, 2)] == ["retest"]
    both = [offer.individual(), *offer.dorfman()]
    rows = _simulate(offer, both, 0, 1, lambda done: None)
    alone, pooled = (rows[id(x)]["false_negative_rate"] for x in both)
    assert pooled > alone + 0.05
