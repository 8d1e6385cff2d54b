"""The decoder that chooses a method for each part of a run."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.decoders.plan import Runs
from cgt_jax.decoders.support import BuiltInDecoder
from cgt_jax.engine import batch
from cgt_jax.engine.dispatch import inside_jit
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import Posterior

T = TypeVar("T")


@dataclass(frozen=True)
class Auto(BuiltInDecoder):
    """The best answer that is quick, as ``cgt decode`` gives it. It does not work under ``jit``.

    It cuts a run into parts that share no pool and no family. A part without loops gets
    ``FamilyBP``, which is exact there; a small one is enumerated; a larger one is sampled; and the
    largest get belief propagation, with a warning. The choice depends on sizes, the number of runs
    among them, and never on a clock.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.5)
        >>> round(float(cgt.decode(design, [1], model, decoder=Auto()).members[0]), 3)
        0.667
    """

    _traceable = False

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        if inside_jit() or is_traced(design, evidence, model):
            raise UsageError(
                "Auto looks at the design and the results to choose its methods, so it does not "
                "work under jit, vmap or grad; use the default decoder there"
            )
        shape = batch.batch_shape((evidence, model))
        if math.prod(batch.batch_shape(model)) == 1:
            parts = [_decode(design, evidence, _population(batch.flatten(model, ()), 0))]
        else:  # the parts depend on the rates
            flat = batch.flatten((evidence, model), shape)
            parts = [_decode(design, *_population(flat, k)) for k in range(math.prod(shape))]
        return batch.unflatten(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), shape)


def _population(flat: T, k: int) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[k % len(leaf)], flat)


def _decode(design: Design, evidence: Evidence, model: Model) -> Posterior:
    runs = Runs.of(design, model, evidence)
    plan = runs.plan("auto", None)
    if any(method.approximate for _, method in plan):
        warnings.warn(
            "Auto used belief propagation on a part with loops, where it can be too sure of itself",
            stacklevel=5,
        )
    return runs.decode(plan, None)[0]
