"""What follows for each sample of a decoded run: its status, and whether it needs a retest."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Shaped
from scipy.sparse import csr_array

Samples = Bool[np.ndarray, " members"]
Pools = Bool[np.ndarray, " pools"]

STATUSES = "positive", "pending", "negative", "not tested"

_NEARLY_AS_LIKELY = 0.5

_MISFIT = 3.5  # standard deviations of a reading
_ROUGH = 0.006  # a standard error at which an error of 0.03 is no longer out of reach


@dataclass(frozen=True)
class Triage:
    """For one run."""

    matrix: csr_array
    positive: Pools
    valid: Pools
    probabilities: Float[np.ndarray, " members"]
    threshold: float
    doubt: float
    unsure: Samples
    """Those whose probabilities the decoder may have got wrong."""
    failed_controls: Collection[str]
    """``"negative"``, ``"positive"`` or both."""

    @cached_property
    def calls(self) -> Samples:
        return self.probabilities > self.threshold

    @cached_property
    def without_result(self) -> Samples:
        return ~self.in_any(self.valid)

    @cached_property
    def retest(self) -> Samples:
        wrong = np.where(self.calls, 1 - self.probabilities, self.probabilities)
        retest = (wrong > self.doubt) | self.without_result | self.unsure
        retest |= self._suspects(sure_cases=self.calls & (wrong <= self.doubt))
        retest |= self.own_results == np.where(self.calls, "negative", "positive")
        # A retest that was pipetted and has no result may be the very one that is needed.
        awaited = self.in_any(self._single & ~self.valid) & (self.own_results == "")
        retest |= awaited & self.in_any(self.positive) & ~self.in_any(self._negative)
        for kind in self.failed_controls:
            retest |= self.calls == (kind == "negative")
        return retest

    @cached_property
    def statuses(self) -> Shaped[np.ndarray, " members"]:
        """What can be reported. Only a call that needs no retest is positive or negative."""
        pooled = self.in_any(np.ones_like(self.valid))
        conditions = [~pooled, self.retest, self.calls]
        return np.select(conditions, ["not tested", "pending", "positive"], "negative")

    @cached_property
    def own_results(self) -> Shaped[np.ndarray, " members"]:
        """What a sample read when it was tested alone; empty if it was not."""
        positive = self.in_any(self._single & self.positive)
        negative = self.in_any(self._single & self._negative)
        conditions = [positive & negative, positive, negative]
        return np.select(conditions, ["conflicting", "positive", "negative"], "")

    def in_any(self, pools: Pools) -> Samples:
        return self.matrix.T @ pools > 0

    @property
    def _negative(self) -> Pools:
        return self.valid & ~self.positive

    @property
    def _single(self) -> Pools:
        return np.diff(self.matrix.indptr) == 1

    def _suspects(self, sure_cases: Samples) -> Samples:
        """The samples that could explain a positive pool that holds none of these cases.

        They are those that no negative pool clears. Where all are cleared and none is called, some
        result is false: they are then the likeliest that have not been tested alone.
        """
        matrix = self.matrix
        cleared = self.in_any(self._negative)
        unexplained = self.positive & (matrix @ sure_cases == 0)
        suspects = self.in_any(unexplained) & ~cleared
        cleared_alone = self.in_any(self._single & self._negative)
        for pool in np.flatnonzero(unexplained & (matrix @ (~cleared | self.calls) == 0)):
            members = matrix.indices[matrix.indptr[pool] : matrix.indptr[pool + 1]]
            chances = self.probabilities[members]
            likeliest = chances >= _NEARLY_AS_LIKELY * chances.max(initial=0)
            suspects[members] |= likeliest & (chances > 0) & ~cleared_alone[members]
        return suspects


def rough(standard_errors: Float[np.ndarray, " members"]) -> Samples:
    """The members that keep a sampler from converging."""
    return (standard_errors > 0) & (standard_errors >= min(_ROUGH, standard_errors.max()))


def rivals(
    matrix: csr_array, calls: Samples, positive: np.ndarray, negative: np.ndarray
) -> Samples:
    """Called samples, and others that could explain the same pools at no greater cost.

    Belief propagation can settle on one of such rivals with false certainty.
    """
    columns = matrix.tocsc()
    negatives = columns.T @ negative
    called = np.flatnonzero(calls)
    alone = columns[:, called].multiply((positive & (columns @ calls == 1))[:, None]).tocsc()
    shared = (alone.T @ columns).tocoo()
    needed = alone.sum(0)[shared.row]
    incumbents = called[shared.row]
    rival = (shared.data == needed) & (needed > 0) & ~calls[shared.col]
    rival &= negatives[shared.col] <= negatives[incumbents]
    flags = np.zeros_like(calls)
    flags[incumbents[rival]] = flags[shared.col[rival]] = True
    # It can also call both rivals, so that neither is the only explanation of any pool.
    dummy = called[alone.sum(0) == 0]
    loops = (columns[:, dummy].T @ columns[:, dummy]).tocoo()
    flags[dummy[loops.row[(loops.data > 1) & (loops.row != loops.col)]]] = True
    return flags


def misfits(
    matrix: csr_array, read: np.ndarray, members: np.ndarray, cts: np.ndarray, noise: ArrayLike
) -> Pools:
    """Pools that read stronger than all their suspects together, or weaker than their cases."""
    sizes = np.maximum(matrix.sum(1), 1)
    slack = _MISFIT * np.maximum(noise, 0.3)
    most, least = (matrix @ (np.exp2(-cts) * (members > p)) / sizes for p in (0.02, 0.95))
    return ((np.exp2(-read - slack) > most) | (np.exp2(slack - read) < least)) & np.isfinite(read)
