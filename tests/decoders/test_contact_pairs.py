"""Contact graphs as data."""

import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from tests.reference import outbreak_chances

TREES = np.array([[[0, 1], [1, 2], [3, 1], [4, 4]], [[4, 0], [2, 3], [0, 2], [1, 3]]])
CHANCES = np.float32([0.3, 0.5, 0.7, 0.4])
DESIGN, NOISE = cgt.Design.from_pools([[0], [3]], 5), cgt.Noise(0.1, 0.05)
SETS = np.arange(32)[:, None] >> np.arange(5) & 1


def matrix_of(pairs, chances):
    matrix = np.zeros((5, 5))
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = chances
    return matrix * (1 - np.eye(5))


def exact(pairs, chances):
    joint = outbreak_chances(matrix_of(pairs, chances), 0.1, 2)
    joint = joint * np.where(SETS[:, 0], 0.9, 0.05) * np.where(SETS[:, 3], 0.1, 0.95)
    return joint @ SETS / joint.sum()


def decode(pairs, chances=CHANCES):
    return cgt.decode(DESIGN, [1, 0], cgt.ContactModel.from_pairs(5, pairs, chances, 0.1), NOISE)


@pytest.mark.unoptimised
def test_a_batch_of_graphs_has_their_posteriors_and_bad_ones_are_flagged():
    repeated, outside = TREES.copy()
    repeated[3], outside[0, 0] = (1, 0), 5
    posterior = jax.jit(jax.vmap(decode))(np.stack([*TREES, repeated, outside]))
    np.testing.assert_allclose(posterior.members[:2], [exact(x, CHANCES) for x in TREES], atol=1e-3)
    assert posterior.consistent.tolist() == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_gradient_in_the_chance_of_each_pair():
    slopes = jax.grad(lambda chances, pairs: decode(pairs, chances).members[2])
    found = jax.jit(jax.vmap(slopes, (None, 0)))(CHANCES, TREES)
    steps = 1e-4 * np.eye(4)
    wanted = [[exact(x, CHANCES + h)[2] - exact(x, CHANCES - h)[2] for h in steps] for x in TREES]
    np.testing.assert_allclose(found, np.divide(wanted, 2e-4), atol=3e-3)


@pytest.mark.unoptimised
def test_a_new_graph_of_one_size_compiles_nothing(key, caplog):
    def both(pairs):
        model = cgt.ContactModel.from_pairs(5, pairs, CHANCES, 0.1)
        return decode(pairs).members, model.sample(key, 20_000)

    with jax.log_compiles():
        both(TREES[1])
        assert "Compiling" in caplog.text
        caplog.clear()
        members, cases = both(TREES[0])
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(members, exact(TREES[0], CHANCES), atol=1e-3)
    marginals = outbreak_chances(matrix_of(TREES[0], CHANCES), 0.1, 2) @ SETS
    np.testing.assert_allclose(np.mean(np.asarray(cases), 0), marginals, atol=0.01)


@pytest.mark.parametrize(
    ("pairs", "chances", "cause"),
    [
        ([[0, 1], [1, 0]], 0.1, "members 1 and 0 are paired twice"),
        ([[0, 5]], 0.1, "at most 4"),
        ([0, 1], 0.1, r"shape \(pairs, 2\)"),
        ([[0, 1], [1, 2]], [0.1] * 4, "pair"),
    ],
)
def test_bad_pairs_are_refused(pairs, chances, cause):
    with pytest.raises(ValueError, match=cause):
        cgt.ContactModel.from_pairs(5, pairs, chances, 0.1)


@pytest.mark.slow
def test_the_graph_network_learns_the_chances(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["graph_network.py", "100"])
    example = Path(__file__).parents[2] / "examples" / "graph_network.py"
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        names = runpy.run_path(str(example))
        assert names["error"](names["weights"]) < 0.4 * names["constant"]
