"""Parallel tempering for one population.

Each chain has a ladder of replicas, whose likelihood is raised to ever smaller powers. The hotter
ones pass easily between explanations of the results, and hand them down by exchanging places with
their neighbours. Only the coldest replica, which sees the true likelihood, is counted. All replicas
of all chains update the same members at the same time, one in each lane of the last axis.

Half of the chains start with nobody infected and half with every group infected, so they agree only
if they can pass between those states. The warm-up learns which members matter, and what each one's
pools say of it; both then stay fixed, and shape the proposals alone.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.assays.ct import chain as loads
from cgt_jax.assays.evidence import Evidence
from cgt_jax.decoders.mcmc import priors
from cgt_jax.decoders.mcmc.pairs import Pairs
from cgt_jax.engine import rows
from cgt_jax.models.base import Model
from cgt_jax.models.likelihood import safe_log
from cgt_jax.pooling.design import Design, into_members, into_pools

_HOTTEST = 0.04  # the least power of the likelihood
_FORBIDDEN = 1e4  # the cost of a case in a pool that is certainly clean, at every temperature
_STRICT = 8.0  # how many times more an unexplained positive costs the coldest replica than the next
_ROUND = 50  # sweeps between tests of convergence
_WARM_UP = 3  # rounds: one of annealing, and two that also learn which members matter
_MIN_ROUNDS = 4  # after those
_UNIFORM = 0.25  # the share of updates that go to all members alike
_INFORMED = 0.6  # the share of the groups' moves that use the tilts
_CLEARED = -40.0  # the tilt of a member who is certainly healthy
_LOADS_COST = 4  # how many times as long a sweep takes with loads


WARM_UP_SWEEPS = _WARM_UP * _ROUND


def sweep_cost(design: Design, model: Model, loads: bool) -> float:
    """Roughly the microseconds of one core that a sweep takes, with the default replicas."""
    community, tests = model._prior().community, design.n_tests
    width = tests if design._overflow_pools.size else len(design._slots)
    members, groups = _steps(design.n_members, model.n_families)
    largest = 0 if community is None else int(community.sizes.max())
    touched = (min(2 * size * width, tests) for size in (1, largest))
    fixed = 4 + 2 * (community is not None), 6 + 4 * largest
    cost = sum(n * (a + 0.3 * b) for n, a, b in zip((members, groups), fixed, touched, strict=True))
    return cost * (_LOADS_COST if loads else 1)


def _steps(members: int, groups: int) -> tuple[int, int]:
    """The updates of pairs of members, and of groups, in one sweep."""
    return max(8, members // 2), max(2, (groups + 1) // 3) if groups else 0


class Estimates(NamedTuple):
    members: Float[Array, " members"]
    families: Float[Array, " families"]
    standard_errors: Float[Array, " members"]
    sweeps: Int[Array, ""]
    ct: Float[Array, " members"] | None
    possible: Bool[Array, " chains"]  # whether each has met a pattern that fits all certain results


class _State(NamedTuple):
    cases: Float[Array, "members lanes"]  # 1 for an infected member
    totals: Float[Array, "pools lanes"]  # the sum of ``cases`` in each pool
    groups: priors.GroupState
    rungs: Int[Array, "replicas chains"]  # each replica's place on its ladder; 0 is the coldest
    loads: loads.LoadState | None


class _Sums(NamedTuple):
    """Over sweeps: of each chain's coldest replica, and of all the colder replicas."""

    members: Float[Array, "members chains"]
    families: Float[Array, "groups chains"]
    visits: Float[Array, " members"]
    cts: Float[Array, " members"] | None  # of the coldest replicas, while infected
    possible: Float[Array, " chains"]
    exposed: Float[Array, "3 members"]  # the coldest replicas' exposures, cases and expected cases


class _Proposals(NamedTuple):
    """What the warm-up learns."""

    weights: Float[Array, " members"]  # of being chosen
    tilts: Float[Array, " members"]  # see ``priors.Toggle``; with the spare

    @classmethod
    def learnt(cls, sums: _Sums) -> _Proposals:
        focus, (count, cases, expected) = jnp.sqrt(sums.visits[:-1]) + 1e-6, sums.exposed
        prior = jnp.clip((expected + 1e-3) / (count + 2e-3), 1e-4, 1 - 1e-4)
        seen = (cases + 2 * prior) / (count + 2)
        tilts = jnp.clip(jax.scipy.special.logit(seen) - jax.scipy.special.logit(prior), -12, 12)
        return cls((1 - _UNIFORM) * focus / focus.mean() + _UNIFORM, tilts)


class _Footprint(NamedTuple):
    """A few distinct members, and their pools. Padding is the spare member, or the spare pool."""

    members: Int[Array, " some"]
    pools: Int[Array, " touched"]
    holds: Float[Array, "touched some"]


_Loop = tuple[Array, _State, _Sums, _Proposals]  # with the rounds that are done
_Shift = tuple[Array, Array, Array] | None  # the arguments of ``loads.propose``


class _Temperatures(NamedTuple):
    powers: Float[Array, "*lanes"]
    penalties: Float[Array, "*lanes"]  # for each positive pool that must be, and is not, explained


@dataclass(frozen=True)
class Sampler:
    """One population's tables."""

    design: Design
    moves: priors.Chain
    pairs: Pairs
    labels: Int[Array, "memberships members"]
    group_members: Int[Array, "groups largest"] | None
    gains: Float[Array, "pools 1"]  # log P(result | hit) - log P(result | clean), where finite
    must_be_hit: Float[Array, "pools 1"]
    must_be_clean: Float[Array, "pools 1"]
    cleared: Bool[Array, "members 1"]  # by such a pool
    ladder: _Temperatures
    chains: int
    loads: loads.Loads | None  # if given, it scores the readings in place of the three above

    @classmethod
    def of(
        cls, design: Design, evidence: Evidence, model: Model, chains: int, replicas: int
    ) -> Sampler:
        """From a tile of one lane."""
        prior, (clean, hit) = model._prior(), evidence.likelihoods()
        clean, hit = rows.with_spare(clean, 1), rows.with_spare(hit, 1)
        if (quantitative := loads.Loads.of(evidence)) is not None:
            clean = hit = jnp.ones_like(hit)
        gains = jnp.where((clean > 0) & (hit > 0), safe_log(hit) - safe_log(clean), 0.0)
        certain = ((clean == 0) & (hit > 0)).astype(float), ((hit == 0) & (clean > 0)).astype(float)
        # Leaving a pool unexplained must cost more than the least likely member would.
        marginals = jnp.ravel(prior.marginals() if model._factorised is model else model.marginals)
        penalty = jnp.minimum(8 - jnp.log(jnp.where(marginals > 0, marginals, 1).min()), 30)
        powers = np.append(1, np.geomspace(1, _HOTTEST, replicas - 1))
        penalties = penalty * jnp.asarray(np.append(_STRICT, powers[1:]), float)
        table = jnp.asarray(priors.member_table(prior.community)) if prior.community else None
        pairs, ladder = (
            Pairs.of(design, prior),
            _Temperatures(jnp.asarray(powers, float), penalties),
        )
        moves, cleared = priors.for_model(model), into_members(design, certain[1][:-1] > 0)
        return cls(
            design,
            moves,
            pairs,
            prior.labels,
            table,
            gains,
            *certain,
            rows.with_spare(cleared, False),
            ladder,
            chains,
            quantitative,
        )

    def run(self, key: Array, sweeps: int, tolerance: float) -> Estimates:
        """Sample until every member's standard error is within ``tolerance``, or for ``sweeps``."""
        n, rounds = self.design.n_members, -(-sweeps // _ROUND)

        def estimates(sums: _Sums, done: Array) -> Estimates:
            count = (jnp.maximum(done - _WARM_UP, 1) * _ROUND).astype(jnp.int32)
            members, families = (x[:-1] / count.astype(float) for x in sums[:2])
            errors = members.std(1, ddof=1) / self.chains**0.5
            ct = None
            if self.loads is not None and sums.cts is not None:
                ct = (
                    self.loads.assay.mean[0] + (sums.cts / jnp.maximum(sums.members.sum(1), 1))[:-1]
                )
            return Estimates(
                members.mean(1), families.mean(1), errors, count, ct, sums.possible > 0
            )

        def going(loop: _Loop) -> Array:
            done, _, sums, _ = loop
            rough = estimates(sums, done).standard_errors.max() > tolerance
            return (done < _WARM_UP + rounds) & (rough | (done < _WARM_UP + _MIN_ROUNDS))

        def one_round(loop: _Loop) -> _Loop:
            done, state, sums, proposals = loop

            def sweep(k: Array, carry: tuple[_State, _Sums]) -> tuple[_State, _Sums]:
                clock = done * _ROUND + k
                annealing = jnp.minimum((clock + 1).astype(float) / _ROUND, 1.0) ** 3
                state = self._sweep(
                    jax.random.fold_in(key, clock), carry[0], proposals, clock, annealing
                )
                return state, jax.tree.map(jnp.add, carry[1], self._count(state))

            state, sums = lax.fori_loop(jnp.int32(0), jnp.int32(_ROUND), sweep, (state, sums))
            proposals, sums = jax.tree.map(
                functools.partial(jnp.where, done < _WARM_UP),
                (_Proposals.learnt(sums), jax.tree.map(jnp.zeros_like, sums)),
                (proposals, sums),
            )
            return done + 1, state, sums, proposals

        key, first = jax.random.split(key)
        state, proposals = self._start(first), _Proposals(jnp.ones(n), jnp.zeros(n + 1))
        sums = jax.tree.map(jnp.zeros_like, self._count(state))
        done, _, sums, _ = lax.while_loop(going, one_round, (jnp.int32(0), state, sums, proposals))
        return estimates(sums, done)

    def _start(self, key: Array) -> _State:
        replicas = len(self.ladder.powers)
        cases, groups = self.moves.start(key, jnp.tile(jnp.arange(self.chains) % 2 == 1, replicas))
        cases = cases.astype(float)
        totals = rows.with_spare(into_pools(self.design, cases[:-1]), 0)
        rungs = jnp.tile(jnp.arange(replicas, dtype=jnp.int32)[:, None], (1, self.chains))
        blank = self.loads and loads.LoadState(jnp.zeros_like(cases), jnp.zeros_like(totals))
        return _State(cases, totals, groups, rungs, blank)

    def _count(self, state: _State) -> _Sums:
        coldest = jnp.argmin(state.rungs, 0) * self.chains + jnp.arange(self.chains)
        colder = (2 * state.rungs < len(state.rungs)).ravel().astype(float)
        families = self.moves.probabilities(state.groups[:, coldest])
        cases, cts = state.cases[:, coldest], None
        if self.loads is not None and state.loads is not None:
            cts = (cases * self.loads.cts(state.loads.scores[:, coldest])).sum(1)
        broken = jnp.where(state.totals[:, coldest] > 0, self.must_be_clean, self.must_be_hit)
        chance = self.moves.exposure(state.groups[:, coldest])
        exposed = jnp.where((chance > 0)[None], jnp.stack([jnp.ones_like(cases), cases, chance]), 0)
        possible = (broken.sum(0) == 0).astype(float)
        return _Sums(cases, families, state.cases @ colder, cts, possible, exposed.sum(2))

    def _sweep(
        self, key: Array, state: _State, proposals: _Proposals, clock: Array, annealing: Array
    ) -> _State:
        """Update pairs of members, then pairs of groups, then exchange replicas."""
        n, lanes = self.design.n_members, state.rungs.size
        powers, penalties = (annealing * x[state.rungs.ravel()][None] for x in self.ladder)
        gains = self.gains * powers + self.must_be_hit * penalties - self.must_be_clean * _FORBIDDEN
        table = self.group_members
        steps = _steps(n, 0 if table is None else len(table) - 1)
        if self.loads is not None and state.loads is not None:
            key, fresh, moves = jax.random.split(key, 3)
            state = state._replace(
                loads=self.loads.refresh(fresh, self.design, state.cases, state.loads.scores)
            )
        rows_of_group = 0 if table is None else 2 * table.shape[1] + 3
        shapes = (
            (6, sum(steps)),
            (steps[0], lanes),
            (steps[1], rows_of_group, lanes),
            state.rungs.shape,
        )
        choices, for_members, for_groups, for_swaps = _uniforms(key, shapes)
        pairs = self.pairs.draw(choices[:2], proposals.weights)

        metropolis = functools.partial(_metropolis, self.loads, gains, powers)

        def members(
            state: _State, inputs: tuple[_Footprint, Array, Array, _Shift]
        ) -> tuple[_State, None]:
            where, flips, threshold, shift = inputs
            old, scores = rows.gather(state.cases, where.members) > 0, None
            proposal = self.moves.change(state.groups, where.members, old, old ^ flips[:, None])
            if state.loads is not None and shift is not None:
                scores = loads.propose(rows.gather(state.loads.scores, where.members), *shift)
                proposal = proposal._replace(
                    log_ratio=jnp.where(flips.any(), proposal.log_ratio, 0)
                )
            return metropolis(state, where, proposal, threshold, scores), None

        own, kind = pairs[: steps[0]], choices[2, : steps[0]]
        twice = own[:, 0] == own[:, 1]
        flips = jnp.stack([twice | (kind < 0.75), ~twice & (kind > 0.25)], 1)
        own = own.at[:, 1].set(jnp.where(twice, n, own[:, 1]))
        shift = None
        if self.loads is not None:  # a third of the steps move loads alone
            alone, uniform = choices[3, : steps[0]] < 1 / 3, choices[4, : steps[0]]
            swap = jnp.where(alone, uniform < 0.2, flips.all(1))
            step = jnp.where(alone, loads.step_size(kind), 0.0)
            shift = swap, step, jax.random.normal(moves, (steps[0], 2, lanes))
            flips &= ~alone[:, None]
        inputs = jax.vmap(self._footprint)(own), flips, jnp.log(for_members), shift
        state, _ = lax.scan(members, state, inputs)

        def groups(
            state: _State, inputs: tuple[_Footprint, Array, Array, Array]
        ) -> tuple[_State, None]:
            where, pair, uniform, informed = inputs
            old = rows.gather(state.cases, where.members) > 0
            tilts = jnp.where(informed, proposals.tilts[where.members], 0.0)[:, None] * powers
            tilts = jnp.where(self.cleared[where.members], _CLEARED, tilts)
            move = priors.Toggle(pair, where.members, old, uniform[1:], tilts, informed)
            # While annealing, hardly any group would stay on for its members' tilts to be learnt.
            threshold = jnp.where(annealing < 1, jnp.inf, jnp.log(uniform[0]))
            return metropolis(
                state, where, self.moves.toggle(state.groups, move), threshold, None
            ), None

        if table is not None:
            chosen = self._group_pairs(pairs[steps[0] :], choices[2:5, steps[0] :], len(table) - 1)
            where = jax.vmap(self._footprint)(table[chosen].reshape(len(chosen), -1))
            informed = choices[5, steps[0] :] < _INFORMED
            state, _ = lax.scan(groups, state, (where, chosen, for_groups, informed))
        return state._replace(rungs=self._exchange(state, clock, annealing, for_swaps))

    def _group_pairs(self, members: Array, uniform: Array, spare: int) -> Array:
        """A member's group, with equal chances alone, with its partner's, or with any other."""
        pairs = self.labels[(uniform[:1].T * len(self.labels)).astype(jnp.int32), members]
        anybody = (uniform[2] * spare).astype(jnp.int32)
        second = jnp.where(uniform[1] < 1 / 2, pairs[:, 1], anybody)
        alone = (jnp.abs(uniform[1] - 1 / 2) < 1 / 6) | (second == pairs[:, 0])
        return pairs.at[:, 1].set(jnp.where(alone, spare, second))

    def _footprint(self, members: Int[Array, " some"]) -> _Footprint:
        design, spare = self.design, self.design.n_tests
        slots = design._slots.at[:, members].get(mode="fill", fill_value=spare)
        if not design._overflow_pools.size and slots.size < spare:
            pools = slots.ravel()
            pools = jnp.where(jnp.tril(pools[:, None] == pools[None], -1).any(1), spare, pools)
            holds = (pools[:, None, None] == slots[None]).any(1) & (pools < spare)[:, None]
            return _Footprint(members, pools, holds.astype(float))
        holds = (
            jnp.zeros((spare + 1, len(members))).at[slots, jnp.arange(len(members))[None]].add(1)
        )
        extra = (design._overflow_members[:, None] == members[None]).astype(float)
        holds = holds.at[design._overflow_pools].add(extra)
        return _Footprint(members, jnp.arange(spare, dtype=jnp.int32), holds[:-1])

    def _exchange(self, state: _State, clock: Array, annealing: Array, uniform: Array) -> Array:
        """Neighbours on each ladder may change places: even pairs and odd pairs by turns."""
        hit, by_rung = (state.totals > 0).astype(float), jnp.argsort(state.rungs, 0)
        own = jnp.arange(len(state.rungs), dtype=jnp.int32)
        partner = jnp.clip(own + jnp.where((own + clock) % 2 == 0, 1, -1), 0, len(own) - 1)
        log_ratio = jnp.zeros(state.rungs.shape)
        fits = [_product(terms.T, hit) for terms in (self.gains, self.must_be_hit)]
        if self.loads is not None and state.loads is not None:
            fits[0] = self.loads.fit(jnp.arange(len(hit)), hit, state.loads.totals).sum(0)
        for scale, total in zip(self.ladder, fits, strict=True):
            fit = jnp.take_along_axis(total.reshape(state.rungs.shape), by_rung, 0)
            log_ratio += annealing * (scale - scale[partner])[:, None] * (fit[partner] - fit)
        swap = jnp.log(uniform)[jnp.minimum(own, partner)] < log_ratio
        return jnp.take_along_axis(jnp.where(swap, partner[:, None], own[:, None]), state.rungs, 0)


def _metropolis(
    assay: loads.Loads | None,
    gains: Array,
    powers: Array,
    state: _State,
    where: _Footprint,
    proposal: priors.Proposal,
    threshold: Array,
    scores: Array | None,
) -> _State:
    """Accept or reject new statuses for a few members, and any new loads, in each lane."""
    step = proposal.infected.astype(float) - rows.gather(state.cases, where.members)
    step = rows.stored(step)
    before = rows.gather(state.totals, where.pools)
    after = before + _product(where.holds, step)
    change = (jnp.minimum(after, 1) - jnp.minimum(before, 1)) * rows.gather(gains, where.pools)
    if assay is not None and (own := state.loads) is not None:
        old = rows.gather(own.scores, where.members)
        new, had = old if scores is None else scores, rows.gather(state.cases, where.members)
        added = rows.stored((had + step) * assay.assay._load(new) - had * assay.assay._load(old))
        added, total = _product(where.holds, added), rows.gather(own.totals, where.pools)
        change = assay.fit(where.pools, after, total + added) - assay.fit(
            where.pools, before, total
        )
        change *= powers
    change = _product(jnp.ones((1, len(change))), change)
    accept = jnp.where((threshold - proposal.log_ratio)[None] < change, 1.0, 0.0)
    step = rows.stored(step * accept)
    groups = step if proposal.switch is None else proposal.switch[None] * accept
    if assay is not None and own is not None:
        moved = rows.scatter_add(own.scores, where.members, rows.stored((new - old) * accept))
        added = rows.stored(jnp.where(after > 0, added, -total) * accept)
        state = state._replace(
            loads=loads.LoadState(moved, rows.scatter_add(own.totals, where.pools, added))
        )
    return _State(
        rows.scatter_add(state.cases, where.members, step),
        rows.scatter_add(state.totals, where.pools, _product(where.holds, step)),
        state.groups
        if proposal.groups is None
        else rows.scatter_add(state.groups, proposal.groups, groups),
        state.rungs,
        state.loads,
    )


def _product(matrix: Array, values: Array) -> Array:
    """A product over two rows is written out, so that it fuses."""
    if len(values) != 2:
        return jnp.matmul(matrix, values, precision="highest")
    return matrix[:, :1] * values[:1] + matrix[:, 1:] * values[1:]


def _uniforms(key: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    """Arrays of uniform numbers from one draw, since each draw is slow to compile."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    parts = jnp.split(jax.random.uniform(key, (sum(sizes),)), np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
