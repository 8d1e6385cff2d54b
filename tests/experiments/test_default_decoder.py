"""Sweeps choose their decoder as ``decode`` does, and older journals keep theirs."""

import json
import shutil
from pathlib import Path

import pytest

from cgt_jax.experiments import sweep
from tests.experiments import defaults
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
    assert len(entries(journal)) == len(entries(STORED)) + 4  # each is adopted, and rechecked
    assert sorted(row["false_negatives"] for row in rows) == sorted(stored_misses(STORED))


@pytest.fixture
def released(tmp_path):
    return Path(shutil.copy(STORED.with_name("defaults-0.5.0.journal"), tmp_path))


def stored_misses(journal):
    missed = {}
    for entry in entries(journal):
        missed[entry["cell"]] = missed.get(entry["cell"], 0) + entry["moments"][3]
    return [*missed.values()]


def test_counts_whose_error_rate_has_moved_are_superseded_and_never_joined(released):
    stored, more = released.read_text(), defaults.SUPERSEDED | {"trials": 96}
    with pytest.warns(UserWarning, match="are superseded") as caught:
        small, classes = sweep(more, journal=released)
    assert small == sweep(more)[0] and released.read_text().startswith(stored)
    # Today's decoder makes 116 errors in the classes, for the 118 that are stored, so those stay.
    (kept,) = sweep(defaults.SUPERSEDED, journal=released, progress=pytest.fail)[1:]
    assert len(caught) == 1 and kept["false_negatives"] == stored_misses(released)[1]
    assert (small["decoder"], small["corrected"]) == ("lbp", True)
    assert (classes["decoder"], classes["clamp"]) == ("family-bp", 2)


@pytest.mark.parametrize(("spec", "place"), [(defaults.TIGHTER, 4), (defaults.CT_VALUES, 5)])
def test_a_users_cell_is_checked_as_its_version_computed_it(released, spec, place):
    expected = stored_misses(released)[place]
    (row,) = sweep(spec, journal=released, progress=pytest.fail)
    assert row["false_negatives"] == expected


def test_a_users_cell_whose_twins_mattered_is_recognised_and_superseded(released):
    with pytest.warns(UserWarning, match="are superseded: its default decoder or its designs"):
        assert sweep(defaults.DRAWN_ANEW, journal=released) == sweep(defaults.DRAWN_ANEW)
