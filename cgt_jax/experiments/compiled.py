"""A step of a sweep as a program: traced from the code as it is now, and compiled once.

Each compiled program holds some 300 memory mappings, of which Linux allows a process 65,530. So
only those that were used last are kept.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache, cached
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from cgt_jax.base import batch, internals
from cgt_jax.base.foreign import program_digest, trace_afresh
from cgt_jax.base.numerics import uses_x64
from cgt_jax.base.pytree import combine, partition
from cgt_jax.experiments.cell import Keys, Step
from cgt_jax.experiments.fingerprint import fingerprint
from cgt_jax.experiments.importance import Tilt

_MOST_MAPPINGS = 40_000


# Each value is made once, whichever threads ask for it.
@cached(LRUCache(256), key=lambda key, make: key, condition=threading.Condition())
def _recent_trace(key: Hashable, make: Callable[[], Trace]) -> Trace:
    return make()


@cached(LRUCache(48), key=lambda key, make: key, condition=threading.Condition())
def _recent_executable(
    key: Hashable, make: Callable[[], jax.stages.Compiled]
) -> jax.stages.Compiled:
    return make()


class Trace:
    """One trace of a step, for all cells that differ only in their numbers."""

    def __init__(
        self,
        key: Hashable | None,
        function: Callable[..., PyTree],
        arrays: list[Array],
        earlier: PyTree,
    ) -> None:
        """``key`` says all that a built-in step depends on, and is ``None`` for any other."""
        self._x64 = uses_x64()
        self._key = key
        self._function = function
        self._arguments = np.uint32(0), np.uint32(0), arrays, earlier
        self._traced = trace_afresh(function, *self._arguments)
        self.results = internals.result_shapes(self._traced)

    @classmethod
    def of(
        cls, step: Step, size: int, earlier: Sequence[Trace], known: dict[Hashable, Trace]
    ) -> tuple[Trace, list[Array]]:
        """The trace of a step, and its arrays. A user's code is traced afresh unless ``known``."""
        arrays, structure = partition(step.parts)
        inputs = [trace.results for trace in earlier]
        leaves, tree = jax.tree.flatten(inputs)
        types = tuple(jax.typeof(x) for x in arrays), tree, tuple(leaves)
        key = step.function, structure, size, types, uses_x64()

        def function(seed: Array, chunk: Array, arrays: list[Array], inputs: PyTree) -> PyTree:
            return step.function(Keys.of(seed, chunk), size, *combine(arrays, structure), *inputs)

        if key not in known:
            if fingerprint([x for x in step.parts if not isinstance(x, Tilt)]).complete:
                known[key] = _recent_trace(key, lambda: cls(key, function, arrays, inputs))
            else:
                known[key] = cls(None, function, arrays, inputs)
        return known[key], arrays

    @functools.cached_property
    def digest(self) -> str | None:
        """Of a step that runs a user's code, as it is for one CPU device on any host."""
        if self._key is not None:
            return None
        if jax.default_backend() == "cpu":
            return program_digest(self._traced)
        with batch.assuming("cpu"):
            return program_digest(trace_afresh(self._function, *self._arguments))

    @functools.cached_property
    def calls_back(self) -> bool:
        return self._key is None and internals.calls_back(self._traced)

    def executable(
        self, size: int, together: bool, options: Mapping[str, Any]
    ) -> jax.stages.Compiled:
        """``lower``, compiled for the local devices."""
        # A program that calls back is bound to its Python, so no other trace may share it.
        same = self if self.calls_back else self._key or self.digest

        def make() -> jax.stages.Compiled:
            with jax.enable_x64(self._x64):
                return self.lower(jax.local_devices(), size, together).compile(dict(options))

        return _recent_executable((same, size, together, *options.items()), make)

    def lower(self, devices: Sequence[jax.Device], size: int, together: bool) -> jax.stages.Lowered:
        """A launch of ``size`` chunks on each device: side by side, or in a loop.

        It takes the seed, the chunks' numbers (size, devices), how many of each device's to run,
        the arrays, and the leaves of the earlier launches' results.
        """
        function = internals.as_function(self._traced)

        def local(
            seed: Array, chunks: Array, wanted: Array, arrays: list[Array], earlier: list[Array]
        ) -> list[Array]:
            def one(chunk: Array, *inputs: Array) -> list[Array]:
                return [x[None] for x in function(seed, chunk[0], *arrays, *(x[0] for x in inputs))]

            def at(k: Array | int) -> list[Array]:
                return one(chunks[k], *(x[k] for x in earlier))

            if size == 1:
                return [x[None] for x in at(0)]
            if together:
                return jax.vmap(one)(chunks, *earlier)
            blank = [jnp.zeros((size, 1, *x.shape), x.dtype) for x in jax.tree.leaves(self.results)]
            return lax.fori_loop(
                jnp.int32(0),
                wanted,
                lambda k, out: jax.tree.map(lambda x, y: x.at[k].set(y), out, at(k)),
                blank,
            )

        mesh = Mesh(devices, "devices")
        whole = jax.P()
        split = jax.P(None, "devices")
        specs = whole, split, whole, whole, split

        def described(x: Array, spec: jax.P) -> jax.ShapeDtypeStruct:
            aval = jax.typeof(x)
            front = (size, len(devices)) if spec == split else ()
            sharding = jax.NamedSharding(mesh, spec)
            return jax.ShapeDtypeStruct(
                (*front, *aval.shape), aval.dtype, sharding=sharding, weak_type=aval.weak_type
            )

        seed, chunk, arrays, earlier = self._arguments
        values = seed, chunk, np.int32(0), arrays, jax.tree.leaves(earlier)
        arguments = (
            jax.tree.map(functools.partial(described, spec=spec), x)
            for x, spec in zip(values, specs, strict=True)
        )
        sharded = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        options = None
        if devices[0].platform == "cpu":
            options = dict(internals.CPU_SWEEP_OPTIONS)
        return jax.jit(sharded, compiler_options=options).lower(*arguments)


def release_if_crowded() -> None:
    """Drop what JAX has compiled for encoders outside ``jit``, before the mappings run out."""
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPPINGS:
            jax.clear_caches()
