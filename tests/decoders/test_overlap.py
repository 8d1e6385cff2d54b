import jax
import numpy as np
import pytest

import cgt_jax as cgt
from benchmarks import workloads
from tests.reference import enumerate_posterior

COMMUNITIES = [[0, 1, 2], [2, 3], [2, 4], [4, 5], [6]]  # a tree; members 7 and 8 are in none
GROUPS = cgt.Groups.from_members(COMMUNITIES, 9)
INCIDENCE = cgt.Design.from_pools(COMMUNITIES, 9).to_scipy().toarray()


@pytest.mark.slow
@pytest.mark.unoptimised
def test_sampling_and_gradients_follow_enumeration(key):
    def exact(q, p, background):
        return enumerate_posterior(np.eye(9)[[3]], [1], INCIDENCE, q, p, 0, 0, background)[0]

    rates = np.array([0.3, 0.6, 0.05])
    infected = np.asarray(cgt.OverlappingModel(GROUPS, *rates).sample(key, (100_000,)))
    np.testing.assert_allclose(infected[infected[:, 3]].mean(0), exact(*rates), atol=0.012)

    def belief(rates):
        model = cgt.OverlappingModel(GROUPS, *rates)
        return cgt.decode(cgt.Design.from_pools([[3]], 9), [1], model).members[2]

    slopes = [(exact(*rates + h)[2] - exact(*rates - h)[2]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(belief))(rates), slopes, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_one_kind_without_background_is_model_2_and_extremes_are_finite():
    work = workloads.build("plate", 81)
    groups = cgt.Groups.from_labels({"family": work.model.community.labels})
    general = work._replace(model=cgt.OverlappingModel(groups, work.model.q, work.model.p))
    np.testing.assert_allclose(general.decode().members, work.decode().members, atol=1e-3)
    rates = np.indices((3, 3, 3, 3)).reshape(4, -1, 1) / 2
    extreme = work._replace(
        model=cgt.OverlappingModel(groups, *rates[:3]), noise=cgt.Noise(rates[3])
    )
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(extreme.decode()))


@pytest.mark.slow
def test_both_groupings_beat_either_alone():
    spec = {
        "trials": 1024,
        "population": {"families": 50, "size": 4, "class_size": 20},
        "model": {"q": 0.05, "p": 0.7, "class_q": 0.08, "class_p": 0.5, "background": 0.002},
        "strategy": {"design": "doubly-regular", "tests": 60, "weight": 2},
    }
    spec["strategy"]["prior"] = ["model", "family", "class"]
    both, *alone = cgt.experiments.sweep(spec)
    assert all(both["error_rate_high"] < row["error_rate_low"] for row in alone)


@pytest.mark.slow
def test_fitting_recovers_each_kinds_rates(key):
    labels = {"home": np.arange(240) // 4, "class": np.random.default_rng(0).permutation(240) // 12}
    groups = cgt.Groups.from_labels(labels)
    truth = cgt.OverlappingModel(
        groups, {"home": 0.1, "class": 0.15}, {"home": 0.7, "class": 0.4}, 0.02
    )
    fit = cgt.learn.fit_statuses(
        cgt.OverlappingModel(groups, 0.3, 0.5, 0.1), truth.sample(key, (400,))
    )
    expected = {
        "background": 0.02,
        "q[home]": 0.1,
        "p[home]": 0.7,
        "q[class]": 0.15,
        "p[class]": 0.4,
    }
    assert fit.rates == pytest.approx(expected, rel=0.1) and not fit.unidentified
