"""Which members go into which pools."""

from __future__ import annotations

import functools
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, Num

from cgt_jax.base import batch, checks, primitive, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.matching import placed
from cgt_jax.base.pytree import ADDED, OMIT_EMPTY, STATIC, assign, is_traced, library_for, pytree
from cgt_jax.base.types import Counts, Matrix, Readings, Statuses, Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
            return _of_traced(flags, checks.is_binary(given).all(), width)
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


_ARRAYS = "_slots", "_overflow_pools", "_overflow_members"


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A sparse binary test matrix, tests by members. Build one with a ``from_`` method.

    It is stored as a table of a few pools for every member, plus a list of pairs for the members
    that are in more. No shape depends on the size of a pool, so random designs of one size share
    their compiled code. Unused entries name the dummy pool ``n_tests``.

    Examples:
        >>> design = Design.from_matrix([[1, 1, 0], [0, 1, 1]])
        >>> design.shape, design.pool_sizes.tolist(), design.member_degrees.tolist()
        ((2, 3), [2, 2], [1, 2, 1])
    """

    _slots: Table  # (width, members)
    _overflow_pools: Table = field(metadata=OMIT_EMPTY)
    _overflow_members: Table = field(metadata=OMIT_EMPTY)
    n_tests: int = field(metadata=STATIC)
    # The last entry is false if a traced matrix was not valid. The array also guards checkpoints,
    # whose leaves are fixed by those of earlier releases. With one entry for each test, it does
    # not fit a design of another size. And its first entry is false if there is an overflow list,
    # which Orbax drops in silence if it restores into a design without one.
    _valid: Table = field(default=True)
    # Which pools exist, if that was traced. It is empty if all do.
    _used: Table = field(default_factory=lambda: np.zeros(0, bool), metadata=OMIT_EMPTY | ADDED)

    def __post_init__(self) -> None:
        xp = library_for(self._slots, self._valid)
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        is_marker = np.arange(self.n_tests) < (
            self.n_tests > 1 and arrays["_overflow_pools"].size > 0
        )
        arrays["_valid"] = xp.ravel(self._valid)[-1] & ~is_marker
        arrays["_used"] = self._used
        # Constants stay concrete inside ``jit``, so that a decoder can analyse them as it traces.
        with jax.ensure_compile_time_eval():
            assign(self, **{name: jnp.asarray(array) for name, array in arrays.items()})

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray:
            if name == "_used":
                return np.zeros(0, bool)
            if name not in ("_overflow_pools", "_overflow_members"):
                raise AttributeError(f"a Design has no attribute {name!r}")
            return np.zeros(0, np.int32)

    @classmethod
    def from_matrix(cls, matrix: Matrix, *, max_pools_per_member: int | None = None) -> Design:
        """From a 0/1 matrix, tests by members: NumPy, JAX, SciPy sparse or BCOO.

        A design has no gradient. A traced entry other than 0 or 1 cannot raise an error: it
        counts as 1, and ``decode`` sets ``consistent`` to false for every population.

        Args:
            matrix: (tests, members).
            max_pools_per_member: A bound that fixes the shapes of the design's arrays. Designs of
                one shape and one bound can be stacked and carried through ``scan``, and a traced
                matrix decodes far faster with it. One that breaks the bound is flagged as above.

        Returns:
            The design.
        """
        width = max_pools_per_member
        width = None if width is None else checks.integer("max_pools_per_member", width, low=1)
        return cls(*of_matrix(matrix, width))

    @classmethod
    def from_pairs(cls, pools: Counts, members: Counts, n_tests: int, n_members: int) -> Design:
        """Member ``members[i]`` goes into pool ``pools[i]``. Both count from 0.

        Args:
            pools: (pairs,).
            members: (pairs,). No pair may occur twice.
            n_tests: The number of pools, empty ones included.
            n_members: The number of members, untested ones included.

        Returns:
            The design.
        """
        return cls(*of_pairs(pools, members, n_tests, n_members))

    @classmethod
    def from_pools(cls, pools: Iterable[Iterable[SupportsIndex]], n_members: int) -> Design:
        """From each pool's list of members, counting from 0.

        Args:
            pools: The members of each pool.
            n_members: The number of members, untested ones included.

        Returns:
            The design.
        """
        lists = [list(pool) for pool in pools]
        tests = np.repeat(np.arange(len(lists)), [len(pool) for pool in lists])
        return cls.from_pairs(
            tests, np.array([m for pool in lists for m in pool]), len(lists), n_members
        )

    @classmethod
    def stack(cls, *designs: Design) -> Design:
        """The tests of several designs on the same members, one design after another.

        Args:
            *designs: One or more designs.

        Returns:
            A design with all of their tests.
        """
        for design in designs:
            check_design(design)
        if len({design.n_members for design in designs}) != 1:
            shapes = [design.shape for design in designs]
            raise UsageError(f"designs must have the same members to be stacked, got {shapes}")
        starts = np.cumsum([0] + [design.n_tests for design in designs]).tolist()

        xp = library_for(designs)

        def renumbered(name: str) -> Array:
            parts = []
            for design, start in zip(designs, starts, strict=False):
                pools = xp.asarray(getattr(design, name))
                parts.append(xp.where(pools < design.n_tests, pools + start, starts[-1]))
            return xp.concatenate(parts)

        members = xp.concatenate([design._overflow_members for design in designs])
        valid = xp.stack([xp.asarray(design._valid)[-1] for design in designs]).all()
        used = np.zeros(0, bool)
        if any(design._used.size for design in designs):
            used = xp.concatenate(
                [x._used if x._used.size else np.ones(x.n_tests, bool) for x in designs]
            )
        slots, pools = renumbered("_slots"), renumbered("_overflow_pools")
        return cls(slots, pools, members, starts[-1], valid, used)

    @property
    def n_members(self) -> int:
        return self._slots.shape[-1]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_tests, self.n_members

    @property
    def tests_used(self) -> Array | int:
        """``n_tests``, less the pools that an encoder's ``max_tests`` only made room for."""
        return self._used.sum(-1, dtype=jnp.int32) if self._used.size else self.n_tests

    @property
    def pool_sizes(self) -> Array:
        """Members in each pool."""
        return into_pools(self, jnp.ones((self.n_members, 1), jnp.int32))[:, 0]

    @property
    def member_degrees(self) -> Array:
        """Pools that each member is in."""
        return into_members(self, jnp.ones((self.n_tests, 1), jnp.int32))[:, 0]

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """List which member is in which pool. The design must be concrete.

        Returns:
            The arrays ``pools, members``, each (pairs,), sorted by pool and then by member.
        """
        check_design(self)
        pools, members = (np.asarray(x, np.int64) for x in edge_list(self))
        codes = np.sort((pools * self.n_members + members)[pools < self.n_tests])
        return np.divmod(codes, self.n_members)

    def to_scipy(self) -> csr_array:
        """Convert a concrete design to a matrix.

        Returns:
            A SciPy CSR array, (tests, members).
        """
        from scipy.sparse import csr_array

        pairs = self.pairs()
        return csr_array((np.ones(pairs[0].size, np.int32), pairs), shape=self.shape)

    def __repr__(self) -> str:
        return f"Design(n_tests={self.n_tests}, n_members={self.n_members})"


def slots_of(design: Design) -> Int[Array, "width members"]:
    """Each member's first few pools. Unused entries name the dummy pool ``n_tests``."""
    return design._slots


def overflow_of(design: Design) -> tuple[Int[Array, " extra"], Int[Array, " extra"]]:
    """The pools and the members of the pairs that the slots do not hold, padded likewise."""
    return design._overflow_pools, design._overflow_members


def overflow_size(design: Design) -> int:
    return design._overflow_pools.size


def entry_count(design: Design) -> int:
    """Those of the slots and the overflow list, unused ones included."""
    return design._slots.size + overflow_size(design)


def is_valid(design: Design) -> Bool[Table, ""]:
    """False if a traced matrix was not valid, or if the overflow list has been lost."""
    flags = library_for(design._valid).asarray(design._valid)
    return flags[-1] if overflow_size(design) else flags.all()


def from_slots(slots: Table, n_tests: int) -> Design:
    """From a (width, members) table of distinct pools a member, which may be traced."""
    nothing = np.zeros(0, np.int32)
    return Design(slots.astype(jnp.int32), nothing, nothing, n_tests)


def with_room(slots: Table, n_tests: int, used: ArrayLike, valid: Any, *overflow: Array) -> Design:
    """``from_slots``, where only the first ``used`` pools exist. That number may be traced."""
    pools: Table
    members: Table
    pools = members = np.zeros(0, np.int32)
    if overflow:
        pools, members = jnp.where(overflow[0] < used, overflow[0], n_tests), overflow[1]
    slots = jnp.where(slots < used, slots, n_tests).astype(jnp.int32)
    return Design(
        slots, pools, members, n_tests, valid, jnp.arange(n_tests, dtype=jnp.int32) < used
    )


def used_pools(design: Design) -> Bool[Table, " tests"] | None:
    """``None`` if all pools exist."""
    return design._used if design._used.size else None


def edge_list(design: Design) -> tuple[Int[Table, " edges"], Int[Table, " edges"]]:
    """The pool and the member of every entry, unused ones included. The design may be traced."""
    return entries(design._slots, *overflow_of(design))


def padded(design: Design, n_tests: int, overflow: int) -> Design:
    """The design with empty pools after its own, and with unused entries in its overflow list."""
    slots, pools = (
        jnp.where(x < design.n_tests, x, n_tests) for x in (design._slots, design._overflow_pools)
    )
    room = 0, overflow - pools.size
    pools, members = (
        jnp.pad(pools, room, constant_values=n_tests),
        jnp.pad(design._overflow_members, room),
    )
    return Design(slots, pools, members, n_tests)


def without_members(design: Design, absent: Array) -> Design:
    """The design with the flagged members taken out of all pools."""
    dummy = design.n_tests
    overflow = jnp.where(absent[design._overflow_members], dummy, design._overflow_pools)
    slots = jnp.where(absent[None], dummy, design._slots)
    return replace(design, _slots=slots, _overflow_pools=overflow)


def into_pools(design: Design, values: Array) -> Array:
    """Sum (members, lanes) over each pool, to (tests, lanes). Booleans combine with *or*."""
    check_design(design)
    totals = jnp.zeros((design.n_tests + 1, values.shape[1]), values.dtype)
    totals = rows.scatter_add(totals, design._slots, values[None])
    if design._overflow_pools.size:
        extra = rows.gather(values, design._overflow_members)
        totals = rows.scatter_add(totals, design._overflow_pools, extra)
    return totals[:-1]


def into_members(design: Design, values: Array) -> Array:
    """Sum (tests, lanes) over each member's pools, to (members, lanes). Booleans use *or*."""
    check_design(design)
    values = rows.stored(rows.with_dummy(values, 0))
    totals = rows.reduce(rows.gather(values, design._slots))
    if design._overflow_pools.size:
        extra = rows.gather(values, design._overflow_pools)
        totals = rows.scatter_add(totals, design._overflow_members, extra)
    return totals


def check_design(design: Any) -> None:
    checks.instance(
        "design", design, Design, "a Design (see Design.from_matrix, or a Sheet's .design)"
    )
    if design._slots.ndim != 2:
        raise UsageError(
            f"this design is a stack of designs, of shape {design._slots.shape[:-2]}; "
            "use jax.vmap to map over them"
        )
    if (tests := design._valid.shape[-1]) != design.n_tests:
        raise UsageError(
            f"the arrays of a design of {tests} tests were put into one of {design.n_tests}"
        )
    if not design._overflow_pools.size and not is_traced(design._valid):
        first, last = np.asarray(design._valid)[[0, -1]]
        if last and not first:
            raise UsageError(
                "this design has lost pairs: a checkpoint of one in which some members are in more "
                "pools than the rest was restored into one that is stored without such a list. "
                "Restore into a design that was built from the same matrix, or give both the same "
                "max_pools_per_member"
            )


def check_axis(design: Design, name: str, shape: tuple[int, ...], unit: str) -> None:
    """Require one entry per test, or per member, on the last axis of an array."""
    wanted, other = design.shape if unit == "test" else design.shape[::-1]
    if shape and shape[-1] == wanted:
        return
    hint = ""
    if shape and shape[-1] == other:
        hint = "; the design matrix looks transposed: it must be tests x members"
    elif wanted in shape:
        hint = f"; {name} looks transposed: populations go on the first axes"
    raise UsageError(
        f"{name} must have one entry per {unit} on its last axis, got shape {shape} for a design "
        f"of {design.n_tests} tests x {design.n_members} members{hint}"
    )


def sum_to_pools(design: Design, values: Statuses) -> Num[Array, "... tests"]:
    """Add up the values of each pool's members: ``values @ matrix.T``, without the matrix.

    It works on traced designs, so inside a sweep, and is differentiable in the values.

    Args:
        design: The pools.
        values: One number for each member, (..., members). Booleans count as 0 and 1.

    Returns:
        The sums, (..., tests).

    Examples:
        >>> sum_to_pools(Design.from_pools([[0, 1], [1, 2]], 3), [1, 2, 4]).tolist()
        [3, 6]
    """
    return primitive.apply(_Sum(to_pools=True), design, _checked(design, values, "member"))


def sum_to_members(design: Design, values: Readings) -> Num[Array, "... members"]:
    """Add up the values of each member's pools: ``values @ matrix``, without the matrix.

    It works on traced designs, so inside a sweep, and is differentiable in the values.

    Args:
        design: The pools.
        values: One number for each test, (..., tests). Booleans count as 0 and 1.

    Returns:
        The sums, (..., members).

    Examples:
        >>> sum_to_members(Design.from_pools([[0, 1], [1, 2]], 3), [1, 2]).tolist()
        [1, 3, 2]
    """
    return primitive.apply(_Sum(to_pools=False), design, _checked(design, values, "test"))


def hits(design: Design, infected: Bool[ArrayLike, "... members"]) -> Bool[Array, "... tests"]:
    """Which pools hold an infected member."""
    return primitive.apply(_Sum(to_pools=True), design, infected)


def _checked(design: Design, values: Readings, unit: str) -> Array:
    check_design(design)
    array = jnp.asarray(checks.numbers("values", values))
    check_axis(design, "values", array.shape, unit)
    if array.dtype.itemsize < 4:  # a narrow type would overflow
        return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else jnp.int32)
    return array


@dataclass(frozen=True)
class _Sum(primitive.BatchFunction):
    to_pools: bool

    def shapes(self, design: Design, values: Array) -> jax.ShapeDtypeStruct:
        size = design.n_tests if self.to_pools else design.n_members
        return jax.ShapeDtypeStruct((size,), values.dtype)

    def run(self, platform: str, design: Design, values: Array) -> Array:
        item = values.dtype.itemsize
        lane_bytes = item * (entry_count(design) + design.n_members)
        width = batch.tile_width(values.shape[0], lane_bytes, item, platform)
        add = into_pools if self.to_pools else into_members
        return batch.map_tiles(functools.partial(add, design), values, width)
