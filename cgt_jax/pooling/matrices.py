"""Designs from dense and sparse matrices, which may be traced."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.engine.matching import placed
from cgt_jax.pooling.design import Design, edge_list, from_slots, storage_of


def design_of(matrix: Any, width: int | None) -> Design:
    """With a ``width``, every member has that many slots, and there is no overflow."""
    if _is_instance(matrix, "scipy.sparse", "sparray", "spmatrix"):
        design = _from_scipy(matrix)
    elif not _is_instance(matrix, "jax.experimental.sparse", "BCOO"):
        given = checks.numbers("the design matrix", matrix)
        entries, (n_tests, n_members) = checks.binary("the design matrix", given), _shape(given)
        if is_traced(entries):
            return _from_traced(entries, validity.is_binary(given).all(), width)
        pools, members = np.nonzero(np.asarray(entries))
        design = Design.from_pairs(pools, members, n_tests, n_members)
    else:
        design = _from_bcoo(matrix)
    return design if width is None else _in_slots(design, width)


def _from_traced(entries: Array, valid: Array, width: int | None) -> Design:
    tests, none = jnp.arange(len(entries), dtype=jnp.int32)[:, None], np.zeros(0, np.int32)
    slots = jnp.where(entries, tests, len(entries))
    if width is not None:

        def following(last: Array, _: None) -> tuple[Array, Array]:
            pool = jnp.where(slots > last[None], slots, len(entries)).min(0)
            return pool, pool

        slots = lax.scan(following, jnp.full(entries.shape[1], -1, jnp.int32), length=width + 1)[1]
        slots, valid = slots[:-1], valid & (slots[-1] == len(entries)).all()
    return Design(slots, none, none, len(entries), valid)


def _in_slots(design: Design, width: int) -> Design:
    xp, (tests, n), (pools, members) = (
        jnp if is_traced(design) else np,
        design.shape,
        edge_list(design),
    )
    members = xp.where(pools < tests, members, n)
    order = xp.lexsort((pools, members))
    pools, members = pools[order], members[order]
    places = xp.arange(members.size, dtype=np.int32) - xp.searchsorted(members, members)
    over = (places >= width) & (members < n)
    if xp is np and over.any():
        member = members[over][0]
        raise UsageError(
            f"member {member} is in {(members == member).sum()} pools, but max_pools_per_member "
            f"is {width}"
        )
    entries = xp.where((places < width) & (members < n), places * n + members, width * n)
    slots = placed(width * n, entries, pools, tests).reshape(width, n)
    valid = storage_of(design).valid & ~over.any()
    return replace(from_slots(slots, tests), _valid=valid)


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    """``isinstance`` that imports nothing: a module that is not loaded has no instances."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _shape(matrix: Any) -> tuple[int, int]:
    if matrix.ndim != 2:
        raise UsageError(f"the design matrix must be tests x members, got shape {matrix.shape}")
    return matrix.shape


def _from_scipy(matrix: Any) -> Design:
    n_tests, n_members = _shape(matrix)
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    bad = np.flatnonzero((entries.data != 0) & (entries.data != 1))
    if bad.size:
        raise UsageError(
            f"the design matrix must be binary (0 or 1), got {entries.data[bad[0]]} "
            f"at index ({entries.row[bad[0]]}, {entries.col[bad[0]]})"
        )
    used = entries.data != 0
    return Design.from_pairs(entries.row[used], entries.col[used], n_tests, n_members)


def _from_bcoo(matrix: Any) -> Design:
    n_tests, n_members = _shape(matrix)
    if matrix.n_sparse != 2:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    pools, members = matrix.indices.T
    used = (
        (pools < n_tests) & (members < n_members) & checks.nonzero("the design matrix", matrix.data)
    )
    if is_traced(matrix):
        empty = jnp.full((1, n_members), n_tests, jnp.int32)
        pools, members = jnp.where(used, pools, n_tests), jnp.where(used, members, 0)
        sorted_pools, sorted_members = lax.sort((pools, members), num_keys=2)
        twice = (jnp.diff(sorted_pools) == 0) & (jnp.diff(sorted_members) == 0)  # an entry of 2
        valid = (~used | (matrix.data == 1)).all() & ~(twice & (sorted_pools[1:] < n_tests)).any()
        return Design(empty, pools, members, n_tests, valid)
    from scipy.sparse import coo_array

    data, pools, members = (np.asarray(x)[np.asarray(used)] for x in (matrix.data, pools, members))
    return Design.from_matrix(coo_array((data, (pools, members)), shape=matrix.shape))
