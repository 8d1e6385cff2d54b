"""The pools that tell a run's suspects apart."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from cgt_jax.adaptive.retest import next_pools


def pools_for(
    suspects: Bool[np.ndarray, " members"],
    probabilities: Float[np.ndarray, " members"],
    tests: int | None,
    max_pool_size: int,
) -> list[list[int]]:
    """The members of each pool. Each suspect is alone, unless ``tests`` are too few for that."""
    members = np.flatnonzero(suspects)
    if tests is None or tests >= members.size:
        return [[member] for member in members.tolist()]
    rows, places = next_pools(probabilities[members], tests, max_pool_size).pairs()
    pools = [members[places[rows == row]].tolist() for row in np.unique(rows)]
    # Tests that are left over go to suspects who have none, and then to halving the largest pools.
    pools += [[x] for x in np.delete(members, places)[: tests - len(pools)].tolist()]
    while len(pools) < tests:
        pools.remove(largest := max(pools, key=len))
        pools += [largest[::2], largest[1::2]]  # neighbours are often relatives
    return sorted(pools)
