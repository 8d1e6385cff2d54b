"""``LBP.fast()`` beside the default, and other ways to call the decoder beside the usual one."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

import cgt_jax as cgt
from benchmarks import ct, workloads
from benchmarks.timing import print_table, race


def compare() -> None:
    """LBP.fast() over LBP(): its speed, its wrong calls, and its Brier score."""
    works = {name: workloads.build(name, 8192) for name in ("noisy", "threes", "twelves", "plate")}
    works["Ct values, 100 tests"] = usual = ct.build(100, 3, 384)
    twice = cgt.ProbabilisticModel(usual.model.community, 0.08, 0.8)
    works["at twice the prevalence"] = workloads.simulate(usual.design, twice, usual.noise, 384)
    rows = []
    for name, work in works.items():
        calls = [functools.partial(work.decode, x) for x in (cgt.LBP.fast(), cgt.LBP())]
        (ours, default), members = (
            race(*calls, repeats=1 if work.noise is usual.noise else 3),
            [np.asarray(x().members) for x in calls],
        )
        errors = [work.error_rate(x > 0.5) for x in members]
        briers = [np.mean((x - np.asarray(work.infected)) ** 2) for x in members]
        ratios = default.seconds / ours.seconds, errors[0] / errors[1], briers[0] / briers[1]
        rows.append([name, f"{len(members[0]) / ours.seconds:,.0f}", *(f"{x:.3f}" for x in ratios)])
    print_table(["workload", "populations/s", "speed", "errors", "Brier score"], rows)


def designs() -> None:
    """On noisy, with 16 designs of 128 populations each, under jit."""
    work, keys = workloads.build("noisy", 128), jax.random.split(jax.random.key(0), 16)
    stack = jax.vmap(lambda key: cgt.encoders.constant_column_weight(key, work.model, 200))(keys)
    inputs = (
        stack,
        jax.vmap(cgt.measure, (0, 0, None, None))(keys, stack, work.infected, work.noise),
    )

    def decode(design: cgt.Design, results: jax.Array) -> jax.Array:
        return cgt.decode(design, results, work.model, work.noise).member_logits

    def of_matrix(matrix: jax.Array, results: jax.Array) -> jax.Array:
        return decode(cgt.Design.from_matrix(matrix, max_pools_per_member=4), results)

    matrix = jnp.asarray(work.design.to_scipy().toarray())
    timings = race(
        functools.partial(jax.jit(jax.vmap(decode)), *inputs),
        functools.partial(jax.jit(lambda x: jax.lax.map(lambda one: decode(*one), x)), inputs),
        functools.partial(jax.jit(of_matrix), matrix, work.results),
        functools.partial(jax.jit(decode), work.design, work.results),
    )
    ratios = (f"{timings[k].seconds / timings[k + 1].seconds:.2f}" for k in (0, 2))
    print_table(["vmap over lax.map", "a traced matrix over its Design"], [[*ratios]])
