"""The arrays of a design, from pairs and from dense and sparse matrices, which may be traced."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from cgt_jax.base import checks, validity
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced, library_for
from cgt_jax.base.types import Counts, Table
from cgt_jax.engine.matching import placed

# A pair in the overflow list costs a decoder about this many table slots.
_OVERFLOW_COST = 3
_NO_PAIRS = np.zeros(0, np.int32)


class Fields(NamedTuple):
    """The arguments of ``Design``. Unused entries name the dummy pool ``n_tests``."""

    slots: Int[Table, "width members"]
    overflow_pools: Int[Table, " extra"]
    overflow_members: Int[Table, " extra"]
    n_tests: int
    valid: Bool[Table, ""] = True


def entries(
    slots: Int[Table, "width members"],
    overflow_pools: Int[Table, " extra"],
    overflow_members: Int[Table, " extra"],
) -> tuple[Int[Table, " entries"], Int[Table, " entries"]]:
    """The pool and the member of every entry, unused ones included."""
    xp = library_for(slots, overflow_pools)
    width, n_members = slots.shape
    owners = np.tile(np.arange(n_members, dtype=np.int32), width)
    pools = xp.concatenate([xp.asarray(slots).ravel(), xp.asarray(overflow_pools)])
    return pools, xp.concatenate([owners, xp.asarray(overflow_members)])


def of_pairs(pools: Counts, members: Counts, n_tests: int, n_members: int) -> Fields:
    n_tests = checks.integer("n_tests", n_tests, low=1)
    n_members = checks.integer("n_members", n_members, low=1)
    pools = checks.integers("pools", pools, high=n_tests - 1)
    members = checks.integers("members", members, high=n_members - 1)
    if pools.ndim != 1 or pools.shape != members.shape:
        raise UsageError(
            f"pools and members must be lists of one length, got shapes {pools.shape} "
            f"and {members.shape}"
        )
    members, pools = np.divmod(np.sort(members * n_tests + pools), n_tests)
    twice = np.flatnonzero((np.diff(members) == 0) & (np.diff(pools) == 0))
    if twice.size:
        raise UsageError(f"member {members[twice[0]]} is in pool {pools[twice[0]]} twice")
    degrees = np.bincount(members, minlength=n_members)
    # One more row of slots pays while it takes enough pairs out of the overflow list.
    width = max(1, int(np.sort(degrees)[-(n_members // _OVERFLOW_COST) - 1]))
    place = np.arange(members.size) - (np.cumsum(degrees) - degrees)[members]
    fits = place < width
    slots = np.full((width, n_members), n_tests, np.int32)
    slots[place[fits], members[fits]] = pools[fits]
    # Rounding the list's length up lets similar designs share compiled code.
    count = int((~fits).sum())
    padding = (0, (1 << (count - 1).bit_length()) - count if count else 0)
    return Fields(
        slots,
        np.pad(pools[~fits], padding, constant_values=n_tests).astype(np.int32),
        np.pad(members[~fits], padding).astype(np.int32),
        n_tests,
    )


def of_matrix(matrix: Any, width: int | None) -> Fields:
    """With a ``width``, every member has that many slots, and there is no overflow."""
    if _is_instance(matrix, "scipy.sparse", "sparray", "spmatrix"):
        fields = _of_scipy(matrix)
    elif _is_instance(matrix, "jax.experimental.sparse", "BCOO"):
        fields = _of_bcoo(matrix)
    else:
        given = checks.numbers("the design matrix", matrix)
        flags = checks.binary("the design matrix", given)
        shape = _shape(given)
        if is_traced(flags):
            return _of_traced(flags, validity.is_binary(given).all(), width)
        pools, members = np.nonzero(np.asarray(flags))
        fields = of_pairs(pools, members, *shape)
    return fields if width is None else _in_slots(fields, width)


def _of_traced(flags: Bool[Array, "tests members"], valid: Array, width: int | None) -> Fields:
    n_tests, n_members = flags.shape
    slots = jnp.where(flags, jnp.arange(n_tests, dtype=jnp.int32)[:, None], n_tests)
    if width is not None:

        def following(last: Array, _: None) -> tuple[Array, Array]:
            pool = jnp.where(slots > last[None], slots, n_tests).min(0)
            return pool, pool

        # One row more than the bound, which must then be empty.
        slots = lax.scan(following, jnp.full(n_members, -1, jnp.int32), length=width + 1)[1]
        slots, valid = slots[:-1], valid & (slots[-1] == n_tests).all()
    return Fields(slots, _NO_PAIRS, _NO_PAIRS, n_tests, valid)


def _in_slots(fields: Fields, width: int) -> Fields:
    pools, members = entries(*fields[:3])
    xp = library_for(pools)
    n_tests = fields.n_tests
    n_members = fields.slots.shape[1]
    members = xp.where(pools < n_tests, members, n_members)
    order = xp.lexsort((pools, members))
    pools = pools[order]
    members = members[order]
    places = xp.arange(members.size, dtype=np.int32) - xp.searchsorted(members, members)
    used = members < n_members
    over = used & (places >= width)
    if xp is np and over.any():
        member = members[over][0]
        raise UsageError(
            f"member {member} is in {(members == member).sum()} pools, but max_pools_per_member "
            f"is {width}"
        )
    size = width * n_members
    slots = placed(size, xp.where(used & ~over, places * n_members + members, size), pools, n_tests)
    valid = fields.valid & ~over.any()
    return Fields(slots.reshape(width, n_members), _NO_PAIRS, _NO_PAIRS, n_tests, valid)


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    """``isinstance`` that imports nothing: a module that is not loaded has no instances."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _shape(matrix: Any) -> tuple[int, int]:
    if matrix.ndim != 2:
        raise UsageError(f"the design matrix must be tests x members, got shape {matrix.shape}")
    return matrix.shape


def _of_scipy(matrix: Any) -> Fields:
    n_tests, n_members = _shape(matrix)
    listed = matrix.tocoo(copy=True)
    listed.sum_duplicates()
    bad = np.flatnonzero((listed.data != 0) & (listed.data != 1))
    if bad.size:
        raise UsageError(
            f"the design matrix must be binary (0 or 1), got {listed.data[bad[0]]} "
            f"at index ({listed.row[bad[0]]}, {listed.col[bad[0]]})"
        )
    used = listed.data != 0
    return of_pairs(listed.row[used], listed.col[used], n_tests, n_members)


def _of_bcoo(matrix: Any) -> Fields:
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
        return Fields(empty, pools, members, n_tests, valid)
    from scipy.sparse import coo_array

    data, pools, members = (np.asarray(x)[np.asarray(used)] for x in (matrix.data, pools, members))
    return _of_scipy(coo_array((data, (pools, members)), shape=matrix.shape))
