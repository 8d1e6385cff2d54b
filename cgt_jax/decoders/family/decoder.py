"""The decoder that conditions on the family."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int, PyTree

from cgt_jax.assays.evidence import Traits
from cgt_jax.base import checks
from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.decoders.cpu import lanes
from cgt_jax.decoders.cpu.tile import State
from cgt_jax.decoders.family import cpu, graph
from cgt_jax.decoders.family.clamping import Clamped, ClampedLikelihood
from cgt_jax.decoders.family.passes import Conditioned
from cgt_jax.decoders.family.sharing import Crossing, few_crossing
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.launch import launch_if_traced
from cgt_jax.decoders.passing.algorithm import Marginals
from cgt_jax.decoders.passing.portable import Answers
from cgt_jax.decoders.passing.propagation import (
    LONG_ROW,
    BeliefPropagation,
    Propagation,
    Shared,
)
from cgt_jax.decoders.passing.schedule import KernelName, Schedule
from cgt_jax.engine import batch
from cgt_jax.engine.primitive import BatchFunction
from cgt_jax.engine.segments import Segments
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design

_MOST_CLAMPED = 10  # the work doubles with each


@pytree
@dataclass(frozen=True, repr=False)
class FamilyBP(BeliefPropagation):
    r"""Belief propagation for designs in which relatives share pools.

    Pools exchange messages with whole families, so a pool counts once however many relatives it
    holds, and pools with the same members count as one. Within each family a second belief
    propagation runs, given that the family is infected, and

    $$ P(U_i = 1 \mid Y) = P(V_j = 1 \mid Y) \, P(U_i = 1 \mid V_j = 1, Y). $$

    It is exact if neither graph has a loop, as for households that are pooled whole and then
    retested. Where no pool is repeated and no relatives share one, it has ``LBP``'s fixed points.
    Time and memory are linear in the design's edges. It decodes model I as its ``counterpart``.

    With a background rate, the second graph runs for a healthy family too. Of overlapping groups it
    conditions on the kind that the design keeps together best, and it clamps the groups that cross
    them if there are at most 4. With a ``CtAssay``, a pool sees each family's strongest case.

    Attributes:
        iterations: The most passes over the graph.
        tolerance: As for ``LBP``.
        blocks: How many turns a pass has, up to 16. Each is that of a run of whole families.
        damp_after: Passes after which messages are averaged with their last values; ``None`` for
            never.
        damping: The weight of the last value in that average. As for ``LBP``, it may be traced, and
            so may ``iterations``, ``tolerance`` and ``damp_after``.
        tile: Populations decoded side by side; by default chosen for the device.
        clamp: Decode again for each joint state of this many of the likeliest families, and mix
            the answers by their likelihoods. It mends false certainty where large families share
            several pools, and costs up to 1 + 2**clamp runs.
        kernel: As for ``LBP``. The CPU kernel is for yes-or-no tests, and for disjoint families
            without a background rate. Derivatives and clamped runs use the portable one.

    Examples:
        >>> import cgt_jax as cgt
        >>> model = cgt.ProbabilisticModel(cgt.Community.from_sizes([5]), q=0.05, p=0.6)
        >>> design = cgt.Design.from_pools([range(5)], 5)
        >>> posterior = cgt.decode(design, [1], model, decoder=FamilyBP())
        >>> round(float(posterior.families[0]), 4), round(float(posterior.members[0]), 4)
        (1.0, 0.6062)

    References:
        Pearl, "Probabilistic reasoning in intelligent systems", for conditioning to cut loops.
    """

    _: KW_ONLY
    damp_after: int | Int[Array, ""] | None = 4
    clamp: int = field(default=0, metadata=STATIC, repr=False)
    kernel: KernelName = field(default="auto", metadata=STATIC, repr=False)
    _coarse: bool = field(default=False, metadata=STATIC, repr=False)
    # Fitting reads the messages of one run, so it clamps nothing.
    _one_run: bool = field(default=False, metadata=STATIC, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, clamp=checks.integer("clamp", self.clamp, 0, _MOST_CLAMPED))

    def __repr__(self) -> str:
        """Sweeps label their cells with this, so a setting that is rarely used shows only then."""
        shown = [x.name for x in fields(self) if x.repr or getattr(self, x.name) != x.default]
        return f"FamilyBP({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @classmethod
    def fast(cls, iterations: int = 30, tolerance: float = 0.03) -> FamilyBP:
        """For studies that count calls. Its probabilities are rougher than the default's.

        It stops by the rule of ``LBP.fast``, and with Ct values takes two thirds of the ``levels``.

        Args:
            iterations: As for the class.
            tolerance: The change that is allowed at a probability of one half.

        Returns:
            The decoder.

        Examples:
            >>> import cgt_jax as cgt
            >>> model = cgt.ProbabilisticModel(cgt.Community.from_sizes([2, 1]), q=0.05, p=0.8)
            >>> design = cgt.Design.from_pools([[0, 1], [2]], 3)
            >>> cgt.decode(design, [1, 0], model, decoder=FamilyBP.fast()).calls.tolist()
            [True, True, False]
        """
        return cls(iterations, tolerance, _coarse=True)

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        on_cpu = self.kernel == "cpu"
        if not traits.hit_or_clean and (on_cpu or not traits.by_strongest):
            return traits.name
        return "overlapping groups or a background rate" if on_cpu and prior.overlapping else None

    @property
    def _label(self) -> str:
        return "FamilyBP(kernel='cpu')" if self.kernel == "cpu" else "FamilyBP"

    def _propagation(
        self, schedule: Schedule, design: Design, prior: Prior
    ) -> tuple[Propagation, Shared]:
        crossing = None if self._one_run else few_crossing(prior.community)
        propagation = _ByFamily(schedule, self.clamp, crossing)
        concrete = graph.is_concrete(design, prior.community)
        return propagation, Shared(design, propagation.tables(design, prior) if concrete else None)


@dataclass(frozen=True)
class _ByFamily(Propagation):
    clamp: int
    crossing: Crossing | None  # the groups that are always clamped

    name = "family-bp"

    def for_posterior(self) -> BatchFunction:
        return self._clamped(Clamped) or self

    def for_likelihood(self) -> BatchFunction | None:
        return self._clamped(ClampedLikelihood)

    def _clamped(self, kind: type[Clamped]) -> Clamped | None:
        groups = self.crossing.groups if self.crossing else ()
        return kind(self, groups, self.clamp) if groups or self.clamp else None

    def tables(self, design: Design, prior: Prior) -> graph.FamilyTables:
        partition = self.crossing.partition if self.crossing else None
        return graph.tables(design, prior, self.schedule.blocks, partition)

    def apply(self, function: BatchFunction, shared: Shared, inputs: Inputs) -> PyTree:
        return launch_if_traced(function, shared, inputs)

    def uses_cpu_kernel(self, platform: str, flat: Inputs) -> bool:
        return super().uses_cpu_kernel(platform, flat) and not flat.prior.overlapping

    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Conditioned:
        design, tables = shared.design, self._tables(shared, flat)
        lane_bytes = _lane_bytes(tables, flat)
        long_rows = design.n_members >= LONG_ROW or flat.evidence.traits.states > 1
        one_lane = platform == "cpu" and long_rows
        schedule = self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane)
        blocks, most_copies = graph.Block.stack(tables, platform), tables.longest.first_copies
        copies = Segments.of(tables.first_copies, design.n_tests, most_copies, platform)
        nested, unroll = tables.longest.inner_members > 1, platform != "cpu"
        return Conditioned(
            schedule, design, tables.layout, blocks, copies, lane_bytes, nested, unroll
        )

    def marginals(self, platform: str, shared: Shared, flat: Inputs) -> Answers:
        if not self.uses_cpu_kernel(platform, flat):
            return super().marginals(platform, shared, flat)
        tables = self._tables(shared, flat)
        lane_bytes = _lane_bytes(tables, flat)
        schedule = self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane=False)

        def read(kernel: cpu.Kernel, state: State, *_: object) -> tuple[Marginals, Array]:
            return kernel.marginals(state), kernel.underflowed(state)

        answers = lanes.run(schedule, flat, partial(cpu.Kernel.load, tables), read)
        marginals, underflowed = answers.values
        answers, shared = answers._replace(values=marginals), shared._replace(tables=tables)
        return self._again_in_log_space(platform, shared, flat, answers, underflowed)

    def _again_in_log_space(
        self, platform: str, shared: Shared, flat: Inputs, answers: Answers, chosen: Array
    ) -> Answers:
        """Replace the answers of the chosen populations, which are rare, one at a time."""

        def again(carry: tuple[Answers, Array]) -> tuple[Answers, Array]:
            answers, left = carry
            population = jnp.argmax(left)
            one = jax.tree.map(jnp.transpose, batch.take(flat, population[None]))
            new = Propagation.marginals(self, platform, shared, one)
            answers = jax.tree.map(lambda every, x: every.at[population].set(x[0]), answers, new)
            return answers, left.at[population].set(False)

        return lax.while_loop(lambda carry: carry[1].any(), again, (answers, chosen))[0]

    def _tables(self, shared: Shared, flat: Inputs) -> graph.FamilyTables:
        """Those of a traced design are worked out here, so only where this decoder runs."""
        return jax.tree.map(opaque, shared.tables or self.tables(shared.design, flat.prior))


def _lane_bytes(tables: graph.FamilyTables, flat: Inputs) -> int:
    """Roughly, the working memory of one population, in either kernel."""
    pools = (len(tables.layout.members) + 5) * tables.first_copies.size
    entries = sum(x.size for x in jax.tree.leaves(tables)) + 4 * flat.prior.n_members + pools
    cases = 1 if tables.overlap is None else 2 ** tables.overlap.variables.shape[1]
    return entries * cases * flat.evidence.traits.states * jnp.result_type(float).itemsize
