"""The default decoder against enumeration: each model, on the designs that people use."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax.assays import dispatch
from cgt_jax.models.base import prior_of
from cgt_jax.models.catalogue import PRIORS
from tests import padded, plates
from tests.reference import ct_likelihoods, one_hot, outbreak_chances

N = padded.MEMBERS
HOMES, CLASSES = np.repeat(np.arange(7), [4, 2, 2, 2, 2, 1, 1]), np.arange(N) % 2
WHOLE, SETS = one_hot(HOMES), np.arange(2**N)[:, None] >> np.arange(N) & 1
CASES = SETS @ WHOLE.T
RANDOM = plates.random_plate(np.random.default_rng(0), 8, N, 3)
DESIGNS = {
    "random": RANDOM,
    "twins": RANDOM[:, [*range(N - 3), 0, 4, 6]],
    "whole households": WHOLE,
    "households together": plates.random_plate(np.random.default_rng(1), 5, 7, 2)[:, HOMES],
    "duplicates": (np.arange(N) % 4 == np.c_[:4]).repeat(2, 0),
    "array": plates.array(4, 4)[:, :N],
    "retests": np.vstack([WHOLE[:5], np.eye(N)[[0, 1, 2, 4, 6, 12, 13]]]),
}


def independently(chances):
    return np.where(SETS, chances, 1 - chances).prod(1)


def independent():
    """Each of these gives a model, and the chance of each set of cases."""
    return cgt.IndependentModel(N, 0.08), independently(0.08)


def families():
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(HOMES), 0.12, 0.6)
    infected = 0.12 * 0.6**CASES * 0.4 ** (WHOLE.sum(1) - CASES)
    return model, (infected + 0.88 * (CASES == 0)).prod(1)


def model_i():
    counts = np.array([3, 1, 1, 2, 1, 1, 1])
    fits = ((CASES == 0) | (counts == CASES)).all(1) & ((CASES > 0).sum(1) == 2)
    ways = np.where(CASES > 0, [4, 2, 2, 1, 2, 1, 1], 1).prod(1)
    return cgt.CombinatorialModel(cgt.Community.from_labels(HOMES), 2, counts), fits / ways


def overlapping():
    groups = cgt.Groups.from_labels({"home": HOMES, "class": CLASSES})
    member_of, p = np.vstack([WHOLE, one_hot(CLASSES)]), np.array([0.6] * 7 + [0.3] * 2)
    states = np.arange(2**9)[:, None] >> np.arange(9) & 1
    healthy = 0.995 * np.exp(states * np.log1p(-p) @ member_of)
    given = np.exp(SETS @ np.log1p(-healthy).T + (1 - SETS) @ np.log(healthy).T)
    model = cgt.OverlappingModel(groups, 0.08, {"home": 0.6, "class": 0.3}, 0.005)
    return model, given @ np.where(states, 0.08, 0.92).prod(1)


def contacts():
    chances = 0.4 * (WHOLE.T @ WHOLE - np.eye(N))
    of_homes = (
        outbreak_chances(chances[np.ix_(home, home)], 0.04, 2)[
            SETS[:, home] @ 2 ** np.arange(home.size)
        ]
        for home in map(np.flatnonzero, WHOLE)
    )
    return cgt.ContactModel(chances, 0.04), np.prod([*of_homes], 0)


MODELS = [functools.cache(x) for x in (independent, families, model_i, overlapping, contacts)]


def test_every_model_has_a_row():
    assert {type(prior_of(build()[0])) for build in MODELS} == set(PRIORS)


WITHOUT_LOOPS = "whole households", "retests"


def yes_or_no(rng, matrix, prior, least=1):
    """Each of these gives results, their assay, and their likelihood for each set of cases."""
    misses, alarms = np.repeat([(0.0, 0.0), (0.05, 0.01)], 48, 0).T[..., None]
    hit = least <= SETS @ matrix.T
    truth = rng.choice(2**N, len(misses), p=prior)
    results = rng.random(hit[truth].shape) < np.where(hit[truth], 1 - misses, alarms)
    if_hit, if_clean = (np.where(results, x, 1 - x) + 1e-300 for x in (1 - misses, alarms))
    likelihoods = np.exp(np.log(if_hit) @ hit.T + np.log(if_clean) @ ~hit.T)
    assay = cgt.ThresholdAssay(least, misses, alarms) if least > 1 else cgt.Noise(misses, alarms)
    return results, assay, likelihoods


def ct_values(rng, matrix, prior):
    """Loads are integrated out for the 24 likeliest sets. That needs few cases and broad noise."""
    assay = cgt.CtAssay(mean=24, sd=3, noise=1)
    few = prior * (SETS.sum(1) <= 3)
    loads = SETS[rng.choice(2**N, 16, p=few / few.sum())] * 2 ** -rng.normal(24, 3, (16, N))
    readings = -np.log2(loads @ matrix.T / matrix.sum(1) + 1e-100)
    readings = np.where(readings < 38, readings + rng.normal(size=readings.shape), np.inf)
    hit, likelihoods = SETS @ matrix.T > 0, np.zeros((16, 2**N))
    for row, read in zip(likelihoods, readings, strict=True):
        rough = np.where(np.isfinite(read), np.where(hit, 1, 1e-3), np.where(hit, 0.01, 1))
        sets = np.argsort(prior * rough.prod(1))[-24:]
        row[sets] = ct_likelihoods(matrix, read, 24, 3, 1, patterns=SETS[sets], points=2**9)
    return readings.astype(np.float32), assay, likelihoods


def counts(rng, matrix, prior):
    noise, cases = np.repeat([0.0, 0.4], 48)[:, None], SETS @ matrix.T
    readings = cases[rng.choice(2**N, 96, p=prior)] + noise * rng.normal(size=(96, len(matrix)))
    misfits = ((cases - x) ** 2 / (2 * y**2 + 1e-3) for x, y in zip(readings, noise, strict=True))
    return readings, cgt.CountAssay(noise), np.exp([-x.sum(1) for x in misfits])


def threshold(rng, matrix, prior):
    return yes_or_no(rng, matrix, prior, 2)


ASSAYS = {
    cgt.Noise: yes_or_no,
    cgt.CtAssay: ct_values,
    cgt.CountAssay: counts,
    cgt.ThresholdAssay: threshold,
}


def test_every_assay_has_a_row():
    assert set(ASSAYS) == set(dispatch.ASSAYS)


def rows():
    """The other assays compile slowly, so the quick run has each of them under one model."""
    for build, assay in itertools.product(MODELS, ASSAYS.values()):
        marks = [pytest.mark.unoptimised]
        marks += [pytest.mark.slow] * (
            assay is not yes_or_no and build is not MODELS[assay is not ct_values]
        )
        yield pytest.param(build, assay, id=f"{build.__name__}-{assay.__name__}", marks=marks)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("build", "assay"), [*rows()])
def test_the_default_is_near_the_true_posterior_or_says_that_it_may_not_be(build, assay, design):
    (model, prior), matrix = build(), DESIGNS[design]
    results, noise, likelihoods = assay(np.random.default_rng(0), matrix, prior / prior.sum())
    joint = prior * likelihoods
    exact = joint @ SETS / joint.sum(1, keepdims=True)

    posterior = padded.decode(matrix, results, model, noise)
    errors = np.abs(np.asarray(posterior.members) - exact).max(1)
    assert posterior.consistent.all()
    assert (errors[posterior.converged] > 0.3).sum() <= 0.025 * posterior.converged.sum()
    if assay is yes_or_no:
        assert posterior.converged.mean() > (0.95 if build in MODELS[:3] else 0.5)
    elif build in MODELS[:2] or (build is MODELS[3] and assay is ct_values):  # others are in doubt
        assert posterior.converged.mean() > 1 / 3
    exact_on_trees = assay is yes_or_no or (assay is not ct_values and build in MODELS[:2])
    if design in WITHOUT_LOOPS and exact_on_trees:
        most = 0.1 if build is MODELS[2] else 1e-3 if assay is yes_or_no else 5e-3
        assert posterior.converged.all() and errors.max() < most


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(("clique", "trusted"), [(True, False), (False, True)])
def test_close_groups_that_are_too_large_to_enumerate_are_flagged(clique, trusted):
    ring = np.roll(np.eye(25), 1, 0)
    model = cgt.ContactModel(0.1 * (1 - np.eye(25) if clique else ring + ring.T), 0.01)
    assert cgt.decode(cgt.Design.from_pools([[0]], 25), [1], model).converged == trusted


def test_the_triangles_of_a_large_network_are_estimated():
    homes = scipy.sparse.kron(scipy.sparse.eye(500), 0.3 * (1 - np.eye(4))).tocsr()
    order = np.random.default_rng(0).permutation(2000)
    prior = prior_of(cgt.ContactModel(homes[order][:, order], 0.01))
    assert jax.jit(type(prior).triangles)(prior) == pytest.approx(6 * 0.3**3, abs=0.02)


def test_model_i_has_no_more_cases_than_its_counts():
    model = cgt.CombinatorialModel(cgt.Community.from_sizes([3] * 4), 1, 2)
    posterior = cgt.decode(cgt.Design.from_pools([[0], [1]], 12), [1, 1], model)
    np.testing.assert_allclose(posterior.members, np.arange(12) < 2, atol=1e-5)
    np.testing.assert_allclose(posterior.families, [1, 0, 0, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "cases", "most"), [(5, 4, 0.6), (1, 1, 1.02)])
def test_the_counts_of_model_i_save_errors_and_it_knows_how_many_are_left(key, size, cases, most):
    community = cgt.Community.from_sizes([size] * (500 // size))
    model = cgt.CombinatorialModel(community, 4 if size > 1 else 10, cases)
    design = cgt.encoders.constant_column_weight(key, model, 100, 4)
    work = workloads.simulate(design, model, cgt.Noise(0.15), 512)
    posterior = work.decode()
    errors = work.error_rate(posterior.calls)
    assert errors <= most * work.error_rate(work.decode(cgt.LBP()).calls)
    assert posterior.members.sum(1) == pytest.approx(model.infected_families * cases, abs=0.01)
    claimed = np.minimum(posterior.members, 1 - posterior.members).mean()
    assert claimed == pytest.approx(errors, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "size", "tests", "most"), [(40, 1, 12, 0.01), (64, 4, 15, 0.02)]
)
def test_small_plates_leave_no_false_certainty(key, members, size, tests, most):
    labels, (q, p) = np.arange(members) // size, (0.03, 1.0) if size == 1 else (0.04, 0.7)
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), q, p)
    model = cgt.IndependentModel(members, q) if size == 1 else model
    design, noise = cgt.encoders.doubly_regular(key, members, tests, 3), cgt.Noise(0.05, 0.01)
    work = workloads.simulate(design, model, noise, 200)
    matrix = design.to_scipy().toarray()
    exact = plates.exact_members(matrix, work.results, labels, q, p, 0.05, 0.01)
    ours, plain = (
        (np.abs(np.asarray(work.decode(x).members) - exact).max(1) > 0.3).mean()
        for x in (None, cgt.LBP())
    )
    assert ours <= most < plain


@pytest.mark.slow
@pytest.mark.unoptimised
def test_twins_have_the_true_posterior_and_its_gradient():
    matrix, results = DESIGNS["twins"], DESIGNS["twins"][:, 0]

    def ours(prevalence):
        model, design = cgt.IndependentModel(N, prevalence), cgt.Design.from_matrix(matrix)
        return cgt.decode(design, results, model, cgt.Noise(0.05, 0.01)).members[N - 3]

    def exact(prevalence):
        return plates.exact_members(matrix, results, np.arange(N), prevalence, 1, 0.05, 0.01)[N - 3]

    value, slope = jax.jit(jax.value_and_grad(ours))(0.08)
    assert value == pytest.approx(exact(0.08), abs=2e-3) and 0.4 < value < 0.6
    assert slope == pytest.approx((exact(0.0801) - exact(0.0799)) / 2e-4, rel=0.03)


@pytest.mark.slow
def test_few_converged_populations_rest_on_a_plateau():
    work = workloads.build("noisy", 2048)
    posterior, patient = work.decode(), work.decode(cgt.LBP(1000, 1e-5))
    off = np.abs(posterior.members - patient.members).max(1) > 0.05
    assert off[posterior.converged].mean() <= 0.002
