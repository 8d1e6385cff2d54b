"""Measuring and printing. Rivals take turns, so that a noisy machine slows them alike."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
_TURN_SECONDS = 0.5


class Timing(NamedTuple):
    seconds: float
    """The median of the runs after the first."""
    compile_seconds: float
    """How much longer the first run took."""


def race(*functions: Callable[[], Any], repeats: int = 3) -> list[Timing]:
    """After a first call, each function gets ``repeats`` turns of at least half a second."""
    firsts = [_seconds(function) for function in functions]
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats):
        for function, durations in zip(functions, times, strict=True):
            end = time.perf_counter() + _TURN_SECONDS
            while time.perf_counter() < end:
                durations.append(_seconds(function))
    medians = [statistics.median(durations) for durations in times]
    return [Timing(m, max(0.0, first - m)) for m, first in zip(medians, firsts, strict=True)]


def _seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def peak_megabytes() -> float:
    """The most memory that this process has held: on the device, if it reports that."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"] / 1e6
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run where nothing is compiled yet and the peak of memory is the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |")
    print(flush=True)
