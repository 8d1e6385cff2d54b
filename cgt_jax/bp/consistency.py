"""Whether results are possible at all, and whether a posterior explains them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import batch, primitive, rows
from cgt_jax.base.numerics import MAX_RATIO
from cgt_jax.base.rows import Segments
from cgt_jax.bp.inputs import Inputs, launch
from cgt_jax.pooling.copies import first_copies
from cgt_jax.pooling.design import Design, entry_count, into_members, into_pools

_Flags = Bool[Array, "members lanes"]
_COUNT_SLACK = 0.4
_RULED_OUT = -20.0  # log-odds that even a pool of a million members does not add up to a case


def consistent(design: Design, inputs: Inputs) -> Array:
    """Whether each population's results have a probability above zero.

    Infecting everybody who can be infected satisfies the most pools that must be hit, so that one
    pattern decides. The answer is exact for every model that its rates describe. For counts and
    thresholds the question is NP-complete, and only a false answer is sure.
    """
    return launch(_Consistent(), design, inputs)


@dataclass(frozen=True)
class _Consistent(primitive.BatchFunction):
    def shapes(self, design: Design, flat: Inputs) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), bool)

    def run(self, platform: str, design: Design, flat: Inputs) -> Array:
        return possible(platform, design, flat)


def possible(platform: str, design: Design, flat: Inputs) -> Array:
    """``consistent``, for use inside another kernel."""

    def tile(inputs: Inputs) -> Array:
        evidence, prior = inputs.evidence, inputs.prior
        if_clean, if_hit = evidence.likelihoods()
        cleared = cleared_members(design, if_hit)
        background = prior.background_rates()
        exposed = background > 0
        contradiction = (cleared & (background == 1)).any(0)
        if prior.community is not None:
            q = prior.family_rates()
            attack = prior.attack_rates()
            # A family is surely not infected if it would have infected a member who is healthy.
            spared = jnp.zeros((q.shape[0], cleared.shape[1]), bool)
            spared = rows.scatter_add(spared, prior.labels, cleared[None] & (attack == 1))
            contradiction |= (spared & (q == 1)).any(0)
            exposed |= rows.reduce(rows.gather(~spared & (q > 0), prior.labels) & (attack > 0))
        # A pool that must be hit needs a member who can be infected.
        unexplained = (if_clean == 0) & ~into_pools(design, exposed & ~cleared)
        if evidence.traits.counts_cases:
            contradiction |= _counts_clash(platform, design, evidence, exposed, background == 1)
        allowed = prior.allows(design, if_clean == 0, if_hit == 0)
        return ~(contradiction | unexplained.any(0)) & allowed

    lane_bytes = (entry_count(design) + 3 * design.n_members) * (1 if flat.prior.factorised else 16)
    return batch.map_tiles(tile, flat, batch.tile_width(batch.count(flat), lane_bytes, 1, platform))


def _counts_clash(
    platform: str, design: Design, evidence: Evidence, exposed: _Flags, surely: _Flags
) -> Bool[Array, " lanes"]:
    """Settle the members of each pool that is at a bound of its count, until no more follow."""
    copies = Segments.of(
        jnp.asarray(first_copies(design)), design.n_tests, design.n_tests, platform
    )
    response = lax.stop_gradient(evidence.count_response()).merged(copies)
    least, most = response.least[:-1], response.most[:-1]

    def counts(flags: _Flags) -> Array:
        return into_pools(design, flags.astype(float))

    def settle(state: tuple[_Flags, _Flags, Array]) -> tuple[_Flags, _Flags, Array]:
        may, must, _ = state
        free = may & ~must
        healthy = free & into_members(design, rows.stored(counts(must) >= most))
        infected = free & ~healthy & into_members(design, rows.stored(counts(may) <= least))
        return may & ~healthy, must | infected, (healthy | infected).any()

    may, must, _ = jnp.broadcast_arrays(exposed, surely, least[:1])
    may, must, _ = lax.while_loop(lambda x: x[2], settle, (may, must, jnp.bool_(True)))
    return (jnp.maximum(counts(must), least) > jnp.minimum(counts(may), most)).any(0)


def fits_counts(
    platform: str, design: Design, evidence: Evidence, logits: Float[Array, "populations members"]
) -> Bool[Array, " populations"]:
    """Whether each pool's expected count is one that its reading allows."""

    def tile(inputs: tuple[Evidence, Array]) -> Array:
        expected = into_pools(design, jax.nn.sigmoid(inputs[1]))
        return inputs[0].count_response().allows(expected, _COUNT_SLACK).all(0)

    width = batch.tile_width(logits.shape[0], 4 * entry_count(design), 4, platform)
    return batch.map_tiles(tile, (evidence, logits), width)


def cleared_members(
    design: Design, if_hit: Float[Array, "tests lanes"]
) -> Bool[Array, "members lanes"]:
    """The members of pools that are certainly clean. They are healthy, whatever the prior says."""
    # Fused with the choice of each likelihood, a tile of 32 lanes takes LLVM 10 s to compile.
    return into_members(design, rows.stored(if_hit) == 0)


def explained(
    platform: str, design: Design, evidence: Evidence, logits: Float[Array, "populations members"]
) -> Bool[Array, " populations"]:
    """Whether every pool that must be hit has a member who is not ruled out."""

    def tile(inputs: tuple[Evidence, Array]) -> Array:
        if_clean, if_hit = inputs[0].likelihoods()
        return ((if_clean * MAX_RATIO >= if_hit) | into_pools(design, inputs[1] > _RULED_OUT)).all(
            0
        )

    width = batch.tile_width(
        logits.shape[0], entry_count(design) + 5 * design.n_members, 1, platform
    )
    return batch.map_tiles(tile, (evidence, logits), width)
