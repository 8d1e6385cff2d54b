"""One sweep of Metropolis updates: of pairs of members, and then of pairs of groups.

All replicas of all chains update the same members at the same time, one in each lane of the last
axis. Tables have a dummy last member and a dummy last pool, which stand for padding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.assays.evidence import ChainTerm, Change, Traits
from cgt_jax.base import rows
from cgt_jax.base.numerics import product
from cgt_jax.models.groups import member_table
from cgt_jax.models.moves import Chain, GroupState, Proposal, Toggle
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    into_members,
    into_pools,
    overflow_of,
    overflow_size,
    slots_of,
)


class Pairs(NamedTuple):
    """Every pool and group as a run of its members. Members that share many are paired often."""

    members: Int[Array, " entries"]
    starts: Int[Array, " entries"]  # of the run that each entry is in
    ends: Int[Array, " entries"]
    entry_weights: Float[Array, " entries"]  # 1 over the member's number of entries; 0 for padding

    @classmethod
    def of(cls, design: Design, prior: Prior) -> Pairs:
        n, tests = design.n_members, design.n_tests
        everybody = jnp.arange(n, dtype=jnp.int32)
        groups = prior.labels
        table = jnp.concatenate([slots_of(design), groups + tests + 1])
        runs = jnp.concatenate([table.ravel(), overflow_of(design)[0]])
        members = jnp.concatenate([jnp.tile(everybody, len(table)), overflow_of(design)[1]])
        dummy = tests + 1 + prior.n_families
        real = (runs != tests) & (runs != dummy)
        # Those in no pool and no group form a run of their own.
        alone = jnp.zeros(n, jnp.int32).at[members].add(real.astype(jnp.int32)) == 0
        real = real.at[:n].set(real[:n] | alone)
        entry_weights = jnp.zeros(n).at[members].add(real.astype(float))
        order = jnp.argsort(runs)
        lengths = jnp.zeros(dummy + 1, jnp.int32).at[runs].add(1)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)
        runs = runs[order]
        entry_weights = jnp.where(real, 1 / entry_weights[members], 0.0)[order]
        return cls(members[order], (ends - lengths)[runs], ends[runs], entry_weights)

    def draw(self, uniform: Float[Array, "2 count"], weights: Float[Array, " members"]) -> Array:
        """(count, 2) members, drawn by weight; the second is from one of the runs of the first."""
        totals = jnp.concatenate(
            [jnp.zeros(1), jnp.cumsum(weights[self.members] * self.entry_weights)]
        )

        def entry(at: Array) -> Array:
            return jnp.minimum(jnp.searchsorted(totals[1:], at, "right"), len(self.members) - 1)

        first = entry(uniform[0] * totals[-1])
        low, high = totals[self.starts[first]], totals[self.ends[first]]
        second = entry(low + uniform[1] * (high - low))
        return self.members[jnp.stack([first, second], 1)]


_INFORMED = 0.6  # the share of the groups' moves that use the tilts
_CLEARED = -40.0  # the tilt of a member who is certainly healthy


def sweep_cost(design: Design, prior: Prior, traits: Traits) -> float:
    """Roughly the microseconds of one core that a sweep takes, with the default replicas."""
    community = prior.community
    tests = design.n_tests
    width = tests if overflow_size(design) else len(slots_of(design))
    members, groups = _steps(design.n_members, prior.n_families)
    largest = 0 if community is None else int(community.sizes.max())
    touched = (min(2 * size * width, tests) for size in (1, largest))
    fixed = 4 + 2 * (community is not None), 6 + 4 * largest
    cost = sum(n * (a + 0.3 * b) for n, a, b in zip((members, groups), fixed, touched, strict=True))
    return cost * (1 if traits.hit_or_clean else 4)


def _steps(members: int, groups: int) -> tuple[int, int]:
    """The updates of pairs of members, and of groups, in one sweep."""
    return max(8, members // 2), max(2, (groups + 1) // 3) if groups else 0


class ChainState(NamedTuple):
    cases: Float[Array, "members lanes"]  # 1 for an infected member
    totals: Float[Array, "pools lanes"]  # the sum of ``cases`` in each pool
    groups: GroupState
    term: PyTree  # the state of the assay's ``ChainTerm``


class Target(NamedTuple):
    """The tempered likelihood of each lane."""

    gains: Float[Array, "pools lanes"]  # of a pool's being hit
    powers: Float[Array, "1 lanes"]  # of the assay's term
    annealing: Bool[Array, ""]


class Guide(NamedTuple):
    """What shapes the proposals."""

    weights: Float[Array, " members"]  # of being chosen
    tilts: Float[Array, " members"]  # see ``Toggle``


class _Footprint(NamedTuple):
    """A few distinct members, and their pools. Padding is the dummy member, or the dummy pool."""

    members: Int[Array, " some"]
    pools: Int[Array, " touched"]
    holds: Float[Array, "touched some"]


@dataclass(frozen=True)
class Sweep:
    """One population's tables."""

    design: Design
    moves: Chain
    term: ChainTerm
    pairs: Pairs
    labels: Int[Array, "memberships members"]
    group_members: Int[Array, "groups largest"] | None
    cleared: Bool[Array, "members 1"]  # by a pool that is certainly clean

    @classmethod
    def of(
        cls, design: Design, prior: Prior, term: ChainTerm, clean: Bool[Array, "pools 1"]
    ) -> Sweep:
        table = jnp.asarray(member_table(prior.community)) if prior.community else None
        cleared = rows.with_dummy(into_members(design, clean), False)
        return cls(
            design, prior.moves(), term, Pairs.of(design, prior), prior.labels, table, cleared
        )

    def start(self, key: Array, outbreak: Bool[Array, " lanes"]) -> ChainState:
        cases, groups = self.moves.start(key, outbreak)
        cases = cases.astype(float)
        totals = rows.with_dummy(into_pools(self.design, cases[:-1]), 0)
        return ChainState(cases, totals, groups, self.term.start(cases, totals))

    def run(
        self, key: Array, state: ChainState, target: Target, guide: Guide
    ) -> tuple[ChainState, Array]:
        """Also gives a uniform number for each lane, since a further draw is slow to compile."""
        n = self.design.n_members
        lanes = state.cases.shape[1]
        table = self.group_members
        members, groups = _steps(n, 0 if table is None else len(table) - 1)
        key, fresh, shifts = jax.random.split(key, 3)
        state = state._replace(term=self.term.refresh(fresh, self.design, state.cases, state.term))
        rows_of_group = 0 if table is None else 2 * table.shape[1] + 3
        shapes = (6, members + groups), (members, lanes), (groups, rows_of_group, lanes), (lanes,)
        choices, for_members, for_groups, unused = _uniforms(key, shapes)
        pairs = self.pairs.draw(choices[:2], guide.weights)
        draws = pairs[:members], choices[2:5, :members], for_members
        state = self._update_members(shifts, state, target, *draws)
        if table is not None:
            draws = pairs[members:], choices[2:, members:], for_groups
            state = self._update_groups(table, state, target, guide, *draws)
        return state, unused

    def _update_members(
        self,
        key: Array,
        state: ChainState,
        target: Target,
        pairs: Array,
        choices: Array,
        uniform: Array,
    ) -> ChainState:
        def update(
            state: ChainState, inputs: tuple[_Footprint, Array, Array, PyTree]
        ) -> tuple[ChainState, None]:
            where, flips, threshold, shift = inputs
            old = rows.gather(state.cases, where.members) > 0
            proposal = self.moves.change(state.groups, where.members, old, old ^ flips[:, None])
            proposal = proposal._replace(log_ratio=jnp.where(flips.any(), proposal.log_ratio, 0))
            return self._metropolis(state, target, where, proposal, threshold, shift), None

        twice = pairs[:, 0] == pairs[:, 1]
        kind = choices[0]
        flips = jnp.stack([twice | (kind < 0.75), ~twice & (kind > 0.25)], 1)
        pairs = pairs.at[:, 1].set(jnp.where(twice, self.design.n_members, pairs[:, 1]))
        flips, shifts = self.term.member_moves(key, choices, flips, uniform.shape[1])
        inputs = jax.vmap(self._footprint)(pairs), flips, jnp.log(uniform), shifts
        return lax.scan(update, state, inputs)[0]

    def _update_groups(
        self,
        table: Array,
        state: ChainState,
        target: Target,
        guide: Guide,
        pairs: Array,
        choices: Array,
        uniform: Array,
    ) -> ChainState:
        def update(
            state: ChainState, inputs: tuple[_Footprint, Array, Array, Array]
        ) -> tuple[ChainState, None]:
            where, pair, uniform, informed = inputs
            old = rows.gather(state.cases, where.members) > 0
            tilts = jnp.where(informed, guide.tilts[where.members], 0.0)[:, None] * target.powers
            tilts = jnp.where(self.cleared[where.members], _CLEARED, tilts)
            move = Toggle(pair, where.members, old, uniform[1:], tilts, informed)
            # While annealing, hardly any group would stay on for its members' tilts to be learnt.
            threshold = jnp.where(target.annealing, jnp.inf, jnp.log(uniform[0]))
            proposal = self.moves.toggle(state.groups, move)
            return self._metropolis(state, target, where, proposal, threshold, None), None

        chosen = self._group_pairs(pairs, choices[:3], len(table) - 1)
        where = jax.vmap(self._footprint)(table[chosen].reshape(len(chosen), -1))
        return lax.scan(update, state, (where, chosen, uniform, choices[3] < _INFORMED))[0]

    def _metropolis(
        self,
        state: ChainState,
        target: Target,
        where: _Footprint,
        proposal: Proposal,
        threshold: Array,
        shift: PyTree,
    ) -> ChainState:
        """Accept or reject new statuses for a few members, and any shift, in each lane."""
        had, before = (
            rows.gather(state.cases, where.members),
            rows.gather(state.totals, where.pools),
        )
        step = rows.stored(proposal.infected.astype(float) - had)
        change = Change(*where, had, step, before, before + product(where.holds, step))
        hits = jnp.minimum(change.after, 1) - jnp.minimum(before, 1)
        more, proposed = self.term.propose(state.term, change, shift)
        gains = hits * rows.gather(target.gains, where.pools) + more * target.powers
        gain = product(jnp.ones((1, len(gains))), gains)
        accepted = jnp.where((threshold - proposal.log_ratio)[None] < gain, 1.0, 0.0)
        step = rows.stored(step * accepted)
        groups = state.groups
        if proposal.groups is not None:
            switch = step if proposal.switch is None else proposal.switch[None] * accepted
            groups = rows.scatter_add(groups, proposal.groups, switch)
        return ChainState(
            rows.scatter_add(state.cases, where.members, step),
            rows.scatter_add(state.totals, where.pools, product(where.holds, step)),
            groups,
            self.term.accept(state.term, change, proposed, accepted),
        )

    def _group_pairs(self, members: Array, uniform: Array, dummy: int) -> Array:
        """A member's group, with equal chances alone, with its partner's, or with any other."""
        pairs = self.labels[(uniform[:1].T * len(self.labels)).astype(jnp.int32), members]
        anybody = (uniform[2] * dummy).astype(jnp.int32)
        second = jnp.where(uniform[1] < 1 / 2, pairs[:, 1], anybody)
        alone = (jnp.abs(uniform[1] - 1 / 2) < 1 / 6) | (second == pairs[:, 0])
        return pairs.at[:, 1].set(jnp.where(alone, dummy, second))

    def _footprint(self, members: Int[Array, " some"]) -> _Footprint:
        dummy = self.design.n_tests
        slots = slots_of(self.design).at[:, members].get(mode="fill", fill_value=dummy)
        if not overflow_size(self.design) and slots.size < dummy:
            pools = slots.ravel()
            pools = jnp.where(jnp.tril(pools[:, None] == pools[None], -1).any(1), dummy, pools)
            holds = (pools[:, None, None] == slots[None]).any(1) & (pools < dummy)[:, None]
            return _Footprint(members, pools, holds.astype(float))
        holds = (
            jnp.zeros((dummy + 1, len(members))).at[slots, jnp.arange(len(members))[None]].add(1)
        )
        overflow_pools, overflow_members = overflow_of(self.design)
        extra = (overflow_members[:, None] == members[None]).astype(float)
        holds = holds.at[overflow_pools].add(extra)
        return _Footprint(members, jnp.arange(dummy, dtype=jnp.int32), holds[:-1])


def _uniforms(key: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    """Arrays of uniform numbers from one draw, since each draw is slow to compile."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    parts = jnp.split(jax.random.uniform(key, (sum(sizes),)), np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
