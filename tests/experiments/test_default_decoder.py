"""Sweeps choose their decoder as ``decode`` does, and older journals keep theirs."""

import json
import shutil
from pathlib import Path

import pytest

from cgt_jax.experiments import sweep
from tests.experiments.relatives import SPEC

pytestmark = [pytest.mark.unoptimised, pytest.mark.slow]

STORED = Path(__file__).parents[1] / "fixtures" / "relatives-0.3.0.journal"


def entries(journal):
    return [json.loads(line[9:]) for line in journal.read_text().splitlines()[1:]]


def test_rows_name_the_decoder_that_the_rule_chose(tmp_path):
    strategy = {"design": "community-blocks", "tests": 24}
    named = strategy | {"decoder": ["lbp", "family-bp"]}
    lbp, family = sweep(SPEC | {"strategy": named}, journal=tmp_path / "journal")
    (default,) = sweep(SPEC | {"strategy": strategy}, journal=tmp_path / "journal")
    assert default == family and family["error_rate"] < lbp["error_rate"]
    (limited,) = sweep(SPEC | {"strategy": strategy | {"iterations": 1}})
    assert limited["decoder"] == "family-bp" and limited["not_converged_rate"] == 1


def test_cells_that_were_stored_with_lbp_keep_their_counts_under_its_name(tmp_path):
    journal = Path(shutil.copy(STORED, tmp_path))
    unnamed, by_family = SPEC["strategy"]
    rows = sweep(SPEC | {"strategy": [unnamed | {"decoder": "lbp"}, by_family]}, journal=journal)
    assert len(entries(journal)) == len(entries(STORED)) + 2  # each adopts a cell of the user's
    missed = {}
    for entry in entries(STORED):
        missed[entry["cell"]] = missed.get(entry["cell"], 0) + entry["moments"][3]
    assert sorted(row["false_negatives"] for row in rows) == sorted(missed.values())
