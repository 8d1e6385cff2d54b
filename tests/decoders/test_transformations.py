"""What ``decode`` and ``measure`` add to the transformations of ``base/test_primitive.py``."""

import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import cgt_jax as cgt
from tests.reference import enumerate_posterior, one_hot

pytestmark = pytest.mark.unoptimised

LABELS = [0, 0, 0, 1, 1, 2]
MATRIX = np.array([[1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]])  # a tree
COMMUNITY, DESIGN = cgt.Community.from_labels(LABELS), cgt.Design.from_matrix(MATRIX)
MODEL, NOISE = cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.7), cgt.Noise(0.15, 0.01)
RESULTS = np.array([[1, 0, 1], [0, 0, 1], [1, 1, 0], [1, 1, 1]], bool)


def enumerated(rates, results=RESULTS[0]):
    return enumerate_posterior(MATRIX, results, one_hot(LABELS), *rates)[0]


def members(rates, results=RESULTS[0], decoder=None):
    model, noise = cgt.ProbabilisticModel(COMMUNITY, *rates[:2]), cgt.Noise(*rates[2:])
    return cgt.decode(DESIGN, results, model, noise, decoder).members


def differences(function, x, h=1e-4):
    return np.stack([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(4)], -1)


RATES = np.array([0.2, 0.7, 0.15, 0.01])


def test_vmap_is_one_batched_call():
    grid = RATES * np.array([[1.0], [0.5], [1.2]])
    nested = jax.vmap(jax.vmap(members, (None, 1)), (0, None))
    expected = [[enumerated(rates, results) for results in RESULTS] for rates in grid]
    np.testing.assert_allclose(nested(grid, RESULTS.T), expected, atol=1e-5)
    # Twelve populations share one loop, whose tile has twelve lanes.
    assert "x12xf32" in jax.jit(nested).lower(grid, RESULTS.T).as_text()


@pytest.mark.slow
def test_the_replayed_passes_have_second_derivatives():
    def third(rates):
        return members(rates, decoder=cgt.LBP(8, blocks=1))[2]

    def slope(rates):
        return differences(lambda x: enumerated(x)[2], rates)

    hessian = jax.jit(jax.hessian(third))(RATES)
    np.testing.assert_allclose(hessian, differences(slope, RATES), rtol=0.01, atol=0.01)


def test_stacked_designs_are_refused_and_vmap_maps_over_them(key):
    designs = [cgt.encoders.constant_column_weight(k, 6, 3, 1) for k in jax.random.split(key)]
    stack, infected = jax.tree.map(lambda *x: jnp.stack(x), *designs), np.eye(6, dtype=bool)
    for call in (
        lambda: cgt.measure(key, stack, infected),
        lambda: cgt.decode(stack, RESULTS, MODEL),
        lambda: stack.pool_sizes,
    ):
        with pytest.raises(ValueError, match=r"stack of designs.*jax\.vmap"):
            call()
    results = jax.vmap(cgt.measure, (None, 0, None))(key, stack, infected)
    np.testing.assert_array_equal(results, [d.to_scipy().toarray().T for d in designs])


@pytest.mark.slow
def test_an_exported_decoder_takes_any_batch_size():
    blob = cgt.io.export_decoder(DESIGN, MODEL, NOISE, cgt.LBP(blocks=2))
    program = jax.export.deserialize(bytearray(blob))
    for results in (RESULTS[:1], np.tile(RESULTS, (5, 1))):
        expected = [enumerated(RATES, x) for x in results]
        np.testing.assert_allclose(program.call(results)["members"], expected, atol=1e-5)
    with pytest.raises(ValueError, match="symbolic batch size needs kernel='portable'"):
        cgt.io.export_decoder(DESIGN, MODEL, NOISE, cgt.LBP(kernel="cpu"))


@pytest.mark.slow
@pytest.mark.usefixtures("plain_subprocesses")
def test_sharded_batches_stay_sharded():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    program = Path(__file__).with_name("sharded.py")
    subprocess.run([sys.executable, program], env=environment, check=True)


def test_checks_leave_device_arrays_on_the_device(monkeypatch, key):
    inputs = jnp.asarray(RESULTS, float), jnp.full((4, 6), 0.5), jnp.ones((4, 6), int)
    monkeypatch.setattr("cgt_jax.base.batch.on_one_cpu", lambda *_: False)
    copied, as_numpy = [], np.asarray

    def spy(x, *args, **kwargs):
        copied.extend([x] if any(x is given for given in inputs) else [])
        return as_numpy(x, *args, **kwargs)

    for name in ("asarray", "array"):
        monkeypatch.setattr(np, name, spy)
    model = cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.7, risk=inputs[1])
    cgt.decode(DESIGN, inputs[0], model, NOISE, cgt.COMP(), mask=inputs[0])
    cgt.decode(DESIGN, cgt.SoftResults(inputs[0]), model, None, cgt.COMP())
    cgt.measure(key, DESIGN, inputs[2])
    assert not copied and isinstance(model.risk, jax.Array)
    with pytest.raises(ValueError, match=r"binary.*got 2\.0 at index \(0, 0\)"):
        cgt.decode(DESIGN, 2 * inputs[0], model)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_promoted(dtype):
    def loss(risk, noise, prevalence):
        one = cgt.decode(DESIGN, RESULTS, cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.7, risk), noise)
        return one.members.sum() + cgt.IndependentModel(6, prevalence).marginals.sum()

    point = np.full(6, 0.5), cgt.Noise(0.125, 0.0625), 0.25
    half = jax.tree.map(lambda x: jnp.asarray(x, dtype), point)
    gradient = jax.grad(loss, (0, 1, 2))
    promoted = jax.tree.map(lambda x: x.astype(float), gradient(*half))
    chex.assert_trees_all_close(promoted, gradient(*point), rtol=0.01)
    assert np.abs(promoted[0]).min() > 0


def test_float32_rates_under_x64():
    with jax.enable_x64():
        answer = jax.jit(members)(RATES.astype("f4"))
    assert answer.dtype == np.float64
    np.testing.assert_allclose(answer, enumerated(RATES), atol=1e-6)


@jax.jit
def _decode_everything(inputs):
    model = cgt.ProbabilisticModel(COMMUNITY, inputs["q"], inputs["p"], inputs["risk"])
    noise, soft = cgt.Noise(inputs["miss"], 0.01), cgt.SoftResults(inputs["soft"])
    hard = cgt.decode(DESIGN, inputs["results"], model, noise, mask=inputs["mask"])
    return hard, cgt.decode(DESIGN, soft, MODEL, None, cgt.Exact())


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        *((name, bad) for name in ("q", "p", "risk", "miss") for bad in (np.nan, -0.1, 1.5)),
        *((name, bad) for name in ("results", "mask") for bad in (np.nan, -1, 0.5)),
        ("soft", np.nan),
    ],
)
def test_a_bad_traced_value_flags_its_population_alone(name, bad):
    inputs = {key: np.full((4, 3), 0.3) for key in ("q", "p", "miss", "soft")}
    inputs |= {"risk": np.ones((4, 6)), "results": RESULTS * 1.0, "mask": np.ones((4, 3))}
    good = _decode_everything(inputs)[name == "soft"]
    inputs[name][2, 1] = bad
    posterior = _decode_everything(inputs)[name == "soft"]
    assert posterior.consistent.tolist() == [True, True, False, True]
    chex.assert_tree_all_finite(posterior)
    np.testing.assert_array_equal(posterior.members[::3], good.members[::3])


def test_a_traced_matrix_that_is_not_binary_is_flagged():
    @jax.jit
    def consistent(matrix):
        design = cgt.Design.stack(cgt.Design.from_matrix(matrix), DESIGN)
        return cgt.decode(design, np.tile(RESULTS, 2), MODEL, NOISE, cgt.COMP()).consistent

    for form in (jnp.asarray, BCOO.fromdense):
        assert consistent(form(MATRIX * 1.0)).all() and not consistent(form(MATRIX * 0.5)).any()


def test_unconstrained_rates_are_refused(key):
    model, noise = cgt.learn.unconstrain((MODEL, NOISE))
    for call in (
        lambda: cgt.decode(DESIGN, RESULTS, model),
        lambda: cgt.decode(DESIGN, RESULTS, MODEL, noise),
        lambda: cgt.measure(key, DESIGN, np.ones(6), noise),
        lambda: model.sample(key),
    ):
        with pytest.raises(ValueError, match=r"must be in \[0, 1\].*learn\.constrain"):
            call()
