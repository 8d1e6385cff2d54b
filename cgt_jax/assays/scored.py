"""Readings that are scored by an assay's public methods, or by the user as ratios."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from cgt_jax.assays.evidence import LEAST_LIKELIHOOD, EdgeRule, Edges, Evidence, Pools, Traits
from cgt_jax.base import checks, rows
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Readings


@runtime_checkable
class PoolRule(Protocol):
    r"""LBP's rule for a test that sees its members through sums, such as their expected count.

    Each member adds its ``weights`` to its pool's totals. The pool's ``message`` to a member
    follows from the totals of the others, and is

    $$ \log P(\text{reading} \mid U_i = 1) - \log P(\text{reading} \mid U_i = 0). $$

    A rule is a pytree, such as a ``NamedTuple``, whose arrays are scalars or (..., tests). When its
    methods are called, each array has the shape ``*edges`` instead, in which every pair of a member
    and a pool has the value of that pool. So write both methods elementwise. ``docs/assays.md`` has
    an example.
    """

    def weights(self, logits: Float[Array, "*edges"], /) -> Float[Array, "sums *edges"]:
        """Each member's part of each sum, given its log-odds of infection without this pool."""

    def message(self, others: Float[Array, "sums *edges"], /) -> Float[Array, "*edges"]:
        """The log-likelihood ratio for a member, given the sums over its pool's other members."""


@pytree
@dataclass(frozen=True, eq=False)
class Scored(Evidence):
    """Readings, with an assay's log-likelihoods of them."""

    values: Shaped[Array, "... tests"]
    if_clean: Float[Array, "... tests"]
    if_hit: Float[Array, "... tests"]

    @property
    def traits(self) -> Traits:
        return Traits("this assay")

    @property
    def readings(self) -> Array:
        return jnp.broadcast_to(self.values, self.results.shape)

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


@pytree
@dataclass(frozen=True, eq=False)
class ScoredWithRule(Scored):
    rule: PoolRule
    name: str = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return Traits(self.name, hit_or_clean=False, sharp=True)

    def edge_rule(self) -> EdgeRule:
        def per_pool(values: Array) -> Array:
            return jnp.broadcast_to(values, (len(self.results), values.shape[1]))

        return _OnEdges(jax.tree.map(per_pool, self.rule), per_pool(self.mask))


class _OnEdges(NamedTuple):
    """A ``PoolRule`` as an ``EdgeRule``: this does the gathering, and silences what was not run."""

    rule: PoolRule
    run: Pools

    @property
    def log_level_prior(self) -> None:
        return None

    @property
    def cts(self) -> None:
        return None

    def weights(self, edges: Segments, to_pools: Edges) -> Edges:
        return self._at(edges).rule.weights(jnp.broadcast_to(to_pools, edges.ids.shape))

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        rule, run = self._at(edges)
        others = jnp.where(edges.used[None], edges.spread(totals) - weights, 0.0)
        return jnp.where(edges.used & run, rule.message(others), 0.0)

    def _at(self, edges: Segments) -> _OnEdges:
        """Padding reads the last pool, so that the rule never sees a value that it did not give."""
        pools = jnp.minimum(edges.ids, edges.count - 1)
        return jax.tree.map(lambda values: rows.gather(values, pools), self)


class SoftResults(NamedTuple):
    """Graded test results, to pass to ``decode`` in place of hard ones.

    Attributes:
        log_likelihood_ratios: log P(reading | pool is hit) - log P(reading | pool is clean),
            (..., tests). 0 is no evidence, and an infinity is certainty.
    """

    log_likelihood_ratios: Readings


@pytree
@dataclass(frozen=True, eq=False)
class Ratios(Evidence):
    """Its ``results`` are the log-likelihood ratios."""

    @classmethod
    def of(cls, values: Array, mask: Array, flags: checks.Flags) -> Ratios:
        checks.every("log_likelihood_ratios", values, checks.is_number, "numbers")
        return cls(checks.screen(jnp.asarray(values, float), checks.is_number, 0, flags), mask)

    @property
    def traits(self) -> Traits:
        return Traits("SoftResults")

    @property
    def positive(self) -> Array:
        return self.mask & (self.results > 0)

    @property
    def negative(self) -> Array:
        return self.mask & (self.results < 0)

    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        # The larger is 1, so that neither overflows. Both branches stay finite for gradients.
        up = self.results > 0
        smaller = jnp.exp(jnp.where(up, -self.results, self.results))
        smaller = jnp.where(jnp.isinf(self.results), 0.0, jnp.maximum(smaller, LEAST_LIKELIHOOD))
        return jnp.where(up, smaller, 1.0), jnp.where(up, 1.0, smaller)

    def log_scale(self) -> Array:
        return jnp.where(self.positive & jnp.isfinite(self.results), self.results, 0.0)
