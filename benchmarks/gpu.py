"""The program that XLA builds for an NVIDIA A100, which need not be there. Nothing is timed."""

from __future__ import annotations

import functools
import importlib.util
import math
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import cgt_jax as cgt
from benchmarks import ct, workloads
from benchmarks.hlo import Program
from benchmarks.sweep import noisy_sweep
from benchmarks.timing import in_new_process, print_table, race
from cgt_jax.base import batch
from cgt_jax.bp.graph import longest_pool
from cgt_jax.bp.inputs import Inputs, check_inputs
from cgt_jax.bp.propagation import prepare
from cgt_jax.decoders.catalogue import DECODERS
from cgt_jax.experiments.cell import steps_of
from cgt_jax.experiments.compiled import Trace
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.program import Program as Step
from cgt_jax.models.base import prior_of

POPULATIONS = 4096

_CASES = [
    ("lbp", "noisy"),
    *(("family-bp", name) for name in ("families", "mixed", "blocks")),
    ("lbp-fast", "Ct values"),
]

_A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100"
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: 2039000000000 device_memory_size: 85056290816
}
"""


def program() -> None:
    """What belief propagation does on 4,096 populations, compiled for an A100."""
    if has_plugin():
        columns = [in_new_process(_counts, *case) for case in _CASES]
        header = ["count", *(f"{decoder}, {name}" for decoder, name in _CASES)]
        print_table(
            header, [[row[0][0], *(x[1] for x in row)] for row in zip(*columns, strict=True)]
        )
    else:
        print("The counts need the cuda extra, though no GPU.\n")
    print_table(["populations in a tile", "time over that of the useful passes"], [_waiting()])


def sweep() -> None:
    """One launch of a sweep of noisy, compiled for an A100."""
    if has_plugin():
        print_table(["count", "value"], in_new_process(_launch))
    else:
        print("The counts need the cuda extra, though no GPU.\n")


def designs() -> None:
    """Working memory of vmap over 64 designs of 4,096 populations, for a device of 16 GiB."""
    if has_plugin():
        print_table(["GB"], [[in_new_process(_designs)]])
    else:
        print("The count needs the cuda extra, though no GPU.\n")


def _designs() -> str:
    device, work = describe_a100(), workloads.build("noisy", POPULATIONS)
    stacks = jax.tree.map(lambda x: np.broadcast_to(x, (64, *x.shape)), (work.design, work.results))
    mapped = jax.vmap(lambda design, y: cgt.decode(design, y, work.model, work.noise).member_logits)
    return f"{compile_for(device, mapped, *stacks).memory_analysis().temp_size_in_bytes / 1e9:.1f}"


def has_plugin() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def _launch() -> list[list[str]]:
    (device,) = describe_a100().device_set
    program = Step(expand(noisy_sweep(10**6))[0][0], {})
    traces: list[Trace] = []
    for step in steps_of(program.cell):
        traces.append(Trace.of(step, program.cell.chunk_size, traces, {})[0])
    compiled: Any = traces[-1].lower([device], program.launch_size("gpu"), together=True).compile()
    text, populations = compiled.as_text(), np.prod(compiled.out_info[0].shape[:-1])
    # The widest array of messages shows how many populations really run side by side.
    shapes = {tuple(map(int, x.split(","))) for x in re.findall(r"f32\[([\d,]+)\]", text)}
    widest = max(map(math.prod, shapes)) // int(program.cell.members)
    return [
        ["populations in a launch", f"{populations:,}"],
        ["the largest array of floats, over the members", f"{widest:,}"],
        ["working memory, GB", f"{compiled.memory_analysis().temp_size_in_bytes / 1e9:.1f}"],
    ]


def describe_a100() -> jax.sharding.Sharding:
    """An A100 to compile for. Call it before anything else in the process has used JAX."""
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    topology = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for(device: jax.sharding.Sharding, function: Callable[..., Any], *values: Any) -> Any:
    def described(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=device)

    return jax.jit(function).lower(*jax.tree.map(described, values)).compile()


def _counts(decoder_name: str, name: str) -> list[list[str]]:
    device = describe_a100()
    kind: Any = DECODERS[decoder_name]
    work = (
        ct.build(100, 3, POPULATIONS) if name == "Ct values" else workloads.build(name, POPULATIONS)
    )

    def compiled(decoder: cgt.LBP | cgt.FamilyBP) -> Program:
        function = functools.partial(cgt.decode, work.design, decoder=decoder)
        return Program(
            compile_for(device, function, work.results, work.model, work.noise).as_text()
        )

    def passes(count: int) -> Program:
        """One tile in a loop of known length, which the decoder's own is not."""
        evidence = check_inputs(work.design, work.results, work.model, work.noise, None).evidence
        prior = prior_of(work.model)
        propagation, shared, inputs = prepare(kind(), work.design, Inputs(evidence, prior))
        propagation = propagation.changed(longest=longest_pool(work.design, prior, kind().blocks))

        def run(shared: Any, flat: Inputs) -> Any:
            algorithm, tile = (
                propagation.passes("accelerator", shared, flat),
                jax.tree.map(jnp.transpose, flat),
            )
            factors = algorithm.factors(tile)

            def one_pass(k: jax.Array, state: Any) -> Any:
                return algorithm.step(factors, state, k, tile.controls.weight(k))

            return jax.lax.fori_loop(0, count, one_pass, algorithm.start(factors, POPULATIONS))

        return Program(
            compile_for(device, run, shared, batch.flatten(inputs, (POPULATIONS,))).as_text()
        )

    # The difference between 24 and 12 fixed passes leaves out the set-up.
    long, short = ([*passes(n).launches()] for n in (24, 12))
    launches = (sum(n for _, n, _ in long) - sum(n for _, n, _ in short)) / 12
    traffic = (sum(n * x for _, n, x in long) - sum(n * x for _, n, x in short)) / 12
    edges = POPULATIONS * int(work.design.pool_sizes.sum())
    whole = compiled(kind())
    scatters = [*whole.scatters()]
    body, waits = whole.heaviest_loop()  # two passes and their test of convergence
    as_run = [*whole.launches(body)]
    return [
        ["bytes for one edge in one pass", f"{traffic / edges:.1f}"],
        ["launches in one pass", f"{launches:.0f}"],
        ["bytes as it runs, with its test", f"{sum(n * x for _, n, x in as_run) / edges / 2:.1f}"],
        ["launches as it runs", f"{sum(n for _, n, _ in as_run) / 2:.0f}"],
        ["waits of the host in two passes", str(waits)],
        ["scatters of floats", str(sum(x.shape.startswith("f") for x, _ in scatters))],
        [
            "scatters with a custom combiner",
            str(sum(combiner != ["add"] for _, combiner in scatters)),
        ],
    ]


def _waiting() -> list[str]:
    """One tile holds the whole batch. The cost of a pass comes from a run of fixed passes."""
    work = workloads.build("noisy", POPULATIONS)
    stopping = cgt.LBP(kernel="portable", tile=POPULATIONS)
    fixed = cgt.LBP(8, 0.0, kernel="portable", tile=POPULATIONS)
    real, ideal = race(lambda: work.decode(stopping), lambda: work.decode(fixed))
    useful = ideal.seconds * float(work.decode(stopping).iterations.mean()) / 8
    return [f"{POPULATIONS:,}", f"{real.seconds / useful:.2f}"]
