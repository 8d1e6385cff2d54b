"""What a gradient through the decoder costs."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import optax

import cgt_jax as cgt
from benchmarks import ct, workloads
from benchmarks.timing import print_table, race


def loss(work: workloads.Workload, decoder: cgt.LBP | cgt.FamilyBP) -> Callable[..., jax.Array]:
    """The cross-entropy of the posterior, as a function of (model, noise), results and truth."""

    def function(rates: Any, results: jax.Array, infected: jax.Array) -> jax.Array:
        logits = cgt.decode(work.design, results, rates[0], rates[1], decoder).member_logits
        return optax.sigmoid_binary_cross_entropy(logits, infected).mean()

    return function


def likelihood(work: workloads.Workload) -> Callable[..., jax.Array]:
    """The log-likelihood, with the arguments of ``loss``."""

    def function(rates: Any, results: jax.Array, _: jax.Array) -> jax.Array:
        return cgt.log_likelihood(work.design, results, *rates, with_converged=True)[0].sum()

    return function


def cost() -> None:
    """A loss on 512 populations, or 32 with Ct values, and its gradient in all rates."""
    cases: list[tuple[str, str, cgt.LBP | cgt.FamilyBP | None]] = [
        ("noisy", "LBP()", cgt.LBP()),
        ("noisy", "LBP(10, 0.0)", cgt.LBP(10, 0.0)),
        ("noisy", "LBP(100, 0.0)", cgt.LBP(100, 0.0)),
        *((name, "FamilyBP()", cgt.FamilyBP()) for name in ("families", "mixed", "schoolrooms")),
        ("families", "log_likelihood", None),
        ("Ct values", "LBP()", cgt.LBP()),
        ("Ct values", "LBP.fast()", cgt.LBP.fast()),
    ]
    rows = []
    for name, label, decoder in cases:
        work = ct.build(100, 3, 32) if name == "Ct values" else workloads.build(name, 512)
        forward = likelihood(work) if decoder is None else loss(work, decoder)
        rows.append([name, label, *_measure(forward, work)])
    costs = "gradient time / forward time", "gradient's scratch MB"
    print_table(["workload", "decoder", *costs, "compiling: forward, s", "gradient, s"], rows)


def _measure(forward: Callable[..., jax.Array], work: workloads.Workload) -> list[str]:
    arguments = (work.model, work.noise), work.results, work.infected
    programs = []
    compile_seconds = []
    for function in (forward, jax.value_and_grad(forward)):
        start = time.perf_counter()
        programs.append(jax.jit(function).lower(*arguments).compile())
        compile_seconds.append(f"{time.perf_counter() - start:.1f}")
    value, gradient = race(*(functools.partial(program, *arguments) for program in programs))
    memory: Any = programs[1].memory_analysis()
    ratio = gradient.seconds / value.seconds
    return [f"{ratio:.1f}", f"{memory.temp_size_in_bytes / 1e6:.0f}", *compile_seconds]
