"""What the decoders that pass messages share: their settings, and running a batch."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import checks
from cgt_jax.decoders.consistency import possible
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.passing import portable
from cgt_jax.decoders.passing.algorithm import Algorithm, Factors, Marginals, Probabilities, State
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import batch, primitive
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import Posterior, posterior_shapes

LONG_ROW = 256  # from here, a CPU vectorises the portable kernel better over members than lanes
_MAX_BLOCKS = 16  # each turn joins all blocks' shares of a pool

Summary = Callable[[Probabilities, Inputs], PyTree]
"""A function of a tile, whose results have lanes last."""


@dataclass(frozen=True)
class BeliefPropagation(abc.ABC):
    """The settings of ``LBP`` and ``FamilyBP``, which describe them."""

    iterations: int = 50
    tolerance: float | None = None
    _: KW_ONLY
    blocks: int = 4
    damp_after: int | None = 8
    tile: int | None = None

    def __post_init__(self) -> None:
        checks.integer("iterations", self.iterations, low=1)
        checks.integer("blocks", self.blocks, 1, _MAX_BLOCKS)
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", checks.scalar_rate("tolerance", self.tolerance))
        if self.damp_after is not None:
            checks.integer("damp_after", self.damp_after, low=1)
        if self.tile is not None:
            checks.integer("tile", self.tile, low=1)

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        return primitive.apply(*prepare(self, design, Inputs.of(evidence, model)))

    @abc.abstractmethod
    def _prepare(self, design: Design, inputs: Inputs) -> tuple[Propagation, Shared]:
        """Refuse now what would otherwise fail only when the program is lowered."""


class Shared(NamedTuple):
    """What all populations share."""

    design: Design
    tables: PyTree = None  # that an algorithm has derived from the design


def prepare(
    decoder: BeliefPropagation, design: Design, inputs: Inputs
) -> tuple[Propagation, Shared, Inputs]:
    """The decoder as a function of a batch, with that function's arguments."""
    return *decoder._prepare(design, inputs), inputs  # noqa: SLF001


@dataclass(frozen=True)
class Propagation(primitive.BatchFunction):
    """Decodes a batch on the portable kernel, whose derivatives come from JAX."""

    settings: BeliefPropagation
    slowing: bool = False  # see ``Schedule``

    @abc.abstractmethod
    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Algorithm:
        """The passes to make."""

    def schedule(
        self, platform: str, design: Design, flat: Inputs, lane_bytes: int, one_lane: bool
    ) -> Schedule:
        """Work out the defaults for a design and a batch."""
        own, populations = self.settings, batch.count(flat)
        lanes = batch.tile_width(populations, lane_bytes, jnp.result_type(float).itemsize, platform)
        if isinstance(populations, int):
            lanes = min(populations, own.tile or (1 if one_lane else lanes))
        tolerance = own.tolerance or min(max(5e-3 * (design.n_members / 1000) ** 2, 1e-5), 5e-3)
        damp_after = own.damp_after or own.iterations
        return Schedule(
            own.iterations,
            tolerance,
            own.tolerance != 0,
            own.blocks,
            damp_after,
            False,
            lanes,
            self.slowing,
        )

    def shapes(self, shared: Shared, flat: Inputs) -> Posterior:
        with_ct = flat.evidence.traits.reports_ct
        return posterior_shapes(shared.design.n_members, flat.prior.n_families, with_ct)

    def work(self, shared: Shared, flat: Inputs) -> int:
        return shared.design.n_members * flat.evidence.traits.cost**2

    def run(self, platform: str, shared: Shared, flat: Inputs) -> Posterior:
        values, converged, iterations = self.marginals(platform, shared, flat)
        consistent = possible(platform, shared.design, flat)
        return _posterior(values, Verdict(converged, consistent, iterations))

    def marginals(self, platform: str, shared: Shared, flat: Inputs) -> portable.Answers:
        own = self.algorithm(platform, shared, flat)
        return portable.run(own, flat, lambda *x: own.marginals(*x[:2]), own.only_beliefs)

    def replay(self, platform: str, shared: Shared, flat: Inputs, record: list[Array]) -> Posterior:
        own, flags = self.algorithm(platform, shared, flat), Verdict.of(record, flat)
        values = portable.replay(
            own, platform, flat, lambda *x: own.marginals(*x[:2]), flags.iterations
        )
        return _posterior(values, flags)

    def summarise(self, platform: str, shared: Shared, flat: Inputs, summary: Summary) -> PyTree:
        """Decode a flat batch, and give the ``summary`` of each population."""
        own = self.algorithm(platform, shared, flat)

        def read(factors: Factors, state: State, inputs: Inputs) -> PyTree:
            return portable.as_tile(summary, own.probabilities(factors, state), inputs)

        return portable.run(own, flat, read).values


class Verdict(NamedTuple):
    """The results that are not floats, from which the passes can be replayed."""

    converged: Array
    consistent: Array
    iterations: Array

    @classmethod
    def of(cls, leaves: list[Array], flat: Inputs) -> Verdict:
        return cls(*(jnp.broadcast_to(x, batch.count(flat)) for x in leaves))


def _posterior(values: Marginals, record: Verdict) -> Posterior:
    return Posterior(values.member_logits, values.family_logits, *record, ct=values.ct)
