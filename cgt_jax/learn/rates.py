"""The rates of a model and its noise: by name, as fitted, and as unconstrained numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.assays.binary import NOISE_RATES, Noise
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.assays.dispatch import map_settings
from cgt_jax.base.batch import inside_jit
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.models.base import Model, Population
from cgt_jax.models.catalogue import build_model

NOISE = NOISE_RATES
LOADS = "mean", "sd"  # of a ``CtAssay``, in cycles
OF_ASSAY = (*NOISE, *LOADS, "noise")  # the last is that of a ``CountAssay``
AMOUNTS = (*LOADS, "noise", "scale")  # what is fitted and is no probability
Fitted = Noise | CtAssay | CountAssay | ThresholdAssay
_NEVER = 1e-6  # a fitted chance of infection that stands for 0


@dataclasses.dataclass(frozen=True)
class Fit:
    """Fitted rates by name: ``q`` and ``p`` or ``prevalence``, and any rates of the noise.

    For overlapping communities they are ``background``, and ``q[kind]`` and ``p[kind]``. Those
    of a ``CtAssay`` are its ``mean`` and ``sd``, in cycles.
    """

    rates: dict[str, float]
    standard_errors: dict[str, float | None]
    """``None`` for a rate in ``unidentified``. Near 0 and 1, use ``intervals`` instead."""
    unidentified: tuple[str, ...]
    """Rates that the data do not pin down. Their values are arbitrary."""
    log_likelihood: float | None
    """Of known statuses; ``None`` for pooled results and for overlapping communities."""
    converged: bool
    intervals: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    """Each rate's 95% interval, from the profile likelihood. Unlike a standard error, it holds near
    0 and 1. It is (0, 1) for a rate in ``unidentified``; a model of format version 1 has none."""

    def model(self, population: Population) -> Model:
        """The fitted model for a community or, without families, for a number of members.

        Args:
            population: A community, groups, a number of members, or the ``ContactModel`` that the
                fit started from.

        Returns:
            The model.
        """
        return build_model(population, {k: x for k, x in self.rates.items() if k not in OF_ASSAY})

    def noise(self, assumed: Fitted | None = None) -> Fitted:
        """The ``assumed`` noise, with the fitted rates in place of its own.

        Args:
            assumed: The source of the rates that were not fitted; perfect tests by default, or
                ``CtAssay()`` if its settings were fitted.

        Returns:
            The noise.
        """
        return with_fitted(assumed, self.rates)


def without_cases(fit: Fit) -> str | None:
    """A warning, if the data gave no sign that anybody is ever infected."""
    sources = [
        name
        for name in fit.rates
        if name[0] == "q" or name in ("prevalence", "background", "initial")
    ]

    def may_be_zero(name: str) -> bool:
        if name in fit.intervals:
            return fit.intervals[name][0] == 0 and name not in fit.unidentified
        return fit.rates[name] < (fit.standard_errors.get(name) or 0)

    def is_nothing(name: str) -> bool:
        attack = fit.rates.get(f"p{name[1:]}", 1.0) if name[0] == "q" else 1.0
        return may_be_zero(name) or fit.rates[name] * attack < _NEVER

    if not all(map(is_nothing, sources)):
        return None
    return (
        "the data that were fitted show no sign of infection, so this model is unfit for decoding: "
        "it would put a real case down to test errors. Decode with the rates that you expect"
    )


def scalars(rates: Mapping[str, Any]) -> dict[str, float]:
    for name, rate in rates.items():
        if np.ptp(np.asarray(rate)) > 0:
            raise UsageError(f"one {name} is fitted for everybody, so its start must be one value")
    return {name: float(np.ravel(rate)[0]) for name, rate in rates.items()}


def with_fitted(assumed: Any, rates: Mapping[str, Any]) -> Any:
    """The ``assumed`` assay, with those of the rates that are an assay's."""
    fitted = {name: rates[name] for name in OF_ASSAY if name in rates}
    kind = CtAssay if fitted.keys() & LOADS else CountAssay if "noise" in fitted else Noise
    assay = assumed or kind()
    if foreign := [name for name in fitted if not hasattr(assay, name)]:
        raise UsageError(
            f"the fit has {' and '.join(foreign)}, which a {type(assay).__name__} has not"
        )
    return dataclasses.replace(assay, **fitted)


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


def check_concrete(name: str, *inputs: object) -> None:
    if is_traced(*inputs) or inside_jit():
        raise UsageError(
            f"{name} takes its steps in Python, so it cannot run inside jit, vmap or grad; call it "
            "in a loop, or differentiate log_likelihood"
        )
