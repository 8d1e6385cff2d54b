"""Numbered rows of arrays, for the gradient's record of the passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.decoders.cpu import storage


@pytree
@dataclass(frozen=True)
class Tape:
    """Each row holds one tree of arrays. They are stored flat, which XLA copies fastest."""

    leaves: list[Array]
    structure: Any = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)

    @classmethod
    def blank(cls, count: int, like: Any) -> Tape:
        leaves, structure = jax.tree.flatten(like)
        room = [jnp.zeros((count, x.size), x.dtype) for x in leaves]
        return cls(room, structure, tuple(x.shape for x in leaves))

    def put(self, first: Any, values: Any, count: int = 1) -> Tape:
        """Write ``count`` rows, which lie end to end in each of the ``values``."""
        pairs = zip(self.leaves, jax.tree.leaves(values), strict=True)
        leaves = [
            storage.write_run(old, first, new.reshape(count, old.shape[1])) for old, new in pairs
        ]
        return replace(self, leaves=leaves)

    def get(self, row: Any) -> Any:
        pairs = zip(self.leaves, self.shapes, strict=True)
        return self.structure.unflatten([storage.read(x, row).reshape(shape) for x, shape in pairs])

    def part(self, row: Any, leaf: int, first: int, count: int) -> Array:
        """A run of one leaf's first axis. Slices of one shared read would not vectorise."""
        shape = (count, *self.shapes[leaf][1:])
        corner = row, jnp.int32(first * math.prod(shape[1:]))
        return lax.dynamic_slice(self.leaves[leaf], corner, (1, math.prod(shape))).reshape(shape)
