"""Designs, models and posteriors in the checkpoints of other libraries."""

import chex
import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import cgt_jax as cgt

pytestmark = pytest.mark.usefixtures("quick_compile")

COMMUNITY = cgt.Community.from_sizes([3] * 4)


def design(seed, tests=8):
    return cgt.encoders.constant_column_weight(jax.random.key(seed), 12, tests, 2)


def test_orbax_restores_a_design_and_a_posterior_without_families(tmp_path):
    def state(seed):
        posterior = cgt.Posterior.from_logits(np.full((2, 12), seed, "f4"))
        return {"design": design(seed), "posterior": posterior, "noise": cgt.Noise(0.1 * seed)}

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state(1))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", state(2))
    chex.assert_trees_all_equal(restored, state(1))
    np.testing.assert_array_equal(restored["design"].pairs(), design(1).pairs())
    assert restored["posterior"].families.shape == (2, 0)


def test_equinox_restores_trained_rates_and_refuses_a_design_of_another_size(tmp_path):
    fresh = cgt.ProbabilisticModel(COMMUNITY, 0.2, 0.5), cgt.CtAssay(), design(0)
    trained = (
        *cgt.learn.constrain(
            cgt.learn.unconstrain((cgt.ProbabilisticModel(COMMUNITY, 0.1, 0.7), cgt.CtAssay(20.0)))
        ),
        design(1),
    )
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", trained)
    chex.assert_trees_all_equal(eqx.tree_deserialise_leaves(tmp_path / "state.eqx", fresh), trained)
    with pytest.raises(RuntimeError, match="changed shape"):
        eqx.tree_deserialise_leaves(tmp_path / "state.eqx", (*fresh[:2], design(0, 6)))
    mixed = jax.tree.unflatten(jax.tree.structure(design(0, 6)), jax.tree.leaves(design(0)))
    with pytest.raises(ValueError, match="of 8 tests were put into one of 6"):
        cgt.decode(mixed, np.zeros(6), fresh[0])
