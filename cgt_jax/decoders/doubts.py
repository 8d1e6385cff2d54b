"""Where a decoded run deserves a second look."""

from __future__ import annotations

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.sparse import csr_array

_MISFIT = 3.5  # standard deviations of a reading
_ROUGH = 0.006  # a standard error at which an error of 0.03 is no longer out of reach

Flags = Bool[np.ndarray, " members"]


def rough(standard_errors: Float[np.ndarray, " members"]) -> Flags:
    """The members that keep a sampler from converging."""
    return (standard_errors > 0) & (standard_errors >= min(_ROUGH, standard_errors.max()))


def rivals(matrix: csr_array, calls: Flags, positive: np.ndarray, negative: np.ndarray) -> Flags:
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
) -> Bool[np.ndarray, " pools"]:
    """Pools that read stronger than all their suspects together, or weaker than their cases."""
    sizes = np.maximum(matrix.sum(1), 1)
    slack = _MISFIT * np.maximum(noise, 0.3)
    most, least = (matrix @ (np.exp2(-cts) * (members > p)) / sizes for p in (0.02, 0.95))
    return ((np.exp2(-read - slack) > most) | (np.exp2(slack - read) < least)) & np.isfinite(read)
