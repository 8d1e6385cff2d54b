"""Checking that a design, results, a model and an assay fit together."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, observe, traits_of
from cgt_jax.assays.evidence import Evidence
from cgt_jax.assays.soft import Ratios, SoftResults
from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced, library_of
from cgt_jax.base.types import Readings
from cgt_jax.decoders.passing.controls import Controls
from cgt_jax.engine import batch
from cgt_jax.models.base import Model, check_model, population_size, prior_of
from cgt_jax.models.groups import TracedCommunity
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    check_axis,
    check_design,
    is_valid,
    used_pools,
)


class Inputs(NamedTuple):
    """All that differs between the populations that a built-in decoder is given."""

    evidence: Evidence
    prior: Prior
    controls: Controls = None  # type: ignore[assignment]  # for message passing alone

    @classmethod
    def of(cls, evidence: Evidence, model: Model) -> Inputs:
        return cls(evidence, prior_of(model))


class Checked(NamedTuple):
    evidence: Evidence
    model: Model
    flags: validity.Flags


def check_inputs(
    design: Design,
    results: Readings | SoftResults,
    model: Model,
    noise: Assay | None,
    mask: Readings | None,
) -> Checked:
    """Raise on bad concrete arguments of ``decode``, and flag populations with bad traced ones."""
    check_design(design)
    check_model(model)
    if population_size(model) != design.n_members:
        transposed = population_size(model) == design.n_tests
        raise UsageError(
            f"the model has {population_size(model)} members, but the design is {design.n_tests} "
            f"tests x {design.n_members} members"
            + ("; the design matrix looks transposed" if transposed else "")
        )
    soft = isinstance(results, SoftResults)
    if soft and noise is not None:
        raise UsageError("SoftResults already allow for test errors, so noise must be None")
    valid = is_valid(design)
    flags = [jnp.asarray(valid)] if is_traced(valid) or not valid else []
    if isinstance(community := prior_of(model).community, TracedCommunity):
        flags.append(community.tables.valid)
    model = validity.screen(checks.rates(model), validity.is_rate, 0.5, flags)
    assay = check_assay(noise, design.n_tests, flags)
    values = results.log_likelihood_ratios if isinstance(results, SoftResults) else results
    values = checks.numbers("results", values)
    check_axis(design, "results", values.shape, "test")

    run: np.ndarray | Array = np.ones(1, bool)
    if mask is not None:
        run = checks.screened_binary("mask", checks.numbers("mask", mask), flags)
        check_axis(design, "mask", run.shape, "test")
        values = _where_run(run, values, traits_of(assay).placeholder)
    if (used := used_pools(design)) is not None:
        run = jnp.logical_and(*jnp.broadcast_arrays(run, used))
        values = _where_run(run, values, traits_of(assay).placeholder)
    read = Ratios.of if soft else functools.partial(observe, assay, design)
    return Checked(read(values, run, flags), model, flags)  # type: ignore[arg-type]


def _where_run(run: ArrayLike, values: Array, harmless: float) -> Array:
    """The result of a test that was not run may be anything, so it is replaced."""
    if values.dtype == bool:
        return values
    batch.batch_shape({"results": values, "mask": run})
    xp = library_of(values, run)
    used, values = xp.broadcast_arrays(run, values)
    used = used & xp.ones_like(values, bool)  # ``where`` needs one sharding for both
    return xp.where(used, values + xp.zeros_like(used, values.dtype), harmless)
