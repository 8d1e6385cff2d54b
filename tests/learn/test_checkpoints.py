"""Designs, models and posteriors in the checkpoints of other libraries."""

import dataclasses

import chex
import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import cgt_jax as cgt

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


def restored(folder, saved, target):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", {"part": saved})
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", {"part": target})["part"]


def with_and_without_overflow():
    matrix = (
        np.eye(6, dtype=int)[:, np.arange(10) % 6] + np.eye(6, dtype=int)[:, np.arange(1, 11) % 6]
    )
    return [cgt.Design.from_matrix(x) for x in (np.c_[np.ones(6), matrix[:, 1:]], matrix)]


def test_a_design_that_lost_its_overflow_list_is_refused_or_flagged(tmp_path):
    saved, target = with_and_without_overflow()
    lost = restored(tmp_path / "lost", saved, target)
    with pytest.raises(ValueError, match="has lost pairs"):
        lost.pairs()
    decode = jax.jit(
        lambda x: cgt.decode(x, np.ones(6), cgt.IndependentModel(10, 0.1), None, cgt.COMP())
    )
    assert decode(saved).consistent and not decode(lost).consistent
    assert restored(tmp_path / "whole", saved, saved).pairs()[0].size == 24
    assert restored(tmp_path / "shorter", target, saved).pairs()[0].size == 20


@pytest.mark.parametrize(
    ("target", "field", "value"),
    [
        (cgt.ProbabilisticModel(COMMUNITY, 0.1, 0.5), "risk", np.full(12, 0.5)),
        (cgt.OverlappingModel(cgt.Groups.from_members([[0]], 2), 0.1, 0.5), "risk", np.ones(2)),
        *(
            (cgt.Posterior.from_logits(np.ones(3)), name, np.ones(3, "f4"))
            for name in ("family_logits", "standard_errors", "ct")
        ),
        (cgt.LBP(), "tolerance", 0.25),
    ],
)
def test_an_array_that_the_target_lacks_is_not_dropped(tmp_path, target, field, value):
    saved = dataclasses.replace(target, **{field: value})
    with pytest.raises(ValueError, match=f"_has_{field}"):
        restored(tmp_path / "without", saved, target)
    chex.assert_trees_all_equal(restored(tmp_path / "with", saved, saved), saved)
    chex.assert_trees_all_equal(eqx.combine(*eqx.partition(saved, eqx.is_array_like)), saved)


def test_checkpoints_of_version_0_3_open_whole(tmp_path):
    """They are written here as that version's trees, whose keys are the fields' names."""
    design, model = with_and_without_overflow()[0], cgt.ProbabilisticModel(COMMUNITY, 0.1, 0.5)
    arrays = {
        name: getattr(design, name) for name in ("_slots", "_overflow_pools", "_overflow_members")
    }
    rates = {"q": np.array(0.25, "f4"), "p": np.array(0.75, "f4"), "risk": None}
    back = restored(tmp_path / "a", [arrays | {"_valid": np.ones(6, bool)}, rates], [design, model])
    np.testing.assert_array_equal(back[0].pairs(), design.pairs())
    assert back[1].q == 0.25

    # Those with an optional array lack its marker, and so need a partial restore.
    target = {"model": dataclasses.replace(model, risk=np.ones(12))}
    with ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "b", {"model": rates | {"risk": np.full(12, 0.5, "f4")}})
        back = checkpointer.restore(tmp_path / "b", target, partial_restore=True)
    np.testing.assert_allclose(back["model"].marginals, 0.25 * 0.75 * 0.5)


def test_settings_that_are_not_used_leave_the_released_children_as_they_were():
    def children(node):
        paths = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        return [path[0].name for path, _ in paths]

    epidemic = cgt.screening.Epidemic.from_groups(COMMUNITY, 0.1)
    assert children(epidemic) == ["hazards", "initial", "outside", "scale", "course"]
    assert children(cgt.screening.Targeted(COMMUNITY, 1, 2, participation=1.0)) == ["model"]
    some = cgt.screening.Targeted(COMMUNITY, 1, 2, participation=0.5)
    assert children(some) == ["model", "participation"]
    assert eqx.combine(*eqx.partition(some, eqx.is_array_like)).participation == 0.5
