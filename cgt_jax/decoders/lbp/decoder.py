"""The LBP decoder: its settings, and the choice between its two kernels."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from cgt_jax.assays.evidence import Traits
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.cpu import lanes
from cgt_jax.decoders.cpu.tile import State
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.launch import launch
from cgt_jax.decoders.lbp import loopy
from cgt_jax.decoders.lbp.cpu import families, gradient, kernel
from cgt_jax.decoders.lbp.cpu.blocks import cut
from cgt_jax.decoders.lbp.graph import Graph
from cgt_jax.decoders.lbp.shared import SharedLinks
from cgt_jax.decoders.passing.algorithm import Marginals, Probabilities
from cgt_jax.decoders.passing.portable import Answers
from cgt_jax.decoders.passing.propagation import (
    LONG_ROW,
    BeliefPropagation,
    Propagation,
    Shared,
    Summary,
    Verdict,
    marginals_of,
)
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import batch
from cgt_jax.engine.primitive import BatchFunction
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
        tolerance: A population stops once a pass moves no member's probability by more than this.
            The default is 0.005 from 1,000 members on, and falls with the square of their
            number to 1e-5. With 0, all passes are made, and ``converged`` is judged by the default.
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
        6 passes. With Ct values it also takes two thirds of the assay's ``levels``, and on a CPU
        the clearly healthy members share one message a pool.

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
        if flooding and prior.overlapping:
            return "overlapping groups or a background rate; it is for disjoint families"
        return (
            traits.name if (flooding or self.kernel == "cpu") and not traits.hit_or_clean else None
        )

    @property
    def _label(self) -> str:
        return "the paper's schedule" if self.schedule == "flooding" else "LBP(kernel='cpu')"

    def _propagation(
        self, schedule: Schedule, design: Design, prior: Prior
    ) -> tuple[Propagation, Shared]:
        if self.schedule == "flooding":
            schedule = schedule._replace(blocks=1, flooding=True)
        return _EitherKernel(schedule), Shared(design)


@dataclass(frozen=True)
class _EitherKernel(Propagation):
    """The CPU kernel where it applies. It has a gradient of its own, and no other derivative."""

    name = "lbp"

    def apply(self, function: BatchFunction, shared: Shared, inputs: Inputs) -> PyTree:
        return launch(function, shared, inputs, self.schedule.blocks)

    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> loopy.Loopy:
        schedule = self._resolve(platform, shared.design, flat)
        graph = Graph.of(shared.design, flat.prior, schedule.blocks, platform)
        size = loopy.lane_bytes(shared.design, flat.evidence)
        return loopy.Loopy(schedule, graph, size, flat.prior.overlapping)

    def marginals(self, platform: str, shared: Shared, flat: Inputs) -> Answers:
        if self.uses_cpu_kernel(platform, flat):
            return self._on_cpu(platform, shared.design, flat, _logits)
        algorithm = self.algorithm(platform, shared, flat)
        schedule, has_levels = algorithm.schedule, flat.evidence.traits.states > 1
        if schedule.coarse and has_levels and platform == "cpu" and schedule.lanes == 1:
            algorithm = algorithm._replace(links=SharedLinks())
        return marginals_of(algorithm, flat)

    def pull_back(
        self,
        platform: str,
        shared: Shared,
        flat: Inputs,
        record: list[Array],
        cotangents: list[Array],
        wanted: tuple[bool, ...],
    ) -> list[Array]:
        # The hand-written reverse pass holds the damping fixed, and must know its most passes.
        in_damping = jax.tree.unflatten(jax.tree.structure(flat), wanted).controls.damping
        if (
            in_damping
            or self.schedule.most_passes is None
            or not self.uses_cpu_kernel(platform, flat)
        ):
            return super().pull_back(platform, shared, flat, record, cotangents, wanted)
        schedule = self._resolve(platform, shared.design, flat)
        passes = Verdict.of(record, flat).iterations
        return gradient.pull_back(schedule, shared.design, flat, passes, cotangents, wanted)

    def summarise(self, platform: str, shared: Shared, flat: Inputs, summary: Summary) -> PyTree:
        if not self.uses_cpu_kernel(platform, flat):
            return super().summarise(platform, shared, flat, summary)

        def read(loaded: kernel.Kernel, state: State, clock: Array, inputs: Inputs) -> PyTree:
            return summary(_probabilities(loaded, state, clock), inputs)

        return self._on_cpu(platform, shared.design, flat, read).values

    def _on_cpu(
        self, platform: str, design: Design, flat: Inputs, read: lanes.Reader[kernel.Kernel]
    ) -> Answers:
        schedule = self._resolve(platform, design, flat)
        blocks = cut(design, flat.prior, schedule.blocks)
        return lanes.run(schedule, flat, partial(kernel.Kernel.load, schedule, blocks), read)

    def _resolve(self, platform: str, design: Design, flat: Inputs) -> Schedule:
        """The schedule with the width of its tiles."""
        long_rows = design.n_members >= LONG_ROW or flat.evidence.traits.states > 1
        one_lane = platform == "cpu" and long_rows and not self.uses_cpu_kernel(platform, flat)
        lane_bytes = loopy.lane_bytes(design, flat.evidence, self.schedule.blocks)
        return self.schedule.for_batch(platform, batch.count(flat), lane_bytes, one_lane)


def _logits(loaded: kernel.Kernel, state: State, clock: Array, inputs: Inputs) -> Marginals:
    return Marginals(*loaded.read(state.carry, state.buffers["beliefs"]))


def _probabilities(loaded: kernel.Kernel, state: State, clock: Array) -> Probabilities:
    members, groups = map(jax.nn.sigmoid, loaded.read(state.carry, state.buffers["beliefs"]))
    shares = None
    if isinstance(layer := loaded.layer, families.Overlapping):
        routes = []
        for k in map(jnp.int32, range(len(layer.labels))):
            sent = loaded.view(state.buffers, clock + 1, k).last("sent")
            routes.append(layer.routes(state.carry.families, k, layer.block_rates(k), sent))
        shares = loopy.shares(routes)[:, loaded.blocks.layout.places]
    return Probabilities(members, groups, loaded.pools_hit(state.carry), shares)
