"""What an assay gives the decoders, if a test responds to more than whether its pool is hit."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.design import Design

Edges = Float[Array, "*edges"]
Pools = Float[Array, " pools"]


class EdgeRule(Protocol):
    """LBP's factor P(Y_t | U in pool t), which sees its members through their total weight.

    If an infected member has one of several levels, messages have a first axis for them.
    """

    @property
    def log_shares(self) -> Float[Array, " levels"] | None:
        """The prior of the levels, if there are any."""

    @property
    def cts(self) -> Float[Array, " levels"] | None:
        """The Ct of each level, if the posterior is to report one."""

    def weights(self, edges: Segments, to_pools: Edges) -> Edges:
        """What each member's message adds to its pool's total."""

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        """The pools' messages to their members, given the totals and each edge's own weight."""


class LevelRule(EdgeRule, Protocol):
    """What a rule with levels must add, for ``LBP.fast``."""

    def linear_weights(self, edges: Segments, odds: Edges) -> Edges:
        """``weights`` to first order in the odds, so that members' odds may be added up first."""


class FamilyRule(EdgeRule, Protocol):
    """What a rule with levels must add for ``FamilyBP``. Its levels start with the strongest."""

    @property
    def log_shares(self) -> Float[Array, " levels"]: ...

    def log_likelihoods(self, totals: Float[Array, "weights pools"]) -> Pools:
        """log P(reading) up to a constant, if the members are as their messages say."""


class Change(NamedTuple):
    """A move of a few members in each lane of the sampler, as their pools see it."""

    members: Int[Array, " some"]
    pools: Int[Array, " touched"]
    holds: Float[Array, "touched some"]
    had: Float[Array, "some lanes"]  # 1 for an infected member
    step: Float[Array, "some lanes"]
    before: Float[Array, "touched lanes"]  # the cases in each pool
    after: Float[Array, "touched lanes"]


class ChainTerm:
    """For MCMC: a term of the log-likelihood, with any latent ``state`` of its own.

    This one is zero, and has no state. Tables have a spare last member and a spare last pool.
    """

    def start(self, cases: Array, totals: Array) -> PyTree:
        return None

    def refresh(self, key: Array, design: Design, cases: Array, state: PyTree) -> PyTree:
        """The state at the start of a sweep."""
        return state

    def member_moves(
        self, key: Array, uniform: Float[Array, "3 steps"], flips: Array, lanes: int
    ) -> tuple[Bool[Array, "steps 2"], PyTree]:
        """For each step of a sweep: which of its two members flip, and how their state shifts."""
        return flips, None

    def propose(self, state: PyTree, change: Change, shift: PyTree) -> tuple[Array | float, PyTree]:
        """The change in each touched pool's term; and what ``accept`` needs."""
        return 0.0, None

    def accept(self, state: PyTree, change: Change, proposed: PyTree, accepted: Array) -> PyTree:
        return state

    def total(self, state: PyTree, cases: Float[Array, "pools lanes"]) -> Float[Array, " lanes"]:
        """The term in each lane, given the cases in each pool."""
        return jnp.zeros(cases.shape[1])

    def cts(self, state: PyTree, lanes: Int[Array, " some"]) -> Array | None:
        """The members' Ct values in these lanes, if the posterior is to report them."""
        return None
