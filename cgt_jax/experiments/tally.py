"""Counts that add up over chunks, the rates and intervals that follow, and when to stop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

VARIABLES = (
    "infected",
    "false_positives",
    "false_negatives",
    "exact_recoveries",
    "any_false_positives",
    "not_converged",
    "tests",
    "rounds",
)
RATES = (
    "error_rate",
    "false_positive_rate",
    "false_negative_rate",
    "exact_recovery_rate",
    "any_false_positive_rate",
    "not_converged_rate",
)
SCORES = "brier", "log_loss"
CONFIDENCE = 0.95
FEW_EVENTS = 10
"""Weights vary so much that fewer events than this say too little of their own variance."""

_MIN_CHUNKS_FOR_WIDTH = 8  # an interval from fewer may be narrow by chance
_MIN_CHUNKS_FOR_VERDICT = 4
_CLEAR = 1.7  # half-widths of an interval; it is looked at after every chunk
_PLAIN = len(VARIABLES) + 1  # the columns of a trial: 1, and the variables
_BASIS = np.eye(_PLAIN + 1, dtype=int).astype(object)  # 1, the weight, and it times each variable
_ONE, _WEIGHT, _INFECTED, _FLAGGED, _MISSED, _EXACT, _ANY, _NOT_CONVERGED, _TESTS, _ROUNDS = _BASIS

WithInterval = tuple[float | None, float | None, float | None]


class Moments(NamedTuple):
    """Sums over a chunk's trials of every product of two columns: the upper triangle."""

    plain: list[int]
    """Of 1 and the ``VARIABLES``, as they were drawn."""
    weighted: list[float] | None = None
    """Under importance sampling: of 1, the weight, and the weight times each variable."""
    scores: list[float] | None = None
    """The plain sums of the ``SCORES``, times any weight. Versions before 0.6 stored none."""

    @classmethod
    def of(
        cls, counts: np.ndarray, weights: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> Moments:
        def triangle(rows: np.ndarray) -> list[Any]:
            return (rows.T @ rows)[np.triu_indices(rows.shape[1])].tolist()

        rows = np.column_stack([np.ones(len(counts)), counts]).astype(np.int64)
        each = np.ones(len(counts)) if weights is None else weights
        sums = None if scores is None else [float(f"{x:.7g}") for x in each @ scores]
        weighted = np.column_stack([rows[:, 0], each[:, None] * rows])
        return cls(triangle(rows), None if weights is None else triangle(weighted), sums)

    def total(self, variable: str) -> int:
        return self.plain[1 + VARIABLES.index(variable)]

    @property
    def errors(self) -> int:
        return self.total("false_positives") + self.total("false_negatives")

    @property
    def is_whole(self) -> bool:
        sizes = [_PLAIN * (_PLAIN + 1) // 2, (_PLAIN + 1) * (_PLAIN + 2) // 2]
        lists = self[: 1 + (self.weighted is not None)]
        return all(isinstance(x, list) and len(x) == n for x, n in zip(lists, sizes, strict=False))


def errors_of(counts: np.ndarray) -> np.ndarray:
    """The wrong calls in each trial."""
    return counts[:, [VARIABLES.index(x) for x in ("false_positives", "false_negatives")]].sum(1)


def _square(triangle: Sequence[float], size: int) -> np.ndarray:
    square = np.zeros((size, size), object)
    upper = np.triu_indices(size)
    square[upper] = square.T[upper] = triangle
    return square


class Tally:
    """The moments of trials, and of whole chunks. Plain ones are integers that cannot overflow."""

    def __init__(
        self, n_members: int, shared_design: bool, most_weight: float | None = None
    ) -> None:
        self.n_members = n_members
        self.shared_design = shared_design
        self.chunks = 0
        self.by_chunk: list[tuple[int, float, int]] = []
        """Each one's trials, and its errors with any weights and without."""
        self._scores = np.zeros(len(SCORES))
        self._most_weight = most_weight  # under importance sampling
        self._trials, self._chunks = (np.zeros_like(_BASIS) for _ in range(2))
        self._seen = np.zeros(len(_BASIS), object)  # totals without the weights

    def add(self, chunk: Moments) -> None:
        unit_weight = [0, *range(_PLAIN)]
        square = plain = _square(chunk.plain, _PLAIN)[np.ix_(unit_weight, unit_weight)]
        if chunk.weighted is not None:
            square = _square(chunk.weighted, len(_BASIS))
        self._trials += square
        self._chunks += np.outer(square[0], square[0])
        self._seen += plain[0]
        self._scores += chunk.scores or np.nan
        self.by_chunk.append((chunk.plain[0], square[0] @ (_FLAGGED + _MISSED), chunk.errors))
        self.chunks += 1

    @property
    def trials(self) -> int:
        return self._seen @ _ONE

    @property
    def errors(self) -> int:
        """The wrong calls that were seen."""
        return self._seen @ (_FLAGGED + _MISSED)

    @property
    def failures(self) -> int:
        """The populations in which one was."""
        return self._seen @ (_ONE - _EXACT)

    def rate(self, name: str = "error_rate") -> WithInterval:
        """One of the ``RATES``."""
        parts: tuple[Any, ...] = {
            "error_rate": (_FLAGGED + _MISSED, self.n_members * _ONE),
            "false_positive_rate": (_FLAGGED, self.n_members * _WEIGHT - _INFECTED),
            "false_negative_rate": (_MISSED, _INFECTED),
            "exact_recovery_rate": (_ONE - (_WEIGHT - _EXACT), _ONE, self.failures),
            "any_false_positive_rate": (_ANY, _ONE),
            "not_converged_rate": (_NOT_CONVERGED, _ONE),
        }[name]
        return self._rate(*parts)

    def row(self) -> dict[str, Any]:
        """The counts, then each metric with the ends of its interval."""
        row: dict[str, Any] = {"trials": self.trials, "members": self.n_members}
        row["designs"] = self.chunks if self.shared_design else None
        if self._most_weight is not None:
            row["effective_sample_size"] = self._total(_WEIGHT) ** 2 / (
                _WEIGHT @ self._trials @ _WEIGHT
            )
        totals = (round(self._total(x)) for x in (_INFECTED, _FLAGGED, _MISSED))
        row |= dict(zip(VARIABLES, totals, strict=False))
        metrics = {name: self.rate(name) for name in RATES}
        metrics |= {"mean_tests": self._mean(_TESTS), "mean_rounds": self._mean(_ROUNDS)}
        for name, estimate in metrics.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
        for name, mean in zip(SCORES, self._scores / (self.trials * self.n_members), strict=True):
            row[name] = None if math.isnan(mean) else float(f"{mean:.5g}")
        return row

    def _total(self, variable: np.ndarray) -> float:
        return self._trials[0] @ variable

    def _half_width(self, top: np.ndarray, bottom: np.ndarray) -> float:
        """Of a ratio of totals: the wider of taking trials, or designs, as independent units."""
        residual = self._total(bottom) * top - self._total(top) * bottom
        levels = [(self._trials, self.trials)] + [(self._chunks, self.chunks)] * self.shared_design
        widths = [
            stdtrit(units - 1, (1 + CONFIDENCE) / 2)
            * math.sqrt(
                max(residual @ square @ residual, 0)
                / self._total(bottom) ** 4
                * units
                / (units - 1)
            )
            for square, units in levels
            if units > 1
        ]
        return float(max(widths, default=0.0))

    def _rate(self, top: np.ndarray, bottom: np.ndarray, events: int | None = None) -> WithInterval:
        """Under importance sampling, a few ``events`` give no interval. With none it is a bound."""
        estimate = self._share(top, bottom)
        events = self._seen @ top if events is None else events
        if self._most_weight is not None and 0 < events < FEW_EVENTS:
            return estimate[0], None, None
        return estimate

    def _share(self, top: np.ndarray, bottom: np.ndarray) -> WithInterval:
        """A Clopper-Pearson interval at the effective sample size."""
        if not (total := self._total(bottom)):
            return None, None, None
        share = min(max(self._total(top) / total, 0.0), 1.0)
        width = self._half_width(top, bottom)
        tail = (1 - CONFIDENCE) / 2
        # With no spread to go by, assume that a population's members all err together.
        draws = self.trials / (self._most_weight or 1)
        if width and 0 < share < 1:
            draws = share * (1 - share) * (ndtri(tail) / width) ** 2
        draws = draws if self._most_weight else min(draws, total)
        low = betaincinv(share * draws, (1 - share) * draws + 1, tail) if share > 0 else 0
        high = betaincinv(share * draws + 1, (1 - share) * draws, 1 - tail) if share < 1 else 1
        return share, float(low), float(high)

    def _mean(self, variable: np.ndarray) -> WithInterval:
        mean = self._total(variable) / self._total(_WEIGHT)
        width = self._half_width(variable, _WEIGHT)
        return (
            (mean, max(mean - width, 0.0), mean + width) if self.trials > 1 else (mean, None, None)
        )


class TargetRate(NamedTuple):
    """A rate to stay within; or to reach, for exact recovery."""

    name: str
    rate: float

    def _excesses(self, tally: Tally) -> list[float]:
        """By how much the rate misses it, and then the better and the worse end of its interval."""
        rate, low, high = tally.rate(self.name)
        excesses = [
            (default if x is None else x) - self.rate
            for x, default in ((rate, 1), (low, 0), (high, 1))
        ]
        return [-excesses[k] for k in (0, 2, 1)] if self.name == "exact_recovery_rate" else excesses

    def verdicts(self, tally: Tally) -> tuple[bool, bool, bool]:
        """Whether it is met: by the rate itself, possibly, and surely."""
        rate, better, worse = self._excesses(tally)
        return rate <= 0, better <= 0, worse <= 0

    def is_decided(self, tally: Tally) -> bool:
        rate, better, worse = self._excesses(tally)
        return rate + _CLEAR * (better - rate) > 0 or rate + _CLEAR * (worse - rate) < 0


@dataclass(frozen=True)
class Stop:
    """When a cell has had trials enough."""

    trials: int
    errors: int | None = None
    interval_width: float | None = None
    failures: int | None = None
    relative_width: float | None = None
    target: TargetRate | None = None
    """In a search: stop once it is clear on which side of this the rate is."""

    def reason(self, tally: Tally) -> str | None:
        if self.errors is not None and tally.errors >= self.errors:
            return "errors"
        if self.failures is not None and tally.failures >= self.failures:
            return "failures"
        if (
            self.target
            and tally.chunks >= _MIN_CHUNKS_FOR_VERDICT
            and self.target.is_decided(tally)
        ):
            return "target"
        if (self.interval_width or self.relative_width) and tally.chunks >= _MIN_CHUNKS_FOR_WIDTH:
            rate, low, high = tally.rate()
            width = math.inf if low is None or high is None else high - low
            if width <= (self.interval_width or 0):
                return "interval_width"
            if width <= (self.relative_width or 0) * (rate or 0):
                return "relative_width"
        return "trials" if tally.trials >= self.trials else None
