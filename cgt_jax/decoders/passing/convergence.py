"""When a population has converged. Both kernels apply this test, to a tile before and after a pass.

A pass must move no member's probability by more than the tolerance. That alone is not enough, since
a probability near 0 or 1 looks still while its log-odds travel. So neither a member's log-odds nor
a damped message may come nearer to even odds by more than ``_MOST_APPROACH``.

Damping shortens every step, and not the way that is left. So both limits shrink with it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cgt_jax.decoders.passing.controls import Controls
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine.arithmetic import at_least, at_most
from cgt_jax.pooling.bounds import MAX_ODDS

_MOST_APPROACH = 2.0  # rounding alone moves log-odds above 14 by up to log 2 for each pool

_Rows = Float[Array, "rows lanes"]


class Watched(NamedTuple):
    """What the test reads of a state: log-odds, or odds in a CPU kernel."""

    beliefs: _Rows
    """Those of the members, in any order."""
    messages: _Rows | None = None
    """Damped messages, if they can lag behind beliefs that are still."""


class Limits(NamedTuple):
    """Each is a row with a value for each lane."""

    tolerance: Float[Array, "1 lanes"]
    margin: Float[Array, "1 lanes"] | None  # see ``Schedule.margin_at``
    approach: Float[Array, "1 lanes"]

    @classmethod
    def after(cls, schedule: Schedule, controls: Controls, passes: Int[Array, "*lanes"]) -> Limits:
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
