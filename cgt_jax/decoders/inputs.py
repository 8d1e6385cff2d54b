"""Checking that a design, results, a model and an assay fit together."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from cgt_jax.assays.base import Assay, check_assay
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.ct.assay import CtAssay, Pooled
from cgt_jax.assays.evidence import Evidence, Scores, SoftResults
from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.engine import batch
from cgt_jax.models.base import Model, check_model, population_size
from cgt_jax.pooling.design import Design, check_axis, check_design


class Checked(NamedTuple):
    evidence: Evidence
    model: Model
    flags: validity.Flags


def check_inputs(
    design: Design,
    results: ArrayLike | SoftResults,
    model: Model,
    noise: Assay | None,
    mask: ArrayLike | None,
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
    flags = [] if design._valid is None else [design._valid]
    model = validity.screen(checks.rates(model), validity.is_rate, 0.5, flags)
    assay = check_assay(noise, design.n_tests, flags)
    values = results.log_likelihood_ratios if isinstance(results, SoftResults) else results
    values = checks.numbers("results", values)
    check_axis(design, "results", values.shape, "test")

    def binary(name: str, array: ArrayLike) -> Array:
        return checks.binary(name, validity.screen(array, validity.is_binary, 0, flags))

    run = np.ones(1, bool) if mask is None else binary("mask", checks.numbers("mask", mask))
    if mask is not None:
        check_axis(design, "mask", run.shape, "test")
        values = _where_run(run, values, 1 if isinstance(assay, CtAssay) else 0)
    if soft:
        checks.every("log_likelihood_ratios", values, validity.is_number, "numbers")
        values = validity.screen(jnp.asarray(values, float), validity.is_number, 0, flags)
        evidence = Evidence(values, run, Noise())  # type: ignore[arg-type]
    elif type(assay) is Noise:
        evidence = Evidence(binary("results", values), run, assay)  # type: ignore[arg-type]
    elif type(assay) is CtAssay:
        batch.batch_shape({"results": values, "noise": assay})
        pooled = Pooled(assay._readings(values, flags), design.pool_sizes, assay)
        scores = Scores(pooled.readings, *assay.log_likelihoods(design, pooled.readings))
        evidence = Evidence(pooled.positive, run, scores, pooled)  # type: ignore[arg-type]
    else:
        scores = _users_scores(assay, design, values, run, flags)
        positive = values if values.dtype == bool else scores.if_hit > scores.if_clean
        evidence = Evidence(positive, run, scores)  # type: ignore[arg-type]
    return Checked(evidence, model, flags)


def _where_run(run: ArrayLike, values: Array, harmless: int) -> Array:
    """The result of a test that was not run may be anything, so it is replaced."""
    if values.dtype == bool:
        return values
    batch.batch_shape({"results": values, "mask": run})
    xp = jnp if isinstance(values, jax.Array) or isinstance(run, jax.Array) else np
    used, values = xp.broadcast_arrays(run, values)
    used = used & xp.ones_like(values, bool)  # ``where`` needs one sharding for both
    return xp.where(used, values + xp.zeros_like(used, values.dtype), harmless)


def _users_scores(
    assay: Assay, design: Design, values: Array, run: ArrayLike, flags: validity.Flags
) -> Scores:
    checks.every("results", values, validity.is_number, "numbers")
    readings = validity.screen(jnp.asarray(values), validity.is_number, 0, flags)
    name, logs = f"{type(assay).__name__}.log_likelihoods", assay.log_likelihoods(design, readings)
    if not isinstance(logs, tuple | list) or len(logs) != 2:
        raise UsageError(f"{name} must give a pair: if the pool is clean, and if it is hit")
    checked = []
    for part in (checks.numbers(name, given) for given in logs):
        checks.last_axis(name, part, design.n_tests, "test")
        batch.batch_shape({"results": readings, name: part})
        part, used, _ = jnp.broadcast_arrays(jnp.asarray(part, float), run, readings)
        part = jnp.where(used, part, 0.0)
        checks.every(name, part, _is_log, "a number or -inf")
        checked.append(validity.screen(part, _is_log, 0, flags))
    return Scores(readings, *checked)


def _is_log(x: Array) -> Array:
    return x < np.inf
