"""Testing again where the posterior is in doubt."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.adaptive.protocol import Pools, check_items
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_kind, gives_numbers, recorded, unread
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.encoders import doubly_regular
from cgt_jax.models.base import Model, check_model, population_size
from cgt_jax.pooling.design import Design, from_slots, slots_of, without_members

_LOADS = 0.7 * 0.85 ** np.arange(40)  # the expected cases that may fill a pool, largest first
_WORTH_CONFIRMING = 0.05  # a likely case is retested if its doubt is this share of a pool's load
_CLEARED = 1e-12
_SLACK = 0.95  # pools are packed in one pass, which leaves them not quite full


def next_pools(probabilities: Rate, tests: int, max_pool_size: int | None = None) -> Design:
    """The next round's pools for one population, from its members' current probabilities.

    Members are taken in order of their chance of a wrong call. Likely cases are tested alone, and
    unlikely ones share pools, as small as the budget allows. No member is in two pools, and pools
    that are not needed stay empty.

    Args:
        probabilities: That each member is infected, (members,).
        tests: The most pools.
        max_pool_size: The most members in a pool.

    Returns:
        A design of ``tests`` pools.

    Examples:
        >>> next_pools([0.5, 0.0, 0.1, 0.1, 0.999], tests=2).to_scipy().toarray().tolist()
        [[1, 0, 0, 0, 0], [0, 0, 1, 1, 0]]
    """
    chances = jnp.asarray(checks.rate("probabilities", probabilities), float)
    if chances.ndim != 1:
        raise UsageError(
            f"probabilities must be those of one population, got shape {chances.shape}"
        )
    tests = checks.integer("tests", tests, low=1)
    cap = (
        chances.size if max_pool_size is None else checks.integer("max_pool_size", max_pool_size, 1)
    )
    doubt = jnp.minimum(chances, 1 - chances)
    order = jnp.argsort(-doubt)
    ranked = chances[order]
    # The lighter the pools, the more they tell: take the lightest load that the budget covers.
    loads = jnp.asarray(_LOADS, float)[:, None]
    wanted = (ranked[None] < 0.5) | (1 - ranked[None] > _WORTH_CONFIRMING * loads)
    shares = jnp.maximum(ranked[None] / loads, 0.0 if max_pool_size is None else 0.999 / cap)
    shares = jnp.where(wanted & (ranked[None] > _CLEARED), jnp.where(shares > 0.5, 1.0, shares), 0)
    load = shares[jnp.maximum((shares.sum(1) <= _SLACK * tests).sum() - 1, 0)]

    def place(open_pool: Any, load: Array) -> tuple[Any, Array]:
        used, current, filled, size = open_pool
        alone = load > 0.5
        shared = ~alone & (load > 0)
        fresh = shared & ((filled + load > 1) | (size >= cap))
        current = jnp.where(fresh, used, current)
        filled = jnp.where(alone, filled, jnp.where(fresh, 0, filled) + load)
        size = jnp.where(fresh, 0, size) + shared.astype(jnp.int32)
        return (used + (alone | fresh).astype(jnp.int32), current, filled, size), jnp.where(
            alone, used, current
        )

    zero = jnp.int32(0)
    pools = lax.scan(place, (zero, zero, jnp.asarray(2.0, float), zero), load)[1]
    pools = jnp.where(load > 0, jnp.minimum(pools, tests), tests)
    return from_slots(jnp.zeros_like(pools).at[order].set(pools)[None], tests)


class _Rounds(NamedTuple):
    round: Array
    active: Array
    first: Design
    later: Array  # (rounds - 1, members): each member's test in each later round
    results: Array
    probabilities: Array


@pytree
@dataclass(frozen=True, eq=False)
class Retest:
    """A few rounds under noise: decode, choose the next pools from the posterior, decode them all.

    Attributes:
        model: The prior.
        tests: The tests of each round, such as ``(120, 50, 30)``.
        noise: The assay that the decoder assumes. With a ``CtAssay`` it decodes from Ct values.
        weight: Pools for each member in round 1, which is doubly regular.
        max_pool_size: A limit for the later rounds; ``weight`` sets the size of round 1's pools.
        decoder: It must give probabilities. By default it is that of ``decode``, chosen anew for
            each population and round. ``LBP()`` takes half the time, and makes 1 to 5% more errors.
    """

    model: Model
    tests: Sequence[int] = field(metadata=STATIC)
    noise: Assay | None = None
    _: KW_ONLY
    weight: int = field(default=2, metadata=STATIC)
    max_pool_size: int | None = field(default=None, metadata=STATIC)
    decoder: Decoder | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        check_model(self.model)
        if self.noise is not None:
            check_kind(self.noise)
        tests = checks.integers("tests", self.tests, low=1)
        if tests.ndim != 1 or tests.size < 2:
            raise UsageError(f"tests must list two or more rounds, got {self.tests}")
        assign(self, tests=tuple(tests.tolist()))
        checks.integer("weight", self.weight, 1, self.tests[0])

    @property
    def takes_readings(self) -> bool:
        """Whether the assay gives numbers, and not just yes or no."""
        return gives_numbers(self.noise, population_size(self.model))

    def start(self, key: Array, active: Array) -> _Rounds:
        n = population_size(self.model)
        total = sum(self.tests)
        check_items(self, n, active)
        first = without_members(doubly_regular(key, n, self.tests[0], self.weight), ~active)
        later = jnp.full((len(self.tests) - 1, n), total, jnp.int32)
        return _Rounds(
            jnp.int32(0), active, first, later, unread(self.noise, n, total), jnp.zeros(n)
        )

    def done(self, state: _Rounds) -> Array:
        return state.round == len(self.tests)

    def propose(self, state: _Rounds) -> Pools:
        slots = slots_of(self._design(state))
        total = sum(self.tests)
        return Pools(
            from_slots(jnp.where(self._round_of(slots) == state.round, slots, total), total)
        )

    def update(self, state: _Rounds, results: Array) -> _Rounds:
        design = self._design(state)
        total = sum(self.tests)
        run = design.pool_sizes > 0
        now = run & (self._round_of(jnp.arange(total)) == state.round)
        results = recorded(state.results, now, results, self.noise)
        chances = decode(design, results, self.model, self.noise, self.decoder, mask=run).members
        chances = jnp.where(state.active, chances, 0.0)
        pools = slots_of(next_pools(chances, max(self.tests[1:]), self.max_pool_size))[0]
        # After the last round there is no row to write, and the pools are dropped.
        counts = jnp.array(self.tests)
        tests = jnp.where(
            pools < counts[state.round + 1], jnp.cumsum(counts)[state.round] + pools, total
        )
        later = state.later.at[state.round].set(tests.astype(jnp.int32), mode="drop")
        return _Rounds(state.round + 1, state.active, state.first, later, results, chances)

    def calls(self, state: _Rounds) -> Array:
        return state.probabilities > 0.5

    def _design(self, state: _Rounds) -> Design:
        first = slots_of(state.first)
        total = sum(self.tests)
        first = jnp.where(first < self.tests[0], first, total)
        return from_slots(jnp.concatenate([first, state.later]), total)

    def _round_of(self, tests: Array) -> Array:
        return jnp.searchsorted(np.cumsum(self.tests), tests, "right", method="compare_all")
