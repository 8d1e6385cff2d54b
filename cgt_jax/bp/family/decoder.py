"""The decoder that conditions on the family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from cgt_jax.assays.evidence import Traits
from cgt_jax.base import batch, checks, rows
from cgt_jax.base.numerics import opaque, safe_log1m
from cgt_jax.base.primitive import BatchFunction
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.bp.cpu import lanes
from cgt_jax.bp.cpu.lanes import TileState
from cgt_jax.bp.family import cpu, graph, linearised
from cgt_jax.bp.family.clamping import Clamped, ClampedLikelihood
from cgt_jax.bp.family.explaining import ExplainingFamilies
from cgt_jax.bp.family.passes import Conditioned
from cgt_jax.bp.family.sharing import Crossing, few_crossing
from cgt_jax.bp.inputs import Inputs, launch_if_traced
from cgt_jax.bp.portable import Answers
from cgt_jax.bp.propagation import LONG_ROW, NODE_COPIES, BeliefPropagation, Propagation, Shared
from cgt_jax.bp.settings import KernelName, Schedule
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design

_MOST_CLAMPED = 10  # the work doubles with each
_UNLIKELY = -30.0  # log-odds that take the rounding errors of two pools to outweigh
_SMALL_FAMILY = 8  # unless p is above 0.99, so few healthy members leave odds above 1e-16


@pytree
@dataclass(frozen=True)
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
            without a background rate. Clamped runs use the portable one.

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
    clamp: int = field(default=0, metadata=STATIC)
    kernel: KernelName = field(default="auto", metadata=STATIC)
    _coarse: bool = field(default=False, metadata=STATIC, repr=False)
    # Fitting reads the messages of one run, so it clamps nothing.
    _one_run: bool = field(default=False, metadata=STATIC, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, clamp=checks.integer("clamp", self.clamp, 0, _MOST_CLAMPED))

    @classmethod
    def fast(cls, iterations: int = 30, tolerance: float = 0.03) -> FamilyBP:
        """For studies that count calls. Its probabilities are rougher than the default's.

        It stops by the rule of ``LBP.fast``, and like that takes one load to explain each reading
        of a ``CtAssay`` whose ``sd`` is 3.5 cycles or more. Where loads are more alike, groups
        overlap or there is a background rate, it keeps the assay's ``levels``.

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
        if prior.own_messages:
            return prior.own_messages
        if not traits.hit_or_clean and (on_cpu or not traits.by_strongest):
            return traits.name
        return "overlapping groups or a background rate" if on_cpu and prior.overlapping else None

    @property
    def _label(self) -> str:
        return "FamilyBP(kernel='cpu')" if self.kernel == "cpu" else "FamilyBP"

    def _propagation(
        self, schedule: Schedule, design: Design, inputs: Inputs
    ) -> tuple[Propagation, Shared]:
        prior = inputs.prior
        crossing = None if self._one_run else few_crossing(prior.community)
        if prior.overlapping:
            schedule = schedule._replace(explaining=False)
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
        design = shared.design
        tables = self._tables(shared, flat)
        lane_bytes = _lane_bytes(tables, flat)
        long_rows = design.n_members >= LONG_ROW or flat.evidence.traits.states > 1
        one_lane = platform == "cpu" and long_rows
        schedule = self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane)
        blocks = graph.FamilyBlock.stack(tables, platform)
        return Conditioned(
            schedule,
            design,
            tables.layout,
            blocks,
            _copies(tables, platform),
            lane_bytes,
            nested=tables.longest.inner_members > 1,
            large_families=tables.longest.member_families > _SMALL_FAMILY,
            unroll=platform != "cpu",
        )

    def explaining(self, platform: str, shared: Shared, flat: Inputs) -> ExplainingFamilies:
        tables = self._tables(shared, flat)
        size = NODE_COPIES * _lane_bytes(tables, flat) // flat.evidence.traits.states
        return ExplainingFamilies(
            self.schedule.for_batch(platform, batch.count(flat), size, one_lane=False),
            tables.layout,
            graph.FamilyBlock.stack(tables, platform),
            _copies(tables, platform),
            size,
            nested=tables.longest.inner_members > 1,
        )

    def marginals(self, platform: str, shared: Shared, flat: Inputs, residuals: bool) -> Answers:
        if not self.uses_cpu_kernel(platform, flat):
            return super().marginals(platform, shared, flat, residuals)
        tables = self._tables(shared, flat)
        lane_bytes = _lane_bytes(tables, flat)
        schedule = self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane=False)

        def read(kernel: cpu.FamilyKernel, state: TileState, *_: object) -> PyTree:
            kept = kernel.residuals(state) if residuals else None
            return kernel.marginals(state), kept, kernel.underflowed(state)

        load = partial(cpu.FamilyKernel.load, tables, residuals)
        answers = lanes.run(schedule, flat, load, read)
        marginals, kept, chosen = answers.values
        kept = cpu.in_log_space(kept, len(tables.layout.members)) if residuals else None
        if flat.prior.n_families and tables.longest.member_families > _SMALL_FAMILY:
            chosen |= ~answers.converged & flat.controls.stop_early[:, 0] & _may_chase(flat)

        def in_log_space(one: Inputs) -> Answers:
            with_tables = shared._replace(tables=tables)
            return Propagation.marginals(self, platform, with_tables, one, residuals)

        return _again(in_log_space, flat, answers._replace(values=(marginals, kept)), chosen)

    def response_size(self, shared: Shared, flat: Inputs) -> int:
        tables = self._tables(shared, flat)
        return len(tables.layout.members) * sum(linearised.residual_lengths(tables))

    def response_model(
        self, platform: str, shared: Shared, flat: Inputs
    ) -> linearised.FamilyResponse:
        tables = self._tables(shared, flat)
        return linearised.FamilyResponse.of(tables, platform, 4 * _lane_bytes(tables, flat))

    def _tables(self, shared: Shared, flat: Inputs) -> graph.FamilyTables:
        """Those of a traced design are worked out here, so only where this decoder runs."""
        return jax.tree.map(opaque, shared.tables or self.tables(shared.design, flat.prior))


def _copies(tables: graph.FamilyTables, platform: str) -> Segments:
    first_copies = tables.first_copies
    return Segments.of(first_copies, first_copies.size, tables.longest.first_copies, platform)


def _again(
    decode: Callable[[Inputs], Answers],
    flat: Inputs,
    answers: Answers,
    chosen: Bool[Array, " populations"],
) -> Answers:
    """Replace the answers of the chosen populations, which are rare, one at a time."""

    def again(carry: tuple[Answers, Array]) -> tuple[Answers, Array]:
        answers, left = carry
        population = jnp.argmax(left)
        new = decode(jax.tree.map(jnp.transpose, batch.take(flat, population[None])))
        answers = jax.tree.map(lambda every, x: every.at[population].set(x[0]), answers, new)
        return answers, left.at[population].set(False)

    return lax.while_loop(lambda carry: carry[1].any(), again, (answers, chosen))[0]


def _may_chase(flat: Inputs) -> Bool[Array, " populations"]:
    """Whether rounding errors could be what keeps messages moving; see ``Conditioned._implied``.

    That needs a pool that must be hit, and a family that its healthy members can all but rule out.
    """
    prior = jax.tree.map(jnp.transpose, flat.prior)
    log_healthy = safe_log1m(prior.attack_rates()[0])
    totals = jnp.zeros((prior.n_families + 1, log_healthy.shape[1]))
    unlikely = (rows.scatter_add(totals, prior.labels[0], log_healthy) < _UNLIKELY).any(0)
    return unlikely & (flat.evidence.likelihoods()[0] == 0).any(1)


def _lane_bytes(tables: graph.FamilyTables, flat: Inputs) -> int:
    """Roughly, the working memory of one population, in either kernel."""
    pools = (len(tables.layout.members) + 5) * tables.first_copies.size
    entries = sum(x.size for x in jax.tree.leaves(tables)) + 4 * flat.prior.n_members + pools
    cases = 1 if tables.overlap is None else 2 ** tables.overlap.variables.shape[1]
    return entries * cases * flat.evidence.traits.states * jnp.result_type(float).itemsize
