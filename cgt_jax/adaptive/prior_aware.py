"""A zero-error search whose pools are positive about half the time."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import OnePool, Pools, Stage, Stages, check_items
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.bp.decoder import LBP
from cgt_jax.decoders.decode import decode
from cgt_jax.models.base import Model, check_model, prior_of
from cgt_jax.models.independent import IndependentModel
from cgt_jax.pooling.design import from_slots, into_members, into_pools

_LOAD = math.log(2)  # a pool's total hazard
_HALVINGS = 12  # the most layers that a unit's rounds have room for
_DECODER = LBP(7, 0.0, blocks=1, kernel="portable")

PerMember = Float[Array, " members"]
Flags = Bool[Array, " members"]

_MAX_HAZARD = 10.0


class _RoundsState(NamedTuple):
    key: Array
    left: Int[Array, ""]  # rounds
    open: Flags  # neither cleared nor called
    found: Flags
    whole: Flags  # whether the member's family is still one unit
    chances: PerMember  # that the member's unit has a case
    slots: Int[Array, "layers members"]


@pytree
@dataclass(frozen=True, eq=False)
class FewRounds:
    """The search within a limit on rounds, as a ``Stepwise`` strategy.

    Each round treats a family either as one unit or as separate members. A unit is tested alone, or
    is put into a few layers of disjoint pools that are each positive about half the time, whichever
    is expected to cost fewer tests in the rounds that are left. Belief propagation then updates the
    probabilities. They only choose the pools: a member is cleared by a negative pool, and is called
    once it is the only one left in a positive pool. The last round tests alone whoever remains.
    """

    labels: Int[Array, " members"]
    q: PerMember  # of the member's family
    p: PerMember
    rounds: int = field(metadata=STATIC)
    pool_size: int | None = field(metadata=STATIC)

    def start(self, key: Array, active: Flags) -> _RoundsState:
        whole = active & (self._sum(active.astype(int)) > 1)
        if self.pool_size is not None:
            whole &= 2 * self._sum(active.astype(int)) <= self.pool_size
        chances = self.q * jnp.where(whole, self._any_case(active), self.p)
        slots = jnp.zeros((self._layers, active.size), jnp.int32)
        return self._plan(
            _RoundsState(key, jnp.int32(self.rounds), active, active & False, whole, chances, slots)
        )

    def done(self, state: _RoundsState) -> Array:
        return ~state.open.any()

    def propose(self, state: _RoundsState) -> Pools:
        return Pools(from_slots(state.slots, state.slots.size))

    def update(self, state: _RoundsState, results: Array) -> _RoundsState:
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

    def calls(self, state: _RoundsState) -> Flags:
        return state.found

    @property
    def _layers(self) -> int:
        return -(-min(_HALVINGS, self.labels.size.bit_length()) // max(self.rounds - 1, 1))

    def _sum(self, values: Array) -> Array:
        """Over each member's family."""
        return jax.ops.segment_sum(values, self.labels, values.size)[self.labels]

    def _any_case(self, present: Flags) -> PerMember:
        return _bounded(-jnp.expm1(self._sum(jnp.where(present, jnp.log1p(-_bounded(self.p)), 0))))

    def _leaders(self, state: _RoundsState) -> Int[Array, " members"]:
        """The member that stands for each member's unit."""
        members = jnp.arange(state.open.size)
        first = jax.ops.segment_min(
            jnp.where(state.open, members, members.size), self.labels, members.size
        )
        return jnp.where(state.whole & state.open, first[self.labels], members)

    def _plan(self, state: _RoundsState) -> _RoundsState:
        """Split the families that are not worth testing whole, and choose this round's pools."""
        left = state.left
        chances = _bounded(state.chances)
        shares = _bounded(self.p / self._any_case(state.open))  # if the family has a case

        def members_cost(chances: PerMember, rounds: Array | int) -> PerMember:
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

    def _pack(
        self, key: Array, state: _RoundsState, layers: PerMember
    ) -> Int[Array, "layers members"]:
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


def _bounded(chances: PerMember) -> PerMember:
    return jnp.clip(chances, 1e-6, 1 - 1e-6)


def _sieve(chances: PerMember, survivor: PerMember | float) -> tuple[PerMember, PerMember]:
    """The least expected cost of pooling a unit, and its layers.

    A healthy unit that no layer clears costs ``survivor`` more.
    """
    counts = jnp.arange(1.0, _HALVINGS + 1)[:, None]
    hazards = -jnp.log1p(-chances)
    survives = -jnp.expm1(jnp.minimum(hazards - _LOAD, -hazards))  # others hit its pool
    costs = (
        counts * (hazards / _LOAD)[None]
        + ((1 - chances) * survivor)[None] * survives[None] ** counts
    )
    return costs.min(0), 1.0 + costs.argmin(0).astype(float)


def _layers(
    chances: PerMember, survivor: PerMember | float, rounds: Array
) -> tuple[PerMember, PerMember]:
    """The cost of pooling a unit over some rounds, and its layers in the first; 0 for alone."""
    cost, layers = _sieve(chances, survivor)
    cost += jnp.where(rounds > 1, chances, 0)  # the last of several rounds tests survivors alone
    return cost, jnp.where(cost < 1, jnp.ceil(layers / jnp.maximum(rounds - 1, 1).astype(float)), 0)


@pytree
@dataclass(frozen=True, eq=False)
class PriorAware:
    """A search that finds every case if tests are perfect, with pools chosen from the rates.

    Members are lined up family by family. Each pool is a run of the line that is as likely positive
    as negative, given all results so far, and each round has one pool. Wrong rates cost tests but
    cause no error. Members of overlapping communities are treated as independent.

    Args:
        model: The prior, with one set of rates.
        max_pool_size: The most members in a pool.
        rounds: The most rounds. Each then has many pools: whole families are pooled first, and the
            members of those that remain are tested last.

    Examples:
        >>> import jax
        >>> import cgt_jax as cgt
        >>> model = cgt.ProbabilisticModel(cgt.Community.from_sizes([3] * 20), q=0.05, p=0.7)
        >>> infected = model.sample(jax.random.key(0))
        >>> outcome = cgt.adaptive.run(jax.random.key(1), PriorAware(model, rounds=3), infected)
        >>> bool((outcome.calls == infected).all()), bool(outcome.rounds <= 3)
        (True, True)
    """

    model: Model
    max_pool_size: int | None = field(default=None, metadata=STATIC)
    rounds: int | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        check_model(self.model)
        if batch.batch_shape(self.model):
            raise UsageError("PriorAware takes one set of rates; use jax.vmap for several")
        if self.max_pool_size is not None:
            checks.integer("max_pool_size", self.max_pool_size, low=1)
        if self.rounds is not None:
            checks.integer("rounds", self.rounds, low=1)

    def stages(self, key: Array, active: Array) -> Stages:
        labels, q, p = self._rates()
        check_items(self, labels.size, active)
        if self.rounds is not None:
            search = FewRounds(opaque(labels), q, p, self.rounds, self.max_pool_size)
            (calls,) = yield (Stage(search, key, active),)
            return calls
        n = labels.size
        order = np.argsort(labels, kind="stable")
        # Arrange the active members in order; the others get no position and no hazard.
        position = jnp.where(active, (jnp.cumsum(active[order]) - 1)[np.argsort(order)], n)

        def arranged(values: Any, fill: float) -> Array:
            return (
                jnp.full(n, fill, jnp.asarray(values).dtype).at[position].set(values, mode="drop")
            )

        member_hazards = arranged(jnp.minimum(-jnp.log1p(-p), _MAX_HAZARD), 0)
        family, q = arranged(labels, n), arranged(q, 0)
        inside = _running(member_hazards)
        counts = jnp.bincount(family, length=n + 1)
        ends = jnp.cumsum(counts)[family]
        # The chance that a family is infected, if its earlier members are all healthy.
        spared = q * jnp.exp(inside[ends - counts[family]] - inside[:-1])
        chance = spared / jnp.maximum(1 - q + spared, 1e-30) * -jnp.expm1(-member_hazards)
        outside = _running(jnp.minimum(-jnp.log1p(-chance), _MAX_HAZARD))
        line = _Line(inside, outside, ends.astype(jnp.int32), self.max_pool_size or n)
        (calls,) = yield (Stage(line, key, jnp.arange(n) < active.sum(), position),)
        return calls[jnp.minimum(position, n - 1)]

    def _rates(self) -> tuple[np.ndarray, Array, Array]:
        """Each member's family, that family's ``q``, and the member's ``p``."""
        prior = prior_of(self.model)
        if prior.community is None or not prior.disjoint:
            risks = self.model.marginals
            return np.arange(risks.size), risks, jnp.ones_like(risks)
        labels = prior.community.labels
        q, p = (jnp.broadcast_to(rate, prior.n_families)[labels] for rate in (prior.q, prior.p))
        return labels, q, p * (1.0 if prior.risk is None else prior.risk)


def _running(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros(1), jnp.cumsum(values)])


class _Place(NamedTuple):
    low: Array  # everybody before it is classified
    high: Array  # if above low, [low, high) holds a case
    known: Array  # the end of the last family found to have a case
    stop: Array  # the next pool is [low, stop)
    size: Array
    found: Array


class _Line(NamedTuple):
    """The search of one pool a round. A hazard is -log of the chance that a run is all healthy."""

    inside: Array  # running hazard, for members of a family known to have a case
    outside: Array  # and for members of other families
    ends: Array
    cap: int

    def start(self, key: Array, active: Array) -> _Place:
        zero = jnp.int32(0)
        size = active.sum(dtype=jnp.int32)
        return self._aim(_Place(zero, zero, zero, zero, size, bits.pack(jnp.zeros_like(active))))

    def done(self, state: _Place) -> Array:
        return state.low >= state.size

    def propose(self, state: _Place) -> OnePool:
        return OnePool(bits.span(state.found, state.low, state.stop))

    def update(self, state: _Place, results: Array) -> _Place:
        low = jnp.where(results[0], state.low, state.stop)
        high = jnp.where(results[0], state.stop, state.high)
        case = high - low == 1
        after = low + case.astype(jnp.int32)
        found = state.found | bits.span(state.found, low, after)
        known = jnp.where(case, self.ends[low], state.known)
        return self._aim(state._replace(low=after, high=high, known=known, found=found))

    def calls(self, state: _Place) -> Array:
        return bits.unpack(state.found, self.ends.size)

    def _aim(self, state: _Place) -> _Place:
        """Choose the pool whose chance of being negative is nearest one half."""
        low = state.low
        known = state.known
        searching = state.high > state.low

        def potential(at: Array) -> Array:
            return self.inside[jnp.minimum(at, known)] + self.outside[jnp.maximum(at, known)]

        def hit(stop: Array) -> Array:
            return -jnp.expm1(potential(low) - potential(stop))

        wanted = jnp.where(searching, hit(state.high), 1.0) / 2
        last = jnp.where(searching, state.high - 1, jnp.minimum(state.size, low + self.cap))

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            short = hit(middle) < wanted
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        below, above = lax.fori_loop(
            0, math.ceil(math.log2(self.ends.size + 1)), halve, (low, last)
        )
        stop = jnp.where(wanted - hit(below) < hit(above) - wanted, below, above)
        # Where the rates say that there can be no case, halve by count.
        stop = jnp.where(wanted > 0, stop, (low + state.high) // 2)
        return state._replace(stop=jnp.maximum(jnp.minimum(stop, last), low + 1))
