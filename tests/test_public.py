"""Every public name is documented, and its annotations hold."""

import inspect
import re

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
            assert signature.return_annotation == "None" or "Returns:" in text, (owner, name)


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
@pytest.mark.usefixtures("quick_compile")
def test_encoders_meet_their_annotations(name, tests):
    encoder = signatures.checked(getattr(cgt.encoders, name))
    design = encoder(jax.random.key(0), cgt.Community.from_sizes([3] * 3), tests)
    assert design.n_members == 9 and design.n_tests <= tests
