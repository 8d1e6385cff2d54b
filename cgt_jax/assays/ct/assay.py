"""The assay that reads Ct values, and dilutes."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Shaped

from cgt_jax.assays.base import AssayBase
from cgt_jax.assays.ct.chain import SampledLoads
from cgt_jax.assays.ct.levels import LoadDistribution, Quantiles, quantiles_of
from cgt_jax.assays.ct.nodes import NodeRule
from cgt_jax.assays.ct.response import Pooled, merge_for_nodes, merge_replicates, score_alone
from cgt_jax.assays.ct.rule import AddedLoads
from cgt_jax.assays.evidence import (
    ChainTerm,
    EdgeRule,
    Evidence,
    ExplainingRule,
    FamilyRule,
    Traits,
)
from cgt_jax.assays.scored import Scored
from cgt_jax.base import batch, checks, draws
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, is_traced, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Rate, Readings, Setting
from cgt_jax.pooling.design import Design, sum_to_pools

_LEAST_CT = 1e-3
_WIDE_SD = 3.5  # cycles; at 3 the nodes cost 15% more errors, and at 2 over 50%


def _is_cycles(x: Array) -> Array:
    return (x > 0) & (x < 1000)


def _is_spread(x: Array) -> Array:
    return (x >= 0) & (x <= 20)


def _is_ct(x: Array) -> Array:
    return x > 0


_CHECKS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "mean": (_is_cycles, "a number of cycles above 0"),
    "sd": (_is_spread, "from 0 to 20 cycles"),
    "noise": (_is_spread, "from 0 to 20 cycles"),
    "limit": (_is_ct, "a number of cycles above 0"),
    "failure": (checks.is_rate, "in [0, 1]"),
    "outliers": (checks.is_rate, "in [0, 1]"),
}


@pytree
@dataclass(frozen=True, eq=False)
class CtAssay(AssayBase):
    r"""Quantitative PCR. Loads add in a pool, and are diluted by its size.

    Each infected member $i$ has one Ct $c_i$, which it would show if tested alone. A pool of $m$
    members reads

    $$ -\log_2 \Big(\frac{1}{m} \sum_i 2^{-c_i}\Big) + \mathcal{N}(0, \text{noise}^2), $$

    or ``inf`` if it holds no infected member, if that is above ``limit``, or if the well fails.
    ``decode`` takes such Ct values. It also takes booleans, for yes-or-no results under dilution.

    Args:
        mean: The mean of $c_i$, which is normal. Like every setting, a scalar or (..., 1).
        sd: Its standard deviation.
        noise: The standard deviation of a reading, in cycles; may be one for each test.
        limit: The highest Ct that is positive; likewise.
        failure: The probability that a pool reads negative whatever it holds; likewise.
        outliers: The share of wells that decoders allow to be positive, with any Ct, whatever they
            hold. ``measure`` simulates none.
        levels: How many levels of Ct belief propagation distinguishes. Its cost is in proportion.
            ``log_likelihood`` takes three times as many for Ct values.
        quantitative: If false, ``measure`` gives booleans in place of Ct values.

    Examples:
        >>> import cgt_jax as cgt
        >>> design = cgt.Design.from_pools([[0, 1], [1, 2], [0, 2]], 3)
        >>> assay, model = CtAssay(mean=25.0), cgt.IndependentModel(3, 0.1)
        >>> posterior = cgt.decode(design, [21.0, 31.0, 21.0], model, assay)
        >>> bool(posterior.calls[0]), round(float(posterior.ct[0]))
        (True, 20)
    """

    mean: Setting = 18.0
    sd: Setting = 4.8
    noise: Setting = 0.5
    limit: Setting = 38.0
    failure: Rate = 0.01
    _: KW_ONLY
    outliers: Rate = 0.001
    levels: int = field(default=24, metadata=STATIC)
    quantitative: bool = field(default=True, metadata=STATIC)
    _quantiles: Quantiles = field(default=None, metadata=STATIC, repr=False)

    # Whether ``sd`` was concrete and wide when the assay was built. Under ``jit`` that chooses the
    # rule of the fast decoders, so that only one is compiled.
    _wide: bool = field(default=False, init=False, metadata=STATIC, repr=False)

    def __post_init__(self) -> None:
        assign(self, levels=checks.integer("levels", self.levels, 4, 256), **self._settings())
        assign(self, _wide=not is_traced(self.sd) and bool(np.all(np.asarray(self.sd) >= _WIDE_SD)))
        checks.instance("quantitative", self.quantitative, bool, "true or false")
        for name in ("mean", "sd"):
            checks.last_axis(name, getattr(self, name), 1, "population")
        if not is_traced(self.mean, self.sd, self.limit):
            mean, sd, limit = (np.asarray(x) for x in (self.mean, self.sd, self.limit))
            median = mean + sd * (self._quantiles[360] if self._quantiles else 0.0)
            if np.any(median > limit):
                warnings.warn(
                    f"the limit, {np.min(limit):g}, is below the Ct of most infected samples, "
                    "so they would be missed even if tested alone",
                    stacklevel=3,
                )

    @classmethod
    def from_samples(
        cls,
        ct_values: Setting,
        noise: Setting = 0.5,
        limit: Setting = 38.0,
        failure: Rate = 0.01,
        *,
        outliers: Rate = 0.001,
        levels: int = 24,
    ) -> CtAssay:
        """An assay whose samples' Ct values have an empirical distribution, in place of a normal.

        Args:
            ct_values: The Ct values of infected samples tested alone, (samples,).
            noise: As for the class.
            limit: Likewise.
            failure: Likewise.
            outliers: Likewise.
            levels: Likewise.

        Returns:
            The assay, with the samples' ``mean`` and ``sd``. Changing those shifts and stretches
            it.
        """
        if is_traced(ct_values):
            raise UsageError("ct_values must be concrete, not traced")
        values = np.asarray(checks.numbers("ct_values", ct_values), np.float64)
        if values.ndim != 1 or values.size < 2:
            raise UsageError(f"ct_values must list two or more samples, got shape {values.shape}")
        good = np.isfinite(values) & (values >= 0)
        checks.require("ct_values", values, good, "the finite Ct values of positive samples")
        mean = values.mean()
        sd = values.std()
        shape = quantiles_of((values - mean) / sd) if sd else None
        return cls(
            mean, sd, noise, limit, failure, outliers=outliers, levels=levels, _quantiles=shape
        )

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[ArrayLike, "... members"]
    ) -> Shaped[Array, "... tests"]:
        """Each pool's Ct, with ``inf`` where nothing amplified; see ``Assay``."""
        load_key, noise_key, failure_key = jax.random.split(key, 3)
        return self._amplify(noise_key, failure_key, design, self.draw_loads(load_key, infected))

    def draw_loads(
        self, key: PRNGKeyArray, infected: Bool[ArrayLike, "... members"]
    ) -> Float[Array, "... members"]:
        """Draw each member's load, to test it in several rounds.

        Args:
            key: A JAX random key.
            infected: Booleans, (..., members).

        Returns:
            The loads, (..., members), as multiples of that at the ``mean`` Ct; 0 for the healthy.
        """
        infected = checks.numbers("infected", infected)
        shape = *batch.batch_shape((infected, self)), infected.shape[-1]
        return _draw_loads(key, self._loads, jnp.broadcast_to(infected, shape))

    def simulate_loads(
        self, key: PRNGKeyArray, design: Design, loads: Float[ArrayLike, "... members"]
    ) -> Shaped[Array, "... tests"]:
        """``simulate``, for members whose loads are already drawn.

        Args:
            key: For the noise of this round's wells.
            design: The pools.
            loads: What ``draw_loads`` gave, (..., members).

        Returns:
            The readings, (..., tests).
        """
        noise_key, failure_key = jax.random.split(key)
        loads = jnp.asarray(checks.numbers("loads", loads))
        return self._amplify(noise_key, failure_key, design, loads)

    def _amplify(self, noise_key: Array, failure_key: Array, design: Design, loads: Array) -> Array:
        totals = sum_to_pools(design, loads)
        ct = read_wells(noise_key, failure_key, self, totals, design.pool_sizes)
        return ct if self.quantitative else jnp.isfinite(ct)

    def log_likelihoods(
        self, design: Design, readings: Readings
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(reading) if the pool is clean, and if it holds one infected member; see ``Assay``.

        This is all that a decoder of your own is told. Belief propagation and ``MCMC`` also use
        that a member has the same load in all its pools.
        """
        readings = checks.numbers("readings", readings)
        return score_alone(self._pooled(design, jnp.asarray(readings)))

    def _settings(self) -> dict[str, Setting]:
        return {k: checks.real(k, getattr(self, k), *check) for k, check in _CHECKS.items()}

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> CtAssay:
        settings = self._settings()
        for name, value in settings.items():
            checks.last_axis(name, value, n_tests, "test")
            if flags is not None:
                settings[name] = checks.screen(value, _CHECKS[name][0], 0.5, flags)
        return jax.tree.unflatten(jax.tree.structure(self), settings.values())

    def _map(self, rate: Callable[[Array], Array], positive: Callable[[Array], Array]) -> CtAssay:
        leaves = (
            (rate if good is checks.is_rate else positive)(getattr(self, name))
            for name, (good, _) in _CHECKS.items()
        )
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    @property
    def _traits(self) -> Traits:
        return _traits(self.levels)

    @property
    def _unit_ct(self) -> Float[Array, ""]:
        return jnp.asarray(self.mean, float)

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        batch.batch_shape({"results": readings, "noise": self})
        if readings.dtype != bool:
            expected = "Ct values above 0, with inf where nothing amplified; or booleans"
            readings = checks.real("results", readings, _is_ct, expected)
            readings = checks.screen(readings, _is_ct, np.inf, flags)
        pooled = self._pooled(design, readings)
        if_clean, if_hit = score_alone(pooled)
        return CtReadings(pooled.positive, mask, readings, if_clean, if_hit, pooled, self._wide)

    def _pooled(self, design: Design, readings: Array) -> Pooled:
        _, _, *wells = jax.tree.leaves(self)
        return Pooled(readings, design.pool_sizes, self._loads, *wells)

    @property
    def _loads(self) -> LoadDistribution:
        mean, sd, *_ = jax.tree.leaves(self)
        return LoadDistribution(mean, sd, self._quantiles, self.levels)


@pytree
@dataclass(frozen=True, eq=False)
class CtReadings(Scored):
    pooled: Pooled

    built_wide: bool = field(metadata=STATIC)

    @property
    def traits(self) -> Traits:
        return _traits(self.pooled.loads.count)

    def edge_rule(self) -> EdgeRule:
        return AddedLoads.of(self.pooled.response(self.mask), self.pooled.loads.levels())

    def explaining_rule(self, copies: Segments | None = None) -> ExplainingRule:
        has_values = self.pooled.readings.dtype != bool
        response = self.pooled.response(self.mask)
        if copies is not None:
            response = merge_for_nodes(copies, response, has_values)
        return NodeRule.of(response, self.pooled.loads, has_values)

    def has_one_explanation(self) -> Bool[ArrayLike, "..."]:
        return self.pooled.loads.sd >= _WIDE_SD

    def takes_one_explanation(self) -> bool:
        sd = self.pooled.loads.sd
        return self.built_wide if is_traced(sd) else bool(np.all(np.asarray(sd) >= _WIDE_SD))

    def family_rule(self, copies: Segments) -> FamilyRule:
        response = self.pooled.response(self.mask)
        merged, log_factors = jax.vmap(functools.partial(merge_replicates, copies), 1, 1)(response)
        rule = AddedLoads.of(merged, self.pooled.loads.levels())
        return rule._replace(log_factors=log_factors)

    def for_likelihood(self) -> Self:
        """Readings that agree are unlikely within a wide level, so rare loads need narrow ones."""
        loads = self.pooled.loads.with_fixed_levels()
        if self.pooled.readings.dtype != bool:
            loads = replace(loads, count=3 * loads.count, even=True)
        return replace(self, pooled=self.pooled._replace(loads=loads))

    def log_scale(self) -> Array:
        """The rules leave no factor out."""
        return jnp.zeros(self.results.shape)

    def chain_term(self) -> ChainTerm:
        return SampledLoads.of(self.pooled, self.mask)


def _traits(levels: int) -> Traits:
    return Traits(
        "CtAssay",
        hit_or_clean=False,
        by_strongest=True,
        has_chain_term=True,
        reports_ct=True,
        states=levels,
        cost=32,
        placeholder=1,
    )


@jax.jit
def _draw_loads(key: Array, loads: LoadDistribution, infected: Array) -> Array:
    return jnp.where(infected, loads.load(jax.random.normal(key, infected.shape)), 0.0)


@jax.jit
def read_wells(
    noise_key: Array, failure_key: Array, assay: CtAssay, total: Array, sizes: Array
) -> Float[Array, "... tests"]:
    """The Ct values of pools of known total load, with ``inf`` where nothing amplified."""
    mean, noise, limit, sizes = (
        jnp.broadcast_to(jnp.asarray(x), total.shape).astype(float)
        for x in (assay.mean, assay.noise, assay.limit, jnp.maximum(sizes, 1))
    )
    ct = mean - jnp.log2(jnp.where(total > 0, total, 1.0) / sizes)
    ct = jnp.maximum(ct + noise * jax.random.normal(noise_key, total.shape), _LEAST_CT)
    failed = draws.bernoulli(failure_key, assay.failure, total.shape)
    return jnp.where((total > 0) & (ct <= limit) & ~failed, ct, jnp.inf)
