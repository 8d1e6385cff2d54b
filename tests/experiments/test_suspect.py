"""Stored counts that are known to be unreliable, and models without a lower bound."""

import shutil
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import cgt_jax as cgt
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.experiments import sweep
from cgt_jax.experiments.earlier import fault
from cgt_jax.experiments.grid import expand
from cgt_jax.models.prior import Prior

pytestmark = pytest.mark.unoptimised

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.slow
def test_missed_outbreaks_are_computed_afresh_and_their_lines_stay(tmp_path):
    journal = Path(shutil.copy(FIXTURES / "outbreaks-0.2.0.journal", tmp_path))
    spec, stored = cgt.io.read_sweep(FIXTURES / "outbreaks.toml"), journal.read_text()
    with pytest.warns(UserWarning, match="are superseded.*miss an outbreak"):
        (new,) = sweep(spec, journal=journal)
    assert (new["false_negatives"], new["infected"]) == (0, 82)
    with warnings.catch_warnings(action="error"):
        assert [new] == sweep(spec, journal=journal, progress=pytest.fail)
    assert journal.read_text().startswith(stored)


@pytest.mark.parametrize(
    ("size", "strategy", "version", "tilt", "expected"),
    [
        (50, {"decoder": "mcmc"}, "0.2.0", None, "outbreak"),
        (50, {"decoder": "mcmc"}, "0.3.0", None, None),
        (5, {"decoder": "mcmc"}, "0.2.0", None, None),
        (50, {"design": None, "algorithm": "retest", "decoder": "mcmc"}, "0.2.0", None, "outbreak"),
        (50, {"decoder": "family-bp"}, "0.3.0", None, "underflow"),
        (50, {"decoder": "family-bp"}, "0.4.0", None, "underflow"),
        (50, {"decoder": "family-bp"}, "0.5.0", None, None),
        (5, {"damping": 0.9}, "0.4.0", None, "heavy damping"),
        (5, {"damping": 0.9, "tolerance": 0.0}, "0.4.0", None, None),
        (5, {"damping": 0.9}, "0.5.0", None, None),
        (5, {}, "0.4.0", {"false_positive": 1e-4}, None),
        (50, {}, "0.2.0", None, None),
        (5, {}, "0.3.0", {"false_positive": 1e-4}, "too narrow"),
        (5, {}, "0.3.0", {"false_positive": 0.0, "false_negative": 0.2}, None),
    ],
)
def test_only_the_cells_that_a_fault_reached_are_suspect(size, strategy, version, tilt, expected):
    strategy = {"design": "bernoulli", "tests": "6+4" if "algorithm" in strategy else 10} | strategy
    spec = {"trials": 1, "population": {"families": 2, "size": size}, "model": {"q": 0.1, "p": 0.5}}
    (cell,), _ = expand(spec | {"strategy": {k: x for k, x in strategy.items() if x is not None}})
    found = fault(cell, {"software": f"cgt_jax {version}, jax 0.10.2", "tilt": tilt})
    assert found is None if expected is None else expected in found


@pytree
@dataclass(frozen=True, eq=False)
class WholeFamilies(cgt.Model):
    community: cgt.Community = field(metadata=STATIC)
    outbreak: float

    def _prior(self):
        return Prior(self.community.n_members, self.community, self.outbreak, 1.0)


def test_a_new_model_without_a_background_has_no_bound_and_keeps_its_trials():
    model = WholeFamilies(cgt.Community.from_sizes([3] * 4), 0.3)
    spec = {"trials": 64, "population": {"families": 4, "size": 3}, "model": {"custom": model}}
    (row,) = sweep(spec | {"strategy": {"algorithm": "individual"}})
    assert row["lower_bound"] is None and row["infected"] > 0 == row["infected"] % 3
    with pytest.raises(ValueError, match="no lower bound is known for this WholeFamilies"):
        cgt.theory.lower_bound(model)


@pytest.mark.parametrize(
    ("decoder", "noise", "version", "expected"),
    [
        ("lbp-fast", cgt.CtAssay, "0.4.0", True),
        ("family-bp-fast", cgt.CtAssay, "0.4.0", True),
        ("family-bp-fast", cgt.CtAssay, "0.5.0", False),
        ("family-bp", cgt.CtAssay, "0.4.0", False),
        ("family-bp-fast", cgt.Noise, "0.4.0", False),
    ],
)
def test_fast_cells_with_ct_values_are_from_another_rule(decoder, noise, version, expected):
    spec = {"trials": 1, "population": {"families": 2, "size": 3}, "model": {"q": 0.1, "p": 0.5}}
    strategy = {"design": "bernoulli", "tests": 10, "decoder": decoder}
    (cell,), _ = expand(spec | {"strategy": strategy, "noise": {"custom": noise}})
    assert bool(fault(cell, {"software": f"cgt_jax {version}, jax 0.10.2"})) == expected


@pytest.mark.parametrize(
    ("q", "version", "suspect"),
    [(0.9, "0.5.0", True), (0.9, "0.6.0", False), (0.3, "0.5.0", False)],
)
def test_likeliest_sets_at_a_high_prevalence_are_suspect(q, version, suspect):
    spec = {"trials": 1, "population": {"families": 2, "size": 5}, "model": {"q": q, "p": 0.9}}
    (cell,), _ = expand(spec | {"strategy": {"design": "bernoulli", "tests": 6, "decoder": "map"}})
    assert (fault(cell, {"software": f"cgt_jax {version}, jax 0.10.2"}) is not None) == suspect
