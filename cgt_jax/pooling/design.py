"""Which members go into which pools."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import ADDED, OMIT_EMPTY, STATIC, assign, is_traced, library_for, pytree
from cgt_jax.base.types import Counts, Matrix, Table
from cgt_jax.engine import rows
from cgt_jax.pooling import matrices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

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
        return cls(*matrices.of_matrix(matrix, width))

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
        return cls(*matrices.of_pairs(pools, members, n_tests, n_members))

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


def with_room(slots: Table, n_tests: int, used: Array, valid: Array) -> Design:
    """``from_slots``, where only the first ``used`` pools exist. That number may be traced."""
    nothing = np.zeros(0, np.int32)
    slots = jnp.where(slots < used, slots, n_tests).astype(jnp.int32)
    return Design(
        slots, nothing, nothing, n_tests, valid, jnp.arange(n_tests, dtype=jnp.int32) < used
    )


def used_pools(design: Design) -> Bool[Table, " tests"] | None:
    """``None`` if all pools exist."""
    return design._used if design._used.size else None


def edge_list(design: Design) -> tuple[Int[Table, " edges"], Int[Table, " edges"]]:
    """The pool and the member of every entry, unused ones included. The design may be traced."""
    return matrices.entries(design._slots, *overflow_of(design))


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
