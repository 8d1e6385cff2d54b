"""This checkout against an earlier commit. Each has a process of its own, and they take turns."""

from __future__ import annotations

import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.timing import Timing, print_table, race

# This module is the first that a worker loads, so it must not import the package at its top.

ROOT = Path(__file__).parents[1]
_LAST_RELEASE = "603fc34"
_TURNS = 7
_CASES = [
    *(("decode", name) for name in ("noisy", "threes", "twelves", "plate", "ragged")),
    ("decode inside jit", "noisy"),
    ("decode inside vmap", "noisy"),
    ("gradient", "noisy"),
]
_FAMILY_CASES = [("decode", x) for x in ("families", "mixed", "blocks", "homes", "schoolrooms")]
_prepared: dict[tuple[str, str], Callable[[], object]] = {}


@contextlib.contextmanager
def baseline() -> Iterator[Path]:
    """A folder with the package as it is in the commit that BASELINE names."""
    command = [
        "git",
        "archive",
        "--format=zip",
        os.environ.get("BASELINE", _LAST_RELEASE),
        "cgt_jax",
    ]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with (
        zipfile.ZipFile(io.BytesIO(archive)) as files,
        tempfile.TemporaryDirectory() as folder,
    ):
        files.extractall(folder)
        yield Path(folder)


def compare() -> None:
    """Speed over that of the commit in BASELINE, by default the last release: median and range."""
    _compare(_CASES)


def families() -> None:
    """The same for designs that keep families together."""
    _compare(_FAMILY_CASES)


def _compare(cases: list[tuple[str, str]]) -> None:
    import statistics

    context, rows = multiprocessing.get_context("spawn"), []
    with (
        baseline() as folder,
        ProcessPoolExecutor(1, context) as old,
        ProcessPoolExecutor(1, context) as new,
    ):
        old.submit(_use, str(folder)).result()
        for case in cases:
            turns = [[p.submit(_timing, *case).result() for p in (old, new)] for _ in range(_TURNS)]
            ratios = [before.seconds / after.seconds for before, after in turns]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            compiling = " and ".join(f"{x.compile_seconds:.1f}" for x in turns[0])
            before, after = (p.submit(_error_rate, case[1]).result() for p in (old, new))
            speed = f"{statistics.median(ratios):.2f}"
            rows.append([*case, speed, spread, compiling, f"{after / before:.3f}"])
    header = ["task", "workload", "speed over the baseline", "range of turns"]
    print_table([*header, "compile s, before and after", "errors over the baseline's"], rows)


def _use(folder: str) -> None:
    assert "cgt_jax" not in sys.modules
    sys.path.insert(0, folder)


def _error_rate(name: str) -> float:
    from benchmarks import workloads

    work = workloads.build(name, _populations("decode", name))
    return work.error_rate(work.decode().calls)


def _populations(task: str, name: str) -> int:
    return 512 if task == "gradient" or name == "ragged" else 2048


def _timing(task: str, name: str) -> Timing:
    if (task, name) not in _prepared:
        _prepared[task, name] = _prepare(task, name)
    return race(_prepared[task, name], repeats=1)[0]


def _prepare(task: str, name: str) -> Callable[[], object]:
    import jax

    import cgt_jax as cgt
    from benchmarks import gradient, workloads

    work = workloads.build(name, _populations(task, name))
    if task == "decode":
        return work.decode
    if task == "gradient":
        both = jax.jit(jax.value_and_grad(gradient.loss(work, cgt.LBP())))
        return lambda: both((work.model, work.noise), work.results, work.infected)
    if task == "decode inside vmap":  # 64 designs of 32 populations each
        stack = jax.tree.map(lambda x: jax.numpy.stack([x] * 64), work.design)
        mapped = jax.jit(jax.vmap(cgt.decode, (0, 0, None, None)))
        results = work.results.reshape(64, 32, -1)
        return lambda: mapped(stack, results, work.model, work.noise)
    jitted = jax.jit(cgt.decode)
    return lambda: jitted(work.design, work.results, work.model, work.noise)
