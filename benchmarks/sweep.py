"""What the sweep driver costs beyond decoding."""

from __future__ import annotations

import functools
import tempfile
import time
from pathlib import Path

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import in_new_process, peak_megabytes, print_table, race


def noisy_sweep(trials: int) -> dict[str, object]:
    noisy = workloads.SHAPES["noisy"]
    return {
        "trials": trials,
        "population": {"families": noisy.families, "size": noisy.size},
        "model": {"q": noisy.q, "p": noisy.p},
        "noise": {"false_negative": noisy.false_negative},
        "strategy": {"design": "constant-column-weight", "tests": noisy.tests},
    }


def _sweep(trials: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cgt.experiments.sweep(noisy_sweep(trials), journal=Path(folder) / "journal")


def speed() -> None:
    """A sweep of 20,480 trials of noisy, with its journal, against decoding as many."""
    work = workloads.build("noisy", 20_480)
    sweep, bare = race(lambda: _sweep(20_480), work.decode, repeats=5)
    rates = [f"{20_480 / timing.seconds:,.0f}" for timing in (sweep, bare)]
    print_table(
        ["sweep trials/s", "decode", "share"], [[*rates, f"{bare.seconds / sweep.seconds:.0%}"]]
    )


def memory() -> None:
    """Peak memory of a process that runs one sweep of noisy."""
    rows = [[f"{trials:,}", in_new_process(_memory, trials)] for trials in (100_000, 1_000_000)]
    print_table(["trials", "peak MB"], rows)


def _memory(trials: int) -> int:
    _sweep(trials)
    return round(peak_megabytes())


def importance() -> None:
    """Trials and seconds for an interval of a given relative width, once compiled."""
    rows = []
    for name, tests, miss, width in (("noisy", 200, 0.15, 0.03), ("noiseless, 300", 300, 0.0, 0.1)):
        spec = noisy_sweep(10**7) | {"noise": {"false_negative": miss}, "relative_width": width}
        spec["strategy"] = {"design": "constant-column-weight", "tests": tests}
        for sampling in ("plain", "importance"):
            cgt.experiments.sweep(spec | {"sampling": sampling, "trials": 1024})
            start = time.perf_counter()
            (row,) = cgt.experiments.sweep(spec | {"sampling": sampling, "seed": 1})
            seconds, rate = time.perf_counter() - start, f"{row['error_rate']:.3e}"
            rows.append([name, width, sampling, f"{row['trials']:,}", f"{seconds:.1f}", rate])
    print_table(["workload", "relative width", "sampling", "trials", "seconds", "error rate"], rows)


def shapes() -> None:
    """Memory of one process after each 60 further shapes of design (Linux only)."""
    print_table(["shapes", "memory mappings", "peak MB"], in_new_process(_shapes))


def _shapes() -> list[list[int]]:
    spec, rows = noisy_sweep(64) | {"population": {"families": 10, "size": 4}}, []
    for first in range(0, 240, 60):
        tests = [*range(5 + first, 65 + first)]
        cgt.experiments.sweep(
            spec | {"strategy": {"design": "constant-column-weight", "tests": tests}}
        )
        mappings = Path("/proc/self/maps").read_text().count("\n")
        rows.append([first + 60, mappings, round(peak_megabytes())])
    return rows


def counts() -> None:
    """A sweep with DD on 500 members with 10 cases: model I's time over independent infections'."""
    strategy = {"design": "constant-column-weight", "tests": 120, "decoder": "dd"}
    rows = []
    for size, cases in ((1, 1), (5, 2)):
        spec = {
            "trials": 32_768,
            "population": {"families": 500 // size, "size": size},
            "strategy": strategy,
        }
        models = {"infected_families": 10 // cases, "infected_members": cases}, {"prevalence": 0.02}
        fixed, free = race(
            *(functools.partial(cgt.experiments.sweep, spec | {"model": x}) for x in models)
        )
        rows.append([size, f"{fixed.seconds / free.seconds:.2f}"])
    print_table(["family size", "ratio"], rows)
