"""Every public name is documented, and its annotations hold."""

import collections
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cgt_jax as cgt
from cgt_jax.base.types import Statuses
from tests import signatures

_PROTOCOL_METHODS = {
    "start",
    "done",
    "propose",
    "update",
    "calls",
    "stages",
    "simulate",
    "log_likelihoods",
    "weights",
    "message",
    "choose",
    "draw",
    "load",
    "infectious_days",
}


def test_docstrings_describe_every_argument_and_the_result():
    for owner, name, value in signatures.public():
        if name in _PROTOCOL_METHODS:
            continue
        text = inspect.getdoc(value)
        assert text, name
        if inspect.isfunction(value):
            signature = inspect.signature(value)
            described = set(re.findall(r"^    \**(\w+): ", text, re.M))
            assert set(signature.parameters) - {"self", "cls"} <= described, (owner, name)
            assert signature.return_annotation in (None, "None") or "Returns:" in text, (
                owner,
                name,
            )


def test_a_wrong_shape_in_an_annotation_is_caught():
    def drop(infected: Statuses) -> Statuses:
        return infected[1:]

    with pytest.raises(TypeError, match="result"):
        signatures.checked(drop)(np.ones(3))


@pytest.mark.parametrize(
    ("name", "tests"),
    [
        (x, 9)
        for x in (
            "array",
            "bernoulli",
            "community_blocks",
            "constant_column_weight",
            "doubly_regular",
            "hypercube",
            "kirkman_triples",
            "near_constant_column_weight",
        )
    ]
    + [("hyper", 6), ("reed_solomon", 42)],
)
def test_encoders_meet_their_annotations(name, tests):
    encoder = signatures.checked(getattr(cgt.encoders, name))
    design = encoder(jax.random.key(0), cgt.Community.from_sizes([3] * 3), tests)
    assert design.n_members == 9 and design.n_tests <= tests


def test_a_sweep_loads_neither_the_readers_of_a_lab_nor_screening(tmp_path):
    (tmp_path / "sweep.toml").write_text(
        "trials = 8\n[population]\nmembers = 4\nprevalence = 0.1\n"
        "[strategy]\nalgorithm = 'individual'"
    )
    program = """
import sys
from cgt_jax.cli.app import run
assert run(["sweep", "sweep.toml", "--out", "rows.csv"]) == 0
loaded = [x for x in sys.modules if x.startswith(("cgt_jax.io", "cgt_jax.screening"))]
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_each_class_name_has_one_meaning():
    source = "".join(x.read_text() for x in Path(cgt.__file__).parent.rglob("*.py"))
    names = collections.Counter(re.findall(r"^class _?(\w+)", source, re.M))
    assert [name for name, count in names.items() if count > 1] == ["Outcome"]  # both are public
