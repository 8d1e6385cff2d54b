"""What every built-in decoder is given, whether it supports that, and how it is run on it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, observe, traits_of
from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.assays.scored import Ratios, SoftResults
from cgt_jax.base import batch, checks, primitive
from cgt_jax.base.errors import UsageError
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.primitive import BatchFunction, Pullback, Record, Wrapper
from cgt_jax.base.pytree import is_traced, library_of
from cgt_jax.base.types import Readings
from cgt_jax.bp.settings import Controls
from cgt_jax.models.base import Model, check_model, population_size, prior_of
from cgt_jax.models.groups import TracedCommunity
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, check_axis, check_design, is_valid, used_pools


class Inputs(NamedTuple):
    """All that differs between the populations that a built-in decoder is given."""

    evidence: Evidence
    prior: Prior
    controls: Controls = None  # type: ignore[assignment]  # for message passing alone

    first: PyTree = None  # for a step that corrects an earlier answer

    @classmethod
    def of(cls, evidence: Evidence, model: Model) -> Inputs:
        return cls(evidence, prior_of(model))


class Checked(NamedTuple):
    evidence: Evidence
    model: Model
    flags: checks.Flags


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
    flags += prior_of(model).validity
    model = checks.screen(checks.rates(model), checks.is_rate, 0.5, flags)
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


_Both = tuple[PyTree, PyTree]


def launch(
    function: BatchFunction, shared: PyTree, inputs: Inputs, blocks: int | None = None
) -> PyTree:
    """``primitive.apply``, for a function that reads only the tables of a community or network."""
    prior, tables = inputs.prior.detached(blocks)
    if tables is None:
        return primitive.apply(function, shared, inputs)
    return primitive.apply(_Attached(function), (shared, tables), inputs._replace(prior=prior))


def launch_if_traced(function: BatchFunction, shared: PyTree, inputs: Inputs) -> PyTree:
    """``launch``, for a function that gains from knowing a community that is concrete."""
    traced = isinstance(inputs.prior.community, TracedCommunity)
    return (launch if traced else primitive.apply)(function, shared, inputs)


class _Attached(Wrapper):
    def unwrap(self, shared: _Both, flat: Inputs) -> tuple[PyTree, Inputs]:
        return shared[0], flat

    def run(self, platform: str, shared: _Both, flat: Inputs) -> PyTree:
        return self.function.run(platform, *_whole(shared, flat))

    def residual_size(self, shared: _Both, flat: Inputs, wanted: tuple[bool, ...]) -> int:
        return self.function.residual_size(*_whole(shared, flat), wanted)

    def run_with_residuals(self, platform: str, shared: _Both, flat: Inputs) -> PyTree:
        return self.function.run_with_residuals(platform, *_whole(shared, flat))

    def replay(self, platform: str, shared: _Both, flat: Inputs, record: Record) -> PyTree:
        return self.function.replay(platform, *_whole(shared, flat), record)

    def pull_back(self, platform: str, shared: _Both, flat: Inputs, back: Pullback) -> list[Array]:
        return self.function.pull_back(platform, *_whole(shared, flat), back)


def _whole(shared: _Both, flat: Inputs) -> tuple[PyTree, Inputs]:
    functions_shared, tables = shared
    return functions_shared, flat._replace(prior=flat.prior.attached(tables))


class BuiltInDecoder:
    """It takes any batch axes, works out ``consistent`` itself, and declares its limits."""

    _traceable: ClassVar[bool] = True
    """Whether it works under ``jit``."""

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        """What it cannot decode of this assay and model, in words; ``None`` if it can."""
        return None

    @property
    def _label(self) -> str:
        """Its name in that refusal, with any setting that causes it."""
        return type(self).__name__


def is_traceable(decoder: object) -> bool:
    return not isinstance(decoder, BuiltInDecoder) or decoder._traceable  # noqa: SLF001


def is_built_in_decoder(decoder: object) -> bool:
    return isinstance(decoder, BuiltInDecoder) and is_built_in(decoder)


def supports(decoder: BuiltInDecoder, traits: Traits, prior: Prior) -> bool:
    return decoder._unsupported(traits, prior) is None  # noqa: SLF001


def require(
    decoder: BuiltInDecoder,
    traits: Traits,
    prior: Prior,
    others: Mapping[str, BuiltInDecoder] | None = None,
) -> None:
    """Raise unless the decoder supports these, and name those of the ``others`` that do."""
    if (what := decoder._unsupported(traits, prior)) is None:  # noqa: SLF001
        return
    instead = [name for name, other in (others or {}).items() if supports(other, traits, prior)]
    advice = f"; use {' or '.join(instead)}" if instead else ""
    raise UsageError(f"{decoder._label} does not support {what}{advice}")  # noqa: SLF001
