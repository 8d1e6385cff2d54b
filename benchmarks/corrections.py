"""What the default decoder's corrections gain and cost, beside its passes alone."""

from functools import partial

import jax
import numpy as np

import cgt_jax as cgt
from benchmarks import households, workloads
from benchmarks.timing import print_table, race

# Families, their size, q, p, pools, and the pools of each member.
_PLATES = {
    "40 independent samples in 12 pools": (40, 1, 0.03, 1.0, 12, 3),
    "64 in families of 4, in 15 pools": (16, 4, 0.04, 0.7, 15, 3),
    "Three classes of 20 in 12 pools": (3, 20, 0.2, 0.3, 12, 2),
}
_NOISE = cgt.Noise(0.05, 0.01)
_RUNS = 1024


def compare() -> None:
    """Runs that are off by 0.3, members called wrongly and time, without and with them."""
    key = jax.random.key(0)
    rows = []
    for name, (families, size, q, p, tests, weight) in _PLATES.items():
        model = cgt.ProbabilisticModel(cgt.Community.from_sizes([size] * families), q, p)
        design = cgt.encoders.doubly_regular(key, model, tests, weight)
        work = workloads.simulate(design, model, _NOISE, _RUNS)
        rows.append([name, *_row(work, households.exact(work)[0])])
    counted = cgt.CombinatorialModel(cgt.Community.from_sizes([5] * 200), 8, 4)
    design = cgt.encoders.doubly_regular(key, counted, 140, 4)
    work = workloads.simulate(design, counted, _NOISE, _RUNS)
    rows.append(["Model I: 4 cases in each of 8 of 200 families of 5, in 140 pools", *_row(work)])
    print_table(["Plate", "Runs off", "Members called wrongly", "Time over the passes'"], rows)


def _row(work: workloads.Workload, truth: np.ndarray | None = None) -> list[str]:
    default = work.decode()
    passes = cgt.LBP() if default.decoder == "lbp" else cgt.FamilyBP()
    both = work.decode(passes), default
    off = [] if truth is None else [(np.abs(x.members - truth).max(1) > 0.3).mean() for x in both]
    alone, corrected = race(partial(work.decode, passes), work.decode)
    return [
        " to ".join(f"{x:.1%}" for x in off),
        " to ".join(f"{work.error_rate(x.calls):.3%}" for x in both),
        f"{corrected.seconds / alone.seconds:.1f}",
    ]
