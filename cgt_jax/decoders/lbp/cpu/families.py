"""Messages between families and members: the prior's side of the graph.

Each layer turns a block's likelihood ratios from the pools into posterior odds, and keeps what it
needs for that in a state of its own. Sums over a family are taken in log space.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cgt_jax.base.numerics import TINY
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.cpu import storage
from cgt_jax.decoders.cpu.memory import Memory
from cgt_jax.decoders.lbp.cpu.blocks import Blocks
from cgt_jax.decoders.lbp.messages import either, logit
from cgt_jax.engine import rows
from cgt_jax.engine.arithmetic import at_least, at_most, divide, log, per_lane
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.bounds import MAX_BELIEF, MAX_FAMILY_LOGIT


class LayerTurn(NamedTuple):
    block: Array
    rates: Any  # the block's part of the layer's
    memory: Memory
    kept: Array  # (lanes,): 0 on a lane's first pass, else 1

    def replace(self, sent: Array) -> tuple[Array, Array]:
        """Keep the block's messages to its families; give them, and their change since last."""
        new = self.memory.keep("sent", sent)
        old = self.memory.last("sent")
        return new, new - old * per_lane(self.kept, old)


@dataclass(frozen=True)
class Layer(abc.ABC):
    """Unless a layer says otherwise, its state is the log-odds of the families and the dummy."""

    labels: Array
    prior_logits: Array
    rates: Any  # arrays with blocks first

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What a block keeps from one turn to its next, for each lane."""
        return {}

    def start(self, lanes: int) -> Any:
        """Room for the state."""
        return jnp.zeros((len(self.prior_logits), lanes))

    def restart(self, state: Any, fresh: Array) -> Any:
        """The state at the start of a pass, which is the first for the ``fresh`` lanes."""
        first = fresh[None].astype(float)
        return self.prior_logits * first + state * (1 - first)

    def block_rates(self, block: Any) -> Any:
        return jax.tree.map(lambda rates: storage.read(rates, block), self.rates)

    @abc.abstractmethod
    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        """The next state, and the posterior odds of the block's members."""

    def logits(self, state: Any) -> Array:
        """The families' log-odds, (families, lanes)."""
        return _bounded(state[:-1])


def layer(blocks: Blocks, prior: Prior, flooding: bool) -> Layer:
    """The layer for a tile of a prior."""
    if prior.community is None:
        rate = blocks.layout.arrange(prior.background_rates())
        return _IndependentLayer(blocks.layout.labels, jnp.zeros((1, 1)), _odds(rate, 1 - rate))
    logits = logit(prior.family_rates())
    attack = jnp.stack([blocks.layout.arrange(rates) for rates in prior.attack_rates()], axis=1)
    if prior.disjoint and flooding:
        return _FloodingLayer(blocks.layout.labels[:, 0], logits, attack[:, 0])
    if prior.disjoint:
        labels = blocks.layout.labels[:, 0] - blocks.firsts[:, None]
        return _DisjointLayer(labels, logits, attack[:, 0], blocks.firsts, blocks.span)
    return OverlappingLayer(
        blocks.layout.labels, logits, (attack, blocks.layout.arrange(prior.background_rates()))
    )


@pytree
@dataclass(frozen=True)
class _IndependentLayer(Layer):
    """No families. The rates are the members' prior odds."""

    def update(self, state: Array, turn: LayerTurn, ratio: Array) -> tuple[Array, Array]:
        return state, at_most(turn.rates * ratio, MAX_BELIEF)


@pytree
@dataclass(frozen=True)
class _DisjointLayer(Layer):
    """Disjoint families, which hear from a block's members and answer them at once."""

    firsts: Array  # each block's ``labels`` count from here
    span: int = field(metadata=STATIC)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"sent": (self.span,)}

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        labels, first = storage.read(self.labels, turn.block), storage.read(self.firsts, turn.block)
        p = turn.rates
        _, change = turn.replace(storage.collect(self.span, labels, _to_family(p, ratio)))
        state = storage.write_run(state, first, storage.read_run(state, first, self.span) + change)
        against = rows.gather(
            rows.stored(_against(storage.read_run(state, first, self.span))), labels
        )
        # P(member) = P(family) * p * ratio / (1 - p + p * ratio), written as odds.
        infected = p * ratio
        return state, _odds(infected, (1 - p) * (1 + against) + infected * against)


@pytree
@dataclass(frozen=True)
class _FloodingLayer(Layer):
    """The paper's order, on a single block: each factor uses the last iteration's messages."""

    def start(self, lanes: int) -> Any:
        members = jnp.zeros((self.labels.shape[1], lanes))
        return super().start(lanes), members, members

    def logits(self, state: Any) -> Array:
        return super().logits(state[0])

    def restart(self, state: Any, fresh: Array) -> Any:
        totals, ratio, cavity = state
        totals = jnp.broadcast_to(self.prior_logits, totals.shape)
        return totals, jnp.where(fresh[None], 1.0, ratio), jnp.where(fresh[None], 0.0, cavity)

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        totals, last_ratio, cavity = state
        labels = self.labels[0]
        p = turn.rates
        sent = _to_family(p, last_ratio)
        totals = rows.scatter_add(totals, labels, sent)
        on, off = jax.nn.sigmoid(cavity), jax.nn.sigmoid(-cavity)
        odds = _odds(on * p * ratio, off + on * (1 - p))
        return (totals, ratio, rows.gather(totals, labels) - sent), odds


@pytree
@dataclass(frozen=True)
class OverlappingLayer(Layer):
    """Any number of communities a member, and a background: infection is a noisy *or* of them."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"sent": self.labels.shape[1:]}

    def update(self, state: Any, turn: LayerTurn, ratio: Array) -> tuple[Any, Array]:
        old = turn.memory.last("sent")
        routes = self.routes(state, turn.block, turn.rates, old * per_lane(turn.kept, old))
        sent = []
        for k, attack in enumerate(turn.rates[0]):
            infected, healthy = either(routes[:k] + routes[k + 1 :])
            off = healthy + infected * ratio
            on = healthy * (1 - attack) + (infected + healthy * attack) * ratio
            sent.append(log(at_least(on, TINY)) - log(at_least(off, TINY)))
        new, change = turn.replace(jnp.stack(sent))
        totals = rows.scatter_add(state, storage.read(self.labels, turn.block), change)
        infected, healthy = either(self.routes(totals, turn.block, turn.rates, new))
        return totals, _odds(infected * ratio, healthy)

    def routes(
        self, totals: Array, block: Any, rates: Any, sent: Array
    ) -> list[tuple[Array, Array]]:
        """For each membership and then the background: the chances that it infects, and not."""
        p, background = rates
        against = _against(rows.gather(totals, storage.read(self.labels, block)) - sent)
        yes, no = divide(p, 1 + against), divide(1 - p + against, 1 + against)
        return [*zip(yes, no, strict=True), (background, 1 - background)]


def _to_family(p: Array, ratio: Array) -> Array:
    """A member's message to its family, as a log-ratio."""
    return log(at_least(1 - p + p * ratio, TINY))


def _bounded(logits: Array) -> Array:
    return at_most(at_least(logits, -MAX_FAMILY_LOGIT), MAX_FAMILY_LOGIT)


def _against(logits: Array) -> Array:
    """The odds that a family is not infected."""
    return jnp.exp(-_bounded(logits))


def _odds(infected: Array, healthy: Array) -> Array:
    return divide(infected, at_least(healthy, infected * (1 / MAX_BELIEF) + TINY))
