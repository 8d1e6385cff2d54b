"""Using any assay, whether it is built in or a user's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jaxtyping import PRNGKeyArray, Shaped

from cgt_jax.assays.base import Assay, AssayBase
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.assays.external import External
from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageTypeError
from cgt_jax.base.types import Statuses
from cgt_jax.engine import batch
from cgt_jax.pooling.design import Design, check_axis, check_design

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


def is_built_in(assay: object) -> bool:
    """A user's subclass of a built-in assay is not, since it may score readings differently."""
    return isinstance(assay, AssayBase) and "_observe" in vars(type(assay))


def _adapted(assay: Assay | None) -> AssayBase:
    if assay is None:
        return Noise()
    return cast("AssayBase", assay) if is_built_in(assay) else External(assay)


def traits_of(assay: Assay | None) -> Traits:
    return _adapted(assay)._traits  # noqa: SLF001


def observe(
    assay: Assay, design: Design, readings: Array, mask: Array, flags: validity.Flags
) -> Evidence:
    return _adapted(assay)._observe(design, readings, mask, flags)  # noqa: SLF001


def check_assay(assay: Assay | None, n_tests: int, flags: validity.Flags | None = None) -> Assay:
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

    def one(node: Any) -> Any:
        return node._map(rate, positive) if is_built_in(node) else rate(node)  # noqa: SLF001

    return jax.tree.map(one, tree, is_leaf=is_built_in)
