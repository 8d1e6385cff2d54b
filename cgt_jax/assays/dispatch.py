"""Using any assay, built in or a user's: once, or round after round on the same members."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.base import Assay, AssayBase, External
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.types import Statuses
from cgt_jax.pooling.design import Design, check_axis, check_design, from_slots

ASSAYS: list[type] = [Noise, ThresholdAssay, CountAssay, CtAssay]
"""A sweep's ``[noise]`` table builds the last of these that takes one of its keys, and has all that
it needs."""

NAMED = {"yes-or-no": Noise, "threshold": ThresholdAssay, "count": CountAssay, "ct": CtAssay}
"""For the key ``assay``, which overrules that."""


T = TypeVar("T")


def measure(
    key: PRNGKeyArray, design: Design, infected: Statuses, noise: Assay | None = None
) -> Shaped[Array, "... tests"]:
    """Simulate a design's tests.

    Args:
        key: A JAX random key.
        design: The pools.
        infected: Booleans or 0/1, (..., members).
        noise: The assay; perfect yes-or-no tests by default. The batch axes of its settings
            broadcast with those of ``infected``.

    Returns:
        The readings, (..., tests): booleans from ``Noise``, and Ct values from ``CtAssay``.

    Examples:
        >>> import jax
        >>> measure(jax.random.key(0), Design.from_pools([[0, 1], [1, 2]], 3), [1, 0, 0]).tolist()
        [True, False]
    """
    check_design(design)
    statuses = checks.binary("infected", infected)
    check_axis(design, "infected", statuses.shape, "member")
    assay = check_assay(noise, design.n_tests)
    if is_built_in(assay):
        batch.batch_shape({"infected": statuses, "noise": assay})
    return _adapted(assay).simulate(key, design, statuses)


def _adapted(assay: Assay | None) -> AssayBase:
    if assay is None:
        return Noise()
    return cast("AssayBase", assay) if is_built_in(assay) else External(assay)


def traits_of(assay: Assay | None) -> Traits:
    return _adapted(assay)._traits  # noqa: SLF001


def observe(
    assay: Assay, design: Design, readings: Array, mask: Array, flags: checks.Flags
) -> Evidence:
    return _adapted(assay)._observe(design, readings, mask, flags)  # noqa: SLF001


def check_assay(assay: Assay | None, n_tests: int, flags: checks.Flags | None = None) -> Assay:
    """The assay to use on ``n_tests`` tests. Bad traced settings are added to any ``flags``."""
    if assay is None:
        return Noise()
    check_kind(assay)
    if not is_built_in(assay):
        return assay
    return cast("Assay", _adapted(assay)._checked(n_tests, flags))  # noqa: SLF001


def check_kind(assay: object, name: str = "noise") -> None:
    if isinstance(assay, type) or not isinstance(assay, Assay):
        raise UsageTypeError(
            f"{name} must be a Noise, a CtAssay, or an object with the methods simulate and "
            f"log_likelihoods, got {assay if isinstance(assay, type) else type(assay).__name__}"
        )


def require_error_rates(assay: Assay | None, user: str) -> None:
    """Refuse every assay but ``Noise``, on behalf of a ``user`` that supports no other."""
    if not (traits := traits_of(assay)).per_test_errors:
        raise UsageTypeError(f"{user} does not support {traits.name}: noise must be a Noise")


def map_settings(rate: Callable[[Array], Array], positive: Callable[[Array], Array], tree: T) -> T:
    """Apply ``positive`` to an assay's settings in other units, and ``rate`` to all else."""

    def is_assay(node: Any) -> bool:
        return isinstance(node, AssayBase) and is_built_in(node)

    def one(node: Any) -> Any:
        return node._map(rate, positive) if is_assay(node) else rate(node)  # noqa: SLF001

    return jax.tree.map(one, tree, is_leaf=is_assay)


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
