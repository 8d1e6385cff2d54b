"""What a design's pools share: with each other, and with the families. The design may be traced.

``needs_conditioning`` holds if any of these does, for any kind of group:

- Two pools hold the same two or more members.
- One family makes up more than half of a pool, with all its members or with at least three.
- On average, a member's pool holds more than half of its relatives.
- A pool holds a whole family, or relatives share pools more often than outsiders join them, by a
  margin that a random design reaches less than once in a thousand times.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.base.matching import first_alike, sums_by
from cgt_jax.base.pytree import library_for
from cgt_jax.base.types import Table
from cgt_jax.models.groups import Community, Structure, member_table
from cgt_jax.pooling.copies import first_copies, sizes_of
from cgt_jax.pooling.design import Design, edge_list

_CHANCE = 1e-3  # that a random design is taken for one that pools relatives on purpose
_DENSE_CELLS = 32  # for each edge; up to here, a table of pools by families beats matching
_FEW_CROSSING = 4  # each doubles the work of clamping them all
_MOST_PARTITIONS = 4  # unless there are more kinds of group


class Crossing(NamedTuple):
    """Groups that cross a partition. If their states are fixed, the model's groups are disjoint."""

    partition: int
    groups: tuple[int, ...]


class _Sharing(NamedTuple):
    """How a design treats one set of disjoint families."""

    on_purpose: Bool[Table, ""]  # whether it pools relatives together more than chance would
    share: Float[Table, ""]  # of a member's relatives that are in its pool, on average


def needs_conditioning(design: Design, community: Structure | None) -> Bool[Table, ""]:
    """Whether LBP would count some evidence twice: by a repeated pool, or for each relative."""
    sizes = sizes_of(design)
    repeated = first_copies(design) != np.arange(design.n_tests, dtype=np.int32)
    needed = (repeated & (sizes > 1)).any()  # the tests of one member close no loop
    if community is not None:
        for labels in partitions(community):
            needed = needed | _sharing(design, labels, community.n_families).on_purpose
    return needed


def groups_share_pools(design: Design, community: Community) -> bool:
    """Whether some family shares several pools with others, which a loop between families needs."""
    pools, members = design.pairs()
    pools, families = np.unique([pools, community.labels[members]], axis=1)
    shared = np.bincount(pools)[pools] > 1
    return bool(np.bincount(families[shared]).max(initial=0) > 1)


def best_partition(design: Design, community: Structure) -> Int[Table, ""]:
    """The number of the one of the ``partitions`` whose families the design keeps together best."""
    candidates = partitions(community)
    xp = library_for(design)
    if len(candidates) == 1:
        return np.int32(0)
    shares = xp.stack([_sharing(design, x, community.n_families).share for x in candidates])
    return xp.argmax(xp.round(shares, 3))  # rounded, so that a tie is one in any precision


def few_crossing(community: Structure | None) -> Crossing | None:
    """The partition that leaves out the fewest groups, if it leaves out some but only a few."""
    if community is None or len(candidates := partitions(community)) == 1:
        return None
    left_out = [np.setdiff1d(np.flatnonzero(community.sizes), labels) for labels in candidates]
    number = int(np.argmin([groups.size for groups in left_out]))
    groups = tuple(left_out[number].tolist())
    return Crossing(number, groups) if len(groups) <= _FEW_CROSSING else None


def partitions(community: Structure) -> Int[np.ndarray, "partitions members"]:
    """Sets of disjoint groups, as labels in which ``n_families`` stands for no group."""
    return community.labels[None] if isinstance(community, Community) else _greedy(community)


@functools.lru_cache(maxsize=8)
def _greedy(groups: Structure) -> Int[np.ndarray, "partitions members"]:
    """Each partition takes all the groups that fit, starting with those that none has taken yet.

    Groups are numbered kind by kind, so there is one partition for each kind.
    """
    none = groups.n_families
    table = member_table(groups)
    left = groups.sizes > 0
    found = list[np.ndarray]()
    while not found or (left.any() and len(found) < max(_MOST_PARTITIONS, len(groups.labels))):
        labels = np.full(groups.n_members, none, np.int32)
        for group in np.argsort(~left, kind="stable"):
            members = table[group, : groups.sizes[group]]
            if (labels[members] == none).all():
                labels[members] = group
                left[group] = False
        found.append(labels)
    return np.stack(found)


def _sharing(design: Design, labels: Int[Table, " members"], n_families: int) -> _Sharing:
    """Every array here has one entry for each edge, unless it is named for families."""
    xp = library_for(design, labels)
    n_tests, n_members = design.shape
    pools, members = edge_list(design)
    families = xp.asarray(labels)[members]
    used = (pools < n_tests) & (families < n_families)
    families = xp.where(used, families, n_families)
    family_sizes = sums_by(n_families, labels, np.ones(n_members, np.int32))
    pool_sizes = sizes_of(design)

    # Unused edges count as people who live alone and are tested alone, and so add nothing.
    together, size, pool_size = (
        xp.where(used, values, 1).astype(float)
        for values in (
            _relatives_in_pool(used, pools, families, n_tests, n_families),
            xp.asarray(family_sizes)[xp.minimum(families, n_families - 1)],
            xp.asarray(pool_sizes)[xp.minimum(pools, n_tests - 1)],
        )
    )
    whole = (together > 1) & (together == size)
    dominant = (whole | (together > 2)) & (2 * together > pool_size)
    # By chance, a given pool holds a given family whole with probability below this power.
    cells = xp.maximum((pool_sizes > 0).sum(), 1).astype(float) * n_families
    unlikely = whole & (size * xp.log(pool_size / n_members) < xp.log(_CHANCE / cells))
    share = (together - 1).sum() / xp.maximum((size - 1).sum(), 1)

    def by_family(values: Table, unit: float) -> Table:
        """Summed in whole units, since a GPU adds floats in no fixed order."""
        units = xp.round(values / unit).astype(np.uint32)
        return sums_by(n_families, families, units).astype(float) * unit

    # A relative would join a member's pool about as often as an outsider does.
    relatives = family_sizes.astype(float) - 1
    others = n_members - family_sizes.astype(float)
    seen_by_family = by_family((together - 1) / together, 1 / 840)
    outsiders_met = by_family(pool_size - together, 1)
    expected_by_family = outsiders_met * xp.maximum(relatives, 0) / xp.maximum(others, 1) / 2
    overall = _surprise(seen_by_family.sum(), expected_by_family.sum()) > -math.log(_CHANCE)
    in_one = _surprise(seen_by_family, expected_by_family) > -math.log(_CHANCE / n_families)
    return _Sharing((dominant | unlikely).any() | (share > 0.5) | overall | in_one.any(), share)


def _relatives_in_pool(
    used: Bool[Table, " edges"],
    pools: Int[Table, " edges"],
    families: Int[Table, " edges"],
    n_tests: int,
    n_families: int,
) -> Int[Table, " edges"]:
    """For each used edge, the members of its family in its pool, its own included."""
    count = n_tests * n_families
    if count <= min(_DENSE_CELLS * used.size, 2**30):
        cells = library_for(used).where(used, families * n_tests + pools, 0)
    else:
        cells = first_alike(used, families, pools)
        count = used.size
    return sums_by(count, cells, used.astype(np.int32))[cells]


def _surprise(seen: Array, expected: Array) -> Array:
    """Chernoff's bound on -log P(a Poisson count with this mean is at least ``seen``)."""
    xp = library_for(seen, expected)
    expected = expected + 1e-12
    seen = xp.maximum(seen, expected)
    return seen * xp.log(seen / expected) - seen + expected
