"""How designs compare under ``LBP()``."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import in_new_process, peak_megabytes, print_table
from cgt_jax.base.types import Counts, Rate


class _Case(NamedTuple):
    model: cgt.Model
    tests: int
    noise: cgt.Noise

    def errors(self, *designs: cgt.Design) -> float:
        """The share called wrongly, on about eight million fresh members for each design."""
        infected = self.model.sample(jax.random.key(71), 2**23 // designs[0].n_members)
        rates = []
        for design in designs:
            results = cgt.measure(jax.random.key(72), design, infected, self.noise)
            rates.append(
                np.mean(cgt.decode(design, results, self.model, self.noise).calls != infected)
            )
        return float(np.mean(rates))

    def optimized(self, seed: int = 0) -> cgt.Design:
        return cgt.encoders.optimized(jax.random.key(seed), *self)

    def best(self, encoder: cgt.encoders.Encoder, weights: range) -> tuple[float, int]:
        """The errors of two random designs at the best weight, and that weight."""
        keys = jax.random.split(jax.random.key(1), 2)
        return min(
            (self.errors(*(encoder(key, self.model, self.tests, w) for key in keys)), w)  # type: ignore[call-arg]
            for w in weights
        )


def _families(sizes: Counts, q: Rate, p: Rate, risk: Rate | None = None) -> cgt.Model:
    return cgt.ProbabilisticModel(cgt.Community.from_sizes(sizes), q, p, risk)


def _standard(name: str) -> _Case:
    shape = workloads.SHAPES[name]
    model = _families([shape.size] * shape.families, shape.q, shape.p)
    return _Case(model, shape.tests, cgt.Noise(shape.false_negative))


def gain() -> None:
    """``optimized`` over the best constant column weight. It was tuned on the first three."""
    rng = np.random.default_rng(5)
    crossed = {"home": np.arange(800) // 4, "class": rng.permutation(800) // 20}
    cases = {
        name: _standard(name)
        for name in ("noisy", "noiseless", "classes", "linear", "threes", "twelves")
    }
    cases |= {
        "families of 1 to 8": _Case(
            _families(rng.integers(1, 9, 200), 0.03, 0.6), 150, cgt.Noise(0.05, 0.01)
        ),
        "unequal q": _Case(
            _families([4] * 150, rng.choice([0.01, 0.04, 0.2], 150, p=[0.6, 0.3, 0.1]), 0.7),
            120,
            cgt.Noise(0.1),
        ),
        "unequal members": _Case(
            _families([6] * 100, 0.05, 0.9, rng.uniform(0.1, 1, 600)), 120, cgt.Noise(0.05)
        ),
        "no families, unequal risks": _Case(
            cgt.IndependentModel(700, 0.01 * rng.lognormal(0, 1, 700)), 110, cgt.Noise(0.05)
        ),
        "homes and classes": _Case(
            cgt.OverlappingModel(cgt.Groups.from_labels(crossed), 0.02, 0.5, 0.001),
            170,
            cgt.Noise(0.05),
        ),
    }
    rows = []
    for name, case in cases.items():
        theirs, weight = case.best(cgt.encoders.constant_column_weight, range(2, 7))
        design = case.optimized()
        ours, mean = case.errors(design, case.optimized(1)), design.member_degrees.mean()
        rows.append(
            [name, f"{theirs:.3%} ({weight})", f"{ours:.3%} ({mean:.1f})", f"{ours / theirs:.2f}"]
        )
    print_table(["shape", "constant weight", "optimized", "ratio"], rows)


def table() -> None:
    """Members called wrongly under every design, each at its best weight."""
    cases = {
        "96 in 24": _Case(_families([4] * 24, 0.03, 0.7), 24, cgt.Noise(0.05, 0.01)),
        "384 in 48": _Case(_families([4] * 96, 0.015, 0.7), 48, cgt.Noise(0.05, 0.01)),
        "noisy": _standard("noisy"),
    }
    encoders = cgt.encoders
    weighted = (
        encoders.constant_column_weight,
        encoders.near_constant_column_weight,
        encoders.doubly_regular,
    )
    rows = [["optimized", *(f"{case.errors(case.optimized()):.2%}" for case in cases.values())]]
    for encoder in (
        *weighted,
        encoders.hyper,
        encoders.reed_solomon,
        encoders.hypercube,
        encoders.array,
        encoders.kirkman_triples,
        encoders.bernoulli,
        encoders.community_blocks,
    ):
        rows.append([encoder.__name__, *(_entry(case, encoder) for case in cases.values())])
        jax.clear_caches()  # a process can map only so many executables
    print_table(["design", *cases], rows)


def _entry(case: _Case, encoder: object) -> str:
    """With the most tests within the budget that the construction can use."""
    name, found = encoder.__name__, []  # type: ignore[attr-defined]
    fixed = name in ("array", "kirkman_triples", "community_blocks")
    for weight in [0] if fixed else range(2 + (name == "hypercube"), 7):
        for tests in range(case.tests, case.tests * 3 // 4, -1):
            setting = {"density": weight / tests} if name == "bernoulli" else {"weight": weight}
            if fixed:
                setting = {"family_tests": tests // 2, "weight": 3} if "blocks" in name else {}
            try:
                design = encoder(jax.random.key(0), case.model, tests, **setting)  # type: ignore[operator]
            except ValueError:
                continue
            found.append((case.errors(design), design.n_tests))
            break
    if not found:
        return "none"
    errors, tests = min(found)
    return f"{errors:.2%}" + f" ({tests} tests)" * (tests < case.tests)


def speed() -> None:
    """Building an optimized design in a new process, compilation included."""
    rows = [[name, *in_new_process(_build, name)] for name in ("noisy", "town")]
    print_table(["workload", "seconds", "peak MB"], rows)


def _build(name: str) -> tuple[str, int]:
    case, start = _standard(name), time.perf_counter()
    case.optimized()
    return f"{time.perf_counter() - start:.1f}", round(peak_megabytes())


def search() -> None:
    """24 designs on 512 populations of noisy, in a new process: sizes as data, and as constants."""
    (ours, errors), (theirs, their_errors) = (in_new_process(_search, x) for x in (True, False))
    rows = [
        ["one program", f"{ours:.1f}", f"{errors:.2%}"],
        ["a program for each design", f"{theirs:.1f}", f"{their_errors:.2%}"],
    ]
    print_table(["search", "seconds", "members called wrongly, over the grid"], rows)


def _search(traced: bool) -> tuple[float, float]:
    model, _, noise = _standard("noisy")
    keys = jax.random.split(jax.random.key(0), 3)
    infected = model.sample(keys[0], 512).block_until_ready()
    grid = [x.ravel() for x in np.meshgrid(np.arange(100, 220, 20), np.arange(2, 6))]
    bounds = {"max_tests": 200, "max_weight": 5} if traced else {}

    def share_wrong(sizes: Sequence[int]) -> jax.Array:
        tests, weight = sizes
        design = cgt.encoders.constant_column_weight(keys[1], model, tests, weight, **bounds)
        results = cgt.measure(keys[2], design, infected, noise)
        return (cgt.decode(design, results, model, noise, cgt.LBP()).calls != infected).mean()

    start = time.perf_counter()
    if traced:
        shares = np.asarray(jax.jit(lambda grid: jax.lax.map(share_wrong, grid))(grid))
    else:
        shares = np.array([share_wrong(sizes) for sizes in np.transpose(grid).tolist()])
    return time.perf_counter() - start, float(shares.mean())
