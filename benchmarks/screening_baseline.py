"""A rota of Dorfman pools in plain NumPy and SciPy, with runs on the last axis.

It shares no code with the package, so the tests also use it as a reference. Its model is the
default one: ``LinearCourse()``, and ``CtAssay(noise=0.04, limit=35.4, failure=0.0)``.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

_NOISE, _LIMIT = 0.04, 35.4


def run(
    seed: int,
    hazards: csr_array,
    pools: list[Int[np.ndarray, "pools size"]],
    *,
    initial: float = 0.01,
    days: int = 100,
    runs: int = 64,
    isolation: int = 14,
) -> tuple[Int[np.ndarray, "runs days"], Int[np.ndarray, "runs days"]]:
    """Infections and tests. ``pools`` has each day's people, with -1 for an empty place."""
    random, shape = np.random.default_rng(seed), (hazards.shape[0], runs)

    def uniform(low: float, high: float) -> Float[np.ndarray, "people runs"]:
        return low + (high - low) * random.random(shape, np.float32)

    peak = 1 + uniform(3, 5)
    decline = peak + uniform(1, 3)
    tail = decline + uniform(7, 10)
    end = tail + uniform(5, 6)
    resistance = random.standard_exponential(shape, np.float32)
    infected_at = np.where(uniform(0, 1) < initial, uniform(-1, 0), np.float32(np.inf))
    released_on = np.zeros(shape, np.int32)
    tests, hazards = np.zeros((days, runs), int), hazards.astype(np.float32)

    def is_positive(load: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        positive = load > 0
        ct = 50 - np.log2(load[positive])
        positive[positive] = ct + _NOISE * random.standard_normal(ct.size) <= _LIMIT
        return positive

    for day in range(days):
        people = pools[day % len(pools)]
        sampled = (people >= 0)[..., None] & (released_on[people] <= day)
        age = day - infected_at[people]
        pool, place, lane = cases = np.nonzero(sampled & (age > 0) & (age < end[people]))
        case_age, who = age[cases], (people[pool, place], lane)
        rise = np.clip((case_age - 1) / (peak[who] - 1), 0, 1)
        fall = np.clip((case_age - decline[who]) / (tail[who] - decline[who]), 0, 1)
        load = np.zeros(age.shape, np.float32)
        load[cases] = 10 ** (3 * (np.minimum(case_age, 1) + rise - fall))
        sizes = sampled.sum(1)
        positive = is_positive(load.sum(1) / np.maximum(sizes, 1))
        tests[day] = ((sizes > 0) + positive * sizes * (sizes > 1)).sum(0)
        found = positive[pool, lane] & is_positive(load[cases])
        released_on[who[0][found], lane[found]] = day + isolation

        present, age = released_on <= day, day - infected_at
        infectious = np.clip(np.minimum(age + 1, end) - np.maximum(age, 1), 0, 1)
        resistance -= present * (hazards @ (present * infectious))
        infected_at[(resistance < 0) & (infected_at == np.inf)] = day + 0.5

    person, lane = np.nonzero(infected_at < np.inf)
    infections = np.zeros((runs, days), int)
    np.add.at(infections, (lane, np.maximum(infected_at[person, lane], 0).astype(int)), 1)
    return infections, tests.T


def household_pools(labels: Int[np.ndarray, " people"], every: int, size: int) -> list[np.ndarray]:
    """Pools of whole households, by first fit in decreasing order, dealt to the days in turn."""
    sizes = np.bincount(labels)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    table, filled = np.full((sizes.size, size), -1), np.zeros(sizes.size, int)
    for household in np.argsort(-sizes, kind="stable"):
        pool = np.argmax(filled + sizes[household] <= size)
        table[pool, filled[pool] : filled[pool] + sizes[household]] = members[household]
        filled[pool] += sizes[household]
    return [table[filled > 0][turn::every] for turn in range(every)]
