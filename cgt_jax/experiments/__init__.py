"""Monte-Carlo studies: sweeps over a grid, and the planner."""

from cgt_jax.experiments.driver import sweep
from cgt_jax.experiments.planner import plan

__all__ = ["plan", "sweep"]
