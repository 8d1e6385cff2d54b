"""Each construction has its defining property, and matches the published files."""

import itertools
import math

import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax import encoders

pytestmark = pytest.mark.unoptimised


def matrix(design):
    return design.to_scipy().toarray()


def overlaps(design):
    shared = matrix(design).T @ matrix(design)
    return shared[~np.eye(len(shared), dtype=bool)]


@pytest.mark.parametrize("points", [3, 9, 15, 21, 27, 39, 45, 51, 57, 63, 75, 99])
def test_kirkman_systems_hold_each_pair_once_and_resolve(points):
    own = matrix(encoders.kirkman_triples(None, points * (points - 1) // 6, points))
    assert ((own @ own.T)[~np.eye(points, dtype=bool)] == 1).all() and (own.sum(0) == 3).all()
    assert (own.reshape(points, -1, points // 3).sum(2) == 1).all()


@pytest.mark.parametrize(("tests", "weight"), [(5, 1), (2, 2), (10, 2), (6, 3), (12, 3), (18, 3)])
def test_hyper_factorises_the_complete_hypergraph(tests, weight):
    own = matrix(encoders.hyper(None, math.comb(tests, weight), tests, weight))
    assert {tuple(np.flatnonzero(x)) for x in own.T} == set(
        itertools.combinations(range(tests), weight)
    )
    assert (own.reshape(tests, -1, tests // weight).sum(2) == 1).all()


@pytest.mark.parametrize(
    ("q", "weight", "k"), [(2, 2, 2), (5, 4, 2), (8, 6, 3), (9, 9, 3), (16, 5, 2)]
)
def test_reed_solomon_members_share_fewer_than_k_pools(key, q, weight, k):
    design = encoders.reed_solomon(key, q**k, q * weight, weight)
    assert overlaps(design).max() == k - 1 and (design.pool_sizes == q ** (k - 1)).all()


@pytest.mark.parametrize(
    ("n", "tests", "weight"), [(96, 20, 2), (96, 24, 2), (81, 12, 4), (100, 16, 3)]
)
def test_a_grid_gives_each_member_its_own_slices(n, tests, weight):
    design = encoders.hypercube(None, n, tests, weight)
    assert overlaps(design).max() == weight - 1 and (design.member_degrees == weight).all()
    assert design.pool_sizes.min() > 0


def test_published_designs(real_data):
    hyper, grid = (
        np.load(real_data / "hyper" / f"Design.n-{x}.npy") for x in ("384_m-48_q-3", "96_m-20_q-2")
    )
    np.testing.assert_array_equal(matrix(encoders.array(None, 96, 20)), grid)
    np.testing.assert_array_equal(
        *(np.unique(x, axis=1) for x in (matrix(encoders.hyper(None, 384, 48, 3)), hyper))
    )
    pbest = cgt.io.read_design(real_data / "pbest" / "poolingMatrix.mat").design
    np.testing.assert_array_equal(matrix(encoders.reed_solomon(None, 384, 48)), matrix(pbest))


@pytest.mark.parametrize(
    ("build", "nearest"),
    [
        (lambda: encoders.kirkman_triples(None, 100, 33), "27 or 39"),
        (lambda: encoders.kirkman_triples(None, 200, 21), "39"),
        (lambda: encoders.hyper(None, 100, 36, 3), "30 or 42"),
        (lambda: encoders.reed_solomon(None, 384, 60), "54 or 66"),
        (lambda: encoders.array(None, 96, 19), "20"),
    ],
)
def test_an_impossible_size_is_refused_with_the_nearest(build, nearest):
    with pytest.raises(ValueError, match=f"the nearest has {nearest}$"):
        build()


@pytest.mark.slow
def test_scomp_against_a_plain_loop(key):
    model, design = cgt.IndependentModel(40, 0.12), encoders.bernoulli(key, 40, 20, 0.15)
    results, own = (
        np.asarray(cgt.measure(key, design, model.sample(key, 64), cgt.Noise(0.05, 0.05))),
        matrix(design),
    )
    for y, ours in zip(
        results, cgt.decode(design, results, model, decoder=cgt.SCOMP()).calls, strict=True
    ):
        suspects = ~y @ own == 0
        calls = suspects & ((y & (own @ suspects == 1)) @ own > 0)
        while (gains := suspects * ((y & (own @ calls == 0)) @ own)).any():
            calls[gains.argmax()] = True
        np.testing.assert_array_equal(ours, calls)


def test_the_picture_has_a_mark_for_each_pair_and_crosses_for_relatives():
    design, community = (
        cgt.Design.from_pools([[0, 1, 2], [1, 3]], 4),
        cgt.Community.from_labels([1, 0, 1, 2]),
    )
    plain, crossed = (
        x.get_offsets().tolist()
        for x in cgt.plots.design(design, community).axes[0].collections[:2]
    )
    assert (plain, crossed) == ([[0, 0], [0, 1], [3, 1]], [[1, 0], [2, 0]])
