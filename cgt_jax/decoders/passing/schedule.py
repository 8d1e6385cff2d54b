"""The order of message updates."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.models.prior import Prior
from cgt_jax.pooling.bounds import TINY


class Schedule(NamedTuple):
    """The decoder's static settings, with every default worked out. ``Controls`` has the rest."""

    blocks: int
    flooding: bool
    lanes: int
    slowing: bool  # see ``Controls.weight``
    capacity: int  # the passes for which a derivative has room
    margin: float = 0.0
    """A probability p may move by this times |2p - 1| more than the tolerance, and count as
    converged: a call that is far from one half is unlikely to change."""
    margin_passes: int = 2**30
    """The passes after which there is no margin."""

    def margin_at(self, passes: Array) -> Array:
        return jnp.where(passes <= self.margin_passes, self.margin, 0.0)

    def first_odds(self, prior: Prior) -> Float[Array, " lanes"]:
        """What every member tells its pools before its first turn, for a tile of a prior."""
        if self.flooding:
            return jnp.ones(1)
        prevalence = jnp.clip(prior.marginals().mean(0), TINY, 0.5)
        return prevalence / (1 - prevalence)
