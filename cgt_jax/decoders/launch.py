"""Running a decoder's function of a batch, with the community as data."""

from __future__ import annotations

from typing import Any

from jax import Array
from jaxtyping import PyTree

from cgt_jax.decoders.inputs import Inputs
from cgt_jax.engine import primitive
from cgt_jax.engine.primitive import BatchFunction, Record, Wrapper
from cgt_jax.models.as_data import attach, detach
from cgt_jax.models.groups import Tables, TracedCommunity

_Both = tuple[PyTree, Tables]


def launch(
    function: BatchFunction, shared: PyTree, inputs: Inputs, blocks: int | None = None
) -> PyTree:
    """``primitive.apply``, for a function that reads no more of a community than its ``Tables``."""
    prior, tables = detach(inputs.prior, blocks)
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

    def pull_back(self, platform: str, shared: _Both, flat: Inputs, *rest: Any) -> list[Array]:
        return self.function.pull_back(platform, *_whole(shared, flat), *rest)


def _whole(shared: _Both, flat: Inputs) -> tuple[PyTree, Inputs]:
    functions_shared, tables = shared
    return functions_shared, flat._replace(prior=attach(flat.prior, tables))
