"""What all infection models share. Rates are pytree leaves, with any batch axes first."""

import abc
import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.models.groups import Community, Structure
from cgt_jax.models.prior import Prior


class Model(abc.ABC):
    """The common type of the infection models. It is not for subclassing."""

    @abc.abstractmethod
    def _prior(self) -> Prior:
        """The model as the rest of the package sees it, which holds all of its behaviour."""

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
            >>> from cgt_jax import IndependentModel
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
        return _sample(*prior_of(checks.rates(self)).detached(), key, full)


def prior_of(model: Model) -> Prior:
    return model._prior()  # noqa: SLF001


@functools.partial(jax.jit, static_argnums=3)
def _sample(prior: Prior, tables: PyTree, key: Array, shape: tuple[int, ...]) -> Array:
    return prior.attached(tables).draw(key, shape)


Population: TypeAlias = Model | Structure | int
"""What an encoder is told of who is tested: a model, a community or a number of members."""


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
        return prior_of(population).n_members
    if isinstance(population, Structure):
        return population.n_members
    return checks.integer("population", population, low=1)
