"""Bayes' rule for positive pools, which tie their members' states together.

Each member in a state sets off each of its pools independently, with a chance of its own. The sum
over all members' states is a recursion over the members, on the sets of pools set off so far. Its
terms are all positive, so nothing cancels however unlikely the results were.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

States = Float[np.ndarray, "states people"]

_MOST_POOLS = 10  # that are weighed at once; any further ones that share members follow in turn


class PositivePool(NamedTuple):
    members: Int[np.ndarray, " size"]
    shows: Float[np.ndarray, " states"]  # the chance that a member in each state sets it off
    otherwise: float  # that it is positive without them


def given_positives(
    prior: States, pools: Sequence[PositivePool], wanted: Int[np.ndarray, " some"] | None = None
) -> States:
    """The posterior of people who are independent before; at least of those who are ``wanted``."""
    posterior = prior.copy()
    for linked in _linked(pools, prior.shape[1], wanted):
        for start in range(0, len(linked), _MOST_POOLS):
            _weigh(posterior, linked[start : start + _MOST_POOLS])
    return posterior


def _linked(
    pools: Sequence[PositivePool], people: int, wanted: Int[np.ndarray, " some"] | None
) -> Iterator[list[PositivePool]]:
    if not pools:
        return
    members = np.concatenate([x.members for x in pools])
    firsts = np.concatenate([np.full(x.members.size, x.members[0]) for x in pools])
    links = sparse.coo_array((np.ones(members.size), (members, firsts)), (people, people))
    parts = connected_components(links, directed=False)[1]
    by_part = defaultdict(list)
    for pool in pools:
        by_part[parts[pool.members[0]]].append(pool)
    yield from (by_part[x] for x in (by_part if wanted is None else {*parts[wanted]} & {*by_part}))


def _weigh(states: States, pools: Sequence[PositivePool]) -> None:
    """In place. A set of pools is a number, with a bit for each."""
    sets = np.arange(2 ** len(pools))
    # For each member: the sets that it may set off, and the chance of each in each state.
    reach: dict[int, tuple[Int[np.ndarray, " ways"], Float[np.ndarray, "ways states"]]] = {}
    so_far: Float[np.ndarray, " sets"] = np.ones(1)
    for bit, pool in enumerate(pools):
        so_far = np.concatenate([so_far * (1 - pool.otherwise), so_far * pool.otherwise])
        for member in pool.members.tolist():
            ways, chances = reach.get(member, (sets[:1], np.ones((1, len(states)))))
            reach[member] = (
                np.concatenate([ways, ways | 1 << bit]),
                np.concatenate([chances * (1 - pool.shows), chances * pool.shows]),
            )
    before = {}
    for member, (ways, chances) in reach.items():
        before[member] = so_far
        weights = np.outer(chances @ states[:, member], so_far)
        so_far = np.bincount((ways[:, None] | sets).ravel(), weights.ravel(), sets.size)
    completes = (sets == sets[-1]).astype(float)  # the chance that the rest set off all others
    for member, (ways, chances) in reversed(reach.items()):
        after = completes[ways[:, None] | sets]
        completes = chances @ states[:, member] @ after
        joint = states[:, member] * (after @ before[member] @ chances)
        states[:, member] = joint / joint.sum()
