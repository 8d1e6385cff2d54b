"""A fixed sparse matrix, whose product with a vector is fast under ``vmap``."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from cgt_jax.base import batch, primitive, rows
from cgt_jax.base.numerics import opaque
from cgt_jax.base.pytree import STATIC, library_of, pytree
from cgt_jax.base.rows import Segments
from cgt_jax.base.types import Table

_STRIP = 8  # entries; few enough to unroll, and to waste little on a short row


@dataclass(frozen=True, eq=False, repr=False)
class _Pattern(primitive.BatchFunction):
    """Where the entries are, and the product as a function of independent runs.

    Each row is cut into *strips* of one length, so that the work is in proportion to the entries
    however unequal the rows are. A strip is one fused sum of gathers, and a row the sum of its own.
    """

    columns: Int[np.ndarray, "length strips"]
    strip_rows: Int[np.ndarray, " strips"]
    shape: tuple[int, int]

    def shapes(self, weights: Array, vectors: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], vectors.dtype)

    def work(self, weights: Array, vectors: Array) -> int:
        return self.columns.size

    def run(self, platform: str, weights: Array, vectors: Array) -> Array:
        longest = int(np.bincount(self.strip_rows).max())
        with jax.ensure_compile_time_eval():  # or the tables would be built again every day
            by_row = Segments.of(jnp.asarray(self.strip_rows), self.shape[0], longest, platform)
        by_row, columns = jax.tree.map(opaque, (by_row, self.columns))

        def product(tile: Float[Array, "columns lanes"]) -> Float[Array, "rows lanes"]:
            tile = rows.stored(tile)
            terms = [
                weight[:, None] * rows.gather(tile, column)
                for weight, column in zip(weights, columns, strict=True)
            ]
            return by_row.sum_rows(functools.reduce(jnp.add, terms))

        lane_bytes = vectors.dtype.itemsize * (self.strip_rows.size + sum(self.shape))
        width = batch.tile_width(len(vectors), lane_bytes, platform=platform)
        return batch.map_tiles(product, vectors, width)

    @functools.cached_property
    def _digest(self) -> bytes:
        sizes = repr((self.shape, self.columns.shape)).encode()
        return hashlib.sha256(sizes + self.columns.tobytes() + self.strip_rows.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pattern) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"sparse {self.shape[0]} x {self.shape[1]}"


@pytree
@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Its values are a leaf, and their places are structure."""

    weights: Float[Table, "length strips"]
    pattern: _Pattern = field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        row_of: Int[np.ndarray, " entries"],
        column_of: Int[np.ndarray, " entries"],
        values: Float[Table, " entries"],
        shape: tuple[int, int],
    ) -> SparseMatrix:
        """From its entries, in any order. The values may be traced."""
        counts = np.bincount(row_of, minlength=shape[0])
        length = int(np.clip(counts.max(), 1, _STRIP))
        strips = np.maximum(-(-counts // length), 1)
        order = np.lexsort((column_of, row_of))
        sorted_rows = row_of[order]
        place_in_row = np.arange(order.size) - (np.cumsum(counts) - counts)[sorted_rows]
        strip = (np.cumsum(strips) - strips)[sorted_rows] + place_in_row // length

        # Padding names one more entry, of value 0.
        entries = np.full((length, strips.sum()), order.size)
        entries[place_in_row % length, strip] = order
        weights = library_of(values).append(values, 0.0)[entries]
        columns = np.append(column_of, 0)[entries].astype(np.int32)
        strip_rows = np.repeat(np.arange(shape[0], dtype=np.int32), strips)
        return cls(weights, _Pattern(columns, strip_rows, shape))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def to_scipy(self) -> csr_array:
        columns = self.pattern.columns
        places = np.broadcast_to(self.pattern.strip_rows, columns.shape).ravel(), columns.ravel()
        return csr_array((np.asarray(self.weights, float).ravel(), places), shape=self.shape)

    def __matmul__(self, vector: Float[Array, "*runs columns"]) -> Float[Array, "*runs rows"]:
        return primitive.apply(self.pattern, jnp.asarray(self.weights, vector.dtype), vector)
