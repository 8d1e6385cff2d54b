"""How members take the messages of a sharp pool rule, on which plain passes would not converge."""

import math

import jax.numpy as jnp

from cgt_jax.assays.evidence import Edges
from cgt_jax.base.numerics import MAX_RATIO
from cgt_jax.bp.lbp import LBPState, Links

_FIRST_MESSAGE = 2.0  # for ``GradualLinks``, which then allows 4.4, 7.3, 10.7 and so on
_GROWTH = 1.2
_MOST_MESSAGE = math.log(MAX_RATIO)


class TileLinks(Links):
    """With what the portable kernel asks of a whole tile."""

    def lagging(self, state: LBPState) -> Edges | None:
        """The ``messages`` of ``Watched``."""
        return None


class GradualLinks(TileLinks):
    """For a rule whose messages may be of any size. Each can grow only so far in one pass.

    Else the first guesses make every member certain, and certainty confirms itself. The limit on
    growth moves no fixed point. The bound keeps a message below the bound on a belief, from which
    it is taken out again.
    """

    def limited(self, new: Edges, old: Edges) -> Edges:
        lowest = jnp.maximum(_GROWTH * jnp.minimum(old, 0) - _FIRST_MESSAGE, -_MOST_MESSAGE)
        highest = jnp.minimum(_GROWTH * jnp.maximum(old, 0) + _FIRST_MESSAGE, _MOST_MESSAGE)
        return jnp.clip(new, lowest, highest)

    def lagging(self, state: LBPState) -> Edges:
        """Two opposed messages can grow together, and leave a belief still."""
        messages = [x.from_pools.reshape(-1, x.from_pools.shape[-1]) for x in state.edges()]
        return jnp.abs(jnp.concatenate(messages)) - 2 * _MOST_MESSAGE  # to grow is to approach 0
