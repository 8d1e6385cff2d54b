"""What an assay is."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.assays.scored import PoolRule, Scored, ScoredWithRule
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.pooling.design import Design


@runtime_checkable
class Assay(Protocol):
    """A kind of test, which simulates its own readings and scores them.

    Any object of yours with these two methods is an assay. They may be called under ``jit``. To
    differentiate or batch an assay's settings, make it a pytree. If its tests respond to more than
    whether a pool is hit, subclass ``AssayBase``.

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


class AssayBase(abc.ABC):
    """The base of ``Noise``, ``CtAssay`` and any ``Assay`` of yours that gives LBP its own rule.

    Define the two methods of ``Assay``, and override ``pool_rule``. ``docs/assays.md`` has a whole
    example.

    Examples:
        >>> import cgt_jax as cgt
        >>> isinstance(cgt.Noise(), AssayBase), isinstance(cgt.CtAssay(), AssayBase)
        (True, True)
    """

    @abc.abstractmethod
    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[Array, "... members"], /
    ) -> Shaped[Array, "... tests"]:
        """See ``Assay``."""

    @abc.abstractmethod
    def log_likelihoods(
        self, design: Design, readings: Shaped[Array, "... tests"], /
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """See ``Assay``. With a rule, score a pool that is hit as one that holds a single case."""

    def pool_rule(self, design: Design, readings: Shaped[Array, "... tests"]) -> PoolRule | None:
        """How LBP's messages pass through these pools, if a test counts or weighs their cases.

        Args:
            design: The pools.
            readings: What the tests read, (..., tests). Those of tests not run are ignored later.

        Returns:
            The rule; by default ``None``, for a test that responds only to its pool being hit.
        """
        return None

    # The rest is private. ``dispatch.py`` calls it, and the built-in assays override it.

    @property
    def _traits(self) -> Traits:
        return traits_of_class(type(self))

    @property
    def _unit_ct(self) -> Float[Array, ""] | None:
        """The Ct of a load of 1, if the assay's loads have a scale."""
        return None

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        """Raise on bad concrete readings, and add bad traced ones to the ``flags``."""
        checks.every("results", readings, checks.is_number, "numbers")
        readings = checks.screen(jnp.asarray(readings), checks.is_number, 0, flags)
        if_clean, if_hit = self._checked_scores(design, readings, mask, flags)
        positive = readings if readings.dtype == bool else if_hit > if_clean
        scored = positive, mask, readings, if_clean, if_hit
        if self._traits.hit_or_clean:
            return Scored(*scored)
        rule = self._checked_rule(design, readings)
        return ScoredWithRule(*scored, rule, self._traits.name)

    def _checked_scores(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> list[Array]:
        name = f"{self._traits.name}.log_likelihoods"
        scores = self.log_likelihoods(design, readings)
        if not isinstance(scores, tuple | list) or len(scores) != 2:
            raise UsageError(f"{name} must give a pair: if the pool is clean, and if it is hit")
        checked = []
        for given in scores:
            score = _per_test(name, given, design, readings)
            score, run, _ = jnp.broadcast_arrays(score, mask, readings)
            score = jnp.where(run, score, 0.0)
            checks.every(name, score, _is_log, "a number or -inf")
            checked.append(checks.screen(score, _is_log, 0, flags))
        return checked

    def _checked_rule(self, design: Design, readings: Array) -> PoolRule:
        name = f"{self._traits.name}.pool_rule"
        rule = self.pool_rule(design, readings)
        if not isinstance(rule, PoolRule) or jax.tree_util.all_leaves([rule]):
            raise UsageError(
                f"{name} must give a pytree, such as a NamedTuple, with the methods weights and "
                f"message; got {type(rule).__name__}"
            )
        return jax.tree.map(lambda leaf: _per_test(name, leaf, design, readings), rule)

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> Self:
        """Likewise for the settings, whose checks are skipped when JAX rebuilds a pytree."""
        return self

    def _map(self, rate: Callable[[Array], Array], positive: Callable[[Array], Array]) -> Self:
        """Transform the settings: probabilities with one function, and the rest with another."""
        return jax.tree.map(rate, self)


def traits_of_class(kind: type) -> Traits:
    """Those of an assay that has only the public methods."""
    has_rule = issubclass(kind, AssayBase) and kind.pool_rule is not AssayBase.pool_rule
    return Traits(kind.__name__, hit_or_clean=not has_rule)


def _per_test(name: str, given: object, design: Design, readings: Array) -> Array:
    """What an assay's method gave, as floats that broadcast with the readings."""
    values = checks.numbers(name, given)
    checks.last_axis(name, values, design.n_tests, "test")
    batch.batch_shape({"results": readings, name: values})
    return jnp.asarray(values, float)


def _is_log(x: Array) -> Array:
    return x < np.inf


def unit_ct_of(assay: object) -> Float[Array, ""] | None:
    """``AssayBase._unit_ct``, for any assay."""
    return getattr(assay, "_unit_ct", None)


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
