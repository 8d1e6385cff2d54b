"""Twins: members with the same pools and the same groups, whom only their priors tell apart.

If they share several pools, belief propagation finds how many of them are cases, and then picks
which by its rounding errors. So the cases are shared out among them again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cgt_jax.base import rows
from cgt_jax.base.matching import first_alike, set_keys, sums_by
from cgt_jax.base.numerics import floored_log
from cgt_jax.base.rows import Segments
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design, edge_list

MemberRows = Float[Array, "members lanes"]


def find(design: Design, prior: Prior, kept: Bool[Array, " tests"], platform: str) -> Segments:
    """Each member, to the first of its twins in the ``kept`` pools."""
    n = design.n_members
    pools, members = map(jnp.asarray, edge_list(design))
    members = jnp.where(jnp.append(kept, False)[pools], members, n)
    # A contact network tells all of its members apart.
    looped = (sums_by(n, members, jnp.ones_like(members)) > 1) & (not prior.own_messages)
    labels = [x.astype(jnp.uint32) for x in prior.labels]
    firsts = first_alike(looped, *set_keys(n, members, pools), *labels)
    return Segments.of(jnp.asarray(firsts), n, n, platform)


def shared(twins: Segments, logits: MemberRows, prior_logits: MemberRows) -> MemberRows:
    """Each twin gets their mean; but if just one is a case, that goes by the prior odds."""

    def total(values: MemberRows) -> MemberRows:
        return rows.gather(twins.sum_tile(values), twins.ids)

    count = total(jnp.ones((len(logits), 1)))
    infected, healthy = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
    log_healthy = jax.nn.log_sigmoid(-jnp.minimum(logits, 30.0))
    just_one = total(infected * jnp.exp(total(log_healthy) - log_healthy))
    odds = jnp.exp(jnp.clip(prior_logits, -60.0, 60.0))
    more = just_one * (odds / total(odds) - 1 / count)
    new = floored_log(total(infected) / count + more) - floored_log(total(healthy) / count - more)
    return jnp.where(count > 1, new, logits)
