"""``cgt decode`` where relatives are pooled together, and in runs of several parts."""

import csv
import io
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

import cgt_jax as cgt
from cgt_jax.bp.inputs import check_inputs
from cgt_jax.decoders.auto import Runs, describe
from tests import plates, reference

pytestmark = pytest.mark.unoptimised


def runs_of(design, model, noise, readings):
    return Runs.of(design, model, check_inputs(design, readings, model, noise, None).evidence)


@pytest.fixture
def decode(cgt_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(pools, positive, size, *flags):
        """``pools`` has each sample's one pool."""
        files = {
            "design": ["pool,sample", *(f"P{t},K{i}" for i, t in enumerate(pools))],
            "results": ["pool,result", *(f"P{t},{int(t < positive)}" for t in np.unique(pools))],
            "roster": ["sample,household", *(f"K{i},H{i // size}" for i in range(len(pools)))],
        }
        for name, lines in files.items():
            Path(f"{name}.csv").write_text("\n".join(lines))
        status, out, err = cgt_command("decode", *(f"--{x}={x}.csv" for x in files), *flags)
        assert status == 0, err
        return [*csv.DictReader(io.StringIO(out))], err

    return call


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.slow
def test_a_positive_household_is_called_positive(decode):
    inputs = np.arange(2000) // 5, 20, 5, "--q=0.05", "--p=0.6", "--sensitivity=1"
    rows, err = decode(*inputs)
    positive = np.arange(2000) < 100
    np.testing.assert_allclose(
        column(rows, "probability"), positive * 0.6 / (1 - 0.4**5), atol=1e-3
    )
    np.testing.assert_allclose(column(rows, "family_probability"), positive, atol=1e-3)
    assert "100 of 2000 samples called positive" in err and "which is exact here" in err
    assert "can miss a positive household" in decode(*inputs, "--decoder=lbp")[1]


@pytest.mark.slow
def test_ct_values_do_not_clear_the_small_households_of_a_large_run(key):
    """Each pool has households of 6, 2 and 1, and all the pools are too many to sample."""
    labels = np.repeat(np.arange(180), [6, 2, 1] * 60)
    design = cgt.Design.from_pairs(np.arange(540) // 9, np.arange(540), 60, 540)
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), 0.05, 0.6)
    readings = np.where(np.arange(60) == 39, 22.0, np.inf)[None].repeat(400, 0)
    readings[:, 39] += np.linspace(0, 1, 400)
    assay = cgt.CtAssay(25.0, 6.0, 1.0)
    runs = runs_of(design, model, assay, readings)
    plan = runs.plan("auto", None)
    assert [method.decoder.clamp for _, method in plan] == [2]
    one = runs_of(design, model, assay, readings[:1])
    members = one.decode([(one.plan("auto", None)[0][0], plan[0][1])], None)[0].members[0, 351:360]
    likelihoods = reference.ct_likelihoods(np.ones((1, 9)), [22.0], 25.0, 6.0, 1.0)
    exact = reference.posterior_of_patterns(likelihoods, reference.one_hot(labels[:9]), 0.05, 0.6)
    np.testing.assert_allclose(members, exact[0], atol=0.03)


@pytest.mark.parametrize("decoder", ["auto", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_an_outbreak_in_a_home_is_found(decode, decoder):
    rates = "--q=0.05", "--p=0.5", "--sensitivity=1", "--specificity=0.99"
    rows, _ = decode(np.arange(50), 25, 50, *rates, "--decoder", decoder)
    np.testing.assert_allclose(column(rows, "probability"), np.repeat([0.990, 0], 25), atol=0.01)


@pytest.mark.slow
def test_each_part_gets_its_method_and_its_own_samples():
    """A household, two small arrays, a large one, an untested household and an empty pool."""
    blocks = [np.ones((2, 3)), *[plates.array(2, 3)] * 2, plates.array(4, 6), np.zeros((1, 3))]
    order = np.random.default_rng(0).permutation(14).repeat(3) * 3 + np.tile(np.arange(3), 14)
    matrix, labels = scipy.linalg.block_diag(*blocks)[:, order] > 0, order // 3
    design, noise = cgt.Design.from_matrix(matrix), cgt.Noise(0.05, 0.01)
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), 0.2, 0.6)
    infected = model.sample(jax.random.key(0), 3)
    results = np.asarray(cgt.measure(jax.random.key(1), design, infected, noise))
    runs = runs_of(design, model, noise, results)
    plan = runs.plan("auto", None)
    assert [line.split(", on ")[1] for line in describe(plan)] == [
        f"{n} samples" for n in (6, 12, 24)
    ]
    posterior, approximate = runs.decode(plan, None)
    from_python = cgt.decode(design, results, model, noise, cgt.Auto())
    np.testing.assert_array_equal(from_python.member_logits, posterior.member_logits)
    for run, members in zip(results, posterior.members, strict=True):
        own = np.split(run, np.cumsum([len(x) for x in blocks]))
        exact = [
            plates.exact_members(x > 0, y, np.arange(x.shape[1]) // 3, 0.2, 0.6, 0.05, 0.01)
            for x, y in zip(blocks, own, strict=False)
        ]
        np.testing.assert_allclose(members, np.concatenate(exact)[order], atol=0.025)
    assert posterior.converged.all() and not approximate.any()


def test_the_work_of_all_runs_is_weighed_together(key):
    model = cgt.IndependentModel(384, 0.01)
    design = cgt.encoders.doubly_regular(key, model, 48, 4)
    results = np.random.default_rng(0).random((500, 48)) < 0.2
    few, many = (
        runs_of(design, model, cgt.Noise(), x).plan("auto", None) for x in (results[:2], results)
    )
    assert "MCMC" in describe(few)[0] and "too large to sample" in describe(many)[1]
