"""A user's assay, as the rest of the package sees it."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from cgt_jax.assays.base import Assay, AssayBase, traits_of_class
from cgt_jax.assays.evidence import Traits
from cgt_jax.assays.scored import PoolRule
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.pooling.design import Design


@dataclass(frozen=True)
class External(AssayBase):
    """Only its public methods count, even if it is a subclass of a built-in assay."""

    assay: Assay

    @property
    def _traits(self) -> Traits:
        return traits_of_class(type(self.assay))

    def simulate(self, key: Array, design: Design, infected: Array) -> Array:
        readings = self.assay.simulate(key, design, jnp.asarray(infected))
        readings = jnp.asarray(checks.numbers("the readings of an assay", readings))
        wanted = (*infected.shape[:-1], design.n_tests)
        if readings.shape[-len(wanted) :] != wanted:
            raise UsageError(
                f"{self._traits.name}.simulate must give a reading for each population and test, "
                f"shape {wanted}, but gave shape {readings.shape}"
            )
        return readings

    def log_likelihoods(self, design: Design, readings: Array) -> tuple[Array, Array]:
        return self.assay.log_likelihoods(design, readings)

    def pool_rule(self, design: Design, readings: Array) -> PoolRule | None:
        return self.assay.pool_rule(design, readings) if isinstance(self.assay, AssayBase) else None
