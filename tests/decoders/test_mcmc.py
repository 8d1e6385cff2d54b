"""The sampler against enumeration, above all where belief propagation goes wrong."""

import chex
import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.decoders.mcmc import exchange
from tests import plates
from tests.reference import enumerate_posterior, one_hot

COMMUNITY = cgt.Community.from_labels([2, 0, 1, 2, 2, 0, 3, 2, 0, 1, 3, 3])
GROUPS = cgt.Groups.from_members([[0, 1, 2], [2, 3, 4], [0, 4, 5, 6], [7, 8], []], 12)
MATRIX = plates.random_plate(np.random.default_rng(0), 7, 12, 2)
MATRIX[:, 9] = MATRIX[:, 0]  # twins in different families
MATRIX[:5, 3] = True  # and a member with overflow edges
MODELS = {
    "independent": cgt.IndependentModel(12, np.linspace(0, 0.2, 12)),
    "families": cgt.ProbabilisticModel(COMMUNITY, [0.1, 0.3, 0.2, 1], [0.7, 1, 0.5, 0.2]),
    "risks": cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.9, np.linspace(0.2, 1, 12)),
    "counts": cgt.CombinatorialModel(COMMUNITY, 2, [2, 1, 2, 3]),
    "overlapping": cgt.OverlappingModel(GROUPS, 0.15, 0.6, 0.01),
    "no background": cgt.OverlappingModel(GROUPS, 0.15, 0.6),
}
_SLOW = ("risks", "no background")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x in _SLOW else x for x in MODELS]
)
@pytest.mark.slow
def test_every_model_with_and_without_noise(key, name):
    model, design = MODELS[name], cgt.Design.from_matrix(MATRIX)
    noise = cgt.Noise(np.c_[[0, 0.1, 0.1] * 2], np.c_[[0, 0, 0.03] * 2])
    results = cgt.measure(key, design, model.sample(jax.random.key(3), 6), noise)
    sampled, exact = (
        cgt.decode(design, results, model, noise, d) for d in (cgt.MCMC(), cgt.Exact())
    )
    assert sampled.converged.all() and sampled.consistent.all()
    np.testing.assert_allclose(sampled.members, exact.members, atol=0.025)
    np.testing.assert_allclose(sampled.families, exact.families, atol=0.025)


def test_the_plates_reference_is_enumeration():
    results, labels = np.arange(7) % 3 > 0, COMMUNITY.labels
    expected = enumerate_posterior(MATRIX, results, one_hot(labels), 0.2, 0.6, 0.1, 0.02)[0]
    np.testing.assert_allclose(
        plates.exact_members(MATRIX, results, labels, 0.2, 0.6, 0.1, 0.02), expected
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "size"), [("array", 1), ("array", 3), ("duplicated array", 3), ("random", 1)]
)
def test_plates_with_short_loops(key, layout, size):
    matrix = {
        "array": plates.array(7, 9),
        "duplicated array": np.tile(plates.array(6, 6), 2),
        "random": plates.random_plate(np.random.default_rng(1), 16, 60, 3),
    }[layout]
    labels, (q, p) = np.arange(matrix.shape[1]) // size, (0.04, 1) if size == 1 else (0.14, 0.6)
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), q, p)
    model = cgt.IndependentModel(labels.size, q) if size == 1 else model
    design, miss = cgt.Design.from_matrix(matrix), np.c_[[0, 0.05] * 4]
    results = np.asarray(
        cgt.measure(key, design, model.sample(jax.random.key(5), 8), cgt.Noise(miss))
    )
    exact = [
        plates.exact_members(matrix, r, labels, q, p, z, 0)
        for r, (z,) in zip(results, miss, strict=True)
    ]
    sampled = cgt.decode(design, results, model, cgt.Noise(miss), cgt.MCMC())
    np.testing.assert_allclose(sampled.members, exact, atol=0.03)
    assert sampled.converged.all() and np.abs(np.array(exact) - 0.5).min() < 0.3


@pytest.mark.slow
def test_seeds_batches_and_disagreeing_chains():
    design, model = cgt.Design.from_pools([[0, 1]] * 3 + [[2]], 3), cgt.IndependentModel(3, 0.02)
    results = [[1, 1, 1, 0], [0, 0, 0, 0], [1, 1, 1, 0]]
    short, other = (cgt.MCMC(50, 1e-4, seed=seed) for seed in (0, 1))
    posterior = cgt.decode(design, results, model, None, short)
    chex.assert_trees_all_equal(posterior.members[0], posterior.members[2])
    assert posterior.converged.tolist() == [False, True, False]
    assert 0.001 < posterior.standard_errors[0, 0] < 0.05 and posterior.iterations[0] == 50
    assert cgt.decode(design, results, model, None, other).members[0, 0] != posterior.members[0, 0]
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda m: cgt.decode(design, results, m, None, short).members.sum())(model)
    with pytest.raises(ValueError, match="chains"):
        cgt.MCMC(chains=1)


def test_replicas_exchange_with_the_metropolis_probability():
    """A state that fits better always moves to the colder rung, and back with the odds' inverse."""
    chains, powers = 1000, np.array([[1.0, 0.25]])
    rungs, uniform = (
        np.tile(np.c_[[0, 1]], chains).astype("i4"),
        np.tile((np.arange(chains) + 0.5) / chains, 2),
    )
    for fits, expected in (([-2.0, 0.0], 1), ([0.0, -2.0], np.exp(-0.75 * 2))):
        new = exchange(rungs, powers, np.repeat(fits, chains)[None], np.int32(0), uniform)
        assert new[0].mean() == pytest.approx(expected, abs=2e-3) and (new.sum(0) == 1).all()
