"""Ct values and dilution, against closed forms and numerical integration."""

import dataclasses
import itertools

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import cgt_jax as cgt

ASSAY = cgt.CtAssay(28.0, 3.0, 0.6, 34.0, 0.05)
FAMILIES = cgt.ProbabilisticModel(cgt.Community.from_sizes([2, 1, 1]), 0.3, 0.7)
TREE = cgt.Design.from_pools([[0], [0, 2], [1, 3], [3]], 4)
LOOPS = cgt.Design.from_pools([[0, 1, 2], [0, 1, 3], [2, 3], [0, 1]], 4)
INF = np.inf


def integrate(design, readings, assay=ASSAY):
    """Enumerate statuses under FAMILIES, and integrate the Ct values on a grid, in float64."""
    matrix, grid = design.to_scipy().toarray(), np.linspace(-4.5, 4.5, 41)
    weights, grid = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum(), assay.mean + assay.sd * grid
    total, members, cts = 0, np.zeros(4), np.zeros(4)
    for pattern in map(np.array, itertools.product([False, True], repeat=4)):
        mass = 1.0
        for own in (pattern[:2], pattern[2:3], pattern[3:]):
            mass *= 0.3 * np.where(own, 0.7, 0.3).prod() + 0.7 * (not own.any())
        axes = dict(zip(np.flatnonzero(pattern), np.ix_(*[grid] * pattern.sum()), strict=True))
        for weight in np.ix_(*[weights] * pattern.sum()):
            mass = mass * weight
        for row, y in zip(matrix, readings, strict=True):
            load = sum(2.0**-ct for i, ct in axes.items() if row[i]) / row.sum()
            ct, good = -np.log2(load + 1e-300), (1 - assay.outliers) * (1 - assay.failure)
            yes = assay.outliers + good * stats.norm.cdf(assay.limit, ct, assay.noise)
            if y is True or y is False or y == INF:
                mass = mass * (yes if y is True else 1 - yes)
            else:
                mass = mass * (assay.outliers / 30 + good * stats.norm.pdf(y, ct, assay.noise))
        total, members = total + np.sum(mass), members + np.sum(mass) * pattern
        for i, ct in axes.items():
            cts[i] += np.sum(mass * ct)
    return members / total, cts / members


def test_measure_adds_loads_dilutes_and_censors(key):
    design = cgt.Design.from_pools([[0], [1], [0, 1, 2, 3], [2, 3]], 4)
    infected = np.tile([1, 1, 0, 0], (20_000, 1))
    exact = np.asarray(cgt.measure(key, design, infected, cgt.CtAssay(20, 2, 0, 60, 0)), float)
    np.testing.assert_allclose(exact[:, 2], -np.log2(np.exp2(-exact[:, :2]).sum(1) / 4), atol=1e-4)
    assert (exact[:, 3] == INF).all()
    assert stats.kstest(exact[:, 0], stats.norm(20, 2).cdf).pvalue > 0.01
    read = cgt.measure(key, design, infected, cgt.CtAssay(20, 3, 4, 25, 0.2))[:, 0]
    assert np.isfinite(read).mean() == pytest.approx(0.8 * stats.norm.cdf(1), abs=0.01)


def test_an_empirical_distribution_is_kept(key):
    samples = 12 + np.random.default_rng(0).exponential(5, 4000)
    assay = cgt.CtAssay.from_samples(samples, 0.0, 99.0, 0.0)
    read = cgt.measure(key, cgt.Design.from_pools([[0]], 1), np.ones((4000, 1)), assay)
    assert stats.ks_2samp(read[:, 0], samples).pvalue > 0.01


@pytest.mark.parametrize(
    "cases",
    [
        [[27.0, 27.0, INF, INF], [27.0, 28.1, 30.0, 29.5], [INF, 33.5, 25.0, 30.0], [INF] * 4],
        [[True, False, True, False], [False, True, True, True], [False] * 4],
    ],
    ids=["values", "yes-or-no"],
)
@pytest.mark.slow
@pytest.mark.unoptimised
def test_lbp_with_fine_levels_is_exact_on_a_tree(cases):
    assay = dataclasses.replace(ASSAY, levels=96)
    posterior = cgt.decode(TREE, cases, FAMILIES, assay, cgt.LBP(blocks=1))
    for k, readings in enumerate(cases):
        members, cts = integrate(TREE, readings)
        np.testing.assert_allclose(posterior.members[k], members, atol=0.01)
        np.testing.assert_allclose(posterior.ct[k][members > 0.3], cts[members > 0.3], atol=0.25)


@pytest.mark.parametrize("readings", [[27.0, 26.5, INF, 26.2], [True, True, False, True]])
@pytest.mark.slow
def test_mcmc_is_exact_on_short_loops(readings):
    posterior, (members, cts) = (
        cgt.decode(LOOPS, readings, FAMILIES, ASSAY, cgt.MCMC()),
        integrate(LOOPS, readings),
    )
    assert posterior.converged
    np.testing.assert_allclose(posterior.members, members, atol=0.02)
    np.testing.assert_allclose(posterior.ct[:2], cts[:2], atol=0.25)


@pytest.mark.parametrize(
    "model",
    [
        cgt.CombinatorialModel(cgt.Community.from_sizes([4] * 10), 2, 3),
        cgt.OverlappingModel(
            cgt.Groups.from_labels({"a": np.arange(40) // 4, "b": np.arange(40) % 5}),
            0.06,
            0.5,
            0.01,
        ),
    ],
    ids=["counts", "overlapping"],
)
@pytest.mark.slow
def test_ct_values_beat_yes_or_no_with_counts_and_with_overlap(key, model):
    matrix = cgt.encoders.doubly_regular(key, 40, 16, 3).to_scipy().toarray()
    matrix[:8, 0] = 1  # one member is in more pools than the design's table holds
    design, assay, infected = cgt.Design.from_matrix(matrix), cgt.CtAssay(), model.sample(key, 128)
    ct = cgt.measure(jax.random.key(1), design, infected, assay)
    decoder = cgt.LBP(blocks=2)
    ours = cgt.decode(design, ct, model, assay, decoder)
    theirs = cgt.decode(design, ct < INF, model, cgt.Noise(0.01), decoder)
    assert int((ours.calls != infected).sum()) < 0.6 * int((theirs.calls != infected).sum())
    sampled = cgt.decode(design, ct[:4], model, assay, cgt.MCMC())
    sampled, ours, truth = (
        np.asarray(x[:4], float) for x in (sampled.members, ours.members, infected)
    )
    if isinstance(model, cgt.CombinatorialModel):  # only the sampler knows the exact counts
        np.testing.assert_allclose(sampled.sum(1), 6, atol=1e-3)
        assert np.abs(sampled - truth).mean() < np.abs(ours - truth).mean()
    else:
        assert np.abs(sampled - ours).mean() < 0.03


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_very_strong_pool_is_not_taken_for_an_outlier():
    pool, model = cgt.Design.from_pools([range(4)], 4), cgt.IndependentModel(4, 0.05)
    readings = np.array([[7.0], [9.0], [12.0]])
    draws = 2.0 ** -np.random.default_rng(0).normal(18, 4.8, (4, 400_000))
    cts = -np.log2(draws.cumsum(0) / 4)  # with 1 to 4 cases
    densities = stats.norm.pdf(readings[..., None], cts, 0.5).mean(2)
    cases = np.arange(5)
    joint = stats.binom.pmf(cases, 4, 0.05) * (0.001 / 30 + 0.99 * np.insert(densities, 0, 0, 1))
    found = cgt.decode(pool, readings, model, cgt.CtAssay(), cgt.LBP()).members[:, 0]
    np.testing.assert_allclose(found, joint @ cases / 4 / joint.sum(1), rtol=0.15)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_sample_far_stronger_than_assumed_is_still_called():
    assay, model = cgt.CtAssay(30.0, 1.5), cgt.IndependentModel(4, 0.02)
    assert cgt.decode(TREE, [12.0, 13.0, INF, INF], model, assay).calls[0]


@pytest.mark.unoptimised
@pytest.mark.slow
def test_extreme_settings_and_readings_give_finite_values_and_gradients():
    rng, count = np.random.default_rng(0), 512
    design = cgt.Design.from_matrix(rng.random((8, 12)) < np.linspace(0, 0.9, 12)[None])
    readings = rng.choice([0.01, 5.0, 20.0, 20.1, 37.9, 300.0, INF, INF], (count, 8))
    choices = [[1, 18, 37], [0, 0.01, 5, 20], [0, 0.01, 0.5, 20], [10, 38, 999], [0, 0.01, 0.999]]
    choices += [[0, 0.001, 0.5], [0, 1e-6, 0.1, 1], [0, 0.6, 1]]
    settings = [rng.choice(values, (count, 1)).astype(np.float32) for values in choices]

    def total(settings):
        *of_assay, outliers, q, p = settings
        model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 4), q, p)
        assay = cgt.CtAssay(*of_assay, outliers=outliers, levels=8)
        posterior = cgt.decode(design, readings, model, assay, cgt.LBP(5, 0.0, blocks=1))
        return posterior.members.sum(), posterior

    chex.assert_tree_all_finite(jax.jit(jax.grad(total, has_aux=True))(settings))


@pytest.mark.unoptimised
@pytest.mark.slow
def test_jit_vmap_and_grad():
    readings = np.array([27.0, 27.0, 33.0, INF])

    def chance(assay, readings=readings):
        return cgt.decode(TREE, readings, FAMILIES, assay, cgt.LBP(6, 0.0, blocks=1)).members[2]

    with jax.enable_x64():
        slopes = jax.jit(jax.grad(chance))(ASSAY)
        chex.assert_tree_all_finite(slopes)
        names, steps = ("mean", "sd", "noise", "failure"), np.kron(np.eye(4), [-1e-5, 1e-5])
        moved = {name: getattr(ASSAY, name) + x for name, x in zip(names, steps, strict=True)}
        chances = jax.vmap(lambda x: chance(dataclasses.replace(ASSAY, **x)))(moved)
        for name, (low, high) in zip(names, np.reshape(chances, (4, 2)), strict=True):
            assert float(getattr(slopes, name)) == pytest.approx(float(high - low) / 2e-5, rel=1e-3)
    chex.assert_trees_all_close(cgt.learn.constrain(cgt.learn.unconstrain(ASSAY)), ASSAY, rtol=1e-5)


@pytest.mark.unoptimised
@pytest.mark.slow
def test_masked_readings_are_no_evidence_and_traced_bad_ones_are_flagged():
    decode = jax.jit(lambda ct, mask: cgt.decode(TREE, ct, FAMILIES, ASSAY, mask=mask))
    posterior = decode(np.array([[np.nan, -1, 0, 5]] * 2), np.array([[0, 0, 0, 0], [1, 0, 0, 0]]))
    np.testing.assert_allclose(posterior.members[0], FAMILIES.marginals, atol=1e-5)
    assert posterior.consistent.tolist() == [True, False]
    chex.assert_tree_all_finite(posterior)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cgt.decode(TREE, [20, -3, 20, 20], FAMILIES, ASSAY), "above 0.*got -3"),
        (lambda: cgt.decode(TREE, [20, 0, 20, 20], FAMILIES, ASSAY), "inf where nothing"),
        (lambda: cgt.decode(TREE, [20, np.nan, 20, 20], FAMILIES, ASSAY), "got nan at index 1"),
        (lambda: cgt.CtAssay(sd=-1), "sd must be"),
        (lambda: cgt.CtAssay(mean=np.nan), "mean must be"),
        (lambda: cgt.CtAssay.from_samples([20, INF]), "finite Ct"),
        (lambda: cgt.decode(TREE, [20] * 4, FAMILIES, ASSAY, cgt.Exact()), "Exact.*CtAssay"),
        (lambda: cgt.decode(TREE, [20] * 4, FAMILIES, ASSAY, cgt.LBP(kernel="cpu")), "CtAssay"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_limit_below_most_samples_is_warned_of():
    with pytest.warns(UserWarning, match="below the Ct of most"):
        cgt.CtAssay(mean=30.0, limit=25.0)
