"""Choosing the pairs of members that a sweep updates."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import (
    Design,
    overflow_of,
    slots_of,
)


class Pairs(NamedTuple):
    """Every pool and group as a run of its members. Members that share many are paired often."""

    members: Int[Array, " entries"]
    starts: Int[Array, " entries"]  # of the run that each entry is in
    ends: Int[Array, " entries"]
    entry_weights: Float[Array, " entries"]  # 1 over the member's number of entries; 0 for padding

    @classmethod
    def of(cls, design: Design, prior: Prior) -> Pairs:
        n, tests = design.n_members, design.n_tests
        everybody = jnp.arange(n, dtype=jnp.int32)
        groups = prior.labels
        table = jnp.concatenate([slots_of(design), groups + tests + 1])
        runs = jnp.concatenate([table.ravel(), overflow_of(design)[0]])
        members = jnp.concatenate([jnp.tile(everybody, len(table)), overflow_of(design)[1]])
        dummy = tests + 1 + prior.n_families
        real = (runs != tests) & (runs != dummy)
        # Those in no pool and no group form a run of their own.
        alone = jnp.zeros(n, jnp.int32).at[members].add(real.astype(jnp.int32)) == 0
        real = real.at[:n].set(real[:n] | alone)
        entry_weights = jnp.zeros(n).at[members].add(real.astype(float))
        order = jnp.argsort(runs)
        lengths = jnp.zeros(dummy + 1, jnp.int32).at[runs].add(1)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)
        runs = runs[order]
        entry_weights = jnp.where(real, 1 / entry_weights[members], 0.0)[order]
        return cls(members[order], (ends - lengths)[runs], ends[runs], entry_weights)

    def draw(self, uniform: Float[Array, "2 count"], weights: Float[Array, " members"]) -> Array:
        """(count, 2) members, drawn by weight; the second is from one of the runs of the first."""
        totals = jnp.concatenate(
            [jnp.zeros(1), jnp.cumsum(weights[self.members] * self.entry_weights)]
        )

        def entry(at: Array) -> Array:
            return jnp.minimum(jnp.searchsorted(totals[1:], at, "right"), len(self.members) - 1)

        first = entry(uniform[0] * totals[-1])
        low, high = totals[self.starts[first]], totals[self.ends[first]]
        second = entry(low + uniform[1] * (high - low))
        return self.members[jnp.stack([first, second], 1)]
