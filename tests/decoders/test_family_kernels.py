"""FamilyBP's two kernels, held to each other, to float64 and to exact sums at real sizes."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import households, workloads
from tests.decoders.test_kernels import as_on_an_accelerator

pytestmark = [pytest.mark.slow, pytest.mark.as_shipped]


@pytest.mark.parametrize("name", ["homes", "schoolrooms"])
def test_both_kernels_make_the_passes_of_float64(name):
    """70 populations refill the lanes. Without damping, the kernels make the very same passes."""
    work = workloads.build(name, 70)
    cpu, portable = (
        cgt.FamilyBP(6, 0.0, blocks=2, damp_after=None, kernel=x) for x in ("cpu", "portable")
    )
    with jax.enable_x64():
        wanted = jax.device_get(work.decode(portable))
    assert wanted.member_logits.dtype == np.float64
    for found in (work.decode(cpu), as_on_an_accelerator(work, portable)):
        for field in ("member_logits", "family_logits"):
            chances = [1 / (1 + np.exp(-np.asarray(getattr(x, field)))) for x in (found, wanted)]
            np.testing.assert_allclose(*chances, atol=2e-3)


def test_the_cpu_kernel_is_exact_with_perfect_tests_and_many_sure_cases():
    """Each household is pooled, and all but one of its members are also tested alone."""
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([9] * 30), 0.3, 0.9)
    matrix = np.kron(np.eye(30), np.vstack([np.ones(9), np.eye(9)[1:]]))
    work = workloads.simulate(cgt.Design.from_matrix(matrix), model, cgt.Noise(), 40)
    posterior = work.decode(cgt.FamilyBP(kernel="cpu"))
    np.testing.assert_allclose(posterior.members, households.exact(work)[0], atol=1e-4)
    assert posterior.converged.all()


def test_fast_makes_fewer_passes_and_few_more_errors():
    work = workloads.build("homes", 2048)
    usual, fast = work.decode(), work.decode(cgt.FamilyBP.fast())
    assert usual.decoder == fast.decoder == "family-bp"
    assert fast.iterations.mean() < 0.8 * usual.iterations.mean()
    assert work.error_rate(fast.calls) < 1.03 * work.error_rate(usual.calls)
