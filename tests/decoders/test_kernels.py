"""The portable kernel and the CPU kernel agree with each other and with the reference."""

import dataclasses
import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax.base import batch
from cgt_jax.base.rows import Segments
from cgt_jax.bp.inputs import Inputs, check_inputs
from cgt_jax.bp.propagation import prepare
from cgt_jax.learn import em
from tests import reference


def as_on_an_accelerator(work, decoder):
    """The program that a GPU would get, with its trees of gathers, run here."""
    evidence, model, _ = check_inputs(work.design, work.results, work.model, work.noise, None)
    function, shared, inputs = prepare(decoder, work.design, Inputs(evidence, model._prior()))
    flat = batch.flatten(inputs, work.results.shape[:1])
    return jax.jit(function.run, static_argnums=0)("accelerator", shared, flat)


def overlapping_and_ragged(populations):
    """Homes and classes, with two members in 30 more pools than the rest."""
    work, rng = workloads.build("plate", 1), np.random.default_rng(0)
    labels = {"home": work.model.community.labels, "class": rng.permutation(384) // 16}
    model = cgt.OverlappingModel(cgt.Groups.from_labels(labels), 0.02, 0.4, 0.002)
    matrix = work.design.to_scipy().toarray()
    matrix[:30, [3, 200]] = 1
    design, noise = cgt.Design.from_matrix(matrix), cgt.Noise(0.1, 0.02)
    assert design._overflow_pools.size
    infected = model.sample(jax.random.key(1), populations)
    results = cgt.measure(jax.random.key(2), design, infected, noise)
    return workloads.Workload(design, model, noise, infected, results)


@pytest.mark.parametrize(
    ("size", "count", "longest"), [(1000, 200, 250), (700, 3, 700), (9, 20, 1)]
)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**30), skewed=st.booleans())
def test_trees_of_gathers_sum_each_segment(size, count, longest, seed, skewed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(np.arange(count + 1), longest))[:size]
    if skewed:
        ids = rng.permutation(np.arange(size) // longest)  # as long as they may be
    values = rng.integers(1, 99, (2, size)).astype("f4")
    expected = np.transpose([values[:, ids == k].sum(1) for k in range(count)])
    np.testing.assert_array_equal(_tree_sum(ids, values, count, longest), expected)


@jax.jit(static_argnums=(2, 3))
def _tree_sum(ids, values, count, longest):
    return Segments.of(ids, count, longest, "accelerator").sum(values)


@pytest.mark.parametrize("name", ["noisy", "ragged"])
@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_accelerators_program_matches_the_reference(name):
    work = workloads.build(name, 3)
    posterior = as_on_an_accelerator(work, cgt.LBP(6, 0.0))
    rates = [float(x) for x in jax.tree.leaves((work.model, work.noise))]
    labels, results = work.model.community.labels, np.asarray(work.results[2])
    members, families = reference.in_turns(work.design, results, labels, *rates, 6)
    np.testing.assert_allclose(posterior.members[2], members, atol=5e-4)
    np.testing.assert_allclose(posterior.families[2], families, atol=5e-4)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_unrolled_turns_give_ct_values_the_same_messages(key):
    """After three passes, which is too few for another order of turns to reach the same answer."""
    work = overlapping_and_ragged(2)
    assay = cgt.CtAssay()
    many = np.random.default_rng(0).random(work.infected.shape) < 0.08
    work = work._replace(noise=assay, results=cgt.measure(key, work.design, many, assay))
    decoder = dataclasses.replace(cgt.LBP.fast(3), blocks=2)
    in_a_loop = work.decode(decoder)
    unrolled = as_on_an_accelerator(work, decoder)
    assert (abs(in_a_loop.members - 0.5) < 0.4).sum() > 20
    np.testing.assert_allclose(unrolled.members, in_a_loop.members, atol=1e-4)
    np.testing.assert_allclose(unrolled.families, in_a_loop.families, atol=1e-4)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_narrowing_the_tile_changes_no_populations_answer():
    work = workloads.build("plate", 150)
    alone, wide = (work.decode(cgt.LBP(kernel="portable", tile=tile)) for tile in (1, 150))
    assert len(np.unique(alone.iterations)) > 4
    chex.assert_trees_all_equal(alone.iterations, wide.iterations)
    chex.assert_trees_all_equal(alone.converged, wide.converged)
    chex.assert_trees_all_close(alone.members, wide.members, atol=1e-3)
    chex.assert_trees_all_close(alone.families, wide.families, atol=1e-3)
    cpu = work.decode(cgt.LBP(kernel="cpu"))
    undamped = np.asarray(cpu.iterations <= 8)  # the CPU kernel's damping is approximate
    chex.assert_trees_all_equal(alone.iterations[undamped], cpu.iterations[undamped])
    chex.assert_trees_all_close(alone.members[undamped], cpu.members[undamped], atol=1e-3)
    assert work.error_rate(alone.calls) == pytest.approx(work.error_rate(cpu.calls), rel=0.05)


@pytest.mark.parametrize(
    "build",
    [lambda: workloads.build("noisy", 6), lambda: overlapping_and_ragged(6)],
    ids=["noisy", "overlapping"],
)
@pytest.mark.slow
@pytest.mark.unoptimised
def test_values_and_gradients_agree_between_kernels(build):
    work = build()

    @jax.jit(static_argnums=0)
    @functools.partial(jax.value_and_grad, argnums=1, has_aux=True)
    def gradient(kernel, rates, mask):
        decoder = cgt.LBP(5, 0.0, blocks=2, kernel=kernel)
        posterior = cgt.decode(
            work.design, cgt.SoftResults(rates[1]), rates[0], None, decoder, mask=mask
        )
        errors = posterior.members - work.infected.astype(float)
        return (errors**2).sum() + posterior.families.sum(), posterior

    @settings(max_examples=5)
    @given(seed=st.integers(0, 2**30))
    def agree(seed):
        rng = np.random.default_rng(seed)
        model = jax.tree.map(lambda x: x * rng.uniform(0.5, 1.2, (6, 1)), work.model)
        soft = np.where(work.results, 4.0, -2.0) + rng.normal(size=work.results.shape)
        mask = rng.random(soft.shape) < 0.9
        ((_, one), first), ((_, other), second) = (
            gradient(kernel, (model, soft), mask) for kernel in ("cpu", "portable")
        )
        chex.assert_trees_all_close(one.members, other.members, atol=5e-4)
        chex.assert_trees_all_close(one.families, other.families, atol=5e-4)
        for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
            np.testing.assert_allclose(a, b, atol=3e-3 * jnp.abs(a).max())

    agree()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_both_kernels_give_fitting_the_same_statistics():
    work = overlapping_and_ragged(4)
    evidence = check_inputs(work.design, work.results, work.model, work.noise, None).evidence
    cpu, portable = (
        em.from_results(
            work.design, Inputs(evidence, work.model._prior()), cgt.LBP(5, 0.0, kernel=k)
        )
        for k in ("cpu", "portable")
    )
    chex.assert_trees_all_close(cpu, portable, rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_auto_chooses_by_the_platform_compiled_for():
    work = workloads.build("plate", 64)

    def text(kernel, platform):
        function = jax.jit(
            lambda results: work._replace(results=results).decode(cgt.LBP(kernel=kernel)).members
        )
        lowered = function.trace(work.results).lower(lowering_platforms=(platform,))
        return lowered.as_text()

    assert text("auto", "cpu") == text("cpu", "cpu") != text("portable", "cpu")
    assert text("auto", "cuda") == text("portable", "cuda")


@pytest.mark.parametrize(
    ("decoder", "allowed"),
    [(cgt.LBP(), r"add .*<i32>"), (None, r"(add .*<u?i32>|minimum .*<i32>)")],
    ids=["LBP", "the default, with the hash tables of its rule"],
)
def test_the_gpu_program_scatters_only_with_atomics_on_integers(decoder, allowed):
    work = overlapping_and_ragged(64)

    def simulate(key, design):
        results = cgt.measure(key, design, work.infected, work.noise)
        return cgt.decode(design, results, work.model, work.noise, decoder)

    traced = jax.jit(simulate).trace(jax.random.key(0), work.design)
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    combiners = [lines[k + 2] for k, line in enumerate(lines) if '"stablehlo.scatter"' in line]
    assert combiners and all(re.search(f"stablehlo.{allowed}", x) for x in combiners)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_the_least_of_each_segment(platform):
    rng = np.random.default_rng(0)
    ids = np.append(rng.integers(1, 6, 200), [0, 7, 7]).astype(np.int32)  # 6 is empty; 7 is none
    values = rng.normal(size=(ids.size, 3)).astype(np.float32)
    found = jax.jit(lambda x: Segments.of(x, 7, 64, platform).least_tile(values, 0.5))(ids)
    expected = [values[ids == k].min(0, initial=0.5) for k in range(7)]
    np.testing.assert_array_equal(found[:-1], expected)
