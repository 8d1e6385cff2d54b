"""What an assay gives the decoders, if a test responds to more than whether its pool is hit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.design import Design

T = TypeVar("T")

Edges = Float[Array, "*edges"]
Pools = Float[Array, " pools"]


class EdgeRule(Protocol):
    """LBP's factor P(Y_t | U in pool t), which sees its members through their total weight.

    If an infected member has one of several levels, messages have a first axis for them.
    """

    @property
    def log_level_prior(self) -> Float[Array, " levels"] | None:
        """The prior of the levels, if there are any."""

    @property
    def cts(self) -> Float[Array, " levels"] | None:
        """The Ct of each level, if the posterior is to report one."""

    def weights(self, edges: Segments, to_pools: Edges) -> Edges:
        """What each member's message adds to its pool's total."""

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        """The pools' messages to their members, given the totals and each edge's own weight."""


class Incidence(Protocol):
    """The members' edges to their pools, which come in one or more sets."""

    def least(self, pools: Pools, none: float) -> Float[Array, "*members"]:
        """For each member, the least value of its pools; at most ``none``."""

    def total(self, pools: Pools) -> Float[Array, "*members"]: ...

    def product(self, edges: Sequence[Edges]) -> Float[Array, "*members"]: ...

    def map_edges(
        self, function: Callable[[Callable[[Pools], Edges], Edges], T], members: Array
    ) -> list[T]:
        """For each set: a function of a reader of the edges' pools, and of the members' values."""


class Nodes(NamedTuple):
    """The states of each infected member, for a test that one member's load explains."""

    masses: tuple[Float[Array, "*members"], ...]
    """The prior of each node, times the chance that the member's pools allow its load."""
    weak: Float[Array, "*members"]
    """Likewise for the loads that explain nothing."""
    explains: tuple[tuple[Edges, ...], ...]
    """For each set of edges, how well each node explains the pool, from 0 to 1."""
    cts: tuple[Float[Array, "*members"], ...]
    """The Ct of each node, and then that of the weak state."""


class NestedNodes(NamedTuple):
    """The same for members who are pooled in *subsets*, which have nodes of their own."""

    masses: tuple[Float[Array, "*members"], ...]
    """The prior of each member's nodes, times the chance that its positive pools allow the load."""
    weak: Float[Array, "*members"]
    """The prior of the loads that explain nothing, but that a negative pool would have detected."""
    undetected: Float[Array, "*members"]
    """And of those that no pool tells from health."""
    cts: tuple[Float[Array, "*members"], ...]
    overlaps: tuple[tuple[Edges, ...], ...]
    """For each of a member's nodes, its share in the same and each weaker node of a subset."""
    missed: tuple[Edges, ...]
    """The chance that the subset's negative pools miss each of the member's nodes."""
    failure: Float[Array, "*subsets"]
    """The chance that all of a subset's negative pools have failed."""
    negatives: tuple[Float[Array, "*subsets"], ...]
    """The chance of those negative results at each of its nodes."""
    explains: tuple[Edges, ...]
    """How well each of its nodes explains each of its pools."""


class ExplainingRule(Protocol):
    """What the fast decoders need of such a test, for a tile."""

    @property
    def floor(self) -> Pools:
        """The likelihood of a positive that nobody explains, over that of one that is explained."""

    def nodes(self, graph: Incidence) -> Nodes: ...

    def nested_nodes(self, outer: Incidence, inner: Incidence) -> NestedNodes:
        """``outer`` joins subsets to pools, and ``inner`` members to subsets, each in one set."""


class FamilyRule(EdgeRule, Protocol):
    """What a rule with levels adds for ``FamilyBP`` and the likelihood. The strongest is first."""

    @property
    def log_level_prior(self) -> Float[Array, " levels"]: ...

    def log_likelihoods(self, totals: Float[Array, "weights pools"]) -> Pools:
        """log P(reading), if the members are as their messages say."""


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

    This one is zero, and has no state. Tables have a dummy last member and a dummy last pool.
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
