"""Individual testing and Dorfman's two rounds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cgt_jax.adaptive.protocol import Pools, Stage, Stages
from cgt_jax.base import checks
from cgt_jax.base.pytree import STATIC, pytree


class _Round(NamedTuple):
    flags: Array  # the items to test, and afterwards those that were positive
    done: Array


@pytree
@dataclass(frozen=True)
class Individual:
    """Test everybody alone, in one round."""

    def start(self, key: Array, active: Array) -> _Round:
        return _Round(active, ~active.any())

    def done(self, state: _Round) -> Array:
        return state.done

    def propose(self, state: _Round) -> Pools:
        n = state.flags.size
        return Pools.of(jnp.where(state.flags, jnp.arange(n), n), n)

    def update(self, state: _Round, results: Array) -> _Round:
        return _Round(results, jnp.bool_(True))

    def calls(self, state: _Round) -> Array:
        return state.flags


@pytree
@dataclass(frozen=True)
class Dorfman:
    """Test pools of ``pool_size`` consecutive members, then each member of a positive pool.

    Args:
        pool_size: The members of each pool of the first round.

    References:
        Dorfman, "The detection of defective members of large populations".
    """

    pool_size: int = field(metadata=STATIC)

    def __post_init__(self) -> None:
        checks.integer("pool_size", self.pool_size, low=1)

    def stages(self, key: Array, active: Array) -> Stages:
        count = -(-active.size // self.pool_size)
        pool = jnp.where(active, (jnp.cumsum(active) - 1) // self.pool_size, count)
        sizes = jnp.bincount(pool, length=count)
        (positive,) = yield (Stage(Individual(), key, sizes > 0, pool),)
        suspect, alone = active & positive[pool], sizes[pool] == 1
        (confirmed,) = yield (Stage(Individual(), key, suspect & ~alone),)
        return confirmed | (suspect & alone)
