"""The paper's model I."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from cgt_jax.base import checks, draws, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import IMPOSSIBLE
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Counts
from cgt_jax.models.base import Model
from cgt_jax.models.groups import Community, check_community
from cgt_jax.models.moves import Cases, Chain, GroupState, Proposal, Toggle, halves, padded_labels
from cgt_jax.models.prior import Prior
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design, edge_list
from cgt_jax.pooling.posterior import CERTAIN


@pytree
@dataclass(frozen=True, eq=False)
class CombinatorialModel(Model):
    """The paper's model I: fixed numbers of families and members are infected, chosen uniformly.

    ``LBP`` decodes with the ``counterpart``, so does not enforce the counts. The default decoder,
    ``Exact`` and ``MCMC`` do.

    Args:
        community: The families.
        infected_families: How many families are infected.
        infected_members: How many members of each of those are: one count, or (families,).

    Examples:
        >>> model = CombinatorialModel(Community.from_sizes([3] * 4), 2, 1)
        >>> int(model.sample(jax.random.key(0)).sum())
        2

    References:
        Nikolopoulos et al., "Group testing for connected communities".
    """

    community: Community = field(metadata=STATIC)
    infected_families: int = field(metadata=STATIC)
    infected_members: Counts = field(metadata=STATIC)

    def __post_init__(self) -> None:
        check_community(self.community)
        total, sizes = self.community.n_families, self.community.sizes
        families = checks.integer("infected_families", self.infected_families, 0, total)
        if np.shape(self.infected_members) not in ((), (total,)):
            raise UsageError(
                f"infected_members must be one count or one per family ({total}), "
                f"got shape {np.shape(self.infected_members)}"
            )
        counts = checks.integers("infected_members", self.infected_members, min(families, 1), sizes)
        members = tuple(counts.tolist()) if counts.ndim else int(counts)
        assign(self, infected_families=families, infected_members=members)

    @property
    def n_members(self) -> int:
        return self.community.n_members

    @property
    def counterpart(self) -> ProbabilisticModel:
        """Model II with the same marginals: q = k_f / F and p = k_m / M."""
        q = self.infected_families / self.community.n_families
        return ProbabilisticModel(
            self.community, q, np.asarray(self.infected_members) / self.community.sizes
        )

    def _prior(self) -> Prior:
        counterpart = self.counterpart
        counts = (self.infected_families, self.infected_members)
        return CountedPrior(
            self.n_members, self.community, counterpart.q, counterpart.p, None, None, *counts
        )


def member_counts(model: CombinatorialModel | CountedPrior) -> Int[np.ndarray, " families"]:
    """The cases that each family has if it is infected."""
    return np.broadcast_to(model.infected_members, model.n_families)


@pytree
@dataclass(frozen=True, eq=False)
class CountedPrior(Prior[Model]):
    """The rates of the counterpart, with the counts."""

    community: Community = field(default=None, metadata=STATIC)  # type: ignore[assignment]
    infected_families: int = field(default=0, metadata=STATIC)
    infected_members: Counts = field(default=0, metadata=STATIC)

    factorised = False
    keys = ("infected_families", "infected_members")

    @property
    def enumerated_bits(self) -> int:
        return self.n_members

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Choose the families, and then their members, as places in the community's ``order``."""
        family_key, member_key = jax.random.split(key)
        sizes, counts = self.community.sizes, member_counts(self)
        zeros = jnp.zeros((math.prod(shape), 1), jnp.int32)
        every, infected = self.n_families, self.infected_families
        _, chosen = draws.subsets(
            family_key, zeros, zeros + every, zeros + infected, infected, every
        )
        by_family = np.cumsum(sizes) - sizes, sizes, counts
        starts, lengths, cases = (jnp.asarray(x, jnp.int32)[chosen[:, 0]] for x in by_family)
        n = self.n_members
        taken, _ = draws.subsets(member_key, starts, lengths, cases, int(counts.max()), n)
        return taken[:, np.argsort(self.community.order)].reshape(*shape, n)

    def score(self, infected: Array) -> tuple[Array, Array]:
        community = self.community
        wanted = member_counts(self)
        counts = jnp.zeros((community.n_families, infected.shape[1]), jnp.int32)
        counts = rows.scatter_add(counts, community.labels, infected.astype(jnp.int32))
        on = counts > 0
        fits = (~on | (counts == wanted[:, None])).all(0) & (on.sum(0) == self.infected_families)
        ways = jnp.array(
            [math.log(math.comb(m, k)) for m, k in zip(community.sizes, wanted, strict=True)]
        )
        choices = math.log(math.comb(community.n_families, self.infected_families))
        log_prior = jnp.where(fits, -choices - jnp.where(on, ways[:, None], 0).sum(0), IMPOSSIBLE)
        return log_prior[:, None], jnp.where(on, CERTAIN, -CERTAIN)[..., None]

    def allows(self, design: Design, hit: Array, clean: Array) -> Array:
        counts = self.community, self.infected_families, member_counts(self)
        dummy = (rows.with_dummy(x, False) for x in (hit, clean))
        return jax.vmap(functools.partial(can_cover, design, *counts), 1)(*dummy)

    def moves(self) -> Chain:
        counts = jnp.asarray(np.append(member_counts(self), 0), float)
        return _CountMoves(padded_labels(self)[0], counts, self)

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], community: Community, classes: np.ndarray | None
    ) -> Model | None:
        return CombinatorialModel(community, **table) if set(table) == set(cls.keys) else None


class _CountMoves(NamedTuple):
    """Model I. Every move keeps the counts, and a family's state is its number of cases."""

    labels: Int[Array, " members"]
    counts: Float[Array, " groups"]
    prior: CountedPrior

    def start(self, key: Array, outbreak: Array) -> tuple[Cases, GroupState]:
        """Draws from the model."""
        cases = rows.with_dummy(self.prior.draw(key, outbreak.shape).T, False)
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
        scores = halves(jnp.where((members < len(self.labels) - 1)[:, None], uniform[:-2], 2.0))
        ranks = jnp.argsort(jnp.argsort(scores, 1), 1)
        new = (ranks.astype(float) < counts[:, None]).reshape(old.shape)
        return Proposal(new, jnp.zeros(state.shape[1]), self.labels[members])

    def probabilities(self, state: GroupState) -> GroupState:
        return (state > 0).astype(float)


# Proofs that results need other numbers of cases than model I allows.
#
# To decide that in general is to solve a set cover, which is NP-hard. So these are bounds: results
# that fail one are impossible, and results that pass them all may still be.

_ROUNDS = 8  # of choosing disjoint pools; more would seldom add one
_NONE = np.iinfo(np.int32).max

Edges = Int[Array, " edges"]


def can_cover(
    design: Design,
    community: Community,
    most: int,
    wanted: Int[np.ndarray, " families"],
    hit: Bool[Array, " pools"],
    clean: Bool[Array, " pools"],
) -> Bool[Array, ""]:
    """Whether ``most`` families with their ``wanted`` cases may hit just the right pools."""
    pools, members = edge_list(design)
    n = design.n_members
    dummy = design.n_tests
    labels, counts = jnp.asarray(community.labels), jnp.asarray(wanted, jnp.int32)
    families = community.n_families
    suspect = _count(members, clean[pools], n) == 0
    viable = _count(labels, suspect, families) >= counts
    pools = jnp.where(hit[pools] & (suspect & viable[labels])[members], pools, dummy)
    used = pools < dummy
    owners = labels[members]
    sizes = _count(pools, used, dummy + 1)

    # Even the cases that are in the most pools must hit them all.
    cases = int(np.sort(wanted)[families - most :].sum())
    reach = jnp.sort(_count(members, used, n))[n - cases :].sum(dtype=jnp.int32)
    enough = (viable.sum() >= most) & ~(hit & (sizes == 0)).any() & (reach >= hit.sum(dtype="i4"))

    # Pools that share no suspect need a case each, and those that share no family a family each.
    first = _least(pools, owners, dummy + 1)
    last = -_least(pools, -owners, dummy + 1)
    by_member = _disjoint(pools, members, n, sizes)
    by_family = _disjoint(pools, owners, families, jnp.where(first == last, 1, sizes))
    inside = _count(jnp.minimum(first, families), by_member & (first == last), families)
    return (
        enough & (by_member.sum() <= cases) & (by_family.sum() <= most) & (inside <= counts).all()
    )


def _disjoint(pools: Edges, units: Edges, count: int, sizes: Int[Array, " pools"]) -> Array:
    """Pools no two of which hold the same unit, chosen greedily from the smallest."""
    ranks = jnp.argsort(jnp.argsort(sizes)).astype(jnp.int32)
    tests = sizes.size

    def choose(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, free = state
        best = _least(units, jnp.where(free[pools], ranks[pools], _NONE), count)
        chosen |= free & (_least(pools, best[units], tests) == ranks)
        taken = _count(units, chosen[pools], count) > 0
        return chosen, free & (_count(pools, taken[units], tests) == 0)

    free = _count(pools, pools < tests - 1, tests) > 0
    return lax.fori_loop(0, _ROUNDS, choose, (jnp.zeros(tests, bool), free))[0]


def _count(ids: Array, flags: Array, count: int) -> Array:
    return jax.ops.segment_sum(flags.astype(jnp.int32), ids, count)


def _least(ids: Array, values: Array, count: int) -> Array:
    return jax.ops.segment_min(values, ids, count)
