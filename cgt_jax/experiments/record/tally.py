"""Counts that add up over chunks, and the rates and intervals that follow from them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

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
CONFIDENCE = 0.95

_SIZE = len(VARIABLES) + 1
_UPPER = np.triu_indices(_SIZE)
_ONE, _INFECTED, _FLAGGED, _MISSED, _EXACT, _ANY, _NOT_CONVERGED, _TESTS, _ROUNDS = np.eye(
    _SIZE, dtype=int
).astype(object)

Estimate = tuple[float | None, float | None, float | None]


def moments(counts: np.ndarray) -> list[int]:
    """Sums over trials of every product of two of 1 and the ``VARIABLES``: the upper triangle."""
    rows = np.column_stack([np.ones(len(counts)), counts]).astype(np.int64)
    return (rows.T @ rows)[_UPPER].tolist()


def is_moments(value: Any) -> bool:
    return isinstance(value, list) and len(value) == _UPPER[0].size


class Tally:
    """The moments of trials, and of whole chunks, in Python integers that cannot overflow."""

    def __init__(self, n_members: int, shared_design: bool) -> None:
        self.n_members, self.shared_design, self.chunks = n_members, shared_design, 0
        self._trials = np.zeros((_SIZE, _SIZE), object)
        self._chunks = np.zeros((_SIZE, _SIZE), object)

    def add(self, chunk: list[int]) -> None:
        square = np.zeros((_SIZE, _SIZE), object)
        square[_UPPER] = square.T[_UPPER] = chunk
        self._trials += square
        self._chunks += np.outer(square[0], square[0])
        self.chunks += 1

    @property
    def trials(self) -> int:
        return self._total(_ONE)

    @property
    def errors(self) -> int:
        return self._total(_FLAGGED + _MISSED)

    def error_rate(self) -> Estimate:
        return self._share(_FLAGGED + _MISSED, self.n_members * _ONE)

    def row(self) -> dict[str, Any]:
        """The counts, then each metric with the ends of its interval."""
        row: dict[str, Any] = {"trials": self.trials, "members": self.n_members}
        row["designs"] = self.chunks if self.shared_design else None
        row |= dict(zip(VARIABLES[:3], self._trials[0, 1:4], strict=True))
        metrics = {
            "error_rate": self.error_rate(),
            "false_positive_rate": self._share(_FLAGGED, self.n_members * _ONE - _INFECTED),
            "false_negative_rate": self._share(_MISSED, _INFECTED),
            "exact_recovery_rate": self._share(_EXACT, _ONE),
            "any_false_positive_rate": self._share(_ANY, _ONE),
            "not_converged_rate": self._share(_NOT_CONVERGED, _ONE),
            "mean_tests": self._mean(_TESTS),
            "mean_rounds": self._mean(_ROUNDS),
        }
        for name, estimate in metrics.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
        return row

    def _total(self, variable: np.ndarray) -> int:
        return int(self._trials[0] @ variable)

    def _half_width(self, top: np.ndarray, bottom: np.ndarray) -> float:
        """Of a ratio of totals: the wider of taking trials, or designs, as independent units."""
        from scipy.special import stdtrit

        residual = self._total(bottom) * top - self._total(top) * bottom
        levels = [(self._trials, self.trials)] + [(self._chunks, self.chunks)] * self.shared_design
        widths = [
            stdtrit(units - 1, (1 + CONFIDENCE) / 2)
            * math.sqrt(
                residual @ square @ residual / self._total(bottom) ** 4 * units / (units - 1)
            )
            for square, units in levels
            if units > 1
        ]
        return float(max(widths, default=0.0))

    def _share(self, top: np.ndarray, bottom: np.ndarray) -> Estimate:
        """A Clopper-Pearson interval at the effective sample size."""
        from scipy.special import betaincinv, ndtri

        if not (total := self._total(bottom)):
            return None, None, None
        share, width, tail = (
            self._total(top) / total,
            self._half_width(top, bottom),
            (1 - CONFIDENCE) / 2,
        )
        # With no spread to go by, assume that a population's members all err together.
        draws = share * (1 - share) * (ndtri(tail) / width) ** 2 if width else self.trials
        draws = min(draws, total)
        low = betaincinv(share * draws, (1 - share) * draws + 1, tail) if share > 0 else 0
        high = betaincinv(share * draws + 1, (1 - share) * draws, 1 - tail) if share < 1 else 1
        return share, float(low), float(high)

    def _mean(self, variable: np.ndarray) -> Estimate:
        mean, width = self._total(variable) / self.trials, self._half_width(variable, _ONE)
        return (
            (mean, max(mean - width, 0.0), mean + width) if self.trials > 1 else (mean, None, None)
        )
