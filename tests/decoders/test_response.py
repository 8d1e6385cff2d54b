"""The gradient at the fixed point, across decoders, kernels, damping and precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads

RATES = np.array([0.06, 0.7, 0.1, 0.02])  # q, p, and the chances of a false negative and positive


def cross_entropy(rates, work, decoder):
    model = cgt.ProbabilisticModel(work.model.community, rates[0], rates[1])
    posterior = cgt.decode(work.design, work.results, model, cgt.Noise(*rates[2:]), decoder)
    logits = posterior.member_logits
    return jax.nn.softplus(jnp.where(work.infected, -logits, logits)).mean()


def gradient(work, decoder):
    return np.asarray(jax.jit(jax.grad(lambda x: cross_entropy(x, work, decoder)))(RATES))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("kernel", ["cpu", pytest.param("portable", marks=pytest.mark.slow)])
@pytest.mark.unoptimised
def test_family_bp_on_a_tree_has_the_gradient_of_enumeration(kernel):
    design = cgt.Design.from_pools([[0, 1, 2, 3], [0], [3, 4], [4, 5, 6], [7]], 8)
    community = cgt.Community.from_sizes([3, 1, 1, 3])
    rng = np.random.default_rng(0)
    point = rng.uniform(0.05, 0.4, (6, 4)), 0.7, rng.uniform(0.3, 1, 8), rng.normal(0, 2, (6, 5))
    on_members = rng.normal(size=(6, 8)).astype(np.float32)

    def loss(point, decoder):
        model = cgt.ProbabilisticModel(community, *point[:3])
        posterior = cgt.decode(design, cgt.SoftResults(point[3]), model, None, decoder)
        return (on_members * posterior.member_logits).sum() + posterior.family_logits.sum()

    found = jax.jit(jax.grad(lambda x: loss(x, cgt.FamilyBP(kernel=kernel))))(point)
    expected = jax.jit(jax.grad(lambda x: loss(x, cgt.Exact())))(point)
    for ours, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, exact, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("decoder", "name"), [(cgt.LBP, "noisy"), (cgt.FamilyBP, "mixed")])
@pytest.mark.unoptimised
def test_kernels_damping_and_precision_give_one_gradient(decoder, name):
    work = workloads.build(name, 128)
    with jax.enable_x64():
        loss = jax.jit(lambda x: cross_entropy(x, work, decoder(2000, 1e-9)))
        slopes = np.array([(loss(RATES + h) - loss(RATES - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
        assert distance(gradient(work, decoder(2000, 1e-9)), slopes) < 1e-3

    def by_damping(kernel):
        def loss(rates, damping):
            return cross_entropy(rates, work, decoder(damping=damping, kernel=kernel))

        compiled = jax.jit(jax.grad(loss))
        return [np.asarray(compiled(RATES, damping)) for damping in (0.5, 0.2, 0.7)]

    for on_cpu, portable in zip(by_damping("cpu"), by_damping("portable"), strict=True):
        assert distance(on_cpu, portable) < 0.02
        assert distance(on_cpu, slopes) < 0.1


@pytest.mark.slow
def test_populations_that_do_not_converge_do_not_dominate(key):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([5] * 200), 0.04, 0.8)
    design = cgt.encoders.constant_column_weight(key, model, 90, 4)
    work = workloads.simulate(design, model, cgt.Noise(0.15), 512)
    assert not work.decode(cgt.LBP()).converged.all()
    assert distance(gradient(work, cgt.LBP()), gradient(work, cgt.LBP(1000, 1e-5))) < 0.1


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_memory_of_a_gradient_does_not_grow_with_the_passes():
    work = workloads.build("families", 64)

    def scratch(passes):
        function = jax.jit(jax.grad(lambda x: cross_entropy(x, work, cgt.FamilyBP(passes))))
        return function.lower(RATES).compile().memory_analysis().temp_size_in_bytes

    assert scratch(5000) <= scratch(50)


def with_ct_values(key):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 30), 0.06, 0.7)
    return cgt.encoders.doubly_regular(key, model, 24, 3), model, cgt.CtAssay(levels=8)


def with_counts(key):
    model = cgt.IndependentModel(120, 0.1)
    return cgt.encoders.doubly_regular(key, model, 36, 3), model, cgt.CountAssay(0.5)


def with_pooled_homes_and_a_background(key):
    homes = np.arange(120) // 4
    matrix = cgt.encoders.doubly_regular(key, 30, 15, 3).to_scipy().toarray()[:, homes]
    model = cgt.OverlappingModel(cgt.Groups.from_labels({"home": homes}), 0.08, 0.6, 0.005)
    return cgt.Design.from_matrix(matrix), model, cgt.Noise(0.05, 0.01)


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("build", "decoder"),
    [
        (with_ct_values, cgt.LBP),
        (with_counts, cgt.LBP),
        (with_pooled_homes_and_a_background, cgt.FamilyBP),
    ],
)
def test_other_assays_and_models_have_the_slope_of_their_fixed_point(key, build, decoder):
    """Each population has a scale of its own for the model's rates, and the graph has loops."""
    work = workloads.simulate(*build(key), 32)

    def losses(scales, decoder):
        model = jax.tree.map(lambda rate: rate * scales, work.model)
        posterior = cgt.decode(work.design, work.results, model, work.noise, decoder)
        return ((posterior.members - work.infected.astype(float)) ** 2).sum(1), posterior.converged

    ones = np.ones((32, 1), np.float32)

    def total(scales):
        each, converged = losses(scales, decoder(blocks=2))
        return each.sum(), converged

    found, converged = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(ones))
    # A longer step can reach another fixed point.
    # Counts converge so slowly that both sides must make the same passes.
    patient = decoder(500, 0.0 if build is with_counts else 1e-5, blocks=2)
    low, high = (losses(ones + step, patient)[0] for step in (-1e-3, 1e-3))
    slopes = np.asarray(high - low) / 2e-3
    assert converged.mean() > 0.9
    assert distance(found[converged, 0], slopes[converged]) < 0.02
