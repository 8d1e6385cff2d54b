"""One pass of belief propagation over a tile of populations: ``start``, ``step`` and ``read``."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.numerics import TINY
from cgt_jax.decoders.cpu import memory, pools, storage
from cgt_jax.decoders.cpu.memory import Memory
from cgt_jax.decoders.cpu.tile import TileState, joined, kept, restarted, with_block_odds
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.cpu import families
from cgt_jax.decoders.lbp.cpu.blocks import Blocks
from cgt_jax.decoders.lbp.cpu.families import LayerTurn
from cgt_jax.decoders.passing.controls import Controls
from cgt_jax.decoders.passing.convergence import Watched
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_least, log, per_lane, towards
from cgt_jax.pooling.bounds import MAX_PRODUCT


class Carry(NamedTuple):
    """What one pass hands to the next, apart from the blocks' memories. Lanes are last."""

    block_odds: Array  # (blocks, pools): the odds that each block hits a pool; last, any overflow's
    families: Any
    overflow_replies: Array


class Start(NamedTuple):
    """What a turn started from, for the gradient."""

    pool_odds: Array
    families: Any
    last: dict[str, Array]  # the layer's memories


class LBPKernel(NamedTuple):
    """A ``TileKernel``, whose state has a ``Carry``."""

    controls: Controls
    schedule: Schedule
    blocks: Blocks
    clean_ratios: Array
    layer: families.Layer
    first_odds: Array  # what every member sends before its first turn
    first_block_odds: Array

    @classmethod
    def load(cls, schedule: Schedule, blocks: Blocks, tile: Inputs) -> LBPKernel:
        evidence, prior = tile.evidence, tile.prior
        first_odds = schedule.first_odds(prior)
        layer = families.layer(blocks, prior, schedule.flooding)
        first_block_odds = pools.joined_copies(
            first_odds[None, None], blocks.edges[..., None].astype(float)
        )
        return cls(
            tile.controls,
            schedule,
            blocks,
            pools.clean_ratios(evidence),
            layer,
            first_odds,
            first_block_odds,
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What a block keeps from one turn to its next."""
        _, width, size = self.blocks.layout.slots.shape
        lanes = self.clean_ratios.shape[1]
        messages = {"replies": (width, size), "beliefs": (size,)}
        return {name: (*shape, lanes) for name, shape in (messages | self.layer.shapes()).items()}

    def start(self) -> TileState:
        """Room for the messages. A lane's first pass ignores what it holds."""
        lanes = self.clean_ratios.shape[1]
        overflow = jnp.zeros((self.blocks.overflow_pools.size, lanes))
        carry = Carry(
            jnp.zeros((*self.blocks.edges.shape, lanes)), self.layer.start(lanes), overflow
        )
        return TileState(carry, memory.allocate(self.shapes(), len(self.blocks.layout.slots)))

    def step(self, state: TileState, clock: Array, age: Array) -> tuple[TileState, Start]:
        """Give every block one turn, in pass number ``clock``. A lane has had ``age`` passes.

        Edges of the overflow list are answered before the turns, and send their odds after them.
        """
        blocks = self.blocks
        block_odds, families, replies = state.carry
        log_overflow = None
        block_odds = restarted(block_odds, self.first_block_odds, age)
        pool_odds = joined(block_odds)  # carried, or XLA would work them out again for every edge
        if blocks.overflow_pools.size:
            beliefs = rows.gather(state.buffers["beliefs"], blocks.overflow_positions)
            odds = self.last_odds(beliefs, replies, age)
            replies = pools.replies(pool_odds, self.clean_ratios, blocks.overflow_pools, odds)
            log_overflow = self.log_overflow(replies)

        def turn(carry: Any, _: None) -> tuple[Any, Start]:
            block, block_odds, pool_odds, before, buffers = carry
            view = self.view(buffers, clock, block)
            slots = storage.read(blocks.layout.slots, block)
            odds = self.last_odds(view.slot_beliefs(), view.last("replies"), age)
            reply = view.keep("replies", pools.replies(pool_odds, self.clean_ratios, slots, odds))
            more = None if log_overflow is None else storage.read(log_overflow, block)
            ratio = pools.combine(view.reply_slots, len(slots), more)
            rates = self.layer.block_rates(block)
            families, belief = self.believe(before, view, block, rates, ratio, age)
            block_odds = with_block_odds(block_odds, block, slots, pools.send(belief[None], reply))
            last = {name: view.last(name) for name in self.layer.shapes()}
            start = Start(pool_odds, before, last)
            return (block + 1, block_odds, joined(block_odds), families, view.buffers), start

        families = self.layer.restart(families, age <= 0)
        first = jnp.int32(0), block_odds, pool_odds, families, state.buffers
        (_, block_odds, _, families, buffers), starts = lax.scan(
            turn, first, length=len(blocks.layout.slots)
        )
        if blocks.overflow_pools.size:
            odds = pools.send(rows.gather(buffers["beliefs"], blocks.overflow_positions), replies)
            block_odds = with_block_odds(
                block_odds, len(blocks.layout.slots), blocks.overflow_pools, odds
            )
        return TileState(Carry(block_odds, families, replies), buffers), starts

    def watched(self, state: TileState) -> Watched:
        return Watched(state.buffers["beliefs"])

    def view(self, buffers: dict[str, Array], clock: Array, block: Array) -> memory.InPlace:
        return memory.InPlace(buffers, len(self.blocks.layout.slots), clock, block)

    def believe(
        self, families: Any, view: Memory, block: Array, rates: Any, ratio: Array, age: Array
    ) -> tuple[Any, Array]:
        """The families' next state and a block's beliefs, from its pools' likelihood ratios."""
        families, belief = self.layer.update(
            families, LayerTurn(block, rates, view, kept(age)), ratio
        )
        return families, view.keep("beliefs", self._damp(view.last("beliefs"), belief, age))

    def log_overflow(self, replies: Array) -> Array:
        """The log of each member's likelihood ratio from overflow edges: (blocks, size, lanes)."""
        positions = self.blocks.overflow_positions
        logs = pools.log_ratio(replies)
        return storage.collect(self.blocks.layout.members.size, positions, logs).reshape(
            *self.blocks.layout.members.shape, -1
        )

    def read(self, carry: Carry, beliefs: Array) -> tuple[Array, Array]:
        """The log-odds of members and of families."""
        return log(rows.gather(beliefs, self.blocks.layout.positions)), self.layer.logits(
            carry.families
        )

    def pools_hit(self, carry: Carry) -> Array:
        """The probability that each pool holds an infected member."""
        odds = joined(carry.block_odds)[:-1]
        ratio = self.clean_ratios[:-1]
        return jnp.where(ratio > 0, odds / (odds + ratio + TINY), 0.0)

    def last_odds(self, belief: Array, reply: Array, age: Array) -> Array:
        """What members last sent. Lanes are restarted here, by arithmetic: a select is slower."""
        odds = pools.send(belief, reply)
        weight = kept(age)
        return odds * per_lane(weight, odds) + per_lane((1 - weight) * self.first_odds, odds)

    def _damp(self, old: Array, new: Array, age: Array) -> Array:
        """Average the log-odds of lanes that have not converged in their first passes."""
        return towards(at_least(new, 1 / MAX_PRODUCT), old, self.controls.weight(age)[None])
