"""Running compiled kernels at full speed on a CPU.

XLA splits each loop of a kernel across threads, and for cache-sized tiles the hand-offs cost more
than the work. So a call from plain Python compiles for one thread, and gives each core its own
populations. Inside a caller's ``jit`` the same function is simply traced.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from cgt_jax.base import internals
from cgt_jax.base.pytree import is_traced
from cgt_jax.engine import batch

T = TypeVar("T")

_CHUNK_POPULATIONS = 1024  # enough to keep a tile's lanes full
_CHUNK_BYTES = 2**25
_MIN_THREAD_WORK = 2**17  # in members; below it a thread costs more than it saves


def compiler_options() -> dict[str, Any]:
    """XLA options that suit this package's kernels, for ``jax.jit(f, compiler_options=...)``.

    On a CPU they ask for 512-bit vectors and one thread a call. Elsewhere there are none. An option
    that this version of XLA refuses is left out, with a warning.

    Returns:
        The options.

    Examples:
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=compiler_options())
    """
    return (
        internals.accepted(internals.CPU_KERNEL_OPTIONS) if jax.default_backend() == "cpu" else {}
    )


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def inside_jit() -> bool:
    return is_traced(jax.lax.add(0, 0))


def over_populations(kernel: Callable[..., T], static: Any, shared: Any, flat: Any, n: int) -> T:
    """``kernel(static, shared, flat)``, compiled, for a flat batch of ``n`` members each.

    Every result must have populations on its first axis, and depend on its own inputs alone.
    """
    if inside_jit():  # where a cache could hold a user's older code
        return kernel(static, shared, jax.tree.map(jax.numpy.asarray, flat))
    if is_traced(shared, flat) or not on_one_cpu(shared, flat):
        return compiled(kernel, tuned=False)(static, shared, flat)
    return over_cores(kernel, static, shared, flat, n)


def over_cores(kernel: Callable[..., T], static: Any, shared: Any, flat: Any, n: int) -> T:
    """``over_populations`` for concrete arrays on one CPU device."""
    total = batch.count(flat)
    worth_a_thread = total * n // _MIN_THREAD_WORK
    threads = max(1, min(cores(), total, worth_a_thread))
    per_thread = -(-total // threads)
    fit_in_memory = _CHUNK_BYTES // (4 * n)
    size = max(1, min(per_thread, _CHUNK_POPULATIONS, fit_in_memory))
    if size == total:
        return compiled(kernel, tuned=True)(static, shared, flat)

    # Chunks have one size, so that large batches share one executable; the last overlaps.
    flat = jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), flat)

    def chunk(start: int) -> Any:
        return jax.tree.map(lambda x: x if x.shape[0] == 1 else x[start : start + size], flat)

    executable = compiled(kernel, tuned=True).lower(static, shared, chunk(0)).compile()
    out = jax.tree.map(
        lambda x: _aligned((total, *x.shape[1:]), x.dtype), internals.result_shapes(executable)
    )
    x64 = jax.numpy.result_type(float) == np.float64

    def work(start: int) -> None:
        start = min(start, total - size)
        with jax.enable_x64(x64):  # the setting is per thread
            part = executable(shared, chunk(start))
        jax.tree.map(lambda whole, x: np.copyto(whole[start : start + size], x), out, part)

    list(_threads().map(work, range(0, total, size)))
    return jax.device_put(out, may_alias=True)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "cgt_jax")


@functools.cache
def compiled(kernel: Callable[..., Any], tuned: bool) -> Any:
    return jax.jit(kernel, static_argnums=0, compiler_options=compiler_options() if tuned else None)


def on_one_cpu(*trees: Any) -> bool:
    arrays = [x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array)]
    first = jax.local_devices()[0]
    return first.platform == "cpu" and all(x.devices() == {first} for x in arrays)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
