"""What each model contributes to a Metropolis step.

Arrays have the chains' replicas along their last axis. One spare member and one spare group, at the
end of their tables, stand for padding.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from cgt_jax.engine import rows
from cgt_jax.models.base import CombinatorialModel, Model
from cgt_jax.models.groups import Structure
from cgt_jax.models.likelihood import safe_log, safe_log1m
from cgt_jax.models.prior import Prior

_LOG_ZERO = -300.0  # beyond any evidence, yet small enough that float32 sums keep their digits

GroupState = Float[Array, "groups lanes"]
Cases = Bool[Array, "some lanes"]


class Proposal(NamedTuple):
    infected: Cases  # for the members that the move may change
    log_ratio: Float[Array, " lanes"]  # the prior's and the proposal's part of the acceptance ratio
    groups: Int[Array, " few"] | None = None  # the groups whose state changes
    switch: Float[Array, " lanes"] | None = None  # by how much; by default, as their members do


class Toggle(NamedTuple):
    """What a move of two groups needs.

    Cases that are drawn from the prior almost never fit the results of a large group. So each
    member's odds are tilted by an estimate of what its pools say, for which the acceptance ratio
    corrects.
    """

    pair: Int[Array, " 2"]
    members: Int[Array, " some"]  # those of the first group and then of the second, padded
    old: Cases
    uniform: Float[Array, "some+2 lanes"]
    tilts: Float[Array, "some lanes"]  # log-likelihood ratios
    informed: Bool[Array, ""]  # if not, the tilts only rule out members who are certainly healthy


class Chain(Protocol):
    """A model's moves. It keeps one number for each group."""

    def start(self, key: Array, outbreak: Bool[Array, " lanes"]) -> tuple[Cases, GroupState]:
        """States that are far apart: with every group infected in an ``outbreak``, or none."""

    def exposure(self, state: GroupState) -> Float[Array, "members lanes"]:
        """Each member's chance of infection given the state, or 0 if no group exposes it."""

    def change(self, state: GroupState, pair: Int[Array, " 2"], old: Cases, new: Cases) -> Proposal:
        """Give two members new statuses, by a symmetric proposal."""

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        """Switch two groups on or off."""

    def probabilities(self, state: GroupState) -> GroupState:
        """The probability that each group is infected, given the state."""


def for_model(model: Model) -> Chain:
    """The moves for one population's model, whose rates are (size, 1)."""
    prior = model._prior()
    if isinstance(model, CombinatorialModel):
        return _Counts(_labels(prior)[0], jnp.asarray(np.append(model._counts, 0), float), model)
    return _Disjoint.of(prior) if prior.disjoint else _Overlapping.of(prior)


def member_table(community: Structure) -> np.ndarray:
    """Each group's members, padded with the spare: (groups + 1, largest)."""
    labels, n = np.atleast_2d(community.labels), community.n_members
    groups, members = labels.ravel(), np.tile(np.arange(n), len(labels))
    order = np.argsort(groups, kind="stable")[: community.sizes.sum()]
    places = np.arange(order.size) - np.repeat(
        np.cumsum(community.sizes) - community.sizes, community.sizes
    )
    table = np.full((community.n_families + 1, max(1, community.sizes.max())), n, np.int32)
    table[groups[order], places] = members[order]
    return table


def _labels(prior: Prior) -> Int[Array, "memberships members"]:
    return jnp.pad(prior.labels, ((0, 0), (0, 1)), constant_values=prior.n_families)


def _log(x: Array) -> Array:
    return jnp.maximum(safe_log(x), _LOG_ZERO)


def _log1m(x: Array) -> Array:
    return jnp.maximum(safe_log1m(x), _LOG_ZERO)


def _halves(values: Array) -> Array:
    """Rows for the members of two groups, as (2, largest, lanes)."""
    return values.reshape(2, -1, values.shape[-1])


def _tilted(chance: Array, tilts: Array) -> tuple[Array, Array]:
    """A chance whose odds are multiplied by exp(tilt); and the log of its normaliser."""
    infected = chance * jnp.exp(tilts)
    total = infected + (1 - chance)
    return infected / total, jnp.log(total)


class _Disjoint(NamedTuple):
    """Model II. A family's status is summed out, and its state is its number of cases."""

    labels: Int[Array, " members"]
    p: Float[Array, "members 1"]
    member_logits: Float[Array, "members 1"]
    family_logits: Float[Array, "groups 1"]
    hidden: Float[Array, "groups 1"]  # the log-odds that a family with no case is infected
    bonus: Float[Array, "groups 1"]  # the log of P(no case) / P(no case, and infected)

    @classmethod
    def of(cls, prior: Prior) -> _Disjoint:
        labels, p, q = (
            _labels(prior)[0],
            rows.with_spare(prior.attack_rates()[0], 0),
            prior.family_rates(),
        )
        logits = _log(q) - _log1m(q)
        hidden = logits + rows.scatter_add(jnp.zeros_like(q), labels, _log1m(p))
        return cls(labels, p, _log(p) - _log1m(p), logits, hidden, jax.nn.softplus(-hidden))

    def start(self, key: Array, outbreak: Array) -> tuple[Cases, GroupState]:
        cases = (jax.random.uniform(key, (len(self.p), outbreak.size)) < self.p) & outbreak[None]
        counts = jnp.zeros((len(self.hidden), outbreak.size))
        return cases, rows.scatter_add(counts, self.labels, cases.astype(float))

    def exposure(self, state: GroupState) -> Array:
        return jnp.where(state[self.labels] > 0, self.p, 0.0)

    def change(self, state: GroupState, pair: Array, old: Cases, new: Cases) -> Proposal:
        groups, step = rows.gather(self.labels, pair), new.astype(float) - old.astype(float)
        same, before = (groups[0] == groups[1]).astype(float), rows.gather(state, groups)
        after = before + step + same * step[::-1]
        emptied = (after == 0).astype(float) - (before == 0).astype(float)
        terms = step * rows.gather(self.member_logits, pair)
        terms += emptied * rows.gather(self.bonus, groups) * (1 - same / 2)
        return Proposal(new, terms[0] + terms[1], groups)

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        pair, members, old, uniform, tilts, _ = move
        on = (state[pair] > 0) | (uniform[-2:] < jax.nn.sigmoid(self.hidden[pair]))
        chance, normaliser = _tilted(self.p[members], tilts)
        new = (_halves(uniform[:-2] < chance) & ~on[:, None]).reshape(old.shape)
        logits = jnp.where((pair < len(state) - 1)[:, None], self.family_logits[pair], 0.0)
        logits = logits + _halves(normaliser - jnp.where(new | old, tilts, 0.0)).sum(1)
        return Proposal(new, jnp.where(on, -logits, logits).sum(0), self.labels[members])

    def probabilities(self, state: GroupState) -> GroupState:
        return jnp.where(state > 0, 1.0, jax.nn.sigmoid(self.hidden))


class _Overlapping(NamedTuple):
    """Any number of groups a member, or none. A group's state is 1 if it is infected."""

    labels: Int[Array, "memberships members"]
    hazards: Float[Array, "memberships members 1"]  # -log(1 - p)
    background: Float[Array, "members 1"]  # likewise
    family_logits: Float[Array, "groups 1"]
    empty: Bool[Array, "groups 1"]

    @classmethod
    def of(cls, prior: Prior) -> _Overlapping:
        labels, background = _labels(prior), -_log1m(rows.with_spare(prior.background_rates(), 0))
        if prior.community is None:
            none = jnp.zeros((1, 1))
            return cls(labels, jnp.zeros((*labels.shape, 1)), background, none, none == 0)
        hazards = -_log1m(jnp.pad(prior.attack_rates(), ((0, 0), (0, 1), (0, 0))))
        q, empty = prior.family_rates(), jnp.asarray(np.append(prior.community.sizes, 0) == 0)
        return cls(labels, hazards, background, _log(q) - _log1m(q), empty[:, None])

    def start(self, key: Array, outbreak: Array) -> tuple[Cases, GroupState]:
        state = (outbreak[None] & ~self.empty & (self.family_logits > _LOG_ZERO)).astype(float)
        chance = self.exposure(state)
        return jax.random.uniform(key, chance.shape) < chance, state

    def exposure(self, state: GroupState) -> Array:
        hazard = (state[self.labels] * self.hazards).sum(0)
        return jnp.where(hazard > 0, -jnp.expm1(-hazard - self.background), 0.0)

    def change(self, state: GroupState, pair: Array, old: Cases, new: Cases) -> Proposal:
        hazard = self.background[pair]
        if len(self.labels):
            hazard = hazard + rows.reduce(state[self.labels[:, pair]] * self.hazards[:, pair])
        terms = (new.astype(float) - old.astype(float)) * (_log(-jnp.expm1(-hazard)) + hazard)
        return Proposal(new, terms[0] + terms[1])

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        """Only the first group is switched, since the two may share members.

        An informed move draws all of its members anew. Any other changes as few as it can.
        """
        pair, members, old, uniform, tilts, informed = move
        group, labels, hazards = pair[0], self.labels[:, members], self.hazards[:, members]
        own = (labels == group)[..., None]
        others = self.background[members] + jnp.where(own, 0.0, state[labels] * hazards).sum(0)
        this, on = jnp.where(own, hazards, 0.0).sum(0), state[group] > 0
        if_off, if_on = -jnp.expm1(-others), -jnp.expm1(-others - this)
        # A case outlasts its group if another route had reached it too.
        stays = uniform[:-2] * if_on < if_off
        near = jnp.where(on[None], old & stays, old | (uniform[:-2] < -jnp.expm1(-this)))
        chance, after = _tilted(jnp.where(on[None], if_off, if_on), tilts)
        before, anew = _tilted(jnp.where(on[None], if_on, if_off), tilts)[1], uniform[:-2] < chance
        terms = after - before - tilts * (anew.astype(float) - old.astype(float))
        first = jnp.arange(len(members))[:, None] < len(members) // 2
        new = jnp.where(first, jnp.where(informed, anew, near), old)
        logit = jnp.where(on, -1.0, 1.0) * self.family_logits[group]
        log_ratio = logit + jnp.where(first & informed, terms, 0.0).sum(0)
        return Proposal(new, log_ratio, pair[:1], 1 - 2 * state[group])

    def probabilities(self, state: GroupState) -> GroupState:
        return jnp.where(self.empty, jax.nn.sigmoid(self.family_logits), state)


class _Counts(NamedTuple):
    """Model I. Every move keeps the counts, and a family's state is its number of cases."""

    labels: Int[Array, " members"]
    counts: Float[Array, " groups"]
    model: CombinatorialModel

    def start(self, key: Array, outbreak: Array) -> tuple[Cases, GroupState]:
        """Draws from the model."""
        cases = rows.with_spare(self.model.sample(key, outbreak.size).T, False)
        counts = jnp.zeros((len(self.counts), outbreak.size))
        return cases, rows.scatter_add(counts, self.labels, cases.astype(float))

    def exposure(self, state: GroupState) -> Array:
        """Its moves take no tilts."""
        return jnp.zeros((len(self.labels), state.shape[1]))

    def change(self, state: GroupState, pair: Array, old: Cases, new: Cases) -> Proposal:
        swap = (self.labels[pair[0]] == self.labels[pair[1]]) & (new == old[::-1]).all(0)
        return Proposal(new, jnp.where(swap, 0.0, -jnp.inf))

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        """Two families exchange their statuses, and each draws its cases anew."""
        pair, members, old, uniform, *_ = move
        on = state[pair] > 0
        on = jnp.where(pair[1] < len(state) - 1, on[::-1], on)
        counts = jnp.where(on, self.counts[pair][:, None], 0.0)
        scores = _halves(jnp.where((members < len(self.labels) - 1)[:, None], uniform[:-2], 2.0))
        ranks = jnp.argsort(jnp.argsort(scores, 1), 1)
        new = (ranks.astype(float) < counts[:, None]).reshape(old.shape)
        return Proposal(new, jnp.zeros(state.shape[1]), self.labels[members])

    def probabilities(self, state: GroupState) -> GroupState:
        return (state > 0).astype(float)
