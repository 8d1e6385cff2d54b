"""R0 against dense eigenvalues and closed forms."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import cgt_jax as cgt
from cgt_jax.screening import Epidemic, LinearCourse
from cgt_jax.screening.epidemic import transmission_of

TEN_DAYS = LinearCourse([0, 0], [(10, 10)], latent=0)


def test_one_way_contacts():
    assert Epidemic(sparse.eye_array(600, k=1) * 0.05, course=TEN_DAYS).r0 == 0
    hazards = np.random.default_rng(0).uniform(0.04, 0.06, 600)
    ring = Epidemic(np.roll(np.diag(hazards), 1, 0), course=TEN_DAYS)
    assert ring.r0 == pytest.approx(np.exp(np.log(-np.expm1(-10 * hazards)).mean()), rel=1e-4)


def test_large_groups_need_no_list_of_pairs():
    def labels(n):
        return {"home": np.arange(n) // 5, "class": np.arange(n) % 4, "bus": np.arange(n) % 3}

    def epidemic(n):
        return Epidemic.from_groups(cgt.Groups.from_labels(labels(n)), rates, course=TEN_DAYS)

    rates = {"home": 0.1, "class": 0.002, "bus": 0.001}
    same = {kind: x[:, None] == x[None] for kind, x in labels(300).items()}
    chances = -np.expm1(-10 * sum(rates[kind] * same[kind] for kind in rates)) * (1 - np.eye(300))
    small = transmission_of(epidemic(300))
    assert small.sets is not None
    assert small.r0(1.0) == pytest.approx(np.linalg.eigvalsh(chances)[-1], rel=1e-5)
    assert small.within(1.0, labels(300)["home"]) == pytest.approx(chances[same["home"]].sum())
    large = epidemic(20_000)
    tracemalloc.start()
    try:
        assert large.r0 > 100 and tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
