"""The prior's side of a block's turn: which variables a family is conditioned on.

The inner graph runs once for each *case*, a joint state of those variables, in which the family's
members are independent. The cases are then mixed by their prior and their Bethe likelihood.
"""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgt_jax.base.numerics import LOG_ZERO, MAX_PRODUCT, log_overlap, patterns, safe_log
from cgt_jax.base.rows import Segments
from cgt_jax.bp.family.graph import FamilyBlock, GroupEdges
from cgt_jax.bp.family.messages import States, any_state, weight
from cgt_jax.bp.lbp import Families, Members, Memberships, Route, either, routes


class Cases(NamedTuple):
    """The inner graph's conclusions in each case."""

    evidence: Float[Array, "cases members"]  # log P(results | infected) / P(results | healthy)
    members: Float[Array, "cases states members"]  # log-odds
    subsets: Float[Array, "cases states subsets"]
    log_likelihoods: Float[Array, "cases families"]  # over that if the family were all healthy


class Mixed(NamedTuple):
    members: States
    subsets: States
    to_groups: Array  # log P(results | the group is infected) / P(results | it is not)


class BlockPrior(Protocol):
    def chances(self, block: FamilyBlock) -> Route:
        """That each member is infected, and that it is not: (cases, members)."""

    def mix(self, block: FamilyBlock, cases: Cases) -> Mixed: ...

    def log_likelihood(
        self, block: FamilyBlock, cases: Cases, to_groups: Array
    ) -> Float[Array, ""]:
        """The families' terms of the Bethe approximation, less those of their edges to groups."""


class DisjointPrior(NamedTuple):
    """Model II. A family with V = 0 is healthy, so V = 1 is the only case to run."""

    from_groups: Families  # the prior log-odds of V
    p: Members

    def chances(self, block: FamilyBlock) -> Route:
        return self.p[None], 1 - self.p[None]

    def mix(self, block: FamilyBlock, cases: Cases) -> Mixed:
        families = self.from_groups + cases.log_likelihoods[0]

        def mixed(owners: Segments, logits: States) -> States:
            """Its odds are those given V = 1, times P(V = 1) given that it is clean."""
            return jax.nn.log_sigmoid(owners.spread(families) - weight(logits))[None] + logits

        members = mixed(block.member_families, cases.members[0])
        subsets = mixed(block.subset_families, cases.subsets[0])
        return Mixed(members, subsets, cases.log_likelihoods[0])

    def log_likelihood(
        self, block: FamilyBlock, cases: Cases, to_groups: Array
    ) -> Float[Array, ""]:
        return log_overlap(self.from_groups, cases.log_likelihoods[0]).sum()


class GroupsPrior(NamedTuple):
    """Any groups, and a background rate.

    A family is conditioned on its own group and on those that several of its members share, each of
    which hears from the family once. Any other group exchanges messages with single members, as in
    LBP, and acts on them as a background rate does.
    """

    edges: GroupEdges
    from_groups: Memberships  # each group's belief, less what it heard along this edge
    p: Memberships
    background: Members

    def chances(self, block: FamilyBlock) -> Route:
        return jax.vmap(either)(self._routes())

    def mix(self, block: FamilyBlock, cases: Cases) -> Mixed:
        log_priors = self._log_priors(block)
        log_weights = jax.nn.log_softmax(log_priors.sum(0) + cases.log_likelihoods, 0)

        def mixed(owners: Segments, logits: Float[Array, "cases states items"]) -> States:
            if_clean = owners.spread(log_weights) - jax.vmap(weight)(logits)
            return jax.nn.logsumexp(jax.nn.log_softmax(if_clean, 0)[:, None] + logits, 0)

        to_groups = jnp.where(
            self.edges.variables.any(0),
            self._to_variables(block, log_priors, cases),
            self._to_other_groups(block.member_families.spread(log_weights), cases),
        )
        return Mixed(
            mixed(block.member_families, cases.members),
            mixed(block.subset_families, cases.subsets),
            jnp.clip(to_groups, -math.log(MAX_PRODUCT), math.log(MAX_PRODUCT)),
        )

    def log_likelihood(
        self, block: FamilyBlock, cases: Cases, to_groups: Array
    ) -> Float[Array, ""]:
        families = jax.nn.logsumexp(self._log_priors(block).sum(0) + cases.log_likelihoods, 0)
        edges = jnp.where(self.edges.groups.used, log_overlap(self.from_groups, to_groups), 0.0)
        return families.sum() - edges.sum()

    def route_probabilities(
        self, block: FamilyBlock, cases: Cases
    ) -> Float[Array, "routes members"]:
        """For each membership and then the background: P(it infected the member | infected)."""
        log_joint = self._log_priors(block).sum(0) + cases.log_likelihoods
        log_infected = jax.nn.log_sigmoid(jax.vmap(any_state)(cases.members))
        given_infected = jax.nn.softmax(block.member_families.spread(log_joint) + log_infected, 0)
        scale = given_infected / (self.chances(block)[0] + 1e-30)
        return jnp.stack([(yes * scale).sum(0) for yes, _ in self._routes()])

    @property
    def _states(self) -> Float[Array, "variables cases"]:
        """1 where a variable is on, and -1 where it is off."""
        count = len(self.edges.variables)
        return jnp.where(patterns(jnp.arange(2**count), count), 1.0, -1.0).astype(float)

    def _routes(self) -> list[Route]:
        """In each case, a group that is conditioned on is surely infected or surely not."""

        def in_case(states: Float[Array, " variables"]) -> list[Route]:
            fixed = jnp.where(self.edges.variables, states[:, None, None], 0.0).sum(0)
            logits = jnp.where(fixed == 0, self.from_groups, -LOG_ZERO * fixed)
            return routes(logits, self.p, self.background)

        return jax.vmap(in_case, 1)(self._states)

    def _log_priors(self, block: FamilyBlock) -> Float[Array, "variables cases families"]:
        """A variable that a family does not use has even odds, and no effect."""
        leading = self.edges.variables & self.edges.groups.used[None]
        logits = block.member_families.sum(jnp.where(leading, self.from_groups[None], 0.0).sum(1))
        return jax.nn.log_sigmoid(self._states[:, :, None] * logits[:, None])

    def _to_variables(self, block: FamilyBlock, log_priors: Array, cases: Cases) -> Memberships:
        sent = jnp.zeros_like(self.from_groups)
        for k, (edges, states) in enumerate(zip(self.edges.variables, self._states, strict=True)):
            others = jnp.delete(log_priors, k, 0, assume_unique_indices=True).sum(0)
            on, off = (
                jax.nn.logsumexp(others + cases.log_likelihoods, 0, where=(states == side)[:, None])
                for side in (1, -1)
            )
            sent += jnp.where(edges, block.member_families.spread(on - off)[None], 0.0)
        return sent

    def _to_other_groups(self, log_weights: Array, cases: Cases) -> Memberships:
        """In each case, the results' likelihood is in proportion to healthy + infected * ratio, for
        one member's chances and likelihood ratio. Such a group changes only those chances.
        """
        every = self._routes()
        sent = []

        def log_likelihoods(chances: Route) -> Float[Array, "cases members"]:
            infected, healthy = (safe_log(x, LOG_ZERO) for x in chances)
            return jnp.logaddexp(healthy, infected + cases.evidence)

        def change(chances: Route) -> Members:
            ratios = log_likelihoods(chances) - log_likelihoods(either(every))
            return jax.nn.logsumexp(log_weights + ratios, 0)

        for k, p in enumerate(self.p[:, None]):
            without = either(every[:k] + every[k + 1 :])
            sent.append(change(either([(p, 1 - p), without])) - change(without))
        return jnp.stack(sent)
