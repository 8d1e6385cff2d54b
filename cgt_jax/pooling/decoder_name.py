"""Which decoder gave a posterior. Under ``jit`` that can depend on the design, so it is data."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from cgt_jax.base.pytree import is_traced, pytree

NAMES = "custom", "lbp", "family-bp", "comp", "dd", "scomp", "exact", "mcmc", "map", "auto"
"""A decoder's code is its place here. Checkpoints hold the codes, so add names only at the end."""


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class DecoderName:
    """It prints as the decoder's name in sweeps, and compares equal to that name.

    A batch that several decoders shared, as under ``vmap`` over designs, prints all their names.
    """

    code: Int[Array, "*batch"]

    @classmethod
    def like(cls, template: Int[Array, "*batch"], name: str) -> DecoderName:
        """``name`` for each population, with the shape and the sharding of ``template``."""
        if isinstance(template, jax.Array):
            return cls(jnp.full_like(template, NAMES.index(name)))
        if isinstance(template, np.ndarray):
            return cls(np.full_like(template, NAMES.index(name)))
        return cls(template)  # a placeholder, such as a shape or an axis of ``vmap``

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str | DecoderName) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        if is_traced(self.code) or not isinstance(self.code, jax.Array | np.ndarray | np.integer):
            return f"DecoderName({self.code!r})"
        codes = np.unique(jax.device_get(self.code)).astype(int)
        return ", ".join(NAMES[code] for code in codes)
