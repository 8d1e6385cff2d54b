"""Where chunks run: on this machine, or on a Dask cluster, which is sent the user's modules."""

import asyncio
import contextlib
import functools
import pickle
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
from cachetools import LRUCache, cached

from cgt_jax.base.batch import cores
from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.program import Program
from cgt_jax.experiments.tally import Moments

_folders: list[Path] = []

Parts = Sequence[tuple[int, int]]  # chunks, each with the number of its trials that count


@contextlib.contextmanager
def search_in(*folders: Path) -> Iterator[None]:
    """Look for modules in these folders too, after Python's own path."""
    added = [folder.resolve() for folder in folders]
    sys.path.extend(map(str, added))
    _folders.extend(added)
    try:
        yield
    finally:
        for folder in added:
            _folders.remove(folder)
            del sys.path[len(sys.path) - 1 - sys.path[::-1].index(str(folder))]


def dumps(value: object) -> bytes:
    """Pickle a value, with the code of the modules in those folders, which workers may not have."""
    import cloudpickle

    local = [
        module
        for name, module in list(sys.modules.items())
        if name not in ("cgt_jax", "__main__")
        and _is_local(name, getattr(module, "__file__", None))
    ]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _is_local(name: str, file: str | None) -> bool:
    homes = [f / x for f in _folders for x in (f"{name}.py", f"{name}/__init__.py")]
    return isinstance(file, str) and Path(file) in homes


class Workers(NamedTuple):
    submit: Callable[[Program, Parts], Future[list[Moments]]]
    devices: int
    """Of one worker."""
    platform: str
    capacity: Callable[[], int]
    """Tasks to keep in flight."""
    prepare: Callable[[Program, int], None] = lambda program, chunks: None
    """Start to compile a launch of so many chunks."""

    def task_size(self, program: Program) -> int:
        """The chunks of one launch."""
        return self.devices * (1 if program.encodes_outside else program.launch_size(self.platform))


def _count_remotely(cell: bytes, cell_id: str, x64: bool, parts: Parts) -> list[Moments]:
    """The cell comes as bytes, so that the scheduler need not be able to import its parts."""
    return _remote_program(cell, cell_id, x64).count(parts)


@cached(LRUCache(64), condition=threading.Condition())
def _remote_program(cell: bytes, cell_id: str, x64: bool) -> Program:
    with jax.enable_x64(x64):
        program = Program(pickle.loads(cell), {})
        program.check()
    if program.id != cell_id:
        raise UsageError(
            "a worker's code differs from the code here, so its counts were not used; give "
            "the workers the same modules and versions, and restart them"
        )
    return program


@contextlib.contextmanager
def open_workers(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        devices = jax.local_device_count()
        # On an accelerator, a second thread prepares the next task while one runs.
        threads = max(1, cores() // devices) if jax.default_backend() == "cpu" else 2
        executor, compiler = ThreadPoolExecutor(threads), ThreadPoolExecutor(cores())

        def prepare(program: Program, chunks: int) -> None:
            for compilation in program.compilations(chunks):
                compiler.submit(compilation)  # an error is raised again where the step is run

        try:
            yield Workers(
                lambda program, parts: executor.submit(program.count, parts),
                devices,
                jax.default_backend(),
                lambda: 2 * threads,
                prepare,
            )
        finally:
            compiler.shutdown(cancel_futures=True)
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
    with client, _naming_a_loss(client, scheduler):
        found = client.submit(_devices, pure=False).result()  # waits for a first worker
        loop = cast("Any", client.loop).asyncio_loop
        pickled = functools.lru_cache(maxsize=8)(dumps)

        def submit(program: Program, parts: Parts) -> Future[list[Moments]]:
            cell = pickled(program.cell)
            task = client.submit(_count_remotely, cell, program.id, program.x64, parts, pure=False)
            return asyncio.run_coroutine_threadsafe(_result_of(task), loop)

        yield Workers(submit, *found, lambda: 2 * max(1, sum(client.nthreads().values())))


async def _result_of(task: Awaitable[list[Moments]]) -> list[Moments]:
    """Dask's own executor takes a result for an error if its worker leaves just as it arrives."""
    return await task


@contextlib.contextmanager
def _naming_a_loss(client: Any, address: str) -> Iterator[None]:
    """Dask reports a lost scheduler in several ways, of which most say nothing of it."""
    from distributed.comm import CommClosedError

    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        cut_off = isinstance(error, CancelledError | asyncio.CancelledError | CommClosedError)
        if not cut_off and client.status == "running":
            raise
        raise OSError(
            f"lost the Dask scheduler at {address}. A journal keeps the finished chunks; start the "
            "cluster and run the same command again"
        ) from error


def _devices() -> tuple[int, str]:
    return jax.local_device_count(), jax.default_backend()
