"""The loop in which each block of members takes its turn, for a tile."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from cgt_jax.base.rows import Segments
from cgt_jax.bp.graph import LBPGraph

T = TypeVar("T")
Given = TypeVar("Given")
Block = TypeVar("Block")


class Totals(NamedTuple):
    """One block's part of the sums of the messages into each pool, and into each family."""

    pools: Float[Array, "..."]
    families: Float[Array, "..."]


class Turn(NamedTuple):
    """One block's number and edges, and every block's totals as its turn begins."""

    number: Int[Array, ""]
    pools: Segments
    families: Segments
    totals: Sequence[Totals]

    def totals_with(self, families: Array) -> list[Totals]:
        """The totals, once this block has sent its families new messages."""
        return [
            part._replace(families=jnp.where(self.number == k, families, part.families))
            for k, part in enumerate(self.totals)
        ]


def take_turns(
    graph: LBPGraph,
    renew: Callable[[Turn, Given, Block], Block],
    given: Given,
    blocks: Sequence[Block],
    totals_of: Callable[[Block], Totals],
) -> tuple[Block, ...]:
    """Renew the state of each block in order. The arrays of ``given`` have blocks first.

    Unless the graph unrolls them, the turns are compiled once for all blocks. The loop must be
    outside any map over lanes, which would move them to the front.
    """
    count = len(blocks)
    edges = list(zip(graph.pools, graph.families, strict=True))
    if graph.unroll or count == 1:
        new = list(blocks)
        for k, own in enumerate(_unstacked(given, count)):
            turn = Turn(jnp.int32(k), *edges[k], [totals_of(block) for block in new])
            new[k] = renew(turn, own, new[k])
        return tuple(new)

    def one_turn(
        totals: Totals, inputs: tuple[Array, tuple[Segments, Segments], Given, Block]
    ) -> tuple[Totals, Block]:
        number, own_edges, own, old = inputs
        block = renew(Turn(number, *own_edges, _unstacked(totals, count)), own, old)
        totals = jax.tree.map(
            lambda every, part: lax.dynamic_update_index_in_dim(every, part, number, 0),
            totals,
            totals_of(block),
        )
        return totals, block

    stack = _stacked(blocks)
    numbers = jnp.arange(count, dtype=jnp.int32)
    _, stack = lax.scan(one_turn, totals_of(stack), (numbers, _stacked(edges), given, stack))
    return tuple(_unstacked(stack, count))


def _stacked(trees: Sequence[T]) -> T:
    stack: T = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
    return stack


def _unstacked(stack: T, count: int) -> list[T]:
    return [jax.tree.map(itemgetter(k), stack) for k in range(count)]
