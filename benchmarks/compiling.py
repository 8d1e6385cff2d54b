"""What each part of the engine costs to compile, and to run.

XLA takes about as long for each fusion, and their number is the same in every run.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cgt_jax as cgt
from benchmarks import ct, gradient, workloads
from benchmarks.timing import print_table, race

_POPULATIONS = 256


def fusions() -> None:
    """The programs that take longest to compile."""
    noisy, read = workloads.build("noisy", 64), ct.build(100, 3, 8)

    def slopes(work: workloads.Workload, decoder: Any) -> tuple[Any, ...]:
        function = jax.value_and_grad(gradient.loss(work, decoder))
        return function, (work.model, work.noise), work.results, work.infected

    inputs = noisy.design, noisy.results, noisy.model, noisy.noise
    cases = {
        "the default, with a traced design": (cgt.decode, *inputs),
        "LBP's gradient": slopes(noisy, cgt.LBP()),
        "LBP's gradient, Ct values": slopes(read, cgt.LBP()),
        "FamilyBP's gradient, Ct values": slopes(read, cgt.FamilyBP()),
    }
    rows = [[name, *_compiled(*case)[1:]] for name, case in cases.items()]
    print_table(["program", "fusions", "seconds"], rows)


def parts() -> None:
    """The default under jit, on 256 populations of 300 members in 60 pools of 15."""
    homes = cgt.ProbabilisticModel(cgt.Community.from_sizes([5] * 60), 0.05, 0.7)
    design = cgt.encoders.doubly_regular(jax.random.key(0), homes, 60, 3)
    ring = np.roll(np.eye(300), 1, 0) + np.roll(np.eye(300), 7, 0)
    contacts, noise = cgt.ContactModel(0.2 * (ring + ring.T), 0.01), cgt.Noise(0.05, 0.01)
    cases = {
        "yes or no": (homes, noise, None),
        "counts": (homes, cgt.CountAssay(0.3), None),
        "a threshold of 2": (homes, cgt.ThresholdAssay(2, 0.05, 0.01), None),
        "MAP": (homes, noise, cgt.MAP()),
        "contacts": (contacts, noise, None),
    }
    rows = []
    for name, (model, assay, decoder) in cases.items():
        work = workloads.simulate(design, model, assay, _POPULATIONS)
        decode = functools.partial(cgt.decode, design, model=model, noise=assay, decoder=decoder)
        program, *costs = _compiled(decode, work.results)
        (timing,) = race(functools.partial(program, work.results))
        errors = work.error_rate(program(work.results).calls)
        rows.append([name, f"{_POPULATIONS / timing.seconds:,.0f}", f"{errors:.3%}", *costs])
    print_table(["part", "populations/s", "called wrongly", "fusions", "compiling, s"], rows)
    print_table(["dense counts", "s a population", "squared correlation"], [_dense()])


def _dense() -> list[str]:
    model = cgt.IndependentModel(500, 0.1)
    matrix = np.random.default_rng(0).random((150, 500)) < 0.5
    work = workloads.simulate(cgt.Design.from_matrix(matrix), model, cgt.CountAssay(), 8)
    (timing,) = race(work.decode, repeats=1)
    found, truth = work.decode().members, work.infected.astype(float)
    overlap = (found * truth).sum(1) ** 2 / ((found**2).sum(1) * truth.sum(1))
    return ["500 members, 150 pools", f"{timing.seconds / 8:.2f}", f"{jnp.mean(overlap):.2f}"]


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int, str]:
    start = time.perf_counter()
    program = jax.jit(function, compiler_options=cgt.compiler_options()).lower(*arguments).compile()
    text = program.as_text() or ""
    return program, text.count(" fusion("), f"{time.perf_counter() - start:.1f}"
