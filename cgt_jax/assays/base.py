"""What an assay is, and running one."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.types import Statuses
from cgt_jax.engine import batch
from cgt_jax.pooling.design import Design, check_axis, check_design


@runtime_checkable
class Assay(Protocol):
    """A kind of test, which simulates its own readings and scores them.

    ``Noise`` and ``CtAssay`` are assays, and so is any object of yours with these two methods. They
    may be called under ``jit``. To differentiate or batch an assay's settings, make it a pytree.
    """

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[Array, "... members"], /
    ) -> Shaped[Array, "... tests"]:
        """Draw each test's reading, as booleans or numbers, given who is infected."""

    def log_likelihoods(
        self, design: Design, readings: Shaped[Array, "... tests"], /
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(reading) if the pool is clean, and if it holds an infected member.

        Either may be a density, and -inf stands for impossible. Decoders treat readings as
        independent, given which pools are hit.
        """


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
        return assay.simulate(key, design, statuses)
    readings = assay.simulate(key, design, jnp.asarray(statuses))
    readings = jnp.asarray(checks.numbers("the readings of an assay", readings))
    wanted = (*statuses.shape[:-1], design.n_tests)
    if readings.shape[-len(wanted) :] != wanted:
        raise UsageError(
            f"{type(assay).__name__}.simulate must give a reading for each population and test, "
            f"shape {wanted}, but gave shape {readings.shape}"
        )
    return readings


def is_built_in(assay: Assay) -> bool:
    return type(assay) in (Noise, CtAssay)


def check_assay(assay: Assay | None, n_tests: int, flags: validity.Flags | None = None) -> Assay:
    """The assay to use on ``n_tests`` tests. Bad traced settings are added to any ``flags``."""
    if assay is None:
        return Noise()
    check_kind(assay)
    return assay._checked(n_tests, flags) if is_built_in(assay) else assay  # type: ignore[attr-defined]


def check_kind(assay: object) -> None:
    if isinstance(assay, type) or not isinstance(assay, Assay):
        raise UsageTypeError(
            "noise must be a Noise, a CtAssay, or an object with the methods simulate and "
            f"log_likelihoods, got {assay if isinstance(assay, type) else type(assay).__name__}"
        )


def only_noise(assay: Assay | None, user: str) -> None:
    """Refuse every assay but ``Noise``, on behalf of a ``user`` that supports no other."""
    if assay is not None and type(assay) is not Noise:
        raise UsageTypeError(
            f"{user} does not support {type(assay).__name__}: noise must be a Noise"
        )
