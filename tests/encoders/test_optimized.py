"""The optimized encoder keeps its limits and beats random designs; sweeps can use it."""

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.encoders import greedy

SIZES = np.random.default_rng(3).integers(1, 7, 80)
RAGGED = cgt.ProbabilisticModel(cgt.Community.from_sizes(SIZES), np.linspace(0.01, 0.08, 80), 0.7)
CROSSED = cgt.Groups.from_labels(
    {"home": np.arange(60) // 3, "class": [*range(4)] * 10 + [None] * 20}
)
SPEC = {"trials": 96, "population": {"families": 10, "size": 3}, "model": {"q": 0.1, "p": 0.7}}


@pytest.mark.slow
def test_it_beats_every_constant_weight_on_fresh_trials(key):
    noise, infected = cgt.Noise(0.05), RAGGED.sample(jax.random.key(9), 8192)

    def errors(design):
        results = cgt.measure(jax.random.key(10), design, infected, noise)
        return int((cgt.decode(design, results, RAGGED, noise).calls != infected).sum())

    theirs = min(
        errors(cgt.encoders.constant_column_weight(key, RAGGED, 60, w)) for w in (2, 3, 4, 5)
    )
    assert errors(cgt.encoders.optimized(key, RAGGED, 60, noise)) < 0.85 * theirs


@pytest.mark.parametrize(
    ("model", "tests", "size", "pools"),
    [
        (cgt.IndependentModel(55, 0.02), 11, 10, 2),  # every pair of pools is needed
        (cgt.OverlappingModel(CROSSED, 0.03, 0.5, 0.001), 20, 8, None),
        (cgt.CombinatorialModel(cgt.Community.from_sizes([3] * 4), 1, 2), 12, 1, None),
    ],
)
@pytest.mark.slow
def test_it_keeps_the_limits_and_makes_no_twins(key, model, tests, size, pools):
    own = cgt.encoders.optimized(key, model, tests, None, size, pools).to_scipy().toarray()
    assert own.sum(1).max() <= size and 1 <= own.sum(0).min() <= own.sum(0).max() <= (
        pools or tests
    )
    assert np.unique(own, axis=1).shape == own.shape


def test_what_it_cannot_do_is_refused(key):
    with pytest.raises(ValueError, match="cannot run inside jit"):
        jax.jit(lambda key: cgt.encoders.optimized(key, RAGGED, 60))(key)
    with pytest.raises(ValueError, match="allow at least"):
        cgt.encoders.optimized(key, RAGGED, 10, max_pool_size=5)


@pytest.mark.unoptimised
@pytest.mark.slow
def test_sweeps_run_an_encoder_outside_jit_and_notice_an_edit(tmp_path):
    weights = [2]

    def on_the_host(key, model, tests):
        design = cgt.encoders.doubly_regular(key, model, tests, weights[0])
        return cgt.Design.from_matrix(design.to_scipy())

    def counts(**strategy):
        spec = SPEC | {"strategy": {"tests": 10, "decoder": "comp"} | strategy}
        return cgt.experiments.sweep(spec, journal=tmp_path / "journal")[0]["false_positives"]

    first = counts(design=on_the_host)
    weights[0] = 1
    assert first == counts(design="doubly-regular", weight=2)
    assert first != counts(design=on_the_host) == counts(design="doubly-regular", weight=1)
    assert counts(design="optimized", max_pools_per_member=2) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "q", "tests", "limits"),
    [([4] * 20, 0.04, 32, ()), ([4] * 12, 0.08, 16, (6, 2)), ([24] * 4, 0.1, 32, ())],
)
def test_it_beats_random_designs_where_a_family_could_span_half_the_pools(
    key, sizes, q, tests, limits
):
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes(sizes), q, 0.7)
    infected = model.sample(jax.random.key(5), (16_384,))

    def errors(design):
        calls = cgt.decode(design, cgt.measure(key, design, infected), model).calls
        return int((calls != infected).sum())

    weights = [2] if limits else [2, 3]
    random = min(errors(cgt.encoders.doubly_regular(key, model, tests, w)) for w in weights)
    assert errors(cgt.encoders.optimized(key, model, tests, None, *limits)) < random


def test_placement_keeps_to_a_limit_that_unequal_risks_press_against():
    model = cgt.ProbabilisticModel(
        cgt.Community.from_sizes([3] * 12), np.geomspace(0.005, 0.15, 12), 0.7
    )
    people, rng = greedy.People.of(model._prior()), np.random.default_rng(0)
    slots = greedy.place(rng, people, np.full(36, 2), tests=12, pool_size=6)
    assert np.bincount(slots.ravel())[:12].max() == 6
