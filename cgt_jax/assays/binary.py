"""The assay whose tests err independently."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from cgt_jax.assays.base import AssayBase
from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import checks, draws
from cgt_jax.base.pytree import assign, pytree
from cgt_jax.base.types import Rate, Readings
from cgt_jax.pooling.design import Design, hits

NOISE_RATES = "false_negative", "false_positive"
_TRAITS = Traits("Noise", per_test_errors=True)


@pytree
@dataclass(frozen=True, eq=False)
class Noise(AssayBase):
    """Yes-or-no tests with independent errors. ``Noise()`` is noiseless.

    The paper's Z-channel is ``Noise(false_negative=z)``.

    Args:
        false_negative: The probability that a pool with an infected member reads negative, or 1
            less the sensitivity: a scalar or (..., tests).
        false_positive: The probability that a pool with none reads positive; likewise.

    Examples:
        >>> design = Design.from_pools([[0, 1]], 2)
        >>> if_clean, if_hit = Noise(0.25, 0.5).log_likelihoods(design, [True])
        >>> round(float(jnp.exp(if_hit - if_clean)[0]), 2)
        1.5
    """

    false_negative: Rate = 0.0
    false_positive: Rate = 0.0

    def __post_init__(self) -> None:
        assign(self, **{name: checks.rate(name, getattr(self, name)) for name in NOISE_RATES})

    def simulate(
        self, key: PRNGKeyArray, design: Design, infected: Bool[ArrayLike, "... members"]
    ) -> Bool[Array, "... tests"]:
        """Each test's result; see ``Assay``."""
        return _corrupt(key, hits(design, checks.numbers("infected", infected)), self)

    def log_likelihoods(
        self, design: Design, readings: Readings
    ) -> tuple[Float[Array, "... tests"], Float[Array, "... tests"]]:
        """log P(result) if the pool is clean, and if it is hit; see ``Assay``."""
        if_clean, if_hit = _likelihoods(
            self, jnp.asarray(checks.numbers("readings", readings), bool)
        )
        return jnp.log(if_clean), jnp.log(if_hit)

    @property
    def _traits(self) -> Traits:
        return _TRAITS

    def _observe(
        self, design: Design, readings: Array, mask: Array, flags: checks.Flags
    ) -> Evidence:
        return YesOrNoResults(checks.screened_binary("results", readings, flags), mask, self)

    def _checked(self, n_tests: int, flags: checks.Flags | None) -> Noise:
        for name in NOISE_RATES:
            checks.last_axis(name, getattr(self, name), n_tests, "test")
        noise = checks.rates(self)
        return noise if flags is None else checks.screen(noise, checks.is_rate, 0.5, flags)


@pytree
@dataclass(frozen=True, eq=False)
class YesOrNoResults(Evidence):
    noise: Noise

    @property
    def traits(self) -> Traits:
        return _TRAITS

    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        return _likelihoods(self.noise, self.results)

    def statistics(self, hit: Array) -> dict[str, tuple[Array, Array]]:
        positive = self.positive.astype(float)
        negative = self.negative.astype(float)
        run = positive + negative
        return {
            "false_negative": ((hit * negative).sum(0), (hit * run).sum(0)),
            "false_positive": (((1 - hit) * positive).sum(0), ((1 - hit) * run).sum(0)),
        }


def _likelihoods(noise: Noise, positive: Array) -> tuple[Array, Array]:
    miss, alarm = jax.tree.leaves(noise)
    return jnp.where(positive, alarm, 1 - alarm), jnp.where(positive, 1 - miss, miss)


def corrupt(key: Array, hit: Array, noise: Noise, used: Array | None = None) -> Array:
    """What tests read, given which pools hold an infected member. See ``draws.bernoulli``."""
    shape = jnp.broadcast_shapes(hit.shape, *(np.shape(x) for x in jax.tree.leaves(noise)))
    hit = hit.reshape((1,) * (len(shape) - hit.ndim) + hit.shape)
    # One draw serves both kinds of error. Unlike a ``where``, this takes any mix of shardings.
    miss, alarm = (draws.bernoulli(key, x, shape, used) for x in jax.tree.leaves(noise))
    return (hit & ~miss) | (~hit & alarm)


_corrupt = jax.jit(corrupt)
