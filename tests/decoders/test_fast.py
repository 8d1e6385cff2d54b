"""``LBP.fast`` makes fewer passes, and nearly the default's calls."""

import dataclasses

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import ct, workloads

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "kernel"), [("noisy", "cpu"), ("threes", "cpu"), ("plate", "portable")]
)
def test_fewer_passes_cost_few_errors(name, kernel):
    work = workloads.build(name, 4096)
    usual, fast = work.decode(), work.decode(dataclasses.replace(cgt.LBP.fast(), kernel=kernel))
    assert fast.iterations.mean() < 0.8 * usual.iterations.mean()
    assert work.error_rate(fast.calls) < 1.03 * work.error_rate(usual.calls)


def test_with_ct_values_many_suspects_cost_no_accuracy(key):
    """The same program decodes the usual prevalence, and one at which most edges are exact."""
    community, assay = cgt.Community.from_sizes([1, 2, 3, 6] * 20), ct.realistic()
    matrix = cgt.encoders.doubly_regular(key, community, 48, 2).to_scipy().toarray()
    matrix[:6, 17] = 1  # overflow edges
    for q in (0.04, 0.3):
        model = cgt.ProbabilisticModel(community, q, 0.7)
        work = workloads.simulate(cgt.Design.from_matrix(matrix), model, assay, 128)
        briers = [
            np.mean((np.asarray(work.decode(x).members) - np.asarray(work.infected)) ** 2)
            for x in (cgt.LBP.fast(), cgt.LBP())
        ]
        assert briers[0] < 1.06 * briers[1]


@pytest.mark.usefixtures("quick_compile")
def test_a_rare_case_that_alone_explains_its_pool_is_found():
    design, model = cgt.Design.from_matrix(np.eye(4)), cgt.IndependentModel(4, 0.001)

    def decode(model):
        readings, assay = [20.0, np.inf, 24.0, np.inf], cgt.CtAssay(outliers=1e-6)
        return cgt.decode(design, readings, model, assay, cgt.LBP.fast(tolerance=0.01))

    posterior = decode(model)
    np.testing.assert_allclose(posterior.members, [1, 0, 1, 0], atol=0.01)
    np.testing.assert_allclose(posterior.ct[::2], [20, 24], atol=0.5)
    assert jax.grad(lambda x: decode(x).members[1])(model).prevalence > 0
