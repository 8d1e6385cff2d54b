"""A cell's step as a program: traced from the code as it is now, identified, and compiled once."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import hashlib
import re
import threading
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.pytree import combine, partition
from cgt_jax.engine import batch
from cgt_jax.engine.dispatch import compiler_options
from cgt_jax.experiments.record import tally
from cgt_jax.experiments.record.fingerprint import digest, fingerprint
from cgt_jax.experiments.run.cell import Cell, NonAdaptive, chunk_keys, step

_KEPT = 64  # compiled programs
_CPU_MEMBERS, _CPU_CHUNKS = 2**18, 32  # in a launch
_MEMBER_BYTES = 200  # of working memory, in the portable kernel with four pools a member
_MOST_POPULATIONS = 2**16


class JaxFlags(NamedTuple):
    """JAX's settings that change counts. Tasks carry them to other threads and workers."""

    x64: bool
    partitionable: bool

    @classmethod
    def current(cls) -> JaxFlags:
        return cls(jnp.result_type(float) == jnp.float64, jax.threefry_partitionable.value)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), jax.threefry_partitionable(self.partitionable):
            yield


class _Trace:
    """One trace of ``step``, for all cells that differ only in their numbers."""

    def __init__(self, structure: Hashable, size: int, arrays: list[Array], loop_size: int) -> None:
        self.settings, self._lock = JaxFlags.current(), threading.Lock()
        self._arguments = np.uint32(0), np.uint32(0), arrays
        self._structure, self._size, self.loop_size = structure, size, loop_size
        self._traced = self._trace()
        self._executables: dict[tuple[int, bool], jax.stages.Compiled] = {}

    def _trace(self) -> jax.stages.Traced:
        def one(seed: Array, chunk: Array, arrays: list[Array]) -> Array:
            return step(chunk_keys(seed, chunk), self._size, *combine(arrays, self._structure))

        # A new function, so that no cache of JAX's can answer with older code.
        return jax.jit(one).trace(*self._arguments)

    @functools.cached_property
    def text(self) -> str:
        """The program with its constants, as it is for one CPU device, whatever this host has."""
        with batch.assuming("cpu"):
            traced = self._traced if jax.default_backend() == "cpu" else self._trace()
            return traced.lower(lowering_platforms=("cpu",)).as_text()

    @functools.cached_property
    def digest(self) -> str:
        constants = fingerprint([*self._traced.jaxpr.consts]).digest
        return hashlib.sha256((self.text + constants).encode()).hexdigest()

    @functools.cached_property
    def calls_back(self) -> bool:
        return re.search(r"custom_call @\w*callback", self.text) is not None

    def run(self, seed: int, chunks: Sequence[int], arrays: list[Array]) -> np.ndarray:
        """One launch, whose chunks are shared out among the local devices."""
        devices, wanted = jax.local_device_count(), -(-len(chunks) // jax.local_device_count())
        together = batch.host_platform() != "cpu" and not self.calls_back
        # A loop stops after the chunks that are wanted. Chunks side by side all run, so they come
        # in a few sizes.
        size = 1 << (wanted - 1).bit_length() if together else max(wanted, self.loop_size)
        numbers = np.resize(np.array(chunks, np.uint32), (size, devices))
        with self.settings.applied():
            arguments = np.uint32(seed), numbers, np.int32(wanted), arrays
            with self._lock:
                if (size, together) not in self._executables:
                    launch = self.launch(jax.local_devices(), together)
                    self._executables[size, together] = launch.lower(*arguments).compile()
            counts = np.asarray(self._executables[size, together](*arguments))
        return counts.reshape(-1, *counts.shape[2:])[: len(chunks)]

    def launch(self, devices: Sequence[jax.Device], together: bool) -> jax.stages.Wrapped:
        """A function of the seed, chunks (each, devices), how many of each to run, and the
        arrays.
        """
        function = jax.extend.core.jaxpr_as_fun(self._traced.jaxpr)

        def local(seed: Array, chunks: Array, wanted: Array, arrays: list[Array]) -> Array:
            def one(chunk: Array) -> Array:
                return function(seed, chunk[0], *arrays)[0][None]

            if together or len(chunks) == 1:
                return jax.vmap(one)(chunks) if len(chunks) > 1 else one(chunks[0])[None]
            blank = jnp.zeros((len(chunks), 1, *self._traced.out_info.shape), jnp.int32)
            return jax.lax.fori_loop(
                jnp.int32(0), wanted, lambda k, x: x.at[k].set(one(chunks[k])), blank
            )

        mesh, split = Mesh(devices, "devices"), jax.P(None, "devices")
        specs = jax.P(), split, jax.P(), jax.P()
        sharded = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return jax.jit(
            sharded, compiler_options=compiler_options() if devices[0].platform == "cpu" else None
        )


_kept: collections.OrderedDict[Hashable, _Trace] = collections.OrderedDict()
_keeping = threading.Lock()
_encoding = threading.RLock()  # an encoder need not be safe for threads


def _keep(key: Hashable, trace: _Trace | None = None) -> _Trace | None:
    """The trace that is kept under ``key``, which is ``trace`` if there was none."""
    with _keeping:
        if (found := _kept.pop(key, trace)) is not None:
            _kept[key] = found
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)
        return found


class Program:
    """A cell's id and its step. Cells of one sweep share the dictionary ``traces``."""

    def __init__(self, cell: Cell, traces: dict[Hashable, Any]) -> None:
        self.cell, self.settings, self._traces = cell, JaxFlags.current(), traces
        parts = cell.model, cell.noise, cell.strategy
        self.arrays, self._structure = partition(parts)
        precision = jnp.result_type(float).name
        self.id, self.built_in = fingerprint((cell.seed, cell.chunk_size, *parts, precision))
        self.as_released = self.built_in and self.settings.partitionable
        """Whether the id is that of release 0.1.0, and so of every release."""
        if not self.built_in and self.encodes_outside:  # its first designs stand for the encoder
            self.id = digest([self.id, *(self._with_design(chunk).id for chunk in range(2))])
        elif not self.built_in:
            self.id = digest(
                [self.id, self.trace.digest, fingerprint(self.arrays).digest, self._probe()]
            )
        elif not self.as_released:
            self.id = digest([self.id, "unpartitioned threefry"])

    def launch_size(self, platform: str) -> int:
        """The chunks that one device takes at a time: enough to fill it, or to outweigh Python."""
        size, members = self.cell.chunk_size, self.cell.members
        if platform == "cpu":
            return min(max(_CPU_MEMBERS // (size * members), 1), _CPU_CHUNKS)
        levels = traits_of(self.cell.noise).states
        populations = min(
            batch.most_lanes(_MEMBER_BYTES * members * levels, platform), _MOST_POPULATIONS
        )
        return 1 << max(populations // size, 1).bit_length() - 1

    def check(self) -> None:
        """Raise on any setting that cannot work."""
        (self._with_design(0) if self.encodes_outside else self).trace  # noqa: B018

    @functools.cached_property
    def encodes_outside(self) -> bool:
        """Whether the encoder cannot be traced. One that has a fault raises it outside ``jit``."""
        if not isinstance(self.cell.strategy, NonAdaptive):
            return False
        if self.built_in and _keep(self._key) is not None:
            return False

        def design(arrays: list[Array]) -> object:
            _, noise, strategy = combine(arrays, self._structure)
            return strategy.design(chunk_keys(jnp.uint32(0), jnp.uint32(0))[1], noise)

        if (key := ("encodes outside", self._key)) not in self._traces:
            try:
                with self.settings.applied():
                    jax.eval_shape(design, self.arrays)
                self._traces[key] = False
            except Exception:
                self._traces[key] = True
        return self._traces[key]

    @functools.cached_property
    def _key(self) -> Hashable:
        """All that a trace depends on."""
        types = tuple(jax.typeof(x) for x in self.arrays)
        return self._structure, self.cell.chunk_size, types, self.settings

    def _with_design(self, chunk: int) -> Program:
        """The program of one chunk, whose design is made now and passed in."""
        cell = self.cell
        with self.settings.applied(), _encoding:
            key = chunk_keys(jnp.uint32(cell.seed), jnp.uint32(chunk))[1]
            strategy = cell.strategy.with_design(cell.strategy.design(key, cell.noise))
            program = Program(dataclasses.replace(cell, strategy=strategy), self._traces)
            program.check()
        return program

    @functools.cached_property
    def trace(self) -> _Trace:
        if (key := self._key) not in self._traces:
            trace = _keep(key) if self.built_in else None
            trace = trace or _Trace(
                self._structure, self.cell.chunk_size, self.arrays, self.launch_size("cpu")
            )
            if self.built_in or not trace.calls_back:
                trace = _keep(key if self.built_in else trace.digest, trace) or trace
            self._traces[key] = trace
        return self._traces[key]

    def _probe(self) -> str | None:
        """A callback's Python is not in the program, so its first chunk stands for it."""
        if not self.trace.calls_back:
            return None
        warnings.warn(
            "a part calls back into Python, so the journal notices a change in that code only if "
            "it changes the first chunk's counts",
            stacklevel=2,
        )
        return fingerprint(self.simulate([0])).digest

    def simulate(self, chunks: Sequence[int]) -> list[np.ndarray]:
        """Each chunk's counts for each of its trials: (trials, ``tally.VARIABLES``)."""
        if self.encodes_outside:
            return [self._with_design(chunk).simulate([chunk])[0] for chunk in chunks]
        size = jax.local_device_count() * self.launch_size(batch.host_platform())
        launches = (chunks[start : start + size] for start in range(0, len(chunks), size))
        return [x for some in launches for x in self.trace.run(self.cell.seed, some, self.arrays)]

    def count(self, parts: Sequence[tuple[int, int]]) -> list[list[int]]:
        """The moments of the first so many trials of each of these chunks."""
        counts = self.simulate([chunk for chunk, _ in parts])
        return [
            tally.moments(rows[:trials]) for rows, (_, trials) in zip(counts, parts, strict=True)
        ]
