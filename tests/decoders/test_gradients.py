import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import cgt_jax as cgt
from benchmarks import workloads
from tests.reference import enumerate_posterior, one_hot

COMMUNITY = cgt.Community.from_labels(np.random.default_rng(0).integers(0, 9, 30))
MATRIX = np.random.default_rng(1).random((14, 30)) < 0.16
MATRIX[:, 3] = np.arange(14) % 3 > 0
KERNELS = ["cpu", pytest.param("portable", marks=pytest.mark.slow)]


def assert_matches_differences(loss, point):
    flat, rebuild = ravel_pytree(point)
    both = jax.jit(jax.value_and_grad(lambda x: loss(rebuild(x))))
    gradient = both(flat)[1]
    for direction in np.random.default_rng(0).normal(size=(8, flat.size)):
        slope = (both(flat + 1e-7 * direction)[0] - both(flat - 1e-7 * direction)[0]) / 2e-7
        np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("kernel", "passes", "tolerance"),
    [
        ("cpu", 1000, 1e-11),  # the gradient of the fixed point
        pytest.param("portable", 1000, 1e-11, marks=pytest.mark.slow),
        pytest.param("cpu", 20, 0.0, marks=pytest.mark.slow),  # of the passes, past a checkpoint
    ],
)
@pytest.mark.unoptimised
def test_the_gradient_in_every_rate_with_batched_inputs(kernel, passes, tolerance):
    rng = np.random.default_rng(2)
    with jax.enable_x64():
        design, results = cgt.Design.from_matrix(MATRIX), rng.random((11, 14)) < 0.5
        q, risk = rng.uniform(0.05, 0.4, (11, 9)), rng.uniform(0.3, 0.9, (11, 30))
        point = cgt.ProbabilisticModel(COMMUNITY, q, 0.8, risk), cgt.Noise(0.1, np.full(14, 0.03))
        weights = rng.normal(size=(11, 30))
        decoder = cgt.LBP(passes, tolerance, blocks=2, tile=4, kernel=kernel)

        def loss(rates):
            posterior = cgt.decode(design, results, *rates, decoder)
            return (weights * posterior.member_logits).sum() + posterior.families.sum()

        assert_matches_differences(loss, point)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.unoptimised
def test_soft_results_through_the_papers_schedule(kernel):
    with jax.enable_x64():
        design, model = cgt.Design.from_matrix(MATRIX), cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.6)

        def loss(point):
            soft = cgt.SoftResults(point[0])
            return (
                cgt.decode(design, soft, point[1], None, cgt.LBP.paper(5, kernel=kernel))
                .members[::2]
                .sum()
            )

        assert_matches_differences(loss, (np.random.default_rng(0).normal(0, 2, 14), model))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
@pytest.mark.unoptimised
def test_gradients_are_finite_at_saturated_and_noiseless_inputs(kernel):
    rng, design = np.random.default_rng(0), cgt.Design.from_matrix(MATRIX[:, :24])
    community = cgt.Community.from_sizes([1, 3, 20])
    rates = np.array(list(itertools.product([0, 1e-20, 0.3, 1], repeat=4))).T[..., None]
    results = np.stack([np.zeros(14), np.ones(14), *(rng.random((3, 14)) < 0.6)])[:, None] > 0
    soft = rng.choice([-np.inf, -500, -30, 0, 30, 500, np.inf], (5, 256, 14))

    def loss(rates, soft):
        model, noise = cgt.ProbabilisticModel(community, *rates[:2]), cgt.Noise(*rates[2:])
        decoder = cgt.LBP(blocks=2, kernel=kernel)
        hard = cgt.decode(design, results, model, noise, decoder)
        independent = cgt.IndependentModel(24, rates[0])
        graded = cgt.decode(design, cgt.SoftResults(soft), independent, None, decoder)
        return sum(
            (x.member_logits + x.members).sum() + x.family_logits.sum() for x in (hard, graded)
        )

    for gradient in jax.jit(jax.grad(loss, (0, 1)))(rates, soft):
        assert np.isfinite(gradient).all() and np.abs(gradient).max() > 0


def test_soft_results_and_risks_mean_what_enumeration_says():
    labels, matrix = (
        [0, 0, 0, 1, 1, 2],
        [[1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]],
    )
    risk, ratios = np.random.default_rng(0).random((2, 6)), np.log([0.85 / 0.01, 0.15 / 0.99, 85])
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), [[0.2], [0.5]], 0.7, risk)
    posterior = cgt.decode(cgt.Design.from_matrix(matrix), cgt.SoftResults(ratios), model)
    for k, q in enumerate([0.2, 0.5]):
        attack = np.tile(0.7 * risk[k], (3, 1))
        members, *_ = enumerate_posterior(matrix, [1, 0, 1], one_hot(labels), q, attack, 0.15, 0.01)
        np.testing.assert_allclose(posterior.members[k], members, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_the_decoder_its_gradient_and_the_simulation_step_lower(key, platform):
    from cgt_jax.experiments.cell import Cell, Keys, NonAdaptive, steps_of

    design, model = cgt.Design.from_matrix(MATRIX), cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.6)

    def decode(q):
        return cgt.decode(
            design, jnp.ones((64, 14), bool), cgt.ProbabilisticModel(COMMUNITY, q, 0.6)
        ).members.sum()

    def simulate(strategy):
        def chunk(q):
            results = []
            for step in steps_of(Cell({}, 0, 64, model, cgt.Noise(q), strategy)):
                results.append(step.function(Keys.of(0, 0), 64, *step.parts, *results))
            return results[-1]

        return chunk

    one_round = NonAdaptive(cgt.encoders.doubly_regular, (), 14, cgt.LBP(), model)
    rounds = cgt.adaptive.CommunityAdaptive(COMMUNITY)
    for function in (decode, jax.grad(decode), simulate(one_round), simulate(rounds)):
        exported = jax.export.export(jax.jit(function), platforms=[platform])(0.1)
        assert exported.platforms == (platform,) and "callback" not in exported.mlir_module()


def test_calls_by_threshold_cost_and_sensitivity():
    chances = np.array([0.9, 0.6, 0.3, 0.15, 0.05])
    posterior = cgt.Posterior.from_logits(np.log(chances / (1 - chances)))
    assert [posterior.calls_above(t).sum() for t in (0, 0.2, 1)] == [5, 3, 0]
    assert posterior.calls_by_cost(false_negative=9, false_positive=1).sum() == 4
    assert [posterior.calls_for_sensitivity(t).sum() for t in (0, 0.7, 0.8, 1)] == [0, 2, 3, 5]
    with pytest.raises(ValueError, match="false_positive must be a finite cost above 0"):
        posterior.calls_by_cost(1, 0)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
@pytest.mark.unoptimised
def test_float32_gradients_at_real_size_follow_float64(kernel):
    work = workloads.build("noisy", 40)
    inputs = jax.device_get((work.design, work.results, work.infected))

    @jax.jit
    def loss(rates, design, results, infected):
        model = cgt.ProbabilisticModel(work.model.community, rates[0], rates[1])
        posterior = cgt.decode(
            design,
            results,
            model,
            cgt.Noise(*rates[2:]),
            cgt.LBP(14, 0.0, blocks=2, damp_after=None, kernel=kernel),
        )
        return ((posterior.members - infected.astype(float)) ** 2).sum()

    rates = np.array([0.06, 0.7, 0.1, 0.02])
    gradient = jax.grad(loss)(rates, *inputs)
    with jax.enable_x64():
        slopes = [
            (loss(rates + h, *inputs) - loss(rates - h, *inputs)) / 2e-7 for h in 1e-7 * np.eye(4)
        ]
    np.testing.assert_allclose(gradient, np.array(slopes), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_large_populations_gradient_narrows_its_tile_to_fit_in_memory():
    model = cgt.IndependentModel(100_000, 0.03)
    design = cgt.encoders.constant_column_weight(jax.random.key(0), model, 20_000)

    def loss(model, design, results):
        return cgt.decode(design, results, model).members.sum()

    lowered = jax.jit(jax.grad(loss)).lower(model, design, jax.ShapeDtypeStruct((32, 20_000), bool))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 1e9  # 32 lanes would take more
