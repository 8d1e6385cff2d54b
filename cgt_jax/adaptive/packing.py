"""Disjoint pools that keep families together."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np
from jaxtyping import Int

Members = Int[np.ndarray, " members"]


def pack(families: Members, size: int, within: Members) -> tuple[Members, Members]:
    """Cut each pool of ``within`` into pools of at most ``size``, by best fit in decreasing order.

    Only a family that is larger than a pool is split. Returns each member's pool and place in it.
    """
    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for member, group in enumerate(zip(within.tolist(), families.tolist(), strict=True)):
        groups[group].append(member)
    pieces = [
        (parent, members[k : k + size])
        for (parent, _), members in groups.items()
        for k in range(0, len(members), size)
    ]
    pools, places = np.zeros((2, families.size), np.int32)
    filled: Counter[int] = Counter()
    by_room: dict[tuple[int, int], list[int]] = defaultdict(list)
    for parent, members in sorted(pieces, key=lambda piece: (piece[0], -len(piece[1]))):
        fitting = (by_room.get((parent, room)) for room in range(len(members), size))
        pool = next(filter(None, fitting), [len(filled)]).pop()
        pools[members], places[members] = pool, filled[pool] + np.arange(len(members))
        filled[pool] += len(members)
        by_room[parent, size - filled[pool]].append(pool)
    return pools, places
