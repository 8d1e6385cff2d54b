"""Clamping: conditioning on the states of a few families, to cut the loops between families.

Where large families share several pools, belief propagation settles on one of the explanations
that fit. So the k likeliest families are fixed at each of their 2**k joint states in turn, by
setting q to 0 or 1, and the answers are mixed by each state's prior times its Bethe likelihood
(Weller and Jebara, "Clamping variables and approximate inference").

The same mends the loops that a few classes close across households, if all of them are clamped.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from cgt_jax.base import batch
from cgt_jax.base.numerics import (
    IMPOSSIBLE,
    LOG_ZERO,
    MAX_FAMILY_LOGIT,
    patterns,
    safe_log,
    safe_log1m,
)
from cgt_jax.base.primitive import Record, Wrapper
from cgt_jax.bp import portable
from cgt_jax.bp.consistency import possible
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Algorithm, Factors, Marginals, State
from cgt_jax.bp.propagation import Propagation, Shared, Verdict
from cgt_jax.pooling.posterior import DecoderName, Posterior

_NEGLIGIBLE = 1e-3  # the weight of a joint state whose convergence does not matter


@dataclass(frozen=True)
class Clamped(Wrapper):
    """It calls the decoder's own functions, through which JAX finds its derivatives."""

    function: Propagation
    groups: tuple[int, ...]  # that are always clamped
    likeliest: int  # how many more are, after a first run

    def work(self, shared: Shared, flat: Inputs) -> int:
        return self.function.work(shared, flat) << len(self.groups) + self.likeliest

    def lane_bytes(self, shared: Shared, flat: Inputs) -> int:
        return self.function.lane_bytes(shared, flat) << len(self.groups) + self.likeliest

    def run(self, platform: str, shared: Shared, flat: Inputs) -> PyTree:
        (members, families, cts), _, verdict = self._mixed(shared, flat)
        name = DecoderName.like(verdict.iterations, self.function.name)
        return Posterior(members, families, *verdict, ct=cts, decoder=name)

    def _mixed(self, shared: Shared, flat: Inputs) -> tuple[Marginals, Array, Verdict]:
        """The mixed marginals, and the log-likelihood. The passes are the slowest run's."""
        prior = flat.prior
        # Without families, each member is its own, and its prevalence is its q.
        rate_name = "q" if prior.n_families else "background"
        shape = batch.count(flat), prior.n_families or prior.n_members
        rates = jnp.broadcast_to(getattr(prior, rate_name), shape).astype(float)
        chosen = self._choose(shared, flat, rates)

        count = chosen.shape[1]
        states = patterns(jnp.arange(2**count), count).T[:, None]
        chosen_rates = jnp.take_along_axis(rates, chosen, 1)[None]
        log_priors = jnp.where(states, safe_log(chosen_rates), safe_log1m(chosen_rates)).sum(2)
        positions = chosen[:, :, None] == jnp.arange(shape[1], dtype=jnp.int32)[None, None]
        switched_on = (states[..., None] & positions[None]).any(2).astype(float)
        clamped = jnp.where(positions.any(1)[None], switched_on, rates[None])

        inputs = flat._replace(prior=replace(prior, **{rate_name: clamped}))  # type: ignore[arg-type]
        scored = _WithLikelihood(self.function.changed(slowing=True))
        (each, log_likelihoods), runs = self.function.apply(scored, shared, inputs)
        possible = runs.consistent & (log_priors > IMPOSSIBLE / 2)
        # Impossible results get the states that are least so, as if some positive were false.
        allowed = possible | ~possible.any(0, keepdims=True)
        log_joint = jnp.where(allowed, log_priors + log_likelihoods, -jnp.inf)
        log_weights = jnp.maximum(jax.nn.log_softmax(log_joint, 0), LOG_ZERO)
        verdict = Verdict(
            (runs.converged | (log_weights < math.log(_NEGLIGIBLE))).all(0),
            possible.any(0) & flat.controls.valid[:, 0],
            runs.iterations.max(0),
        )
        return _weighted(each, log_weights[..., None]), jax.nn.logsumexp(log_joint, 0), verdict

    def _choose(
        self, shared: Shared, flat: Inputs, rates: Float[Array, "populations families"]
    ) -> Int[Array, "populations clamped"]:
        groups = jnp.asarray(self.groups, jnp.int32)
        if not self.likeliest:
            return jnp.broadcast_to(groups, (len(rates), groups.size))
        first = self.function.apply(self.function, shared, lax.stop_gradient(flat))
        logits = first.family_logits if flat.prior.n_families else first.member_logits
        # A family whose state the prior has fixed is not worth clamping.
        scores = jnp.where((rates > 0) & (rates < 1), logits, -jnp.inf).at[:, groups].set(jnp.inf)
        return lax.top_k(scores, min(groups.size + self.likeliest, rates.shape[1]))[1]


class ClampedLikelihood(Clamped):
    def shapes(self, shared: Shared, flat: Inputs) -> PyTree:
        return jax.ShapeDtypeStruct((), jnp.result_type(float)), Verdict.shapes()

    def run(self, platform: str, shared: Shared, flat: Inputs) -> PyTree:
        return self._mixed(shared, flat)[1:]


def _weighted(each: Marginals, log_weights: Float[Array, "states *batch 1"]) -> Marginals:
    def mixed(logits: Array) -> Array:
        infected, healthy = (
            jax.nn.logsumexp(log_weights + jax.nn.log_sigmoid(x), 0) for x in (logits, -logits)
        )
        return jnp.clip(infected - healthy, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT)

    cts = None
    if each.ct is not None:  # each is given that the member is infected
        given_infected = jax.nn.softmax(log_weights + jax.nn.log_sigmoid(each.member_logits), 0)
        cts = (given_infected * each.ct).sum(0)
    return Marginals(mixed(each.member_logits), mixed(each.family_logits), cts)


_Scores = tuple[tuple[Marginals, Array], Verdict]


@dataclass(frozen=True)
class _WithLikelihood(Wrapper):
    """The marginals and the Bethe log-likelihood, from one run of the portable kernel."""

    function: Propagation

    def shapes(self, shared: Shared, flat: Inputs) -> _Scores:
        posterior = self.function.shapes(shared, flat)
        members = posterior.member_logits
        families = jax.ShapeDtypeStruct((flat.prior.n_families,), members.dtype)
        marginals = Marginals(members, families, posterior.ct)  # type: ignore[arg-type]
        return (marginals, jax.ShapeDtypeStruct((), members.dtype)), Verdict.shapes()  # type: ignore[return-value]

    def run(self, platform: str, shared: Shared, flat: Inputs) -> _Scores:
        algorithm = self.function.algorithm(platform, shared, flat)
        values, converged, iterations = portable.run(algorithm, flat, _reader(algorithm))
        return values, Verdict(converged, possible(platform, shared.design, flat), iterations)

    def replay(self, platform: str, shared: Shared, flat: Inputs, record: Record) -> _Scores:
        algorithm = self.function.algorithm(platform, shared, flat)
        verdict = Verdict.of(record, flat)
        values = portable.replay(algorithm, platform, flat, _reader(algorithm), verdict.iterations)
        return values, verdict


def _reader(algorithm: Algorithm) -> portable.Reader:
    def read(factors: Factors, state: State, inputs: Inputs) -> tuple[Marginals, Array]:
        value = algorithm.log_likelihood(factors, state, inputs.evidence, False)
        return algorithm.marginals(factors, state), value + inputs.evidence.log_scale().sum()

    return read
