"""A cell's id, and the programs that simulate it."""

from __future__ import annotations

import dataclasses
import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base import batch, internals
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import uses_x64
from cgt_jax.base.pytree import combine, partition
from cgt_jax.bp.inputs import is_traceable
from cgt_jax.experiments import tally
from cgt_jax.experiments.cell import Cell, Keys, NonAdaptive, steps_of
from cgt_jax.experiments.compiled import Trace, release_if_crowded
from cgt_jax.experiments.fingerprint import Fingerprint, digest, fingerprint
from cgt_jax.experiments.importance import Tilt, pilot
from cgt_jax.experiments.tally import Moments

_CPU_MEMBERS, _CPU_CHUNKS = 2**18, 32  # in a launch
_MEMBER_BYTES = 200  # of working memory, in the portable kernel with four pools a member
_MOST_POPULATIONS = 2**16
_PILOT_TRIALS = 512  # in each round
_FIRST_PILOT_CHUNK = 2**32 - 2**16  # beyond any that counts

_encoding = threading.RLock()  # an encoder need not be safe for threads


class Program:
    """Cells of one sweep share the dictionary ``traces``."""

    def __init__(self, cell: Cell, traces: dict[Hashable, Trace]) -> None:
        self.cell = cell
        self.x64 = uses_x64()  # other threads and workers must be told
        self._known = traces

    @functools.cached_property
    def _fingerprint(self) -> Fingerprint:
        cell = self.cell
        precision = "float64" if self.x64 else "float32"
        return fingerprint(
            (cell.seed, cell.chunk_size, cell.model, cell.noise, cell.strategy, precision)
        )

    @property
    def as_released(self) -> bool:
        """Whether the id is the same in every release."""
        return self._fingerprint.complete

    @functools.cached_property
    def id(self) -> str:
        """The name of the cell's counts in a journal: a hash of all that decides them.

        Built-in parts are hashed by their settings, and a user's by the program that they trace.
        """
        if self.cell.afresh:
            return digest([self.changed(afresh=self.cell.afresh - 1).id, "afresh"])
        if self.cell.tilt is not None:
            return digest([self.changed(tilt=None).id, "importance"])
        settings, built_in = self._fingerprint
        if built_in:
            return settings
        if self.runs_eagerly:
            raise UsageError("the decoder auto takes only built-in designs, models and assays")
        if self.encodes_outside:  # its first designs stand for the encoder
            return digest([settings, *(self._with_design(chunk).id for chunk in range(2))])
        code = [[x.digest, fingerprint(arrays).digest] for x, arrays in self._steps if x.digest]
        return digest([settings, code, self._probe()])

    def with_tilt(self, rates: Mapping[str, float] | None) -> Program:
        """The same cell and id, drawn at these rates; or at those that a pilot chooses."""
        if (tilt := self.cell.tilt) is None:
            return self
        tilt = pilot(tilt, self._pilot_round) if rates is None else Tilt(tilt.true, dict(rates))
        program = self.changed(tilt=tilt)
        program.id = self.id
        return program

    def _pilot_round(self, tilt: Tilt, number: int) -> tuple[np.ndarray, np.ndarray]:
        count = -(-_PILOT_TRIALS // self.cell.chunk_size)
        first = _FIRST_PILOT_CHUNK + number * count
        rows = np.concatenate(self.changed(tilt=tilt).simulate(range(first, first + count)))
        return tally.errors_of(rows), rows[:, len(tally.VARIABLES) : -len(tally.SCORES)]

    def changed(self, **changes: Any) -> Program:
        with jax.enable_x64(self.x64):
            return Program(dataclasses.replace(self.cell, **changes), self._known)

    def launch_size(self, platform: str) -> int:
        """The chunks that one device takes at a time: enough to fill it, or to outweigh Python."""
        size, members = self.cell.chunk_size, self.cell.members
        if platform == "cpu":
            return min(max(_CPU_MEMBERS // (size * members), 1), _CPU_CHUNKS)
        levels = traits_of(self.cell.noise).states
        populations = min(
            batch.most_lanes(_MEMBER_BYTES * members * levels, platform), _MOST_POPULATIONS
        )
        chunks = max(populations // size, 1)
        return 1 << (chunks.bit_length() - 1)  # a power of two, so that few launches are compiled

    def check(self) -> None:
        """Raise on any setting that cannot work."""
        if self.encodes_outside:
            self._with_design(0)

    @functools.cached_property
    def _steps(self) -> list[tuple[Trace, list[Array]]]:
        """Each step's trace and arrays; none if the encoder cannot be traced."""
        steps: list[tuple[Trace, list[Array]]] = []
        with jax.enable_x64(self.x64):
            for step in [] if self.runs_eagerly else steps_of(self.cell):
                try:
                    steps.append(
                        Trace.of(step, self.cell.chunk_size, [x for x, _ in steps], self._known)
                    )
                except Exception:
                    if self._encoder_traces():
                        raise
                    return []  # an encoder that has a fault raises it outside ``jit``
        return steps

    def _encoder_traces(self) -> bool:
        if not isinstance(self.cell.strategy, NonAdaptive):
            return True
        arrays, structure = partition((self.cell.strategy, self.cell.noise))

        def design(arrays: list[Array]) -> object:
            strategy, noise = combine(arrays, structure)
            return strategy.design(Keys.of(0, 0).strategy, noise)

        try:
            jax.eval_shape(design, arrays)
        except Exception:
            return False
        return True

    @property
    def encodes_outside(self) -> bool:
        return not (self._steps or self.runs_eagerly)

    @property
    def runs_eagerly(self) -> bool:
        strategy = self.cell.strategy
        return isinstance(strategy, NonAdaptive) and not is_traceable(strategy.decoder)

    def _run_eagerly(self, chunk: int) -> np.ndarray:
        cell = self.cell
        results: list[Array] = []
        with jax.enable_x64(self.x64), _encoding:
            release_if_crowded()
            keys = Keys.of(cell.seed, chunk)
            for function, parts in steps_of(cell):
                results.append(function(keys, cell.chunk_size, *parts, *results))
        return np.asarray(results[-1])

    def _with_design(self, chunk: int) -> Program:
        """The program of one chunk, whose design is made now and passed in."""
        cell = self.cell
        with jax.enable_x64(self.x64), _encoding:
            design = cell.strategy.design(Keys.of(cell.seed, chunk).strategy, cell.noise)
            program = self.changed(strategy=cell.strategy.with_design(design))
            program.check()
        return program

    def _probe(self) -> str | None:
        """A callback's Python is not in the program, so its first chunk stands for it."""
        if not self._calls_back:
            return None
        warnings.warn(
            "a part calls back into Python, so the journal notices a change in that code only if "
            "it changes the first chunk's counts",
            stacklevel=2,
        )
        return fingerprint(self.simulate([0])).digest

    @property
    def _calls_back(self) -> bool:
        return any(trace.calls_back for trace, _ in self._steps)

    def compilations(self, chunks: int) -> list[Callable[[], jax.stages.Compiled]]:
        """For each step, what gives its launch for so many chunks."""
        launch = self._launch(chunks)
        traces = [trace for trace, _ in self._steps]
        last = (
            internals.BRIEF_OPTIONS if self.cell.brief else {}
        )  # other cells share the first steps
        options = [internals.PLAIN_OPTIONS] * (len(traces) - 1) + [last]
        return [
            functools.partial(x.executable, *launch, y)
            for x, y in zip(traces, options, strict=False)
        ]

    def _launch(self, chunks: int) -> tuple[int, bool]:
        """The chunks of each device, and whether they run side by side.

        A loop stops after those that are wanted. Side by side all run, so they come in a few sizes.
        """
        wanted = -(-chunks // jax.local_device_count())
        if batch.host_platform() != "cpu" and not self._calls_back:
            return 1 << (wanted - 1).bit_length(), True
        return max(wanted, self.launch_size("cpu")), False

    def simulate(self, chunks: Sequence[int]) -> list[np.ndarray]:
        """Each chunk's counts for each of its trials; see ``steps_of``."""
        if self.runs_eagerly:
            return [*map(self._run_eagerly, chunks)]
        if self.encodes_outside:
            return [self._with_design(chunk).simulate([chunk])[0] for chunk in chunks]
        size = jax.local_device_count() * self.launch_size(batch.host_platform())
        return [x for k in range(0, len(chunks), size) for x in self._run(chunks[k : k + size])]

    def _run(self, chunks: Sequence[int]) -> np.ndarray:
        """One launch of each step, whose chunks are shared out among the local devices."""
        devices = jax.local_device_count()
        per_device, _ = self._launch(len(chunks))
        # Chunks are repeated to fill the launch's fixed shape; the repeats' counts are dropped.
        numbers = np.resize(np.array(chunks, np.uint32), (per_device, devices))
        seed = np.uint32(self.cell.seed)
        wanted = np.int32(-(-len(chunks) // devices))
        earlier: list[Array] = []  # the results of the steps so far, which stay on the devices
        with jax.enable_x64(self.x64):
            for launch, (_, arrays) in zip(
                self.compilations(len(chunks)), self._steps, strict=True
            ):
                earlier = [*earlier, *launch()(seed, numbers, wanted, arrays, earlier)]
        counts = np.asarray(earlier[-1])
        return counts.reshape(-1, *counts.shape[2:])[: len(chunks)]

    def count(self, parts: Sequence[tuple[int, int]]) -> list[Moments]:
        """The moments of the first so many trials of each of these chunks."""
        simulated = self.simulate([chunk for chunk, _ in parts])
        tilt = self.cell.tilt
        n_counts = len(tally.VARIABLES)
        moments = []
        for rows, (_, trials) in zip(simulated, parts, strict=True):
            counts, statistics, bits = np.split(rows[:trials], [n_counts, -len(tally.SCORES)], 1)
            moments.append(
                Moments.of(
                    counts, tilt.weights(statistics) if tilt else None, bits.view(np.float32)
                )
            )
        return moments
