"""What an assay is."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Protocol, Self, runtime_checkable

import jax
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.evidence import Observed, Traits
from cgt_jax.base import validity
from cgt_jax.pooling.design import Design


@runtime_checkable
class Assay(Protocol):
    """A kind of test, which simulates its own readings and scores them.

    ``Noise`` and ``CtAssay`` are assays, and so is any object of yours with these two methods. They
    may be called under ``jit``. To differentiate or batch an assay's settings, make it a pytree.

    Strategies call ``simulate`` once a round. For a member to keep one load through all rounds, add
    ``draw_loads(key, infected)`` and ``simulate_loads(key, design, loads)``, as ``CtAssay`` has.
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


class BuiltInAssay(abc.ABC):
    """An ``Assay`` that checks and scores its own readings. ``dispatch.py`` calls these methods."""

    @property
    @abc.abstractmethod
    def _traits(self) -> Traits: ...

    @abc.abstractmethod
    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: validity.Flags
    ) -> Observed:
        """Raise on bad concrete readings, and add bad traced ones to the ``flags``."""

    @abc.abstractmethod
    def simulate(self, key: Array, design: Design, infected: Array) -> Array:
        """See ``Assay``."""

    def _checked(self, n_tests: int, flags: validity.Flags | None) -> Self:
        """Likewise for the settings, whose checks are skipped when JAX rebuilds a pytree."""
        return self

    def _map(self, rate: Callable[[Array], Array], positive: Callable[[Array], Array]) -> Self:
        """Transform the settings: probabilities with one function, and the rest with another."""
        return jax.tree.map(rate, self)
