"""What the tests said, and the rules by which decoders read it."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Shaped

from cgt_jax.base.rows import Segments
from cgt_jax.pooling.design import Design

T = TypeVar("T")

Edges = Float[Array, "*edges"]
Pools = Float[Array, " pools"]

ANY_COUNT = 1e9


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


_BROKEN = 1e4  # the cost of each case beyond the counts that a reading allows


class CountResponse(NamedTuple):
    """The likelihood of a reading, by its pool's count c. For counts from ``least`` to ``most``,

        log L(c) = log_factor + log_step [c >= threshold] - precision (c - centre)^2 / 2.

    Each array is (pools, lanes), or broadcasts to that.
    """

    least: Array
    most: Array
    log_factor: Array
    log_step: Array
    threshold: Array
    precision: Array
    centre: Array

    def log_likelihood(self, cases: Array, broken: Array | float = _BROKEN) -> Array:
        """Each case too many or too few costs ``broken``."""
        beyond = jnp.maximum(self.least - cases, 0) + jnp.maximum(cases - self.most, 0)
        step = jnp.where(cases >= self.threshold, self.log_step, 0.0)
        misfit = self.precision * (cases - self.centre) ** 2 / 2
        return self.log_factor + step - misfit - broken * beyond

    def allows(self, cases: Array, slack: float = 0.0) -> Array:
        return (cases >= self.least - slack) & (cases <= self.most + slack)

    def tilt_step(self, tilts: Array, mean: Array, variance: Array) -> Array:
        """Newton's step to the tilt that equals the slope of log L, at a count that is allowed."""
        step = (self.precision * (self.centre - mean) - tilts) / (1 + self.precision * variance)
        return jnp.clip(step, (self.least - mean) / variance, (self.most - mean) / variance)

    def merged(self, copies: Segments) -> "CountResponse":
        """At the first of some ``copies``, the product of them all; and a dummy last pool."""
        own = CountResponse(*jnp.broadcast_arrays(*self))
        precision = copies.sum_tile(own.precision)
        centre = copies.sum_tile(own.precision * own.centre) / jnp.maximum(precision, 1e-12)
        misfits = own.precision * (own.centre - centre[copies.ids]) ** 2 / 2
        return CountResponse(
            -copies.least_tile(-own.least, 0.0),
            copies.least_tile(own.most, ANY_COUNT),
            copies.sum_tile(own.log_factor - misfits),
            copies.sum_tile(own.log_step),
            copies.least_tile(own.threshold, ANY_COUNT),
            precision,
            centre,
        )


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


LEAST_LIKELIHOOD = 1e-37  # one that is not zero stays so


class Traits(NamedTuple):
    """All that the rest of the package may ask about a kind of assay."""

    name: str
    per_test_errors: bool = False
    """Whether it is just a pair of error rates, as adaptive strategies and fitting need."""
    hit_or_clean: bool = True
    """Whether a test responds only to its pool being hit. If not, it has an ``EdgeRule``."""
    has_chain_term: bool = False
    """Whether the evidence of such a test also has a ``ChainTerm``."""
    by_strongest: bool = False
    """Whether a pool responds mostly to its strongest member, and there is a ``FamilyRule``."""
    sharp: bool = False
    """Whether its rule may give messages of any size, so that LBP must limit their growth."""
    counts_cases: bool = False
    """Whether its evidence has a ``CountResponse``, in place of an ``EdgeRule``."""
    reports_ct: bool = False
    states: int = 1
    """Of an infected member in LBP's messages, to which their memory is proportional."""
    cost: int = 1
    """Roughly, the time to decode it over that for yes-or-no results. It sets the trials with which
    designs are chosen, so a change alters seeded designs."""
    placeholder: float = 0
    """A valid reading, which stands for that of a test that was not run."""

    @property
    def has_likelihood(self) -> bool:
        return self.hit_or_clean or self.by_strongest or self.counts_cases


@dataclass(frozen=True, eq=False)
class Evidence(abc.ABC):
    """The test outcomes that ``decode`` hands to a decoder. You never build one yourself.

    ``positive``, ``negative``, ``readings`` and ``likelihoods`` are public, and their arrays
    broadcast to (populations, tests). The rest serves the built-in decoders, and may change.
    """

    results: Array  # has every population's row; booleans, unless a subclass says otherwise
    mask: Array

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        """P(reading) if the pool is clean, and if it is hit, up to a common factor."""

    @property
    def positive(self) -> Bool[Array, "... tests"]:
        """Tests that were run and read positive."""
        return jnp.asarray(self.mask & self.results)

    @property
    def negative(self) -> Bool[Array, "... tests"]:
        """Tests that were run and read negative."""
        return jnp.asarray(self.mask & ~self.results)

    @property
    def readings(self) -> Shaped[Array, "... tests"]:
        """The results as they were given, such as Ct values. Ignore those of tests not run."""
        return jnp.asarray(self.results)

    def likelihoods(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Score each outcome.

        Returns:
            P(reading) if the pool is clean, and if it is hit, up to a common factor. Both are 1 for
            a test that was not run.
        """
        clean, hit = self.unmasked_likelihoods()
        return jnp.where(self.mask, clean, 1.0), jnp.where(self.mask, hit, 1.0)

    def log_scale(self) -> Array:
        """The log of the factor that ``likelihoods`` leaves out."""
        return jnp.zeros(self.results.shape)

    def for_likelihood(self) -> Self:
        """The same evidence, in the form in which its likelihood has the best derivatives."""
        return self

    def padded(self, n_tests: int) -> Self:
        """With further tests, which were not run. There must be several tests already."""
        real_tests = self.results.shape[-1]

        def widen(x: Array) -> Array:
            if np.shape(x)[-1:] != (real_tests,):
                return x
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, n_tests - real_tests)], "edge")

        run = jnp.broadcast_to(self.mask, (*self.mask.shape[:-1], real_tests))
        mask = jnp.pad(run, [(0, 0)] * (run.ndim - 1) + [(0, n_tests - real_tests)])
        return replace(jax.tree.map(widen, self), mask=mask)

    def edge_rule(self) -> EdgeRule | None:
        """For a tile; ``None`` for that of a yes-or-no test."""
        return None

    def count_response(self) -> CountResponse:
        """For a tile, if ``traits.counts_cases``. A test that was not run allows any count."""
        raise NotImplementedError

    def explaining_rule(self, copies: Segments | None = None) -> ExplainingRule:
        """For a tile, if ``traits.by_strongest``. Any ``copies`` of a pool count as one."""
        raise NotImplementedError

    def has_one_explanation(self) -> Bool[ArrayLike, "..."]:
        """Whether loads differ so widely that the ``explaining_rule`` holds, (..., 1) or ()."""
        return False

    def takes_one_explanation(self) -> bool:
        """Whether that is known to hold for every population, even if the assay is traced."""
        return False

    def family_rule(self, copies: Segments) -> FamilyRule:
        """For a tile, if ``traits.by_strongest``. ``copies`` joins pools with the same members."""
        raise NotImplementedError

    def chain_term(self) -> ChainTerm:
        """For a tile of one lane."""
        return ChainTerm()

    def statistics(self, hit: Array) -> dict[str, tuple[Array, Array]]:
        """Each rate's expected errors and trials, given the probability that each pool is hit."""
        return {}
