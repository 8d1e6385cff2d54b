"""A network of contacts as the prior, against a sum over everything that can happen."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import sparse

import cgt_jax as cgt
from tests.reference import outbreak_chances

ENTRIES = {
    (1, 0): 0.6,
    (0, 1): 0.3,
    (2, 1): 0.5,
    (1, 2): 0.4,
    (3, 2): 1.0,
    (2, 4): 0.2,
    (6, 5): 0.7,
}
CHANCES = sparse.coo_array(([*ENTRIES.values()], tuple(zip(*ENTRIES, strict=True))), shape=(7, 7))
INITIAL = np.array([0.2, 0.05, 0.0, 0.1, 0.3, 0.1, 0.02])
DESIGN = cgt.Design.from_pools([[0], [3, 5], [6], [4]], 7)  # with the contacts, a tree
RESULTS = np.array([*itertools.product([False, True], repeat=4)])
NOISE = cgt.Noise(0.1, 0.02)
ONE_BLOCK = cgt.LBP(200, blocks=1)  # which compiles sooner


def enumerated(generations=2, scale=1.0, initial=INITIAL):
    """Each result's chance and posterior, over all first cases and all contacts that transmit."""
    events = np.array([*itertools.product([False, True], repeat=14)])
    rates = np.append(initial, np.minimum(scale * np.array([*ENTRIES.values()]), 1))
    weights = np.where(events, rates, 1 - rates).prod(1)
    infected = events[:, :7]
    for _ in range(generations):
        before, infected = infected, infected.copy()
        for k, (receiver, sender) in enumerate(ENTRIES):
            infected[:, receiver] |= before[:, sender] & events[:, 7 + k]
    positive = np.where(infected @ DESIGN.to_scipy().toarray().T > 0, 0.9, 0.02)
    joint = np.where(RESULTS[:, None], positive, 1 - positive).prod(2) * weights
    return joint.sum(1), joint @ infected / joint.sum(1, keepdims=True), weights @ infected


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "generations", [2, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 3))]
)
def test_a_tree_is_exact(key, generations):
    model = cgt.ContactModel(CHANCES, INITIAL, generations)
    _, members, marginals = enumerated(generations)
    for decoder in (ONE_BLOCK if generations == 2 else None, cgt.Exact()):
        posterior = cgt.decode(DESIGN, RESULTS, model, NOISE, decoder)
        np.testing.assert_allclose(posterior.members, members, atol=2e-4)
        assert posterior.converged.all() and posterior.consistent.all()
    np.testing.assert_allclose(model.marginals, marginals, atol=1e-5)
    np.testing.assert_allclose(model.sample(key, 40_000).mean(0), marginals, atol=0.01)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_likelihood_and_both_kinds_of_gradient():
    model = cgt.ContactModel(CHANCES, INITIAL)

    def changed(x):
        return dataclasses.replace(model, chances=x[0] * model.chances, initial=x[1] * INITIAL)

    def values(x):
        inputs = DESIGN, RESULTS, changed(x), NOISE, ONE_BLOCK
        likelihood = cgt.log_likelihood(*inputs, with_converged=True)[0]
        return likelihood.sum(), cgt.decode(*inputs).members.sum()

    def exact(x):
        chances, members, _ = enumerated(2, x[0], x[1] * INITIAL)
        return np.array([np.log(chances).sum(), members.sum()])

    point = np.array([0.8, 1.0])
    slopes = np.array([(exact(point + h) - exact(point - h)) / 2e-4 for h in 1e-4 * np.eye(2)]).T
    for k in range(2):
        value, gradient = jax.jit(jax.value_and_grad(lambda x, k=k: values(x)[k]))(point)
        assert value == pytest.approx(exact(point)[k], rel=1e-4)
        np.testing.assert_allclose(gradient, slopes[k], rtol=5e-3)


@pytest.mark.parametrize(
    "decoder", [cgt.FamilyBP(), cgt.MCMC(), cgt.MAP(), cgt.LBP.paper(), cgt.LBP(kernel="cpu")]
)
def test_what_cannot_pass_its_messages_refuses_it(decoder):
    with pytest.raises(ValueError, match="does not support a ContactModel; use LBP"):
        cgt.decode(DESIGN, RESULTS, cgt.ContactModel(CHANCES, INITIAL), NOISE, decoder)


def ring(people, chance):
    neighbours = sparse.eye_array(people, k=1) + sparse.eye_array(people, k=1 - people)
    return chance * (neighbours + neighbours.T)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_ct_values_sweeps_and_retests_take_it(key):
    model = cgt.ContactModel(ring(24, 0.9), 0.03)
    evens = cgt.Design.from_pools([[k] for k in range(0, 24, 2)], 24)
    cts = np.where(np.arange(12) < 2, 20.0, np.inf)
    calls = cgt.decode(evens, cts, model, cgt.CtAssay(outliers=1e-5), ONE_BLOCK).calls
    assert np.flatnonzero(calls)[:3].tolist() == [0, 1, 2]  # the untested one between the two
    alone = {"design": "doubly-regular", "tests": 24, "weight": 1}
    strategies = [alone, {"algorithm": "retest", "tests": "12+12"}]
    spec = {"trials": 64, "population": {"members": 24}, "model": {"custom": model}}
    first, second = cgt.experiments.sweep(spec | {"strategy": strategies})
    assert first["infected"] > 100 and first["error_rate"] == 0 and second["error_rate"] < 0.05


@pytest.mark.slow
def test_a_fit_recovers_the_first_cases_and_the_scale(key):
    truth = cgt.ContactModel(ring(60, 0.4), 0.03)
    design = cgt.encoders.doubly_regular(key, 60, 30, 2)
    results = cgt.measure(key, design, truth.sample(jax.random.key(1), 512), NOISE)
    start = cgt.ContactModel(ring(60, 0.2), 0.1)
    fit = cgt.learn.fit_results(design, results, start, NOISE)
    for name, true in {"initial": 0.03, "scale": 2.0}.items():
        low, high = fit.intervals[name]
        assert low < true < high < 1.6 * low, name
    assert fit.model(start).chances[0] == pytest.approx(0.2 * fit.rates["scale"])


@pytest.mark.slow
def test_a_real_office_needs_few_tests_in_two_stages(key, real_data):
    contacts = cgt.io.read_contacts(real_data / "workplace" / "contacts.dat.gz")
    model = cgt.ContactModel(contacts.chances(per_unit=0.0016), 0.008, generations=3)
    matrix = cgt.encoders.partition(key, model, 16).to_scipy().toarray()
    sizes = matrix.sum(1)
    assert (matrix.sum(0) == 1).all() and sizes.max() <= 16
    positive = (np.asarray(model.sample(jax.random.key(1), 20_000)) @ matrix.T > 0).mean(0)
    assert np.where(sizes > 1, 1 + sizes * positive, 1).sum() / 217 <= 0.272


@pytest.mark.slow
@pytest.mark.unoptimised
def test_news_that_passes_through_settled_people_is_waited_for():
    chances = np.zeros((7, 7))
    chances[[0, 0, 1, 1, 1, 2, 2, 2, 3, 4, 5, 6], [1, 2, 0, 3, 4, 0, 5, 6, 1, 1, 2, 2]] = [
        *(0.044, 0.466, 1, 0.033, 0.815, 0.935, 0.749, 0.414, 0.128, 0.299, 0.009, 0.204)
    ]
    design, model = (
        cgt.Design.from_pools([[0], [3], [5], [6]], 7),
        cgt.ContactModel(chances, 0.01, 3),
    )
    ours, exact = (cgt.decode(design, RESULTS, model, None, x) for x in (None, cgt.Exact()))
    np.testing.assert_allclose(ours.members, exact.members, atol=1e-3)


def households(count, chance):
    return sparse.block_diag([chance * (1 - np.eye(4))] * count)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_households_that_are_cliques_have_the_true_marginals_and_likelihood():
    design = cgt.Design.from_pools([range(4), [0], range(4, 8)], 8)
    first = np.arange(16) % 2 == 1

    def ours(initial):
        model = cgt.ContactModel(households(2, 0.5), initial)
        return cgt.log_likelihood(design, [1, 0, 1], model, cgt.Noise(0.1))

    def exact(initial):
        sets = outbreak_chances(0.5 * (1 - np.eye(4)), initial, 2)
        return np.log(0.9 * sets[1:] @ np.where(first, 0.1, 1)[1:] * 0.9 * sets[1:].sum())

    value, slope = jax.jit(jax.value_and_grad(ours))(0.02)
    assert value == pytest.approx(exact(0.02), abs=1e-4)
    assert slope == pytest.approx((exact(0.02001) - exact(0.01999)) / 2e-5, rel=1e-3)
    marginal = outbreak_chances(0.5 * (1 - np.eye(4)), 0.02, 2) @ first
    np.testing.assert_allclose(cgt.ContactModel(households(2, 0.5), 0.02).marginals, marginal, 1e-4)


@pytest.mark.slow
def test_a_fit_to_households_covers_the_truth(key):
    truth = cgt.ContactModel(households(10, 0.3), 0.02)
    design = cgt.Design.from_pools([*np.arange(40).reshape(10, 4), *np.c_[:40:4]], 40)
    results = cgt.measure(key, design, truth.sample(key, 300))
    fit = cgt.learn.fit_results(design, results, cgt.ContactModel(households(10, 0.15), 0.05))
    for name, true in {"initial": 0.02, "scale": 2.0}.items():
        low, high = fit.intervals[name]
        assert low < true < high < 1.6 * low, name


def test_a_fit_to_households_that_are_linked_is_refused():
    model = cgt.ContactModel(households(6, 0.3) + ring(24, 0.05), 0.02)
    with pytest.raises(ValueError, match=r"close groups.*triangles"):
        cgt.learn.fit_results(cgt.Design.from_matrix(np.eye(24)), np.ones(24, bool), model)
