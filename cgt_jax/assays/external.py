"""A user's assay, which gives the log-likelihoods of its readings."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from cgt_jax.assays.base import Assay, BuiltInAssay
from cgt_jax.assays.evidence import LEAST_LIKELIHOOD, Observed, Traits
from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import pytree
from cgt_jax.engine import batch
from cgt_jax.pooling.design import Design


@pytree
@dataclass(frozen=True, eq=False)
class Scored(Observed):
    """Readings, with an assay's log-likelihoods of them."""

    readings: Shaped[Array, "... tests"]
    if_clean: Float[Array, "... tests"]
    if_hit: Float[Array, "... tests"]

    @property
    def traits(self) -> Traits:
        return Traits("this assay")

    def given(self) -> Array:
        return self.readings

    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        def scaled(log: Array) -> Array:
            finite = jnp.isfinite(log)
            ratio = jnp.exp(jnp.where(finite, log, self._larger) - self._larger)
            return jnp.where(finite, jnp.maximum(ratio, LEAST_LIKELIHOOD), 0.0)

        return scaled(self.if_clean), scaled(self.if_hit)

    def log_scale(self) -> Array:
        return jnp.where(self.mask, self._larger, 0.0)

    @property
    def _larger(self) -> Array:
        top = jnp.maximum(self.if_clean, self.if_hit)
        return jnp.where(jnp.isfinite(top), top, 0.0)


@dataclass(frozen=True)
class External(BuiltInAssay):
    """It checks what the user's methods give."""

    assay: Assay

    @property
    def _traits(self) -> Traits:
        return Traits(type(self.assay).__name__)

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

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: validity.Flags
    ) -> Scored:
        checks.every("results", readings, validity.is_number, "numbers")
        readings = validity.screen(jnp.asarray(readings), validity.is_number, 0, flags)
        name, logs = (
            f"{self._traits.name}.log_likelihoods",
            self.assay.log_likelihoods(design, readings),
        )
        if not isinstance(logs, tuple | list) or len(logs) != 2:
            raise UsageError(f"{name} must give a pair: if the pool is clean, and if it is hit")
        checked = []
        for part in (checks.numbers(name, given) for given in logs):
            checks.last_axis(name, part, design.n_tests, "test")
            batch.batch_shape({"results": readings, name: part})
            part, used, _ = jnp.broadcast_arrays(jnp.asarray(part, float), mask, readings)
            part = jnp.where(used, part, 0.0)
            checks.every(name, part, _is_log, "a number or -inf")
            checked.append(validity.screen(part, _is_log, 0, flags))
        if_clean, if_hit = checked
        positive = readings if readings.dtype == bool else if_hit > if_clean
        return Scored(positive, mask, readings, if_clean, if_hit)


def _is_log(x: Array) -> Array:
    return x < np.inf
