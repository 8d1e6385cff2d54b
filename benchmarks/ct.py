"""What Ct values gain over yes-or-no results, and what they cost."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import print_table, race

_POPULATIONS = 512
# Percentiles of 5,203 positive samples, from OncoRNALab/covidpooling. The two ends are ours.
_PERCENTILES = {0: 9, 1: 10.7, 10: 12.9, 25: 14.8, 50: 17, 75: 20.3, 90: 25.2, 99: 32.9, 100: 37}
_TAPESTRY = {8: 0.939, 12: 0.853, 17: 0.777}  # F1 of COMP with NNOMP, from Ghosh et al.


def realistic() -> cgt.CtAssay:
    values = np.interp(np.linspace(0, 100, 5000), [*_PERCENTILES], [*_PERCENTILES.values()])
    return cgt.CtAssay.from_samples(values, noise=0.5, limit=38.0, failure=0.01)


def build(tests: int, weight: int, populations: int = _POPULATIONS) -> workloads.Workload:
    """The population of noisy, read by the realistic assay."""
    work, assay = workloads.build("noisy", populations), realistic()
    design = cgt.encoders.doubly_regular(jax.random.key(1), work.model, tests, weight)
    ct = cgt.measure(jax.random.key(2), design, work.infected, assay)
    return work._replace(design=design, noise=assay, results=ct)


def _yes_or_no(work: workloads.Workload) -> workloads.Workload:
    return work._replace(noise=cgt.Noise(0.015), results=jax.numpy.isfinite(work.results))


def gain() -> None:
    """Members called wrongly in 512 populations of 200 families of 5, with realistic Ct values."""
    rows = []
    for tests, weight in (
        (60, 2),
        (70, 2),
        (80, 3),
        (100, 3),
        (120, 3),
        (140, 3),
        (160, 3),
        (200, 4),
    ):
        work = build(tests, weight)
        posterior = work.decode()
        ours, theirs = (work.error_rate(x.calls) for x in (posterior, _yes_or_no(work).decode()))
        expected = np.minimum(posterior.members, 1 - posterior.members).mean()
        rates = (f"{x:.3%}" for x in (theirs, ours, expected))
        rows.append([tests, *rates, f"{ours / theirs:.2f}", f"{posterior.converged.mean():.0%}"])
    print_table(["tests", "yes or no", "Ct values", "own estimate", "ratio", "converged"], rows)


def wrong_settings() -> None:
    """Errors with 100 tests under wrong settings of the assay, over those under the true ones."""
    work, true = build(100, 3), realistic()
    assumed = {"a normal distribution": cgt.CtAssay(true.mean, true.sd)}
    for name, values in {
        "mean": (13.0, 23.0),
        "sd": (2.5, 9.0),
        "noise": (0.25, 1.0),
        "failure": (0.001, 0.1),
    }.items():
        assumed |= {f"{name} = {x}": dataclasses.replace(true, **{name: x}) for x in values}  # type: ignore[arg-type]
    least = work.error_rate(work.decode().calls)
    errors = {k: work.error_rate(work._replace(noise=x).decode().calls) for k, x in assumed.items()}
    print_table(["assumed", "errors"], [[k, f"{x / least:.2f}"] for k, x in errors.items()])


def tapestry() -> None:
    """Mean F1 on Tapestry's benchmark: Kirkman's 45 x 105, uniform loads, 1,000 trials."""
    rng, design = np.random.default_rng(0), cgt.encoders.kirkman_triples(None, 105, 45)
    matrix, rows = design.to_scipy().toarray(), []
    samples = 20 - np.log2(rng.uniform(2**-15, 1, 10_000))
    assay = cgt.CtAssay.from_samples(samples, 0.1 * np.log2(1.95), limit=45.0, failure=0.0)
    for k, theirs in _TAPESTRY.items():
        infected = rng.permuted(np.tile(np.arange(105) < k, (1000, 1)), axis=1)
        totals = (infected * rng.uniform(2**-15, 1, infected.shape)) @ matrix.T
        with np.errstate(divide="ignore"):
            ct = 20 - np.log2(totals / matrix.sum(1) * 1.95 ** rng.normal(0, 0.1, totals.shape))
        inputs = design, ct, cgt.IndependentModel(105, k / 105), assay
        calls = np.array([cgt.decode(*inputs, x).calls for x in (cgt.LBP(), cgt.LBP.fast())])
        f1 = 2 * (calls & infected).sum(2) / (calls.sum(2) + k)
        margin = 1.96 * f1[0].std() / len(infected) ** 0.5
        rows.append([k, theirs, *(f"{x:.3f}" for x in (*f1.mean(1), margin))])
    print_table(["infected", "Tapestry", "LBP()", "LBP.fast()", "95% margin"], rows)


def speed() -> None:
    """With 100 tests: a pass over a portable yes-or-no pass, and the decoding rate."""
    work, fixed, rows = build(100, 3, 384), cgt.LBP(10, 0.0, kernel="portable"), []
    for levels in (12, 24):
        with_levels = work._replace(noise=dataclasses.replace(realistic(), levels=levels))
        ours, theirs, whole = race(
            lambda with_levels=with_levels: with_levels.decode(fixed),  # type: ignore[misc]
            lambda: _yes_or_no(work).decode(fixed),
            with_levels.decode,
            repeats=1,
        )
        rows.append([levels, f"{ours.seconds / theirs.seconds:.1f}", f"{384 / whole.seconds:.0f}"])
    print_table(["levels", "cost of a pass", "populations/s"], rows)
