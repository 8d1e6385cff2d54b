"""The two stages that most labs use: pool households whole, then retest positive pools singly."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import optimize, sparse

from cgt_jax.adaptive.classic import Dorfman
from cgt_jax.adaptive.packing import Members, pack
from cgt_jax.assays.base import Assay
from cgt_jax.experiments.run.cell import Cell, default_chunk_size
from cgt_jax.experiments.run.driver import Stop, run_cells
from cgt_jax.models.base import Model, population_size
from cgt_jax.models.groups import Community, Groups
from cgt_jax.planner.forecast import trials_for

_MOST_ARCS, _MOST_NODES = 5000, 2000  # of the integer program, and of its search tree


def households_of(community: Community | Groups | None, n: int) -> Members:
    """Each member's household. Of several kinds of group, that is the one with most groups."""
    if community is None:
        return np.arange(n)
    spare = community.names.size  # the label of a member who is in no group of a kind
    labels = max(np.atleast_2d(community.labels), key=lambda x: np.unique(x[x < spare]).size)
    return np.where(labels < spare, labels, spare + np.arange(n))


def fewest_pools(households: Members, size: int) -> Members:
    """Each member's pool, numbered in the members' order. Only a household above ``size`` is split.

    Best fit in decreasing order usually fills as few pools as can hold the members. Where it does
    not, an integer program looks for fewer.
    """
    pools, _ = pack(households, size, np.zeros_like(households))
    if pools.max() + 1 > -(-households.size // size):
        pieces = np.unique(np.stack([households, pools]), axis=1, return_inverse=True)[1].ravel()
        better = _pack_exactly(np.bincount(pieces), size)
        if better is not None and better.max() < pools.max():
            pools = better[pieces]
    _, first, pools = np.unique(pools, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[pools]


def forecast_with_retests(pools: Members, model: Model, noise: Assay, seed: int) -> dict[str, Any]:
    """A sweep's row for these pools, with each member of a positive one then tested alone."""
    n = population_size(model)
    # Dorfman's packing leaves the pools as they are, unless two fit into the largest.
    strategy = Dorfman(int(np.bincount(pools).max()), community=Community.from_labels(pools))
    size = min(default_chunk_size(n), trials := trials_for(n, noise))
    return run_cells([Cell({}, seed, size, model, noise, strategy, brief=True)], Stop(trials))[0]


def _pack_exactly(sizes: Members, capacity: int) -> Members | None:
    """Each piece's pool, by the arc-flow model of bin packing (Valério de Carvalho, 1999).

    A pool is a path from 0 to ``capacity``, whose arcs are pieces or, at its end, the room left.
    The program's size depends on the capacity alone, and not on the number of pieces.
    """
    kinds, wanted = np.unique(sizes, return_counts=True)
    if kinds.size * capacity > _MOST_ARCS:
        return None
    arcs = [(at, at + k, kind) for kind, k in enumerate(kinds) for at in range(capacity - k + 1)]
    arcs += [(at, capacity, kinds.size) for at in range(1, capacity)]
    tails, heads, kind_of_arc = np.transpose(arcs)

    def incidence(rows: Members, count: int) -> sparse.csr_array:
        entries = np.ones(len(arcs)), (rows, np.arange(len(arcs)))
        return sparse.csr_array(entries, (count, len(arcs)))

    balance = (incidence(heads, capacity + 1) - incidence(tails, capacity + 1))[1:-1]
    supply = incidence(kind_of_arc, kinds.size + 1)[:-1]
    solved = optimize.milp(
        (tails == 0).astype(float),
        constraints=[
            optimize.LinearConstraint(balance, 0, 0),
            optimize.LinearConstraint(supply, wanted, wanted),
        ],
        integrality=np.ones(len(arcs)),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0},
    )
    if solved.x is None:
        return None

    leaving: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
    for arc, flow in zip(arcs, np.rint(solved.x).astype(int).tolist(), strict=True):
        leaving[arc[0]] += [arc] * flow
    waiting = [np.flatnonzero(sizes == k).tolist() for k in kinds]
    pools = np.zeros_like(sizes)
    for pool in range(len(leaving[0])):
        filled = 0
        while filled < capacity:
            _, filled, kind = leaving[filled].pop()
            if kind < kinds.size:
                pools[waiting[kind].pop()] = pool
    return pools
