"""PGMax's sum-product on the same factor graph. ``docs/performance.md`` says how to install it."""

from __future__ import annotations

import functools
import importlib.util
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import backend

from benchmarks import workloads
from benchmarks.timing import print_table, race

_POPULATIONS = 512
# Iterations, damping, and the chance that stands for 0, since PGMax needs finite logarithms.
_SETTINGS = [(10, 0.5, 1e-4), (20, 0.5, 1e-4), (20, 0.5, 1e-9), (20, 0.0, 1e-4)]


def compare() -> None:
    """512 populations of a random design, and of one that pools families whole.

    A NaN counts as a negative call.
    """
    if importlib.util.find_spec("pgmax") is None:
        print("PGMax is not installed.\n")
        return
    for name in ("noisy", "families"):
        _compare(name)


def _compare(workload: str) -> None:
    work = workloads.build(workload, _POPULATIONS)
    rivals = {"the default": lambda: work.decode().members}
    for iterations, damping, zero in _SETTINGS:
        name = f"PGMax, {iterations} iterations, damping {damping:g}, {zero:g} for 0"
        rivals[name] = functools.partial(decoder(work, iterations, damping, zero), work.results)
    timings = race(*rivals.values())
    rows = []
    for (name, run), timing in zip(rivals.items(), timings, strict=True):
        members = np.asarray(run())
        rows.append(
            [
                name,
                f"{timing.seconds / timings[0].seconds:.0f}",
                f"{work.error_rate(members > 0.5):.2%}",
                f"{np.isnan(members).mean():.1%}",
            ]
        )
    print_table([workload, "time", "members called wrongly", "NaN"], rows)


def decoder(work: workloads.Workload, iterations: int, damping: float, zero: float) -> Any:
    """A jitted function from a batch of results to members' probabilities.

    It uses PGMax's specialised factors: an OR for each pool, and a pairwise one for each member.
    """
    # PGMax 0.6.1 asks for the platform under a name that JAX has since dropped.
    vars(jax.lib).setdefault("xla_bridge", types.SimpleNamespace(get_backend=backend.get_backend))
    from pgmax import fgraph, fgroup, infer, vgroup

    labels, matrix = work.model.community.labels, work.design.to_scipy()
    q, p, z, alarm = map(float, jax.tree.leaves((work.model, work.noise)))
    pools, members, families = (
        vgroup.NDVarArray(num_states=2, shape=(size,))
        for size in (*work.design.shape, work.model.n_families)
    )
    graph = fgraph.FactorGraph([pools, members, families])
    inside = [matrix[[t]].indices.tolist() for t in range(matrix.shape[0])]
    graph.add_factors(
        [
            fgroup.ORFactorGroup(
                [[*(members[i] for i in pooled), pools[t]] for t, pooled in enumerate(inside)]
            ),
            fgroup.PairwiseFactorGroup(
                [[families[int(f)], members[i]] for i, f in enumerate(labels)],
                log_potential_matrix=np.log([[1, zero * q], [1 - p, p]]),
            ),
        ]
    )
    bp = infer.build_inferer(graph.bp_state, backend="bp")
    prior = jnp.log(jnp.tile(jnp.array([1 - q, q]), (work.model.n_families, 1)))

    def one(results: jax.Array) -> jax.Array:
        chances = jnp.where(
            results[:, None], jnp.array([max(alarm, zero), 1 - z]), jnp.array([1 - alarm, z])
        )
        start = bp.init(evidence_updates={pools: jnp.log(chances), families: prior})
        end = bp.run(start, num_iters=iterations, damping=damping, temperature=1.0)
        return infer.get_marginals(bp.get_beliefs(end))[members][:, 1]

    return jax.jit(jax.vmap(one))
