"""Which families share a block row of the paper's matrix G2."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.models.groups import Community


def row_sizes(community: Community, block_rows: Any) -> np.ndarray:
    """Families in each block row, from that list itself or from a number of balanced rows."""
    families = community.n_families
    if np.ndim(block_rows) == 0:
        count = checks.integer("block_rows", block_rows, 1, families)
        return families // count + (np.arange(count) < families % count)
    sizes = checks.integers("block_rows", block_rows, low=1)
    if sizes.ndim != 1 or sizes.sum() != families:
        raise UsageError(f"block_rows must add up to the {families} families, got {sizes.sum()}")
    return sizes


def family_rows(community: Community, block_rows: Any) -> np.ndarray:
    """Each family's block row. Rows fill from the largest family down, so that few are tall."""
    sizes = row_sizes(community, block_rows)
    rows = np.empty(community.n_families, np.int64)
    rows[np.argsort(-community.sizes, kind="stable")] = np.repeat(np.arange(sizes.size), sizes)
    return rows


def member_tests(community: Community, block_rows: Any) -> np.ndarray:
    """The one test of G2 that each member is in. A row is as tall as its largest family."""
    rows = family_rows(community, block_rows)
    heights = np.zeros(rows.max() + 1, np.int64)
    np.maximum.at(heights, rows, community.sizes)
    return (np.cumsum(heights) - heights)[rows[community.labels]] + community.positions
