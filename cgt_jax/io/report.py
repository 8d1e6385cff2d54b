"""A decoded run as a lab reads it: a table of calls, and what deserves a second look."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.encoders.greedy import indistinguishable
from cgt_jax.io.results.reader import Results
from cgt_jax.io.roster import Roster, membership_kinds
from cgt_jax.io.sheet import Sheet, describe_indistinguishable
from cgt_jax.io.triage import STATUSES, Triage, misfits, rivals, rough
from cgt_jax.pooling.posterior import Posterior
from cgt_jax.tables.files import some
from cgt_jax.tables.output import Output, Tabular

_SHOWN = "run", "sample", "status", "own_result"


@dataclass(frozen=True)
class Report(Tabular):
    """A posterior with the ids that it is about.

    Its table has a row for each sample and run, with its family's call too if there is a roster.
    The column to report is ``status``: positive, negative, pending or not tested. A workbook opens
    with the other columns folded away.

    Args:
        sheet: The design that was decoded.
        results: Its results.
        posterior: What ``decode`` gave.
        roster: The families, if the model had any.
    """

    sheet: Sheet
    results: Results
    posterior: Posterior
    roster: Roster | None = None
    threshold: float = 0.5
    """Probabilities above this are called positive."""
    doubt: float = 0.05
    """A sample is listed for a retest if its call is wrong with more than this probability. So
    are the suspects in a positive pool that no sure call explains."""
    assay: CtAssay | None = None
    """If Ct values were decoded: the assay. Each positive's estimated Ct is then reported."""
    approximate: np.ndarray | None = None
    """Which samples belief propagation may have got wrong; by default all, if it was used."""

    def _output(self) -> Output:
        header = ["run"] * (len(self.results.runs) > 1)
        header += ["sample", "status", "probability", "call", "retest"]
        header += ["ct"] * (self.assay is not None)
        for kind in membership_kinds(self._families) if self._families else ():
            header += [kind, f"{kind}_probability", f"{kind}_call"]
        return Output([*header, "own_result"], [*self._rows()], _SHOWN)

    def summary(self) -> list[str]:
        """Two lines a run: the statuses, the calls, and whom to retest.

        Returns:
            The lines.
        """
        lines = []
        for run, triage in zip(self._run_labels, self._triages, strict=True):
            called = self._names(triage.calls)
            lines += [
                f"{run}status: {self._count_statuses(triage)}; "
                f"{triage.positive.sum()} of {triage.valid.sum()} pools positive; "
                f"{len(called)} of {len(self.sheet.samples)} samples called positive"
                + (f": {some(called, 50)}" if called else ""),
                f"{run}retest: {some(self._names(triage.retest), 50) or 'nobody'}",
            ]
        return lines

    def _count_statuses(self, triage: Triage) -> str:
        parts = []
        for status in STATUSES:
            samples = triage.statuses == status
            named = some(self._names(samples), 50) if status in ("positive", "not tested") else ""
            alone = self._names(samples & (triage.own_results == "positive"))
            if status == "pending" and alone:
                named = f"positive alone: {some(alone, 50)}"
            parts.append(f"{samples.sum()} {status}" + f" ({named})" * bool(named))
        return ", ".join(parts)

    def warnings(self) -> list[str]:
        """Results that the calls do not account for, and trouble in the decoder.

        Returns:
            One line for each.
        """
        lines = []
        for k, run in enumerate(self._run_labels):
            triage = self._triages[k]
            hit = self._matrix @ triage.calls > 0
            for pool in np.flatnonzero(triage.positive & ~hit)[:20].tolist():
                name = self.sheet.pools[pool]
                lines.append(f"{run}no called sample explains positive pool {name}")
            if (more := (triage.positive & ~hit).sum() - 20) > 0:
                lines.append(f"{run}no called sample explains {more} more positive pools")
            against = np.flatnonzero(triage.valid & ~triage.positive & hit)
            if against.size:
                names = some([self.sheet.pools[pool] for pool in against.tolist()])
                lines.append(f"{run}negative pool {names} holds a sample that is called positive")
            if odd := self._misfits(k):
                lines.append(f"{run}the Ct of pool {some(odd)} fits no explanation; check the well")
            if untested := self._names(triage.without_result):
                lines.append(f"{run}sample {some(untested)} is in no pool with a valid result")
            if not np.ravel(self.posterior.consistent)[k]:
                lines.append(
                    f"{run}these results are impossible under the stated rates; check the files, "
                    "or set --sensitivity and --specificity below 1"
                )
            if not np.ravel(self.posterior.converged)[k]:
                lines.append(run + self._not_converged(k))
            if unsure := self._names(triage.unsure):
                lines.append(f"{run}the probability of sample {some(unsure, 50)} is in doubt")
            if groups := self._confused(triage):
                lines.append(run + describe_indistinguishable(self.sheet, groups))
            for kind in triage.failed_controls:
                suspect = "positive" if kind == "negative" else "negative"
                lines.append(
                    f"{run}a {kind} control failed, so every {suspect} call needs a retest"
                )
        return lines

    def _confused(self, triage: Triage) -> list[list[int]]:
        """The groups that no pool tells apart, where that bears on a call; the likeliest first."""
        at_stake = (triage.calls | triage.retest) & triage.in_any(triage.positive)
        groups = [
            x for x in indistinguishable(self.sheet.design, triage.valid) if at_stake[x].any()
        ]
        return sorted(groups, key=lambda group: -triage.probabilities[group].max())

    def _not_converged(self, k: int) -> str:
        errors = self.posterior.standard_errors
        if errors is None or not (largest := np.atleast_2d(errors)[k].max()):
            return "the decoder did not converge, so the probabilities are rough"
        return (
            f"the chains disagree, so the probabilities are rough, with standard errors up to "
            f"{largest:.3f}; four times the --sweeps should halve those"
        )

    def _misfits(self, k: int) -> list[str]:
        if self.assay is None or self.results.ct is None:
            return []
        read = np.atleast_2d(self.results.ct)[k]
        odd = misfits(
            self._matrix, read, self._members[k], self._cts[k], np.asarray(self.assay.noise)
        )
        pools = np.flatnonzero(odd).tolist()
        return [f"{self.sheet.pools[pool]} ({read[pool]:.1f})" for pool in pools]

    def _failed(self, k: int) -> list[str]:
        """The kinds of control that failed in a run."""
        return [
            kind
            for run, kind in self.results.failed_controls
            if run == self.results.runs[k] or run not in self.results.runs
        ]

    def _rows(self) -> Iterator[list[object]]:
        families = np.atleast_2d(np.asarray(self.posterior.families))
        for k, (run, triage) in enumerate(zip(self.results.runs, self._triages, strict=True)):
            for i, sample in enumerate(self.sheet.samples):
                row: list[object] = [run] * (len(self.results.runs) > 1)
                status = str(triage.statuses[i])
                row += [sample, status, *self._verdict(self._members[k, i], status)]
                row.append("yes" if triage.retest[i] else "no")
                if self.assay is not None:
                    row.append(round(float(self._cts[k, i]), 1) if triage.calls[i] else None)
                if self._families is not None:
                    names = self._families.community.names
                    for family in np.atleast_2d(self._families.community.labels)[:, i]:
                        if family < names.size:
                            row += [str(names[family]), *self._verdict(families[k, family], status)]
                        else:
                            row += [None] * 3
                yield [*row, str(triage.own_results[i]) or None]

    def _verdict(self, probability: float, status: str) -> tuple[float, str]:
        """Nothing reads negative for a sample that is pending or was not tested."""
        otherwise = "negative" if status == "positive" else status
        return float(probability), "positive" if probability > self.threshold else otherwise

    def _names(self, flags: np.ndarray) -> list[str]:
        return [self.sheet.samples[i] for i in np.flatnonzero(flags).tolist()]

    @property
    def _families(self) -> Roster | None:
        """The roster, if the model had its groups."""
        return self.roster if np.shape(self.posterior.family_logits)[-1] else None

    @property
    def _run_labels(self) -> list[str]:
        return [f"run {run}: " * (len(self.results.runs) > 1) for run in self.results.runs]

    @cached_property
    def _matrix(self) -> csr_array:
        return self.sheet.design.to_scipy()

    @cached_property
    def _members(self) -> np.ndarray:
        return np.atleast_2d(np.asarray(self.posterior.members))

    @cached_property
    def _cts(self) -> np.ndarray:
        return np.atleast_2d(np.asarray(self.posterior.ct, np.float64))

    @cached_property
    def _triages(self) -> list[Triage]:
        positive, valid = np.atleast_2d(self.results.positive, self.results.mask)
        return [
            Triage(
                self._matrix,
                positive[k],
                valid[k],
                self._members[k],
                self.threshold,
                self.doubt,
                self._unsure(k, positive[k], valid[k] & ~positive[k]),
                self._failed(k),
            )
            for k in range(len(self.results.runs))
        ]

    def _unsure(self, k: int, positive: np.ndarray, negative: np.ndarray) -> np.ndarray:
        """The samples whose probabilities the decoder may have got wrong."""
        posterior = self.posterior
        approximate = self.approximate
        calls = self._members[k] > self.threshold
        unsure = np.zeros_like(calls)
        if posterior.standard_errors is None and approximate is None:
            approximate = np.ravel(posterior.iterations)[k] > 0
        if posterior.standard_errors is not None and not np.ravel(posterior.converged)[k]:
            unsure |= rough(np.atleast_2d(posterior.standard_errors)[k])
        if approximate is not None and approximate.any():
            unsure |= approximate & rivals(self._matrix, calls, positive, negative)
        return unsure


def triages_of(report: Report) -> list[Triage]:
    """One for each run."""
    return report._triages  # noqa: SLF001
