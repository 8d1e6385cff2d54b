"""The baseline: the LBP that one would write first in JAX.

It is ``jit(vmap(...))`` of 20 flooding iterations over one population's edge list, with
``segment_sum``, ``softplus`` and ``expm1``.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import softplus
from jax.ops import segment_sum

from benchmarks.workloads import Workload


def decoder(workload: Workload, iterations: int = 20) -> Any:
    """A jitted function from a batch of results to members' log-odds."""
    pools, members = (jnp.asarray(x) for x in workload.design.pairs())
    tests, n = workload.design.shape
    labels, families = workload.model.community.labels, workload.model.n_families
    q, p, z, alarm = map(float, jax.tree.leaves((workload.model, workload.noise)))

    def one(results: Array) -> Array:
        if_hit = jnp.where(results, 1 - z, z)[pools]
        if_clean = jnp.where(results, alarm, 1 - alarm)[pools]

        def iteration(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
            to_pools, from_pools, from_family, _ = state
            log_healthy = -softplus(to_pools)
            clean = jnp.minimum(segment_sum(log_healthy, pools, tests)[pools] - log_healthy, -1e-12)
            healthy = if_clean * jnp.exp(clean) - if_hit * jnp.expm1(clean)
            message = jnp.log(if_hit + 1e-30) - jnp.log(healthy + 1e-30)
            up = jnp.log1p(-p) + softplus(from_pools + jnp.log(p / (1 - p)))
            down = jnp.log(p) + from_family - softplus(from_family + jnp.log1p(-p))
            from_pools = segment_sum(message, members, n)
            family = jnp.log(q / (1 - q)) + segment_sum(up, labels, families)
            belief = from_pools + down
            return belief[members] - message, from_pools, family[labels] - up, belief

        start: tuple[Array, ...] = (jnp.zeros(pools.size), *[jnp.zeros(n)] * 3)
        return jax.lax.fori_loop(0, iterations, iteration, start)[-1]

    return jax.jit(jax.vmap(one))
