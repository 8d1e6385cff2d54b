"""Cells of built-in parts have the ids that they had when they were released."""

import dataclasses
import json
from pathlib import Path

import pytest

from cgt_jax.decoders.catalogue import DECODERS
from cgt_jax.experiments.catalogue import ALGORITHMS, DESIGNS
from cgt_jax.experiments.fingerprint import STORED
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.program import Program
from tests.experiments import cells

RELEASED = json.loads((Path(__file__).parents[1] / "fixtures" / "cell-ids.json").read_text())


@pytest.mark.parametrize("name", cells.specs())
def test_a_cell_has_its_released_id(name):
    spec = cells.specs()[name]
    if "retest" in name:  # whose default is now another decoder
        spec = spec | {"strategy": spec["strategy"] | {"decoder": "lbp"}}
    (cell,), _ = expand(spec)
    assert Program(cell, {}).id == RELEASED[name]


def test_every_part_and_every_field_has_a_stored_name():
    for part in (*DESIGNS.values(), *DECODERS.values(), *ALGORITHMS.values()):
        assert getattr(part, "__self__", part) in STORED
    for part, stored in STORED.items():
        if dataclasses.is_dataclass(part):
            assert {x.name for x in dataclasses.fields(part)} == {
                *stored.attributes.values(),
                *stored.ignored.split(),
            }
