"""The decoder that conditions on the family."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from cgt_jax.assays.evidence import Traits
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import pytree
from cgt_jax.decoders.family import graph
from cgt_jax.decoders.family.passes import Conditioned
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.passing.propagation import LONG_ROW, BeliefPropagation, Propagation, Shared
from cgt_jax.engine.segments import Segments
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design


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
    Time and memory are linear in the design's edges. It takes neither overlapping groups nor a
    ``CtAssay``, and decodes model I as its ``counterpart``.

    Attributes:
        iterations: The most passes over the graph.
        tolerance: As for ``LBP``.
        blocks: How many turns a pass has, up to 16. Each is that of a run of whole families.
        damp_after: Passes after which messages are averaged with their last values; ``None`` for
            never.
        damping: The weight of the last value in that average. As for ``LBP``, it may be traced, and
            so may ``iterations``, ``tolerance`` and ``damp_after``.
        tile: Populations decoded side by side; by default chosen for the device.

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

    def _prepare(self, design: Design, inputs: Inputs) -> tuple[type[Propagation], Shared]:
        if (what := unsupported(inputs.prior, inputs.evidence.traits)) is not None:
            raise UsageError(f"FamilyBP does not support {what}; use MCMC(), or LBP()")
        tables = graph.tables(design, graph.families_of(inputs.prior), self.blocks)
        return _ByFamily, Shared(design, tables)


def unsupported(prior: Prior, traits: Traits) -> str | None:
    """What is beyond ``FamilyBP`` in a prior and an assay, if anything is."""
    if prior.overlapping:
        return "overlapping groups or a background rate"
    return None if traits.hit_or_clean else traits.name


@dataclass(frozen=True)
class _ByFamily(Propagation):
    def algorithm(self, platform: str, shared: Shared, flat: Inputs) -> Conditioned:
        (design, tables), community = shared, graph.families_of(flat.prior)
        floats = sum(x.size for x in jax.tree.leaves(tables)) + 4 * design.n_members
        size = (floats + (self.settings.blocks + 5) * design.n_tests) * jnp.result_type(
            float
        ).itemsize
        one_lane = platform == "cpu" and design.n_members >= LONG_ROW
        schedule = self.schedule(platform, flat, size, one_lane)
        blocks = tuple(
            graph.Block.of(own, span, community, design.n_tests, platform)
            for own, span in zip(
                tables.blocks, graph.spans(community, schedule.blocks), strict=True
            )
        )
        copies = Segments.of(tables.first_copies, design.n_tests, design.n_tests, platform)
        has_families = flat.prior.community is not None
        return Conditioned(schedule, design, community, blocks, copies, has_families, size)
