"""The settings of message passing are data."""

import chex
import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from tests import padded, reference

pytestmark = pytest.mark.unoptimised

SETTINGS = {
    "iterations": np.array([50, 7, 6, 200]),
    "tolerance": np.array([0.01, 0.2, 0.0, 1e-4], "f4"),
    "damp_after": np.array([8, 2, 3, 1]),
    "damping": np.array([0.5, 0.25, 0.0, 0.75], "f4"),
}


@pytest.fixture(scope="module")
def work():
    """It fills the padded plate, so that its blocks are the reference's."""
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([2] * 7), 0.15, 0.7)
    design = cgt.encoders.doubly_regular(jax.random.key(0), model, 8, 3)
    return workloads.simulate(design, model, cgt.Noise(0.1, 0.02), padded.POPULATIONS)


def on_the_plate(work, decoder):
    return padded.decode(work.design.to_scipy().toarray(), work.results, *work[1:3], decoder)


@pytest.mark.parametrize("kind", [cgt.LBP, pytest.param(cgt.FamilyBP, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_new_settings_compile_nothing_and_vmap_tries_many(work, compilations, kind):
    decoders = [kind(**{name: x[k] for name, x in SETTINGS.items()}) for k in range(4)]
    work.decode(kind())
    compilations()
    each = [jax.device_get(work.decode(decoder)) for decoder in decoders]
    assert not compilations() and len({*decoders, *decoders}) == 4
    assert (each[2].iterations == 6).all() and (each[1].iterations % 2).any()
    mapped = jax.jit(jax.vmap(lambda settings: work.decode(kind(**settings))))(SETTINGS)
    np.testing.assert_array_equal(mapped.iterations, [x.iterations for x in each])
    np.testing.assert_allclose(mapped.members, [x.members for x in each], atol=1e-4)


@pytest.mark.parametrize(("kernel", "close"), [("portable", 1e-4), ("auto", 0.03)])
def test_damping_is_the_weight_of_the_old_value(work, kernel, close):
    posterior = on_the_plate(work, cgt.LBP(5, 0.0, damp_after=2, damping=0.8, kernel=kernel))
    inputs = work.model.community.labels, 0.15, 0.7, 0.1, 0.02, 5
    for results, members in zip(np.asarray(work.results), posterior.members, strict=True):
        expected = reference.in_turns(work.design, results, *inputs, damp_after=2, damping=0.8)[0]
        np.testing.assert_allclose(members, expected, atol=close)


def test_both_kernels_of_family_bp_damp_alike(work):
    def members(damping, kernel):
        decoder = cgt.FamilyBP(3, 0.0, damp_after=1, damping=damping, kernel=kernel)
        return np.asarray(on_the_plate(work, decoder).members)

    damped = members(0.8, "portable")
    assert np.abs(damped - members(0.0, "portable")).max() > 0.1
    np.testing.assert_allclose(members(0.8, "auto"), damped, atol=0.02)


@pytest.mark.slow
def test_damping_has_a_gradient(work):
    def ours(damping, iterations):
        decoder = cgt.LBP(iterations, 0.0, damp_after=2, damping=damping)
        return work.decode(decoder).members[0].sum()

    def exact(damping):
        inputs = np.asarray(work.results[0]), work.model.community.labels, 0.15, 0.7, 0.1, 0.02, 5
        return reference.in_turns(work.design, *inputs, damp_after=2, damping=damping)[0].sum()

    slope = (exact(0.6001) - exact(0.5999)) / 2e-4
    assert abs(slope) > 1e-3 and jax.grad(ours)(0.6, 5) == pytest.approx(slope, rel=0.1)
    assert jax.jit(jax.grad(ours))(0.6, 5) == pytest.approx(slope, rel=0.1)


def test_bad_settings_are_refused_or_flagged(work):
    for bad in ({"damping": 1}, {"damping": -0.1}, {"iterations": 0}, {"iterations": [1, 2]}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            cgt.LBP(**bad)
    posterior = jax.vmap(lambda x: work.decode(cgt.LBP(damping=x)))(np.array([0.5, 1.5, np.nan]))
    assert posterior.consistent.all(1).tolist() == [True, False, False]
    chex.assert_tree_all_finite(posterior)
