"""Argument checks. Concrete values are checked in full; traced ones by shape alone."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.pytree import is_traced

# Bad values that a check cannot raise on, because they are traced.
#
# Each is replaced by a harmless value, and its population is flagged.

T = TypeVar("T")
Flags = list[Bool[Array, "..."]]
"""Arrays over batch axes, which are all true for a population whose inputs are valid."""


def is_rate(x: Array) -> Array:
    return (x >= 0) & (x <= 1)


def is_binary(x: Array) -> Array:
    return x == x if x.dtype == bool else (x == 0) | (x == 1)


def is_number(x: Array) -> Array:
    return x == x


def screen(tree: T, good: Callable[[Array], Array], instead: float, flags: Flags) -> T:
    """Put ``instead`` for each traced value that is not ``good``, and add to the ``flags``."""

    def leaf(x: Array) -> Array:
        if not is_traced(x) or x.dtype == bool:
            return x
        x, valid = _screen(good, instead, x)
        flags.append(valid)
        return x

    return jax.tree.map(leaf, tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _screen(good: Callable[[Array], Array], instead: float, x: Array) -> tuple[Array, Array]:
    valid = good(x)
    return jnp.where(valid, x, jnp.asarray(instead, x.dtype)), valid.all(-1) if x.ndim else valid


def all_of(first: Bool[Array, "..."], flags: Sequence[Bool[Array, "..."]]) -> Bool[Array, "..."]:
    """``first``, which has the batch's shape, and all the ``flags``."""
    for flag in flags:
        first = first & flag.reshape((1,) * (first.ndim - flag.ndim) + flag.shape)
    return first


def numbers(name: str, value: Any) -> Any:
    """``value`` as a new NumPy array of real numbers, or as a JAX array if it is or holds one.

    On a CPU, JAX adopts an aligned NumPy buffer without a copy and reads it after the call has
    returned. So every array that a caller could still change is copied here, where it enters.
    """
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise UsageError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf" and jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float32)  # such as bfloat16, which NumPy does not know as a float
    if array.dtype.kind not in "biuf":
        shown = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise UsageError(f"{name} must be numeric, got {shown}")
    return array.copy(order="K")


def require(name: str, values: Any, good: Any, expected: str) -> None:
    """Raise, naming the first entry of ``values`` where ``good`` is false."""
    if not np.all(good):
        index = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise UsageError(f"{name} must be {expected}, got {np.asarray(values)[index]}{where}")


def every(name: str, array: Any, good: Callable[[Any], Any], expected: str) -> None:
    """Require ``good`` of each entry, unless traced. A device array stays where it is."""
    if is_traced(array):
        return
    if isinstance(array, jax.Array):
        with jax.ensure_compile_time_eval():
            if jax.device_get(_all(good, array)):
                return
        array = jax.device_get(array)
    require(name, array, good(array), expected)


@functools.partial(jax.jit, static_argnums=0)
def _all(good: Callable[[Any], Any], array: jax.Array) -> jax.Array:
    return good(array).all()


def rate(name: str, value: Any, length: int | None = None, unit: str = "") -> Any:
    """A probability: a scalar, or an array whose last axis has one entry or ``length``."""
    array = numbers(name, value)
    if length is not None:
        last_axis(name, array, length, unit)
    return real(name, array, is_rate, "in [0, 1]")


def real(name: str, value: Any, good: Callable[[Any], Any], expected: str) -> Any:
    """An array of floats that are all ``good``."""
    array = numbers(name, value)
    every(name, array, good, expected)
    if is_traced(array):
        return array.astype(float)
    if isinstance(array, jax.Array) and array.size > 1:
        with jax.ensure_compile_time_eval():
            return array.astype(float)
    return np.array(jax.device_get(array), dtype=np.float64)


def rates(tree: T) -> T:
    """Check and promote every leaf as a rate. A pytree that JAX rebuilt has skipped its checks."""
    try:
        return jax.tree.map_with_path(lambda path, x: rate(str(path[-1]).strip("."), x), tree)
    except ValueError as error:
        raise UsageError(
            f"{error}; if these are log-odds, pass them through learn.constrain"
        ) from None


def scalar_rate(name: str, value: Any) -> float:
    """One concrete probability."""
    if is_traced(value) or np.ndim(value):
        raise UsageError(f"{name} must be one concrete number in [0, 1], got {value!r}")
    return float(rate(name, value))


def last_axis(name: str, array: Any, length: int, unit: str) -> None:
    """Require a scalar, or a last axis of 1 or ``length``."""
    if np.ndim(array) and np.shape(array)[-1] not in (1, length):
        raise UsageError(
            f"{name} must be a scalar or have one value per {unit} ({length}) on its last axis, "
            f"got shape {np.shape(array)}; for one value per population use shape (..., 1)"
        )


def binary(name: str, value: Any) -> Any:
    """A boolean array, from booleans or from numbers that are all 0 or 1."""
    array = numbers(name, value)
    if array.dtype == bool:
        return array
    every(name, array, is_binary, "binary (0 or 1)")
    if is_traced(array):
        return nonzero(name, array)
    with jax.ensure_compile_time_eval():
        return array != 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def nonzero(name: str, array: jax.Array) -> jax.Array:
    """``array != 0``, which refuses a derivative in place of giving one of exactly 0."""
    return array != 0


@functools.partial(nonzero.defjvp, symbolic_zeros=True)
def _refuse(name: str, primals: tuple[jax.Array], tangents: Any) -> Any:
    hint = ", or pass SoftResults, whose log-likelihood ratios have one" * (
        name in ("results", "mask")
    )
    raise UsageTypeError(
        f"there is no gradient in {name}, whose entries count only as 0 or 1; hold it fixed with "
        f"jax.lax.stop_gradient{hint}"
    )


def screened_binary(name: str, array: Any, flags: Flags) -> Any:
    """``binary``, which adds traced numbers other than 0 and 1 to the ``flags``."""
    return binary(name, screen(array, is_binary, 0, flags))


def integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """A Python integer in ``[low, high]``."""
    expected = f"an integer >= {low}" if high is None else f"an integer in [{low}, {high}]"
    if is_traced(value):
        raise UsageError(f"{name} sets a shape, so it must be {expected} and not a traced value")
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < low or (high is not None and number > high):
        raise UsageError(f"{name} must be {expected}, got {value!r}")
    return number


def integers(name: str, value: Any, low: int = 0, high: Any = None) -> np.ndarray:
    """A NumPy array of whole numbers in ``[low, high]``; ``high`` may be an array."""
    if is_traced(value):
        raise UsageError(f"{name} must be concrete, not a traced value")
    array = np.asarray(numbers(name, value))
    if array.dtype.kind == "f":
        require(name, array, np.isfinite(array) & (array == np.floor(array)), "whole numbers")
    require(name, array, array >= low, f"at least {low}")
    if high is not None:
        limit = high if np.ndim(high) == 0 else "its family's size"
        good = array <= high
        require(name, np.broadcast_to(array, np.shape(good)), good, f"at most {limit}")
    return array.astype(np.int64)


def instance(name: str, value: Any, kind: Any, expected: str) -> None:
    """Require a type, with a message that says how to get one."""
    if not isinstance(value, kind):
        raise UsageTypeError(f"{name} must be {expected}, got {type(value).__name__}")
