"""Splitting a batch of populations over the devices of a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding

from cgt_jax.base import internals
from cgt_jax.base.pytree import is_traced

MeshAxes = str | tuple[str, ...] | None


@dataclass(frozen=True)
class Split:
    """The mesh axes over which each batch axis is sharded."""

    mesh: Mesh | AbstractMesh
    axes: tuple[MeshAxes, ...]

    def sharding(self, core_rank: int) -> NamedSharding:
        return NamedSharding(self.mesh, jax.P(*self.axes, *[None] * core_rank))

    def map(
        self, function: Callable[..., list[Array]], core_ranks: Sequence[int], *operands: Array
    ) -> list[Array]:
        """Run ``function`` on each device's populations. Nothing passes between devices."""

        def spec(x: Array, core: int) -> jax.P:
            sizes = x.shape[: x.ndim - core]
            axes = self.axes[len(self.axes) - len(sizes) :]
            return jax.P(*(None if n == 1 else axis for n, axis in zip(sizes, axes, strict=True)))

        specs = tuple(spec(x, core) for x, core in zip(operands, core_ranks, strict=True))
        if self.mesh.explicit_axes:
            operands = tuple(
                jax.reshard(x, NamedSharding(self.mesh, operand_spec))
                for x, operand_spec in zip(operands, specs, strict=True)
            )
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=specs,
            out_specs=jax.P(*self.axes),
            axis_names=set(self.mesh.axis_names) - set(self.mesh.manual_axes),
            check_vma=False,
        )(*operands)


def of_types(avals: Sequence[Any], core_ranks: Sequence[int], rank: int) -> Split | None:
    """The split that the types state, on a mesh with explicit axes."""
    explicit = [x.sharding if x.sharding.mesh.explicit_axes else None for x in avals]
    return _merged(explicit, [x.ndim - c for x, c in zip(avals, core_ranks, strict=True)], rank)


def of_arrays(arrays: Sequence[Any], core_ranks: Sequence[int], rank: int) -> Split | None:
    """The split of concrete arrays on a mesh with automatic axes, which their types leave out."""
    shardings = [getattr(x, "sharding", None) for x in arrays]
    automatic = [
        s if isinstance(s, NamedSharding) and s.mesh.are_all_axes_auto and any(s.spec) else None
        for s in shardings
    ]
    return _merged(automatic, [x.ndim - c for x, c in zip(arrays, core_ranks, strict=True)], rank)


def over_automatic_axes(context: internals.LoweringContext, shape: tuple[int, ...]) -> Split | None:
    """A split for a program that is being lowered, whose automatic shardings are not yet known.

    The longest batch axis is split over every automatic mesh axis that divides it.
    """
    meshes = [aval.sharding.mesh for aval in internals.operand_types(context)]
    meshes.append(internals.ambient_mesh(context))
    mesh = next((m for m in meshes if m is not None and not m.empty), None)
    if mesh is None or not shape or not all(isinstance(size, int) for size in shape):
        return None
    longest = shape.index(max(shape))
    names = []
    left = shape[longest]
    for name, size, kind in zip(mesh.axis_names, mesh.axis_sizes, mesh.axis_types, strict=True):
        if kind == AxisType.Auto and size > 1 and left % size == 0:
            names.append(name)
            left //= size
    axes = tuple(tuple(names) if k == longest else None for k in range(len(shape)))
    return Split(mesh, axes) if names else None


def vary_alike(operands: Sequence[Any]) -> list[Any]:
    """Inside ``shard_map``, mark every operand as differing by device wherever one of them does."""
    varying = [internals.varying_axes(x) if is_traced(x) else frozenset() for x in operands]
    every = frozenset[str]().union(*varying)
    return [
        lax.pcast(x, tuple(every - axes), to="varying") if every - axes else x
        for x, axes in zip(operands, varying, strict=True)
    ]


def like(x: Array, aval: Any) -> Array:
    """``x`` with the explicit sharding of the type ``aval``."""
    mesh = jax.typeof(x).sharding.mesh
    return jax.reshard(x, NamedSharding(mesh, aval.sharding.spec)) if mesh.explicit_axes else x


def _merged(
    shardings: Sequence[NamedSharding | None], batch_ranks: Sequence[int], rank: int
) -> Split | None:
    """Each batch axis is split as in the first operand that splits it."""
    axes: list[MeshAxes] = [None] * rank
    mesh = None
    for sharding, batch_rank in zip(shardings, batch_ranks, strict=True):
        if sharding is not None:
            mesh = sharding.mesh
            for k, axis in enumerate(tuple(sharding.spec)[:batch_rank], rank - batch_rank):
                if axes[k] is None and not _names(axis) & set().union(*map(_names, axes)):
                    axes[k] = axis
    return None if mesh is None else Split(mesh, tuple(axes))


def _names(axes: MeshAxes) -> set[str]:
    return {axes} if isinstance(axes, str) else set(axes or ())
