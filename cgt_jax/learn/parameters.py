"""Rates as unconstrained numbers, for training with any optimiser."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.dispatch import map_settings

T = TypeVar("T")

_MARGIN = 1e-6


def unconstrain(rates: T) -> T:
    """The log-odds of every rate in a model, a ``Noise`` or any tree of them.

    Rates of 0 and 1 are moved 1e-6 inwards. The result is for an optimiser, not for ``decode``.

    Args:
        rates: A model, a ``Noise``, a ``CtAssay``, or any tree of them. A ``CtAssay``'s settings in
            cycles become logarithms.

    Returns:
        A tree of the same structure.
    """
    return map_settings(
        lambda x: jax.scipy.special.logit(jnp.clip(x, _MARGIN, 1 - _MARGIN)), _log, rates
    )


def constrain(free: T) -> T:
    """Undo ``unconstrain``: whatever an optimiser has done, the rates are valid.

    Args:
        free: What ``unconstrain`` gave, after any updates.

    Returns:
        A tree of the same structure.

    Examples:
        >>> float(constrain(0.0))
        0.5
    """
    return map_settings(jax.nn.sigmoid, jnp.exp, free)


def _log(x: Array) -> Array:
    return jnp.log(jnp.clip(x, _MARGIN, 1 / _MARGIN))
