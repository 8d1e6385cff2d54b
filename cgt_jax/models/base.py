"""Infection models. Rates are pytree leaves, and may have batch axes before their last."""

from __future__ import annotations

import abc
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from cgt_jax.base import checks, draws
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, pytree
from cgt_jax.base.types import Counts, Rate
from cgt_jax.engine import batch
from cgt_jax.models.groups import Community, Structure, family_ranks
from cgt_jax.models.prior import Prior


class Model(abc.ABC):
    """The common type of the infection models. It is not for subclassing."""

    @abc.abstractmethod
    def _prior(self) -> Prior:
        """The model as decoders see it."""

    @property
    def _factorised(self) -> Model:
        """The model that ``_prior`` describes exactly: this one, unless it fixes counts."""
        return self

    def _named_rates(self) -> dict[str, Rate]:
        """The rates by name, from which ``_from_rates`` builds the model again."""
        raise UsageError("models with members' risks, and model I, cannot be fitted")

    @property
    def n_families(self) -> int:
        return self._prior().n_families

    @property
    def marginals(self) -> Array:
        """The chance that each member is infected, before any test: (..., members)."""
        prior = self._prior()
        shape = batch.batch_shape(prior)
        tile = jax.tree.map(lambda x: jnp.asarray(x).T, batch.flatten(prior, shape))
        return batch.unflatten(tile.marginals().T, shape)

    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> Bool[Array, "... members"]:
        """Draw who is infected.

        Args:
            key: A JAX random key.
            shape: The batch of populations, which broadcasts with the batch axes of the rates.

        Returns:
            Booleans, (*shape, members).

        Examples:
            >>> IndependentModel(3, 0.5).sample(jax.random.key(0), 10).shape
            (10, 3)
        """
        given = (shape,) if np.ndim(shape) == 0 else shape
        sizes = tuple(checks.integer("shape", size) for size in given)  # type: ignore[union-attr]
        rates = batch.batch_shape(self)
        try:
            full = np.broadcast_shapes(sizes, rates)
        except ValueError:
            raise UsageError(f"cannot sample shape {sizes} from rates of batch {rates}") from None
        return _sample(checks.rates(self), key, full)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        prior = self._prior()
        family_key, member_key = jax.random.split(key)
        full = (*shape, prior.n_members)
        chance = jnp.broadcast_to(0.0 if prior.background is None else prior.background, full)
        if prior.community is not None:
            infected = draws.bernoulli(family_key, prior.q, (*shape, prior.n_families))
            attack = jnp.where(infected, prior.p, 0.0)
            for labels in prior.labels:
                more = jnp.take(attack, labels, axis=-1, fill_value=0.0)
                more = more if prior.risk is None else more * jnp.broadcast_to(prior.risk, full)
                chance = more + chance * (1 - more)
        return draws.bernoulli(member_key, chance, full)


@functools.partial(jax.jit, static_argnums=2)
def _sample(model: Model, key: Array, shape: tuple[int, ...]) -> Array:
    return model._draw(key, shape)


@pytree
@dataclass(frozen=True, eq=False)
class IndependentModel(Model):
    """Members are infected independently.

    Args:
        n_members: The size of the population.
        prevalence: The probability that a member is infected: a scalar or (..., members).

    Examples:
        >>> IndependentModel(2, [0.5, 0.25]).marginals.tolist()
        [0.5, 0.25]
    """

    n_members: int = field(metadata=STATIC)
    prevalence: Rate

    def __post_init__(self) -> None:
        n = checks.integer("n_members", self.n_members, low=1)
        assign(
            self, n_members=n, prevalence=checks.rate("prevalence", self.prevalence, n, "member")
        )

    def _prior(self) -> Prior:
        return Prior(self.n_members, background=self.prevalence)

    def _named_rates(self) -> dict[str, Rate]:
        return {"prevalence": self.prevalence}

    @classmethod
    def _first_guess(cls, population: int | Structure) -> dict[str, float]:
        return {"prevalence": 0.05}

    @classmethod
    def _from_rates(cls, population: int | Structure, rates: Mapping[str, Rate]) -> Model:
        return cls(population_size(population), rates["prevalence"])


@pytree
@dataclass(frozen=True, eq=False)
class ProbabilisticModel(Model):
    r"""The paper's model II: families are infected independently, and then their members.

    $$ P(V_j = 1) = q_j, \qquad P(U_i = 1 \mid V_j) = V_j \, p_j \, \text{risk}_i $$

    for member $i$ of family $j$. An infected family may therefore have no infected member.

    Args:
        community: The families.
        q: The probability that a family is infected: a scalar or (..., families).
        p: The probability that a member of an infected family is; likewise.
        risk: A factor in [0, 1] on each member's ``p``, (..., members).

    Examples:
        >>> model = ProbabilisticModel(Community.from_sizes([2, 1]), q=0.5, p=[0.5, 0.25])
        >>> model.marginals.tolist()
        [0.25, 0.25, 0.125]

    References:
        Nikolopoulos et al., "Group testing for connected communities".
    """

    community: Community = field(metadata=STATIC)
    q: Rate
    p: Rate
    risk: Rate | None = None

    def __post_init__(self) -> None:
        check_community(self.community)
        for name in ("q", "p"):
            rate = checks.rate(name, getattr(self, name), self.community.n_families, "family")
            assign(self, **{name: rate})
        if self.risk is not None:
            assign(self, risk=checks.rate("risk", self.risk, self.n_members, "member"))

    @property
    def n_members(self) -> int:
        return self.community.n_members

    def _prior(self) -> Prior:
        return Prior(self.n_members, self.community, self.q, self.p, self.risk)

    def _named_rates(self) -> dict[str, Rate]:
        return {"q": self.q, "p": self.p} if self.risk is None else super()._named_rates()

    @classmethod
    def _first_guess(cls, population: Community) -> dict[str, float]:
        return {"q": 0.1, "p": 0.5}

    @classmethod
    def _from_rates(cls, population: Community, rates: Mapping[str, Rate]) -> Model:
        return cls(population, rates["q"], rates["p"])


@pytree
@dataclass(frozen=True, eq=False)
class CombinatorialModel(Model):
    """The paper's model I: fixed numbers of families and members are infected, chosen uniformly.

    ``LBP`` decodes with the ``counterpart``, so does not enforce the counts. ``Exact`` and ``MCMC``
    do.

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
        return ProbabilisticModel(self.community, q, self._counts / self.community.sizes)

    @property
    def marginals(self) -> Array:
        return self.counterpart.marginals

    @property
    def _counts(self) -> np.ndarray:
        return np.broadcast_to(self.infected_members, self.community.n_families)

    @property
    def _factorised(self) -> Model:
        return self.counterpart

    def _prior(self) -> Prior:
        return self.counterpart._prior()

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        family_key, member_key = jax.random.split(key)
        community = self.community
        chosen = jnp.arange(community.n_families) < self.infected_families
        chosen = jnp.broadcast_to(chosen, (*shape, community.n_families))
        chosen = jax.random.permutation(family_key, chosen, axis=-1, independent=True)
        scores = jax.random.bits(member_key, (*shape, self.n_members), jnp.uint32)
        inside = family_ranks(community, scores) < jnp.broadcast_to(
            self._counts[community.labels], scores.shape
        )
        return inside & chosen[..., community.labels]


Population: TypeAlias = Model | Structure | int
"""What an encoder is told of who is tested: a model, a community or a number of members."""


def check_community(community: Any) -> None:
    checks.instance("community", community, Community, "a Community (see Community.from_sizes)")


def check_model(model: Any) -> None:
    checks.instance("model", model, Model, "an infection model, such as ProbabilisticModel")


def community_of(population: Any) -> Community:
    """A community itself, or that of a model with disjoint families."""
    community = getattr(population, "community", population)
    checks.instance("population", community, Community, "a Community, or a model with families")
    return community


def population_size(population: Any) -> int:
    """The members of a model or a community, or a plain count of them."""
    if isinstance(population, Model):
        return population._prior().n_members
    if isinstance(population, Structure):
        return population.n_members
    return checks.integer("population", population, low=1)
