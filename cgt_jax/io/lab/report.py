"""A decoded run as a lab reads it: a table of calls, and what deserves a second look."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.decoders import doubts
from cgt_jax.encoders.distinct import twins
from cgt_jax.io.errors import some
from cgt_jax.io.lab.results.reader import Results
from cgt_jax.io.lab.roster import Roster
from cgt_jax.io.lab.sheet import Sheet, describe_twins
from cgt_jax.io.tables.output import Output, Tabular
from cgt_jax.pooling.posterior import Posterior

_NEARLY_AS_LIKELY = 0.5


@dataclass(frozen=True)
class Report(Tabular):
    """A posterior with the ids that it is about.

    Its table has a row for each sample and run, with its family's call too if there is a roster.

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
        header = ["run"] * (len(self.results.runs) > 1) + [
            "sample",
            "probability",
            "call",
            "retest",
        ]
        header += ["ct"] * (self.assay is not None)
        if self.roster is not None:
            kinds = getattr(self.roster.community, "kinds", ["family"])
            header += [kind + end for kind in kinds for end in ("", "_probability", "_call")]
        return Output(header, [*self._rows()])

    def summary(self) -> list[str]:
        """A few lines a run: the calls, and whom to retest.

        Returns:
            The lines.
        """
        lines = []
        for k, run in enumerate(self._run_labels):
            called, retest = (self._names(flags[k]) for flags in (self._calls, self._retest))
            lines += [
                f"{run}{self._positive[k].sum()} of {self._mask[k].sum()} pools positive; "
                f"{len(called)} of {len(self.sheet.samples)} samples called positive"
                + (f": {some(called, 50)}" if called else ""),
                f"{run}retest: {some(retest, 50) or 'nobody'}",
            ]
        return lines

    def warnings(self) -> list[str]:
        """Results that the calls do not account for, and trouble in the decoder.

        Returns:
            One line for each.
        """
        lines = []
        for k, run in enumerate(self._run_labels):
            hit = self._matrix @ self._calls[k] > 0
            for pool in np.flatnonzero(self._positive[k] & ~hit)[:20].tolist():
                name = self.sheet.pools[pool]
                lines.append(f"{run}no called sample explains positive pool {name}")
            if (more := (self._positive[k] & ~hit).sum() - 20) > 0:
                lines.append(f"{run}no called sample explains {more} more positive pools")
            against = np.flatnonzero(self._mask[k] & ~self._positive[k] & hit)
            if against.size:
                names = some([self.sheet.pools[pool] for pool in against.tolist()])
                lines.append(f"{run}negative pool {names} holds a sample that is called positive")
            if odd := self._misfits(k):
                lines.append(f"{run}the Ct of pool {some(odd)} fits no explanation; check the well")
            if untested := self._names(self._untested[k]):
                lines.append(f"{run}sample {some(untested)} is in no pool with a valid result")
            if not np.ravel(self.posterior.consistent)[k]:
                lines.append(
                    f"{run}these results are impossible under the stated rates; check the files, "
                    "or set --sensitivity and --specificity below 1"
                )
            if not np.ravel(self.posterior.converged)[k]:
                lines.append(run + self._not_converged(k))
            if unsure := self._names(self._unsure[k]):
                lines.append(f"{run}the probability of sample {some(unsure, 50)} is in doubt")
            if groups := twins(self.sheet.design, self._mask[k]):
                groups = [group for group in groups if not self._untested[k, group[0]]]
                groups.sort(key=lambda group: -self._members[k, group].max())
                lines += [run + describe_twins(self.sheet, groups)] * bool(groups)
            for kind in self._failed(k):
                suspect = "positive" if kind == "negative" else "negative"
                lines.append(
                    f"{run}a {kind} control failed, so every {suspect} call needs a retest"
                )
        return lines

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
        odd = doubts.misfits(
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
        for k, run in enumerate(self.results.runs):
            for i, sample in enumerate(self.sheet.samples):
                row: list[object] = [run] * (len(self.results.runs) > 1)
                row += [sample, *self._verdict(self._members[k, i])]
                row.append("yes" if self._retest[k, i] else "no")
                if self.assay is not None:
                    row.append(round(float(self._cts[k, i]), 1) if self._calls[k, i] else None)
                if self.roster is not None:
                    names = self.roster.community.names
                    for family in np.atleast_2d(self.roster.community.labels)[:, i]:
                        if family < names.size:
                            row += [str(names[family]), *self._verdict(families[k, family])]
                        else:
                            row += [None] * 3
                yield row

    def _verdict(self, probability: float) -> tuple[float, str]:
        return float(probability), "positive" if probability > self.threshold else "negative"

    def _names(self, flags: np.ndarray) -> list[str]:
        return [self.sheet.samples[i] for i in np.flatnonzero(flags).tolist()]

    @property
    def _run_labels(self) -> list[str]:
        return [f"run {run}: " * (len(self.results.runs) > 1) for run in self.results.runs]

    @property
    def _positive(self) -> np.ndarray:
        return np.atleast_2d(self.results.positive)

    @property
    def _mask(self) -> np.ndarray:
        return np.atleast_2d(self.results.mask)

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
    def _calls(self) -> np.ndarray:
        return self._members > self.threshold

    @cached_property
    def _untested(self) -> np.ndarray:
        return (self._matrix.T @ self._mask.T).T == 0

    @cached_property
    def _retest(self) -> np.ndarray:
        wrong = np.where(self._calls, 1 - self._members, self._members)
        retest = (wrong > self.doubt) | self._untested | self._unsure
        for k in range(len(retest)):
            retest[k] |= self._suspects(k, self._calls[k] & (wrong[k] <= self.doubt))
            for kind in self._failed(k):
                retest[k] |= self._calls[k] == (kind == "negative")
        return retest

    def _suspects(self, k: int, sure_cases: np.ndarray) -> np.ndarray:
        """The samples that could explain a positive pool that holds none of these cases.

        They are those that no negative pool clears. Where all are cleared and none is called, some
        result is false: they are then the likeliest that have not been tested alone.
        """
        matrix, negative = self._matrix, self._mask[k] & ~self._positive[k]
        cleared = matrix.T @ negative > 0
        unexplained = self._positive[k] & (matrix @ sure_cases == 0)
        suspects = (matrix.T @ unexplained > 0) & ~cleared
        tested_alone = matrix.T @ (negative & (np.diff(matrix.indptr) == 1)) > 0
        for pool in np.flatnonzero(unexplained & (matrix @ (~cleared | self._calls[k]) == 0)):
            members = matrix.indices[matrix.indptr[pool] : matrix.indptr[pool + 1]]
            chances = self._members[k, members]
            likeliest = chances >= _NEARLY_AS_LIKELY * chances.max(initial=0)
            suspects[members] |= likeliest & (chances > 0) & ~tested_alone[members]
        return suspects

    @cached_property
    def _unsure(self) -> np.ndarray:
        """The samples whose probabilities the decoder may have got wrong."""
        unsure, approximate, posterior = (
            np.zeros_like(self._calls),
            self.approximate,
            self.posterior,
        )
        for k, calls in enumerate(self._calls):
            if posterior.standard_errors is None and self.approximate is None:
                approximate = np.ravel(posterior.iterations)[k] > 0
            if posterior.standard_errors is not None and not np.ravel(posterior.converged)[k]:
                unsure[k] = doubts.rough(np.atleast_2d(posterior.standard_errors)[k])
            if approximate is not None and approximate.any():
                pools = self._positive[k], self._mask[k] & ~self._positive[k]
                unsure[k] |= approximate & doubts.rivals(self._matrix, calls, *pools)
        return unsure


def retests_of(report: Report) -> np.ndarray:
    """Which samples are listed for a retest, (runs, members)."""
    return report._retest  # noqa: SLF001
