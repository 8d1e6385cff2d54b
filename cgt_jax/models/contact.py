"""Infections that pass along a network of contacts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cgt_jax.base import batch, checks, draws, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.matching import scramble
from cgt_jax.base.numerics import opaque, patterns, safe_log, safe_log1m
from cgt_jax.base.pytree import STATIC, assign, is_traced, library_of, pytree
from cgt_jax.base.types import Matrix, Rate
from cgt_jax.models.base import Model
from cgt_jax.models.cascade import Cascade
from cgt_jax.models.groups import Community, member_table
from cgt_jax.models.network import (
    AnyNetwork,
    Network,
    NetworkExtent,
    NetworkTables,
    PairNetwork,
    TracedNetwork,
    of_pairs,
)
from cgt_jax.models.prior import Prior

_MOST_GENERATIONS = 8
_CHUNK = 2**16  # assignments of generations times lanes, that are enumerated at once
_PROBES = 2**14  # random signs, in all, from which the triangles are estimated
_PART_BITS = 16  # of a part's assignments: 8 people with two generations


@pytree
@dataclass(frozen=True, eq=False)
class ContactModel(Model):
    """First cases infect their contacts, who infect theirs, for a few generations.

    ``LBP`` decodes it, exactly where contacts and pools form no loop. If the network is in parts of
    up to 8 people, such as households, it enumerates each part, so that loops within one do not
    count. ``Exact`` takes up to 11 people. Both limits are for two generations. The other decoders
    that read the rates refuse it.

    Args:
        chances: A SciPy sparse matrix or an array, (members, members), whose entry [i, j] is the
            chance that j, if infected, infects i. The model keeps the entries above 0, row by row,
            as its leaf ``chances``, (..., entries). ``dataclasses.replace`` takes that form too.
        initial: The probability of being a first case: a scalar or (..., members).
        generations: How many times an infection may be passed on, from 1 to 8.

    Examples:
        >>> ContactModel([[0, 0.5], [0, 0]], [0.0, 0.5]).marginals.round(2).tolist()
        [0.25, 0.5]

    References:
        Altarelli, Braunstein, Dall'Asta, Lage-Castellanos and Zecchina, "Bayesian inference of
        epidemics on networks via belief propagation".
    """

    chances: Matrix | Rate
    initial: Rate
    generations: int = field(default=2, metadata=STATIC)
    _: KW_ONLY
    _network: AnyNetwork = field(default=None, metadata=STATIC, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        network, chances = self._network, self.chances
        if network is None or hasattr(chances, "tocoo"):
            network, chances = _entries(chances)
        count = network.rows.size // (2 if _is_paired(network) else 1)
        assign(
            self,
            chances=checks.rate(
                "chances", chances, count, "pair" if _is_paired(network) else "entry"
            ),
            initial=checks.rate("initial", self.initial, network.n_members, "member"),
            generations=checks.integer("generations", self.generations, 1, _MOST_GENERATIONS),
            _network=network,
        )

    @classmethod
    def from_pairs(
        cls,
        n_members: int,
        pairs: Int[ArrayLike, "pairs 2"] | Sequence[Sequence[int]],
        chances: Rate,
        initial: Rate,
        generations: int = 2,
    ) -> ContactModel:
        """From a list of contacts, which may be traced, so that a graph is data.

        Build the model inside ``jit`` or ``vmap``; a new graph with as many pairs then compiles
        nothing. A traced graph is never enumerated by parts, and if one has a repeated pair or a
        member out of range, ``consistent`` is false.

        Args:
            n_members: The number of members.
            pairs: Who meets, counting from 0, (pairs, 2). List each pair once, in either order. A
                member who is paired with itself is padding.
            chances: The chance that either of a pair, if infected, infects the other: a scalar or
                (..., pairs). This is the model's leaf ``chances``.
            initial: As for the class.
            generations: Likewise.

        Returns:
            The model.

        Examples:
            >>> model = ContactModel.from_pairs(3, [[0, 1], [1, 2]], 0.5, [1.0, 0.0, 0.0])
            >>> model.marginals.round(2).tolist()
            [1.0, 0.5, 0.25]
        """
        network = of_pairs(checks.integer("n_members", n_members, low=1), pairs)
        return cls(chances, initial, generations, _network=network)

    @property
    def n_members(self) -> int:
        return self._network.n_members

    def _prior(self) -> Prior:
        chances = cast("Array", self.chances)
        if _is_paired(self._network) and np.shape(chances)[-1:] not in ((), (1,)):
            chances = library_of(chances).concatenate([chances, chances], -1)
        return ContactPrior(
            self.n_members,
            background=self.initial,
            chances=chances,
            network=self._network,
            generations=self.generations,
        )


def _is_paired(network: AnyNetwork) -> bool:
    """A model has a traced network only if it was built from pairs."""
    return isinstance(network, PairNetwork | TracedNetwork)


def _entries(chances: Matrix | Rate) -> tuple[Network, Float[np.ndarray, " entries"]]:
    from scipy import sparse

    if is_traced(chances):
        raise UsageError(
            "the matrix of chances says who meets, so it must be concrete; to trace its values, "
            "use ContactModel.from_pairs, or dataclasses.replace(model, chances=values)"
        )
    matrix = chances if sparse.issparse(chances) else np.asarray(checks.numbers("chances", chances))
    shape = cast("np.ndarray", matrix).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise UsageError(f"chances must be square, (members, members), got shape {shape}")
    by_row = sparse.csr_array(matrix, dtype=float, copy=True)
    by_row.sum_duplicates()
    by_row.eliminate_zeros()
    entries = by_row.tocoo()
    if (own := entries.row[entries.row == entries.col]).size:
        raise UsageError(f"nobody infects themselves, but chances[{own[0]}, {own[0]}] is not 0")
    if not entries.nnz:
        raise UsageError("no chance is above 0; use IndependentModel")
    return Network(shape[0], entries.row, entries.col), entries.data


@pytree
@dataclass(frozen=True, eq=False)
class ContactPrior(Prior[Model]):
    """Its ``background`` is the chance of being a first case."""

    chances: Array = None  # type: ignore[assignment]
    network: AnyNetwork = field(default=None, metadata=STATIC)  # type: ignore[assignment]
    generations: int = field(default=2, metadata=STATIC)

    factorised = False
    own_messages = "a ContactModel"
    population = ContactModel

    def detached(self, blocks: int | None = None) -> tuple[Self, NetworkTables | None]:
        """A network that is enumerated by parts shapes the program, so it stays."""
        network, valid = self.network, np.True_
        most = network.most_contacts
        if isinstance(network, TracedNetwork):
            valid = network.valid  # type: ignore[assignment]
        elif batch.inside_jit() or self.small_parts is not None:
            return self, None
        else:  # a CPU needs no bound, and another is rounded up, to be shared
            most = 1 << (most - 1).bit_length()
            most = network.receivers.size if batch.host_platform() == "cpu" else most
        places = (x.astype(np.int32) for x in (network.rows, network.columns))
        tables = NetworkTables(*places, network.receivers, network.entries, valid)  # type: ignore[call-arg]
        extent = NetworkExtent(self.n_members, most, network.receivers.size)
        return replace(self, network=extent), tables  # type: ignore[arg-type]

    def attached(self, tables: NetworkTables | None) -> Self:
        if tables is None:
            return self
        network = TracedNetwork(
            self.n_members, self.network.most_contacts, *map(jnp.asarray, tables)
        )
        return replace(self, network=network)

    @property
    def validity(self) -> list[Bool[Array, ""]]:
        return [self.network.valid] if isinstance(self.network, TracedNetwork) else []

    @property
    def n_edges(self) -> int:
        network = self.network
        return network.edges if isinstance(network, NetworkExtent) else network.receivers.size

    def cascade(self, platform: str) -> Cascade:
        return Cascade.of(self.network, self.generations, platform)

    @property
    def entry_chances(self) -> Float[Array, "entries lanes"]:
        return jnp.broadcast_to(self.chances, (self.network.rows.size, self.chances.shape[1]))

    def background_rates(self) -> Array:
        """The marginals by messages on pairs, for those that read no more than the rates."""
        cascade = self.cascade(batch.host_platform())
        rates = cascade.rates(self.entry_chances, self.background)
        infected, healthy = cascade.sides(rates, cascade.hear(rates, cascade.untested(rates))[1])
        return jax.nn.sigmoid(infected - healthy)

    def draw_states(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Each contact is drawn once, since a person tries to infect only in one generation."""
        first_key, contact_key = jax.random.split(key)
        receivers, senders = opaque(self.network.rows), opaque(self.network.columns)
        infected = draws.bernoulli(first_key, self.background, (*shape, self.n_members))
        passes_on = draws.bernoulli(contact_key, self.chances, (*shape, receivers.size))
        by_member, by_entry = (x.reshape(-1, x.shape[-1]).T for x in (infected, passes_on))
        for _ in range(self.generations):
            by_member = rows.scatter_add(
                by_member, receivers, rows.gather(by_member, senders) & by_entry
            )
        return by_member.T.reshape(infected.shape), jnp.zeros((*shape, 0), bool)

    @property
    def enumerated_bits(self) -> int:
        return math.ceil(self.n_members * math.log2(self.generations + 2))

    def score(self, infected: Bool[Array, "members patterns"]) -> tuple[Array, Array]:
        table = self.outbreaks(np.arange(self.n_members)[None])[0]
        bits = 2 ** jnp.arange(self.n_members, dtype=jnp.int32)
        chances = table[jnp.where(infected, bits[:, None], 0).sum(0)]
        return safe_log(chances), jnp.zeros((0, infected.shape[1], 1))

    @property
    def small_parts(self) -> Int[np.ndarray, "parts largest"] | None:
        """The members of each connected part, padded, if there are loops and all are small."""
        if not isinstance(self.network, Network):
            return None
        parts = self.network.parts
        largest = int(np.bincount(parts).max())
        if not self.network.has_loops or largest * math.log2(self.generations + 2) > _PART_BITS:
            return None
        return member_table(Community.from_labels(parts))[:-1]

    def triangles(self) -> Float[Array, ""]:
        """For each person, the triangles whose three contacts would all pass an infection on.

        That is the trace of the cubed chances over the people, by Hutchinson's estimator. It is
        exact for up to 128 people. The rates have their batch axes first; the largest count.
        """
        n = self.n_members
        receivers, senders = opaque(self.network.rows), opaque(self.network.columns)
        chances = jnp.atleast_2d(self.chances)
        chances = jnp.where(receivers != senders, chances.reshape(-1, chances.shape[-1]).max(0), 0)
        chances = chances[:, None]
        people, count = jnp.arange(n, dtype=jnp.int32), min(n, max(_PROBES // n, 4))
        signs = 1 - 2 * (scramble(people) & 1).astype(float)
        walks = probes = signs[:, None] * jax.nn.one_hot(people % count, count)
        for _ in range(3):
            walks = jax.ops.segment_sum(chances * walks[senders], receivers, n)
        return (probes * walks).sum() / n

    def outbreaks(self, parts: Int[np.ndarray, "parts size"]) -> Float[Array, "parts sets lanes"]:
        """The chance that just each set of a part's members is infected, by the set's bits."""
        count, size = parts.shape
        part_of, place_of = jnp.divmod(places_in(parts, self.n_members), size)
        receivers, senders = self.network.rows, self.network.columns
        lanes = max(self.chances.shape[1], self.background.shape[1])
        escapes = jnp.zeros((size, size, count, lanes))
        escapes = escapes.at[place_of[receivers], place_of[senders], part_of[receivers]].set(
            safe_log1m(self.entry_chances)
        )
        initial = rows.with_dummy(jnp.broadcast_to(self.background, (self.n_members, lanes)), 0)
        table = _by_generations(
            escapes.reshape(size, size, -1), initial[parts.T].reshape(1, size, -1), self.generations
        )
        return table.reshape(-1, count, lanes).swapaxes(0, 1)

    def marginals(self) -> Array:
        """They are exact on trees, and where all parts are small."""
        if (parts := self.small_parts) is None:
            return self.background_rates()
        sets = patterns(jnp.arange(2 ** parts.shape[1]), parts.shape[1]).astype(float)
        chances = jnp.einsum("ms,psl->pml", sets, self.outbreaks(parts), precision="highest")
        return chances.reshape(parts.size, -1)[places_in(parts, self.n_members)]

    def named_rates(self) -> dict[str, Rate]:
        return {"initial": self.background, "scale": 1.0}

    @classmethod
    def first_guess(cls, population: ContactModel) -> dict[str, float]:
        return {"initial": 0.01, "scale": 1.0}

    @classmethod
    def from_rates(cls, population: ContactModel, rates: Mapping[str, Rate]) -> Model:
        """``scale`` is a factor on the chances of the ``population``, which is a model."""
        chances = jnp.minimum(jnp.asarray(rates["scale"]) * jnp.asarray(population.chances), 1.0)
        return replace(population, chances=chances, initial=rates["initial"])


def _by_generations(
    escapes: Float[Array, "members members lanes"],
    initial: Float[Array, "1 members lanes"],
    generations: int,
) -> Float[Array, "sets lanes"]:
    """Sum over every assignment of generations, from the logs of escaping each contact."""
    _, n, lanes = escapes.shape
    states = generations + 2
    size = min(states**n, max(_CHUNK // lanes, 16))
    bits = 2 ** jnp.arange(n, dtype=jnp.int32)

    def add(chunk: Array, table: Array) -> Array:
        codes = chunk * size + jnp.arange(size, dtype=jnp.int32)
        own = codes[:, None] // (states ** np.arange(n)).astype(np.int32)[None] % states

        def log_escape(sources: Bool[Array, "assignments receivers senders"]) -> Array:
            return jnp.einsum("aij,ijl->ail", sources.astype(float), escapes, precision="highest")

        gaps = own[:, :, None] - own[:, None, :]
        spared = (1 - initial) * jnp.exp(log_escape(gaps > 1))
        caught = jnp.where(own[..., None] < states - 1, -jnp.expm1(log_escape(gaps == 1)), 1.0)
        chances = jnp.where(own[..., None] == 0, initial, spared * caught).prod(1)
        patterns = jnp.where(own < states - 1, bits[None], 0).sum(1)
        return table.at[patterns].add(jnp.where(codes[:, None] < states**n, chances, 0.0))

    return jax.lax.fori_loop(0, -(-(states**n) // size), add, jnp.zeros((2**n, lanes)))


def places_in(parts: Int[np.ndarray, "parts size"], n_members: int) -> Int[np.ndarray, " members"]:
    """Where each member stands in the flattened table."""
    return np.argsort(parts, axis=None)[:n_members].astype(np.int32)
