"""Fitting rates to data. ``docs/learning.md`` describes it."""

from cgt_jax.learn.fitting import fit_results, fit_statuses
from cgt_jax.learn.pools import fit_pools
from cgt_jax.learn.rates import Fit, constrain, unconstrain

__all__ = ["Fit", "constrain", "fit_pools", "fit_results", "fit_statuses", "unconstrain"]
