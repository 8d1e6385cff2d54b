"""Proofs that results need other numbers of cases than model I allows.

To decide that in general is to solve a set cover, which is NP-hard. So these are bounds: results
that fail one are impossible, and results that pass them all may still be.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from cgt_jax.models.groups import Community
from cgt_jax.pooling.design import Design, edge_list

_ROUNDS = 8  # of choosing disjoint pools; more would seldom add one
_NONE = np.iinfo(np.int32).max

Edges = Int[Array, " edges"]


def can_cover(
    design: Design,
    community: Community,
    most: int,
    wanted: Int[np.ndarray, " families"],
    hit: Bool[Array, " pools"],
    clean: Bool[Array, " pools"],
) -> Bool[Array, ""]:
    """Whether ``most`` families with their ``wanted`` cases may hit just the right pools."""
    pools, members = edge_list(design)
    n = design.n_members
    dummy = design.n_tests
    labels, counts = jnp.asarray(community.labels), jnp.asarray(wanted, jnp.int32)
    families = community.n_families
    suspect = _count(members, clean[pools], n) == 0
    viable = _count(labels, suspect, families) >= counts
    pools = jnp.where(hit[pools] & (suspect & viable[labels])[members], pools, dummy)
    used = pools < dummy
    owners = labels[members]
    sizes = _count(pools, used, dummy + 1)

    # Even the cases that are in the most pools must hit them all.
    cases = int(np.sort(wanted)[families - most :].sum())
    reach = jnp.sort(_count(members, used, n))[n - cases :].sum(dtype=jnp.int32)
    enough = (viable.sum() >= most) & ~(hit & (sizes == 0)).any() & (reach >= hit.sum(dtype="i4"))

    # Pools that share no suspect need a case each, and those that share no family a family each.
    first = _least(pools, owners, dummy + 1)
    last = -_least(pools, -owners, dummy + 1)
    by_member = _disjoint(pools, members, n, sizes)
    by_family = _disjoint(pools, owners, families, jnp.where(first == last, 1, sizes))
    inside = _count(jnp.minimum(first, families), by_member & (first == last), families)
    return (
        enough & (by_member.sum() <= cases) & (by_family.sum() <= most) & (inside <= counts).all()
    )


def _disjoint(pools: Edges, units: Edges, count: int, sizes: Int[Array, " pools"]) -> Array:
    """Pools no two of which hold the same unit, chosen greedily from the smallest."""
    ranks = jnp.argsort(jnp.argsort(sizes)).astype(jnp.int32)
    tests = sizes.size

    def choose(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, free = state
        best = _least(units, jnp.where(free[pools], ranks[pools], _NONE), count)
        chosen |= free & (_least(pools, best[units], tests) == ranks)
        taken = _count(units, chosen[pools], count) > 0
        return chosen, free & (_count(pools, taken[units], tests) == 0)

    free = _count(pools, pools < tests - 1, tests) > 0
    return lax.fori_loop(0, _ROUNDS, choose, (jnp.zeros(tests, bool), free))[0]


def _count(ids: Array, flags: Array, count: int) -> Array:
    return jax.ops.segment_sum(flags.astype(jnp.int32), ids, count)


def _least(ids: Array, values: Array, count: int) -> Array:
    return jax.ops.segment_min(values, ids, count)
