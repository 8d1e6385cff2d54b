"""Infections without families."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.base import checks
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.base import Model, Population, population_size
from cgt_jax.models.groups import Community
from cgt_jax.models.prior import Prior, Statistics


@pytree
@dataclass(frozen=True, eq=False)
class IndependentModel(Model):
    """Members are infected independently.

    Args:
        n_members: The size of the population.
        prevalence: The probability that a member is infected: a scalar or (..., members).

    Examples:
        >>> IndependentModel(2, [0.5, 0.25]).marginals.tolist()
        [0.5, 0.25]
    """

    n_members: int = field(metadata=STATIC)
    prevalence: Rate

    def __post_init__(self) -> None:
        n = checks.integer("n_members", self.n_members, low=1)
        assign(
            self, n_members=n, prevalence=checks.rate("prevalence", self.prevalence, n, "member")
        )

    def _prior(self) -> Prior:
        return IndependentPrior(self.n_members, background=self.prevalence)


@pytree
@dataclass(frozen=True, eq=False)
class IndependentPrior(Prior[Model]):
    keys = ("prevalence",)

    def named_rates(self) -> dict[str, Rate]:
        return {"prevalence": self.background}

    def statistics(self, members: Array, families: Array, routes: Array | None) -> Statistics:
        cases = members.sum(0)
        return {"prevalence": (cases, jnp.full_like(cases, self.n_members))}

    @classmethod
    def first_guess(cls, population: Population) -> dict[str, float]:
        return {"prevalence": 0.05}

    @classmethod
    def from_rates(cls, population: Population, rates: Mapping[str, Rate]) -> Model:
        return IndependentModel(population_size(population), rates["prevalence"])

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], community: Community, classes: np.ndarray | None
    ) -> Model | None:
        return cls.from_rates(community, table) if set(table) == set(cls.keys) else None
