"""``MAP``: decimation by belief propagation, and then a local search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.assays.evidence import CountResponse, Evidence, Traits
from cgt_jax.base import batch, checks, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import at_least, safe_log
from cgt_jax.base.primitive import Wrapper
from cgt_jax.base.pytree import assign, is_traced
from cgt_jax.bp.consistency import cleared_members, possible
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, require
from cgt_jax.bp.propagation import Propagation, Shared
from cgt_jax.decoders.default import Default, propagate
from cgt_jax.models.base import Model
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, entry_count, into_members, into_pools
from cgt_jax.pooling.posterior import Posterior, largest, posterior_shapes

# Tabu search for the likeliest set, by flipping one member at a time.
#
# With the families' states summed out, the log-posterior of a set x is, up to a constant,
#
#     the sum of w_i over its members + the sum of r_t over the pools that it hits
#                                     + the sum of c_j over the families that it touches.
#
# Here w is a member's log-odds if its family is infected, r a pool's log-likelihood ratio, and c
# the log of the chance that the family is infected, given that it has no case. For counts and
# thresholds, the pools' terms are the log-likelihoods of their counts.
#
# Each step makes the best flip, even a bad one, but may not undo a recent flip unless that gives
# the best set so far (Glover, "Tabu search").

Chosen = Bool[Array, "members lanes"]

_Gains = Float[Array, "members lanes"]

_SUREST = 20.0  # the log-odds of a rate of 0 or 1
_TENURES = 3, 5, 8  # the steps for which a flip stays, in turn; one alone would let it cycle
_PATIENCE = 48  # steps without a better set; more if the size is fixed, since a move takes two
_BETTER = 1e-3  # less may be rounding
_BARRED = 1e9


class Objective(NamedTuple):
    design: Design
    labels: Int[Array, " members"]  # without families, all are in the dummy one
    members: Float[Array, "members lanes"]
    pools: Float[Array, "pools lanes"]
    families: Float[Array, "families lanes"]  # with the dummy
    cleared: Chosen  # by a pool that cannot be hit, or by a rate of 0
    counts: CountResponse | None  # with these, ``pools`` is the cost of a case beyond the bounds

    @classmethod
    def of(cls, design: Design, tile: Inputs) -> Objective:
        prior = tile.prior
        labels = jnp.zeros(prior.n_members, jnp.int32)
        rates = prior.background_rates()
        families = jnp.zeros((1, 1))
        if prior.community is not None:
            labels = prior.labels[0]
            rates = prior.attack_rates()[0]
            escapes = jax.nn.log_sigmoid(-_logit(rates))
            totals = jnp.zeros((prior.n_families + 1, escapes.shape[1]))
            totals = rows.scatter_add(totals, labels, escapes)
            families = jax.nn.log_sigmoid(_logit(prior.family_rates()) + totals)
        members = _logit(rates)
        if_clean, if_hit = tile.evidence.likelihoods()
        # A pool that must be hit outweighs the cost of any one member.
        needed = 2 * (_SUREST - families.min(0, keepdims=True))
        ratios = jnp.where(if_clean > 0, safe_log(if_hit) - safe_log(if_clean), needed)
        cleared = cleared_members(design, if_hit) | (prior.marginals() == 0)
        if tile.evidence.traits.counts_cases:
            return cls(
                design, labels, members, needed, families, cleared, tile.evidence.count_response()
            )
        return cls(
            design, labels, members, jnp.where(if_hit > 0, ratios, 0.0), families, cleared, None
        )

    def changes(self, chosen: Chosen) -> tuple[_Gains, _Gains]:
        """What flipping each member would add; and what that flip promises.

        A family turns on or off by several flips, of which the first lose. So those promise what
        the whole change would add, if the family's members had no pool in common.
        """
        cases = chosen.astype(float)
        in_pools = into_pools(self.design, cases)

        def over_family(values: Array) -> Array:
            totals = jnp.zeros((len(self.families), values.shape[1]))
            return rows.gather(rows.scatter_add(totals, self.labels, values), self.labels)

        def of_pools(step: int) -> Array:
            """What a member's pools gain by one more case, or by one fewer."""
            if self.counts is None:
                gains = jnp.where(in_pools == int(step < 0), step * self.pools, 0.0)
            else:
                log_likelihood = partial(self.counts.log_likelihood, broken=self.pools)
                gains = log_likelihood(in_pools + step) - log_likelihood(in_pools)
            return into_members(self.design, gains)

        own = jnp.where(chosen, of_pools(-1) - self.members, of_pools(1) + self.members)
        relatives = over_family(cases) - cases
        family = rows.gather(self.families, self.labels)
        family = jnp.where(chosen, -family, family)
        changes = own + jnp.where(relatives == 0, family, 0.0)
        if len(self.families) == 1 or self.counts is not None:
            return changes, changes
        likely = ~chosen & ~self.cleared & (self.members > 0) & (own > 0) & (relatives == 0)
        whole = family + over_family(jnp.where(chosen | likely, own, 0.0))
        return changes, jnp.where(
            (chosen | likely) & (self.members > 0), at_least(whole, changes), changes
        )


class _TabuSearch(NamedTuple):
    chosen: Chosen
    free_at: Int[Array, "members lanes"]  # the step from which each may flip again
    lead: Float[Array, " lanes"]  # of the current set over the best
    best: Chosen
    improved_at: Int[Array, " lanes"]
    step: Int[Array, ""]


def improve(objective: Objective, start: Chosen, cases: int | None) -> Chosen:
    """The best set that a search from ``start`` finds. With ``cases``, both are of that size."""
    members, lanes = start.shape
    numbers = jnp.arange(members, dtype=jnp.int32)[:, None]
    tenures = jnp.array([min(x, max(1, members // 2)) for x in _TENURES], jnp.int32)

    def running(search: _TabuSearch) -> Bool[Array, " lanes"]:
        return search.step - search.improved_at < _PATIENCE * (1 if cases is None else 3)

    def flip(search: _TabuSearch) -> _TabuSearch:
        chosen = search.chosen
        changes, promises = objective.changes(chosen)
        barred = objective.cleared & ~chosen
        will_count = jnp.ones(lanes, bool)
        if cases is not None:  # a set one too large or too small must come back at once
            promises = changes
            excess = chosen.sum(0, dtype=jnp.int32) - cases
            barred |= jnp.where(chosen, excess[None] < 0, excess[None] > 0)
            will_count = excess != 0
        is_record = will_count[None] & (search.lead[None] + changes > _BETTER)
        tabu = (search.free_at > search.step) & ~is_record
        ranks = jnp.where(barred, -_BARRED, jnp.where(tabu, changes - _BARRED / 1e3, promises))
        flipped = (numbers == ranks.argmax(0).astype(jnp.int32)[None]) & ~barred
        flipped &= running(search)[None]
        lead = search.lead + jnp.where(flipped, changes, 0.0).sum(0)
        better = will_count & flipped.any(0) & (lead > _BETTER)
        tenure = tenures[search.step // 16 % len(tenures)]
        return _TabuSearch(
            chosen ^ flipped,
            jnp.where(flipped, search.step + 1 + tenure, search.free_at),
            jnp.where(better, 0.0, lead),
            jnp.where(better[None], chosen ^ flipped, search.best),
            jnp.where(better, search.step, search.improved_at),
            search.step + 1,
        )

    never = jnp.zeros(start.shape, jnp.int32)
    first = _TabuSearch(start, never, jnp.zeros(lanes), start, never[0], jnp.int32(0))
    return lax.while_loop(lambda search: running(search).any(), flip, first).best


def _logit(rates: Array) -> Array:
    return jnp.clip(jnp.log(rates) - jnp.log1p(-rates), -_SUREST, _SUREST)


_ROUNDS = 12
_SURE = 0.95
_ROUGH = Default(10, 0.02)  # for each round; the search mends what it gets wrong


@dataclass(frozen=True)
class MAP(BuiltInDecoder):
    """The likeliest whole set that it can find, which is what exact recovery asks for.

    The calls of other decoders are each member's likeliest state, and together they need not
    explain the results. This one decodes, fixes its surest members as infected, and decodes again.
    It then flips members in a tabu search. With perfect yes-or-no tests its set explains the
    results. It gives calls and no probabilities. It takes independent members or disjoint families,
    and any assay but Ct values and pool rules. Model I is decoded as its ``counterpart``.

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
        return propagate(
            _ROUGH,
            design,
            jax.tree.map(_constant, inputs),
            lambda each: _Likeliest(each.without_derivatives(), self.cases),
        )

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        if prior.overlapping:
            return "overlapping groups or a background rate"
        return prior.own_messages or (
            None if traits.hit_or_clean or traits.counts_cases else traits.name
        )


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
            if inputs.evidence.traits.counts_cases:
                cases = into_pools(design, calls.astype(float))
                explains = inputs.evidence.count_response().allows(cases).all(0)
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

    Their counts still say something, so for those the members get a rate of 1 instead. A population
    that has stopped gets no pools, so that it converges at once.
    """
    prior, informative = flat.prior, running[:, None]
    if not flat.evidence.traits.counts_cases:
        informative &= ~into_pools(design, fixed.T).T
    elif prior.community is None:
        prior = replace(prior, background=jnp.where(fixed, 1.0, prior.background))
    else:
        rates = jax.tree.map(jnp.transpose, prior).attack_rates()[0].T
        prior = replace(prior, p=jnp.ones((1, 1)), risk=jnp.where(fixed, 1.0, rates))
    evidence = replace(flat.evidence, mask=flat.evidence.mask & informative)
    if prior.community is not None:
        prior = replace(prior, q=jnp.where(prior.any_member(fixed.T).T, 1.0, prior.q))
    return flat._replace(evidence=evidence, prior=prior)
