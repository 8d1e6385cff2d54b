"""The default decoder against enumeration: each model, on the designs that people use."""

import functools

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from cgt_jax.models.base import prior_of
from cgt_jax.models.catalogue import PRIORS
from tests import padded, plates
from tests.reference import one_hot, outbreak_chances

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
ASSAYS = {"perfect": (0.0, 0.0), "noisy": (0.05, 0.01)}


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


# Counts or contacts together with short loops, for which the default has no correction yet.
STILL_WRONG = {"model_i": ("random", "twins", "duplicates"), "contacts": ("twins",)}
WITHOUT_LOOPS = "whole households", "retests"


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_the_default_is_near_the_true_posterior(build, design, request):
    if design in STILL_WRONG.get(build.__name__, ()):
        request.applymarker(pytest.mark.xfail(raises=AssertionError, strict=True))
    (model, prior), matrix, rng = build(), DESIGNS[design], np.random.default_rng(0)
    misses, alarms = np.repeat([*ASSAYS.values()], 24, 0).T[..., None]
    hit = SETS @ matrix.T > 0
    truth = rng.choice(2**N, len(misses), p=prior / prior.sum())
    results = rng.random(hit[truth].shape) < np.where(hit[truth], 1 - misses, alarms)
    if_hit, if_clean = (np.where(results, x, 1 - x) + 1e-300 for x in (1 - misses, alarms))
    joint = prior * np.exp(np.log(if_hit) @ hit.T + np.log(if_clean) @ ~hit.T)
    exact = joint @ SETS / joint.sum(1, keepdims=True)

    posterior = padded.decode(matrix, results, model, cgt.Noise(misses, alarms))
    errors = np.abs(np.asarray(posterior.members) - exact).max(1)
    assert posterior.consistent.all() and posterior.converged.mean() > 0.8
    assert (errors[posterior.converged] > 0.3).mean() <= 0.025
    assert design not in WITHOUT_LOOPS or errors.max() < (0.1 if build is MODELS[2] else 1e-3)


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
