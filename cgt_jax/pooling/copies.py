"""Pools that have the same members. A concrete design gives concrete tables, even in ``jit``."""

import numpy as np
from jaxtyping import Int

from cgt_jax.base.matching import first_alike, set_keys, sums_by
from cgt_jax.base.types import Table
from cgt_jax.pooling.design import Design, edge_list


def first_copies(design: Design) -> Int[Table, " pools"]:
    """For each pool, the first with the same members."""
    return first_alike(sizes_of(design) > 0, *set_keys(design.n_tests, *edge_list(design)))


def sizes_of(design: Design) -> Int[Table, " pools"]:
    pools = edge_list(design)[0]
    return sums_by(design.n_tests, pools, np.ones(pools.size, np.int32))
