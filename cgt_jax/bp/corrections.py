"""Two exact steps after belief propagation, where its answer is known to be wrong.

**Suspects.** On a small plate, members share several pools, and LBP settles on one of two rivals
with false certainty. So each population's likeliest members become one variable, whose states are
the sets S of them. A pool or a family weighs S only by whether it holds any of it:

    log w(S) = the sum of the members' log-odds over S  +  the sum of g over those that hold none

For a pool, g = log(r c + 1 - c), with r = P(result | clean) / P(result | hit) and c the chance that
the other members leave it clean. For a family, g = log(1 + 1 / o), with o its odds if none of its
suspects is infected. The other members exchange LBP's messages with the same pools and families.

**Counts.** The passes decode model I as its counterpart. Their answer is then conditioned on the
number of cases in each infected family, and on the number of those. Feeding that back into the
passes makes them oscillate. On a small plate, that answer is kept only for the event that some case
is no suspect; otherwise the suspects' sets are enumerated under model I itself.
"""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cgt_jax.assays.evidence import Traits
from cgt_jax.base import batch
from cgt_jax.base.matching import first_alike, set_keys, sums_by
from cgt_jax.base.numerics import (
    LOG_NEVER,
    MAX_FAMILY_LOGIT,
    MAX_PRODUCT,
    floored_log,
    log_overlap,
    logit,
    patterns,
)
from cgt_jax.base.primitive import BatchFunction
from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Table
from cgt_jax.bp import doubts, lbp
from cgt_jax.bp.consistency import cleared_members
from cgt_jax.bp.family import sharing
from cgt_jax.bp.inputs import Inputs, launch
from cgt_jax.bp.lbp import Families, Members
from cgt_jax.bp.portable import over_lanes
from cgt_jax.bp.settings import damped
from cgt_jax.models.combinatorial import CountedPrior, member_counts
from cgt_jax.models.contact import ContactPrior
from cgt_jax.models.groups import member_table
from cgt_jax.models.network import Network
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, edge_list
from cgt_jax.pooling.posterior import Posterior

SUSPECTS = 12
_MOST_MEMBERS = 256  # a larger population has more plausible cases than there are suspects
_CROWDED = 0.005  # members for each set of pools that a member could be in
_ROUNDS = 5
_DAMPING = 0.3  # without it, the suspects and the others can take turns to explain a pool
_SETTLED = 0.02  # the most that the last round may move a probability
_MOST_OUTSIDE = 0.3  # the chance of a case that is no suspect, in an answer that stands
_SURE = 40.0  # the log-odds of a rate of 1, which float32 can add to others

_Logits = tuple[Members, Families]


def may_apply(prior: Prior, traits: Traits) -> bool:
    """Whether there is a step for this model and assay, on some designs."""
    plain = prior.factorised and not prior.overlapping and traits.hit_or_clean
    return isinstance(prior, CountedPrior) or (plain and prior.n_members <= _MOST_MEMBERS)


def applies(design: Design, prior: Prior, traits: Traits, by_lbp: Table) -> Table:
    """Whether ``corrected`` has anything to do. It is traced only if that cannot be known yet."""
    if isinstance(prior, CountedPrior) or not may_apply(prior, traits):
        return np.bool_(may_apply(prior, traits))
    needed = _crowded(design)
    exact = design.n_members <= SUSPECTS
    return needed if exact or (not is_traced(needed) and not needed) else needed & by_lbp


def _crowded(design: Design) -> Table:
    """Whether members often share several pools."""
    pools, members = edge_list(design)
    xp = library_for(pools)
    n_tests, n_members = design.shape
    sizes = sums_by(n_tests + 1, pools, (pools < n_tests).astype(np.int32))
    shared = sizes[pools] > 1  # a test of one member closes no loop
    members = xp.where(shared, members, n_members)
    degrees = sums_by(n_members, members, shared.astype(np.int32))
    if n_members <= SUSPECTS:  # all are suspects, so the answer is exact
        return (degrees > 1).any()
    twins = first_alike(degrees > 1, *set_keys(n_members, members, pools))
    pooled = xp.maximum((degrees > 0).sum(), 1).astype(float)
    weight = xp.maximum(degrees.sum().astype(float) / pooled, 1.0)
    tests = xp.maximum((sizes > 1).sum(), 1).astype(float)
    # The ways to choose so many pools, by Stirling's formula.
    log_ways = weight * (xp.log(tests / weight) + 1) - xp.log(2 * math.pi * weight) / 2
    crowded = (weight > 1.5) & (xp.log(pooled / _CROWDED) > log_ways)
    has_twins = (twins != np.arange(n_members, dtype=np.int32)).any()
    return crowded | has_twins


def corrected(design: Design, inputs: Inputs, first: Posterior, by_lbp: Table) -> Posterior:
    """The ``first`` posterior, after whichever step applies."""
    first = _doubted(design, inputs, first)
    needed = applies(design, inputs.prior, inputs.evidence.traits, by_lbp)
    if not is_traced(needed) and not needed:
        return first
    step = _CountStep() if isinstance(inputs.prior, CountedPrior) else _Suspects()
    usable = (first.consistent & jnp.broadcast_to(needed, first.consistent.shape))[..., None]
    # An empty array of families is left out, as it is of a posterior's leaves.
    logits = (first.member_logits, first.family_logits)[: 1 + bool(inputs.prior.n_families)]
    (members, *families), settled = launch(step, design, inputs._replace(first=(logits, usable)))
    stands = first.converged
    if isinstance(step, _Suspects):  # whose answer replaces the first, even if it has not settled
        stands &= ~usable[..., 0]
    return replace(
        first,
        member_logits=members,
        family_logits=families[0] if families else first.family_logits,
        converged=stands | settled,
    )


def _doubted(design: Design, inputs: Inputs, first: Posterior) -> Posterior:
    """Clear ``converged`` where a fixed point can be far from the true posterior."""
    prior, traits = inputs.prior, inputs.evidence.traits
    groups = jnp.zeros((0, prior.n_members), jnp.int32)
    converged = first.converged
    if isinstance(prior, ContactPrior):
        if traits.hit_or_clean and prior.small_parts is not None:
            groups = jnp.asarray(cast("Network", prior.network).parts)[None]
        else:
            converged &= ~doubts.in_close_groups(*prior.detached())
    if traits.counts_cases and prior.overlapping:  # only disjoint families are one step of a pool
        converged &= ~sharing.needs_conditioning(design, prior.community)
    enumerated = prior.factorised and may_apply(prior, traits)
    # The passes for counts share the cases out among twins of one family, or of none.
    shared_out = traits.counts_cases and prior.factorised and prior.community is None
    if prior.n_members <= _MOST_MEMBERS and not (enumerated or shared_out):
        crowded = _crowded(design)
        if isinstance(prior, CountedPrior) and not traits.hit_or_clean:
            converged &= ~crowded  # the counts' step alone takes rivals to be independent
        elif is_traced(crowded) or crowded:
            if (
                prior.factorised
                and prior.community
                and not (traits.counts_cases and prior.overlapping)
            ):
                groups = jnp.where(prior.labels < prior.n_families, prior.labels, -1)
            logits = lax.stop_gradient(first.member_logits)
            converged &= ~(
                doubts.has_rival(design, logits, groups, not traits.hit_or_clean) & crowded
            )
    return replace(first, converged=converged)


@dataclass(frozen=True)
class _Correction(BatchFunction):
    """It gives the log-odds, and whether they are right even if the passes did not converge."""

    def shapes(self, design: Design, flat: Inputs) -> PyTree:
        logits = tuple(jax.ShapeDtypeStruct(x.shape[-1:], x.dtype) for x in flat.first[0])
        return logits, jax.ShapeDtypeStruct((), bool)

    def run(self, platform: str, design: Design, flat: Inputs) -> PyTree:
        total = batch.count(flat)
        lanes = batch.tile_width(total, 16 * self.work(design, flat), 4, platform)
        first, usable = jax.tree.map(lambda x: jnp.broadcast_to(x, (total, x.shape[1])), flat.first)

        def step() -> PyTree:
            tile = jax.checkpoint(partial(self.tile, platform, design, lanes))
            new, good, exact = batch.map_tiles(tile, flat, lanes)
            good = usable & good[:, None]
            chosen = tuple(jnp.where(good, x, y) for x, y in zip(new, first, strict=False))
            return chosen, good[:, 0] & exact

        return lax.cond(usable.any(), step, lambda: (first, jnp.zeros(total, bool)))

    @abc.abstractmethod
    def tile(self, platform: str, design: Design, lanes: int, tile: Inputs) -> PyTree:
        """The new ``_Logits``; whether to take them; and whether they stand without the first."""


class _EdgeSegments(NamedTuple):
    """The edges, by their pools and by their members; and the members by their families."""

    pools: Segments
    members: Segments
    families: Segments


class _SuspectRates(NamedTuple):
    rule: lbp.YesOrNoRule
    cleared: Bool[Array, " members"]
    family_logits: Families
    p: Members  # without families, each member is in one that is surely infected


class _Suspects(_Correction):
    def work(self, design: Design, flat: Inputs) -> int:
        return 2 ** min(design.n_members, SUSPECTS)

    def tile(self, platform: str, design: Design, lanes: int, tile: Inputs) -> PyTree:
        first = lax.stop_gradient(tile.first[0][0])
        plate, rates = _plate(platform, design, tile)
        logits, settled = over_lanes(partial(_with_suspects, plate), lanes, rates, first)
        return logits, jnp.ones_like(settled), settled


def _plate(platform: str, design: Design, tile: Inputs) -> tuple[_EdgeSegments, _SuspectRates]:
    prior = tile.prior
    n_tests, n_members = design.shape
    pools, members = map(jnp.asarray, edge_list(design))
    members = jnp.where(pools < n_tests, members, n_members)
    labels, q, p = jnp.zeros(n_members, jnp.int32), jnp.ones((1, 1)), prior.background_rates()
    if prior.community is not None:
        labels, q, p = prior.labels[0], prior.family_rates()[:-1], prior.attack_rates()[0]
    plate = _EdgeSegments(
        Segments.of(pools, n_tests, n_members, platform),
        Segments.of(members, n_members, n_tests, platform),
        Segments.of(labels, len(q), n_members, platform),
    )
    # A pool that is certainly clean acts through its members alone.
    ratios = lbp.YesOrNoRule.of(tile.evidence).ratios
    rule = lbp.YesOrNoRule(jnp.where(ratios > 0, ratios, 1.0))
    cleared = cleared_members(design, tile.evidence.likelihoods()[1])
    return plate, _SuspectRates(rule, cleared, jnp.clip(logit(q), LOG_NEVER, _SURE), p)


def _likeliest(
    plate: _EdgeSegments, logits: Members
) -> tuple[Int[Array, " suspects"], Bool[Array, "suspects members"], Bool[Array, "suspects pools"]]:
    suspects = lax.top_k(logits, min(logits.size, SUSPECTS))[1]
    is_suspect = suspects[:, None] == jnp.arange(logits.size, dtype=jnp.int32)[None]
    in_pools = plate.pools.sum((plate.members.ids[None] == suspects[:, None]).astype(float)) > 0
    return suspects, is_suspect, in_pools


def _with_suspects(
    plate: _EdgeSegments, rates: _SuspectRates, first: Members
) -> tuple[_Logits, Array]:
    pools, members, families = plate
    rule = rates.rule
    own = jnp.clip(logit(rates.p), LOG_NEVER, _SURE)
    cleared = jnp.where(rates.cleared, LOG_NEVER, 0.0)
    suspects, is_suspect, in_pools = _likeliest(plate, first)
    others = ~is_suspect.any(0)
    of_others = members.spread(others.astype(float))

    # The factors are the pools, and then the family of each suspect, which counts only once.
    labels = families.ids[suspects]
    related = labels[:, None] == labels[None]
    is_first = ~jnp.triu(related, 1).any(0)
    holds = jnp.concatenate([in_pools, related & is_first[None]], 1)
    is_family = labels[:, None] == jnp.arange(families.count, dtype=jnp.int32)[None]

    def one_round(state: tuple[Array, Families], _: None) -> tuple[PyTree, _Logits]:
        from_pools, to_families = state  # the second are the suspects' messages
        evidence = jnp.minimum(members.sum(from_pools), math.log(MAX_PRODUCT)) + cleared
        silent = log_overlap(own, jnp.where(others, evidence, LOG_NEVER))
        if_none = rates.family_logits + families.sum(silent)

        def beliefs(to_families: Families) -> Members:
            from_families = families.spread(if_none + to_families) - silent
            prior = lbp.factor_to_members(from_families[None], rates.p[None], jnp.zeros(()))
            return evidence + prior

        weights = of_others * rule.weights(pools, members.spread(beliefs(to_families)) - from_pools)
        totals = pools.sum(weights)
        if_clean = floored_log(rule.ratios * jnp.exp(-totals) - jnp.expm1(-totals))
        of_families = jnp.where(is_first, jax.nn.softplus(-if_none[labels]), 0.0)
        logits, sent = _enumerate(
            (own + cleared)[suspects], holds, jnp.concatenate([if_clean, of_families])
        )
        to_pools, to_own = jnp.split(sent, [pools.count])
        to_families = jnp.where(is_family & is_first[:, None], to_own[:, None], 0.0).sum(0)
        logits = jnp.where(is_suspect, logits[:, None], 0.0).sum(0)
        answer = jnp.where(others, beliefs(to_families), logits), if_none + to_families
        heard = rule.messages(pools, totals + to_pools, weights)
        return (damped(heard, from_pools, jnp.asarray(_DAMPING)), to_families), answer

    # The others first hear from pools whose members are as the passes left them.
    weights = rule.weights(pools, members.spread(first))
    start = rule.messages(pools, pools.sum(weights), weights), jnp.zeros(families.count)
    _, rounds = lax.scan(one_round, start, length=1 if first.size <= SUSPECTS else _ROUNDS)
    chances = jax.nn.sigmoid(rounds[0][-2:])
    settled = jnp.abs(chances[-1] - chances[0]).max() < _SETTLED
    return (_bounded(rounds[0][-1]), _bounded(rounds[1][-1])), settled


def _enumerate(
    logits: Float[Array, " suspects"],
    holds: Bool[Array, "suspects factors"],
    if_none: Float[Array, " factors"],
    log_prior: Float[Array, " sets"] | None = None,
) -> tuple[Float[Array, " suspects"], Float[Array, " factors"]]:
    """The suspects' log-odds, and for each factor -log P(it holds no infected one), without it.

    A factor holds none of a set if it holds none of either half. So with the sets as a table of
    first halves by second halves, every sum over them is a product of matrices.
    """
    product = partial(jnp.matmul, precision="highest")
    halves = []
    for part in (slice(logits.size // 2), slice(logits.size // 2, None)):
        size = logits[part].size
        sets = patterns(jnp.arange(2**size), size).T.astype(float)
        misses = (product(sets, holds[part].astype(float)) == 0).astype(float)
        halves.append((sets, product(sets, logits[part]), misses))
    (rows, of_rows, row_misses), (columns, of_columns, column_misses) = halves
    table = (
        of_rows[:, None] + of_columns[None] + product(row_misses * if_none[None], column_misses.T)
    )
    if log_prior is not None:  # by the sets' bits, of which the first half are the lowest
        table += log_prior.reshape(table.shape[::-1]).T
    table = jnp.exp(table - lax.stop_gradient(table.max()))

    by_half = (table.sum(1), rows), (table.sum(0), columns)
    infected = jnp.concatenate([product(mass, sets) for mass, sets in by_half])
    healthy = jnp.concatenate([product(mass, 1 - sets) for mass, sets in by_half])
    # Each is a sum of its own terms, since the rest of a total would cancel.
    none = (row_misses * product(table, column_misses)).sum(0)
    some = (row_misses * product(table, 1 - column_misses)).sum(0)
    some += product(table.sum(1), 1 - row_misses)
    odds = floored_log(some) - floored_log(none) + if_none
    return floored_log(infected) - floored_log(healthy), jax.nn.softplus(odds)


class _CountStep(_Correction):
    def work(self, design: Design, flat: Inputs) -> int:
        prior = cast("CountedPrior", flat.prior)
        within = int(prior.community.sizes.max()) * (int(member_counts(prior).max()) + 1)
        counting = prior.n_families * (prior.infected_families + 1 + within)
        return counting + self._enumerates(flat) * 2 ** min(design.n_members, SUSPECTS)

    def _enumerates(self, inputs: Inputs) -> bool:
        prior = cast("CountedPrior", inputs.prior)
        fewest = np.sort(member_counts(prior))[: prior.infected_families].sum()
        small = prior.n_members <= _MOST_MEMBERS and 0 < fewest <= SUSPECTS
        return bool(small and inputs.evidence.traits.hit_or_clean)

    def tile(self, platform: str, design: Design, lanes: int, tile: Inputs) -> PyTree:
        prior = cast("CountedPrior", tile.prior)
        logits, possible = over_lanes(partial(_with_counts, prior), lanes, *tile.first[0])
        counted = logits, possible, jnp.zeros_like(possible)
        if not self._enumerates(tile):
            return counted

        def enumerated() -> PyTree:
            plate, rates = _plate(platform, design, tile)
            known = jnp.where(possible[None], logits[0], tile.first[0][0])
            new, fits, stands = over_lanes(
                partial(_among_suspects, prior, plate), lanes, rates, known
            )
            new = tuple(jnp.where(fits[None], *x) for x in zip(new, logits, strict=True))
            return new, possible | fits, stands

        return lax.cond(_crowded(design), enumerated, lambda: counted)


def _among_suspects(
    prior: CountedPrior,
    plate: _EdgeSegments,
    rates: _SuspectRates,
    members: Members,
) -> tuple[_Logits, Bool[Array, ""], Bool[Array, ""]]:
    """Also whether any set of suspects has the counts, and whether those hold most of the mass."""
    suspects, is_suspect, in_pools = _likeliest(plate, lax.stop_gradient(members))
    others = ~is_suspect.any(0)
    sizes, cases = prior.community.sizes, member_counts(prior)
    log_ways = np.array([math.log(math.comb(m, k)) for m, k in zip(sizes, cases, strict=True)])
    labels = plate.families.ids[suspects]
    wanted = jnp.asarray(cases, float)[labels]

    sets = patterns(jnp.arange(2**suspects.size), suspects.size)
    in_family = (labels[:, None] == labels[None]).astype(float) @ sets.astype(float)
    fitting = (~sets | ((in_family == wanted[:, None]) & ~rates.cleared[suspects, None])).all(0)
    families = (sets.astype(float) / wanted[:, None]).sum(0)
    fitting &= jnp.abs(families - prior.infected_families) < 0.5
    exact, _ = _enumerate(
        -jnp.asarray(log_ways, float)[labels] / wanted,
        in_pools,
        jnp.log(rates.rule.ratios),
        jnp.where(fitting, 0.0, LOG_NEVER),
    )

    # If some case is no suspect, the suspects have fewer: most of all those who are in doubt.
    infected, healthy = jax.nn.sigmoid(members), jax.nn.sigmoid(-members)
    outside = jnp.minimum(jnp.where(others, infected, 0).sum(), 1.0)
    variances = jnp.where(others, 0, infected * healthy)
    fewer = variances * (1 - outside) / jnp.maximum(variances.sum(), jnp.maximum(1 - outside, 1e-6))

    def mixed(first: Members, sign: int) -> Members:
        inside = jnp.where(is_suspect, jax.nn.sigmoid(sign * exact)[:, None], 0).sum(0)
        return jnp.where(others, first, (1 - outside) * inside + outside * (first - sign * fewer))

    infected, healthy = mixed(infected, 1), mixed(healthy, -1)
    on = plate.families.sum(infected) / jnp.asarray(cases, float)
    logits = floored_log(infected) - floored_log(healthy), floored_log(on) - floored_log(1 - on)
    fits = fitting.any()
    return (_bounded(logits[0]), _bounded(logits[1])), fits, fits & (outside < _MOST_OUTSIDE)


def _with_counts(prior: CountedPrior, members: Members, families: Families) -> PyTree:
    community = prior.community
    sizes, cases, labels = community.sizes, member_counts(prior), community.labels
    given_family = jnp.zeros_like(members) + _SURE
    if (cases < sizes).any():
        log_chances = jax.nn.log_sigmoid(members) - jax.nn.log_sigmoid(families)[labels]
        log_chances = jnp.minimum(log_chances, -1e-7)
        own = jnp.append(log_chances - jnp.log(-jnp.expm1(log_chances)), LOG_NEVER)
        given_count, log_fits = jax.vmap(partial(_given_count, most=int(cases.max())))(
            own[member_table(community)[: sizes.size]], jnp.asarray(cases, jnp.int32)
        )
        whole = cases == sizes  # which the counterpart has right
        given_family = jnp.where(whole[labels], _SURE, given_count[labels, community.positions])
        # The counterpart has given each family's count this chance already.
        expected = [
            math.log(math.comb(m, k))
            + math.log((k / m) or 1) * k
            + math.log(1 - k / m or 1) * (m - k)
            for m, k in zip(sizes.tolist(), cases.tolist(), strict=True)
        ]
        families += jnp.where(whole, 0.0, log_fits - jnp.array(expected))
    count = prior.infected_families
    families, log_fit = _given_count(families, jnp.int32(count), count)
    on, off = jax.nn.log_sigmoid(families)[labels], jax.nn.log_sigmoid(-families)[labels]
    healthy = jnp.logaddexp(off, on + jax.nn.log_sigmoid(-given_family))
    members = on + jax.nn.log_sigmoid(given_family) - healthy
    # Where the passes have all but ruled the counts out, only their bounds would be left to go by.
    return (_bounded(members), _bounded(families)), log_fit > -_SURE


def _given_count(
    logits: Float[Array, " items"], count: Int[Array, ""], most: int
) -> tuple[Float[Array, " items"], Float[Array, ""]]:
    """Independent items' log-odds, given that ``count`` of them are on; and the log of its chance.

    The distributions of the count before and after each item are built up from both ends.
    """

    def add(counts: Array, item: Array) -> tuple[Array, Array]:
        one_more = jnp.concatenate([jnp.full(1, LOG_NEVER), counts[:-1]])
        on, off = jax.nn.log_sigmoid(item), jax.nn.log_sigmoid(-item)
        return jnp.logaddexp(counts + off, one_more + on), counts

    numbers = jnp.arange(most + 1, dtype=jnp.int32)
    nothing = jnp.where(numbers == 0, 0.0, LOG_NEVER).astype(float)
    every, before = lax.scan(add, nothing, logits)
    after = lax.scan(add, nothing, logits, reverse=True)[1]

    def of_others(total: Array) -> Array:
        rest = total - numbers
        ways = jnp.where(rest[None] >= 0, before + after[:, jnp.maximum(rest, 0)], 2 * LOG_NEVER)
        return jax.nn.logsumexp(ways, 1)

    return logits + of_others(count - 1) - of_others(count), every[count]


def _bounded(logits: Array) -> Array:
    return jnp.clip(logits, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)
