"""How ``cgt decode`` decodes: each independent part of a run, by the best method that is quick.

The choice depends on sizes and never on a clock, so that it is the same on any machine.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.assays.evidence import Traits
from cgt_jax.base.errors import UsageError
from cgt_jax.decoders.decode import Decoder, decode
from cgt_jax.decoders.default import needs_family_bp
from cgt_jax.decoders.exact import Exact
from cgt_jax.decoders.family.decoder import FamilyBP
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.decoders.mcmc.decoder import MCMC
from cgt_jax.decoders.mcmc.sweep import sweep_cost
from cgt_jax.decoders.mcmc.tempering import WARM_UP_SWEEPS
from cgt_jax.decoders.parts import Batch, Parts
from cgt_jax.decoders.support import supports
from cgt_jax.engine.dispatch import cores
from cgt_jax.models.base import Model, prior_of
from cgt_jax.pooling.design import (
    Design,
    entry_count,
)
from cgt_jax.pooling.posterior import Posterior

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
    decoder: Decoder
    description: str
    approximate: bool = False
    warning: str | None = None


class _Job(NamedTuple):
    """A batch with its distinct results. Parts that read alike are decoded once."""

    batch: Batch
    readings: Shaped[np.ndarray, "distinct pools"]
    mask: Bool[np.ndarray, "distinct pools"]
    places: Int[np.ndarray, "runs parts"]  # among the distinct


@dataclass(frozen=True)
class Runs:
    """The results of some runs of one design."""

    design: Design
    model: Model
    noise: Assay
    readings: Shaped[np.ndarray, "runs tests"]
    mask: Bool[np.ndarray, "runs tests"]

    def plan(self, name: str, sweeps: int | None) -> list[tuple[_Job, Method]]:
        if name not in NAMES:
            raise UsageError(f"the decoder must be one of {', '.join(NAMES)}; got {name!r}")
        if sweeps is not None and name not in ("auto", "mcmc"):
            raise UsageError(f"--sweeps is for mcmc, and has no effect on {name}")
        n, name = self.design.n_members, "mcmc" if sweeps else name
        indices = (
            np.arange(size)[None] for size in (n, self.design.n_tests, self.model.n_families)
        )
        whole = self._job(Batch(self.design, self.model, *indices))
        if name in ("lbp", "family-bp"):
            return [(whole, self._propagate(whole, name))]
        if name != "mcmc" and self._enumerable(self.model):
            return [(whole, _EXACT)]
        parts, plan = Parts(self.design, self.model), []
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
        self, plan: list[tuple[_Job, Method]], progress: Callable[[int, int], None] | None
    ) -> tuple[Posterior, Bool[np.ndarray, " members"]]:
        """The posterior of all runs, and the members for whom it is an approximation."""
        runs, n, tell = len(self.readings), self.design.n_members, progress or (lambda *_: None)
        sampled = any(isinstance(method.decoder, MCMC) for _, method in plan)
        members, errors, cts = np.zeros((3, runs, n), np.float32)
        families = np.zeros((runs, self.model.n_families), np.float32)
        converged, iterations = np.ones(runs, bool), np.zeros(runs, np.int32)
        consistent, approximate = self._empty_pools_fit(), np.zeros(n, bool)
        done, total = 0, sum(len(job.readings) for job, _ in plan)
        for job, method in plan:
            chunks, size = [], len(job.readings)
            step = (
                min(size, cores())
                if isinstance(method.decoder, MCMC) or self._traits.cost > 1
                else size
            )
            for start in range(0, size, step):
                tell(done + start, total)
                rows = np.minimum(np.arange(start, start + step), size - 1)  # one shape for all
                inputs = job.readings[rows], job.batch.model, self.noise, method.decoder
                chunks.append(
                    jax.device_get(decode(job.batch.design, *inputs, mask=job.mask[rows]))
                )
            decoded = jax.tree.map(lambda *x, places=job.places: np.concatenate(x)[places], *chunks)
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
            approximate[job.batch.members], done = method.approximate, done + size
        extras = errors if sampled else None, cts if self._traits.reports_ct else None
        return Posterior(members, families, converged, consistent, iterations, *extras), approximate  # type: ignore[arg-type]

    @property
    def _traits(self) -> Traits:
        return traits_of(self.noise)

    def _enumerable(self, model: Model) -> bool:
        prior = prior_of(model)
        return supports(Exact(), self._traits, prior) and prior.enumerated_bits <= _MAX_BITS

    def _empty_pools_fit(self) -> Bool[np.ndarray, " runs"]:
        """An empty pool is in no part, and may read only what a clean pool can."""
        if not (empty := self.mask & (np.asarray(self.design.pool_sizes) == 0)).any():
            return np.ones(len(empty), bool)
        if_clean = np.asarray(
            self.noise.log_likelihoods(self.design, jax.device_put(self.readings))[0]
        )
        return ~(empty & (if_clean == -np.inf)).any(1)

    def _job(self, batch: Batch) -> _Job:
        mask = self.mask[:, batch.pools]
        readings = np.where(mask, self.readings[:, batch.pools], True)
        if not batch.pools.size:  # its design has one empty pool
            mask = np.zeros((*mask.shape[:2], 1), bool)
            readings = np.ones(mask.shape, readings.dtype)
        both = np.concatenate([readings, mask], 2).reshape(-1, 2 * mask.shape[2])
        numbers: dict[bytes, int] = {}
        places = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in both])
        readings, kept = np.split(both[np.unique(places, return_index=True)[1]], 2, 1)
        return _Job(batch, readings, kept > 0, places.reshape(mask.shape[:2]))

    def _sample(self, job: _Job, name: str, sweeps: int | None, jobs: int) -> Method:
        budget = min(_BUDGET, _TOTAL_BUDGET / jobs / len(job.readings))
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

    def _propagate(self, job: _Job, name: str) -> Method:
        design, prior = job.batch.design, prior_of(job.batch.model)
        needed, supported = (
            needs_family_bp(design, prior),
            supports(FamilyBP(), self._traits, prior),
        )
        work = entry_count(design) * self._traits.states * len(job.readings)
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


_EXACT = Method(Exact(), "exact enumeration")
_LOOP_FREE = Method(FamilyBP(1000, 1e-6), "belief propagation by family, which is exact here")


def describe(plan: list[tuple[_Job, Method]]) -> list[str]:
    """A line for each method, with its samples if there are several; and any warnings."""
    samples: dict[str, int] = {}
    for job, method in plan:
        samples[method.description] = samples.get(method.description, 0) + job.batch.members.size
    lines = [
        f"method: {text}" + f", on {count:,} samples" * (len(samples) > 1)
        for text, count in samples.items()
    ]
    return [*lines, *dict.fromkeys(f"warning: {x.warning}" for _, x in plan if x.warning)]
