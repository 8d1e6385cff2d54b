"""Belief propagation for infections that cascade over contacts, for a tile.

Let t be a person's generation, from 0 to G, and G + 1 for never. With p the chance that contact j
infects them, and t_j its generation,

    P(t = 0) = initial,
    P(t) = (1 - initial) [prod_j (1 - p [t_j < t - 1]) - prod_j (1 - p [t_j < t])],

without the second product for never. A message is a function of both ends' generations, but only
whether the receiver's is below t - 1, equal to it, or later matters. So it is held as two lists:

    D(t)    the sender is of generation t through its other contacts,
    E(t)    it would be of generation t if the receiver were of generation t - 1.

Both products factorise over the contacts, so an edge's own factor can be taken out again.

An Ising prior would be simpler, but on real networks it is often certain and wrong.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgt_jax.base import rows
from cgt_jax.base.numerics import (
    at_least,
    at_most,
    chance_of,
    divide,
    log,
    log1m,
    opaque,
    safe_log,
    safe_log1m,
)
from cgt_jax.base.rows import Segments
from cgt_jax.models.network import AnyNetwork, reverse_edges

EdgeRows = Float[Array, "edges lanes"]
MemberRows = Float[Array, "members lanes"]

_LEAST = 1e-30
_SUREST = 1 - 1e-6  # that one contact infects a person


class Sent(NamedTuple):
    """Along each edge, by generation. Together they sum to 1."""

    others: tuple[EdgeRows, ...]  # D, for 0 to G + 1
    receiver: tuple[EdgeRows, ...]  # E, for 1 to G


class Heard(NamedTuple):
    """Each edge's factors in its receiver's two products, by the receiver's generation."""

    spared: tuple[EdgeRows, ...]  # in the first, for 0 to G + 1
    hazards: tuple[EdgeRows, ...]  # -log of that in the second over that in the first, for 1 to G


class MemberTotals(NamedTuple):
    """The same, over all of a member's edges."""

    log_spared: tuple[MemberRows, ...]
    hazards: tuple[MemberRows, ...]


class ContactRates(NamedTuple):
    inward: EdgeRows  # the chance that an edge's sender infects its receiver
    outward: EdgeRows
    initial: MemberRows


class Cascade(NamedTuple):
    """The graph, whose edges are summed by receiver."""

    by_receiver: Segments
    senders: Array
    reverse: Array
    entries: Array
    generations: int

    @classmethod
    def of(cls, network: AnyNetwork, generations: int, platform: str) -> Cascade:
        receivers, entries = opaque(network.receivers), opaque(network.entries)
        reverse = opaque(reverse_edges(receivers.size))
        by_receiver = Segments.of(receivers, network.n_members, network.most_contacts, platform)
        return cls(by_receiver, receivers[reverse], reverse, entries, generations)

    def rates(self, chances: Float[Array, "entries lanes"], initial: MemberRows) -> ContactRates:
        inward = rows.gather(rows.with_dummy(chances, 0), self.entries)
        initial = jnp.broadcast_to(initial, (self.by_receiver.count, initial.shape[1]))
        return ContactRates(inward, rows.gather(inward, self.reverse), initial)

    def untested(self, rates: ContactRates) -> Sent:
        """The messages without any evidence, which settle in one pass for each generation."""
        lanes = max(rates.inward.shape[1], rates.initial.shape[1])
        zeros = jnp.zeros((self.reverse.size, lanes))
        silent = Sent((*[zeros] * (self.generations + 1), zeros + 1), (zeros,) * self.generations)
        no_evidence = jnp.zeros((1, 1))
        return jax.lax.fori_loop(
            0,
            self.generations + 1,
            lambda _, sent: self.send(rates, *self.hear(rates, sent), no_evidence),
            silent,
        )

    def hear(self, rates: ContactRates, sent: Sent) -> tuple[Heard, MemberTotals]:
        """Along each edge, and in total for each member."""
        last = self.generations
        spared = []
        for own in range(last + 2):
            total = sent.receiver[own] if own < last else 0.0
            for theirs, chance in enumerate(sent.others):
                escape = 1 - rates.inward if theirs < own - 1 else 1.0
                escape = 1 - rates.outward if theirs > own + 1 else escape
                total += escape * chance
            spared.append(at_least(total, _LEAST))
        hazards = (
            -log1m(at_most(divide(rates.inward * sent.others[own - 1], spared[own]), _SUREST))
            for own in range(1, last + 1)
        )
        edges = Heard(tuple(spared), tuple(hazards))
        logs = MemberTotals(tuple(map(log, spared)), edges.hazards)
        return edges, jax.tree.map(lambda x: self.by_receiver.sum_tile(x)[:-1], logs)

    def send(
        self, rates: ContactRates, edges: Heard, totals: MemberTotals, log_ratios: MemberRows
    ) -> Sent:
        """The new messages, given each member's log-likelihood ratio from its pools."""

        def at_edges(members: MemberRows) -> EdgeRows:
            return rows.gather(rows.stored(members), self.senders)

        back = jax.tree.map(lambda x: rows.gather(x, self.reverse), edges)
        logs = self._log_weights(rates, totals, log_ratios)
        top = jax.lax.stop_gradient(functools.reduce(at_least, logs))
        first, *later, never = (
            divide(at_edges(jnp.exp(x - top)), own)
            for x, own in zip(logs, back.spared, strict=True)
        )
        caught = [
            chance_of(at_least(at_edges(x) - own, 0.0))
            for x, own in zip(totals.hazards, back.hazards, strict=True)
        ]
        others = first, *(x * y for x, y in zip(later, caught, strict=True)), never
        receiver = tuple(x * (1 - y) * rates.outward for x, y in zip(later, caught, strict=True))
        scale = divide(jnp.ones(()), at_least(_total([*others, *receiver]), _LEAST))
        return jax.tree.map(lambda x: x * scale, Sent(others, receiver))

    def sides(self, rates: ContactRates, totals: MemberTotals) -> tuple[MemberRows, MemberRows]:
        """The log-weights of each member's being infected and healthy, apart from its own pools."""
        first, *later, never = self._log_weights(rates, totals, jnp.zeros((1, 1)))
        caught = (safe_log(-jnp.expm1(-hazard)) for hazard in totals.hazards)
        infected = [first, *(x + y for x, y in zip(later, caught, strict=True))]
        return functools.reduce(jnp.logaddexp, infected), never

    def log_partition(
        self, rates: ContactRates, held: ContactRates, sent: Sent, log_ratios: MemberRows
    ) -> Array:
        """The Bethe approximation of log E prod(ratios of the infected), for each lane.

        A sender's chance is part of its message, so it is read from the ``held`` rates.
        """
        _, totals = self.hear(rates._replace(outward=held.outward), sent)
        infected, healthy = self.sides(rates, totals)
        back = jax.tree.map(lambda x: rows.gather(x, self.reverse), sent)
        generations = range(self.generations + 2)
        overlaps = [
            _at(sent, held.outward, theirs, own) * _at(back, held.inward, own, theirs)
            for theirs in generations
            for own in generations
        ]
        pairs = jnp.log(at_least(_total(overlaps), _LEAST)).sum(0) / 2
        return jnp.logaddexp(infected + log_ratios, healthy).sum(0) - pairs

    def _log_weights(
        self, rates: ContactRates, totals: MemberTotals, log_ratios: MemberRows
    ) -> list[MemberRows]:
        """For each generation: its prior and evidence, times the first product."""
        spared = safe_log1m(rates.initial)
        priors = [
            safe_log(rates.initial) + log_ratios,
            *[spared + log_ratios] * self.generations,
            spared,
        ]
        return [x + y for x, y in zip(priors, totals.log_spared, strict=True)]


def _at(sent: Sent, chance: EdgeRows, sender: int, receiver: int) -> EdgeRows:
    """A message's value for these generations, where the receiver infects with that ``chance``."""
    if receiver < sender - 1:
        return sent.others[sender] * (1 - chance)
    if receiver == sender - 1 and receiver < len(sent.receiver):
        return sent.others[sender] + sent.receiver[receiver]
    return sent.others[sender]


def _total(terms: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, terms)
