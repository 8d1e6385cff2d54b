"""Running each of a sweep's cells to the stopping rule.

Chunks may finish in any order, but a cell counts them in order and stops at the first that meets
its rule. Its counts therefore do not depend on workers, devices or interruptions.
"""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cgt_jax.assays.dispatch import traits_of, unread
from cgt_jax.experiments import migration
from cgt_jax.experiments.cell import Cell, NonAdaptive, naming
from cgt_jax.experiments.compiled import Trace, release_if_crowded
from cgt_jax.experiments.importance import UNTILTED
from cgt_jax.experiments.journal import Journal, open_journal
from cgt_jax.experiments.padding import bounds_of
from cgt_jax.experiments.program import Program
from cgt_jax.experiments.tally import Moments, Stop, Tally
from cgt_jax.experiments.workers import Parts, Workers, open_workers
from cgt_jax.theory.bounds import known_bound

Progress = Callable[[int, int], None]
"""Is told the trials that are done, and the most that there will be."""

_AHEAD = 8  # cells; their programs must all fit among those that are kept


class Finished(NamedTuple):
    cell: Cell
    tally: Tally
    reason: str | None


def rows_of(cells: Sequence[Finished]) -> list[dict[str, Any]]:
    """One row a cell: the parameters of all cells, then counts and metrics."""
    blank = dict.fromkeys(name for x, _, _ in cells for name in x.parameters | x.defaults)
    return [
        blank
        | cell.parameters
        | cell.defaults
        | tally.row()
        | {"lower_bound": _lower_bound(cell), "stopped_by": reason, "seed": cell.seed}
        for cell, tally, reason in cells
    ]


def _lower_bound(cell: Cell) -> float | None:
    """It counts one bit a test, so does not hold for readings that are numbers."""
    if (bound := known_bound(cell.model)) is None:
        return None
    tests = cell.strategy.tests if isinstance(cell.strategy, NonAdaptive) else 2
    binary = (
        traits_of(cell.noise).per_test_errors
        or unread(cell.noise, cell.members, tests).dtype == bool
    )
    return float(bound) if binary else None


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
            # A search may leave the cell after a few chunks, so its tasks start small.
            if len(parts) >= (size if self.stop.target is None else min(size, 4 + chunk // 4)):
                yield parts
                parts = []
        if parts:
            yield parts


@dataclass(frozen=True)
class Runner:
    """Runs cells, in one lot or in several, on one journal and one set of workers."""

    journal: Journal
    workers: Callable[[], Workers]  # which are started only if there is work
    progress: Progress | None
    traces: dict[Hashable, Trace] = field(default_factory=dict)

    def run(self, cells: Sequence[Cell], stop: Stop) -> list[Finished]:
        programs: list[Program] = []
        taken: set[str] = set()
        for cell in cells:
            with naming(cell.parameters):
                programs.append(Program(cell, self.traces))
                taken.add(programs[-1].id)
        programs = [migration.trusted(self.journal, x, taken) for x in programs]
        jobs = {program.id: _RunningCell(program, stop, self.journal) for program in programs}
        waiting = [job for job in jobs.values() if job.reason is None]
        for job, bounds in zip(
            waiting, bounds_of([x.cell for x in waiting], stop.trials), strict=True
        ):
            with naming(job.cell.parameters):
                job.program = job.program.changed(bounds=bounds) if bounds else job.program
                job.program.check()
        if waiting:
            _work(waiting, self.workers(), self.progress)
        return [Finished(x.cell, jobs[x.id].tally, jobs[x.id].reason) for x in programs]


@contextlib.contextmanager
def open_runner(
    journal: str | os.PathLike[str] | None, scheduler: str | None, progress: Progress | None
) -> Iterator[Runner]:
    with open_journal(journal) as record, contextlib.ExitStack() as stack:
        yield Runner(
            record, functools.cache(lambda: stack.enter_context(open_workers(scheduler))), progress
        )


def run_cells(
    cells: Sequence[Cell],
    stop: Stop,
    journal: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    with open_runner(journal, None, progress) as runner:
        return rows_of(runner.run(cells, stop))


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
