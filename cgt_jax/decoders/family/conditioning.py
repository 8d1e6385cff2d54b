"""Which of a model's overlapping groups ``FamilyBP`` conditions on.

The groups that the design keeps together serve as the families. Two members of one family that also
share another group, as twins share a class, would close a loop of four through it. So each family
is conditioned on such groups too, as far as ``_MOST_VARIABLES`` allows.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.base.types import Table
from cgt_jax.decoders.family.sharing import best_partition, partitions
from cgt_jax.models.groups import Structure
from cgt_jax.pooling.design import Design

_MOST_VARIABLES = 4  # of one family, its own included; each doubles the inner graph's work


class Conditioning(NamedTuple):
    families: Int[Table, " members"]
    """The group that is each member's family; ``n_families`` for none."""
    groups: Int[Table, "memberships members"]
    """The edges that carry messages. Of a family's edges to a variable, only the first does."""
    variables: Bool[Table, "variables memberships members"]
    """The memberships that each of a family's variables stands for."""

    @classmethod
    def of(cls, design: Design, community: Structure, partition: int | None) -> Conditioning:
        """On the given one of the ``partitions``; by default the best for the design."""
        choice = best_partition(design, community) if partition is None else partition
        xp = library_for(choice)
        tables = _for_each_partition(community)
        families, groups, ranks = (xp.asarray(table)[choice] for table in tables)
        most = (tables[2] if is_traced(choice) else ranks).max()
        numbers = np.arange(max(most + 1, 1), dtype=np.int32)
        return cls(families, groups, ranks[None] == numbers[:, None, None])


@functools.lru_cache(maxsize=8)
def _for_each_partition(community: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The families, the edges, and each membership's variable or -1; with partitions first."""
    none = community.n_families
    labels = np.atleast_2d(community.labels)
    edges, variables = [], []
    for families in partitions(community):
        inside = (labels < none) & (families < none)[None]
        codes = (families.astype(np.int64)[None] * none + labels)[inside]
        pairs, first, pair_of, counts = np.unique(codes, True, True, True)
        family, group = np.divmod(pairs, none)

        # A family's own group comes first, and then those that most of its members share.
        order = np.lexsort((-counts, group != family, family))
        ranks = np.empty(pairs.size, np.int32)
        ranks[order] = np.arange(pairs.size) - np.searchsorted(family[order], family[order])
        conditioned = ((counts > 1) | (group == family)) & (ranks < _MOST_VARIABLES)

        variable = np.full(labels.shape, -1, np.int32)
        silent = np.zeros(labels.shape, bool)
        variable[inside] = np.where(conditioned, ranks, -1)[pair_of]
        silent[inside] = conditioned[pair_of] & (first[pair_of] != np.arange(codes.size))
        edges.append(np.where(silent, none, labels).astype(np.int32))
        variables.append(variable)
    return partitions(community), np.stack(edges), np.stack(variables)
