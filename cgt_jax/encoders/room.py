"""The sizes of a random design as data, within static bounds, so that a grid compiles once."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Int

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.pooling.design import Design, with_room

DEFAULT_WEIGHT = 4


class Room(NamedTuple):
    """A traced size that is out of range is clipped, and makes the design invalid."""

    tests: Int[Array, ""]
    weight: Int[Array, ""]
    valid: Bool[Array, ""]
    max_tests: int
    max_weight: int

    @classmethod
    def of(
        cls,
        tests: ArrayLike,
        weight: ArrayLike | None,
        max_tests: int | None,
        max_weight: int | None,
    ) -> Room | None:
        """``None`` if no bound is given."""
        for name, value, bound in (("tests", tests, max_tests), ("weight", weight, max_weight)):
            if is_traced(value) and bound is None:
                raise UsageError(f"{name} is traced, so it needs the bound max_{name}")
            if is_traced(value) and not _is_one_integer(jnp.asarray(value)):
                raise UsageError(f"{name} must be one integer; use jax.vmap for several")
        if max_tests is None and max_weight is None:
            return None
        max_tests = checks.integer("max_tests", tests if max_tests is None else max_tests, low=1)
        if not is_traced(tests):
            checks.integer("tests", tests, 1, max_tests)
        if max_weight is None:
            max_weight = (
                DEFAULT_WEIGHT if weight is None else checks.integer("weight", weight, low=1)
            )
        max_weight = checks.integer("max_weight", max_weight, low=1)
        if weight is None:
            weight = jnp.minimum(min(DEFAULT_WEIGHT, max_weight), tests)
        elif not is_traced(weight):
            most = max_tests if is_traced(tests) else int(tests)  # type: ignore[arg-type]
            checks.integer("weight", weight, 1, min(max_weight, most))
        asked = jnp.asarray(tests, jnp.int32), jnp.asarray(weight, jnp.int32)
        used = jnp.clip(asked[0], 1, max_tests)
        each = jnp.clip(asked[1], 1, jnp.minimum(used, max_weight))
        return cls(used, each, (used == asked[0]) & (each == asked[1]), max_tests, max_weight)

    def design(self, slots: Int[Array, "max_weight members"]) -> Design:
        """From a table of which only the first ``weight`` rows count."""
        counted = jnp.arange(self.max_weight, dtype=jnp.int32)[:, None] < self.weight
        slots = jnp.where(counted, slots, self.max_tests)
        return with_room(slots, self.max_tests, self.tests, self.valid)


def _is_one_integer(value: Array) -> bool:
    return not value.ndim and bool(jnp.issubdtype(value.dtype, jnp.integer))
