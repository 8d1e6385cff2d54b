"""For ``Auto`` and ``cgt decode``: the best method that is quick, for each part of a run.

The choice depends on sizes and never on a clock, so that it is the same on any machine.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cgt_jax.assays.evidence import Evidence, Traits
from cgt_jax.base import checks
from cgt_jax.base.batch import batch_shape, cores, flatten, inside_jit, unflatten
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family import graph
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.family.sharing import partitions
from cgt_jax.bp.inputs import BuiltInDecoder, require, supports
from cgt_jax.decoders.default import needs_family_bp
from cgt_jax.decoders.exact import Exact
from cgt_jax.decoders.mcmc import MCMC, WARM_UP_SWEEPS
from cgt_jax.decoders.metropolis import sweep_cost
from cgt_jax.models.base import Model, prior_of
from cgt_jax.models.groups import Community, Groups
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.overlapping import OverlappingModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design, entry_count
from cgt_jax.pooling.posterior import Posterior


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


NAMES = "auto", "exact", "mcmc", "lbp", "family-bp"

_MAX_BITS = 18
_BUDGET = 3.3e6  # for one part of one run, in the units of ``sweep_cost``
_TOTAL_BUDGET = 4e7  # for all of them
_MIN_SWEEPS, _MAX_SWEEPS = 200, 20_000
_ENUMERATED, _SAMPLED = 12, 2  # the most batches of each kind, since each is compiled
_PASSES = 200, 1e-4
_CLAMPED = 2  # families, in a part that is too large to sample
_CLAMPING_BUDGET = 2e6  # its edges times its levels and its distinct runs


class Method(NamedTuple):
    decoder: Exact | FamilyBP | LBP | MCMC
    description: str
    approximate: bool = False
    warning: str | None = None


class _DistinctBatch(NamedTuple):
    """A batch with its distinct results. Parts that read alike are decoded once."""

    batch: Batch
    evidence: Evidence  # flat, with a row for each of the distinct
    positions: Int[np.ndarray, "runs parts"]  # among the distinct

    @property
    def distinct(self) -> int:
        return len(self.evidence.results)


@dataclass(frozen=True)
class Runs:
    """The results of some runs of one design."""

    design: Design
    model: Model
    """With one set of rates."""
    evidence: Evidence
    """Flat, with a row of ``results`` for each run."""

    @classmethod
    def of(cls, design: Design, model: Model, evidence: Evidence) -> Runs:
        """From evidence with any batch axes."""
        shape = batch_shape(evidence)
        flat = jax.tree.map(np.asarray, flatten(evidence, shape))
        every = np.broadcast_to(flat.results, (math.prod(shape), design.n_tests))
        return cls(design, model, replace(flat, results=every))

    def plan(self, name: str, sweeps: int | None) -> list[tuple[_DistinctBatch, Method]]:
        if name not in NAMES:
            raise UsageError(f"the decoder must be one of {', '.join(NAMES)}; got {name!r}")
        if sweeps is not None and name not in ("auto", "mcmc"):
            raise UsageError(f"--sweeps is for mcmc, and has no effect on {name}")
        n = self.design.n_members
        name = "mcmc" if sweeps else name
        indices = (
            np.arange(size)[None] for size in (n, self.design.n_tests, self.model.n_families)
        )
        whole = self._job(Batch(self.design, self.model, *indices))
        if name in ("lbp", "family-bp"):
            return [(whole, self._propagate(whole, name))]
        if name != "mcmc" and self._enumerable(self.model):
            return [(whole, _EXACT)]
        if not prior_of(self.model).factorised:  # counts and contacts tie all parts together
            return [(whole, _EXACT if name == "exact" else self._sample(whole, name, sweeps, 1))]
        parts = Parts(self.design, self.model)
        plan = []
        left = np.arange(parts.count)
        # Under an assay that weighs loads, FamilyBP is approximate even without loops.
        if name != "mcmc" and self._traits.hit_or_clean and (free := parts.loop_free()).any():
            plan.append((self._job(parts.batch(left[free].tolist(), merged=True)), _LOOP_FREE))
            left = left[~free]
        large: list[list[int]] = []
        for group in parts.alike(left):
            small = name == "auto" and len(plan) < _ENUMERATED
            batch = parts.batch(group, merged=False) if small or name == "exact" else None
            if batch is not None and (name == "exact" or self._enumerable(batch.model)):
                plan.append((self._job(batch), _EXACT))
            else:
                large.append(group)
        batches = [parts.batch(group, merged=False) for group in large[:_SAMPLED]]
        if len(large) > _SAMPLED:
            rest = [part for group in large[_SAMPLED - 1 :] for part in group]
            batches[-1] = parts.batch(rest, merged=True)
        jobs = [self._job(batch) for batch in batches]
        return plan + [(job, self._sample(job, name, sweeps, len(jobs))) for job in jobs]

    def decode(
        self, plan: list[tuple[_DistinctBatch, Method]], progress: Callable[[int, int], None] | None
    ) -> tuple[Posterior, Bool[np.ndarray, " members"]]:
        """The posterior of all runs, and the members for whom it is an approximation."""
        runs = len(self.evidence.results)
        n = self.design.n_members
        tell = progress or (lambda *_: None)
        sampled = any(isinstance(method.decoder, MCMC) for _, method in plan)
        members, errors, cts = np.zeros((3, runs, n), np.float32)
        families = np.zeros((runs, self.model.n_families), np.float32)
        converged = np.ones(runs, bool)
        iterations = np.zeros(runs, np.int32)
        consistent = self._empty_pools_fit()
        approximate = np.zeros(n, bool)
        done = 0
        total = sum(job.distinct for job, _ in plan)
        for job, method in plan:
            require(method.decoder, self._traits, prior_of(job.batch.model))
            chunks = []
            size = job.distinct
            step = (
                min(size, cores())
                if isinstance(method.decoder, MCMC) or self._traits.cost > 1
                else size
            )
            for start in range(0, size, step):
                tell(done + start, total)
                rows = np.minimum(np.arange(start, start + step), size - 1)  # one shape for all
                evidence = _rows(job.evidence, rows)
                model = checks.rates(job.batch.model)
                chunks.append(jax.device_get(method.decoder(job.batch.design, evidence, model)))
            decoded = jax.tree.map(
                lambda *x, positions=job.positions: np.concatenate(x)[positions], *chunks
            )
            for whole, part in zip(
                (members, errors, cts),
                (decoded.member_logits, decoded.standard_errors, decoded.ct),
                strict=True,
            ):
                whole[:, job.batch.members] = 0 if part is None else part
            families[:, job.batch.families] = decoded.family_logits
            converged &= decoded.converged.all(1)
            consistent &= decoded.consistent.all(1)
            iterations = np.maximum(iterations, decoded.iterations.max(1))
            approximate[job.batch.members] = method.approximate
            done = done + size
        extras = errors if sampled else None, cts if self._traits.reports_ct else None
        return Posterior(members, families, converged, consistent, iterations, *extras), approximate  # type: ignore[arg-type]

    @property
    def _traits(self) -> Traits:
        return self.evidence.traits

    def _enumerable(self, model: Model) -> bool:
        prior = prior_of(model)
        return supports(Exact(), self._traits, prior) and prior.enumerated_bits <= _MAX_BITS

    def _empty_pools_fit(self) -> Bool[np.ndarray, " runs"]:
        """An empty pool is in no part, and may read only what a clean pool can."""
        empty = np.asarray(self.design.pool_sizes) == 0
        fits = np.ones(len(self.evidence.results), bool)
        if not empty.any():
            return fits
        return fits & ~(empty & (np.asarray(self.evidence.likelihoods()[0]) == 0)).any(1)

    def _job(self, batch: Batch) -> _DistinctBatch:
        runs, tests = self.evidence.results.shape
        parts = len(batch.pools)
        # A part with no pool has a design of one empty pool, which was not run.
        pools = batch.pools if batch.pools.size else np.zeros((parts, 1), int)
        mask = np.broadcast_to(self.evidence.mask, (runs, tests)) & bool(batch.pools.size)

        def by_part(leaf: np.ndarray) -> np.ndarray:
            if leaf.shape == (1, 1) and runs * tests > 1:
                return leaf
            if leaf.shape[1] < tests:
                return np.repeat(leaf, parts, 0)
            return np.broadcast_to(leaf, (runs, tests))[:, pools].reshape(runs * parts, -1)

        evidence = jax.tree.map(by_part, replace(self.evidence, mask=mask))
        varying = [leaf for leaf in jax.tree.leaves(evidence) if len(leaf) == runs * parts]
        numbers: dict[bytes, int] = {}
        keys = (row.tobytes() for row in np.concatenate(varying, 1, dtype=float))
        positions = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        distinct = _rows(evidence, np.unique(positions, return_index=True)[1])
        return _DistinctBatch(batch, distinct, positions.reshape(runs, parts))

    def _sample(self, job: _DistinctBatch, name: str, sweeps: int | None, jobs: int) -> Method:
        if name != "mcmc" and not supports(MCMC(), self._traits, prior_of(job.batch.model)):
            return self._propagate(job, name)
        require(MCMC(), self._traits, prior_of(job.batch.model))
        budget = min(_BUDGET, _TOTAL_BUDGET / jobs / job.distinct)
        cost = sweep_cost(job.batch.design, prior_of(job.batch.model), self._traits)
        affordable = min(int(budget / cost) - WARM_UP_SWEEPS, _MAX_SWEEPS)
        if name == "mcmc" or affordable >= _MIN_SWEEPS:
            most = sweeps or max(affordable // 50 * 50, _MIN_SWEEPS)
            return Method(MCMC(most), f"sampling by MCMC, for up to {most:,} sweeps (--sweeps)")
        method = self._propagate(job, name)
        warning = (
            "this is too large to sample in seconds, so belief propagation was used, which can be "
            "too sure of itself; --decoder mcmc samples however long it takes"
        )
        return method._replace(
            warning=f"{warning}. {method.warning}" if method.warning else warning
        )

    def _propagate(self, job: _DistinctBatch, name: str) -> Method:
        design = job.batch.design
        prior = prior_of(job.batch.model)
        needed = needs_family_bp(design, prior) and not prior.own_messages
        supported = supports(FamilyBP(), self._traits, prior)
        work = entry_count(design) * self._traits.states * job.distinct
        clamp = _CLAMPED if name == "auto" and work <= _CLAMPING_BUDGET else 0
        if name == "family-bp" or (name == "auto" and supported and (needed or clamp)):
            description = "belief propagation by family, which is approximate"
            return Method(FamilyBP(*_PASSES, clamp=clamp), description, True)
        warning = (
            "relatives are pooled together here, or pools are repeated, so LBP can miss a positive "
            f"household; --decoder {'family-bp' if supported else 'mcmc'} does not"
        )
        description = "belief propagation, which is approximate"
        return Method(LBP(*_PASSES), description, True, warning if needed else None)


def _rows(evidence: Evidence, rows: Int[np.ndarray, " some"]) -> Evidence:
    """Those populations of flat evidence."""
    chosen = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[rows], evidence)
    every = np.broadcast_to(chosen.results, (rows.size, chosen.results.shape[1]))
    return replace(chosen, results=every)


_EXACT = Method(Exact(), "exact enumeration")
_LOOP_FREE = Method(FamilyBP(1000, 1e-6), "belief propagation by family, which is exact here")


def describe(plan: list[tuple[_DistinctBatch, Method]]) -> list[str]:
    """A line for each method, with its samples if there are several; and any warnings."""
    samples: dict[str, int] = {}
    for job, method in plan:
        samples[method.description] = samples.get(method.description, 0) + job.batch.members.size
    lines = [
        f"method: {text}" + f", on {count:,} samples" * (len(samples) > 1)
        for text, count in samples.items()
    ]
    return [*lines, *dict.fromkeys(f"warning: {x.warning}" for _, x in plan if x.warning)]


T = TypeVar("T")


@dataclass(frozen=True)
class Auto(BuiltInDecoder):
    """The best answer that is quick, as ``cgt decode`` gives it. It does not work under ``jit``.

    It cuts a run into parts that share no pool and no family. A part without loops gets
    ``FamilyBP``, which is exact there; a small one is enumerated; a larger one is sampled; and the
    largest get belief propagation, with a warning. The choice depends on sizes, the number of runs
    among them, and never on a clock.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.5)
        >>> round(float(cgt.decode(design, [1], model, decoder=Auto()).members[0]), 3)
        0.667
    """

    _traceable = False

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        if inside_jit() or is_traced(design, evidence, model):
            raise UsageError(
                "Auto looks at the design and the results to choose its methods, so it does not "
                "work under jit, vmap or grad; use the default decoder there"
            )
        shape = batch_shape((evidence, model))
        if math.prod(batch_shape(model)) == 1:
            parts = [_decode(design, evidence, _population(flatten(model, ()), 0))]
        else:  # the parts depend on the rates
            flat = flatten((evidence, model), shape)
            parts = [_decode(design, *_population(flat, k)) for k in range(math.prod(shape))]
        return unflatten(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), shape)


def _population(flat: T, k: int) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[k % len(leaf)], flat)


def _decode(design: Design, evidence: Evidence, model: Model) -> Posterior:
    runs = Runs.of(design, model, evidence)
    plan = runs.plan("auto", None)
    if any(method.approximate for _, method in plan):
        warnings.warn(
            "Auto used belief propagation on a part with loops, where it can be too sure of itself",
            stacklevel=5,
        )
    return runs.decode(plan, None)[0]
