"""The true posterior, by enumeration."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import batch, primitive
from cgt_jax.base.numerics import IMPOSSIBLE, patterns, product, safe_log
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, launch, require
from cgt_jax.models.base import Model
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, into_pools
from cgt_jax.pooling.posterior import Posterior, posterior_shapes

_CHUNK_BITS = 12

# The cost of a positive pool with nobody in it. It is far above IMPOSSIBLE, so that impossible
# results are put down to false positives first, as LBP and COMP do.
_UNEXPLAINED = -500.0


@dataclass(frozen=True)
class Exact(BuiltInDecoder):
    """The true posterior, by a sum over all patterns of infection, for up to ``MAX_MEMBERS``.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.5)
        >>> round(float(cgt.decode(design, [1], model, decoder=Exact()).members[0]), 3)
        0.667
    """

    MAX_MEMBERS: ClassVar[int] = 22

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        inputs = Inputs.of(evidence, model)
        require(self, evidence.traits, inputs.prior)
        return launch(_Enumerate(), design, inputs)

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        if not (traits.hit_or_clean or traits.counts_cases):
            return traits.name
        if (bits := prior.enumerated_bits) > self.MAX_MEMBERS:
            return (
                f"{bits} members, counting overlapping communities too: it enumerates 2**n "
                f"patterns, and takes at most {self.MAX_MEMBERS}"
            )
        return None


@dataclass(frozen=True)
class _Enumerate(primitive.BatchFunction):
    def shapes(self, design: Design, flat: Inputs) -> Posterior:
        return posterior_shapes(design.n_members, flat.prior.n_families)

    def work(self, design: Design, flat: Inputs) -> int:
        return 2**flat.prior.enumerated_bits

    def run(self, platform: str, design: Design, flat: Inputs) -> Posterior:
        hidden = flat.prior.enumerated_bits - design.n_members
        rows = design.n_members + design.n_tests * flat.evidence.traits.counts_cases
        lane_bytes = 4 * rows << min(design.n_members, _CHUNK_BITS) + hidden
        width = batch.tile_width(batch.count(flat), lane_bytes, 4, platform)
        members, families, possible = batch.map_tiles(
            lambda tile: _sum(design, tile.evidence, tile.prior), flat, width
        )
        posterior = Posterior.from_logits(members, families)
        return dataclasses.replace(posterior, consistent=possible)


def _sum(design: Design, evidence: Evidence, prior: Prior) -> tuple[Array, Array, Array]:
    """A tile's log-odds, and whether any pattern has a probability above zero."""
    n = design.n_members
    families = prior.n_families
    size = 2 ** min(n, _CHUNK_BITS)

    def add(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        best, yes, no, possible = sums
        infected = patterns(index * size + jnp.arange(size), n)
        log_prior, family_logits = prior.score(infected)
        log_likelihood, explained = _score(design, evidence, infected)
        weight = log_prior + log_likelihood
        possible |= ((weight > IMPOSSIBLE / 2) & explained).any(0)
        top = lax.stop_gradient(jnp.maximum(best, weight.max(0)))
        weight = jnp.exp(weight - top[None])
        rescale = jnp.exp(best - top)[None]

        def mass(members: Array, logits: Array) -> Array:
            of_families = (jax.nn.sigmoid(logits) * weight[None]).sum(1)
            return jnp.concatenate([product(members.astype(float), weight), of_families])

        return (
            top,
            yes * rescale + mass(infected, family_logits),
            no * rescale + mass(~infected, -family_logits),
            possible,
        )

    lanes = evidence.likelihoods()[1].shape[1]
    zeros = jnp.zeros((n + families, lanes))
    start = jnp.full(lanes, -1e30), zeros, zeros, jnp.zeros(lanes, bool)
    _, yes, no, possible = lax.fori_loop(0, 2**n // size, add, start)
    logits = jnp.log(yes + 1e-30) - jnp.log(no + 1e-30)
    return logits[:n], logits[n:], possible


def _score(design: Design, evidence: Evidence, infected: Array) -> tuple[Array, Array]:
    """For patterns by lanes: the log-likelihood, and whether all readings are explained."""
    if evidence.traits.counts_cases:
        cases = into_pools(design, infected.astype(float))[..., None]
        response = jax.tree.map(lambda x: x[:, None], evidence.count_response())
        return response.log_likelihood(cases, -_UNEXPLAINED).sum(0), response.allows(cases).all(0)
    if_clean, if_hit = evidence.likelihoods()
    hit = into_pools(design, infected).astype(float).T
    logs = product(hit, safe_log(if_hit)) + product(1 - hit, safe_log(if_clean, _UNEXPLAINED))
    return logs, product(1 - hit, (if_clean == 0).astype(float)) == 0
