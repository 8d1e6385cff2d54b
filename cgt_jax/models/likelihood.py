"""The probability of a known pattern of infections under each model."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax.engine import rows
from cgt_jax.models.base import CombinatorialModel, Model
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.posterior import CERTAIN

IMPOSSIBLE = -1e6
"""Stands for the log of zero, so that sums and gradients stay finite."""


def safe_log(x: Array, zero: float = IMPOSSIBLE) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), zero)


def safe_log1m(x: Array) -> Array:
    """``log(1 - x)``, accurate for small ``x``."""
    return jnp.where(x < 1, jnp.log1p(-jnp.where(x < 1, x, 0)), IMPOSSIBLE)


def patterns(codes: Array, bits: int) -> Array:
    """The binary digits of ``codes``, as booleans (bits, patterns)."""
    return (codes[None] >> jnp.arange(bits)[:, None]) & 1 == 1


def enumerated_bits(model: Model) -> int:
    """How many binary variables an exact posterior has to enumerate."""
    prior = model._prior()
    return prior.n_members + (0 if prior.disjoint else prior.n_families)


def score(model: Model, infected: Array) -> tuple[Array, Array]:
    """Score patterns (members, patterns) under a tile of a model.

    Returns:
        Their log-probabilities (patterns, lanes), and the log-odds that each family is infected
        given the pattern (families, patterns, lanes).
    """
    if isinstance(model, CombinatorialModel):
        return _score_counts(model, infected)
    prior = model._prior()

    def log_chance(rate: Array) -> Array:
        return jnp.where(infected[..., None], safe_log(rate)[:, None], safe_log1m(rate)[:, None])

    if prior.community is None:
        return log_chance(prior.background_rates()).sum(0), jnp.zeros((0, infected.shape[1], 1))
    if not prior.disjoint:
        return _score_overlapping(prior, infected)
    members = log_chance(prior.attack_rates()[0])
    totals = jnp.zeros((prior.n_families, *members.shape[1:]))
    q = prior.family_rates()[:-1, None]
    on = safe_log(q) + rows.scatter_add(totals, prior.labels[0], members)
    off = safe_log1m(q) + jnp.where(prior.any_member(infected), IMPOSSIBLE, 0.0)[..., None]
    return jnp.logaddexp(on, off).sum(0), on - off


def _score_counts(model: CombinatorialModel, infected: Array) -> tuple[Array, Array]:
    community, wanted = model.community, model._counts
    counts = jnp.zeros((community.n_families, infected.shape[1]), jnp.int32)
    counts = rows.scatter_add(counts, community.labels, infected.astype(jnp.int32))
    on = counts > 0
    fits = (~on | (counts == wanted[:, None])).all(0) & (on.sum(0) == model.infected_families)
    ways = jnp.array(
        [math.log(math.comb(m, k)) for m, k in zip(community.sizes, wanted, strict=True)]
    )
    choices = math.log(math.comb(community.n_families, model.infected_families))
    log_prior = jnp.where(fits, -choices - jnp.where(on, ways[:, None], 0).sum(0), IMPOSSIBLE)
    return log_prior[:, None], jnp.where(on, CERTAIN, -CERTAIN)[..., None]


def _score_overlapping(prior: Prior, infected: Array) -> tuple[Array, Array]:
    """Sum over every state of the communities."""
    states = patterns(jnp.arange(2**prior.n_families), prior.n_families)
    q = prior.family_rates()[:-1, None]
    log_state = jnp.where(states[..., None], safe_log(q), safe_log1m(q)).sum(0)
    exposed = rows.gather(rows.with_spare(states, False), prior.labels)[..., None]
    chance = prior.background_rates()[:, None]
    for more in exposed.astype(float) * prior.attack_rates()[:, :, None]:
        chance = chance + more * (1 - chance)
    joint = log_state[:, None] + sum(
        jnp.einsum("mp,msl->spl", side.astype(float), logs, precision="highest")
        for side, logs in ((infected, safe_log(chance)), (~infected, safe_log1m(chance)))
    )
    total = jax.nn.logsumexp(joint, 0)
    shares = jnp.exp(joint - total[None])
    on, off = (
        jnp.einsum("fs,spl->fpl", side.astype(float), shares, precision="highest")
        for side in (states, ~states)
    )
    return total, jnp.log(on + 1e-30) - jnp.log(off + 1e-30)
