"""The model, the assay and the baseline of Wan et al., for ``wan.toml``."""

from collections.abc import Generator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import cgt_jax as cgt

Stages = Generator[tuple[cgt.adaptive.Stage], tuple[jax.Array], jax.Array]

# The log10 of an infected sample's load is a mixture of three normals.
WEIGHTS, MEANS, SDS = (0.33, 0.54, 0.13), (8.09, 5.35, 3.75), (1.06, 0.89, 0.39)


@dataclass(frozen=True)
class IndexCases:
    """An infected household has one index case, who infects each other member by chance."""

    community: cgt.Community
    prevalence: float
    attack_rate: float

    @property
    def counterpart(self) -> cgt.IndependentModel:
        return cgt.IndependentModel(self.community.n_members, self.prevalence)

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        sizes, labels = self.community.sizes, self.community.labels
        q = self.prevalence * sizes.sum() / (1 + self.attack_rate * (sizes - 1)).sum()
        keys = jax.random.split(key, 3)
        infected = jax.random.bernoulli(keys[0], q, (*shape, sizes.size))
        index = jax.random.randint(
            keys[1], infected.shape, 0, jnp.broadcast_to(sizes, infected.shape)
        )
        caught = jax.random.bernoulli(keys[2], self.attack_rate, (*shape, labels.size))
        places = jnp.broadcast_to(self.community.positions, caught.shape)
        return infected[..., labels] & (caught | (index[..., labels] == places))


@dataclass(frozen=True)
class CountedCopies:
    """A pool of m is positive if Binomial(total load, share / m) reaches ``copies``."""

    share: float = 0.05
    copies: int = 174

    def draw_loads(self, key: jax.Array, infected: jax.Array) -> jax.Array:
        choice, spread = jax.random.split(key)
        kind = jax.random.choice(choice, 3, infected.shape, p=jnp.array(WEIGHTS))
        normal = jax.random.normal(spread, infected.shape)
        loads = 10.0 ** (jnp.array(MEANS)[kind] + jnp.array(SDS)[kind] * normal)
        return jnp.where(infected, loads, 0.0)

    def _shares(self, design: cgt.Design) -> jax.Array:
        return self.share / jnp.maximum(design.pool_sizes, 1).astype(float)

    def simulate_loads(self, key: jax.Array, design: cgt.Design, loads: jax.Array) -> jax.Array:
        totals = cgt.sum_to_pools(design, loads)
        share = jnp.broadcast_to(self._shares(design), totals.shape)
        mean = totals * share
        # Near a threshold this high, the binomial is close to normal.
        count = mean + jnp.sqrt(mean * (1 - share)) * jax.random.normal(key, mean.shape)
        return count > self.copies - 0.5

    def simulate(self, key: jax.Array, design: cgt.Design, infected: jax.Array) -> jax.Array:
        loads, wells = jax.random.split(key)
        return self.simulate_loads(wells, design, self.draw_loads(loads, infected))

    def log_likelihoods(
        self, design: cgt.Design, readings: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        least = jnp.log10(self.copies / self._shares(design))
        found = sum(w * norm.sf(least, m, s) for w, m, s in zip(WEIGHTS, MEANS, SDS, strict=True))
        return jnp.where(readings, -jnp.inf, 0.0), jnp.log(jnp.where(readings, found, 1 - found))


@dataclass(frozen=True)
class RandomPools:
    """Dorfman's method on the members in a random order."""

    pool_size: int

    def stages(self, key: jax.Array, active: jax.Array) -> Stages:
        places = jax.random.permutation(key, active.size)
        inner, taken = cgt.adaptive.Dorfman(self.pool_size), active.at[places].set(active)
        (calls,) = yield (cgt.adaptive.Stage(inner, key, taken, places),)
        return calls[places]
