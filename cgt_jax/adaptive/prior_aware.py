"""A zero-error search whose pools are positive about half the time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import OnePool, Stage, Stages, check_items
from cgt_jax.adaptive.rounds import FewRounds
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.engine import batch
from cgt_jax.models.base import Model, check_model, prior_of

_MAX_HAZARD = 10.0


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
    """The search itself. A hazard is minus the log of the chance that a run is all healthy."""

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
