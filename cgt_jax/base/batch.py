"""Batches of populations: flattening them, and working through them a tile at a time.

A *flat* tree has leaves of shape (populations, size), where either axis may be 1 for a value
that is shared. A *tile* is some of its populations, transposed to (size, lanes).
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cgt_jax.base import internals, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import uses_x64
from cgt_jax.base.pytree import is_traced

T = TypeVar("T")

_CPU_TILE_BYTES = 2**20  # about one core's L2 cache
_CPU_LANE_BYTES = 128  # two cache lines a row
_CPU_BYTES = 2**31  # taken as the memory of a CPU, which does not report it
_ACCELERATOR_BYTES = 2**34  # and of an accelerator that is compiled for but not at hand


_assumed: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)


@contextlib.contextmanager
def assuming(platform: str) -> Iterator[None]:
    """Size tiles as if this host were of another platform."""
    token = _assumed.set(platform)
    try:
        yield
    finally:
        _assumed.reset(token)


def host_platform() -> str:
    """That of this host, unless another is assumed."""
    return _assumed.get() or jax.default_backend()


def batch_shape(tree: Any) -> tuple[int, ...]:
    """The leading axes of all leaves, broadcast together."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    try:
        return jnp.broadcast_shapes(*(np.shape(leaf)[:-1] for _, leaf in leaves))
    except (ValueError, TypeError):
        shapes = ", ".join(
            f"{str(path[-1]).strip('._')} {np.shape(leaf)}"
            for path, leaf in leaves
            if np.ndim(leaf) > 1
        )
        raise UsageError(f"the batch axes of these inputs do not broadcast: {shapes}") from None


def flatten(tree: T, shape: tuple[int, ...]) -> T:
    """The flat form of a tree whose leaves broadcast to the batch ``shape``."""
    return jax.tree.map(lambda leaf: flatten_leaf(leaf, shape), tree)


def flatten_leaf(leaf: Any, shape: tuple[int, ...], core_rank: int = 1, share: bool = True) -> Any:
    """Merge the axes before the last ``core_rank``. With ``share``, one row may serve for all."""
    leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    leaf_batch = leaf.shape[: max(leaf.ndim - core_rank, 0)]
    core = leaf.shape[len(leaf_batch) :] if leaf.ndim else (1,) * core_rank
    if share and math.prod(leaf_batch) == 1:
        return leaf.reshape(1, *core)
    if leaf_batch != shape:
        concrete = isinstance(leaf, np.ndarray) and all(isinstance(size, int) for size in shape)
        leaf = (np if concrete else jnp).broadcast_to(leaf, (*shape, *core))
    return leaf.reshape(math.prod(shape), *core)


def unflatten(tree: T, shape: tuple[int, ...]) -> T:
    """Give results with one leading axis of populations the batch ``shape``."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def count(flat: Any) -> int:
    """Populations in a flat tree."""
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(flat)))[0]


def take(flat: T, populations: Array) -> T:
    """A tile of the given populations. Shared leaves keep a single lane."""
    return jax.tree.map(
        lambda x: (x if x.shape[0] == 1 else rows.gather(jnp.asarray(x), populations)).T, flat
    )


def tile_width(
    populations: int, lane_bytes: int, item_bytes: int = 4, platform: str | None = None
) -> int:
    """Lanes in a tile whose working set is ``lane_bytes`` a population.

    On a CPU a tile aims for the cache but keeps rows long enough to vectorise. On an accelerator
    it takes up to a quarter of what is free. A small batch is never padded, and one of symbolic
    size is one tile. ``platform`` is the one compiled for; by default, that of this host.
    """
    if not isinstance(populations, int):
        return populations
    platform = platform or host_platform()
    width = most_lanes(lane_bytes, platform)
    if platform == "cpu":
        width = min(width, 256, max(_CPU_LANE_BYTES // item_bytes, _CPU_TILE_BYTES // lane_bytes))
    power_of_two = 1 << (width.bit_length() - 1)  # so that similar sizes share compiled code
    return min(populations, power_of_two)


def most_lanes(lane_bytes: int, platform: str) -> int:
    """How many populations of ``lane_bytes`` each a tile may hold in memory; at least one."""
    stats = jax.local_devices()[0].memory_stats() or {}
    free = stats.get("bytes_limit", _ACCELERATOR_BYTES) - stats.get("bytes_in_use", 0)
    memory = _CPU_BYTES if platform == "cpu" else free
    return max(1, memory // 4 // lane_bytes)


def map_tiles(function: Callable[[Any], T], flat: Any, width: int) -> T:
    """Apply a function of a tile, with lanes last in its results, to all populations."""
    total = count(flat)

    def tile(part: Any) -> Any:
        out = function(jax.tree.map(jnp.transpose, part))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], width)).T, out)

    if total == width:
        return tile(flat)

    def part(start: Any) -> Any:
        return jax.tree.map(
            lambda x: x if x.shape[0] == 1 else lax.dynamic_slice_in_dim(x, start, width), flat
        )

    def step(index: Array, out: Any) -> Any:
        start = jnp.minimum(index * width, total - width)  # the last tile overlaps, not pads
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            out,
            tile(part(start)),
        )

    tile = jax.jit(tile)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(tile, part(0))
    empty = jax.tree.map(lambda x: jnp.zeros((total, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-total // width), step, empty)


# Running compiled kernels at full speed on a CPU.
#
# XLA splits each loop of a kernel across threads, and for cache-sized tiles the hand-offs cost more
# than the work. So a call from plain Python compiles for one thread, and gives each core its own
# populations. Inside a caller's ``jit`` the same function is simply traced.

_CHUNK_POPULATIONS = 1024  # enough to keep a tile's lanes full
_CHUNK_BYTES = 2**25
_MIN_THREAD_WORK = 2**17  # in members; below it a thread costs more than it saves


def compiler_options() -> dict[str, Any]:
    """XLA options that suit this package's kernels, for ``jax.jit(f, compiler_options=...)``.

    On a CPU they ask for 512-bit vectors and one thread a call. Elsewhere there are none.

    Returns:
        The options.

    Examples:
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=compiler_options())
    """
    return dict(internals.CPU_KERNEL_OPTIONS) if jax.default_backend() == "cpu" else {}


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
    total = count(flat)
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
    x64 = uses_x64()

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
