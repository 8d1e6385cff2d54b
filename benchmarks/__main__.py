"""Run the benchmarks on the default device: ``python -m benchmarks [NAME ...]``."""

from __future__ import annotations

import importlib
import os
import sys

# Benchmarks start processes of their own, which must find room on an accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

# A module is imported when it runs, so that ``device`` needs only what ``make run`` installs.
SUITE = {
    "accuracy": "decoder.accuracy",
    "households": "households.accuracy",
    "households-rule": "households.rule",
    "households-speed": "households.speed",
    "corrections": "corrections.compare",
    "speed": "decoder.speed",
    "fast": "fast.compare",
    "many-designs": "fast.designs",
    "release": "release.compare",
    "release-families": "release.families",
    "kernels": "transformations.kernels",
    "vmap": "transformations.vmap",
    "sharding": "transformations.sharding",
    "memory": "decoder.memory",
    "ragged": "scale.ragged",
    "city": "scale.city",
    "compilation": "scale.compilation",
    "fusions": "compiling.fusions",
    "parts": "compiling.parts",
    "gpu-program": "gpu.program",
    "gpu-designs": "gpu.designs",
    "gpu-sweep": "gpu.sweep",
    "gpu-screening": "screening.gpu_program",
    "networks": "networks.accuracy",
    "networks-speed": "networks.speed",
    "partitions": "networks.partitions",
    "pgmax": "rival.compare",
    "adaptive": "adaptive.speed",
    "gradient": "gradient.cost",
    "sweep": "sweep.speed",
    "study": "study.compare",
    "importance": "sweep.importance",
    "sweep-shapes": "sweep.shapes",
    "sweep-counts": "sweep.counts",
    "sweep-memory": "sweep.memory",
    "pair-list": "files.pair_list",
    "ct": "ct.gain",
    "ct-settings": "ct.wrong_settings",
    "ct-speed": "ct.speed",
    "tapestry": "ct.tapestry",
    "optimized": "designs.gain",
    "optimized-speed": "designs.speed",
    "designs": "designs.table",
    "design-search": "designs.search",
    "rounds": "adaptive.rounds",
    "screening": "screening.speed",
    "screening-scale": "screening.scaling",
    "screening-today": "screening.morning",
    "screening-targeted": "screening.targeting",
    "screening-wrong-course": "screening.wrong_course",
    "overview": "overview.figure",
    "gains": "quality.gains",
    "wrong-priors": "quality.wrong_priors",
    "mcmc": "quality.against_mcmc",
}

if __name__ == "__main__":
    names = sys.argv[1:] or [*SUITE]
    if names[0] == "device":
        sys.exit(importlib.import_module("benchmarks.device").main(names[1:]))
    if unknown := [name for name in names if name not in SUITE]:
        sys.exit(f"{unknown[0]} is no benchmark; choose from device, {', '.join(SUITE)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    for name in names:
        module, function = SUITE[name].split(".")
        benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), function)
        print(f"## {name}\n\n{benchmark.__doc__}\n", flush=True)
        benchmark()
        jax.clear_caches()  # a process can map only so many executables
