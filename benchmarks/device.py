"""Is the decoder right on this device, and how fast? ``python -m benchmarks device --out FILE``.

Each step runs in a process of its own, so that one that hangs or crashes costs only its own row.
"""

from __future__ import annotations

import argparse
import functools
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cgt_jax as cgt
from benchmarks import ct, textbook, workloads
from benchmarks.timing import print_table, race

_SECONDS, _STEP_SECONDS = 460, 100
_CHECKED = 32
_PROBABILITY_GAP, _GRADIENT_GAP = 0.01, 0.02
_LARGE_BATCH, _SMALL_BATCH = 2**20, 2**12
_LARGE_BYTES = 24e9  # for the log-odds, their copy and the tiles of so many populations
_DEFAULTS = {"noisy": "LBP", "families": "FamilyBP", "Ct values": "LBP"}


class Row(NamedTuple):
    step: str
    result: str
    verdict: str = ""
    value: float | None = None


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks device", description=__doc__)
    parser.add_argument("--out", type=Path, help="a JSON file, written again after each step")
    parser.add_argument("--short", action="store_true", help="only yes-or-no results, at one size")
    options = parser.parse_args(arguments)
    run = functools.partial(within, time.monotonic() + _SECONDS)
    platform, device = run(_describe)
    print(device, end="\n\n", flush=True)
    rows = []
    for name, step in _steps(run, platform, options.short):
        try:
            rows.append(Row(name, *step()))
        except Exception as error:  # whatever a new device raises is this command's finding
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
            rows.append(Row(name, cause, "not finished"))
        print(f"{name}: {rows[-1].result}", file=sys.stderr, flush=True)
        if options.out:
            figures = {"device": device, "rows": [row._asdict() for row in rows]}
            options.out.write_text(json.dumps(figures, indent=1))
    print_table(["step", "result", "verdict"], [row[:3] for row in rows])
    if any(row.verdict in ("WRONG", "not finished") for row in rows):
        sys.exit(1)


def within(deadline: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a new process, which is killed at the end of the step's time or of the whole."""
    seconds = min(_STEP_SECONDS, deadline - time.monotonic())
    if seconds <= 0:
        raise TimeoutError("no time was left")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            raise TimeoutError(f"no answer in {seconds:.0f} s") from None


def _steps(
    run: Callable[..., Any], platform: str, short: bool
) -> Iterator[tuple[str, Callable[[], tuple[Any, ...]]]]:
    names = [*_DEFAULTS][: 2 if short else 3]
    for name in names:
        check = functools.partial(_check, run, _members, name, _PROBABILITY_GAP)
        yield f"{_DEFAULTS[name]} on {name}, against float64", check
    if not short:
        check = functools.partial(_check, run, _gradient, "noisy", _GRADIENT_GAP)
        yield "a gradient on noisy, against float64", check
        yield "2^20 populations, against small batches", functools.partial(run, _large_batch)
    sizes = (2048, 1, 256) if platform == "cpu" else (32_768, 1, 1024, 262_144)
    for size in sizes[: 1 if short else None]:
        for name in names if size == sizes[0] else names[:1]:
            populations = max(1, size // (32 if name == "Ct values" else 1))
            step = f"{_DEFAULTS[name]} on {name}, in batches of {populations:,}"
            yield step, functools.partial(run, _speed, name, populations)


def _describe() -> tuple[str, str]:
    device = jax.devices()[0]
    return device.platform, f"JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} cores"


def _build(name: str, populations: int) -> workloads.Workload:
    if name == "Ct values":
        return ct.build(100, 3, populations)
    return workloads.build(name, populations)


def _check(
    run: Callable[..., Any], answer: Callable[..., Any], name: str, most: float
) -> tuple[str, str, float]:
    work, found = run(_on_device, answer, name)
    return compare(found, run(_in_float64, answer, work), most)


def compare(found: np.ndarray, wanted: np.ndarray, most: float) -> tuple[str, str, float]:
    """Rows of NaN in ``wanted`` did not converge, so rounding decides them. Others must agree."""
    kept = ~np.isnan(wanted).any(1) & ~np.isnan(found).all(1)
    gap = float(np.abs(found - wanted)[kept].max()) if kept.mean() > 0.5 else np.inf
    return f"largest difference {gap:.0e}", "right" if gap <= most else "WRONG", gap


def _on_device(answer: Callable[..., Any], name: str) -> Any:
    work = _build(name, _CHECKED)
    return jax.device_get(work), np.asarray(answer(work))


def _in_float64(answer: Callable[..., Any], work: workloads.Workload) -> np.ndarray:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    work = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, work)
    return np.asarray(answer(work))


def _members(work: workloads.Workload) -> jax.Array:
    posterior = work.decode()
    return jnp.where(posterior.converged[:, None], posterior.members, jnp.nan)


def _gradient(work: workloads.Workload) -> jax.Array:
    """The logs of the slopes, in q and p, of the expected cases; so their gaps are relative."""

    def cases(model: cgt.ProbabilisticModel) -> jax.Array:
        return work._replace(model=model).decode().members.sum()

    return jnp.log(jnp.abs(jnp.stack(jax.tree.leaves(jax.grad(cases)(work.model)))))[None]


def _large_batch() -> tuple[Any, ...]:
    """Its messages number more than an int32 can index."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if stats.get("bytes_limit", 0) < _LARGE_BYTES:
        return (f"needs an accelerator with {_LARGE_BYTES / 1e9:.0f} GB", "skipped")
    work = _build("noisy", _SMALL_BATCH)
    small = _members(work)
    results = jnp.tile(work.results, (_LARGE_BATCH // _SMALL_BATCH, 1))
    large = work._replace(results=results).decode().members.reshape(-1, *small.shape)
    farthest = jnp.where(large.max(0) - small > small - large.min(0), large.max(0), large.min(0))
    return compare(np.asarray(farthest), np.asarray(small), _PROBABILITY_GAP)


def _speed(name: str, populations: int) -> tuple[str, str, float]:
    work = _build(name, populations)
    calls: list[Callable[[], Any]] = [work.decode]
    if name == "noisy":
        calls.append(functools.partial(textbook.decoder(work), work.results))
    ours, *baseline = race(*calls, repeats=1)
    rate = populations / ours.seconds
    result = f"{rate:,.0f} populations/s, after {ours.compile_seconds:.0f} s of compiling"
    if baseline:
        result += f"; {baseline[0].seconds / ours.seconds:.1f} times the textbook kernel"
    return result, "", rate
