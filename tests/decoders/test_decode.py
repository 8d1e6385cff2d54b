"""``decode``: batches, transformations, extremes and bad input."""

import itertools

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax.base import numerics
from tests import padded


@pytest.fixture(scope="module")
def work():
    return workloads.build("plate", 701)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_population_gets_the_same_answer_however_it_is_decoded(work):
    whole = work.decode()
    assert len(np.unique(whole.iterations)) > 3

    def decode(results):
        return cgt.decode(work.design, results, work.model, work.noise)

    with jax.numpy_rank_promotion("raise"):
        shaped = decode(work.results[-6:].reshape(2, 3, -1))
    assert shaped.converged.shape == (2, 3)
    for other in (shaped, jax.jit(jax.vmap(decode))(work.results[-6:])):
        np.testing.assert_allclose(other.members.reshape(6, -1), whole.members[-6:], atol=1e-4)
        np.testing.assert_array_equal(other.iterations.ravel(), whole.iterations[-6:])
    np.testing.assert_allclose(decode(work.results[5]).members, whole.members[5], atol=1e-4)
    assert decode(work.results[:0]).members.shape == (0, 384)


def test_new_rates_and_designs_compile_nothing(work, compilations):
    design = cgt.encoders.constant_column_weight(jax.random.key(9), 384, 64, 6)
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 96), 0.1, 0.5)
    work.decode()
    compilations()
    cgt.decode(design, work.results, model, cgt.Noise(0.2, 0.01))
    assert not compilations()
    cgt.decode(design, work.results[:2], model, decoder=cgt.COMP())
    assert compilations()


def test_concrete_matrices_share_code_if_their_members_degrees_agree(work, compilations):
    design = cgt.Design.from_matrix(work.design.to_scipy().toarray()[::-1, ::-1])
    work.decode()
    compilations()
    work._replace(design=design).decode()
    assert not compilations()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_working_memory_does_not_grow_with_the_batch(work):
    def scratch(populations):
        results = jax.ShapeDtypeStruct((populations, 64), bool)
        lowered = jax.jit(cgt.decode).lower(work.design, results, work.model, work.noise)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) - scratch(1000) < 4 * 99_000  # a few flags a population


@pytest.mark.slow
@pytest.mark.unoptimised
def test_masked_tests_are_as_if_never_run(work):
    mask = np.arange(64) % 3 > 0
    results = np.where(mask, work.results[:4], np.nan)
    smaller = cgt.Design.from_matrix(work.design.to_scipy()[mask])
    for decoder in (cgt.LBP(100, 1e-6), cgt.COMP()):
        masked = cgt.decode(work.design, results, work.model, work.noise, decoder, mask=mask)
        plain = cgt.decode(smaller, results[:, mask], work.model, work.noise, decoder)
        np.testing.assert_allclose(masked.members, plain.members, atol=1e-4)


def test_comp_and_dd_follow_their_definitions(work, key):
    matrix, infected = work.design.to_scipy().toarray(), np.asarray(work.infected)
    results = np.asarray(cgt.measure(key, work.design, infected))
    comp, dd = (
        cgt.decode(work.design, results, work.model, None, d) for d in (cgt.COMP(), cgt.DD())
    )
    suspects = ~results @ matrix == 0
    definite = suspects & ((results & (suspects @ matrix.T == 1)) @ matrix > 0)
    np.testing.assert_array_equal(comp.members, suspects)
    np.testing.assert_array_equal(dd.calls, definite)
    np.testing.assert_array_equal(comp.families, suspects.reshape(-1, 96, 4).any(2))
    assert (definite <= infected).all() and (infected <= suspects).all() and definite.any()


@pytest.mark.parametrize("decoder", [cgt.LBP(), cgt.LBP.paper(), cgt.LBP(kernel="portable")])
@pytest.mark.slow
def test_extremes_stay_finite(decoder):
    rng = np.random.default_rng(0)
    matrix = rng.random((40, 720)) < 0.08
    matrix[0], matrix[1], matrix[:, 5], matrix[:, 9] = True, False, False, matrix[:, 8]
    community = cgt.Community.from_sizes([700, 1, 19])
    q, p, miss, alarm = np.array(list(itertools.product([0, 1e-30, 0.3, 1], repeat=4))).T[..., None]
    results = np.stack([np.zeros(40), np.ones(40), rng.random(40) < 0.5])[:, None]
    model, noise = cgt.ProbabilisticModel(community, q, p), cgt.Noise(miss, alarm)
    posterior = cgt.decode(cgt.Design.from_matrix(matrix), results, model, noise, decoder)
    assert posterior.members.shape == (3, 256, 720)
    assert np.isfinite(posterior.member_logits).all() and np.isfinite(posterior.family_logits).all()
    assert (posterior.members[:, q[:, 0] == 0] < 1e-6).all()
    assert not posterior.consistent[1, alarm[:, 0] == 0].any()  # an empty pool reads positive


def test_a_negative_pool_of_everyone_clears_everyone():
    design = cgt.Design.from_pools([range(5000)], 5000)
    assert cgt.decode(design, [0], cgt.IndependentModel(5000, 0.4)).members.max() < 1e-20


def test_a_users_decoder_needs_no_jax():
    def first_pool(design, evidence, model):
        return cgt.Posterior.from_calls(np.asarray(evidence.positive)[:, :1].repeat(3, 1))

    design = cgt.Design.from_matrix([[1, 1, 1], [1, 1, 1]])
    posterior = cgt.decode(design, [[1, 1], [0, 1]], cgt.IndependentModel(3, 0.1), None, first_pool)
    assert posterior.calls.tolist() == [[True] * 3, [False] * 3]
    assert posterior.consistent.tolist() == [True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"results": [1, 0, 1]}, "design matrix looks transposed"),
        ({"results": np.zeros((2, 5))}, "results looks transposed"),
        ({"results": [1, 2]}, "binary.*got 2 at index 1"),
        ({"results": [1, np.nan]}, "got nan"),
        ({"results": ["a", "b"]}, "numeric"),
        ({"model": cgt.IndependentModel(2, 0.1)}, "transposed"),
        ({"noise": cgt.Noise([0.1] * 3)}, "false_negative.*per test"),
        ({"results": np.ones((4, 2)), "noise": cgt.Noise(np.zeros((3, 1)))}, "do not broadcast"),
        ({"mask": [1]}, "mask must have"),
        ({"design": np.ones((2, 3))}, "Design.from_matrix"),
        ({"decoder": cgt.LBP}, "instance"),
    ],
)
def test_bad_input_is_named(change, message):
    design = cgt.Design.from_matrix([[1, 1, 0], [0, 1, 1]])
    arguments = {"design": design, "results": [1, 0], "model": cgt.IndependentModel(3, 0.1)}
    with pytest.raises((ValueError, TypeError), match=message):
        cgt.decode(**arguments | change)


@pytest.mark.parametrize(
    "setting", [{"iterations": 0}, {"tolerance": -1}, {"schedule": "x"}, {"kernel": "gpu"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        cgt.LBP(**setting)


def test_fast_functions_are_accurate():
    x = np.concatenate([np.geomspace(1e-30, 1e36, 5000), np.linspace(0.01, 3, 5000)]).astype("f4")
    np.testing.assert_allclose(jax.jit(numerics.log)(x), np.log(x.astype("f8")), rtol=5e-7)
    hazards = x[x < 50]
    expected = -np.expm1(-hazards.astype("f8"))
    np.testing.assert_allclose(jax.jit(numerics.chance_of)(hazards), expected, rtol=1e-6)
    chances = x[x < 1]
    expected = np.log1p(-chances.astype("f8"))
    np.testing.assert_allclose(jax.jit(numerics.log1m)(chances), expected, rtol=1e-6)
    assert jax.grad(numerics.log1m)(np.float32(0.75)) == pytest.approx(-4)
    for weight in map(np.float32, (0.25, 0.5)):
        mean = x.astype("f8") ** (1 - weight) * x[::-1].astype("f8") ** weight
        np.testing.assert_allclose(numerics.towards(x, x[::-1], weight), mean, rtol=0.07)
        np.testing.assert_array_equal(numerics.towards(x, x, weight), x)

    def midway(new):
        return numerics.towards(
            np.float32(new) if isinstance(new, float) else new, np.float32(21), weight
        )

    assert jax.grad(midway)(np.float32(3)) == pytest.approx(0.5 * (21 / 3) ** 0.5, rel=0.07)


def test_a_pool_that_was_not_run_clears_nobody_under_comp():
    model = cgt.IndependentModel(2, 0.1)
    posterior = padded.decode(np.eye(2), [0, 0], model, decoder=cgt.COMP(), mask=[1, 0])
    assert posterior.calls.tolist() == [False, True]


def test_results_that_certain_rates_rule_out_are_not_consistent():
    def consistent(model):
        return padded.decode(
            np.eye(2), [[0, 1], [1, 1]], model, None, cgt.COMP()
        ).consistent.tolist()

    assert consistent(cgt.IndependentModel(2, 1.0)) == [False, True]
    # With p = 1, one healthy member clears the whole family.
    family = cgt.Community.from_sizes([2])
    assert consistent(cgt.ProbabilisticModel(family, 0.1, 1.0)) == [False, True]
