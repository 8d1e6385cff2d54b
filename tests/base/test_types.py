import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import cgt_jax as cgt
from cgt_jax.base import draws

PAIRS = cgt.Community.from_sizes([2, 2])


@given(seed=st.integers(0, 2**30), density=st.sampled_from([0, 0.1, 0.5, 1]))
def test_designs_keep_their_matrix(seed, density):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((5, 7)) < density).astype(int)
    matrix[:, 0] = 1
    for form in (
        matrix,
        matrix.tolist(),
        jax.numpy.asarray(matrix),
        scipy.sparse.csc_matrix(matrix),
    ):
        np.testing.assert_array_equal(cgt.Design.from_matrix(form).to_scipy().toarray(), matrix)
    design = cgt.Design.from_matrix(matrix)
    stacked = cgt.Design.stack(design, cgt.Design.from_matrix(1 - matrix))
    np.testing.assert_array_equal(stacked.to_scipy().toarray(), np.vstack([matrix, 1 - matrix]))


@pytest.mark.slow
def test_bcoo_and_traced_matrices(key):
    rng = np.random.default_rng(0)
    matrix, infected = (rng.random((6, 9)) < 0.3).astype(int), rng.random((300, 9)) < 0.2
    padded = BCOO.fromdense(matrix, nse=40)
    traced = jax.jit(cgt.Design.from_matrix)
    for design in (cgt.Design.from_matrix(padded), traced(padded), traced(matrix)):
        np.testing.assert_array_equal(cgt.measure(key, design, infected), infected @ matrix.T > 0)
        np.testing.assert_array_equal(design.pool_sizes, matrix.sum(1))
        np.testing.assert_array_equal(design.member_degrees, matrix.sum(0))


def test_one_member_in_every_pool_does_not_pad_the_rest():
    n = 20_000
    pools, members = np.r_[np.arange(n), np.arange(1, n)], np.r_[np.arange(n), np.zeros(n - 1)]
    design = cgt.Design.from_pairs(pools, members, n, n)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(design)) < 5 * 4 * n


def test_sampling_has_the_models_moments(key):
    community = cgt.Community.from_labels(["b", "a", "b", "a"])
    model = cgt.ProbabilisticModel(community, q=[0.5, 0.2], p=[0.4, 0.9])
    infected = np.asarray(model.sample(key, (200_000,)), float)
    b, a = 0.2 * 0.9, 0.5 * 0.4
    expected = np.outer([b, a, b, a], [b, a, b, a])
    expected[[0, 2, 1, 3], [2, 0, 3, 1]] = b * 0.9, b * 0.9, a * 0.4, a * 0.4
    np.fill_diagonal(expected, [b, a, b, a])
    np.testing.assert_allclose(infected.T @ infected / 200_000, expected, atol=0.004)
    np.testing.assert_allclose(model.marginals, [b, a, b, a], rtol=1e-6)
    assert cgt.IndependentModel(2, [0, 1]).sample(key).tolist() == [False, True]


def test_noise_flips_at_each_tests_rates(key):
    design = cgt.Design.from_matrix(np.eye(4))
    infected = np.tile([1, 1, 0, 0], (100_000, 1))
    noise = cgt.Noise([0.15, 1, 0.5, 0.5], [0.5, 0.5, 0.01, 0])
    results = cgt.measure(key, design, infected, noise)
    np.testing.assert_allclose(results.mean(0), [0.85, 0, 0.01, 0], rtol=0.1)


def test_rates_are_a_models_only_leaves():
    model = cgt.ProbabilisticModel(PAIRS, 0.1, 0.5)
    gradient = jax.grad(lambda m: -m.marginals.sum())(model)
    assert (gradient.q, gradient.p) == pytest.approx((-2.0, -0.4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cgt.ProbabilisticModel(PAIRS, 1.5, 0.5), r"q must be in \[0, 1\], got 1.5"),
        (lambda: cgt.ProbabilisticModel(PAIRS, 0.1, [0.5, np.nan]), "p must.*nan at index 1"),
        (lambda: cgt.ProbabilisticModel(PAIRS, [0.1] * 3, 0.5), r"per family \(2\)"),
        (lambda: cgt.IndependentModel(0, 0.1), "n_members"),
        (lambda: cgt.Noise(-0.1), "false_negative"),
        (lambda: cgt.Community.from_sizes([2, 0]), "at least 1"),
        (lambda: cgt.Community.from_sizes([2.5]), "whole"),
        (lambda: cgt.Community.from_labels([]), "at least one"),
        (lambda: cgt.Community.from_labels([1, np.nan]), "present"),
        (lambda: cgt.Design.from_matrix([[0, 2]]), r"binary.*2 at index \(0, 1\)"),
        (lambda: cgt.Design.from_matrix(scipy.sparse.csr_array([[0, 0.5]])), "binary"),
        (lambda: cgt.Design.from_matrix([1, 0]), "tests x members"),
        (lambda: cgt.Design.from_pools([[0, 0]], 2), "twice"),
        (lambda: cgt.Design.from_pools([[2]], 2), "at most 1"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_importing_is_light_and_changes_nothing():
    program = """
import sys, cgt_jax
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
for name in cgt_jax.__all__:
    getattr(cgt_jax, name)
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "dask", "pandas", "torch", "python_calamine"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_fused_random_bits_are_those_of_jax(impl):
    key, shape = jax.random.fold_in(jax.random.key(7, impl=impl), 3), (3, 101, 257)
    ours = jax.jit(lambda key: draws.random_bits(key, shape))(key)
    chex.assert_trees_all_equal(ours, jax.random.bits(key, shape, "uint32"))
