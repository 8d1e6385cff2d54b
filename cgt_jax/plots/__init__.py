"""Figures. Matplotlib is loaded only when one is drawn."""

from cgt_jax.plots.curves import curves
from cgt_jax.plots.designs import design, plate_map
from cgt_jax.plots.outcomes import calibration, roc, screening

__all__ = ["calibration", "curves", "design", "plate_map", "roc", "screening"]
