"""What the decoders that pass messages share: their settings, and running a batch."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import OPTIONAL, STATIC, assign, is_traced
from cgt_jax.decoders.consistency import possible
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.passing import portable
from cgt_jax.decoders.passing.algorithm import Algorithm, Factors, Marginals, Probabilities, State
from cgt_jax.decoders.passing.controls import NEVER, Controls, is_damping
from cgt_jax.decoders.passing.schedule import KernelName, Schedule
from cgt_jax.decoders.support import BuiltInDecoder, require
from cgt_jax.engine import batch, primitive
from cgt_jax.models.base import Model
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.decoder_name import DecoderName
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import Posterior, posterior_shapes

LONG_ROW = 256  # from here, a CPU vectorises the portable kernel better over members than lanes
_MAX_BLOCKS = 16  # each turn joins all blocks' shares of a pool
# With yes-or-no results, a population that takes longer has many cases, and may rest on a plateau.
_MARGIN_PASSES = 6

Summary = Callable[[Probabilities, Inputs], PyTree]
"""A function of a tile, whose results have lanes last."""


@dataclass(frozen=True)
class BeliefPropagation(BuiltInDecoder, abc.ABC):
    """The settings of ``LBP`` and ``FamilyBP``, which describe them."""

    iterations: int | Int[Array, ""] = 50
    tolerance: float | Float[Array, ""] | None = field(default=None, metadata=OPTIONAL)
    _: KW_ONLY
    blocks: int = field(default=4, metadata=STATIC)
    damp_after: int | Int[Array, ""] | None = 8
    damping: float | Float[Array, ""] = 0.5
    tile: int | None = field(default=None, metadata=STATIC)

    if TYPE_CHECKING:  # each decoder lists these last among its fields

        @property
        def kernel(self) -> KernelName: ...

        @property
        def _coarse(self) -> bool: ...

    def __post_init__(self) -> None:
        checks.integer("blocks", self.blocks, 1, _MAX_BLOCKS)
        if self.tile is not None:
            checks.integer("tile", self.tile, low=1)
        for name in ("iterations", "tolerance", "damp_after", "damping"):
            value, whole = getattr(self, name), name in ("iterations", "damp_after")
            if is_traced(value):
                if value.ndim or (whole and not jnp.issubdtype(value.dtype, jnp.integer)):
                    kind = "integer" if whole else "number"
                    raise UsageError(f"{name} must be one {kind}, got {jax.typeof(value)}")
            elif value is not None or name in ("iterations", "damping"):
                checked = (
                    checks.integer(name, value, 1, NEVER)
                    if whole
                    else checks.scalar_rate(name, value)
                )
                assign(self, **{name: checked})
        checks.every("damping", self.damping, is_damping, "below 1")
        if self.kernel not in ("auto", "portable", "cpu"):
            raise UsageError(f"kernel must be 'auto', 'portable' or 'cpu', got {self.kernel!r}")

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        propagation, shared, inputs = prepare(self, design, Inputs.of(evidence, model))
        return propagation.apply(propagation.for_posterior(), shared, inputs)

    @abc.abstractmethod
    def _propagation(
        self, schedule: Schedule, design: Design, prior: Prior
    ) -> tuple[Propagation, Shared]:
        """The function to run, given the settings that both decoders have."""


class Shared(NamedTuple):
    """What all populations share."""

    design: Design
    tables: PyTree = None  # that an algorithm has derived from the design


def prepare(
    decoder: BeliefPropagation, design: Design, inputs: Inputs
) -> tuple[Propagation, Shared, Inputs]:
    """The decoder as a function of a batch, with that function's arguments.

    Its settings go two ways: those that shape the program into the function's ``Schedule``, and
    those that are data into the inputs' ``Controls``. What cannot work is refused here, since it
    would otherwise fail only when the program is lowered.
    """
    traits = inputs.evidence.traits
    require(decoder, traits, inputs.prior)
    sizes = batch.batch_shape(inputs)
    if decoder.kernel == "cpu" and not all(isinstance(size, int) for size in sizes):
        raise UsageError("a symbolic batch size needs kernel='portable' or 'auto'")

    most_passes = None
    if not is_traced(decoder.iterations):  # in steps, so that most changes compile no derivative
        most_passes = max(64, 1 << (int(decoder.iterations) - 1).bit_length())
    schedule = Schedule(
        decoder.blocks,
        decoder.kernel,
        decoder.tile or 0,
        decoder._coarse,  # noqa: SLF001
        _MARGIN_PASSES if traits.hit_or_clean else NEVER,
        most_passes,
    )
    propagation, shared = decoder._propagation(schedule, design, inputs.prior)  # noqa: SLF001
    data = decoder.iterations, decoder.tolerance, decoder.damp_after, decoder.damping
    return propagation, shared, inputs._replace(controls=Controls.of(*data, design.n_members))


@dataclass(frozen=True)
class Propagation(primitive.BatchFunction):
    """Decodes a batch on the portable kernel, whose derivatives come from JAX."""

    schedule: Schedule

    name: ClassVar[str]
    """That of ``Posterior.decoder``."""

    @abc.abstractmethod
    def apply(self, function: primitive.BatchFunction, shared: Shared, inputs: Inputs) -> PyTree:
        """Run this function, or one that is built on it."""

    def for_posterior(self) -> primitive.BatchFunction:
        """What gives the decoder's posterior, which may call this function several times."""
        return self

    def for_likelihood(self) -> primitive.BatchFunction | None:
        """Likewise for the log-likelihood and its ``Verdict``; ``None`` if one run gives it."""
        return None

    def without_derivatives(self) -> Propagation:
        return replace(self, schedule=self.schedule._replace(most_passes=None))

    def slowing(self) -> Propagation:
        """With damping that grows, so that nearly all populations converge."""
        return replace(self, schedule=self.schedule._replace(slowing=True))

    @abc.abstractmethod
    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Algorithm:
        """The passes to make."""

    def uses_cpu_kernel(self, platform: str, flat: Inputs) -> bool:
        if self.schedule.kernel == "auto":
            fixed = isinstance(batch.count(flat), int)
            return platform == "cpu" and flat.evidence.traits.hit_or_clean and fixed
        return self.schedule.kernel == "cpu"

    def shapes(self, shared: Shared, flat: Inputs) -> Posterior:
        with_ct = flat.evidence.traits.reports_ct
        return posterior_shapes(shared.design.n_members, flat.prior.n_families, with_ct)

    def lane_bytes(self, shared: Shared, flat: Inputs) -> int:
        return super().lane_bytes(shared, flat) * flat.evidence.traits.states

    def work(self, shared: Shared, flat: Inputs) -> int:
        return shared.design.n_members * flat.evidence.traits.cost**2

    def run(self, platform: str, shared: Shared, flat: Inputs) -> Posterior:
        values, converged, iterations = self.marginals(platform, shared, flat)
        consistent = possible(platform, shared.design, flat) & flat.controls.valid[:, 0]
        return self._posterior(values, Verdict(converged, consistent, iterations))

    def marginals(self, platform: str, shared: Shared, flat: Inputs) -> portable.Answers:
        return marginals_of(self.algorithm(platform, shared, flat), flat)

    def replay(self, platform: str, shared: Shared, flat: Inputs, record: list[Array]) -> Posterior:
        algorithm, flags = self.algorithm(platform, shared, flat), Verdict.of(record, flat)
        values = portable.replay(
            algorithm, platform, flat, lambda *x: algorithm.marginals(*x[:2]), flags.iterations
        )
        return self._posterior(values, flags)

    def _posterior(self, values: Marginals, verdict: Verdict) -> Posterior:
        name = DecoderName.like(verdict.iterations, self.name)
        members, families, cts = values
        return Posterior(members, families, *verdict, ct=cts, decoder=name)

    def summarise(self, platform: str, shared: Shared, flat: Inputs, summary: Summary) -> PyTree:
        """Decode a flat batch, and give the ``summary`` of each population."""
        algorithm = self.algorithm(platform, shared, flat)

        def read(factors: Factors, state: State, inputs: Inputs) -> PyTree:
            return portable.as_tile(summary, algorithm.probabilities(factors, state), inputs)

        return portable.run(algorithm, flat, read).values


def marginals_of(algorithm: Algorithm, flat: Inputs) -> portable.Answers:
    return portable.run(
        algorithm, flat, lambda *x: algorithm.marginals(*x[:2]), algorithm.only_beliefs
    )


class Verdict(NamedTuple):
    """The results that are not floats, from which the passes can be replayed."""

    converged: Array
    consistent: Array
    iterations: Array

    @classmethod
    def shapes(cls) -> Verdict:
        """Those of one population."""
        return cls(*(jax.ShapeDtypeStruct((), x) for x in (bool, bool, jnp.int32)))  # type: ignore[arg-type]

    @classmethod
    def of(cls, record: list[Array], flat: Inputs) -> Verdict:
        """A posterior's record has the decoder's name after these."""
        return cls(*(jnp.broadcast_to(x, batch.count(flat)) for x in record[: len(cls._fields)]))
