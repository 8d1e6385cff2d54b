"""Designs and communities as data; and what has no gradient."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import cgt_jax as cgt
from cgt_jax.base import foreign
from tests.reference import enumerate_posterior, one_hot, random_forest

RNG, NOISE = np.random.default_rng(0), cgt.Noise(0.1, 0.02)
LABELS = np.array([[0, 0, 1, 1, 1, 2, 2, 3], [3, 1, 0, 0, 2, 0, 1, 0], [2, 1, 0, 3, 3, 0, 1, 2]])
MATRICES = np.array([random_forest(RNG, one_hot(labels), 5) for labels in LABELS])
RESULTS, BOUND = np.array([1, 0, 1, 1, 0], bool), int(MATRICES.sum(1).max())
EXACT = [
    enumerate_posterior(x, RESULTS, one_hot(y), 0.2, 0.7, 0.1, 0.02)[0]
    for x, y in zip(MATRICES, LABELS, strict=True)
]


def decode(matrix, labels, bound=BOUND):
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels, n_families=4), 0.2, 0.7)
    design = cgt.Design.from_matrix(matrix, max_pools_per_member=bound)
    return cgt.decode(design, RESULTS, model, NOISE, cgt.LBP())


def test_a_new_community_of_one_shape_compiles_nothing(compilations, key):
    designs = [cgt.Design.from_matrix(x, max_pools_per_member=BOUND) for x in MATRICES]
    for k, names in enumerate(("abcd", "abcd", "wxyz")):
        compilations()
        model = cgt.ProbabilisticModel(
            cgt.Community.from_labels([names[x] for x in LABELS[k]]), 0.2, 0.7
        )
        model.sample(key)
        posterior = cgt.decode(designs[k], RESULTS, model, NOISE, cgt.LBP())
        assert k == 0 or not compilations()
        np.testing.assert_allclose(posterior.members, EXACT[k], atol=1e-4)


def test_vmap_over_matrices_and_communities():
    mapped = jax.jit(jax.vmap(decode))
    posterior = mapped(MATRICES, LABELS)
    np.testing.assert_allclose(posterior.members, EXACT, atol=1e-4)
    assert posterior.consistent.all()
    matrices, labels = MATRICES.copy(), LABELS.copy()
    matrices[0, :, 0], labels[1, 0] = 1, 4
    assert BOUND < 5 and mapped(matrices, labels).consistent.tolist() == [False, False, True]


def test_what_needs_a_concrete_community_says_so():
    def sample(labels):
        model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels, n_families=4), 0.2, 1.0)
        return cgt.decode(cgt.Design.from_matrix(MATRICES[0]), RESULTS, model, None, cgt.MCMC())

    with pytest.raises(ValueError, match="needs a concrete community"):
        jax.jit(sample)(LABELS[0])
    with pytest.raises(ValueError, match="need n_families"):
        jax.jit(cgt.Community.from_labels)(LABELS[0])


def test_designs_of_one_bound_stack_and_pass_through_scan(key):
    def bounded(matrix):
        return cgt.Design.from_matrix(matrix, max_pools_per_member=BOUND)

    sparse = jax.jit(bounded)(BCOO.fromdense(MATRICES[2]))
    drawn = cgt.encoders.constant_column_weight(key, 8, 5, BOUND)
    stack = jax.tree.map(
        lambda *x: jnp.stack(x), bounded(MATRICES[0]), jax.jit(bounded)(MATRICES[1]), sparse, drawn
    )
    np.testing.assert_array_equal(jax.vmap(lambda x: x.pool_sizes)(stack)[:3], MATRICES.sum(2))
    last, _ = jax.lax.scan(lambda _, x: (bounded(x), None), drawn, MATRICES)
    np.testing.assert_array_equal(last.to_scipy().toarray(), MATRICES[2])
    with pytest.raises(ValueError, match="member 0 is in 5 pools"):
        bounded(np.ones((5, 8)))


@pytest.mark.parametrize(
    ("k", "message"), [(0, "design matrix"), (1, "results.*SoftResults"), (2, "mask")]
)
def test_a_gradient_that_would_be_zero_is_refused(k, message):
    def loss(matrix, results, mask, prevalence):
        model = cgt.IndependentModel(8, prevalence)
        return cgt.decode(
            cgt.Design.from_matrix(matrix), results, model, NOISE, cgt.Exact(), mask=mask
        ).members.sum()

    inputs = MATRICES[0] * 1.0, RESULTS * 1.0, np.ones(5), 0.1
    for function in (loss, jax.jit(loss)):
        with pytest.raises(TypeError, match=f"no gradient in.*{message}"):
            jax.grad(function, k)(*inputs)
    assert jax.grad(jax.jit(loss), 3)(*inputs) > 0


def test_a_programs_digest_covers_the_large_constants_of_an_inner_jit():
    def digest(cutoff):
        cutoffs = np.full(300, cutoff, np.float32)
        return foreign.program_digest(foreign.trace_afresh(jax.jit(lambda x: x > cutoffs), cutoffs))

    assert digest(0.5) == digest(0.5) != digest(0.001)


@pytest.mark.skipif(not hasattr(jax.config, "jax_scan3"), reason="this JAX has no such flag")
@pytest.mark.filterwarnings("ignore:under the flag jax_scan3")
def test_the_new_loops_of_jax_give_the_right_answer_or_are_turned_off():
    design = cgt.Design.from_pools([[0, 1], [2, 3], [0, 2], [1, 3]], 4)
    inputs = design, np.tile([1, 0, 1, 0], (32, 1)), cgt.IndependentModel(4, 0.1), cgt.Noise(0.05)
    jax.config.update("jax_scan3", True)
    try:
        members = cgt.decode(*inputs, cgt.LBP(kernel="cpu")).members
    finally:
        jax.config.update("jax_scan3", False)
    np.testing.assert_allclose(members[:, 0], 0.9997, atol=1e-4)


def test_only_internals_uses_the_unstable_parts_of_jax():
    unstable = r"jax\.(_src|interpreters|extend|core)\b|\"xla_|"
    unstable += r"\.jaxpr\b|avals_in|manual_axis_type|out_info"
    files = Path(cgt.__file__).parent.rglob("*.py")
    assert [x.name for x in files if re.search(unstable, x.read_text())] == ["internals.py"]
