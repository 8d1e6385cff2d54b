"""Running a sweep: each of its cells to the stopping rule.

Chunks may finish in any order, but a cell counts them in order and stops at the first that meets
its rule. Its counts therefore do not depend on workers, devices or interruptions.
"""

import os
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from cgt_jax.base import checks
from cgt_jax.experiments import migration
from cgt_jax.experiments.cell import Cell, NonAdaptive, naming
from cgt_jax.experiments.compiled import Trace, release_if_crowded
from cgt_jax.experiments.grid import expand, with_default_decoder
from cgt_jax.experiments.importance import UNTILTED
from cgt_jax.experiments.journal import Journal, open_journal
from cgt_jax.experiments.program import Program
from cgt_jax.experiments.tally import FEW_EVENTS, Moments, Stop, Tally
from cgt_jax.experiments.workers import Parts, Workers, open_workers
from cgt_jax.theory.bounds import known_bound

Progress = Callable[[int, int], None]
"""Is told the trials that are done, and the most that there will be."""

_AHEAD = 8  # cells; their programs must all fit among those that are kept


def sweep(
    spec: Mapping[str, Any],
    *,
    journal: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Simulate every cell of a grid, and give one row for each. See ``docs/sweeps.md``.

    Args:
        spec: What a sweep file holds. Designs, decoders, algorithms and models may be objects.
        journal: A file that keeps finished chunks, so that the sweep can resume and grow.
        scheduler: The address of a Dask scheduler; by default this machine does the work.
        progress: Called now and then with the new trials that are done, and their total.

    Returns:
        One dictionary for each cell, with its parameters, counts, rates and 95% intervals.
    """
    checks.instance("spec", spec, Mapping, "a dictionary (io.read_sweep reads one from a file)")
    cells, stop = expand(spec)
    rows = run_cells([*map(with_default_decoder, cells)], stop, journal, scheduler, progress)
    if any(row["designs"] == 1 for row in rows):
        warnings.warn(
            "some cells used a single design, so their intervals hold for that design alone; "
            "raise trials or lower trials_per_design",
            stacklevel=2,
        )
    weighted = [row for row in rows if "effective_sample_size" in row]
    if unsure := sorted({name for row in weighted for name in _without_interval(row)}):
        warnings.warn(
            f"some cells saw fewer than {FEW_EVENTS} events of {', '.join(unsure)}, which is too "
            "few for an interval under importance sampling; raise trials",
            stacklevel=2,
        )
    return rows


def _without_interval(row: dict[str, Any]) -> list[str]:
    rates = (name for name in row if name.endswith("_rate") and f"{name}_low" in row)
    return [name for name in rates if row[name] is not None and row[f"{name}_low"] is None]


class _RunningCell:
    """A cell on its way to its stop."""

    def __init__(self, program: Program, stop: Stop, journal: Journal) -> None:
        cell = program.cell
        self.program = program
        self.cell = cell
        self.stop = stop
        self.journal = journal
        most_weight = None if cell.tilt is None else 1 / UNTILTED
        self.tally = Tally(cell.members, isinstance(cell.strategy, NonAdaptive), most_weight)
        self.reason: str | None = None
        self.catch_up()

    def part(self, chunk: int) -> tuple[int, int]:
        return chunk, min(self.cell.chunk_size, self.stop.trials - chunk * self.cell.chunk_size)

    def catch_up(self) -> None:
        while self.reason is None:
            moments = self.journal.chunks.get((self.program.id, *self.part(self.tally.chunks)))
            if moments is None:
                return
            self.tally.add(moments)
            self.reason = self.stop.reason(self.tally)

    def tasks(self, size: int) -> Iterator[Parts]:
        stored = self.journal.cells.get(self.program.id, {})
        self.program = self.program.with_tilt(stored.get("tilt"))
        parts = []
        for chunk in range(-(-self.stop.trials // self.cell.chunk_size)):
            if self.reason is not None:
                return
            if (self.program.id, *self.part(chunk)) not in self.journal.chunks:
                parts.append(self.part(chunk))
            if len(parts) == size:
                yield parts
                parts = []
        if parts:
            yield parts

    def row(self) -> dict[str, Any]:
        bound = known_bound(self.cell.model)
        return self.tally.row() | {
            "lower_bound": None if bound is None else float(bound),
            "stopped_by": self.reason,
            "seed": self.cell.seed,
        }


def run_cells(
    cells: Sequence[Cell],
    stop: Stop,
    journal: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """One row a cell: the parameters of all cells, then counts and metrics."""
    with open_journal(journal) as record:
        programs: list[Program] = []
        taken: set[str] = set()
        traces: dict[Hashable, Trace] = {}
        for cell in cells:
            with naming(cell.parameters):
                programs.append(Program(cell, traces))
                taken.add(programs[-1].id)
        programs = [migration.trusted(record, x, taken) for x in programs]
        jobs = {program.id: _RunningCell(program, stop, record) for program in programs}
        waiting = [job for job in jobs.values() if job.reason is None]
        for job in waiting:
            with naming(job.cell.parameters):
                job.program.check()
        if waiting:
            with open_workers(scheduler) as workers:
                _work(waiting, workers, progress)
    blank = dict.fromkeys(name for cell in cells for name in cell.parameters | cell.defaults)
    return [
        blank | program.cell.parameters | program.cell.defaults | jobs[program.id].row()
        for program in programs
    ]


def _tasks(jobs: list[_RunningCell], workers: Workers) -> Iterator[tuple[_RunningCell, Parts]]:
    """The work in order. While one cell runs, the next few are compiled."""
    for k, job in enumerate(jobs):
        # At first the whole window is new, and after that only its last cell.
        first_new = k + _AHEAD if k else 0
        for later in jobs[first_new : k + _AHEAD + 1]:
            chunks = -(-later.stop.trials // later.cell.chunk_size)
            workers.prepare(later.program, min(chunks, workers.task_size(later.program)))
        if job.program.encodes_outside:
            release_if_crowded()
        for parts in job.tasks(workers.task_size(job.program)):
            yield job, parts


def _work(jobs: list[_RunningCell], workers: Workers, progress: Progress | None) -> None:
    """Keep the workers supplied, and record each chunk as it ends, until every cell has stopped."""
    queue = _tasks(jobs, workers)
    running: dict[Future[list[Moments]], tuple[_RunningCell, Parts]] = {}
    before = sum(job.tally.trials for job in jobs)
    capacity = 0
    checked = -1e9
    while any(job.reason is None for job in reversed(jobs)):
        if time.monotonic() - checked > 0.25:
            capacity = workers.capacity()
            checked = time.monotonic()
            if progress is not None:
                total = sum(job.tally.trials if job.reason else job.stop.trials for job in jobs)
                progress(sum(job.tally.trials for job in jobs) - before, total - before)
        while len(running) < capacity and (task := next(queue, None)):
            running[workers.submit(task[0].program, task[1])] = task
        for future in wait(running, 0.25, FIRST_COMPLETED).done:
            job, parts = running.pop(future)
            for part, moments in zip(parts, future.result(), strict=True):
                job.journal.record((job.program.id, *part), moments, migration.about(job.program))
            job.catch_up()
    for future in running:
        future.cancel()
