"""A pool's exact messages, by a recursion along its members.

With m a member's chance, let f be the distribution of the count so far, and g(c) the expected
likelihood of the reading from a count of c:

    forward   f(c) <- (1 - m) f(c) + m f(c - 1)      backward   g(c) <- (1 - m) g(c) + m g(c + 1)

A member's message is sum f(c) g(c + 1) / sum f(c) g(c), with f from before it and g from after it.
Every term is positive, so nothing cancels. Relatives come one after another: the recursion takes
them as if their family were infected, and after the last mixes in the f from before the first.

Only a *window* of counts is kept. In a pool that is longer, it slides with the expected count.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cgt_jax.base.matching import placed, sums_by
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.rows import Segments
from cgt_jax.models.groups import extent_of
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.copies import sizes_of
from cgt_jax.pooling.design import Design, edge_list

EdgeRows = Float[Array, "edges lanes"]
Window = Float[Array, "window pool_lanes"]

_WINDOW = 32  # four standard deviations each way, in a pool whose count has a variance of 64
_WIDEST = 256
_IDLE = 0.0, 1.0, 1.0, 0.0, 0.0  # the factors of a step that changes nothing


class PoolSizes(NamedTuple):
    """What a program must know of a design."""

    longest: int | None  # at least the largest pool; ``None`` if the design is traced
    window: int

    @classmethod
    def of(cls, design: Design, prior: Prior) -> PoolSizes:
        """A family adds none or many cases at once, and the window must hold both."""
        largest = extent_of(prior.community).largest if prior.community and prior.disjoint else 1
        window = min(max(2 * largest + 2, _WINDOW), _WIDEST)
        if is_traced(design):
            return cls(None, min(window, design.n_members + 1))
        longest = int(sizes_of(design).max(initial=1)) | 7  # so that designs share programs
        return cls(longest, min(window, longest + 1))


class PoolBlock(NamedTuple):
    """Some pools, from the largest down. Their edges are stored as jagged diagonals: the first
    edge of each pool, then the second of each that has one, and so on. So a step is one slice.
    """

    numbers: Int[Array, " pools"]  # in the design; its ``n_tests`` for padding
    sizes: Int[Array, " pools"]
    diagonals: Int[Array, " steps"]  # where each begins
    pools: Segments
    members: Segments
    subsets: Segments  # each edge, to the first edge of its family in its pool
    families: Segments  # those first edges, to their families
    opens: Bool[Array, " edges"]
    closes: Bool[Array, " edges"]


def deal(
    design: Design,
    prior: Prior,
    kept: Bool[Array, " tests"],
    blocks: int,
    longest: int,
    platform: str,
) -> PoolBlock:
    """The ``kept`` pools, dealt out by size. Every array has blocks first."""
    n_tests, n = design.shape
    blocks = min(blocks, n_tests)
    pools, members = map(jnp.asarray, edge_list(design))
    pools = jnp.where(jnp.append(kept, False)[pools], pools, n_tests)
    members = jnp.minimum(members, n - 1)
    labels = prior.labels[0][members] if prior.disjoint else members
    pools, labels, members = lax.sort((pools, labels, members), num_keys=3)
    sizes = jnp.append(sums_by(n_tests, pools, jnp.ones_like(pools)), 0)
    edges = jnp.arange(pools.size, dtype=jnp.int32)
    steps = edges - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[pools]
    opens = (steps == 0) | (labels != jnp.roll(labels, 1))

    height = -(-n_tests // blocks)
    order = jnp.argsort(-sizes[:-1]).astype(jnp.int32)
    numbers = jnp.pad(order, (0, height * blocks - n_tests), constant_values=n_tests)
    numbers = numbers.reshape(height, blocks).T
    row, block = jnp.divmod(jnp.append(jnp.argsort(order).astype(jnp.int32), 0)[pools], blocks)
    real = pools < n_tests
    cells = jnp.where(real, block * longest + steps, blocks * longest)
    lengths = sums_by(blocks * longest, cells, jnp.ones_like(cells)).reshape(blocks, longest)
    diagonals = jnp.cumsum(lengths, 1, dtype=jnp.int32) - lengths
    # No block is a whole pool above the mean, and the last step's slice must fit too.
    width = pools.size // blocks + min(longest, pools.size) + height
    slots = diagonals[block, jnp.minimum(steps, longest - 1)] + row

    def table(values: Array, fill: int) -> Int[Array, "blocks edges"]:
        index = jnp.where(real, block * width + slots, blocks * width)
        return jnp.asarray(placed(blocks * width, index, values, fill)).reshape(blocks, width)

    def segments(values: Array, count: int, most: int) -> Segments:
        return jax.vmap(lambda ids: Segments.of(ids, count, most, platform))(table(values, count))

    return PoolBlock(
        numbers,
        sizes[numbers],
        diagonals,
        segments(row, height, longest),
        segments(members, n, height),
        segments(slots[lax.cummax(jnp.where(opens, edges, 0))], width, longest),
        segments(jnp.where(opens, labels, prior.n_families), prior.n_families, height),
        table(opens.astype(jnp.int32), 0) > 0,
        table(jnp.roll(opens | ~real, -1).astype(jnp.int32), 0) > 0,
    )


class Chances(NamedTuple):
    """For each edge. Each of the two is accurate when it is small."""

    yes: EdgeRows
    no: EdgeRows


class Prefixes(NamedTuple):
    before: Float[Array, "window edge_lanes"]  # f
    slid: Bool[Array, " edge_lanes"] | None
    counts: Float[Array, "window pools lanes"]  # f after a pool's last member
    lowest: Float[Array, "pools lanes"]  # the count at the window's start


class ByState(NamedTuple):
    """The likelihood of the reading for each state of a member, and of its family."""

    infected: EdgeRows
    healthy: EdgeRows
    spared: EdgeRows | None  # at a family's first edge, if the family is not infected


class Recursion:
    """Over one block. Inside its loops the lanes share an axis with the pools or the edges, so that
    a CPU vectorises them however few the lanes are.
    """

    def __init__(
        self,
        block: PoolBlock,
        members: Chances,  # given that their families are infected
        families: Chances | None,
        window: int,
        reversible: bool,
    ) -> None:
        self._block, self._members, self._families, self._window = block, members, families, window
        self._lanes = members.yes.shape[1]
        self._sizes = jnp.repeat(block.sizes, self._lanes)
        self._starts = block.diagonals * self._lanes
        self._steps = np.int32(block.diagonals.size) if reversible else block.sizes[0]

    def forward(self) -> Prefixes:
        window, sizes, families = self._window, self._sizes, self._families
        factors = self._factors(self._block.closes)
        expected = (self._members.yes * (1 if families is None else families.yes)).ravel()
        highest = (sizes + 1 - window).astype(float)

        def advance(step: Array, carry: PyTree) -> PyTree:
            before, slid, on, off, lowest, mean = carry
            if slid is not None:
                mean += jnp.where(step < sizes, self._diagonal(step, expected), 0.0)
                slide = (mean - lowest > window / 2) & (lowest < highest) & (step < sizes)
                on, off = jax.tree.map(partial(_where_slid, slide, 1), (on, off))
                slid, lowest = self._put(step, slid, slide), lowest + slide.astype(float)
            before = self._put(step, before, on)
            on, off = self._stepped(step, factors, on, _shifted(on, -1), off)
            return before, slid, on, off, lowest, mean

        zeros = jnp.zeros(sizes.size)
        nobody = jnp.pad(zeros[None] + 1, ((0, window - 1), (0, 0)))
        slid = jnp.zeros(expected.size, bool) if self._starts.size >= window else None
        off = None if families is None else nobody
        start = jnp.zeros((window, expected.size)), slid, nobody, off, zeros, zeros
        before, slid, on, _, lowest, _ = lax.fori_loop(np.int32(0), self._steps, advance, start)
        return Prefixes(before, slid, *map(self._with_lanes, (on, lowest)))

    def backward(
        self, forward: Prefixes, likelihoods: Float[Array, "window pools lanes"]
    ) -> ByState:
        factors = self._factors(self._block.opens)

        def retreat(done: Array, carry: PyTree) -> tuple[ByState, Window, Window | None]:
            sums, on, off = carry
            step = self._steps - 1 - done
            before, used = self._diagonal(step, forward.before), step < self._sizes

            def record(table: Array, after: Window) -> Array:
                """The rows past this diagonal are those of the next, which are already there."""
                # Unrolled, the sum takes a fifth of the time.
                total = reduce(jnp.add, (before[c] * after[c] for c in range(len(after))))
                return self._put(step, table, jnp.where(used, total, self._diagonal(step, table)))

            sums = jax.tree.map(record, sums, ByState(on[1:], on, off))
            on, off = self._stepped(step, factors, on, _shifted(on, 1), off)
            if forward.slid is not None:
                slide = self._diagonal(step, forward.slid) & used
                on, off = jax.tree.map(partial(_where_slid, slide, -1), (on, off))
            return sums, on, off

        ones, last = jnp.ones(self._members.yes.size), likelihoods.reshape(self._window, -1)
        spared, off = (None, None) if self._families is None else (ones, last)
        start = ByState(ones, ones, spared), last, off
        sums = lax.fori_loop(np.int32(0), self._steps, retreat, start)[0]
        return jax.tree.map(self._with_lanes, sums)

    def _with_lanes(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], values.shape[-1] // self._lanes, self._lanes)

    def _diagonal(self, step: Array, values: Array) -> Array:
        """With as much of the next as fills the slice."""
        at = self._starts[step], self._sizes.size, values.ndim - 1
        return lax.dynamic_slice_in_dim(values, *at, allow_negative_indices=False)

    def _put(self, step: Array, table: Array, values: Array) -> Array:
        at = self._starts[step], table.ndim - 1
        return lax.dynamic_update_slice_in_dim(table, values, *at, allow_negative_indices=False)

    def _factors(self, ends: Bool[Array, " edges"]) -> list[Array]:
        """The chances of each member; and at the ``ends`` of a family, its chances and a 1."""
        factors = [*self._members]
        if self._families is not None:
            at_end = zip((*self._families, jnp.ones(())), _IDLE[2:], strict=True)
            factors += [jnp.where(ends[:, None], x, idle) for x, idle in at_end]
        return [x.ravel() for x in jnp.broadcast_arrays(*factors)]

    def _stepped(
        self, step: Array, factors: list[Array], on: Window, shifted: Window, off: Window | None
    ) -> tuple[Window, Window | None]:
        """Past one member. Where its family ends, both become the mean over the family's states."""
        yes, no, *family = (
            jnp.where(step < self._sizes, self._diagonal(step, x), idle)[None]
            for x, idle in zip(factors, _IDLE, strict=False)
        )
        on = no * on + yes * shifted
        if off is None:
            return on, None
        on = family[0] * on + family[1] * off
        return on, jnp.where(family[2] > 0, on, off)


def _shifted(values: Window, by: int) -> Window:
    """At each count, the value of the count that is higher ``by`` 1 or -1."""
    return lax.pad(values, jnp.zeros((), values.dtype), ((-by, by, 0), (0, 0, 0)))


def _where_slid(slid: Bool[Array, " pool_lanes"], by: int, values: Window) -> Window:
    return jnp.where(slid[None], _shifted(values, by), values)
