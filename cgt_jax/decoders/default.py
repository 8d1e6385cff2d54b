"""The decoder that is used when none is named. ``docs/decoding.md`` gives the rule."""

from __future__ import annotations

import functools
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base.errors import UsageError
from cgt_jax.base.primitive import BatchFunction, Pullback, Record
from cgt_jax.base.pytree import pytree
from cgt_jax.bp import corrections
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family import sharing
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.family.graph import is_concrete
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, launch_if_traced, supports
from cgt_jax.bp.propagation import Propagation, Shared, prepare
from cgt_jax.models.base import Model
from cgt_jax.models.groups import Community, Structure
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import NAMES, Posterior

_known: weakref.WeakKeyDictionary[Design, dict[Structure | None, bool]]
_known = weakref.WeakKeyDictionary()
# Belief propagation is sure of the wrong one among so few groups of so many members on average.
_FEW_GROUPS, _LARGE_GROUP = 8, 10
_CLAMPED = 2


@dataclass(frozen=True)
class Default(BuiltInDecoder):
    """``FamilyBP`` if the design pools relatives together or repeats a pool, and else ``LBP``.

    A few large groups are clamped, and the posterior is ``Corrected`` where that applies.
    """

    iterations: int = 50
    tolerance: float | None = None

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        inputs = Inputs.of(evidence, model)
        if is_concrete(design, inputs.prior.community):
            decoder = self.select(design, inputs.prior, evidence.traits)
            return Corrected(decoder)(design, evidence, model)
        first = propagate(self, design, inputs, lambda each: each.for_posterior())
        by_lbp = first.decoder.code == NAMES.index("lbp")
        return corrections.corrected(design, inputs, first, by_lbp)

    def candidates(self, prior: Prior, traits: Traits) -> list[LBP | FamilyBP]:
        """Those among which the design decides. LBP is the first of two."""
        settings = self.iterations, self.tolerance
        if not supports(FamilyBP(), traits, prior):
            return [LBP(*settings)]
        few = prior.disjoint and 1 < prior.n_families <= _FEW_GROUPS
        if few and prior.n_members >= _LARGE_GROUP * prior.n_families:
            return [FamilyBP(*settings, clamp=_CLAMPED)]
        return [LBP(*settings), FamilyBP(*settings)]

    def select(self, design: Design, prior: Prior, traits: Traits) -> LBP | FamilyBP:
        """The decoder for a concrete design and community."""
        if not is_concrete(design, prior.community):
            raise UsageError("this needs a concrete design, so cannot run under jit, vmap or grad")
        decoders = self.candidates(prior, traits)
        if not needs_family_bp(design, prior) or _allows_for_relatives(prior, traits):
            return decoders[0]
        if isinstance(decoder := decoders[-1], LBP):
            warnings.warn(
                "this design pools relatives together or repeats pools, but FamilyBP does not "
                f"support {prior.own_messages or traits.name}. LBP is used instead, and can miss a "
                "positive household",
                stacklevel=2,
            )
        elif decoder.clamp and not sharing.groups_share_pools(
            design, cast("Community", prior.community)
        ):
            return replace(decoder, clamp=0)
        return decoder


@pytree
@dataclass(frozen=True)
class Corrected(BuiltInDecoder):
    """Belief propagation, and then whichever step of ``bp/corrections.py`` applies."""

    decoder: LBP | FamilyBP

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        first = self.decoder(design, evidence, model)
        by_lbp = np.bool_(isinstance(self.decoder, LBP))
        return corrections.corrected(design, Inputs.of(evidence, model), first, by_lbp)


def _allows_for_relatives(prior: Prior, traits: Traits) -> bool:
    """Whether LBP itself takes relatives in one pool together, and merges copies of a pool."""
    return traits.counts_cases and not prior.overlapping


def needs_family_bp(design: Design, prior: Prior) -> bool:
    """The rule, for a concrete design and community."""
    known = _known.setdefault(design, {})
    if prior.community not in known:
        known[prior.community] = bool(sharing.needs_conditioning(design, prior.community))
    return known[prior.community]


def propagate(
    decoder: Default | LBP | FamilyBP,
    design: Design,
    inputs: Inputs,
    function_of: Callable[[Propagation], BatchFunction],
) -> PyTree:
    """Run a function that is built on a decoder's passes, such as its posterior or likelihood.

    If the design or the community is traced, the default makes its choice as the program runs.
    """
    about = inputs.prior, inputs.evidence.traits
    if not isinstance(decoder, Default):
        decoders = [decoder]
    elif is_concrete(design, inputs.prior.community):
        decoders = [decoder.select(design, *about)]
    else:
        decoders = decoder.candidates(*about)
    (first, shared, for_first), *others = (prepare(x, design, inputs) for x in decoders)
    if not others:
        return first.apply(function_of(first), shared, for_first)
    second, _, for_second = others[0]
    both = inputs._replace(controls=(for_first.controls, for_second.controls))  # type: ignore[arg-type]
    function = _Either((function_of(first), function_of(second)))
    return launch_if_traced(function, Shared(design), both).results


class _Chosen(NamedTuple):
    results: PyTree
    by_family: Bool[Array, " populations"]  # the last leaf, and so the last of a record's flags


@dataclass(frozen=True)
class _Either(BatchFunction):
    """LBP's function and FamilyBP's. The inputs have the ``controls`` of each.

    The choice is made inside the primitive, which runs one design at a time on a CPU. So there only
    the chosen decoder runs, even under ``vmap`` over designs.
    """

    functions: tuple[BatchFunction, BatchFunction]

    def shapes(self, shared: Shared, flat: Inputs) -> _Chosen:
        results = self.functions[0].shapes(shared, _inputs_of(0, flat))
        return _Chosen(results, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type]

    def work(self, shared: Shared, flat: Inputs) -> int:
        return self.functions[0].work(shared, flat)

    def lane_bytes(self, shared: Shared, flat: Inputs) -> int:
        return max(function.lane_bytes(shared, flat) for function in self.functions)

    def without_derivatives(self) -> _Either:
        lbp, family = (function.without_derivatives() for function in self.functions)
        return _Either((lbp, family))

    def run(self, platform: str, shared: Shared, flat: Inputs) -> _Chosen:
        def run(k: int) -> PyTree:
            return self.functions[k].run(platform, shared, _inputs_of(k, flat))

        return _by_the_rule(platform, shared, flat, run)

    def residual_size(self, shared: Shared, flat: Inputs, wanted: tuple[bool, ...]) -> int:
        """Room for those of either, if both have some."""
        sizes = self._residual_sizes(shared, flat, wanted)
        return max(sizes) if all(sizes) else 0

    def _residual_sizes(self, shared: Shared, flat: Inputs, wanted: tuple[bool, ...]) -> list[int]:
        return [
            function.residual_size(shared, _inputs_of(k, flat), _wanted_of(k, flat, wanted))
            for k, function in enumerate(self.functions)
        ]

    def run_with_residuals(
        self, platform: str, shared: Shared, flat: Inputs
    ) -> tuple[_Chosen, Array]:
        size = self.residual_size(shared, flat, (False,) * len(jax.tree.leaves(flat)))

        def run(k: int) -> tuple[PyTree, Array]:
            inputs = _inputs_of(k, flat)
            results, residuals = self.functions[k].run_with_residuals(platform, shared, inputs)
            return results, jnp.pad(residuals, ((0, 0), (0, size - residuals.shape[1])))

        (results, residuals), by_family = _by_the_rule(platform, shared, flat, run)
        return _Chosen(results, by_family), residuals

    def replay(self, platform: str, shared: Shared, flat: Inputs, record: Record) -> _Chosen:
        *flags, by_family = record.flags

        def replay(k: int) -> PyTree:
            return self.functions[k].replay(platform, shared, _inputs_of(k, flat), Record(flags))

        return _Chosen(_branch(platform, by_family[0], replay), by_family)

    def pull_back(self, platform: str, shared: Shared, flat: Inputs, back: Pullback) -> list[Array]:
        (*flags, by_family), residuals = back.record
        sizes = self._residual_sizes(shared, flat, back.wanted)

        def pull_back(k: int) -> list[Array]:
            record = Record(flags, None if residuals is None else residuals[:, : sizes[k]])
            own = Pullback(record, back.cotangents, _wanted_of(k, flat, back.wanted))
            return self.functions[k].pull_back(platform, shared, _inputs_of(k, flat), own)

        return _branch(platform, by_family[0], pull_back)


def _by_the_rule(
    platform: str, shared: Shared, flat: Inputs, run: Callable[[int], PyTree]
) -> _Chosen:
    by_family = sharing.needs_conditioning(shared.design, flat.prior.community)
    results = _branch(platform, by_family, run)
    return _Chosen(results, jnp.full(len(flat.evidence.results), by_family))


def _wanted_of(k: int, both: Inputs, wanted: tuple[bool, ...]) -> tuple[bool, ...]:
    flags = jax.tree.unflatten(jax.tree.structure(both), wanted)
    return tuple(jax.tree.leaves(_inputs_of(k, flags)))


def _inputs_of(k: int, both: Inputs) -> Inputs:
    return both._replace(controls=both.controls[k])  # type: ignore[arg-type]


def _branch(platform: str, second: Bool[Array, ""], run: Callable[[int], PyTree]) -> PyTree:
    """``run(1)`` if ``second``, else ``run(0)``."""
    branches: list[Callable[[], PyTree]] = [functools.partial(run, k) for k in range(2)]
    if platform == "cpu":
        return lax.cond(second, branches[1], branches[0])
    # Here designs run side by side under ``vmap``, where ``cond`` would always run both branches.
    # So each branch runs if any design needs it.
    branches = [jax.jit(branch) for branch in branches]  # traced once, for its shapes and itself
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(branches[0]))
    results = [
        lax.cond(_for_any_design(needed), branch, lambda: blank)
        for needed, branch in zip((~second, second), branches, strict=True)
    ]
    return jax.tree.map(lambda one, other: jnp.where(second, other, one), *results)


@jax.custom_batching.custom_vmap
def _for_any_design(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; under ``vmap``, whether it holds anywhere, as one value for the whole batch."""
    return flag


@_for_any_design.def_vmap
def _over_designs(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _for_any_design(flags.any()), False
