"""Monte-Carlo studies."""

from typing import TYPE_CHECKING

from cgt_jax.experiments.sweeps import sweep

if TYPE_CHECKING:
    from cgt_jax.planner.plan import plan

__all__ = ["plan", "sweep"]


def __getattr__(name: str) -> object:
    """The planner is built on this package, so it is imported when it is first used."""
    if name != "plan":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cgt_jax.planner.plan import plan

    return plan
