"""The LBP decoder: its settings, and the choice between its two kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Literal, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from cgt_jax.assays.evidence import Traits
from cgt_jax.base import batch
from cgt_jax.base.errors import UsageError
from cgt_jax.base.primitive import BatchFunction
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.bp import linearised, loopy
from cgt_jax.bp.consistency import explained, fits_counts
from cgt_jax.bp.contacts import AlongContacts, ByParts
from cgt_jax.bp.counting import passes as counting
from cgt_jax.bp.counting.recursion import PoolSizes
from cgt_jax.bp.cpu import kernel, lanes, pools, reverse
from cgt_jax.bp.cpu.kernel import OverlappingLayer, cut
from cgt_jax.bp.cpu.lanes import TileState
from cgt_jax.bp.explaining import Explaining
from cgt_jax.bp.graph import LBPGraph
from cgt_jax.bp.inputs import Inputs, launch
from cgt_jax.bp.links import GradualLinks, TileLinks
from cgt_jax.bp.portable import Algorithm, Answers, Marginals, Probabilities
from cgt_jax.bp.propagation import (
    LONG_ROW,
    NODE_COPIES,
    BeliefPropagation,
    Propagation,
    Shared,
    Summary,
    Tape,
)
from cgt_jax.bp.settings import Schedule
from cgt_jax.models.contact import ContactPrior
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design


@pytree
@dataclass(frozen=True)
class LBP(BeliefPropagation):
    """Loopy belief propagation. It is exact on trees, and an approximation elsewhere.

    Members are sorted by family and cut into ``blocks`` that take turns, each seeing what the
    others have just concluded. Where relatives share a pool it counts that pool once for each of
    them, and can miss a positive household; ``FamilyBP`` does not.

    ``iterations``, ``tolerance``, ``damp_after`` and ``damping`` are data: changing them compiles
    nothing, they may be traced, and ``damping`` has a gradient.

    Attributes:
        iterations: The most passes over the graph.
        tolerance: A population stops once a pass moves no member's probability by more than this,
            and no log-odds are on their way to a change of call; see ``docs/decoding.md``.
            The default is 0.001; below 450 members it falls with the square of their number, to
            1e-5. With 0, all passes are made, and ``converged`` is judged by the default.
        blocks: How many turns a pass has, up to 16.
        damp_after: Passes after which members' log-odds are averaged with their last values;
            ``None`` for never.
        damping: The weight of the last value in that average, from 0 to below 1.
        schedule: ``"flooding"`` updates the whole graph at once, from [0.5, 0.5]; see ``paper``.
        tile: Populations decoded side by side; by default chosen for the device.
        kernel: ``"portable"`` runs on any device. ``"cpu"`` makes the same passes several times
            faster on a CPU. ``"auto"`` chooses by the platform that the program is compiled for.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.5)
        >>> posterior = cgt.decode(design, [1], model, decoder=LBP(kernel="portable"))
        >>> round(float(posterior.members[0]), 4)
        0.6667

    References:
        Nikolopoulos, Srinivasavaradhan, Guo, Fragouli and Diggavi, "Group testing for connected
        communities", whose appendix derives the messages.
    """

    _: KW_ONLY
    schedule: Literal["blocks", "flooding"] = field(default="blocks", metadata=STATIC)
    kernel: Literal["auto", "portable", "cpu"] = field(default="auto", metadata=STATIC)
    _coarse: bool = field(default=False, metadata=STATIC, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schedule not in ("blocks", "flooding"):
            raise UsageError(f"schedule must be 'blocks' or 'flooding', got {self.schedule!r}")

    @classmethod
    def paper(
        cls, iterations: int = 20, *, kernel: Literal["auto", "portable", "cpu"] = "auto"
    ) -> LBP:
        """The algorithm of the paper's appendix: undamped flooding from [0.5, 0.5].

        Args:
            iterations: The passes, all of which are made.
            kernel: As for the class.

        Returns:
            The decoder.
        """
        return cls(iterations, 0.0, blocks=1, damp_after=None, schedule="flooding", kernel=kernel)

    @classmethod
    def fast(cls, iterations: int = 30, tolerance: float = 0.03) -> LBP:
        """For studies that count calls. Its probabilities are rougher than the default's.

        A population stops once its calls are unlikely to change: when a pass moves no probability
        p by more than ``tolerance`` + 0.7 |2p - 1|. With yes-or-no results, that margin ends after
        6 passes. Under a ``CtAssay`` whose ``sd`` is 3.5 cycles or more, it takes one member to
        explain each reading, which is far faster.

        Args:
            iterations: As for the class.
            tolerance: The change that is allowed at a probability of one half.

        Returns:
            The decoder.

        Examples:
            >>> import cgt_jax as cgt
            >>> design = cgt.Design.from_pools([[0, 1], [1]], 2)
            >>> model = cgt.IndependentModel(2, 0.1)
            >>> cgt.decode(design, [1, 0], model, decoder=LBP.fast()).calls.tolist()
            [True, False]
        """
        return cls(iterations, tolerance, _coarse=True)

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        flooding = self.schedule == "flooding"
        if prior.own_messages and (flooding or self.kernel == "cpu"):
            return prior.own_messages
        if flooding and prior.overlapping:
            return "overlapping groups or a background rate; it is for disjoint families"
        return (
            traits.name if (flooding or self.kernel == "cpu") and not traits.hit_or_clean else None
        )

    @property
    def _label(self) -> str:
        return "the paper's schedule" if self.schedule == "flooding" else "LBP(kernel='cpu')"

    def _propagation(
        self, schedule: Schedule, design: Design, inputs: Inputs
    ) -> tuple[Propagation, Shared]:
        prior = inputs.prior
        sizes = PoolSizes.of(design, prior) if inputs.evidence.traits.counts_cases else None
        if self.schedule == "flooding":
            schedule = schedule._replace(blocks=1, flooding=True, longest=None)
        if prior.own_messages:
            schedule = schedule._replace(kernel="portable", explaining=False)
            return _OnNetwork(schedule, sizes), Shared(design)
        return _EitherKernel(schedule, sizes), Shared(design)


@dataclass(frozen=True)
class _EitherKernel(Propagation):
    """The CPU kernel where it applies. It has a gradient of its own, and no other derivative."""

    sizes: PoolSizes | None = None  # for counts and thresholds

    name = "lbp"

    def apply(self, function: BatchFunction, shared: Shared, inputs: Inputs) -> PyTree:
        return launch(function, shared, inputs, self.schedule.blocks)

    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Algorithm:
        if self.sizes is not None:
            size = counting.lane_bytes(shared.design, self.sizes, self.schedule.blocks)
            schedule = self.schedule.for_batch(platform, batch.count(flat), size, one_lane=False)
            return counting.Counting.of(schedule, self.sizes, shared.design, flat.prior, platform)
        schedule = self._resolve(platform, shared.design, flat)
        graph = LBPGraph.of(shared.design, flat.prior, schedule, platform)
        size = loopy.lane_bytes(shared.design, flat.evidence)
        links = GradualLinks() if flat.evidence.traits.sharp else TileLinks()
        return loopy.Loopy(schedule, graph, size, flat.prior.overlapping, links)

    def explaining(self, platform: str, shared: Shared, flat: Inputs) -> Explaining:
        size = NODE_COPIES * loopy.lane_bytes(shared.design, flat.evidence)
        size //= 2 * flat.evidence.traits.states - 1
        schedule = self.schedule.for_batch(platform, batch.count(flat), size, one_lane=False)
        graph = LBPGraph.of(shared.design, flat.prior, schedule, platform)
        return Explaining(schedule, graph, size)

    def within_bounds(
        self, platform: str, design: Design, flat: Inputs, values: Marginals
    ) -> Array:
        """A pool's message is bounded, so the healthy members of a large family can outweigh it."""
        if flat.evidence.traits.counts_cases:
            return fits_counts(platform, design, flat.evidence, values.member_logits)
        if not (flat.evidence.traits.hit_or_clean and flat.prior.n_families):
            return super().within_bounds(platform, design, flat, values)
        return explained(platform, design, flat.evidence, values.member_logits)

    def marginals(self, platform: str, shared: Shared, flat: Inputs, residuals: bool) -> Answers:
        if self.uses_cpu_kernel(platform, flat):
            return self._marginals_on_cpu(platform, shared.design, flat, residuals)
        return super().marginals(platform, shared, flat, residuals)

    def _marginals_on_cpu(
        self, platform: str, design: Design, flat: Inputs, residuals: bool
    ) -> Answers:
        def read(
            loaded: kernel.LBPKernel, state: TileState, *_: object
        ) -> tuple[Marginals, list[Array]]:
            marginals = Marginals(*loaded.read(state.carry, state.buffers["beliefs"]))
            replies = [state.buffers["replies"], state.carry.overflow_replies] if residuals else []
            return marginals, [x.reshape(-1, x.shape[-1]) for x in replies if x.size]

        schedule, load = self._cpu_kernel(platform, design, flat)
        answers = lanes.run(schedule, flat, load, read)
        marginals, replies = answers.values
        kept = pools.log_ratio(jnp.concatenate(replies, 1)) if residuals else None
        return answers._replace(values=(marginals, kept))

    def response_size(self, shared: Shared, flat: Inputs) -> int:
        return linearised.residual_size(shared.design, self.schedule.blocks)

    def response_model(self, platform: str, shared: Shared, flat: Inputs) -> linearised.LBPResponse:
        design = shared.design
        blocks = self.schedule.blocks
        lane_bytes = 4 * loopy.lane_bytes(design, flat.evidence, blocks)
        return linearised.LBPResponse.of(design, flat.prior, blocks, platform, lane_bytes)

    def tape(self, platform: str, shared: Shared, flat: Inputs) -> Tape | None:
        if not self.uses_cpu_kernel(platform, flat):
            return None
        schedule = self._resolve(platform, shared.design, flat)
        return partial(reverse.pull_back, schedule, shared.design, flat)

    def summarise(self, platform: str, shared: Shared, flat: Inputs, summary: Summary) -> PyTree:
        if not self.uses_cpu_kernel(platform, flat):
            return super().summarise(platform, shared, flat, summary)

        def read(
            loaded: kernel.LBPKernel, state: TileState, clock: Array, inputs: Inputs
        ) -> PyTree:
            return summary(_probabilities(loaded, state, clock), inputs)

        schedule, load = self._cpu_kernel(platform, shared.design, flat)
        return lanes.run(schedule, flat, load, read).values

    def _cpu_kernel(
        self, platform: str, design: Design, flat: Inputs
    ) -> tuple[Schedule, Callable[[Inputs], kernel.LBPKernel]]:
        schedule = self._resolve(platform, design, flat)
        blocks = cut(design, flat.prior, schedule.blocks)
        return schedule, partial(kernel.LBPKernel.load, schedule, blocks)

    def _resolve(self, platform: str, design: Design, flat: Inputs) -> Schedule:
        """The schedule with the width of its tiles."""
        long_rows = design.n_members >= LONG_ROW or flat.evidence.traits.cost > 1
        one_lane = platform == "cpu" and long_rows and not self.uses_cpu_kernel(platform, flat)
        lane_bytes = loopy.lane_bytes(design, flat.evidence, self.schedule.blocks)
        return self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane)


@dataclass(frozen=True)
class _OnNetwork(_EitherKernel):
    """Under a ``ContactModel``, on the portable kernel."""

    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Algorithm:
        prior = cast("ContactPrior", flat.prior)
        if flat.evidence.traits.hit_or_clean and (parts := prior.small_parts) is not None:
            return ByParts.of(self.schedule, shared.design, parts, platform, batch.count(flat))
        pools = cast("loopy.Loopy", super().algorithm(platform, shared, flat))
        size = pools.lane_bytes + self._contact_bytes(flat)
        one_lane = platform == "cpu" and flat.evidence.traits.cost > 1 and self.sizes is None
        schedule = self.schedule.for_batch(platform, batch.count(flat), size, one_lane)
        return AlongContacts(pools._replace(schedule=schedule), prior.cascade(platform), size)

    def lane_bytes(self, shared: Shared, flat: Inputs) -> int:
        return super().lane_bytes(shared, flat) + self._contact_bytes(flat)

    @staticmethod
    def _contact_bytes(flat: Inputs) -> int:
        """For four copies of the messages."""
        prior = cast("ContactPrior", flat.prior)
        floats = 4 * (2 * prior.generations + 2) * prior.n_edges
        return floats * jnp.result_type(float).itemsize


def _probabilities(loaded: kernel.LBPKernel, state: TileState, clock: Array) -> Probabilities:
    members, groups = map(jax.nn.sigmoid, loaded.read(state.carry, state.buffers["beliefs"]))
    by_route = None
    if isinstance(layer := loaded.layer, OverlappingLayer):
        routes = []
        for k in map(jnp.int32, range(len(layer.labels))):
            sent = loaded.view(state.buffers, clock + 1, k).last("sent")
            routes.append(layer.routes(state.carry.families, k, layer.block_rates(k), sent))
        by_route = loopy.route_probabilities(routes)[:, loaded.blocks.layout.positions]
    return Probabilities(members, groups, loaded.pools_hit(state.carry), by_route)
