"""The true posterior, by Markov chain Monte Carlo with parallel tempering."""

from __future__ import annotations

import functools
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import batch, checks, primitive, rows
from cgt_jax.base.errors import UsageTypeError
from cgt_jax.base.numerics import product, safe_log
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, require
from cgt_jax.decoders.metropolis import ChainState, Guide, Sweep, Target
from cgt_jax.models.base import Model
from cgt_jax.models.groups import TracedCommunity
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design
from cgt_jax.pooling.posterior import Posterior, posterior_shapes

# Parallel tempering for one population.
#
# Each chain has a ladder of replicas, whose likelihood is raised to ever smaller powers. The hotter
# ones pass easily between explanations of the results, and hand them down by exchanging
# temperatures with their neighbours. Only the coldest replica, which sees the true likelihood, is
# counted.
#
# Half of the chains start with nobody infected and half with every group infected, so they agree
# only if they can pass between those states. The warm-up learns which members matter, and what each
# one's pools say of it; both then stay fixed, and shape the proposals alone.

_HOTTEST = 0.04  # the least power of the likelihood
_FORBIDDEN = 1e4  # the cost of a case in a pool that is certainly clean, at every temperature
_STRICT = 8.0  # how many times more an unexplained positive costs the coldest replica than the next
_ROUND = 50  # sweeps between tests of convergence
_WARM_UP = 3  # rounds: one of annealing, and two that also learn which members matter
_MIN_ROUNDS = 4  # after those
_UNIFORM = 0.25  # the share of updates that go to all members alike
_UNSEEN = 1e-9  # the weight of a healthy member's load, so that one never infected has the mean Ct
WARM_UP_SWEEPS = _WARM_UP * _ROUND

Rungs = Int[Array, "replicas chains"]
"""Each replica's rank on its ladder; 0 is the coldest."""


class Estimates(NamedTuple):
    members: Float[Array, " members"]
    families: Float[Array, " families"]
    standard_errors: Float[Array, " members"]
    sweeps: Int[Array, ""]
    ct: Float[Array, " members"] | None
    possible: Bool[Array, " chains"]  # whether each has met a pattern that fits all certain results


class _Sums(NamedTuple):
    """Over sweeps: of each chain's coldest replica, and of all the colder replicas."""

    members: Float[Array, "members chains"]
    families: Float[Array, "groups chains"]
    visits: Float[Array, " members"]
    cts: Float[Array, " members"] | None  # of the coldest replicas, while infected
    possible: Float[Array, " chains"]
    exposed: Float[Array, "3 members"]  # the coldest replicas' exposures, cases and expected cases

    def guide(self) -> Guide:
        focus = jnp.sqrt(self.visits[:-1]) + 1e-6
        count, cases, expected = self.exposed
        prior = jnp.clip((expected + 1e-3) / (count + 2e-3), 1e-4, 1 - 1e-4)
        seen = (cases + 2 * prior) / (count + 2)
        tilts = jnp.clip(jax.scipy.special.logit(seen) - jax.scipy.special.logit(prior), -12, 12)
        return Guide((1 - _UNIFORM) * focus / focus.mean() + _UNIFORM, tilts)


class _SamplingLoop(NamedTuple):
    rounds: Int[Array, ""]
    state: ChainState
    rungs: Rungs
    sums: _Sums
    guide: Guide


class _Temperatures(NamedTuple):
    powers: Float[Array, "*lanes"]
    penalties: Float[Array, "*lanes"]  # for each positive pool that must be, and is not, explained


@dataclass(frozen=True)
class Sampler:
    sweep: Sweep
    gains: Float[Array, "pools 1"]  # log P(result | hit) - log P(result | clean), where finite
    must_be_hit: Float[Array, "pools 1"]
    must_be_clean: Float[Array, "pools 1"]
    ladder: _Temperatures
    chains: int

    @classmethod
    def of(cls, design: Design, tile: Inputs, chains: int, replicas: int) -> Sampler:
        """From a tile of one lane."""
        clean, hit = (rows.with_dummy(x, 1) for x in tile.evidence.likelihoods())
        if not tile.evidence.traits.hit_or_clean:  # the assay's term is the whole likelihood
            clean = hit = jnp.ones_like(hit)
        gains = jnp.where((clean > 0) & (hit > 0), safe_log(hit) - safe_log(clean), 0.0)
        must_be_hit = (clean == 0) & (hit > 0)
        must_be_clean = (hit == 0) & (clean > 0)
        # Leaving a pool unexplained must cost more than the least likely member would.
        marginals = tile.prior.marginals()
        penalty = jnp.minimum(8 - jnp.log(jnp.where(marginals > 0, marginals, 1).min()), 30)
        powers = np.append(1, np.geomspace(1, _HOTTEST, replicas - 1))
        penalties = penalty * jnp.asarray(np.append(_STRICT, powers[1:]), float)
        sweep = Sweep.of(design, tile.prior, tile.evidence.chain_term(), must_be_clean[:-1])
        ladder = _Temperatures(jnp.asarray(powers, float), penalties)
        return cls(
            sweep, gains, must_be_hit.astype(float), must_be_clean.astype(float), ladder, chains
        )

    def run(self, key: Array, sweeps: int, tolerance: float) -> Estimates:
        """Sample until every member's standard error is within ``tolerance``, or for ``sweeps``."""
        n = self.sweep.design.n_members
        replicas = len(self.ladder.powers)
        most = -(-sweeps // _ROUND)
        key, first = jax.random.split(key)

        def going(loop: _SamplingLoop) -> Array:
            rough = self._estimates(loop).standard_errors.max() > tolerance
            kept = loop.rounds - _WARM_UP
            return (kept < most) & (rough | (kept < _MIN_ROUNDS))

        def one_round(loop: _SamplingLoop) -> _SamplingLoop:
            start = loop.rounds * _ROUND
            end = (loop.rounds + 1) * _ROUND
            loop = lax.fori_loop(start, end, functools.partial(self._advance, key), loop)
            guide, sums = jax.tree.map(
                functools.partial(jnp.where, loop.rounds < _WARM_UP),
                (loop.sums.guide(), jax.tree.map(jnp.zeros_like, loop.sums)),
                (loop.guide, loop.sums),
            )
            return loop._replace(rounds=loop.rounds + 1, sums=sums, guide=guide)

        state = self.sweep.start(first, jnp.tile(jnp.arange(self.chains) % 2 == 1, replicas))
        rungs = jnp.tile(jnp.arange(replicas, dtype=jnp.int32)[:, None], (1, self.chains))
        sums = jax.tree.map(jnp.zeros_like, self._count(state, rungs))
        start = _SamplingLoop(
            jnp.int32(0), state, rungs, sums, Guide(jnp.ones(n), jnp.zeros(n + 1))
        )
        return self._estimates(lax.while_loop(going, one_round, start))

    def _advance(self, key: Array, clock: Array, loop: _SamplingLoop) -> _SamplingLoop:
        """One sweep, and then an exchange of replicas."""
        annealing = jnp.minimum((clock + 1).astype(float) / _ROUND, 1.0) ** 3
        powers, penalties = (annealing * x[loop.rungs.ravel()][None] for x in self.ladder)
        gains = self.gains * powers + self.must_be_hit * penalties - self.must_be_clean * _FORBIDDEN
        target = Target(gains, powers, annealing < 1)
        key = jax.random.fold_in(key, clock)
        state, uniform = self.sweep.run(key, loop.state, target, loop.guide)
        hit = (state.totals > 0).astype(float)
        fit = product(self.gains.T, hit) + self.sweep.term.total(state.term, state.totals)[None]
        energies = annealing * jnp.concatenate([fit, product(self.must_be_hit.T, hit)])
        rungs = exchange(loop.rungs, jnp.stack(self.ladder), energies, clock, uniform)
        sums = jax.tree.map(jnp.add, loop.sums, self._count(state, rungs))
        return loop._replace(state=state, rungs=rungs, sums=sums)

    def _count(self, state: ChainState, rungs: Rungs) -> _Sums:
        coldest = jnp.argmin(rungs, 0) * self.chains + jnp.arange(self.chains)
        colder = (2 * rungs < len(rungs)).ravel().astype(float)
        cases = state.cases[:, coldest]
        groups = state.groups[:, coldest]
        moves = self.sweep.moves
        cts = self.sweep.term.cts(state.term, coldest)
        chance = moves.exposure(groups)
        broken = jnp.where(state.totals[:, coldest] > 0, self.must_be_clean, self.must_be_hit)
        exposed = jnp.where((chance > 0)[None], jnp.stack([jnp.ones_like(cases), cases, chance]), 0)
        return _Sums(
            cases,
            moves.probabilities(groups),
            state.cases @ colder,
            None if cts is None else jnp.sum((cases + _UNSEEN) * cts, 1),
            (broken.sum(0) == 0).astype(float),
            exposed.sum(2),
        )

    def _estimates(self, loop: _SamplingLoop) -> Estimates:
        sums = loop.sums
        count = (jnp.maximum(loop.rounds - _WARM_UP, 1) * _ROUND).astype(jnp.int32)
        members, families = (x[:-1] / count.astype(float) for x in (sums.members, sums.families))
        errors = members.std(1, ddof=1) / self.chains**0.5
        ct = None
        if sums.cts is not None:
            ct = sums.cts[:-1] / ((members + _UNSEEN).sum(1) * count.astype(float))
        return Estimates(members.mean(1), families.mean(1), errors, count, ct, sums.possible > 0)


def exchange(
    rungs: Rungs,
    scales: Float[Array, "terms replicas"],
    values: Float[Array, "terms lanes"],
    clock: Int[Array, ""],
    uniform: Float[Array, " lanes"],
) -> Rungs:
    """Neighbours on each ladder may change temperatures: even pairs and odd pairs by turns.

    A replica's log-density on a rung is the sum over terms of that rung's scale times its value.
    """
    numbers = jnp.arange(len(rungs), dtype=jnp.int32)
    partner = jnp.clip(numbers + jnp.where((numbers + clock) % 2 == 0, 1, -1), 0, len(numbers) - 1)
    values = jnp.take_along_axis(values.reshape(-1, *rungs.shape), jnp.argsort(rungs, 0)[None], 1)
    log_ratio = ((scales - scales[:, partner])[..., None] * (values[:, partner] - values)).sum(0)
    swap = jnp.log(uniform).reshape(rungs.shape)[jnp.minimum(numbers, partner)] < log_ratio
    return jnp.take_along_axis(jnp.where(swap, partner[:, None], numbers[:, None]), rungs, 0)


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
        checks.integer("chains", self.chains, 4, 4096)
        checks.integer("replicas", self.replicas, 3, 256)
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
                # A GPU's division is approximate, so a frequency may be just above 1.
                for x in (jnp.clip(found.members, 0, 1), jnp.clip(found.families, 0, 1))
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
