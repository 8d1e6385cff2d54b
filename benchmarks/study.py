"""The time of a whole study from an empty cache, beside that of an earlier commit."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import release
from benchmarks.timing import print_table

_NOISY = "[population]\nfamilies = 200\nsize = 5\n[model]\nq = 0.04\np = 0.8\n"
GRIDS = {
    "8 tests x 2 weights x 2 damp_after": f"""trials = 4096\n{_NOISY}[noise]\nfalse_negative = 0.15
[[strategy]]\ndesign = "constant-column-weight"\nweight = [3, 4]\ndamp_after = [4, 8]
tests = [120, 140, 160, 180, 200, 220, 240, 260]""",
    "plates: 6 tests x 2 iterations x 2 tolerances": """trials = 4096\n[population]\nfamilies = 96
size = 4\n[model]\nq = 0.015\np = 0.7\n[noise]\nfalse_negative = 0.05\nfalse_positive = 0.01
[[strategy]]\ndesign = "doubly-regular"\nweight = 3\niterations = [10, 50]
tolerance = [0.001, 0.05]\ntests = [36, 48, 60, 72, 84, 96]""",
}
_PLANS = {
    "cgt plan": "plan --sizes 100x4 --q 0.04 --p 0.8 --sensitivity 0.85 --budget 100",
    "cgt plan --dilution": "plan --sizes 100x4 --q 0.04 --p 0.8 --dilution --target-error 0.001",
}


def command_seconds(package: Path, folder: Path, arguments: list[str]) -> float:
    """The time of this package's command, from an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(package), "JAX_COMPILATION_CACHE_DIR": cache}
        start, command = time.perf_counter(), [sys.executable, "-m", "cgt_jax", *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def compare() -> None:
    """Seconds for a command from an empty cache, and for that of the commit in BASELINE."""
    rows = []
    with tempfile.TemporaryDirectory() as name, release.baseline() as old:
        folder = Path(name)
        commands = {task: command.split() for task, command in _PLANS.items()}
        for k, (grid, text) in enumerate(GRIDS.items()):
            (folder / f"{k}.toml").write_text(text)
            commands[grid] = ["sweep", f"{k}.toml"]
        for task, arguments in commands.items():
            ours, theirs = (command_seconds(x, folder, arguments) for x in (release.ROOT, old))
            rows.append([task, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"])
    print_table(["task", "seconds", "baseline's", "ratio"], rows)
