"""One pass of belief propagation over a tile of populations: ``start``, ``step`` and ``read``."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.decoders.cpu import memory, pools, storage
from cgt_jax.decoders.cpu.arithmetic import at_least, log, per_lane, towards
from cgt_jax.decoders.cpu.memory import Memory
from cgt_jax.decoders.cpu.tile import State, joined, kept, restarted, with_share
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.lbp.cpu import families
from cgt_jax.decoders.lbp.cpu.blocks import Blocks
from cgt_jax.decoders.lbp.cpu.families import Turn
from cgt_jax.decoders.passing.controls import Controls
from cgt_jax.decoders.passing.schedule import Schedule
from cgt_jax.engine import rows
from cgt_jax.pooling.bounds import MAX_PRODUCT, TINY


class Carry(NamedTuple):
    """What one pass hands to the next, apart from the blocks' memories. Lanes are last."""

    shares: Array  # (blocks, pools): the odds that each block hits a pool; last, any overflow's
    families: Any
    overflow_replies: Array


class Start(NamedTuple):
    """What a turn started from, for the gradient."""

    pool_odds: Array
    families: Any
    last: dict[str, Array]  # the layer's memories


class Kernel(NamedTuple):
    """A ``TileKernel``, whose state has a ``Carry``."""

    controls: Controls
    schedule: Schedule
    blocks: Blocks
    clean_ratios: Array
    layer: families.Layer
    first_odds: Array  # what every member sends before its first turn
    first_shares: Array

    @classmethod
    def load(cls, schedule: Schedule, blocks: Blocks, tile: Inputs) -> Kernel:
        evidence, prior = tile.evidence, tile.prior
        first_odds = schedule.first_odds(prior)
        layer = families.layer(blocks, prior, schedule.flooding)
        first_shares = pools.joined_copies(
            first_odds[None, None], blocks.edges[..., None].astype(float)
        )
        return cls(
            tile.controls,
            schedule,
            blocks,
            pools.clean_ratios(evidence),
            layer,
            first_odds,
            first_shares,
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What a block keeps from one turn to its next."""
        (_, width, size), lanes = self.blocks.layout.slots.shape, self.clean_ratios.shape[1]
        messages = {"replies": (width, size), "beliefs": (size,)}
        return {name: (*shape, lanes) for name, shape in (messages | self.layer.shapes()).items()}

    def start(self) -> State:
        """Room for the messages. A lane's first pass ignores what it holds."""
        lanes = self.clean_ratios.shape[1]
        overflow = jnp.zeros((self.blocks.overflow_pools.size, lanes))
        carry = Carry(
            jnp.zeros((*self.blocks.edges.shape, lanes)), self.layer.start(lanes), overflow
        )
        return State(carry, memory.allocate(self.shapes(), len(self.blocks.layout.slots)))

    def step(self, state: State, clock: Array, age: Array) -> tuple[State, Start]:
        """Give every block one turn, in pass number ``clock``. A lane has had ``age`` passes.

        Edges of the overflow list are answered before the turns, and send their odds after them.
        """
        blocks, (shares, families, replies), log_overflow = self.blocks, state.carry, None
        shares = restarted(shares, self.first_shares, age)
        pool_odds = joined(shares)  # carried, or XLA would work them out again for every edge
        if blocks.overflow_pools.size:
            beliefs = rows.gather(state.buffers["beliefs"], blocks.overflow_places)
            odds = self.last_odds(beliefs, replies, age)
            replies = pools.replies(pool_odds, self.clean_ratios, blocks.overflow_pools, odds)
            log_overflow = self.log_overflow(replies)

        def turn(carry: Any, _: None) -> tuple[Any, Start]:
            block, shares, pool_odds, before, buffers = carry
            view, slots = self.view(buffers, clock, block), storage.read(blocks.layout.slots, block)
            odds = self.last_odds(view.slot_beliefs(), view.last("replies"), age)
            reply = view.keep("replies", pools.replies(pool_odds, self.clean_ratios, slots, odds))
            more = None if log_overflow is None else storage.read(log_overflow, block)
            ratio = pools.combine(view.reply_slots, len(slots), more)
            rates = self.layer.block_rates(block)
            families, belief = self.believe(before, view, block, rates, ratio, age)
            shares = with_share(shares, block, slots, pools.send(belief[None], reply))
            last = {name: view.last(name) for name in self.layer.shapes()}
            start = Start(pool_odds, before, last)
            return (block + 1, shares, joined(shares), families, view.buffers), start

        families = self.layer.restart(families, age <= 0)
        first = jnp.int32(0), shares, pool_odds, families, state.buffers
        (_, shares, _, families, buffers), starts = lax.scan(
            turn, first, length=len(blocks.layout.slots)
        )
        if blocks.overflow_pools.size:
            odds = pools.send(rows.gather(buffers["beliefs"], blocks.overflow_places), replies)
            shares = with_share(shares, len(blocks.layout.slots), blocks.overflow_pools, odds)
        return State(Carry(shares, families, replies), buffers), starts

    def view(self, buffers: dict[str, Array], clock: Array, block: Array) -> memory.InPlace:
        return memory.InPlace(buffers, len(self.blocks.layout.slots), clock, block)

    def believe(
        self, families: Any, view: Memory, block: Array, rates: Any, ratio: Array, age: Array
    ) -> tuple[Any, Array]:
        """The families' next state and a block's beliefs, from its pools' likelihood ratios."""
        families, belief = self.layer.update(families, Turn(block, rates, view, kept(age)), ratio)
        return families, view.keep("beliefs", self._damp(view.last("beliefs"), belief, age))

    def log_overflow(self, replies: Array) -> Array:
        """The log of each member's likelihood ratio from overflow edges: (blocks, size, lanes)."""
        places, logs = self.blocks.overflow_places, pools.log_ratio(replies)
        return storage.collect(self.blocks.layout.members.size, places, logs).reshape(
            *self.blocks.layout.members.shape, -1
        )

    def read(self, carry: Carry, beliefs: Array) -> tuple[Array, Array]:
        """The log-odds of members and of families."""
        return log(rows.gather(beliefs, self.blocks.layout.places)), self.layer.logits(
            carry.families
        )

    def pools_hit(self, carry: Carry) -> Array:
        """The probability that each pool holds an infected member."""
        odds, ratio = joined(carry.shares)[:-1], self.clean_ratios[:-1]
        return jnp.where(ratio > 0, odds / (odds + ratio + TINY), 0.0)

    def last_odds(self, belief: Array, reply: Array, age: Array) -> Array:
        """What members last sent. Lanes are restarted here, by arithmetic: a select is slower."""
        odds, weight = pools.send(belief, reply), kept(age)
        return odds * per_lane(weight, odds) + per_lane((1 - weight) * self.first_odds, odds)

    def _damp(self, old: Array, new: Array, age: Array) -> Array:
        """Average the log-odds of lanes that have not converged in their first passes."""
        return towards(at_least(new, 1 / MAX_PRODUCT), old, self.controls.weight(age)[None])
