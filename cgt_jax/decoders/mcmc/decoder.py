"""The sampling decoder's settings."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageTypeError
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.mcmc.tempering import Sampler
from cgt_jax.decoders.support import BuiltInDecoder, require
from cgt_jax.engine import batch, primitive
from cgt_jax.models.base import Model
from cgt_jax.models.groups import TracedCommunity
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import Posterior, posterior_shapes

_FLOOR = 1e-7  # stands for a probability too small for any chain to have seen
_ACCELERATOR_LANES = 2**16


@dataclass(frozen=True)
class MCMC(BuiltInDecoder):
    """The true posterior, by Markov chain Monte Carlo with parallel tempering.

    It is far slower than ``LBP``, but is not misled by short loops, such as two samples in the same
    pools. It enforces model I's counts, and samples a ``CtAssay``'s loads without levels. It has no
    derivative.

    The posterior's ``standard_errors`` come from the spread between independent chains, and
    ``converged`` says that all are within ``tolerance``. ``consistent`` is false if no chain met a
    pattern of infections that could give the results. ``iterations`` counts the sweeps kept.

    Attributes:
        sweeps: The most sweeps to keep, in rounds of 50, after a warm-up of 150. A sweep makes
            about one update for each member, most of them among the likely cases.
        tolerance: A population stops once no member's probability has a larger standard error.
        chains: Independent chains, at least 4.
        replicas: Temperatures in each chain, at least 3.
        seed: The same seed and results give the same answer, whatever else is in the batch.

    Examples:
        >>> import cgt_jax as cgt
        >>> design = cgt.Design.from_pools([[0, 1]] * 3, 2)
        >>> model = cgt.IndependentModel(2, 0.02)
        >>> posterior = cgt.decode(design, [1, 1, 1], model, decoder=MCMC())
        >>> [round(float(x), 1) for x in posterior.members]
        [0.5, 0.5]

    References:
        Geyer, "Markov chain Monte Carlo maximum likelihood", for parallel tempering.
    """

    sweeps: int = 5000
    tolerance: float = 0.006
    _: KW_ONLY
    chains: int = 16
    replicas: int = 12
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("sweeps", self.sweeps, 1, 10**7)
        checks.integer("chains", self.chains, low=4)
        checks.integer("replicas", self.replicas, low=3)
        checks.integer("seed", self.seed, 0, 2**32 - 1)
        object.__setattr__(self, "tolerance", checks.scalar_rate("tolerance", self.tolerance))

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        inputs = Inputs.of(evidence, model)
        require(self, evidence.traits, inputs.prior)
        return primitive.apply(_Sample(self), design, inputs)

    def _unsupported(self, traits: Traits, prior: Prior) -> str | None:
        if prior.own_messages:
            return prior.own_messages
        if isinstance(prior.community, TracedCommunity):
            return "traced labels: it needs a concrete community"
        return None if traits.hit_or_clean or traits.has_chain_term else traits.name


@dataclass(frozen=True)
class _Sample(primitive.BatchFunction):
    settings: MCMC

    def shapes(self, design: Design, flat: Inputs) -> Posterior:
        shapes = posterior_shapes(
            design.n_members, flat.prior.n_families, flat.evidence.traits.reports_ct
        )
        return replace(shapes, standard_errors=shapes.member_logits)

    def work(self, design: Design, flat: Inputs) -> int:
        return 2**20  # a single population is worth a thread

    def replay(self, *_: object) -> Posterior:
        raise UsageTypeError("MCMC has no derivative; use LBP() or Exact()")

    def run(self, platform: str, design: Design, flat: Inputs) -> Posterior:
        settings = self.settings

        def one(population: Array) -> Posterior:
            tile = batch.take(flat, population[None])
            sampler = Sampler.of(design, tile, settings.chains, settings.replicas)
            key = _key(settings.seed, tile.evidence)
            found = sampler.run(key, settings.sweeps, settings.tolerance)
            members, families = (
                jnp.log(x + _FLOOR) - jnp.log(1 - x + _FLOOR)
                for x in (found.members, found.families)
            )
            agreed = found.standard_errors.max() <= settings.tolerance
            converged = agreed & (found.possible.all() | ~found.possible.any())
            return Posterior(
                members,
                families,
                converged,
                found.possible.any(),
                found.sweeps,
                found.standard_errors,
                found.ct,
            )

        # On a CPU, one population's replicas already fill the vectors.
        together = _ACCELERATOR_LANES // (settings.chains * settings.replicas) or None
        populations = jnp.arange(batch.count(flat))
        return lax.map(one, populations, batch_size=None if platform == "cpu" else together)


def _key(seed: int, evidence: Evidence) -> Array:
    """Different results get different random numbers, so that their errors are independent."""
    key = jax.random.key(seed, impl="threefry2x32")
    codes = jnp.arange(1, len(evidence.positive) + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    codes = jnp.where(evidence.positive[:, 0], codes ^ (codes >> 15), jnp.uint32(0))
    return jax.random.fold_in(key, codes.sum(dtype=jnp.uint32))
