"""The passes of ``FamilyBP`` for yes-or-no tests and disjoint families, in odds, for a CPU.

Both graphs use the messages of ``cpu/pools.py``. A subset is a pool of its members, whose clean
ratio rho is the product of its pools' replies. With T the joined odds of its members' messages m,
and r a subset's reply to a member, the Bethe approximation of the likelihood ratio of V is the
product over a family's subsets and members of

    (rho + T) / (rho (1 + T))    and    ((1 - p) prod r + p) prod (1 + m) / (r + m).

In that form no term grows with a member's odds, so bounding those does no harm. Each term takes one
logarithm. Every table has a dummy last row, to which padding points.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    LOG_ZERO,
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_ODDS,
    MAX_PRODUCT,
    TINY,
    at_least,
    at_most,
    log,
    logit,
    towards,
)
from cgt_jax.bp.cpu import memory, pools
from cgt_jax.bp.cpu.lanes import Ages, TileState, joined, restarted, with_block_odds
from cgt_jax.bp.family.graph import FamilyEdges, FamilyLayout, FamilyTables
from cgt_jax.bp.family.passes import Residuals, family_rates, inner_dampings
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.portable import Marginals
from cgt_jax.bp.settings import Controls, Watched

_LEAST = 1 / MAX_PRODUCT  # of a clean ratio or a reply that is not 0
_MOST_RATIO = 1e20  # of a subset's clean ratio, so that its product with a message stays finite
_MOST_LOGIT = 80.0  # whose exponential is still a normal float32
_UNDERFLOW = 1e-26  # pools that are hit at lower odds have been weighed with too few digits


class _OddsMessages(NamedTuple):
    """What a block keeps from one turn to its next, apart from its beliefs."""

    to_pools: Float[Array, "outer_edges lanes"]
    replies: Float[Array, "inner_edges lanes"]  # from subsets
    to_subsets: Float[Array, "inner_edges lanes"]
    subset_odds: Float[Array, "subsets lanes"]  # T


class _CpuBlock(NamedTuple):
    """The tables and rates of one block, or of all with blocks first."""

    edges: FamilyEdges
    member_families: Int[Array, " size"]
    family_logits: Float[Array, "families lanes"]
    p: Float[Array, "size lanes"]

    @property
    def prior_odds(self) -> Float[Array, "size lanes"]:
        """Of each member, given V = 1."""
        return self.p / at_least(1 - self.p, self.p / MAX_ODDS)

    def first(self) -> _OddsMessages:
        """What the prior says."""
        edges = self.edges
        n_subsets = len(self.edges.subset_families)
        to_subsets = rows.gather(self.prior_odds, edges.inner_members)
        odds = memory.collect_odds(n_subsets, edges.inner_subsets, to_subsets)
        against = rows.gather(_against(self.family_logits), edges.subset_families)
        hit = rows.gather(_both(against, 1 / at_least(odds, TINY)), edges.outer_subsets)
        return _OddsMessages(
            pools.send(hit, jnp.ones(())), jnp.ones_like(to_subsets), to_subsets, odds
        )


class FamilyKernel(NamedTuple):
    """A ``TileKernel``."""

    controls: Controls
    layout: FamilyLayout
    nested: bool  # whether a member may be in several subsets
    blocks: _CpuBlock
    clean_ratios: Float[Array, "pools lanes"]  # of a pool and its copies together
    first: _OddsMessages
    first_block_odds: Float[Array, "blocks pools lanes"]
    with_residuals: bool

    @classmethod
    def load(cls, tables: FamilyTables, with_residuals: bool, tile: Inputs) -> FamilyKernel:
        layout = tables.layout
        n_pools = tables.first_copies.size + 1
        n_families = layout.family_groups.shape[1]

        def with_dummy(table: Array, fill: float) -> Array:
            return jax.vmap(lambda one: rows.with_dummy(one, fill))(table)

        q, p = family_rates(layout, tile.prior)
        edges = tables.edges
        blocks = _CpuBlock(
            edges._replace(subset_families=with_dummy(edges.subset_families, n_families)),
            with_dummy(layout.member_families, n_families),
            logit(with_dummy(q, 0)),
            with_dummy(p, 0),
        )

        def from_prior(block: _CpuBlock) -> tuple[_OddsMessages, Array]:
            first = block.first()
            return first, memory.collect_odds(n_pools, block.edges.outer_pools, first.to_pools)

        each = pools.clean_ratios(tile.evidence, _LEAST)[:-1]
        ratios = at_most(memory.collect_products(n_pools, tables.first_copies, each), _MOST_RATIO)
        nested = tables.longest.inner_members > 1
        first, block_odds = lax.map(from_prior, blocks)
        return cls(tile.controls, layout, nested, blocks, ratios, first, block_odds, with_residuals)

    def start(self) -> TileState:
        lanes = self.clean_ratios.shape[1]
        lengths = {name: x.shape[1] for name, x in self.first._asdict().items()}
        lengths |= {
            "beliefs": self.blocks.p.shape[1],
            "families": self.blocks.family_logits.shape[1],
        }
        if self.with_residuals:
            lengths["ratios"] = lengths["subset_odds"]
        shapes = {name: (length, lanes) for name, length in lengths.items()}
        block_odds = jnp.zeros((*self.first_block_odds.shape[:2], lanes))
        return TileState(block_odds, memory.allocate(shapes, len(block_odds), overwritten=shapes))

    def step(self, state: TileState, clock: Array, age: Ages) -> tuple[TileState, None]:
        count = len(self.first_block_odds)
        damping = self.controls.weight(age)[None]

        def turn(number: Array, carry: tuple[TileState, Array]) -> tuple[TileState, Array]:
            (block_odds, buffers), pool_odds = carry
            view = memory.InPlace(buffers, count, clock, number, overwritten=buffers)
            block, first = jax.tree.map(lambda x: memory.read(x, number), (self.blocks, self.first))
            old = _OddsMessages(
                *(restarted(view.last(name), x, age) for name, x in first._asdict().items())
            )
            to_pools = self._turn(block, view, old, pool_odds, damping)
            block_odds = with_block_odds(block_odds, number, block.edges.outer_pools, to_pools)
            return TileState(block_odds, view.buffers), joined(block_odds)

        block_odds = restarted(state.carry, self.first_block_odds, age)
        start = TileState(block_odds, state.buffers), joined(block_odds)
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), turn, start)[0], None

    def _turn(
        self,
        block: _CpuBlock,
        view: memory.InPlace,
        old: _OddsMessages,
        pool_odds: Array,
        damping: Array,
    ) -> Array:
        """Keep the block's new messages and beliefs, and give its messages to the pools."""
        edges = block.edges
        n_members = len(block.p)
        n_subsets = len(old.subset_odds)
        from_pools = pools.pool_replies(
            pool_odds, self.clean_ratios, edges.outer_pools, old.to_pools, _LEAST
        )
        ratios = memory.collect_products(n_subsets, edges.outer_subsets, from_pools)
        ratios = at_most(ratios, _MOST_RATIO)
        if self.with_residuals:
            ratios = view.keep("ratios", ratios)

        _, replies, to_subsets, odds = old
        for inner_damping in inner_dampings(damping, self.nested):
            new = pools.pool_replies(odds, ratios, edges.inner_subsets, to_subsets, _LEAST)
            replies = jnp.where(new > 0, towards(at_least(new, TINY), replies, inner_damping), 0.0)
            heard = memory.collect_products(n_members, edges.inner_members, replies)
            beliefs = jnp.where(heard > 0, at_most(block.prior_odds / heard, MAX_BELIEF), 0.0)
            to_subsets = at_most(rows.gather(beliefs, edges.inner_members) * replies, MAX_ODDS)
            odds = memory.collect_odds(n_subsets, edges.inner_subsets, to_subsets)
        replies, to_subsets = view.keep("replies", replies), view.keep("to_subsets", to_subsets)
        odds = view.keep("subset_odds", odds)

        overlaps = (1 + to_subsets) / at_least(replies + to_subsets, _LEAST)
        overlaps = memory.collect_products(n_members, edges.inner_members, overlaps)
        members = jnp.where(heard > 0, ((1 - block.p) * heard + block.p) * overlaps, 1 - block.p)
        subsets = jnp.where(ratios > 0, (ratios + odds) / (1 + odds) / ratios, 1.0)
        n_families = len(block.family_logits)
        logits = block.family_logits + memory.collect(
            n_families, block.member_families, pools.to_log_space(at_most(members, 1 / TINY))
        )
        logits += memory.collect(
            n_families, edges.subset_families, pools.to_log_space(at_most(subsets, 1 / TINY))
        )
        against = rows.stored(_against(view.keep("families", logits)))

        posterior = _both(rows.gather(against, block.member_families), 1 / at_least(beliefs, TINY))
        view.keep("beliefs", at_least(at_most(posterior, MAX_BELIEF), _LEAST))
        clean = jnp.where(ratios > 0, ratios / at_least(odds, TINY), 1 / TINY)
        hit = rows.stored(_both(rows.gather(against, edges.subset_families), clean))
        to_pools = pools.send(rows.gather(hit, edges.outer_subsets), from_pools)
        return view.keep("to_pools", towards(to_pools, old.to_pools, damping))

    def watched(self, state: TileState) -> Watched:
        return Watched(state.buffers["beliefs"], state.buffers["to_pools"])

    def marginals(self, state: TileState) -> Marginals:
        layout = self.layout

        def unpadded(name: str, positions: Array, length: int) -> Array:
            """Each block has one more row here than in the layout."""
            return rows.gather(state.buffers[name], positions + positions // length)

        members = unpadded("beliefs", layout.positions, layout.members.shape[1])
        families = unpadded("families", layout.group_positions, layout.family_groups.shape[1])
        return Marginals(log(members), jnp.clip(families, -MAX_FAMILY_LOGIT, MAX_FAMILY_LOGIT))

    def residuals(self, state: TileState) -> Residuals:
        """With all blocks' rows end to end, and as they are kept; see ``in_log_space``."""
        names = "to_pools", "ratios", "replies", "families"
        return Residuals(*(state.buffers[name] for name in names))

    def underflowed(self, state: TileState) -> Bool[Array, " lanes"]:
        """Whether a pool must be hit, but only at odds that are too small to tell apart."""
        ratios = self.clean_ratios
        return ((ratios > 0) & (ratios + joined(state.carry) < _UNDERFLOW)).any(0)


def in_log_space(kept: Residuals, blocks: int) -> Float[Array, "populations size"]:
    """The residuals of a flat batch, as the portable kernel gives them."""
    to_pools, ratios, replies, families = (x.reshape(len(x), blocks, -1) for x in kept)

    def gains(x: Array) -> Array:
        return jnp.where(x > 0, -log(at_least(x, TINY)), LOG_ZERO)

    parts = Residuals(log(to_pools), gains(ratios[..., :-1]), gains(replies), families[..., :-1])
    return jnp.concatenate(parts, 2).reshape(len(to_pools), -1)


def _against(logits: Array) -> Array:
    """The odds that a family is not infected."""
    return jnp.exp(-at_most(at_least(logits, -_MOST_LOGIT), _MOST_LOGIT))


def _both(against_family: Array, against_part: Array) -> Array:
    """The odds that a family is infected and then a part of it is, from the odds against each."""
    return 1 / (against_family + against_part * (1 + against_family))
