"""The E-step: the expected sufficient statistics of each rate, as successes and trials."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.evidence import Evidence
from cgt_jax.decoders.passing.algorithm import Inputs, Probabilities
from cgt_jax.decoders.passing.propagation import BeliefPropagation, Propagation, Shared, prepare
from cgt_jax.engine import batch, rows
from cgt_jax.engine.dispatch import over_populations
from cgt_jax.models.base import Model
from cgt_jax.models.likelihood import score
from cgt_jax.models.overlapping import Groups, rate_name
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design

Counts = dict[str, Any]  # by rate: (successes, trials), each one a population


def _model_counts(prior: Prior, members: Array, families: Array) -> Counts:
    """From the probabilities of members and families, with lanes last."""
    cases = members.sum(0)
    if prior.community is None:
        return {"prevalence": (cases, jnp.full_like(cases, prior.n_members))}
    exposed = rows.gather(families, prior.labels[0]).sum(0)
    return {"q": (families.sum(0), jnp.full_like(cases, prior.n_families)), "p": (cases, exposed)}


@jax.jit
def from_statuses(model: Model, infected: Array) -> tuple[Counts, Array]:
    """Exact counts, and the log-likelihood, for known statuses (populations, members)."""
    tile = jax.tree.map(lambda rate: jnp.reshape(rate, (1, 1)), model)
    log_prior, logits = score(tile, infected.T)
    families = jax.nn.sigmoid(logits[..., 0])
    return _model_counts(model._prior(), infected.T.astype(float), families), log_prior.sum()


def from_results(
    design: Design, evidence: Evidence, model: Model, decoder: BeliefPropagation
) -> Counts:
    """Counts under the decoder's beliefs. They give the gradient of the Bethe likelihood."""
    propagation, shared, inputs = prepare(decoder, design, evidence, model)
    flat = batch.flatten(inputs, batch.batch_shape(evidence))
    return over_populations(_kernel, propagation, shared, flat, design.n_members)


def _kernel(propagation: Propagation, shared: Shared, flat: Inputs) -> Counts:
    return propagation.summarise(jax.default_backend(), shared, flat, _counts)


def _counts(posterior: Probabilities, inputs: Inputs) -> Counts:
    (members, families, hit, routes), evidence, prior = posterior, inputs.evidence, inputs.prior
    if isinstance(prior.community, Groups) and routes is not None:
        counts = _overlap_counts(prior.community, families, members[None] * routes)
    else:
        counts = _model_counts(prior, members, families)
    return counts | Noise._sufficient_statistics(hit, evidence.positive, evidence.negative)


def _overlap_counts(groups: Groups, families: Array, reached: Array) -> Counts:
    lanes = jnp.ones(families.shape[1])
    counts: Counts = {"background": (reached[-1].sum(0), groups.n_members * lanes)}
    for k, kind in enumerate(groups.kinds):
        own = groups.kind == k
        memberships = np.append(own, False)[groups.labels][..., None].astype(float)
        exposed = (families * (own * groups.sizes).astype(float)[:, None]).sum(0)
        counts[rate_name("q", kind)] = (
            (families * own.astype(float)[:, None]).sum(0),
            int(own.sum()) * lanes,
        )
        counts[rate_name("p", kind)] = (reached[:-1] * memberships).sum((0, 1)), exposed
    return counts


def totals(counts: Counts, names: list[str]) -> np.ndarray:
    """Successes and trials over all populations: (2, rates)."""
    return np.array([[np.asarray(x, np.float64).sum() for x in counts[name]] for name in names]).T
