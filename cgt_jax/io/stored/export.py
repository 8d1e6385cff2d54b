"""A decoder as a self-contained program, by ``jax.export``."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import measure
from cgt_jax.assays.soft import SoftResults
from cgt_jax.base import checks
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design, check_design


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
