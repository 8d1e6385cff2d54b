"""Running a decoder's function of a batch, with the community as data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jax import Array
from jaxtyping import PyTree

from cgt_jax.decoders.inputs import Inputs
from cgt_jax.engine import primitive
from cgt_jax.engine.primitive import BatchFunction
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


@dataclass(frozen=True)
class _Attached(BatchFunction):
    function: BatchFunction

    def shapes(self, shared: _Both, flat: Inputs) -> PyTree:
        return self.function.shapes(shared[0], flat)

    def work(self, shared: _Both, flat: Inputs) -> int:
        return self.function.work(shared[0], flat)

    def lane_bytes(self, shared: _Both, flat: Inputs) -> int:
        return self.function.lane_bytes(shared[0], flat)

    def without_derivatives(self) -> _Attached:
        return _Attached(self.function.without_derivatives())

    def run(self, platform: str, shared: _Both, flat: Inputs) -> PyTree:
        return self.function.run(platform, *_whole(shared, flat))

    def replay(self, platform: str, shared: _Both, flat: Inputs, record: list[Array]) -> PyTree:
        return self.function.replay(platform, *_whole(shared, flat), record)

    def pull_back(self, platform: str, shared: _Both, flat: Inputs, *rest: Any) -> list[Array]:
        return self.function.pull_back(platform, *_whole(shared, flat), *rest)


def _whole(shared: _Both, flat: Inputs) -> tuple[PyTree, Inputs]:
    functions_shared, tables = shared
    return functions_shared, flat._replace(prior=attach(flat.prior, tables))
