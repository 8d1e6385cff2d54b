"""The built-in models, and building one from named rates, as sweeps and fitting do."""

from collections.abc import Mapping

from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Rate
from cgt_jax.models.base import Model, Population
from cgt_jax.models.combinatorial import CountedPrior
from cgt_jax.models.contact import ContactPrior
from cgt_jax.models.independent import IndependentPrior
from cgt_jax.models.overlapping import OverlappingPrior
from cgt_jax.models.prior import Prior
from cgt_jax.models.probabilistic import FamilyPrior

PRIORS: list[type[Prior]] = [
    OverlappingPrior,
    FamilyPrior,
    IndependentPrior,
    CountedPrior,
    ContactPrior,
]
"""A sweep's ``[model]`` table is offered to each in turn."""


def build_model(population: Population, rates: Mapping[str, Rate]) -> Model:
    """The model that suits a population, from its rates by name. Other names are ignored."""
    if "prevalence" in rates:
        return IndependentPrior.from_rates(population, rates)
    if (kind := _kind(population)) is IndependentPrior:
        raise UsageError("these rates are for families, so they need a community or a roster")
    if absent := [name for name in kind.first_guess(population) if name not in rates]:
        raise UsageError(
            f"this population needs the rates {', '.join(absent)}, but the model has "
            f"{', '.join(rates)}; check the roster"
        )
    return kind.from_rates(population, rates)


def first_guess(population: Population) -> Model:
    """A model to start a fit from."""
    return build_model(population, _kind(population).first_guess(population))


def _kind(population: Population) -> type[Prior]:
    return next((x for x in PRIORS if x.population is type(population)), IndependentPrior)
