"""The one form of an infection model that decoders work on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.engine import rows
from cgt_jax.models.groups import Structure


@pytree
@dataclass(frozen=True, eq=False)
class Prior:
    """Families that are infected independently, and infect their members independently.

    A member stays healthy with probability ``(1 - background) * prod(1 - p * risk)`` over its
    infected families. The methods are for a tile: every rate is (size or 1, lanes or 1).
    """

    n_members: int = field(metadata=STATIC)
    community: Structure | None = field(default=None, metadata=STATIC)
    q: Any = None
    p: Any = None
    risk: Any = None
    background: Any = None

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
        """Each member's families, (memberships, members), padded with the spare ``n_families``."""
        if self.community is None:
            return jnp.zeros((0, self.n_members), jnp.int32)
        return opaque(np.atleast_2d(self.community.labels))

    def family_rates(self) -> Array:
        """``q`` for each family, and 0 for the spare one."""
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


def opaque(table: np.ndarray) -> Array:
    """A constant that XLA will not fold, which for a million members takes it seconds."""
    return lax.optimization_barrier(jnp.asarray(table))


def _per_family(rate: Array, n_families: int) -> Array:
    return rows.with_spare(jnp.broadcast_to(rate, (n_families, rate.shape[1])), 0)
