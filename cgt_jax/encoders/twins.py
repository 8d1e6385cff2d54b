"""Giving other pools to *twins*: members with the same pools, whom no result can tell apart."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, UInt32

from cgt_jax.base.matching import first_alike, scramble
from cgt_jax.base.pytree import is_traced

Slots = Int[Array, "width members"]

_NEVER = 1e-6  # pairs of twins in a design, on average
# Only a design that takes nearly every set of pools needs more than a few dozen rounds.
_MOST_MOVES, _FEWEST_ROUNDS, _MOST_ROUNDS = 2**23, 200, 30_000

_kept = contextvars.ContextVar("twins_kept", default=False)


@contextlib.contextmanager
def twins_kept() -> Iterator[None]:
    """Draw designs as they were drawn for the chunks that journals stored before version 0.6."""
    token = _kept.set(True)
    try:
        yield
    finally:
        _kept.reset(token)


def twin_share(n: int, tests: int, weight: int) -> float:
    """An upper estimate of the share of members who have a twin in a first draw."""
    return min(n * (weight / tests) ** weight, 1.0)


def without_twins(
    key: PRNGKeyArray, slots: Slots, tests: ArrayLike, weight: ArrayLike, regular: bool = False
) -> Slots:
    """The design is left as it is if it has no twins, or more members than sets of pools.

    Only the first ``weight`` rows count. If ``regular``, the pools keep their sizes.
    """
    n = slots.shape[1]
    rare = not is_traced(tests, weight) and n * twin_share(n, int(tests), int(weight)) < _NEVER  # type: ignore[arg-type]
    if rare or _kept.get():
        return slots
    return _separate(key, slots, jnp.int32(tests), jnp.int32(weight), regular)


@jax.jit(static_argnums=4)
def _separate(key: PRNGKeyArray, slots: Slots, tests: Array, weight: Array, regular: bool) -> Slots:
    """In each round a twin trades one of its pools for another, or with a partner."""
    width, n = slots.shape
    members, rows = jnp.arange(n, dtype=jnp.int32), jnp.arange(width, dtype=jnp.int32)[:, None]
    counted = rows < weight
    seed = jax.random.bits(jax.random.fold_in(key, 1), (), jnp.uint32)

    def keys_of(slots: Slots) -> list[UInt32[Array, " members"]]:
        real = counted & (slots < tests)
        return [jnp.where(real, scramble(scramble(slots), k), 0).sum(0, jnp.uint32) for k in (1, 2)]

    def move(state: tuple[Array, Slots, Array]) -> tuple[Array, Slots, Bool[Array, ""]]:
        count, slots, _ = state

        def draw(items: Array, stream: int, below: ArrayLike) -> Array:
            bits = scramble(scramble(items, seed), 3 * count + stream)
            return (bits % jnp.uint32(below)).astype(jnp.int32)

        traded = rows == draw(members, 0, weight)[None]
        partners = (draw(jnp.int32(0), 1, n) - members) % n
        given_up = jnp.where(traded, slots, 0).sum(0, jnp.int32)
        taken = given_up[partners] if regular else draw(members, 2, tests)
        possible = ~(counted & (slots == taken[None])).any(0)
        proposed = jnp.where(traded, taken[None], slots)

        both = keys_of(jnp.concatenate([slots, proposed], 1) if regular else slots)
        firsts = first_alike(jnp.ones(both[0].size, bool), *both)
        twins = firsts[:n] != members
        possible &= regular | (given_up < tests) | (count > _FEWEST_ROUNDS // 2)  # weights stay
        moves = twins & possible
        if regular:  # no trade may leave fewer distinct sets
            gain = (firsts[n:] >= n).astype(jnp.int32) - (~twins).astype(jnp.int32)
            moves = (moves | moves[partners]) & possible & possible[partners]
            moves &= gain + gain[partners] >= 0
        return count + 1, jnp.where(moves[None], proposed, slots), twins.any()

    fewer = jnp.minimum(weight, tests - weight)
    sets = jnp.where(rows < fewer, (tests - rows).astype(float) / (rows + 1).astype(float), 1)
    rounds = min(max(_MOST_MOVES // n, _FEWEST_ROUNDS), _MOST_ROUNDS)
    start = jnp.uint32(0), slots, sets.prod() > n - 0.5
    return lax.while_loop(lambda state: state[2] & (state[0] < rounds), move, start)[1]
