"""The settings of message passing: ``Controls`` are data, and a ``Schedule`` is compiled."""

from __future__ import annotations

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cgt_jax.base import batch, checks
from cgt_jax.base.numerics import MAX_ODDS, TINY, at_least, at_most
from cgt_jax.base.pytree import library_for
from cgt_jax.models.prior import Prior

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
        usual = min(max(5e-3 * (n_members / 1000) ** 2, 1e-5), 1e-3)
        xp = library_for(iterations, tolerance, damp_after, damping)
        passes = xp.asarray(iterations, np.int32)
        after = xp.asarray(NEVER if damp_after is None else damp_after, np.int32)
        change = xp.asarray(usual if tolerance is None else tolerance, float)
        weight = xp.asarray(damping, float)
        valid = (passes >= 1) & (after >= 1) & checks.is_rate(change) & is_damping(weight)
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

    def adjoint_tolerance(
        self, passes: Int[Array, " lanes"], slack: float = 1
    ) -> Float[Array, " lanes"]:
        """The relative change at which a gradient's adjoints stop, if messages took ``passes``.

        Where messages converged slowly, so do the adjoints, and a small change hides a large error.
        """
        strictness = jnp.clip((_QUICK_PASSES / passes.astype(float)) ** 2, 0.05, 1.0)
        tolerance = strictness * jnp.minimum(slack * self.tolerance[0], _LOOSEST_TOLERANCE)
        return jnp.maximum(tolerance, _TIGHTEST_TOLERANCE * float(jnp.finfo(tolerance.dtype).eps))


def is_damping(weight: Array) -> Array:
    return (weight >= 0) & (weight < 1)


def damped(new: Array, old: Array, weight: Float[Array, ""]) -> Array:
    return (1 - weight) * new + weight * old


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
    """That of ``fast``: convergence is judged with a margin, and one load may explain a Ct."""
    margin_passes: int
    """The passes after which there is no margin."""
    most_passes: int | None
    """At least ``iterations``, if that is known and a derivative may be needed."""
    to_fixed_point: bool = False
    """Whether the passes are known to stop by convergence, if a derivative may be needed."""
    explaining: bool = False
    """Whether a coarse decoder takes one load to explain each reading."""
    flooding: bool = False
    slowing: bool = False  # see ``Controls.weight``
    differentiated: bool = False
    """Whether JAX takes the derivative of these very passes."""
    in_pairs: bool = False
    """Whether ``iterations`` is known to be even. An accelerator then waits once in two passes."""
    longest: int | None = None
    """At least the members of one block in any pool, if known. An accelerator sums them at once."""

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
        return self._replace(lanes=lanes, in_pairs=self.in_pairs and platform != "cpu")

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


# When a population has converged. Both kernels apply this test, to a tile before and after a pass.
#
# A pass must move no member's probability by more than the tolerance. That alone is not enough,
# since a probability near 0 or 1 looks still while its log-odds travel. So neither a member's
# log-odds nor a damped message may come nearer to even odds by more than ``_MOST_APPROACH``.
#
# Damping shortens every step, and not the way that is left. So both limits shrink with it.

_MOST_APPROACH = 2.0  # rounding alone moves log-odds above 14 by up to log 2 for each pool

_Rows = Float[Array, "rows lanes"]


class Watched(NamedTuple):
    """What the test reads of a state: log-odds, or odds in a CPU kernel."""

    beliefs: _Rows
    """Those of the members, in any order."""
    messages: _Rows | None = None
    """Damped messages, if they can lag behind beliefs that are still."""


class Tolerances(NamedTuple):
    """Each is a row with a value for each lane."""

    tolerance: Float[Array, "1 lanes"]
    margin: Float[Array, "1 lanes"] | None  # see ``Schedule.margin_at``
    approach: Float[Array, "1 lanes"]

    @classmethod
    def after(
        cls, schedule: Schedule, controls: Controls, passes: Int[Array, "*lanes"]
    ) -> Tolerances:
        """For the last of so many passes. The tolerance is meant for a damping of up to a half."""
        step = jnp.minimum(2 * (1 - controls.weight(passes - 1, schedule.slowing)), 1.0)[None]
        tolerance = controls.tolerance * step
        if not schedule.coarse:
            return cls(tolerance, None, _MOST_APPROACH * step)
        margin = schedule.margin_at(passes).reshape(1, -1) * step
        return cls(tolerance, margin, jnp.where(margin > 0, jnp.inf, _MOST_APPROACH * step))

    def met_by_logits(self, before: Watched, after: Watched) -> Bool[Array, " lanes"]:
        def approaching(old: _Rows, new: _Rows) -> Bool[Array, "rows lanes"]:
            return jnp.where(old < 0, new - old, old - new) > self.approach

        old = jax.nn.sigmoid(before.beliefs)
        new = jax.nn.sigmoid(after.beliefs)
        allowed = self.tolerance
        if self.margin is not None:
            allowed += self.margin * jnp.abs(2 * new - 1)
        moved = (~(jnp.abs(new - old) <= allowed) | approaching(before.beliefs, after.beliefs)).any(
            0
        )
        if before.messages is not None and after.messages is not None:
            moved |= approaching(before.messages, after.messages).any(0)
        return ~moved

    def met_by_odds(self, before: Watched, after: Watched) -> Bool[Array, " lanes"]:
        """The same, in arithmetic alone: an excess above 0 stands for a limit that is not met."""
        shrunk = jnp.exp(-self.approach)

        def approach_excess(old: _Rows, new: _Rows) -> _Rows:
            return jnp.where(old < 1, new * shrunk - old, old * shrunk - new)

        old = at_most(before.beliefs, MAX_ODDS)
        new = at_most(after.beliefs, MAX_ODDS)
        allowed = self.tolerance * (1 + new)
        if self.margin is not None:
            allowed += self.margin * jnp.abs(new - 1)
        excess = jnp.abs(new - old) - allowed * (1 + old)
        moved = (at_least(excess, approach_excess(before.beliefs, after.beliefs)) > 0).any(0)
        if before.messages is not None and after.messages is not None:
            moved |= (approach_excess(before.messages, after.messages) > 0).any(0)
        return ~moved
