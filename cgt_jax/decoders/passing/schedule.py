"""The order and the number of message updates."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.models.prior import Prior
from cgt_jax.pooling.bounds import TINY


class Schedule(NamedTuple):
    """The decoder's settings with every default worked out. All are static."""

    iterations: int
    tolerance: float
    stop_early: bool
    blocks: int
    damp_after: int
    flooding: bool
    lanes: int
    slowing: bool = False  # whether damping grows with the passes, so that nearly all converge

    @property
    def stride(self) -> int:
        """Passes between tests of convergence. A test costs a good part of a pass."""
        return 2 - self.iterations % 2 if self.stop_early else self.iterations

    @property
    def damps(self) -> bool:
        return self.damp_after < self.iterations

    def damped(self, new: Array, old: Array, passes: Array) -> Array:
        """New log-odds, which from ``damp_after`` passes on are averaged with the old."""
        if not self.damps:
            return new
        mixed = (new + old) / 2
        if self.slowing:
            mixed = old + (new - old) * jnp.clip(10 / (passes + 1).astype(float), 0.05, 0.5)
        return jnp.where(passes >= self.damp_after, mixed, new)

    def first_odds(self, prior: Prior) -> Float[Array, " lanes"]:
        """What every member tells its pools before its first turn, for a tile of a prior."""
        if self.flooding:
            return jnp.ones(1)
        prevalence = jnp.clip(prior.marginals().mean(0), TINY, 0.5)
        return prevalence / (1 - prevalence)
