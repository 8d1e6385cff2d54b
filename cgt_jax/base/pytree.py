"""Frozen dataclasses that are pytrees and check their arguments only when a user builds them."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgt_jax.base.internals import Tracer

T = TypeVar("T")

STATIC = {"static": True}
"""Field metadata that puts a field in the tree's structure instead of its leaves."""

OMIT_EMPTY = {"omit_empty": True}
"""Field metadata: an array with an empty last axis is no leaf, since checkpoints cannot hold one.
The class's ``__getattr__`` makes it again."""

OPTIONAL = {"optional": True}
"""Field metadata: an array that may be absent. Orbax skips what a checkpoint holds wherever the
tree that it restores into has ``None``. So a node that has the array gets one more child, which is
no leaf; a tree without it then has another structure, and Orbax refuses."""

ADDED = {"added": True}
"""Field metadata: the field is no child at all while it is ``None``. Orbax compares even empty
children, so a field that a released class gains needs this, or its checkpoints would not open."""


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass with JAX.

    Unlike ``jax.tree_util.register_dataclass``, unflattening skips the constructor: JAX rebuilds
    trees from gradients and placeholders, which no range check should see.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in static]

    omitted = {field.name for field in fields if field.metadata.get("omit_empty")}
    added = [field.name for field in fields if field.metadata.get("added")]
    optional = [field.name for field in fields if field.metadata.get("optional")]

    def child(node: T, name: str) -> Any:
        value = vars(node).get(name)
        if name in omitted and getattr(value, "shape", ())[-1:] == (0,):
            return None
        if isinstance(value, np.ndarray) and value.dtype == np.float64:
            # Leaves have the precision that training gives them, so a checkpoint fits a new tree.
            return value.astype(jax.dtypes.canonicalize_dtype(float), copy=False)
        return value

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        # A rebuilt node keeps its layout, so that its structure does not depend on its leaves.
        names, markers = vars(node).get("_layout") or (
            tuple(x for x in leaves if x not in added or child(node, x) is not None),
            dict.fromkeys(name for name in optional if child(node, name) is not None),
        )
        children = [(jax.tree_util.GetAttrKey(name), child(node, name)) for name in names]
        children += [(jax.tree_util.GetAttrKey(f"_has_{name}"), x) for name, x in markers.items()]
        return children, (*(getattr(node, name) for name in static), names, tuple(markers))

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> T:
        *settings, names, marked = structure
        children = [*children]
        values = dict.fromkeys(added) | dict(zip(static, settings, strict=True))
        values |= zip(names, children, strict=False)
        if optional or added:
            values["_layout"] = names, dict(zip(marked, children[len(names) :], strict=True))
        kept = {name: x for name, x in values.items() if x is not None or name not in omitted}
        return assign(object.__new__(cls), **kept)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: T, **values: Any) -> T:
    """Set fields of a frozen dataclass that is still being built."""
    for name, value in values.items():
        object.__setattr__(node, name, value)
    return node


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: Any) -> ModuleType:
    """NumPy, which compiles nothing, unless a leaf is traced."""
    return jnp if is_traced(*trees) else np


def library_of(*arrays: object) -> ModuleType:
    """JAX if any is its array, even a concrete one, which then stays on its device; else NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def detached(tree: T) -> T:
    """The tree with copies of its NumPy arrays, which their owner may change at any time."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def as_function_of(
    function: Callable[[Any], T], tree: Any, wanted: Sequence[bool]
) -> tuple[Callable[[list[Any]], T], list[Any]]:
    """``function`` with all but the ``wanted`` leaves of ``tree`` held fixed; and those leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def of_some(some: list[Any]) -> T:
        new = iter(some)
        pairs = zip(leaves, wanted, strict=True)
        return function(
            jax.tree.unflatten(structure, [next(new) if flag else x for x, flag in pairs])
        )

    return of_some, list(itertools.compress(leaves, wanted))


def partition(tree: Any) -> tuple[list[Any], Hashable]:
    """Split any object into its numbers and arrays, and a hashable rest for ``jit``.

    A user's object that is no pytree is all rest. It is told apart from others by equality if it
    is hashable, and else by identity. That says nothing of its state; see ``foreign.py``.
    """
    leaves, structure = jax.tree.flatten(detached(tree))
    dynamic = [isinstance(x, jax.Array | np.ndarray | np.number | int | float) for x in leaves]
    rest = tuple(None if d else _Constant(x) for x, d in zip(leaves, dynamic, strict=True))
    return [x for x, d in zip(leaves, dynamic, strict=True) if d], (structure, rest)


def combine(arrays: list[Any], rest: Any) -> Any:
    """Undo ``partition``."""
    structure, constants = rest
    dynamic = iter(arrays)
    return structure.unflatten([next(dynamic) if c is None else c.value for c in constants])


class _Constant:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant):
            return False
        try:
            return self.value is other.value or (
                hash(self.value) == hash(other.value) and self.value == other.value
            )
        except TypeError:
            return False


def stacked(trees: Sequence[T]) -> T:
    """One tree, whose leaves have a new first axis."""
    stack: T = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
    return stack


def unstacked(stack: T, count: int) -> list[T]:
    return [jax.tree.map(itemgetter(k), stack) for k in range(count)]
