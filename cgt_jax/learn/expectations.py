"""The E-step: the expected sufficient statistics of each rate, as successes and trials."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.base import batch
from cgt_jax.base.batch import over_populations
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Probabilities
from cgt_jax.bp.propagation import BeliefPropagation, Propagation, Shared, prepare
from cgt_jax.models.prior import Prior, Statistics
from cgt_jax.pooling.design import Design


@jax.jit
def from_statuses(prior: Prior, infected: Array) -> tuple[Statistics, Array]:
    """Exact counts, and the log-likelihood, for known statuses (populations, members)."""
    log_prior, logits = jax.tree.map(lambda x: jnp.reshape(x, (1, 1)), prior).score(infected.T)
    families = jax.nn.sigmoid(logits[..., 0])
    return prior.statistics(infected.T.astype(float), families, None), log_prior.sum()


def from_results(design: Design, inputs: Inputs, decoder: BeliefPropagation) -> Statistics:
    """Counts under the decoder's beliefs. They give the gradient of the Bethe likelihood."""
    propagation, shared, inputs = prepare(decoder, design, inputs)
    flat = batch.flatten(inputs, batch.batch_shape(inputs))
    return over_populations(_kernel, propagation, shared, flat, design.n_members)


def _kernel(propagation: Propagation, shared: Shared, flat: Inputs) -> Statistics:
    return propagation.summarise(jax.default_backend(), shared, flat, _counts)


def _counts(posterior: Probabilities, inputs: Inputs) -> Statistics:
    of_model = inputs.prior.statistics(posterior.members, posterior.families, posterior.routes)
    return of_model | inputs.evidence.statistics(posterior.pools)


def totals(counts: Statistics, names: list[str]) -> np.ndarray:
    """Successes and trials over all populations: (2, rates)."""
    return np.array([[np.asarray(x, np.float64).sum() for x in counts[name]] for name in names]).T
