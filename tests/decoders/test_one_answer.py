"""The default decoder against enumeration: designs, assays and models, by every way of calling."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cgt_jax as cgt
from tests import reference

pytestmark = pytest.mark.unoptimised

HOMES, CLASSES = np.array([1, 0, 0, 2, 0, 1, 1, 0]), np.array([0, 0, 1, 1, 0, 1, 0, 1])
WHOLE, ALONE, TESTS = reference.one_hot(HOMES), np.eye(8, dtype=int), 6
CT = {"mean": 22.0, "sd": 4.0}


class Plate(NamedTuple):
    """All plates have one shape, so that they share their compiled code and can be stacked."""

    pools: list
    cts: list

    @property
    def matrix(self):
        return np.vstack([self.pools, np.zeros((TESTS - len(self.pools), 8), int)])

    @property
    def readings(self):
        return np.array(self.cts + [np.inf] * (TESTS - len(self.cts)))


PLATES = {
    "a pool each": Plate(WHOLE, [24, np.inf, 21]),
    "in duplicate": Plate(WHOLE.repeat(2, 0), [24, 24.5, 27, np.inf, np.inf, np.inf]),
    "all together, in duplicate": Plate(np.ones((2, 8), int), [25, 25.4]),
    "with retests": Plate([*WHOLE, ALONE[1], ALONE[2]], [24, np.inf, np.inf, np.inf, 22]),
    "with an outsider": Plate([WHOLE[0] + WHOLE[2], WHOLE[1]], [26, np.inf]),
    "apart": Plate([ALONE[0] + ALONE[2], ALONE[3], ALONE[5]], [24, np.inf, np.inf]),
}
WITH_COPIES = "in duplicate", "all together, in duplicate"
ASSAYS = {
    "noisy": cgt.Noise(0.05, 0.01),
    "ct": cgt.CtAssay(**CT),
    "dilution": cgt.CtAssay(**CT, quantitative=False),
}
_GROUPS = {"background": {"home": HOMES}, "classes": {"class": CLASSES, "home": HOMES}}
RATES = {  # the reference's groups, q, p and background
    "families": (WHOLE, 0.05, 0.6, 0.0),
    "independent": (ALONE, 0.03, 1.0, 0.0),
    "background": (WHOLE, 0.05, 0.6, 0.001),
    "classes": (np.vstack([reference.one_hot(CLASSES), WHOLE]), 0.05, [0.3] * 2 + [0.6] * 3, 0.001),
}


def model_of(name, labels=HOMES):
    _, q, p, background = RATES[name]
    if name in _GROUPS:
        return cgt.OverlappingModel(cgt.Groups.from_labels(_GROUPS[name]), q, p, background)
    if name == "independent":
        return cgt.IndependentModel(8, q)
    return cgt.ProbabilisticModel(cgt.Community.from_labels(labels, n_families=3), q, p)


def results_of(plate, assay):
    return plate.readings if assay == "ct" else np.isfinite(plate.readings)


@functools.cache
def likelihoods(name, assay):
    plate = PLATES[name]
    results = results_of(plate, assay)[: len(plate.pools)]
    return reference.ct_likelihoods(plate.pools, results, **CT)


def truth(name, assay, model):
    groups, q, p, background = RATES[model]
    if assay != "noisy":
        return reference.posterior_of_patterns(likelihoods(name, assay), groups, q, p, background)
    plate = PLATES[name]
    return reference.enumerate_posterior(
        plate.matrix, results_of(plate, assay), groups, q, p, 0.05, 0.01, background
    )


def allowed_error(name, assay, model):
    """The manual's table of where FamilyBP is exact, and how near it is elsewhere."""
    if assay == "ct":
        return 0.05 if name in ("a pool each", "in duplicate") else 0.1
    return 0.05 if (name, model) == ("apart", "classes") else 2e-3


def design_of(matrix):
    return cgt.Design.from_matrix(matrix, max_pools_per_member=3)


def stacked(values):
    return jax.tree.map(lambda *x: jnp.stack(x), *values)


def eagerly(function, matrices, results):
    return stacked([function(design_of(x), y) for x, y in zip(matrices, results, strict=True)])


def as_an_argument(function, matrices, results):
    return eagerly(jax.jit(function), matrices, results)


def mapped(function, matrices, results):
    return jax.vmap(function)(stacked([design_of(x) for x in matrices]), results)


def with_everything_traced(function, matrices, results):
    def one(matrix, results, labels):
        halves = (cgt.Design.from_matrix(x) for x in (matrix[:2], matrix[2:]))
        return function(cgt.Design.stack(*halves), results, labels)

    return jax.jit(jax.vmap(one, (0, 0, None)))(matrices, results, HOMES)


@pytest.mark.parametrize(
    ("assay", "model", "way"),
    [
        ("noisy", "families", with_everything_traced),
        ("ct", "families", as_an_argument),
        ("noisy", "families", eagerly),
        ("noisy", "families", mapped),
        ("noisy", "independent", as_an_argument),
        ("noisy", "background", eagerly),
        ("noisy", "classes", mapped),
        ("ct", "classes", as_an_argument),
        ("dilution", "families", with_everything_traced),
        ("dilution", "independent", mapped),
    ],
)
@pytest.mark.slow
def test_the_default_gives_the_true_posterior(assay, model, way):
    def decode(design, results, labels=HOMES):
        return cgt.decode(design, results, model_of(model, labels), ASSAYS[assay])

    matrices = np.array([plate.matrix for plate in PLATES.values()])
    posterior = way(decode, matrices, np.array([results_of(x, assay) for x in PLATES.values()]))
    chex.assert_tree_all_finite(posterior)
    assert posterior.converged.all() and posterior.consistent.all()
    for k, name in enumerate(PLATES):
        one = jax.tree.map(lambda x, k=k: x[k], posterior)
        by_family = name in WITH_COPIES if model == "independent" else name != "apart"
        assert one.decoder == ("family-bp" if by_family else "lbp"), name
        members, groups, _ = truth(name, assay, model)
        tolerance = allowed_error(name, assay, model)
        np.testing.assert_allclose(one.members, members, atol=tolerance, err_msg=name)
        if model != "independent":
            np.testing.assert_allclose(one.families, groups, atol=1.5 * tolerance, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "way"), [("families", mapped), ("background", as_an_argument)])
def test_the_log_likelihood_and_its_gradient_are_the_true_ones(model, way):
    def value(q, design, results):
        prior = model_of(model)
        prior = jax.tree.unflatten(jax.tree.structure(prior), [q, *jax.tree.leaves(prior)[1:]])
        return cgt.log_likelihood(design, results, prior, ASSAYS["noisy"])

    def exact(q, plate):
        groups, _, p, background = RATES[model]
        inputs = plate.matrix, results_of(plate, "noisy"), groups, q, p, 0.05, 0.01, background
        return np.log(reference.enumerate_posterior(*inputs)[2])

    plates = [*PLATES.values()]
    inputs = np.array([x.matrix for x in plates]), np.isfinite([x.readings for x in plates])
    values, slopes = way(functools.partial(jax.value_and_grad(value), 0.05), *inputs)
    np.testing.assert_allclose(values, [exact(0.05, x) for x in plates], atol=1e-3)
    expected = [(exact(0.05001, x) - exact(0.04999, x)) / 2e-5 for x in plates]
    np.testing.assert_allclose(slopes, expected, rtol=2e-3)


def test_a_design_that_is_built_inside_jit_from_constants_stays_concrete():
    def build():
        designs = (
            cgt.Design.from_pools([[0, 1]], 8),
            design_of(WHOLE),
            cgt.Design.from_matrix(WHOLE),
        )
        return cgt.Design.stack(*designs).to_scipy().toarray()  # which a traced one cannot do

    np.testing.assert_array_equal(jax.jit(build)(), [ALONE[0] + ALONE[1], *WHOLE, *WHOLE])


@pytest.mark.slow
def test_an_accelerator_chooses_for_each_of_a_stack_of_designs(monkeypatch):
    from cgt_jax.base import primitive

    evaluate = primitive._evaluate
    monkeypatch.setattr(primitive, "_evaluate", lambda call, _, *x: evaluate(call, "gpu", *x))
    jax.clear_caches()
    function = jax.jit(jax.vmap(lambda *x: cgt.decode(*x, model_of("families"), ASSAYS["noisy"])))
    designs = stacked([design_of(x.matrix) for x in PLATES.values()])
    results = np.isfinite([x.readings for x in PLATES.values()])
    assert function.lower(designs, results).as_text().count("stablehlo.case") >= 2
    posterior = function(designs, results)
    jax.clear_caches()
    expected = [truth(name, "noisy", "families")[0] for name in PLATES]
    np.testing.assert_allclose(posterior.members, expected, atol=2e-3)
    assert str(posterior.decoder) == "lbp, family-bp"


@pytest.mark.slow
def test_households_in_duplicate_get_the_same_calls_eagerly_traced_and_in_a_sweep():
    from cgt_jax.experiments.cell import Keys

    labels, noise, keys = np.arange(1000) // 5, cgt.Noise(0.15), Keys.of(0, 0)
    matrix = reference.one_hot(labels).repeat(2, 0)

    def decode(design, labels, results):
        model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels, n_families=200), 0.04, 0.8)
        return cgt.decode(design, results, model, noise)

    design = cgt.Design.from_matrix(matrix)
    infected = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), 0.04, 0.8).sample(
        keys.model, 64
    )
    inputs = design, labels, cgt.measure(keys.noise, design, infected, noise)
    calls = decode(*inputs).calls
    np.testing.assert_array_equal(jax.jit(decode)(*inputs).calls, calls)
    spec = {"trials": 64, "trials_per_design": 64, "population": {"families": 200, "size": 5}}
    spec |= {"model": {"q": 0.04, "p": 0.8}, "noise": {"false_negative": 0.15}}
    with pytest.warns(UserWarning, match="single design"):
        (row,) = cgt.experiments.sweep(
            spec | {"strategy": {"design": lambda *_: design, "tests": 400}}
        )
    assert row["decoder"] == "family-bp"
    assert row["false_negatives"] == int((infected & ~calls).sum()) < 0.05 * row["infected"]
    assert row["false_positives"] == (calls & ~infected).sum()
