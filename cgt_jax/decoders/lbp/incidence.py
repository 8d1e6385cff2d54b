"""Gathering the values of each member's pools, for a tile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.base.numerics import floored_log
from cgt_jax.decoders.lbp.graph import LBPGraph
from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_most

T = TypeVar("T")

PoolRows = Float[Array, "pools lanes"]
MemberRows = Float[Array, "blocks size lanes"]


class TileIncidence(NamedTuple):
    """An ``Incidence`` whose sets are the table (blocks, width, size) and any overflow list."""

    graph: LBPGraph

    def least(self, pools: PoolRows, none: float) -> MemberRows:
        least = functools.reduce(at_most, self._by_slot(pools, none))
        if overflow := self.graph.overflow:
            margins = _each_lane(overflow.positions.max, self._overflow(none - pools))
            least = at_most(least, none - self._in_blocks(margins))
        return least

    def total(self, pools: PoolRows) -> MemberRows:
        total = functools.reduce(jnp.add, self._by_slot(pools, 0.0))
        if overflow := self.graph.overflow:
            total += self._in_blocks(_each_lane(overflow.positions.sum, self._overflow(pools)))
        return total

    def product(self, edges: Sequence[Array]) -> MemberRows:
        table = edges[0]
        product = functools.reduce(jnp.multiply, (table[:, k] for k in range(table.shape[1])))
        if overflow := self.graph.overflow:
            logs = _each_lane(overflow.positions.sum, floored_log(edges[1]))
            product *= self._in_blocks(jnp.exp(logs))
        return product

    def map_edges(
        self, function: Callable[[Callable[[Array], Array], Array], T], members: MemberRows
    ) -> list[T]:
        def table(pools: PoolRows) -> Array:
            return rows.gather(rows.with_dummy(pools, 0), self.graph.layout.slots)

        found = [function(table, members[:, None])]
        if overflow := self.graph.overflow:
            of_members = _each_lane(
                overflow.positions.spread, members.reshape(-1, members.shape[-1])
            )
            found.append(function(self._overflow, of_members))
        return found

    def _by_slot(self, pools: PoolRows, none: float) -> list[MemberRows]:
        table = rows.stored(rows.with_dummy(pools, none))
        slots = self.graph.layout.slots
        return [rows.gather(table, slots[:, k]) for k in range(slots.shape[1])]

    def _overflow(self, pools: PoolRows) -> Float[Array, "edges lanes"]:
        assert self.graph.overflow is not None
        return _each_lane(self.graph.overflow.pools.spread, pools)

    def _in_blocks(self, positions: Float[Array, "positions lanes"]) -> MemberRows:
        return positions.reshape(*self.graph.layout.members.shape, -1)


def _each_lane(function: Callable[[Array], Array], tile: Array) -> Array:
    return jax.vmap(function, -1, -1)(tile)
