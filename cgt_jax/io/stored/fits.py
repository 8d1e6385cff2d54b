"""Fitted models as JSON."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path

from cgt_jax.base import checks
from cgt_jax.io.errors import error
from cgt_jax.io.tables.files import PathLike, decode_text, read_bytes, write_atomically
from cgt_jax.learn.rates import AMOUNTS, Fit

_FORMAT = "cgt-model"
_VERSIONS = 1, 2, 3  # version 2 adds the intervals, and 3 the settings that are no probabilities


def fit_to_json(fit: Fit) -> str:
    """In the lowest version with intervals that can hold it."""
    heading = {"format": _FORMAT, "version": 3 if fit.rates.keys() & AMOUNTS else 2}
    return json.dumps(heading | dataclasses.asdict(fit), indent=2) + "\n"


def write_fit(path: PathLike, fit: Fit) -> None:
    """Store a fit as JSON, for ``read_fit`` or ``cgt decode --model``.

    Args:
        path: The file, which is written atomically.
        fit: What ``fit_statuses`` or ``fit_results`` gave.
    """
    write_atomically(path, fit_to_json(fit))


def read_fit(path: PathLike) -> Fit:
    """Read what ``write_fit`` or ``cgt fit`` wrote.

    Args:
        path: The file.

    Returns:
        The fit.
    """
    path = Path(path)
    text = decode_text(path, read_bytes(path))
    try:
        saved = json.loads(text)
        kind, version = saved.pop("format"), saved.pop("version")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        kind = version = None
    if kind != _FORMAT:
        raise error(path, "this is not a model that cgt fit wrote")
    if version not in _VERSIONS:
        raise error(path, f"it has format version {version}; upgrade cgt_jax to read it")
    try:
        rates = {name: _checked(name, rate) for name, rate in saved["rates"].items()}
        ends = saved["intervals"] if version > 1 else {}
        intervals = {name: (float(low), float(high)) for name, (low, high) in ends.items()}
        unidentified = tuple(saved["unidentified"])
        return Fit(**saved | {"rates": rates, "unidentified": unidentified, "intervals": intervals})
    except (ValueError, KeyError, TypeError, AttributeError) as problem:
        raise error(path, f"the model is damaged: {problem}") from problem


def _checked(name: str, value: float) -> float:
    if name not in AMOUNTS:
        return checks.scalar_rate(name, value)
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a number of 0 or more, got {value}")
    return float(value)
