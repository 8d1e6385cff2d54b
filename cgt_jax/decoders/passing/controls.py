"""The settings of message passing that are data, so that changing them compiles nothing."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int

from cgt_jax.base import validity
from cgt_jax.base.pytree import library_for

NEVER = np.iinfo(np.int32).max

_QUICK_PASSES = 5
_LOOSEST_TOLERANCE = 0.005  # of adjoints
_TIGHTEST_TOLERANCE = 100  # times the precision


class Controls(NamedTuple):
    """Each may differ between populations. The methods are for a tile, and give one row."""

    iterations: Int[Array, "..."]
    tolerance: Float[Array, "..."]
    stop_early: Bool[Array, "..."]
    damp_after: Int[Array, "..."]
    damping: Float[Array, "..."]
    valid: Bool[Array, "..."]  # false where a traced setting was out of range

    @classmethod
    def of(
        cls,
        iterations: ArrayLike,
        tolerance: ArrayLike | None,
        damp_after: ArrayLike | None,
        damping: ArrayLike,
        n_members: int,
    ) -> Controls:
        """From a decoder's settings, with the defaults worked out."""
        usual = min(max(5e-3 * (n_members / 1000) ** 2, 1e-5), 5e-3)
        xp = library_for(iterations, tolerance, damp_after, damping)
        passes = xp.asarray(iterations, np.int32)
        after = xp.asarray(NEVER if damp_after is None else damp_after, np.int32)
        change = xp.asarray(usual if tolerance is None else tolerance, float)
        weight = xp.asarray(damping, float)
        valid = (passes >= 1) & (after >= 1) & validity.is_rate(change) & is_damping(weight)
        return cls(
            xp.maximum(passes, 1).astype(np.int32),
            xp.where(change > 0, change, usual),
            change != 0,
            after,
            xp.where(valid, weight, 0.5),
            valid,
        )

    def stride(self) -> Int[Array, ""]:
        """The passes between tests of convergence, since a test costs a good part of a pass."""
        most = self.iterations.max()
        fixed = ~self.stop_early.any() & (self.iterations.min() == most)
        return jnp.where(fixed, most, 2 - (self.iterations % 2).max())

    def finished(self, converged: Bool[Array, " lanes"], passes: Int[Array, " lanes"]) -> Array:
        """With an even limit, a population stops only after an even number of passes."""
        limit = self.iterations[0]
        due = self.stop_early[0] & ((limit % 2 == 1) | (passes % 2 == 0))
        return (converged & due) | (passes >= limit)

    def weight(self, passes: Int[Array, "*lanes"], slowing: bool = False) -> Float[Array, " lanes"]:
        """That of a message's old value, in the pass after ``passes``.

        With ``slowing`` it grows from the 20th pass on, so that nearly all populations converge.
        """
        weight = self.damping[0]
        if slowing:
            weight = 1 - (1 - weight) * jnp.clip(20 / (passes + 1).astype(float), 0.1, 1.0)
        return jnp.where(passes >= self.damp_after[0], weight, 0.0)

    def adjoint_tolerance(self, passes: Int[Array, " lanes"]) -> Float[Array, " lanes"]:
        """The relative change at which a gradient's adjoints stop, if messages took ``passes``.

        Where messages converged slowly, so do the adjoints, and a small change hides a large error.
        """
        strictness = jnp.clip((_QUICK_PASSES / passes.astype(float)) ** 2, 0.05, 1.0)
        tolerance = strictness * jnp.minimum(self.tolerance[0], _LOOSEST_TOLERANCE)
        return jnp.maximum(tolerance, _TIGHTEST_TOLERANCE * float(jnp.finfo(tolerance.dtype).eps))


def is_damping(weight: Array) -> Array:
    return (weight >= 0) & (weight < 1)


def damped(new: Array, old: Array, weight: Float[Array, ""]) -> Array:
    return (1 - weight) * new + weight * old
