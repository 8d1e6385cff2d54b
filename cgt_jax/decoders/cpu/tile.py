"""What ``lanes.py`` needs of a CPU kernel, and the steps that such kernels have in common."""

from __future__ import annotations

import functools
from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Float, Int, PyTree

from cgt_jax.decoders.cpu import pools, storage
from cgt_jax.decoders.passing.convergence import Watched
from cgt_jax.engine.arithmetic import per_lane

Ages = Int[Array, " lanes"]
"""The passes that each lane's population has had."""


class TileState(NamedTuple):
    carry: PyTree  # what one pass hands to the next, apart from the blocks' memories
    buffers: dict[str, Array]  # see ``memory.py``; ``"beliefs"`` holds the members' odds


class TileKernel(Protocol):
    """A graph with one tile's inputs. Lanes are on the last axis of every array."""

    def start(self) -> TileState:
        """Room for the messages. A lane's first pass ignores what it holds."""

    def step(
        self, state: TileState, clock: Int[Array, ""], age: Ages, /
    ) -> tuple[TileState, PyTree]:
        """Give every block one turn, in pass number ``clock``; with any record of the turns."""

    def watched(self, state: TileState, /) -> Watched:
        """The odds by which convergence is judged."""


def kept(age: Ages) -> Float[Array, " lanes"]:
    """0 on a lane's first pass, else 1."""
    return (age > 0).astype(float)


def restarted(last: Array, first: Array, age: Ages) -> Array:
    """``first`` on a lane's first pass, else ``last``; by arithmetic, since a select is slower."""
    weight = per_lane(kept(age), last)
    return last * weight + first * (1 - weight)


def joined(block_odds: Float[Array, "blocks pools lanes"]) -> Float[Array, "pools lanes"]:
    """The odds that each pool is hit, from the odds that each block hits it."""
    return functools.reduce(pools.join, list(block_odds))


def with_block_odds(block_odds: Array, block: Array | int, edges: Array, odds: Array) -> Array:
    """A block's odds are worked out afresh on each turn, so that rounding does not build up."""
    return storage.write(block_odds, block, storage.collect_odds(block_odds.shape[1], edges, odds))
