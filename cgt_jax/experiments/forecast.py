"""Designs for a lab's limits, and the errors to expect of them."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, sparse

from cgt_jax import encoders
from cgt_jax.adaptive.classic import Dorfman, Members, pack
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.adaptive.retest import next_pools
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.errors import UsageError
from cgt_jax.bp.decoder import LBP
from cgt_jax.encoders.greedy import indistinguishable, separate
from cgt_jax.encoders.search import Limits, best_weight
from cgt_jax.experiments.catalogue import DESIGNS, Binder, keys_of, look_up
from cgt_jax.experiments.cell import Cell, Fixed, NonAdaptive, default_chunk_size
from cgt_jax.experiments.driver import run_cells
from cgt_jax.experiments.tally import Stop
from cgt_jax.models.base import Model, population_size
from cgt_jax.models.groups import Community, Groups
from cgt_jax.pooling.design import Design, check_design

_MOST_ARCS, _MOST_NODES = 5000, 2000  # of the integer program, and of its search tree


def make_design(
    model: Model,
    tests: int,
    limits: Limits,
    encoder: str,
    weight: int | None,
    seed: int,
    noise: Assay | None = None,
) -> Design:
    """A seeded design within the limits, in which members differ in their pools where they can.

    The default weight is the usual one, up to 4.
    """
    n = population_size(model)
    function = look_up("encoder", encoder, DESIGNS)
    most = limits.most_weight(n, tests)
    if function is encoders.optimized:
        if weight is not None:
            raise UsageError(
                "optimized chooses the weights itself; --max-pools-per-sample limits them"
            )
        return function(jax.random.key(seed), model, tests, noise, *vars(limits).values())
    takes = keys_of(function, 3)
    if weight is not None and not {"weight", "density"} & takes and function in DESIGNS.values():
        raise UsageError(f"{encoder} has a fixed number of pools a sample, so takes no --weight")
    if weight is not None and weight > most:
        raise UsageError(
            f"a weight of {weight} does not fit: {tests} tests of {n} samples allow at most {most} "
            "pools a sample within the limits"
        )
    default = min(most, 4, max(2, encoders.usual_weight(model, tests))) if tests < n else 1
    if weight is None and noise is not None and not traits_of(noise).hit_or_clean:
        # Dilution decides the pool size.
        default = min(most, round(best_weight(model, tests, noise, limits)))
    if weight is None and getattr(function, "__module__", "") == encoders.array.__module__:
        takes = set()  # a structured design has a weight of its own

    def draw(chosen: int) -> Design:
        settings = Binder({"weight": chosen, "density": chosen / tests}).take(takes)
        return function(jax.random.key(seed), model, tests, **settings)

    design = draw(weight or default)
    check_design(design)
    if weight is None and indistinguishable(design):  # too few sets of pools at this weight?
        enough = next((w for w in range(default, most + 1) if math.comb(tests, w) >= n), default)
        design = design if enough == default else draw(enough)
    for name, limit, sizes in (
        ("samples in a pool", limits.pool_size, design.pool_sizes),
        ("pools for a sample", limits.pools_per_sample, design.member_degrees),
    ):
        if limit is not None and np.max(sizes) > limit:
            raise UsageError(
                f"{encoder} gives up to {np.max(sizes)} {name}, over the limit of {limit}; "
                "doubly-regular keeps to it"
            )
    freedom = None if weight else min(most, int(np.max(design.member_degrees)) + 1)
    return separate(design, np.random.default_rng(seed), limits.pool_size, freedom)


def forecast(design: Design, model: Model, noise: Assay, seed: int) -> dict[str, Any]:
    """A sweep's row for this very design."""
    strategy = NonAdaptive(Fixed(design), (), design.n_tests, LBP(), model)
    return row_for(strategy, model, noise, seed, trials_for(design.n_members, noise))


def forecast_with_retests(pools: Members, model: Model, noise: Assay, seed: int) -> dict[str, Any]:
    """A sweep's row for these pools, with each member of a positive one then tested alone."""
    # Dorfman's packing leaves the pools as they are, unless two fit into the largest.
    strategy = Dorfman(int(np.bincount(pools).max()), community=Community.from_labels(pools))
    return row_for(strategy, model, noise, seed, trials_for(population_size(model), noise))


def row_for(
    strategy: NonAdaptive | Strategy,
    model: Model,
    noise: Assay,
    seed: int,
    trials: int,
    largest_chunk: int | None = None,
) -> dict[str, Any]:
    """A sweep's row for one strategy. One round is given the decoder that ``decode`` chooses."""
    size = min(default_chunk_size(population_size(model)), largest_chunk or trials)
    if isinstance(strategy, NonAdaptive):
        strategy = replace(strategy, decoder=strategy.default_decoder(seed, noise))
    cell = Cell({}, seed, size, model, noise, strategy, brief=not isinstance(strategy, NonAdaptive))
    return run_cells([cell], Stop(trials))[0]


def trials_for(n: int, noise: Assay) -> int:
    """About four million simulated members; down to a 16th as many if they decode slowly."""
    return max(4, min(8192, 2**22 // n) // min(traits_of(noise).cost, 16))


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


def pools_for(
    suspects: Bool[np.ndarray, " members"],
    probabilities: Float[np.ndarray, " members"],
    tests: int | None,
    max_pool_size: int,
) -> list[list[int]]:
    """The members of each pool. Each suspect is alone, unless ``tests`` are too few for that."""
    members = np.flatnonzero(suspects)
    if tests is None or tests >= members.size:
        return [[member] for member in members.tolist()]
    rows, places = next_pools(probabilities[members], tests, max_pool_size).pairs()
    pools = [members[places[rows == row]].tolist() for row in np.unique(rows)]
    # Tests that are left over go to suspects who have none, and then to halving the largest pools.
    pools += [[x] for x in np.delete(members, places)[: tests - len(pools)].tolist()]
    while len(pools) < tests:
        pools.remove(largest := max(pools, key=len))
        pools += [largest[::2], largest[1::2]]  # neighbours are often relatives
    return sorted(pools)
