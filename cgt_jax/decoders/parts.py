"""Cutting a run into parts that share no pool and no family, and so are independent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cgt_jax.bp.family import graph
from cgt_jax.bp.family.sharing import partitions
from cgt_jax.models.base import Model, prior_of
from cgt_jax.models.groups import Community, Groups
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.overlapping import OverlappingModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design


class Batch(NamedTuple):
    """Parts that are alike in their pools, families and rates, each as its indices in the run."""

    design: Design
    model: Model
    members: Int[np.ndarray, "parts members"]
    pools: Int[np.ndarray, "parts pools"]
    families: Int[np.ndarray, "parts families"]


class Parts:
    """The connected parts of a design and a model with one set of rates."""

    def __init__(self, design: Design, model: Model) -> None:
        self.design = design
        self.model = model
        self._prior = prior_of(model)
        n = design.n_members
        tests = design.n_tests
        count = self._prior.n_families
        self._matrix = design.to_scipy()
        pools, members = design.pairs()
        labels = self._prior.community.labels if self._prior.community else np.zeros((0, n), int)
        self._labels = np.atleast_2d(labels)
        rows, relatives = np.nonzero(self._labels < count)
        factors = np.append(pools, tests + self._labels[rows, relatives])
        parts = _components(n + tests + count, np.append(members, relatives), n + factors)
        self.count = int(parts[:n].max()) + 1  # empty pools and groups come after these
        self.of_members, self.of_pools, self.of_families = np.split(parts, [n, n + tests])

    def loop_free(self) -> Bool[np.ndarray, " parts"]:
        """The parts in which neither graph of ``FamilyBP`` has a loop, so that it is exact."""
        community = self._prior.community
        n = self.design.n_members
        if community is not None and len(partitions(community)) > 1:
            return np.zeros(self.count, bool)  # groups that overlap have loops of their own
        tables = graph.tables(self.design, self._prior, blocks=1)
        members, subsets, outer_subsets, pools, families = (x[0] for x in tables.edges)
        inner = members < n
        outer = pools < self.design.n_tests
        inner_loops = _in_loops(members[inner], subsets[inner], n)
        outer_loops = _in_loops(pools[outer], families[outer_subsets[outer]], self.design.n_tests)
        looped = self.of_members[tables.layout.members[0, inner_loops]], self.of_pools[outer_loops]
        return ~np.isin(np.arange(self.count), np.concatenate(looped))

    def alike(self, parts: Int[np.ndarray, " some"]) -> list[list[int]]:
        """The parts in groups that can form a batch, the largest group first."""
        groups: dict[bytes, list[int]] = {}
        lists = (
            _by_part(x, self.count) for x in (self.of_members, self.of_pools, self.of_families)
        )
        indices = [*zip(*lists, strict=True)]
        for part in parts.tolist():
            arrays = self._describe(*indices[part])
            key = repr([x.shape for x in arrays]).encode() + b"".join(x.tobytes() for x in arrays)
            groups.setdefault(key, []).append(part)
        return sorted(groups.values(), key=len, reverse=True)

    def batch(self, parts: Sequence[int], merged: bool) -> Batch:
        """Parts that are alike, side by side; or any parts ``merged`` into one."""
        indices = []
        count = 1 if merged else len(parts)
        for labels in (self.of_members, self.of_pools, self.of_families):
            chosen = np.flatnonzero(np.isin(labels, parts))
            chosen = chosen if merged else chosen[np.argsort(labels[chosen], kind="stable")]
            indices.append(chosen.reshape(count, chosen.size // count))
        members, pools, families = (x[0] for x in indices)
        rows, columns, labels, q, p, risk, background = self._describe(members, pools, families)
        design = Design.from_pairs(rows, columns, max(pools.size, 1), members.size)
        model: Model = IndependentModel(members.size, background)
        if self._prior.disjoint:
            model = ProbabilisticModel(Community.from_labels(labels[0]), q, p, risk)
        elif families.size:
            groups = Groups(labels, np.arange(families.size), ("group",), np.zeros_like(families))
            model = OverlappingModel(groups, q, p, background, risk)
        return Batch(design, model, *indices)

    def _describe(
        self, members: np.ndarray, pools: np.ndarray, families: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Edges and labels, numbered within these sorted indices; and the rates."""
        entries = self._matrix[pools].tocoo()
        prior = self._prior
        labels = np.searchsorted(families, self._labels[:, members]).astype(np.int32)

        def rates(values: object, size: int, index: np.ndarray, default: float) -> np.ndarray:
            return np.broadcast_to(np.asarray(default if values is None else values), size)[index]

        return (
            entries.row,
            np.searchsorted(members, entries.col),
            labels,
            *(rates(x, prior.n_families, families, 0.0) for x in (prior.q, prior.p)),
            rates(prior.risk, prior.n_members, members, 1.0),
            rates(prior.background, prior.n_members, members, 0.0),
        )


def _components(size: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The part of each node. Parts are numbered in the order of their first nodes."""
    edges = coo_array((np.ones(one.size, bool), (one, other)), shape=(size, size))
    return connected_components(edges, directed=False)[1]


def _in_loops(left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """Those of the ``count`` left nodes of a bipartite graph whose part is not a tree."""
    parts = _components(count + right.max(initial=0) + 1, left, count + right)
    nodes = np.bincount(parts)
    return np.flatnonzero((np.bincount(parts[left], minlength=nodes.size) >= nodes)[parts[:count]])


def _by_part(labels: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count + 1)))[:count]
