"""Monte-Carlo studies."""

from cgt_jax.experiments.planner import plan
from cgt_jax.experiments.sweeps import sweep

__all__ = ["plan", "sweep"]
