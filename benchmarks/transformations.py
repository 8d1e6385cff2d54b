"""The decoder under ``vmap`` and on a sharded batch, and its two kernels side by side."""

from __future__ import annotations

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import in_new_process, print_table, race


def vmap() -> None:
    """The time of ``vmap`` over that of one batched call, on 2,048 populations of noisy."""
    work = workloads.build("noisy", 2048)
    q = jnp.linspace(0.03, 0.05, 2048)[:, None]

    def logits(q: Array, results: Array) -> Array:
        model = cgt.ProbabilisticModel(work.model.community, q, work.model.p)
        return cgt.decode(work.design, results, model, work.noise).member_logits

    def gradient(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        return jax.jit(jax.grad(lambda *x: jax.nn.sigmoid(function(*x)).sum()))

    def ratio(mapped: Callable[..., Array], batched: Callable[..., Array], *x: Array) -> str:
        one, other = race(lambda: mapped(*x), lambda: batched(*x))
        return f"{one.seconds / other.seconds:.2f}"

    rows = []
    for name, axes, inputs in (
        ("results", (None, 0), (q[0], work.results)),
        ("rates", (0, None), (q, work.results[0])),
    ):
        mapped = jax.vmap(logits, axes)
        forms: list[Callable[..., Callable[..., Array]]] = [lambda f: f, jax.jit, gradient]
        rows.append([name, *(ratio(form(mapped), form(logits), *inputs) for form in forms)])
    print_table(["mapped over", "eager", "under jit", "under jit and grad"], rows)


def sharding() -> None:
    """Populations a second inside ``jit``, with one CPU device for each core; 4,096 of noisy."""
    print_table(["options", "one device", "sharded", "gain"], in_new_process(_sharding))


def _sharding() -> list[list[str]]:
    cores = os.cpu_count() or 1
    jax.config.update("jax_num_cpu_devices", cores)
    work = workloads.build("noisy", 4096 // cores * cores)
    design, results = jax.device_get((work.design, work.results))
    mesh = jax.make_mesh((cores,), ("populations",), devices=jax.devices("cpu"))
    sharded = jax.device_put(results, jax.NamedSharding(mesh, jax.P("populations")))

    def row(name: str, options: dict[str, int | str]) -> list[str]:
        decode = jax.jit(
            lambda x: cgt.decode(design, x, work.model, work.noise), compiler_options=options
        )
        one, many = race(lambda: decode(results), lambda: decode(sharded))
        rates = [f"{len(results) / timing.seconds:,.0f}" for timing in (one, many)]
        return [name, *rates, f"{one.seconds / many.seconds:.1f}"]

    return [row("none", {}), row("cgt.compiler_options()", cgt.compiler_options())]


def kernels() -> None:
    """Both kernels on 2,048 populations of noisy."""
    work = workloads.build("noisy", 2048)
    cpu, portable = cgt.LBP(kernel="cpu"), cgt.LBP(kernel="portable")
    timings = race(lambda: work.decode(cpu), lambda: work.decode(portable))
    rows = [
        [
            decoder.kernel,
            f"{2048 / timing.seconds:,.0f}",
            f"{work.error_rate(work.decode(decoder).calls):.3%}",
        ]
        for decoder, timing in zip((cpu, portable), timings, strict=True)
    ]
    print_table(["kernel", "populations/s", "members called wrongly"], rows)
