"""The one entry point to all decoders."""

import dataclasses
import math
from typing import Protocol, cast, runtime_checkable

import jax.numpy as jnp

from cgt_jax.assays.base import Assay
from cgt_jax.assays.evidence import Evidence
from cgt_jax.assays.scored import SoftResults
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageTypeError
from cgt_jax.base.types import Readings
from cgt_jax.bp.consistency import consistent
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, check_inputs, is_built_in_decoder, require
from cgt_jax.decoders.catalogue import ALTERNATIVES, name_of
from cgt_jax.decoders.default import Default
from cgt_jax.models.base import Model, prior_of
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import DecoderName, Posterior


@runtime_checkable
class Decoder(Protocol):
    """What ``decode`` and sweeps accept as a decoder: a function, or an object that is one."""

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        """Decode a batch with one leading axis of populations.

        The model's rates are (populations or 1, size or 1). ``decode`` has checked the inputs, and
        works out ``consistent`` itself.
        """


def decode(
    design: Design,
    results: Readings | SoftResults,
    model: Model,
    noise: Assay | None = None,
    decoder: Decoder | None = None,
    *,
    mask: Readings | None = None,
) -> Posterior:
    """Infer who is infected from test results.

    Args:
        design: The pools.
        results: The assay's readings, (..., tests), such as booleans or Ct values; or
            ``SoftResults``.
        model: The prior. Its rates may have batch axes that broadcast with those of ``results``.
        noise: The assay; perfect yes-or-no tests by default.
        decoder: By default ``FamilyBP()`` if the design pools relatives together or repeats a
            pool, and else ``LBP()``. It is corrected on small plates, for a few large classes and
            for model I; see ``docs/decoding.md``. All that holds for traced designs too.
        mask: True for the tests that were run, (..., tests). The rest are no evidence, and
            their results may hold anything, NaN included.

    Returns:
        A ``Posterior`` whose arrays start with the batch axes. Its ``consistent`` is false where
        the results are impossible, and where a traced input is NaN or out of range.

    Examples:
        >>> from cgt_jax import IndependentModel
        >>> design = Design.from_matrix([[1, 1, 0], [0, 1, 1]])
        >>> decode(design, [1, 0], IndependentModel(3, prevalence=0.1)).calls.tolist()
        [True, False, False]
    """
    evidence, model, flags = check_inputs(design, results, model, noise, mask)
    return run_decoder(Default() if decoder is None else decoder, design, evidence, model, flags)


def run_decoder(
    decoder: Decoder, design: Design, evidence: Evidence, model: Model, flags: checks.Flags
) -> Posterior:
    """``decode``, once its inputs are checked."""
    if isinstance(decoder, type) or not callable(decoder):
        raise UsageTypeError(
            f"decoder must be an instance such as LBP() or COMP(), got {decoder!r}"
        )

    if is_built_in_decoder(decoder):
        require(cast("BuiltInDecoder", decoder), evidence.traits, prior_of(model), ALTERNATIVES)
    shape = batch.batch_shape((evidence, model))
    name = name_of(decoder)
    if any(size == 0 for size in shape):
        sizes = (design.n_members, model.n_families)
        empty = Posterior.from_logits(*(jnp.zeros((*shape, size)) for size in sizes))
        return dataclasses.replace(
            empty, ct=empty.member_logits if evidence.traits.reports_ct else None
        )
    # Merging sharded batch axes would move data.
    if is_built_in_decoder(decoder):
        posterior = decoder(design, evidence, model)
    else:
        flat, flat_model = batch.flatten((evidence, model), shape)
        every = jnp.broadcast_to(flat.results, (math.prod(shape), design.n_tests))
        posterior = decoder(design, dataclasses.replace(flat, results=every), flat_model)
        wanted = "a Posterior (see Posterior.from_calls and from_logits)"
        checks.instance("a decoder's result", posterior, Posterior, wanted)
        posterior = batch.unflatten(posterior, shape)
        flags.append(consistent(design, Inputs(evidence, prior_of(model))))
    if name is not None:
        ran = DecoderName.like(posterior.iterations, name)
        posterior = dataclasses.replace(posterior, decoder=ran)
    return dataclasses.replace(posterior, consistent=checks.all_of(posterior.consistent, flags))
