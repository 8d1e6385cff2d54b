"""``MAP``: decimation by belief propagation, and then a local search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import assign, is_traced
from cgt_jax.decoders.consistency import cleared_members, possible
from cgt_jax.decoders.default import default_decoder
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.decoders.likeliest.search import Objective, improve
from cgt_jax.decoders.passing.propagation import Propagation, Shared, prepare
from cgt_jax.decoders.support import BuiltInDecoder, require
from cgt_jax.engine import batch
from cgt_jax.engine.primitive import Wrapper
from cgt_jax.models.base import Model
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, entry_count, into_members, into_pools
from cgt_jax.pooling.posterior import Posterior, largest, posterior_shapes

_ROUNDS = 12
_SURE = 0.95
_PASSES = 10, 0.02  # in each round; the search mends what is rough


@dataclass(frozen=True)
class MAP(BuiltInDecoder):
    """The likeliest whole set that it can find, which is what exact recovery asks for.

    The calls of other decoders are each member's likeliest state, and together they need not
    explain the results. This one decodes, fixes its surest members as infected, and decodes again.
    It then flips members in a tabu search. With perfect tests its set always explains the results.
    It gives calls and no probabilities, for yes-or-no or soft results, and for independent members
    or disjoint families. Model I is decoded as its ``counterpart``.

    Attributes:
        cases: The number of infected members, if that is known.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1, 2]], 3), cgt.IndependentModel(3, 0.1)
        >>> int(cgt.decode(design, [1], model, decoder=MAP()).calls.sum())
        1
    """

    cases: int | None = None

    def __post_init__(self) -> None:
        if self.cases is not None:
            assign(self, cases=checks.integer("cases", self.cases))

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        inputs = Inputs.of(evidence, model)
        require(self, evidence.traits, inputs.prior)
        if self.cases is not None and self.cases > design.n_members:
            raise UsageError(f"cases is {self.cases}, but there are {design.n_members} members")
        kind = default_decoder(design, inputs.prior, evidence.traits) or LBP
        propagation, shared, inputs = prepare(kind(*_PASSES), design, inputs)
        function = _Likeliest(propagation.without_derivatives(), self.cases)
        return propagation.apply(function, shared, jax.tree.map(_constant, inputs))

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        if prior.overlapping:
            return "overlapping groups or a background rate"
        return prior.own_messages or (None if traits.hit_or_clean else traits.name)


def _constant(leaf: Array) -> Array:
    """A set has no derivative. Concrete leaves stay as they are."""
    return lax.stop_gradient(leaf) if is_traced(leaf) else leaf


class _Decimation(NamedTuple):
    fixed: Bool[Array, "populations members"]
    ranks: Float[Array, "populations members"]  # how likely each is; above 1 for the fixed
    running: Bool[Array, " populations"]
    rounds: Int[Array, ""]


@dataclass(frozen=True)
class _Likeliest(Wrapper):
    function: Propagation
    cases: int | None

    def shapes(self, shared: Shared, flat: Inputs) -> Posterior:
        return posterior_shapes(shared.design.n_members, flat.prior.n_families)

    def work(self, shared: Shared, flat: Inputs) -> int:
        return _ROUNDS * shared.design.n_members

    def run(self, platform: str, shared: Shared, flat: Inputs) -> Posterior:
        design = shared.design

        def search(tile: tuple[Inputs, Array]) -> tuple[Array, Array, Array]:
            inputs, start = tile
            calls = improve(Objective.of(design, inputs), start, self.cases)
            if_clean, if_hit = inputs.evidence.likelihoods()
            explains = (jnp.where(into_pools(design, calls), if_hit, if_clean) > 0).all(0)
            return calls, inputs.prior.any_member(calls), explains

        found = self._decimate(platform, shared, flat)
        start = found.fixed if self.cases is None else largest(found.ranks, self.cases)
        width = batch.tile_width(batch.count(flat), 8 * entry_count(design), 4, platform)
        calls, families, explains = batch.map_tiles(search, (flat, start), width)
        consistent = possible(platform, design, flat)
        posterior = Posterior.from_calls(calls, families)
        return replace(posterior, converged=explains | ~consistent, consistent=consistent)

    def _decimate(self, platform: str, shared: Shared, flat: Inputs) -> _Decimation:
        """Fix the sure members and the likeliest other, until under half a case is left."""
        design = shared.design
        total = batch.count(flat)
        uncleared = ~cleared_members(design, flat.evidence.likelihoods()[1].T).T

        def one_round(last: _Decimation) -> _Decimation:
            given = _given(design, flat, last.fixed, last.running)
            logits = self.function.marginals(platform, shared, given, False).values[0].member_logits
            chances = jnp.where(uncleared & ~last.fixed, jax.nn.sigmoid(logits), 0.0)
            # Members that no pool suspects may add up to a case, and none be worth fixing.
            suspects = into_members(design, given.evidence.positive.T).T
            weights = jnp.where(suspects, chances, 0.0)
            running = last.running & (weights.sum(1) >= 0.5)
            likeliest = jnp.arange(design.n_members)[None] == weights.argmax(1)[:, None]
            new = ((chances > _SURE) & last.running[:, None]) | (likeliest & running[:, None])
            ranks = jnp.where(new, 1 + chances, jnp.where(uncleared, chances, -1.0))
            ranks = jnp.where(last.fixed | ~last.running[:, None], last.ranks, ranks)
            return _Decimation(last.fixed | new, ranks, running, last.rounds + 1)

        nobody = jnp.zeros((total, design.n_members), bool)
        first = _Decimation(nobody, jnp.zeros(nobody.shape), jnp.ones(total, bool), jnp.int32(0))
        return lax.while_loop(lambda x: x.running.any() & (x.rounds < _ROUNDS), one_round, first)


def _given(design: Design, flat: Inputs, fixed: Array, running: Array) -> Inputs:
    """With these members infected: their pools say no more, and their families are infected.

    A population that has stopped gets no pools, so that it converges at once.
    """
    informative = ~into_pools(design, fixed.T).T & running[:, None]
    evidence = replace(flat.evidence, mask=flat.evidence.mask & informative)
    prior = flat.prior
    if prior.community is not None:
        prior = replace(prior, q=jnp.where(prior.any_member(fixed.T).T, 1.0, prior.q))
    return flat._replace(evidence=evidence, prior=prior)
