"""The default decoder: its accuracy, its speed beside the textbook kernel, and its memory."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

import cgt_jax as cgt
from benchmarks import textbook, workloads
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race

POPULATIONS = 2048


def accuracy() -> None:
    """Members called wrongly, by the default and by the paper's schedule."""
    rows = []
    for name in workloads.MAIN:
        work = workloads.build(name, POPULATIONS)
        posterior = work.decode()
        ours = work.error_rate(posterior.calls)
        paper = work.error_rate(work.decode(cgt.LBP.paper()).calls)
        expected = np.minimum(posterior.members, 1 - posterior.members).mean()
        row = [name, f"{ours:.3%}", f"{expected:.3%}", f"{paper:.3%}", f"{ours / paper:.2f}"]
        rows.append(
            [*row, f"{posterior.iterations.mean():.1f}", f"{posterior.converged.mean():.1%}"]
        )
    header = [
        "workload",
        "LBP()",
        "its own estimate",
        "LBP.paper()",
        "ratio",
        "passes",
        "converged",
    ]
    print_table(header, rows)


def speed() -> None:
    """``cgt.decode`` against the textbook kernel, each workload in a new process."""
    names = (*workloads.MAIN, "ragged", *workloads.UNTUNED, "families", "blocks")
    header = ["workload", "populations/s", "textbook", "ratio", "inside a plain jit"]
    header += ["compile s", "textbook's", "peak MB"]
    print_table(header, [in_new_process(_speed, name) for name in names])


def _speed(name: str) -> list[Any]:
    populations = POPULATIONS // 4 if name == "ragged" else POPULATIONS
    work = workloads.build(name, populations)
    compile_seconds = race(work.decode)[0].compile_seconds
    memory = peak_megabytes()
    baseline = textbook.decoder(work)
    baseline_compile = race(lambda: baseline.lower(work.results).compile(), repeats=1)[0]
    jitted = jax.jit(cgt.decode)
    ours, theirs, nested = race(
        work.decode,
        lambda: baseline(work.results),
        lambda: jitted(work.design, work.results, work.model, work.noise),
    )
    return [
        name,
        f"{populations / ours.seconds:,.0f}",
        f"{populations / theirs.seconds:,.0f}",
        f"{theirs.seconds / ours.seconds:.0f}",
        f"{theirs.seconds / nested.seconds:.0f}",
        f"{compile_seconds:.1f}",
        f"{baseline_compile.compile_seconds:.1f}",
        f"{memory:.0f}",
    ]


def memory() -> None:
    """Peak memory of a process that decodes one batch, less its inputs and outputs."""
    rows = [in_new_process(_memory, populations) for populations in (4096, 32_768, 131_072)]
    print_table(["populations", "inputs and outputs MB", "everything else MB"], rows)


def _memory(populations: int) -> list[Any]:
    work = workloads.build("noisy", 1024)
    results = np.tile(work.results, (populations // 1024, 1))
    posterior = jax.block_until_ready(work._replace(results=results).decode())  # type: ignore[arg-type]
    data = sum(x.nbytes for x in jax.tree.leaves((results, posterior))) / 1e6
    return [f"{populations:,}", f"{data:.0f}", f"{peak_megabytes() - data:.0f}"]
