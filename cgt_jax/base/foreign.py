"""Compiled programs for a user's objects, whose behaviour may change from one call to the next.

No description of such an object is safe to cache by: its state may lie in another object, in the
middle of a long array, or in a global. So its code is traced on every call, and the traced program
is what identifies it.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from cgt_jax.base.batch import inside_jit, over_populations
from cgt_jax.base.internals import constants_of, program_text
from cgt_jax.base.pytree import combine, is_traced, partition

T = TypeVar("T")

_PLAIN = type(None), bool, int, float, str, np.ndarray, np.generic, jax.Array


def is_built_in(value: object) -> bool:
    """Whether an object, a class or a function is this package's. A user's subclass is not."""
    owner = value if isinstance(value, type) or hasattr(value, "__code__") else type(value)
    return owner.__module__.startswith("cgt_jax.")


def has_users_code(value: object) -> bool:
    """Whether anything in a value, its static fields included, is not built in."""
    if isinstance(value, _PLAIN):
        return False
    if type(value) in (tuple, list):
        return any(map(has_users_code, value))  # type: ignore[call-overload]
    if not is_built_in(value):
        return True
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return False
    return any(has_users_code(getattr(value, field.name)) for field in dataclasses.fields(value))


def trace_afresh(function: Callable[..., PyTree], *arguments: PyTree) -> jax.stages.Traced:
    """As a new function, so that no cache of JAX's can answer with older code.

    Unused arguments are kept, so that programs with the same text also take the same arguments.
    """
    return jax.jit(lambda *inputs: function(*inputs), keep_unused=True).trace(*arguments)


def program_digest(traced: jax.stages.Traced) -> str | None:
    """Of what a program computes; ``None`` if it closes over traced values."""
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
        digest = program_digest(trace_afresh(uncached, shared, jax.tree.map(lambda x: x[:1], flat)))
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
