"""This checkout against an earlier commit. Each has a process of its own, and they take turns."""

from __future__ import annotations

import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# This module is the first that a worker loads, so it must not import the package at its top.

ROOT = Path(__file__).parents[1]
_LAST_RELEASE = "7f07c02"
_TURNS = 7
_CASES = [
    *(("decode", name) for name in ("noisy", "threes", "twelves", "plate", "ragged")),
    ("decode inside jit", "noisy"),
    ("gradient", "noisy"),
]
_prepared: dict[tuple[str, str], Callable[[], object]] = {}


@contextlib.contextmanager
def baseline() -> Iterator[Path]:
    """A folder with the package as it is in the commit that BASELINE names."""
    command = ["git", "archive", os.environ.get("BASELINE", _LAST_RELEASE), "cgt_jax"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with (
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
        tempfile.TemporaryDirectory() as folder,
    ):
        files.extractall(folder, filter="data")
        yield Path(folder)


def compare() -> None:
    """Speed over that of the commit in BASELINE, by default the last release: median and range."""
    import statistics

    from benchmarks.timing import print_table

    context, rows = multiprocessing.get_context("spawn"), []
    with (
        baseline() as folder,
        ProcessPoolExecutor(1, context) as old,
        ProcessPoolExecutor(1, context) as new,
    ):
        old.submit(_use, str(folder)).result()
        for case in _CASES:
            turns = [
                [p.submit(_seconds, *case).result() for p in (old, new)] for _ in range(_TURNS)
            ]
            ratios = [before / after for before, after in turns]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            rows.append([*case, f"{statistics.median(ratios):.2f}", spread])
    print_table(["task", "workload", "speed over the baseline", "range of turns"], rows)


def _use(folder: str) -> None:
    assert "cgt_jax" not in sys.modules
    sys.path.insert(0, folder)


def _seconds(task: str, name: str) -> float:
    from benchmarks.timing import race

    if (task, name) not in _prepared:
        _prepared[task, name] = _prepare(task, name)
    return race(_prepared[task, name], repeats=1)[0].seconds


def _prepare(task: str, name: str) -> Callable[[], object]:
    import jax

    import cgt_jax as cgt
    from benchmarks import gradient, workloads

    work = workloads.build(name, 512 if task == "gradient" or name == "ragged" else 2048)
    if task == "decode":
        return work.decode
    if task == "gradient":
        both = jax.jit(jax.value_and_grad(gradient.loss(work, cgt.LBP())))
        return lambda: both((work.model, work.noise), work.results, work.infected)
    jitted = jax.jit(cgt.decode)
    return lambda: jitted(work.design, work.results, work.model, work.noise)
