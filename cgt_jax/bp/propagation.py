"""What the decoders that pass messages share: their settings, and running a batch."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.primitive import BatchFunction, Pullback, Record
from cgt_jax.base.pytree import OPTIONAL, STATIC, assign, is_traced
from cgt_jax.bp import gradients, portable, response
from cgt_jax.bp.consistency import possible
from cgt_jax.bp.graph import longest_pool
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, require
from cgt_jax.bp.portable import (
    Algorithm,
    Factors,
    Marginals,
    Passes,
    Probabilities,
    RatesAlgorithm,
    State,
)
from cgt_jax.bp.settings import NEVER, Controls, KernelName, Schedule, is_damping
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import DecoderName, Posterior, posterior_shapes

LONG_ROW = 256  # from here, a CPU vectorises the portable kernel better over members than lanes
NODE_COPIES = 4  # the memory and the time of passes with nodes, over those of yes-or-no passes
_MAX_BLOCKS = 16  # each turn joins all blocks' parts of a pool's total
# With yes-or-no results, a population that takes longer has many cases, and may rest on a plateau.
_MARGIN_PASSES = 6

Summary = Callable[[Probabilities, Inputs], PyTree]
"""A function of a tile, whose results have lanes last."""

Tape = Callable[["Verdict", list[Array], tuple[bool, ...]], list[Array]]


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
            value = getattr(self, name)
            whole = name in ("iterations", "damp_after")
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
        self, schedule: Schedule, design: Design, inputs: Inputs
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
        to_fixed_point=gradients.reaches_fixed_point(decoder.iterations, decoder.tolerance),
        explaining=decoder._coarse and inputs.evidence.takes_one_explanation(),  # noqa: SLF001
    )
    # A CPU gains nothing from these, and outside ``jit`` would compile again when they change.
    if batch.inside_jit() or batch.host_platform() != "cpu":
        even = not is_traced(decoder.iterations) and int(decoder.iterations) % 2 == 0
        schedule = schedule._replace(
            in_pairs=even, longest=longest_pool(design, inputs.prior, decoder.blocks)
        )
    propagation, shared = decoder._propagation(schedule, design, inputs)  # noqa: SLF001
    data = decoder.iterations, decoder.tolerance, decoder.damp_after, decoder.damping
    return propagation, shared, inputs._replace(controls=Controls.of(*data, design.n_members))


@dataclass(frozen=True)
class Propagation(BatchFunction):
    """Decodes a batch on the portable kernel, whose derivatives come from JAX."""

    schedule: Schedule

    name: ClassVar[str]
    """That of ``Posterior.decoder``."""

    @abc.abstractmethod
    def apply(self, function: BatchFunction, shared: Shared, inputs: Inputs) -> PyTree:
        """Run this function, or one that is built on it."""

    def for_posterior(self) -> BatchFunction:
        """What gives the decoder's posterior, which may call this function several times."""
        return self

    def for_likelihood(self) -> BatchFunction | None:
        """Likewise for the log-likelihood and its ``Verdict``; ``None`` if one run gives it."""
        return None

    def changed(self, **settings: Any) -> Propagation:
        """With other settings of its ``Schedule``."""
        return replace(self, schedule=self.schedule._replace(**settings))

    def without_derivatives(self) -> Propagation:
        return self.changed(most_passes=None, to_fixed_point=False)

    @abc.abstractmethod
    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Algorithm:
        """The passes to make."""

    @abc.abstractmethod
    def explaining(self, platform: str, shared: Shared, flat: Inputs) -> Passes:
        """Those of a fast decoder, for an assay whose loads differ widely."""

    def passes(self, platform: str, shared: Shared, flat: Inputs) -> Passes:
        """Those to make where only the marginals are wanted."""
        chosen = self.explaining if self.schedule.explaining else self.algorithm
        return chosen(platform, shared, flat)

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
        cost = NODE_COPIES if self.schedule.explaining else flat.evidence.traits.cost**2
        return shared.design.n_members * cost

    def run(self, platform: str, shared: Shared, flat: Inputs) -> Posterior:
        return self._run(platform, shared, flat, residuals=False)[0]

    def run_with_residuals(
        self, platform: str, shared: Shared, flat: Inputs
    ) -> tuple[Posterior, Array]:
        return self._run(platform, shared, flat, residuals=True)

    def _run(
        self, platform: str, shared: Shared, flat: Inputs, residuals: bool
    ) -> tuple[Posterior, Array]:
        (values, kept), converged, iterations = self.marginals(platform, shared, flat, residuals)
        consistent = possible(platform, shared.design, flat) & flat.controls.valid[:, 0]
        converged &= self.within_bounds(platform, shared.design, flat, values) | ~consistent
        if self.schedule.explaining:  # training may have changed the assay since it was built
            converged &= jnp.asarray(flat.evidence.has_one_explanation())[:, 0]
        return self._posterior(values, Verdict(converged, consistent, iterations)), kept

    def within_bounds(
        self, platform: str, design: Design, flat: Inputs, values: Marginals
    ) -> Array:
        """False where the messages are still only because they have reached their bounds."""
        return jnp.ones(batch.count(flat), bool)

    def marginals(
        self, platform: str, shared: Shared, flat: Inputs, residuals: bool
    ) -> portable.Answers:
        """Its values are the ``Marginals``, and the residuals or ``None``."""
        if not residuals:
            passes = self.passes(platform, shared, flat)
            return portable.run(
                passes, flat, lambda *x: (passes.marginals(*x[:2]), None), passes.only_beliefs
            )
        algorithm = cast("RatesAlgorithm", self.algorithm(platform, shared, flat))

        def read(factors: Factors, state: State, _: Inputs) -> tuple[Marginals, Array]:
            return algorithm.marginals(factors, state), algorithm.residuals(factors, state)

        return portable.run(algorithm, flat, read)

    def residual_size(self, shared: Shared, flat: Inputs, wanted: tuple[bool, ...]) -> int:
        responds = gradients.choose(self.schedule, flat, wanted, False) is gradients.Way.RESPONSE
        return self.response_size(shared, flat) if responds else 0

    @abc.abstractmethod
    def response_size(self, shared: Shared, flat: Inputs) -> int:
        """How many residuals the ``response_model`` reads."""

    @abc.abstractmethod
    def response_model(
        self, platform: str, shared: Shared, flat: Inputs
    ) -> response.ResponseModel: ...

    def tape(self, platform: str, shared: Shared, flat: Inputs) -> Tape | None:
        """The hand-written reverse pass of the kernel that runs, if it has one."""
        return None

    def pull_back(self, platform: str, shared: Shared, flat: Inputs, back: Pullback) -> list[Array]:
        verdict = Verdict.of(back.record, flat)
        tape = self.tape(platform, shared, flat)
        match gradients.choose(self.schedule, flat, back.wanted, tape is not None):
            case gradients.Way.RESPONSE:
                model = self.response_model(platform, shared, flat)
                return response.pull_back(model, platform, flat, verdict.iterations, back)
            case gradients.Way.IMPLICIT:
                algorithm = self.changed(differentiated=True).algorithm(platform, shared, flat)
                return gradients.implicit(algorithm, platform, flat, verdict.iterations, back)
            case gradients.Way.TAPE if tape is not None:
                return tape(verdict, back.cotangents, back.wanted)
        return super().pull_back(platform, shared, flat, back)

    def replay(self, platform: str, shared: Shared, flat: Inputs, record: Record) -> Posterior:
        algorithm = self.changed(differentiated=True).passes(platform, shared, flat)
        verdict = Verdict.of(record, flat)
        values = portable.replay(
            algorithm, platform, flat, lambda *x: algorithm.marginals(*x[:2]), verdict.iterations
        )
        return self._posterior(values, verdict)

    def _posterior(self, values: Marginals, verdict: Verdict) -> Posterior:
        name = DecoderName.like(verdict.iterations, self.name)
        members, families, cts = values
        return Posterior(members, families, *verdict, ct=cts, decoder=name)

    def summarise(self, platform: str, shared: Shared, flat: Inputs, summary: Summary) -> PyTree:
        """Decode a flat batch, and give the ``summary`` of each population."""
        algorithm = cast("RatesAlgorithm", self.algorithm(platform, shared, flat))

        def read(factors: Factors, state: State, inputs: Inputs) -> PyTree:
            return portable.as_tile(summary, algorithm.probabilities(factors, state), inputs)

        return portable.run(algorithm, flat, read).values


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
    def of(cls, record: Record, flat: Inputs) -> Verdict:
        """A posterior's record has the decoder's name after these."""
        flags = record.flags[: len(cls._fields)]
        return cls(*(jnp.broadcast_to(x, batch.count(flat)) for x in flags))
