"""The compiled kernel against the float64 reference, and its accuracy, on the workloads."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import textbook, workloads
from tests import reference

pytestmark = pytest.mark.as_shipped  # XLA has compiled right-looking kernels to wrong code


def assert_matches(work, decoder, schedule, atol=5e-4):
    posterior = work.decode(decoder)
    rates = [float(x) for x in jax.tree.leaves((work.model, work.noise))]
    for k in (0, len(work.results) // 2, -1):
        members, families = schedule(
            work.design,
            np.asarray(work.results[k]),
            work.model.community.labels,
            *rates,
            decoder.iterations,
        )
        np.testing.assert_allclose(posterior.members[k], members, atol=atol)
        np.testing.assert_allclose(posterior.families[k], families, atol=atol)


KERNELS = ["cpu", pytest.param("portable", marks=pytest.mark.slow)]


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("noisy", "cpu"),
        *(
            pytest.param(x, "cpu", marks=pytest.mark.slow)
            for x in ("noiseless", "ragged", "classes", "linear")
        ),
        *(
            pytest.param(name, "portable", marks=pytest.mark.slow)
            for name in ("noisy", "noiseless", "ragged")
        ),
    ],
)
def test_schedules_match_the_reference(name, kernel):
    work = workloads.build(name, 70)
    # Undamped flooding is chaotic here, so float32 follows float64 for a few iterations only.
    assert_matches(work, cgt.LBP.paper(4, kernel=kernel), reference.flooding)
    assert_matches(work, cgt.LBP(6, 0.0, kernel=kernel), reference.in_turns)


@pytest.mark.parametrize(
    ("weight", "tile", "kernel"),
    [
        *((*x, "cpu") for x in [(1, 7), (2, 128), (9, 16), (20, 32), (43, 1)]),
        *((*x, "portable") for x in [(1, 7), (43, 1)]),
    ],
)
@pytest.mark.slow
def test_degrees_and_tile_widths(key, weight, tile, kernel):
    work = workloads.build("noisy", 130)
    design = cgt.encoders.constant_column_weight(key, 1000, 60 * weight, weight)
    noise = cgt.Noise(0.3, 0.2)
    results = cgt.measure(key, design, work.infected, noise)
    work = work._replace(design=design, noise=noise, results=results)
    assert_matches(work, cgt.LBP(3, 0.0, tile=tile, kernel=kernel), reference.in_turns)


@pytest.mark.parametrize("kernel", KERNELS)
def test_float64(kernel):
    with jax.enable_x64():
        work = workloads.build("plate", 700)._replace(noise=cgt.Noise(0.1, 0.01))
        decoder = cgt.LBP.paper(kernel=kernel)
        assert work.decode(decoder).members.dtype == np.float64
        assert_matches(work, decoder, reference.flooding, atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_members_in_very_many_pools_reach_the_reference_fixed_point(key, kernel):
    work = workloads.build("linear", 3)
    matrix = work.design.to_scipy().toarray()
    matrix[:60, [3, 500]] = 1
    design, noise = cgt.Design.from_matrix(matrix), cgt.Noise(0.15, 0.02)
    assert design._overflow_pools.size
    results = cgt.measure(key, design, work.infected, noise)
    work = work._replace(design=design, noise=noise, results=results)
    assert_matches(work, cgt.LBP(60, 0.0, damp_after=None, kernel=kernel), reference.in_turns)


@pytest.mark.parametrize(
    ("name", "limit"), [("noisy", 0.35), ("noiseless", 0.45), ("classes", 0.6), ("linear", 1.0)]
)
@pytest.mark.slow
def test_default_beats_the_paper_and_knows_its_error(name, limit):
    work = workloads.build(name, 2048)
    posterior = work.decode()
    error = work.error_rate(posterior.calls)
    assert error <= limit * work.error_rate(work.decode(cgt.LBP.paper()).calls)
    expected = np.minimum(posterior.members, 1 - posterior.members).mean()
    assert expected == pytest.approx(error, rel=0.15)
    assert posterior.converged.mean() > 0.95
    assert posterior.consistent.all()


def test_the_benchmark_baseline_is_the_papers_algorithm():
    work = workloads.build("noisy", 70)
    baseline = jax.nn.sigmoid(textbook.decoder(work, 4)(work.results))
    np.testing.assert_allclose(baseline, work.decode(cgt.LBP.paper(4)).members, atol=1e-3)
