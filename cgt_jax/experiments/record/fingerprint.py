"""A digest of built-in parts and their settings, which is the same in every process and release.

It is part of the journal's format: a change here that alters the digest of an existing cell strands
its counts. A user's object is never looked into; ``program`` covers it by what it computes.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import json
from typing import NamedTuple

import jax
import numpy as np

from cgt_jax.experiments.record.stored_names import STORED
from cgt_jax.models.groups import Structure


class Fingerprint(NamedTuple):
    digest: str
    complete: bool
    """Whether the value was built-in throughout."""


def fingerprint(value: object) -> Fingerprint:
    foreign: list[object] = []
    return Fingerprint(digest(_describe(value, foreign)), not foreign)


def digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:24]


def _describe(value: object, foreign: list[object]) -> object:
    def inner(part: object) -> object:
        return _describe(part, foreign)

    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Structure):
        return inner(value.labels)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufV":
        return [np.shape(value), hashlib.sha256(np.asarray(value, "<f8").tobytes()).hexdigest()]
    if isinstance(value, tuple | list) and type(value) in (tuple, list):
        return [inner(part) for part in value]
    if isinstance(value, dict) and type(value) is dict:
        return [[name, inner(value[key])] for name, key in sorted((str(k), k) for k in value)]
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if (isinstance(value, type) or inspect.isfunction(value)) and value in STORED:
        return [STORED[value].name, STORED[value].revision]
    if (stored := STORED.get(type(value))) is not None:
        fields = {name: getattr(value, attribute) for name, attribute in stored.attributes.items()}
        for name, default in stored.added.items():
            if isinstance(fields[name], type(default)) and fields[name] == default:
                del fields[name]
        return [inner(type(value)), inner(fields)]
    foreign.append(value)
    return "user's"
