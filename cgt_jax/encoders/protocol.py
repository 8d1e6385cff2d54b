"""What an encoder must look like."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

from jax import Array

from cgt_jax.pooling.design import Design


@runtime_checkable
class Encoder(Protocol):
    """Builds a design of ``tests`` pools for a model. Bind settings with ``functools.partial``.

    Sweeps and multi-stage strategies call it inside ``jit``, with a traced key and traced rates.
    If that fails, a sweep calls it outside ``jit``, once for each chunk of trials.
    """

    def __call__(self, key: Array, population: Any, tests: int, /) -> Design: ...
