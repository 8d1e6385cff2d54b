"""Our own formats: fitted models as JSON, and decoders as self-contained programs."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax import Array

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import measure
from cgt_jax.assays.scored import SoftResults
from cgt_jax.base import checks
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.learn.rates import AMOUNTS, Fit
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design, check_design
from cgt_jax.tables.files import PathLike, decode_text, error, read_bytes, write_atomically

_FORMAT = "cgt-model"
_VERSIONS = 1, 2, 3  # version 2 adds the intervals, and 3 the settings that are no probabilities


def fit_to_json(fit: Fit) -> str:
    heading = {"format": _FORMAT, "version": _VERSIONS[-1]}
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


def export_decoder(
    design: Design,
    model: Model,
    noise: Assay | None = None,
    decoder: Decoder | None = None,
    *,
    populations: int | None = None,
    soft: bool = False,
    platforms: Sequence[str] | None = None,
) -> bytes:
    """Serialise a decoder, for ``jax.export.deserialize`` in a process without this package.

    Args:
        design: The pools.
        model: The prior.
        noise: The assay; perfect tests by default.
        decoder: By default, that of ``decode``.
        populations: The size of the batch. By default it may be any, and LBP uses the portable
            kernel.
        soft: Take log-likelihood ratios in place of results.
        platforms: Any of ``"cpu"``, ``"cuda"`` and ``"tpu"``, at hand or not; by default this one.

    Returns:
        A program that takes results (populations, tests), and gives a dictionary of the posterior's
        arrays.
    """
    check_design(design)
    if populations is None:
        (size,) = jax.export.symbolic_shape("populations")
    else:
        size = checks.integer("populations", populations, low=1)

    def program(results: Array) -> dict[str, Array]:
        posterior = decode(design, SoftResults(results) if soft else results, model, noise, decoder)
        names = [*(x.name for x in dataclasses.fields(posterior)), "members", "families", "calls"]
        values = {name: getattr(posterior, name) for name in names}
        return {name: value for name, value in values.items() if isinstance(value, jax.Array)}

    nobody = np.zeros(design.n_members, bool)
    reading = jax.eval_shape(lambda: measure(jax.random.key(0), design, nobody, noise))
    results = jax.ShapeDtypeStruct((size, design.n_tests), "float32" if soft else reading.dtype)
    return bytes(jax.export.export(jax.jit(program), platforms=platforms)(results).serialize())
