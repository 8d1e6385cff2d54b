"""Sweeps over plain members, thresholds, and the decoders and assays of other papers."""

import math

import pytest

from cgt_jax.experiments import sweep
from cgt_jax.experiments.grid import expand

pytestmark = pytest.mark.unoptimised

ALONE = {"design": "doubly-regular", "tests": 8, "weight": 1}


def test_a_threshold_is_an_axis_and_cases_are_fixed():
    strategy = ALONE | {"tests": 4, "decoder": "exact", "threshold": [0.3, 0.7]}
    low, high = sweep(
        {"trials": 64, "population": {"members": 8, "cases": 1}, "strategy": strategy}
    )
    # The case and its partner in the pool are each at a half.
    assert (low["false_positives"], low["false_negatives"]) == (64, 0)
    assert (high["false_positives"], high["false_negatives"]) == (0, 64)
    assert low["lower_bound"] == pytest.approx(math.log2(8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "decoder"),
    [({}, "map"), ({}, "auto"), ({"assay": "count"}, "lbp"), ({"threshold": 1}, "lbp")],
)
def test_the_new_parts_by_name_find_members_who_are_tested_alone(noise, decoder):
    spec = {
        "trials": 32,
        "population": {"members": 8},
        "model": {"prevalence": 0.3},
        "noise": noise,
    }
    (row,) = sweep(spec | {"strategy": ALONE | {"decoder": decoder, "max_tests": 12}})
    assert row["infected"] > 0 == row["error_rate"] and row["mean_tests"] == 8


def test_the_key_noise_alone_still_means_ct_values():
    spec = {"trials": 1, "population": {"members": 8, "prevalence": 0.1}, "strategy": ALONE}
    tables = [{"noise": 0.5}, {"noise": 0.5, "assay": "count"}, {"false_negative": 0.1}]
    cells, _ = expand(spec | {"noise": tables})
    assert [type(x.noise).__name__ for x in cells] == ["CtAssay", "CountAssay", "Noise"]
