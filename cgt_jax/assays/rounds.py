"""Testing the same members again and again with any assay."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import measure, observe, traits_of
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.pooling.design import Design, from_slots

Reader = Callable[[PRNGKeyArray, Design], Shaped[Array, " tests"]]


def reader(
    key: PRNGKeyArray,
    infected: Bool[Array, " members"],
    assay: Assay,
    loads: Float[Array, " members"] | None = None,
) -> Reader:
    """What simulates each round. Members keep their loads, if the assay draws them apart.

    Given ``loads``, in the assay's units, are used in place of drawn ones.
    """
    # A subclass that overrides only ``simulate`` must not be passed over.
    methods: Container[str] = next(
        (vars(x) for x in type(assay).__mro__ if {"simulate", "simulate_loads"} & set(vars(x))), {}
    )
    if "simulate_loads" not in methods:
        return functools.partial(measure, infected=infected, noise=assay)
    if loads is None:
        loads = assay.draw_loads(key, infected)  # type: ignore[attr-defined]

    def read(key: PRNGKeyArray, design: Design) -> Array:
        readings = jnp.asarray(assay.simulate_loads(key, design, loads))  # type: ignore[attr-defined]
        if readings.shape != (design.n_tests,):
            raise UsageError(
                f"{type(assay).__name__}.simulate_loads must give a reading for each test, shape "
                f"{(design.n_tests,)}, but gave shape {readings.shape}"
            )
        return readings

    return read


def positives(
    assay: Assay, design: Design, readings: Shaped[Array, " tests"]
) -> Bool[Array, " tests"]:
    """Any Ct is positive, and so is a reading that is likelier from a pool that is hit."""
    if readings.dtype == bool:
        return readings
    return observe(assay, design, readings, design.pool_sizes > 0, []).positive


def unread(assay: Assay | None, members: int, tests: int) -> Shaped[Array, " tests"]:
    """Valid readings of the assay's type, for tests that have not been run."""
    if traits_of(assay).per_test_errors:
        return jnp.zeros(tests, bool)
    design = from_slots(jnp.zeros((1, members), jnp.int32), tests)
    kind = jax.eval_shape(
        lambda: measure(jax.random.key(0), design, jnp.zeros(members, bool), assay)
    ).dtype
    return jnp.full(tests, kind.kind != "b" and traits_of(assay).placeholder, kind)


def gives_numbers(assay: Assay | None, members: int) -> bool:
    return unread(assay, members, 2).dtype != bool


def recorded(
    held: Shaped[Array, " tests"],
    run: Bool[Array, " tests"],
    readings: Shaped[Array, " tests"],
    assay: Assay | None,
) -> Shaped[Array, " tests"]:
    """``held``, which came from ``unread``, with the readings of the tests that were run."""
    if (held.dtype == bool) != (readings.dtype == bool) and (is_traced(run) or run.any()):
        raise UsageError(
            f"the strategy expects {held.dtype} readings of {traits_of(assay).name}, but the tests "
            f"give {readings.dtype}; pass the same kind of assay as the noise of run or Session"
        )
    return jnp.where(run, readings.astype(held.dtype), held)
