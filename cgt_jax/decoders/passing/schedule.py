"""The settings of message passing that decide what is compiled. ``controls.py`` has the others."""

from __future__ import annotations

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cgt_jax.base.numerics import TINY
from cgt_jax.engine import batch
from cgt_jax.models.prior import Prior

KernelName = Literal["auto", "portable", "cpu"]

REVERSED_PASSES = 12  # the most that a gradient follows, where they should converge but do not
_TRACED_CAPACITY = 1024  # the passes that a derivative covers, if ``iterations`` is traced
_FAST_MARGIN = 0.7


class Schedule(NamedTuple):
    blocks: int
    kernel: KernelName
    lanes: int
    """The populations in a tile; 0 until ``for_batch`` has chosen, unless the decoder says."""
    coarse: bool
    """That of ``fast``: messages may be less exact, and convergence is judged with a margin."""
    margin_passes: int
    """The passes after which there is no margin."""
    most_passes: int | None
    """At least ``iterations``, if that is known and a derivative may be needed."""
    to_fixed_point: bool = False
    """Whether the passes are known to stop by convergence, if a derivative may be needed."""
    explaining: bool | None = False
    """Whether a coarse decoder may take one load to explain each reading; ``None`` if that waits
    for traced values, or differs between populations."""
    flooding: bool = False
    slowing: bool = False  # see ``Controls.weight``
    differentiated: bool = False
    """Whether JAX takes the derivative of these very passes."""

    @property
    def capacity(self) -> int:
        """The passes for which a derivative has room."""
        return self.most_passes or _TRACED_CAPACITY

    def for_batch(
        self, platform: str, populations: int, lane_bytes: int, one_lane: bool
    ) -> Schedule:
        """With the width of a tile. One of symbolic size is the whole batch."""
        lanes = batch.tile_width(populations, lane_bytes, jnp.result_type(float).itemsize, platform)
        if isinstance(populations, int):
            lanes = min(populations, self.lanes or (1 if one_lane else lanes))
        return self._replace(lanes=lanes)

    def first_reversed(
        self,
        converged: Bool[Array, " populations"],
        iterations: Int[Array, " populations"],
    ) -> Int[Array, " populations"] | None:
        """The pass from which each gradient is taken; ``None`` if all are taken from the start.

        Through messages that do not converge it grows with every pass, and would dominate a batch.
        """
        if not self.to_fixed_point:
            return None
        return jnp.where(converged, 0, jnp.maximum(iterations - REVERSED_PASSES, 0))

    def margin_at(self, passes: Array) -> Array:
        """A probability p may move by this times |2p - 1| more than the tolerance, and count as
        converged: a call that is far from one half is unlikely to change.
        """
        return jnp.where(passes <= self.margin_passes, _FAST_MARGIN * self.coarse, 0.0)

    def first_odds(self, prior: Prior) -> Float[Array, " lanes"]:
        """What every member tells its pools before its first turn, for a tile of a prior."""
        if self.flooding:
            return jnp.ones(1)
        prevalence = jnp.clip(prior.marginals().mean(0), TINY, 0.5)
        return prevalence / (1 - prevalence)
