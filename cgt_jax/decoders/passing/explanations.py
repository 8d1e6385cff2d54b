"""The pools' side of a test whose reading one load explains: a noisy OR, in odds, for a tile.

Each edge tells its pool the odds that it explains the reading. With T the pool's floor plus the
others' odds, U = T + T^2 / 2 are the odds that it is explained without this edge. A node that
explains the pool to the degree e then has the gain 1 + e / U.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_least, at_most, divide
from cgt_jax.engine.segments import Segments

MOST_GAINS = 1e15  # of all of a node's pools together
_MOST_CHANCE = 0.999  # so that an edge's own odds can be taken out of a pool's total again
_ROUNDING = 2e-7  # of that total

Rows = Float[Array, "*rows lanes"]
"""As in any tile. A table of pools or of families has a dummy last row."""


class Explanations(NamedTuple):
    """What some edges last sent to their pools."""

    chances: Rows
    totals: Rows  # of their odds

    @classmethod
    def of(cls, edges: Segments, chances: Rows) -> Explanations:
        chances = at_most(chances, _MOST_CHANCE)
        return cls(chances, edges.sum_tile(_odds(chances)))

    def gains(self, edges: Segments, totals: Rows, explains: Sequence[Rows]) -> list[Rows]:
        """Each node's gain on these edges, given the pools' floors plus all edges' odds."""
        total = rows.gather(rows.stored(totals), edges.ids)
        # The subtraction cancels if this edge dominates its pool, so bound what is left.
        others = at_least(total - _odds(self.chances), _ROUNDING * total)
        need = jax.lax.optimization_barrier(1 / (others * (1 + others / 2)))
        return [1 + degree * need for degree in explains]


def explaining_chances(
    node_odds: Sequence[Rows], gains: Sequence[Rows], explains: Sequence[Rows]
) -> Rows:
    """That each edge explains its pool, from its nodes' odds without that pool's gains."""
    without = [divide(odds, gain) for odds, gain in zip(node_odds, gains, strict=True)]
    return divide(dot(without, explains), sum(without, jnp.ones(())))


def dot(first: Sequence[Rows], second: Sequence[Rows]) -> Rows:
    return functools.reduce(jnp.add, (x * y for x, y in zip(first, second, strict=True)))


def _odds(chances: Rows) -> Rows:
    return chances / (1 - chances)
