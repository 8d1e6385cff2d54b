"""Compiled programs for a user's objects, whose behaviour may change from one call to the next.

No description of such an object is safe to cache by: its state may lie in another object, in the
middle of a long array, or in a global. So its code is traced on every call, and the traced program
is what identifies it.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from cgt_jax.base.batch import inside_jit, over_populations
from cgt_jax.base.internals import constants_of, program_text
from cgt_jax.base.pytree import combine, is_traced, partition

T = TypeVar("T")

_PLAIN = type(None), bool, int, float, str, np.ndarray, np.generic, jax.Array


def has_users_code(value: object) -> bool:
    """Whether anything in a value, its static fields included, comes from outside this package."""
    if isinstance(value, _PLAIN):
        return False
    if type(value) in (tuple, list):
        return any(map(has_users_code, value))  # type: ignore[call-overload]
    owner = value if isinstance(value, type) or hasattr(value, "__code__") else type(value)
    if not owner.__module__.startswith("cgt_jax."):
        return True
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return False
    return any(has_users_code(getattr(value, field.name)) for field in dataclasses.fields(value))


def program_digest(function: Callable[..., PyTree], *arguments: PyTree) -> str | None:
    """Of what ``function`` computes now; ``None`` if it closes over traced values."""
    # A new function, so that no cache of JAX's can answer with older code.
    traced = jax.jit(lambda *inputs: function(*inputs)).trace(*arguments)
    if is_traced(constants := constants_of(traced)):
        return None
    digest = hashlib.sha256(program_text(traced).encode())
    for constant in constants:
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def run_parts(
    kernel: Callable[[PyTree, Array, PyTree], T], parts: PyTree, key: Array, flat: PyTree, n: int
) -> T:
    """``kernel(parts, key, flat)`` by ``over_populations``. The parts may be any objects."""
    arrays, structure = partition(parts)
    shared = (key, arrays)
    digest = None
    if has_users_code(parts) and not inside_jit():
        uncached = functools.partial(_with_parts, (kernel, structure, None))
        digest = program_digest(uncached, shared, jax.tree.map(lambda x: x[:1], flat))
        if digest is None:  # the user's object holds traced values, which no cache may keep
            return uncached(shared, flat)
    return over_populations(_with_parts, (kernel, structure, digest), shared, flat, n)


def _with_parts(
    static: tuple[Callable[..., T], Hashable, str | None], shared: PyTree, flat: PyTree
) -> T:
    """``static`` is the kernel, the parts' structure, and the digest of any code of the user's."""
    kernel, structure, _ = static
    key, arrays = shared
    return kernel(combine(arrays, structure), key, flat)
