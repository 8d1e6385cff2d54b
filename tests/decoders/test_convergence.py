"""``converged`` means that more passes would not change the answer."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads

KERNELS = ["cpu", "portable"]
BOUND = 0.02  # on what ten times the passes may move a probability; docs/decoding.md states it


def class_and_outsider(size):
    """They share one pool, and every pupil is retested."""
    design = cgt.Design.from_pools([range(size + 1), *([i] for i in range(size))], size + 1)
    return design, cgt.Community.from_sizes([size, 1])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("size", [pytest.param(40, marks=pytest.mark.slow), 150])
@pytest.mark.unoptimised
def test_pupils_who_explain_a_pool_leave_the_outsider_at_the_prior(size, kernel):
    design, community = class_and_outsider(size)
    grid = itertools.product([0.01, 0.05, 0.3], [0.1, 0.3, 0.6, 0.9, 0.99], range(1, 13))
    q, p, cases = np.array(list(grid)).T[..., None]
    results = np.arange(size + 1)[None] <= cases
    model = cgt.ProbabilisticModel(community, q, p)
    posterior = cgt.decode(design, results, model, decoder=cgt.FamilyBP(kernel=kernel))
    assert posterior.converged.all()
    np.testing.assert_allclose(posterior.members, np.c_[results[:, 1:], q * p], atol=1e-3)


@pytest.mark.unoptimised
@pytest.mark.slow
def test_the_likelihood_of_a_class_that_is_mostly_cleared():
    design, community = class_and_outsider(150)
    cases = np.arange(1, 13)

    def value(q):
        model = cgt.ProbabilisticModel(community, q, 0.6)
        return cgt.log_likelihood(design, np.arange(151)[None] <= cases[:, None], model)

    exact = np.log(0.05) + cases * np.log(0.6) + (150 - cases) * np.log(0.4)
    np.testing.assert_allclose(value(0.05), exact, atol=2e-3)
    np.testing.assert_allclose(jax.grad(lambda q: value(q).mean())(0.05), 1 / 0.05, rtol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.unoptimised
def test_lbp_is_right_or_says_that_its_messages_have_reached_their_bounds(kernel):
    design, community = class_and_outsider(150)
    p = np.array([[0.02], [0.6]])
    model = cgt.ProbabilisticModel(community, 0.05, p)
    posterior = cgt.decode(design, np.arange(151) < 3, model, decoder=cgt.LBP(kernel=kernel))
    assert posterior.converged.tolist() == [True, False] and posterior.consistent.all()
    np.testing.assert_allclose(posterior.members[0, [0, 1, 2, -1]], [1, 1, 0, 0.001], atol=1e-4)


class CountRule(NamedTuple):
    counts: jax.Array

    def weights(self, logits):
        chance = jax.nn.sigmoid(logits)
        return jnp.stack([chance, chance * (1 - chance)])

    def message(self, others):
        mean, variance = others
        return (self.counts - mean - 0.5) / (variance + 0.01)


class Counter(cgt.AssayBase):
    def simulate(self, key, design, infected):
        return cgt.sum_to_pools(design, infected).astype(float)

    def log_likelihoods(self, design, readings):
        return tuple(jax.scipy.stats.norm.logpdf(readings, x, 0.1) for x in (0.0, 1.0))

    def pool_rule(self, design, readings):
        return CountRule(readings)


def test_a_sharp_pool_rule_recovers_everybody():
    rng = np.random.default_rng(0)
    rounds = [rng.permutation(500)[None] // 10 == np.arange(50)[:, None] for _ in range(4)]
    matrix, truth = np.vstack(rounds), rng.random((24, 500)) < 0.1
    design, model = cgt.Design.from_matrix(matrix), cgt.IndependentModel(500, 0.1)
    posterior = cgt.decode(design, 1.0 * truth @ matrix.T, model, Counter())
    assert posterior.converged.all()
    # Two members who share three of their four pools can still be taken for each other.
    assert (posterior.calls != truth).sum() <= 2


def test_opposed_sharp_messages_grow_until_the_stronger_wins():
    design, model = cgt.Design.from_pools([[0], [0]], 1), cgt.IndependentModel(1, 0.1)
    posterior = cgt.decode(design, [0.8, 0.25], model, Counter())
    assert posterior.converged
    np.testing.assert_allclose(posterior.member_logits, [np.log(1 / 9) + 30 - 25], atol=1e-3)


def lab_design(name):
    """About 200 members, so that the default tolerance is 2e-4."""
    rng = np.random.default_rng(0)
    size = {"households": 5, "retests": 5, "classes": 50, "class retests": 100}[name]
    labels = np.arange(200) // size
    whole = cgt.encoders.constant_column_weight(jax.random.key(0), 200 // size, 16, 2)
    parts = [whole.to_scipy().toarray()[:, labels]]
    if "retests" in name:
        parts.append(np.eye(200)[rng.random(200) < 0.9])
    if name == "classes":
        parts += [rng.permutation(200)[None] // 10 == np.arange(20)[:, None] for _ in range(2)]
    return cgt.Design.from_matrix(np.vstack(parts)), cgt.Community.from_labels(labels)


@pytest.mark.parametrize(
    ("name", "decoder", "kernel"),
    [
        ("retests", cgt.LBP, "cpu"),
        ("class retests", cgt.FamilyBP, "cpu"),
        ("households", cgt.FamilyBP, "cpu"),
        ("classes", cgt.FamilyBP, "cpu"),
        ("classes", cgt.LBP, "portable"),
        ("class retests", cgt.FamilyBP, "portable"),
    ],
)
@pytest.mark.slow
def test_ten_times_the_passes_move_no_converged_probability(key, name, decoder, kernel):
    design, community = lab_design(name)
    for noise, true_p, damping in itertools.product(
        [cgt.Noise(0.0, 0.0), cgt.Noise(0.1, 0.0), cgt.Noise(0.05, 0.01)], [0.04, 0.6], [0.5, 0.95]
    ):
        truth = cgt.ProbabilisticModel(community, 0.15, true_p)
        results = cgt.measure(key, design, truth.sample(jax.random.key(1), 32), noise)
        model = cgt.ProbabilisticModel(community, 0.15, 0.6)
        first, longer = (
            cgt.decode(design, results, model, noise, decoder(*x, damping=damping, kernel=kernel))
            for x in ((50, None), (500, 0.0))
        )
        moved = np.abs(first.members - longer.members).max(1)
        assert (moved[np.asarray(first.converged)] < BOUND).all(), (noise, true_p, damping)
        if decoder is cgt.FamilyBP and damping == 0.5:  # or the test would be empty
            assert first.converged.mean() > 0.7


@pytest.mark.parametrize(("decoder", "name"), [(cgt.LBP, "noisy"), (cgt.FamilyBP, "mixed")])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
def test_heavy_damping_takes_longer_and_ends_at_the_same_answer(decoder, name, kernel):
    work = workloads.build(name, 16)
    usual, short, long = (
        work.decode(decoder(passes, damp_after=1, damping=damping, kernel=kernel))
        for passes, damping in ((50, 0.5), (50, 0.99), (2500, 0.99))
    )
    assert short.converged.mean() < 0.1 and long.converged.mean() > 0.9
    assert np.median(np.abs(long.members - usual.members).max(1)) < BOUND
    assert work.error_rate(long.calls) <= 1.05 * work.error_rate(usual.calls)
