"""The one form of an infection model that the rest of the package works on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cgt_jax.base import batch, draws, rows
from cgt_jax.base.batch import inside_jit
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import opaque, patterns, safe_log, safe_log1m
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.groups import (
    Community,
    Extent,
    Structure,
    TracedCommunity,
    extent_of,
    tables_of,
)
from cgt_jax.models.moves import Chain, NoisyOrMoves
from cgt_jax.pooling.design import Design

M = TypeVar("M")
"""The model that a kind of prior builds."""

Statistics = dict[str, tuple[Array, Array]]
"""For each rate, its expected successes and trials in each population."""


@pytree
@dataclass(frozen=True, eq=False)
class Prior(Generic[M]):
    """Families that are infected independently, and infect their members independently.

    A member stays healthy with probability ``(1 - background) * prod(1 - p * risk)`` over its
    infected families. The methods are for a tile: every rate is (size or 1, lanes or 1).

    Belief propagation needs only these rates, and the methods here are right for any of them. Each
    model has a subclass, which overrides what it can do better, and says how it is built.
    """

    n_members: int = field(metadata=STATIC)
    community: Structure | None = field(default=None, metadata=STATIC)
    q: Any = None
    p: Any = None
    risk: Any = None
    background: Any = None

    factorised: ClassVar[bool] = True
    """Whether the rates describe the model exactly. Otherwise they only share its marginals."""
    own_messages: ClassVar[str | None] = None
    """If its rates leave out how members infect each other: its name, by which the decoders
    that do not pass its own messages refuse it."""
    population: ClassVar[type | None] = None
    """The kind of population for which fitting and the commands take this model."""
    keys: ClassVar[tuple[str, ...]] = ()
    """Those that ``from_table`` reads."""

    @property
    def n_families(self) -> int:
        return 0 if self.community is None else self.community.n_families

    @property
    def disjoint(self) -> bool:
        """Whether this is model II, in which every infection comes from a member's one family."""
        return self.community is not None and self.background is None

    @property
    def overlapping(self) -> bool:
        return self.community is not None and not self.disjoint

    @property
    def labels(self) -> Array:
        """Each member's families, (memberships, members), padded with the dummy ``n_families``."""
        if self.community is None:
            return jnp.zeros((0, self.n_members), jnp.int32)
        return opaque(tables_of(self.community).labels)

    def family_rates(self) -> Array:
        """``q`` for each family, and 0 for the dummy one."""
        return _per_family(self.q, self.n_families)

    def attack_rates(self) -> Array:
        """The chance that each membership passes an infection on, (memberships, members, lanes)."""
        rates = rows.gather(_per_family(self.p, self.n_families), self.labels)
        return rates if self.risk is None else rates * self.risk[None]

    def background_rates(self) -> Array:
        """The chance that each member is infected outside any family."""
        rate = jnp.zeros((1, 1)) if self.background is None else self.background
        return jnp.broadcast_to(rate, (self.n_members, rate.shape[1]))

    def marginals(self) -> Array:
        """The chance that each member is infected."""
        infected = self.background_rates()
        if self.community is not None:
            for more in rows.gather(self.family_rates(), self.labels) * self.attack_rates():
                infected = infected + more * (1 - infected)
        return infected

    def any_member(self, flags: Array) -> Array:
        """Whether each family has a flagged member, from flags (members, lanes)."""
        families = jnp.zeros((self.n_families + 1, flags.shape[-1]), bool)
        return rows.scatter_add(families, self.labels, flags[None])[:-1]

    def draw(self, key: Array, shape: tuple[int, ...]) -> Bool[Array, "... members"]:
        """Who is infected. Here the rates have their batch axes first."""
        return self.draw_states(key, shape)[0]

    def draw_states(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Which members are infected, and which families."""
        infected = jnp.zeros((*shape, 0), bool)
        family_key, member_key = jax.random.split(key)
        full = (*shape, self.n_members)
        chance = jnp.broadcast_to(0.0 if self.background is None else self.background, full)
        if self.community is not None:
            infected = draws.bernoulli(family_key, self.q, (*shape, self.n_families))
            attack = jnp.where(infected, self.p, 0.0)
            for labels in self.labels:
                more = jnp.take(attack, labels, axis=-1, fill_value=0.0)
                more = more if self.risk is None else more * jnp.broadcast_to(self.risk, full)
                chance = more + chance * (1 - more)
        return draws.bernoulli(member_key, chance, full), infected

    @property
    def enumerated_bits(self) -> int:
        """How many binary variables an exact posterior has to enumerate."""
        return self.n_members + self.n_families

    def score(self, infected: Bool[Array, "members patterns"]) -> tuple[Array, Array]:
        """Score patterns of infection, by a sum over every state of the families.

        Returns:
            Their log-probabilities (patterns, lanes), and the log-odds that each family is infected
            given the pattern (families, patterns, lanes).
        """
        if self.community is None:
            chances = log_chances(infected, self.background_rates())
            return chances.sum(0), jnp.zeros((0, infected.shape[1], 1))
        states = patterns(jnp.arange(2**self.n_families), self.n_families)
        q = self.family_rates()[:-1, None]
        log_state = jnp.where(states[..., None], safe_log(q), safe_log1m(q)).sum(0)
        exposed = rows.gather(rows.with_dummy(states, False), self.labels)[..., None]
        chance = self.background_rates()[:, None]
        for more in exposed.astype(float) * self.attack_rates()[:, :, None]:
            chance = chance + more * (1 - chance)
        joint = log_state[:, None] + sum(
            jnp.einsum("mp,msl->spl", side.astype(float), logs, precision="highest")
            for side, logs in ((infected, safe_log(chance)), (~infected, safe_log1m(chance)))
        )
        total = jax.nn.logsumexp(joint, 0)
        shares = jnp.exp(joint - total[None])
        on, off = (
            jnp.einsum("fs,spl->fpl", side.astype(float), shares, precision="highest")
            for side in (states, ~states)
        )
        return total, jnp.log(on + 1e-30) - jnp.log(off + 1e-30)

    def allows(self, design: Design, hit: Array, clean: Array) -> Bool[Array, " lanes"]:
        """False where the model, beyond its rates, rules out that these pools are hit and clean."""
        return jnp.ones(hit.shape[1], bool)

    def moves(self) -> Chain:
        """Those of the sampler, for a tile of one lane."""
        return NoisyOrMoves.of(self)

    # Handing a community to a kernel as arrays, so that a new one of its shape compiles nothing.
    #
    # A model keeps its community in its static structure, which ``grad`` and optimisers leave.
    # Here it moves to the arguments that all populations share, and back again inside the kernel.

    def detached(self, blocks: int | None = None) -> tuple[Self, PyTree]:
        """With an ``Extent`` for its community, and the tables; if that saves anything."""
        community = self.community
        if community is None or not self.factorised:
            return self, None
        tables = tables_of(community)
        extent = extent_of(community)
        if not isinstance(community, TracedCommunity):
            if inside_jit():  # which is compiled anyway, and gains from the exact sizes
                return self, None
            # A CPU needs no bound on a family's size. The others are rounded up, to be shared.
            cpu = batch.host_platform() == "cpu"
            extent = extent._replace(
                largest=extent.n_members if cpu else 1 << (extent.largest - 1).bit_length()
            )
            if cpu and blocks is not None and self.disjoint:
                usual = math.ceil(1.25 * extent.n_families / blocks) + 2
                extent = extent._replace(
                    span=usual if family_span(community, blocks) <= usual else None
                )
        return replace(self, community=extent), tables  # type: ignore[arg-type]

    def attached(self, tables: PyTree) -> Self:
        """Undo ``detached``."""
        if tables is None:
            return self
        return replace(self, community=TracedCommunity(tables, cast("Extent", self.community)))

    @property
    def validity(self) -> list[Bool[Array, ""]]:
        """The flags of a structure that is traced, which are false if it was out of range."""
        return [self.community.tables.valid] if isinstance(self.community, TracedCommunity) else []

    def named_rates(self) -> dict[str, Rate]:
        """The rates that can be fitted, from which ``from_rates`` builds the model again."""
        raise UsageError("models with members' risks, and model I, cannot be fitted")

    def statistics(self, members: Array, families: Array, routes: Array | None) -> Statistics:
        """The E-step for the ``named_rates``, from the posterior probabilities."""
        raise NotImplementedError

    @classmethod
    def first_guess(cls, population: Any) -> dict[str, float]:
        """The ``named_rates`` of such a ``population``, with values to start a fit from."""
        raise NotImplementedError

    @classmethod
    def from_rates(cls, population: Any, rates: Mapping[str, Rate]) -> M:
        raise NotImplementedError

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], community: Community, classes: np.ndarray | None
    ) -> M | None:
        """The model that a sweep's ``[model]`` table describes, if it is of this kind."""
        return None


def log_chances(infected: Array, rates: Array) -> Float[Array, "members patterns lanes"]:
    """The log-probability of each member's status, if it is infected at its rate."""
    return jnp.where(infected[..., None], safe_log(rates)[:, None], safe_log1m(rates)[:, None])


def _per_family(rate: Array, n_families: int) -> Array:
    return rows.with_dummy(jnp.broadcast_to(rate, (n_families, rate.shape[1])), 0)


def family_span(community: Structure, blocks: int) -> int:
    """At least the families in any of ``blocks`` equal runs of its ``order``, with the dummy."""
    n, dummy = community.n_members, community.n_families
    size = -(-n // min(blocks, n))
    if isinstance(community, TracedCommunity):
        return min(community.extent.span or size, dummy + 1)
    labels = np.pad(community.labels[community.order], (0, -n % size), constant_values=dummy)
    return int((labels[size - 1 :: size] - labels[::size]).max()) + 1
