"""Screening over time: its speed, memory and GPU program, and what targeting gains."""

from __future__ import annotations

import dataclasses
import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

import cgt_jax as cgt
from benchmarks import gpu, release, screening_baseline
from benchmarks.hlo import Program
from benchmarks.study import command_seconds
from benchmarks.timing import FIGURES, in_new_process, peak_megabytes, print_table, race
from cgt_jax.adaptive import Dorfman
from cgt_jax.base import batch
from cgt_jax.plots.style import save
from cgt_jax.screening import Epidemic, LinearCourse, Outcome, Policy, Rota, Targeted
from cgt_jax.screening.simulate import total

ASSAY = cgt.CtAssay(noise=0.04, limit=35.4, failure=0.0)
_HOUSEHOLD_SIZES = 0.27, 0.35, 0.15, 0.14, 0.06, 0.02, 0.01  # the shares of sizes 1 to 7


class Town(NamedTuple):
    homes: cgt.Community
    hazards: csr_array

    @classmethod
    def published(cls) -> Town:
        """That of ``docs/published.md``; without its data, a random one of the same size."""
        if not (folder := os.environ.get("CGT_REAL_DATA")):
            print("CGT_REAL_DATA is not set, so this is a random town, not the published one.\n")
            return cls.random(10_000)
        network = np.load(Path(folder) / "town" / "network.npz")
        return cls.of(network["households"], network["contacts"])

    @classmethod
    def random(cls, people: int, others: float = 7.5) -> Town:
        """Households, and so many ``others`` as a person's further contacts on average."""
        random = np.random.default_rng(0)
        sizes = 1 + random.choice(7, people, p=_HOUSEHOLD_SIZES)
        labels = np.repeat(np.arange(people), sizes)[:people]
        pairs = [random.integers(0, people, (int(people * others / 2), 2))]
        for apart in range(1, 7):
            first = np.flatnonzero(labels[apart:] == labels[:-apart])
            pairs.append(np.stack([first, first + apart], 1))
        unique = np.unique(np.sort(np.concatenate(pairs)), axis=0)
        return cls.of(labels, unique[unique[:, 0] != unique[:, 1]])

    @classmethod
    def of(cls, labels: np.ndarray, pairs: np.ndarray) -> Town:
        """The hazards of ``Epidemic.from_contacts``, as a matrix that the baseline can use too."""
        targets, sources = np.concatenate([pairs, pairs[:, ::-1]]).T
        weights = np.where(labels[targets] == labels[sources], 10.0, 1.0)
        values = 0.2 * weights**2 / np.bincount(targets, weights)[targets]
        hazards = csr_array((values, (targets, sources)), shape=(labels.size,) * 2)
        return cls(cgt.Community.from_labels(labels), hazards)

    def rota(self, every: int) -> Rota:
        return Rota(every, Dorfman(10, community=self.homes))


def _run(epidemic: Epidemic, policy: Policy | None, **settings: int) -> Outcome:
    return cgt.screening.run(jax.random.key(0), epidemic, policy, ASSAY, **settings)  # type: ignore[arg-type]


def speed() -> None:
    """64 runs of 100 days in a town of 10,000, with pools of 10, beside NumPy and SciPy."""
    town, rows = Town.published(), []
    epidemic = Epidemic(town.hazards)
    shuffled = np.random.default_rng(0).permutation(10_000).reshape(5, -1, 10)
    by_household = functools.partial(screening_baseline.household_pools, town.homes.labels, size=10)
    cases = [(f"households, every {k}", town.rota(k), by_household(k)) for k in (1, 5, 7)]
    for name, policy, pools in (*cases, ("random, every 5", Rota(5, Dorfman(10)), [*shuffled])):
        ours, baseline = race(
            functools.partial(_run, epidemic, policy),
            functools.partial(screening_baseline.run, 0, town.hazards, pools),
        )
        times = [f"{timing.seconds / 64 * 1e3:.1f}" for timing in (ours, baseline)]
        ratio = baseline.seconds / ours.seconds
        rows.append([name, *times, f"{ratio:.1f}", f"{ours.compile_seconds:.1f}"])
    (ours,) = race(functools.partial(_run, epidemic, Targeted(town.homes, 160, 10)), repeats=2)
    rows.append(["targeted", f"{ours.seconds / 64e-3:.0f}", "", "", f"{ours.compile_seconds:.1f}"])
    print_table(["policy", "ms a run", "baseline", "times as fast", "compilation, s"], rows)


def scaling() -> None:
    """A rota every 5 days in random towns; 64 runs of 100 days, unless the row says otherwise."""
    large = Town.random(100_000)
    cases = {
        "100,000 people": (large, {}),
        "10,000 people": (Town.random(10_000), {}),
        "50,000 people": (Town.random(50_000), {}),
        "twice the contacts": (Town.random(100_000, 17.5), {}),
        "twice the days": (large, {"days": 200}),
        "twice the runs": (large, {"runs": 128}),
    }
    calls: dict[str, Callable[[], object]] = {
        name: functools.partial(_run, Epidemic(town.hazards), town.rota(5), **settings)
        for name, (town, settings) in cases.items()
    }
    for name in ("100,000 people", "10,000 people"):
        homes, hazards = cases[name][0]
        pools = screening_baseline.household_pools(homes.labels, 5, 10)
        calls[f"baseline, {name}"] = functools.partial(screening_baseline.run, 0, hazards, pools)
    seconds = [timing.seconds for timing in race(*calls.values())]
    rows = [
        [name, f"{x:.2f}", f"{x / seconds[0]:.2f}"] for name, x in zip(calls, seconds, strict=True)
    ]
    print_table(["case", "seconds", "over the first"], rows)
    peaks = [[f"{runs:,}", f"{in_new_process(_peak, runs):.0f}"] for runs in (256, 1024, 8192)]
    print_table(["runs of 10,000 people", "peak MB"], peaks)


def _peak(runs: int) -> float:
    town = Town.random(10_000)
    jax.block_until_ready(_run(Epidemic(town.hazards), town.rota(5), runs=runs))
    return peak_megabytes()


def morning() -> None:
    """``cgt today`` from an empty cache, after a year in which 2,000 people were pooled daily."""
    people = np.arange(2000)
    pools = people // 10
    random = np.random.default_rng(0)
    rows = ["date,pool,sample,result"]
    for date in np.arange("2026-01-01", "2027-01-01", dtype="datetime64[D]"):
        cases = random.random(people.size) < 0.001
        positive = np.isin(pools, pools[cases])
        results = np.where(positive, "27.5", "negative")
        rows += [f"{date},{pools[k]},s{k},{results[k]}" for k in people]
        own_results = np.where(cases, "24.2", "negative")
        rows += [f"{date},retest {k},s{k},{own_results[k]}" for k in people[positive]]
    roster = ["sample,household,class", *(f"s{k},h{k // 4},c{k % 80}" for k in people)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "history.csv").write_text("\n".join(rows))
        (folder / "roster.csv").write_text("\n".join(roster))
        command = (
            "today --roster roster.csv --history history.csv --date 2027-01-01 --course peaked "
            "--r0 1.5 --pools 40 --pool-size 10 --out sheet.csv --risk risk.csv"
        )
        seconds = command_seconds(release.ROOT, folder, command.split())
    print_table(["rows of history", "seconds"], [[f"{len(rows) - 1:,}", f"{seconds:.0f}"]])


def gpu_program() -> None:
    """512 runs in a town of 10,000, compiled for an A100. Nothing is timed."""
    if not gpu.has_plugin():
        print("The counts need the cuda extra, though no GPU.\n")
        return
    header = "policy", "launches a day", "bytes a person and day", "scatters of floats", "GB"
    print_table(header, [in_new_process(_counts, name) for name in ("none", "rota", "targeted")])


def _counts(name: str) -> list[str]:
    device, town, runs = gpu.describe_a100(), Town.published(), 512
    policy = {"none": None, "rota": town.rota(5), "targeted": Targeted(town.homes, 160, 10)}[name]

    parts = jax.random.key(0), Epidemic(town.hazards), policy, ASSAY
    # The difference between 24 and 12 days leaves out the set-up.
    functions = [functools.partial(cgt.screening.run, days=days, runs=runs) for days in (24, 12)]
    with batch.assuming("gpu"):
        programs = [gpu.compile_for(device, function, *parts) for function in functions]
    long, short = (Program(program.as_text()) for program in programs)
    launches, traffic = (
        np.sum([(n, n * size) for _, n, size in long.launches()], 0)
        - np.sum([(n, n * size) for _, n, size in short.launches()], 0)
    ) / 12
    return [
        name,
        f"{launches:.0f}",
        f"{traffic / (runs * town.homes.n_members):.0f}",
        str(sum(scatter.shape.startswith("f") for scatter, _ in long.scatters())),
        f"{programs[0].memory_analysis().temp_size_in_bytes / 1e9:.1f}",
    ]


def targeting() -> None:
    """Infections against tests in a town of 10,000, over 100 days: means of 256 runs."""
    town = Town.published()
    epidemic, homes = Epidemic(town.hazards), town.homes
    budgets = 120, 140, 160, 200, 250, 330
    policies: dict[str, dict[str, Policy]] = {
        "rota by household": {f"every {k} days": town.rota(k) for k in (10, 8, 7, 6, 5, 4, 3)},
        "targeted, knowing households": {f"{k} pools": Targeted(homes, k, 10) for k in budgets},
        "targeted, knowing all contacts": {
            f"{k} pools": Targeted(homes, k, 10, model=epidemic) for k in budgets
        },
    }
    outcomes = {
        name: {setting: _run(epidemic, policy, runs=256) for setting, policy in curve.items()}
        for name, curve in policies.items()
    }
    rows = [
        [name, setting, total(outcome.infections), total(outcome.tests)]
        for name, curve in outcomes.items()
        for setting, outcome in curve.items()
    ]
    print_table(["policy", "setting", "infections", "tests"], rows)

    figure = cgt.plots.screening(outcomes)
    figure.axes[1].remove()  # nineteen daily curves show nothing
    figure.axes[0].set_subplotspec(figure.add_gridspec()[0])
    figure.axes[0].set_ylim(2000, None)
    figure.axes[0].legend(frameon=False, loc="upper right")
    for marker in figure.axes[0].lines:
        if marker.get_marker() != "None":
            marker.set_marker("o")
    figure.set_size_inches(6.4, 4)
    save(figure, FIGURES / "screening.png")


def wrong_course() -> None:
    """Targeted, at 160 pools of 10 a day, if it believes in another course than the true one."""
    town, true = Town.published(), LinearCourse()
    durations, levels = np.asarray(true.durations), np.asarray(true.levels)
    beliefs = {
        "the true course": true,
        "every phase a third shorter": dataclasses.replace(true, durations=durations * 2 / 3),
        "every phase half as long again": dataclasses.replace(true, durations=durations * 1.5),
        "a peak 100 times as high": dataclasses.replace(true, levels=levels + 2 * (levels == 6)),
        "a peak 10 times as low": dataclasses.replace(true, levels=levels - (levels == 6)),
    }
    rows = []
    for name, course in beliefs.items():
        model = Epidemic.from_groups(town.homes, 0.5, course=course)
        outcome = _run(Epidemic(town.hazards), Targeted(town.homes, 160, 10, model=model), runs=256)
        rows.append([name, total(outcome.infections), total(outcome.tests)])
    print_table(["it believes in", "infections", "tests"], rows)
