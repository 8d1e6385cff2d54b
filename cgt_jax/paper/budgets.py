"""The paper's one-round experiments, in which each run has its own tests and column weight."""

from __future__ import annotations

import itertools
import math

import numpy as np
from jaxtyping import Bool, Int

People = Bool[np.ndarray, "families size"]

_STEP = 5  # fitted to the paper's numbers


def weight(tests: int, positives: int) -> int:
    """T ln 2 / k, from the run's true number of positives."""
    return min(max(round(tests * math.log(2) / max(positives, 1)), 1), tests)


def columns(
    rng: np.random.Generator, tests: int, count: int, column_weight: int
) -> Int[np.ndarray, "weight count"]:
    """A constant-column-weight design, by Floyd's sampling without replacement."""
    slots = np.zeros((column_weight, count), np.int32)
    for k, top in enumerate(range(tests - column_weight, tests)):
        drawn = rng.integers(0, top + 1, count)
        slots[k] = np.where((slots[:k] == drawn).any(0), top, drawn)
    return slots


def comp(
    slots: Int[np.ndarray, "weight count"], infected: Bool[np.ndarray, " count"]
) -> np.ndarray:
    return np.asarray(np.isin(slots, slots[:, infected]).all(0))


def two_stage_tests(rng: np.random.Generator, infected: People) -> int:
    """The tests of two stages with one representative a family, if neither is to err."""
    heavy = infected[np.arange(len(infected)), rng.integers(0, infected.shape[1], len(infected))]
    searched = sum(_until_no_error(rng, items) for items in (heavy, infected[~heavy].ravel()))
    return searched + infected[heavy].size


def _until_no_error(rng: np.random.Generator, items: Bool[np.ndarray, " count"]) -> int:
    """The first of 5, 10, 15, ... tests with which COMP flags no healthy item.

    Given the positive pools, healthy items are flagged independently, so they need no columns.
    """
    positives = int(items.sum())
    for tests in itertools.count(_STEP, _STEP):
        column_weight = weight(tests, positives)
        hit = np.unique(columns(rng, tests, positives, column_weight)).size
        if not rng.binomial(
            items.size - positives, math.comb(hit, column_weight) / math.comb(tests, column_weight)
        ):
            break
    return tests


def community_comp(rng: np.random.Generator, infected: People, tests: int) -> People:
    """COMP's calls on [G1; G2]. G1 gets half of the tests, which is fitted."""
    families, size = infected.shape
    cases = np.asarray(infected.any(1))
    first = min(tests // 2, families)
    flagged = cases
    if first < families:
        flagged = comp(columns(rng, first, families, weight(first, int(cases.sum()))), cases)
    rows = np.arange(families) % max((tests - first) // size, 1)
    positive = np.zeros((rows.max() + 1, size), bool)
    np.logical_or.at(positive, rows, infected)
    return flagged[:, None] & positive[rows]
