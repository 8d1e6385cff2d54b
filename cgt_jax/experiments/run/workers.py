"""Where chunks run: on this machine's cores and devices, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax

from cgt_jax.base.errors import UsageError
from cgt_jax.engine.dispatch import cores
from cgt_jax.experiments.run import user_modules
from cgt_jax.experiments.run.program import JaxFlags, Program

Parts = Sequence[tuple[int, int]]  # chunks, each with the number of its trials that count


class Workers(NamedTuple):
    submit: Callable[[Program, Parts], Future[list[list[int]]]]
    devices: int
    """Of one worker."""
    platform: str
    capacity: Callable[[], int]
    """Tasks to keep in flight."""

    def task_size(self, program: Program) -> int:
        """The chunks of one launch."""
        return self.devices * (1 if program.encodes_outside else program.launch_size(self.platform))


def _count_remotely(cell: bytes, cell_id: str, settings: JaxFlags, parts: Parts) -> list[list[int]]:
    """The cell comes as bytes, so that the scheduler need not be able to import its parts."""
    with _building:
        if cell_id not in _programs:
            with settings.applied():
                program = Program(pickle.loads(cell), {})
                program.check()
            if program.id != cell_id:
                raise UsageError(
                    "a worker's code differs from the code here, so its counts were not used; give "
                    "the workers the same modules and versions, and restart them"
                )
            if len(_programs) >= 64:
                del _programs[next(iter(_programs))]
            _programs[cell_id] = program
        program = _programs[cell_id]
    return program.count(parts)


_programs: dict[str, Program] = {}
_building = threading.Lock()


@contextlib.contextmanager
def open_workers(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        devices = jax.local_device_count()
        # On an accelerator, a second thread prepares the next task while one runs.
        threads = max(1, cores() // devices) if jax.default_backend() == "cpu" else 2
        executor = ThreadPoolExecutor(threads)
        try:
            yield Workers(
                lambda own, parts: executor.submit(own.count, parts),
                devices,
                jax.default_backend(),
                lambda: 2 * threads,
            )
        finally:
            executor.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "a scheduler needs Dask: install this package with its 'dask' extra"
        ) from None
    try:
        client = Client(scheduler, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        found = client.submit(_devices, pure=False).result()  # waits for a first worker
        remote = client.get_executor(pure=False)
        pickled = functools.lru_cache(maxsize=8)(user_modules.dumps)

        def submit(program: Program, parts: Parts) -> Future[list[list[int]]]:
            cell = pickled(program.cell)
            return remote.submit(_count_remotely, cell, program.id, program.settings, parts)

        yield Workers(submit, *found, lambda: 2 * max(1, sum(client.nthreads().values())))


def _devices() -> tuple[int, str]:
    return jax.local_device_count(), jax.default_backend()
