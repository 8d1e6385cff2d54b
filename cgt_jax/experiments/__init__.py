"""Monte-Carlo studies: sweeps over a grid, and the planner."""

from cgt_jax.experiments.planner import plan
from cgt_jax.experiments.study import sweep

__all__ = ["plan", "sweep"]
