"""What each model contributes to a Metropolis step.

Arrays have the chains' replicas along their last axis. One dummy member and one dummy group, at the
end of their tables, stand for padding.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.base import rows
from cgt_jax.base.numerics import safe_log, safe_log1m
from cgt_jax.models.groups import Structure

_LOG_ZERO = -300.0  # beyond any evidence, yet small enough that float32 sums keep their digits

GroupState = Float[Array, "groups lanes"]
Cases = Bool[Array, "some lanes"]


class PriorRates(Protocol):
    """What the moves read of a ``Prior``."""

    @property
    def community(self) -> Structure | None: ...

    @property
    def n_families(self) -> int: ...

    @property
    def labels(self) -> Int[Array, "memberships members"]: ...

    def family_rates(self) -> Float[Array, "groups 1"]: ...

    def attack_rates(self) -> Float[Array, "memberships members 1"]: ...

    def background_rates(self) -> Float[Array, "members 1"]: ...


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


def padded_labels(prior: PriorRates) -> Int[Array, "memberships members"]:
    return jnp.pad(prior.labels, ((0, 0), (0, 1)), constant_values=prior.n_families)


def bounded_log(x: Array) -> Array:
    return jnp.maximum(safe_log(x), _LOG_ZERO)


def bounded_log1m(x: Array) -> Array:
    return jnp.maximum(safe_log1m(x), _LOG_ZERO)


def halves(values: Array) -> Array:
    """Rows for the members of two groups, as (2, largest, lanes)."""
    return values.reshape(2, -1, values.shape[-1])


def tilted(chance: Array, tilts: Array) -> tuple[Array, Array]:
    """A chance whose odds are multiplied by exp(tilt); and the log of its normaliser."""
    infected = chance * jnp.exp(tilts)
    total = infected + (1 - chance)
    return infected / total, jnp.log(total)


class NoisyOrMoves(NamedTuple):
    """Any number of groups a member, or none. A group's state is 1 if it is infected."""

    labels: Int[Array, "memberships members"]
    hazards: Float[Array, "memberships members 1"]  # -log(1 - p)
    background: Float[Array, "members 1"]  # likewise
    family_logits: Float[Array, "groups 1"]
    empty: Bool[Array, "groups 1"]

    @classmethod
    def of(cls, prior: PriorRates) -> NoisyOrMoves:
        labels = padded_labels(prior)
        background = -bounded_log1m(rows.with_dummy(prior.background_rates(), 0))
        if prior.community is None:
            none = jnp.zeros((1, 1))
            return cls(labels, jnp.zeros((*labels.shape, 1)), background, none, none == 0)
        hazards = -bounded_log1m(jnp.pad(prior.attack_rates(), ((0, 0), (0, 1), (0, 0))))
        q = prior.family_rates()
        empty = jnp.asarray(np.append(prior.community.sizes, 0) == 0)
        return cls(labels, hazards, background, bounded_log(q) - bounded_log1m(q), empty[:, None])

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
        terms = (new.astype(float) - old.astype(float)) * (
            bounded_log(-jnp.expm1(-hazard)) + hazard
        )
        return Proposal(new, terms[0] + terms[1])

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        """Only the first group is switched, since the two may share members.

        An informed move draws all of its members anew. Any other changes as few as it can.
        """
        pair, members, old, uniform, tilts, informed = move
        group = pair[0]
        labels = self.labels[:, members]
        hazards = self.hazards[:, members]
        in_group = (labels == group)[..., None]
        others = self.background[members] + jnp.where(in_group, 0.0, state[labels] * hazards).sum(0)
        this = jnp.where(in_group, hazards, 0.0).sum(0)
        on = state[group] > 0
        if_off = -jnp.expm1(-others)
        if_on = -jnp.expm1(-others - this)
        # A case outlasts its group if another route had reached it too.
        stays = uniform[:-2] * if_on < if_off
        near = jnp.where(on[None], old & stays, old | (uniform[:-2] < -jnp.expm1(-this)))
        chance, after = tilted(jnp.where(on[None], if_off, if_on), tilts)
        before = tilted(jnp.where(on[None], if_on, if_off), tilts)[1]
        anew = uniform[:-2] < chance
        terms = after - before - tilts * (anew.astype(float) - old.astype(float))
        first = jnp.arange(len(members))[:, None] < len(members) // 2
        new = jnp.where(first, jnp.where(informed, anew, near), old)
        logit = jnp.where(on, -1.0, 1.0) * self.family_logits[group]
        log_ratio = logit + jnp.where(first & informed, terms, 0.0).sum(0)
        return Proposal(new, log_ratio, pair[:1], 1 - 2 * state[group])

    def probabilities(self, state: GroupState) -> GroupState:
        return jnp.where(self.empty, jax.nn.sigmoid(self.family_logits), state)
