"""Building a model from named rates, as sweeps, fitting and the commands do."""

from __future__ import annotations

from collections.abc import Mapping

from cgt_jax.assays.binary import Noise
from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Rate
from cgt_jax.models.base import IndependentModel, Model, ProbabilisticModel
from cgt_jax.models.groups import Community, Structure
from cgt_jax.models.overlapping import Groups, OverlappingModel

_MODELS: dict[type, type] = {Community: ProbabilisticModel, Groups: OverlappingModel}


def build_model(population: int | Structure, rates: Mapping[str, Rate]) -> Model:
    """The model that suits a population, from its rates by name. Other names are ignored."""
    if "prevalence" in rates:
        return IndependentModel._from_rates(population, rates)
    if type(population) not in _MODELS:
        raise UsageError("these rates are for families, so they need a community or a roster")
    if absent := [name for name in first_rates(population) if name not in rates]:
        given = ", ".join(name for name in rates if name not in Noise._RATES)
        raise UsageError(
            f"this population needs the rates {', '.join(absent)}, but the model has "
            f"{given}; check the roster"
        )
    return _MODELS[type(population)]._from_rates(population, rates)  # type: ignore[attr-defined]


def first_rates(population: int | Structure) -> dict[str, float]:
    """The rates that a population's model has, each with a first guess."""
    return _MODELS.get(type(population), IndependentModel)._first_guess(population)  # type: ignore[attr-defined]
