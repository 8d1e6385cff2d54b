"""A zero-error search within a limit on rounds.

Each round treats a family either as one unit or as separate members. A unit is tested alone, or is
put into a few layers of disjoint pools that are each positive about half the time, whichever is
expected to cost fewer tests in the rounds that are left. Belief propagation then updates the
probabilities. They only choose the pools: a member is cleared by a negative pool, and is called
once it is the only one left in a positive pool. The last round tests alone whoever remains.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cgt_jax.adaptive.protocol import Pools
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.decode import decode
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.models.independent import IndependentModel
from cgt_jax.pooling.design import from_slots, into_members, into_pools

_LOAD = math.log(2)  # a pool's total hazard
_HALVINGS = 12  # the most layers that a unit's rounds have room for
_DECODER = LBP(7, 0.0, blocks=1, kernel="portable")

Members = Float[Array, " members"]
Flags = Bool[Array, " members"]


class _State(NamedTuple):
    key: Array
    left: Int[Array, ""]  # rounds
    open: Flags  # neither cleared nor called
    found: Flags
    whole: Flags  # whether the member's family is still one unit
    chances: Members  # that the member's unit has a case
    slots: Int[Array, "layers members"]


@pytree
@dataclass(frozen=True, eq=False)
class FewRounds:
    """The search, as a ``Stepwise`` strategy."""

    labels: Int[Array, " members"]
    q: Members  # of the member's family
    p: Members
    rounds: int = field(metadata=STATIC)
    pool_size: int | None = field(metadata=STATIC)

    def start(self, key: Array, active: Flags) -> _State:
        whole = active & (self._sum(active.astype(int)) > 1)
        if self.pool_size is not None:
            whole &= 2 * self._sum(active.astype(int)) <= self.pool_size
        chances = self.q * jnp.where(whole, self._any_case(active), self.p)
        slots = jnp.zeros((self._layers, active.size), jnp.int32)
        return self._plan(
            _State(key, jnp.int32(self.rounds), active, active & False, whole, chances, slots)
        )

    def done(self, state: _State) -> Array:
        return ~state.open.any()

    def propose(self, state: _State) -> Pools:
        return Pools(from_slots(state.slots, state.slots.size))

    def update(self, state: _State, results: Array) -> _State:
        design = self.propose(state).design
        spare = state.slots.size
        left = state.open & ~into_members(design, ~results[:, None])[:, 0]
        sole = into_pools(design, left.astype(jnp.int32)[:, None]) == 1
        found = left & into_members(design, sole)[:, 0]
        leaders = self._leaders(state)
        units = from_slots(
            jnp.where((leaders == jnp.arange(left.size))[None], state.slots, spare), spare
        )
        model = IndependentModel(left.size, _bounded(state.chances))
        chances = decode(units, results, model, None, _DECODER).members[leaders]
        chances = jnp.where(state.whole & (self._sum(found.astype(int)) > 0), 1.0, chances)
        return self._plan(
            state._replace(
                left=state.left - 1, open=left & ~found, found=state.found | found, chances=chances
            )
        )

    def calls(self, state: _State) -> Flags:
        return state.found

    @property
    def _layers(self) -> int:
        return -(-min(_HALVINGS, self.labels.size.bit_length()) // max(self.rounds - 1, 1))

    def _sum(self, values: Array) -> Array:
        """Over each member's family."""
        return jax.ops.segment_sum(values, self.labels, values.size)[self.labels]

    def _any_case(self, present: Flags) -> Members:
        return _bounded(-jnp.expm1(self._sum(jnp.where(present, jnp.log1p(-_bounded(self.p)), 0))))

    def _leaders(self, state: _State) -> Int[Array, " members"]:
        """The member that stands for each member's unit."""
        members = jnp.arange(state.open.size)
        first = jax.ops.segment_min(
            jnp.where(state.open, members, members.size), self.labels, members.size
        )
        return jnp.where(state.whole & state.open, first[self.labels], members)

    def _plan(self, state: _State) -> _State:
        """Split the families that are not worth testing whole, and choose this round's pools."""
        left = state.left
        chances = _bounded(state.chances)
        shares = _bounded(self.p / self._any_case(state.open))  # if the family has a case

        def members_cost(chances: Members, rounds: Array | int) -> Members:
            cost = jnp.where(rounds > 1, jnp.minimum(1, _sieve(chances, 1.0)[0] + chances), 1)
            return self._sum(jnp.where(state.open, cost, 0))

        least = members_cost(chances * shares, left)
        whole, layers = jnp.zeros_like(state.whole), jnp.zeros_like(chances)
        for kept in (1, 2):  # the rounds that are kept for the members
            rounds = left - kept
            later = members_cost(shares, kept)
            pooled, family_layers = _layers(chances, jnp.where(rounds > 1, 1.0, later), rounds)
            cost = jnp.minimum(pooled, 1) + chances * later
            better = state.whole & (rounds > 0) & (cost < least)
            whole = whole | better
            least = jnp.where(better, cost, least)
            layers = jnp.where(better, family_layers, layers)
        chances = jnp.where(state.whole & ~whole, _bounded(chances * shares), chances)
        layers = jnp.where(whole, layers, jnp.where(left > 1, _layers(chances, 1.0, left)[1], 0))
        key, own_key = jax.random.split(state.key)
        state = state._replace(key=key, whole=whole, chances=chances)
        return state._replace(slots=self._pack(own_key, state, layers))

    def _pack(self, key: Array, state: _State, layers: Members) -> Int[Array, "layers members"]:
        """Each layer lines its units up in a random order, and cuts the line into pools."""
        n = layers.size
        leaders = self._leaders(state)
        units = state.open & (leaders == jnp.arange(n))
        scale = min(2**16, 2**29 // n)
        hazards = -jnp.log1p(-state.chances) / _LOAD
        least = jnp.ones(n)
        if self.pool_size is not None:  # a pool may overrun its share of the line by one unit
            sizes = jnp.where(state.whole, self._sum(state.open.astype(float)), 1)
            least = sizes * scale / (self.pool_size + 1 - jnp.where(units, sizes, 0).max())

        def layer(k: Array, key: Array) -> Array:
            pooled = units & (layers > k.astype(float))
            alone = units & (layers == 0) & (k == 0)
            total = jnp.where(pooled, hazards, 0).sum()
            lengths = hazards * scale * jnp.maximum(jnp.round(total), 1) / jnp.maximum(total, 1e-6)
            lengths = jnp.maximum(jnp.floor(lengths), jnp.ceil(least)).clip(1, scale)
            order = jax.random.permutation(key, n)
            lengths = jnp.where(pooled, lengths, 0).astype(jnp.int32)[order]
            pools = jnp.zeros(n, jnp.int32).at[order].set((jnp.cumsum(lengths) - lengths) // scale)
            pools = jnp.where(alone, n - jnp.cumsum(alone), pools)
            return jnp.where(pooled | alone, k * n + pools, self._layers * n).astype(jnp.int32)

        slots = jax.vmap(layer)(jnp.arange(self._layers), jax.random.split(key, self._layers))
        return slots[:, leaders]


def _bounded(chances: Members) -> Members:
    return jnp.clip(chances, 1e-6, 1 - 1e-6)


def _sieve(chances: Members, survivor: Members | float) -> tuple[Members, Members]:
    """The least expected cost of pooling a unit, and its layers. A healthy ``survivor`` costs
    more.
    """
    counts = jnp.arange(1.0, _HALVINGS + 1)[:, None]
    hazards = -jnp.log1p(-chances)
    survives = -jnp.expm1(jnp.minimum(hazards - _LOAD, -hazards))  # others hit its pool
    costs = (
        counts * (hazards / _LOAD)[None]
        + ((1 - chances) * survivor)[None] * survives[None] ** counts
    )
    return costs.min(0), 1.0 + costs.argmin(0).astype(float)


def _layers(chances: Members, survivor: Members | float, rounds: Array) -> tuple[Members, Members]:
    """The cost of pooling a unit over some rounds, and its layers in the first; 0 to test it
    alone.
    """
    cost, layers = _sieve(chances, survivor)
    cost += jnp.where(rounds > 1, chances, 0)  # the last of several rounds tests survivors alone
    return cost, jnp.where(cost < 1, jnp.ceil(layers / jnp.maximum(rounds - 1, 1).astype(float)), 0)
