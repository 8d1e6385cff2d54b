"""A sweep as a whole: its grid, any search for the fewest tests, and any baseline."""

import functools
import os
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cgt_jax.base import checks
from cgt_jax.base.bisection import bisection
from cgt_jax.base.errors import UsageError
from cgt_jax.experiments import schema
from cgt_jax.experiments.baseline import RATIO, baselines_of, error_ratio
from cgt_jax.experiments.catalogue import label
from cgt_jax.experiments.cell import Cell
from cgt_jax.experiments.driver import Finished, Progress, Runner, open_runner, rows_of
from cgt_jax.experiments.grid import cells_of, parsed, stop_of, with_default_decoder, with_setting
from cgt_jax.experiments.tally import FEW_EVENTS, Stop, TargetRate

Row = dict[str, Any]


def sweep(
    spec: Mapping[str, Any],
    *,
    journal: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Row]:
    """Simulate every cell of a grid, and give one row for each. See ``docs/sweeps.md``.

    Args:
        spec: What a sweep file holds. Designs, decoders, algorithms and models may be objects.
        journal: A file that keeps finished chunks, so that the sweep can resume and grow.
        scheduler: The address of a Dask scheduler; by default this machine does the work.
        progress: Called now and then with the new trials that are done, and their total.

    Returns:
        One dictionary for each cell, with its parameters, counts, rates and 95% intervals.
    """
    checks.instance("spec", spec, Mapping, "a dictionary (io.read_sweep reads one from a file)")
    top = parsed(spec)
    solve = None if top.solve is None else schema.solve_of(top.solve)
    key = solve.key if solve else ""

    @functools.cache
    def grid(value: int) -> list[Cell]:
        return cells_of(with_setting(top, key, value) if solve else top)

    @functools.cache
    def cell(k: int, value: int) -> Cell:
        return with_default_decoder(grid(value)[k])

    low, high = solve.between if solve else (0, 0)
    if len(grid(low)) != len(grid(high)):  # which also refuses a bad end before any work
        raise UsageError(f"the cells at {key} = {low} and {high} differ in more than that")
    cells = [cell(k, high) for k in range(len(grid(high)))]
    baselines = _baselines(top, cells)
    found = [_Solution(high, high, high)] * len(cells)
    stop = stop_of(top)
    with open_runner(journal, scheduler, progress) as runner:
        if solve:
            varying = [k for k, x in enumerate(grid(low)) if x.parameters.get(key) == low]
            for k, solution in _solve(runner, cell, varying, solve, stop).items():
                found[k] = solution
        # A solved cell is compared with its baseline at its own number of tests.
        wanted = [(k, x.value or high) for k, x in enumerate(found)]
        rivals = {k: (j, wanted[k][1]) for k, j in enumerate(baselines) if j is not None}
        every = [*dict.fromkeys([*wanted, *rivals.values()])]
        done = dict(zip(every, runner.run([cell(*x) for x in every], stop), strict=True))
    rows = rows_of([done[x] for x in wanted])
    for k, row in enumerate(rows):
        if solve:
            ends = found[k] if k in varying else (row[key], None, None)
            row |= dict(zip((key, f"{key}_low", f"{key}_high"), ends, strict=True))
        if top.baseline is not None:
            ratio = error_ratio(done[wanted[k]].tally, done[rivals[k]].tally) if k in rivals else ()
            row |= dict.fromkeys(RATIO) | dict(zip(RATIO, ratio, strict=False))
    _warn_of_weak_intervals(rows)
    return rows


def _baselines(top: schema.Top, cells: Sequence[Cell]) -> list[int | None]:
    if top.baseline is None:
        return [None] * len(cells)
    wanted = {name: label(value) for name, value in top.baseline.items()}
    linked = [name for group in top.zip if {*group} & {*wanted} for name in group]
    return baselines_of([x.parameters for x in cells], [x.defaults for x in cells], wanted, linked)


class _Solution(NamedTuple):
    """The fewest that reach the target: by the rate itself, possibly, and surely."""

    value: int | None
    low: int | None
    high: int | None


def _solve(
    runner: Runner,
    cell: Callable[[int, int], Cell],
    cells: Sequence[int],
    solve: schema.Solve,
    stop: Stop,
) -> dict[int, _Solution]:
    """All cells' searches go in step. A number that is clearly off is left after a few chunks."""
    target = TargetRate(*solve.target)
    searches = {k: _search(solve.between[0], solve.between[1], target) for k in cells}
    asked = {k: next(search) for k, search in searches.items()}
    solutions = {}
    while asked:
        done = runner.run([cell(*x) for x in asked.items()], replace(stop, target=target))
        for k, finished in zip([*asked], done, strict=True):
            try:
                asked[k] = searches[k].send(finished)
            except StopIteration as end:
                solutions[k] = end.value
                del asked[k]
    if outside := [k for k, x in solutions.items() if x.high is None or x.low == solve.between[0]]:
        labels = cell(outside[0], solve.between[1]).parameters
        labels = {name: x for name, x in labels.items() if name != solve.key}
        warnings.warn(
            f"for {len(outside)} cells, such as {labels}, the fewest {solve.key} may lie outside "
            f"{solve.between}; widen that range",
            stacklevel=2,
        )
    return solutions


def _search(low: int, high: int, target: TargetRate) -> Generator[int, Finished, _Solution]:
    """Three bisections, each of which starts from what the earlier ones have seen."""
    verdicts: dict[int, tuple[bool, bool, bool]] = {}
    ends: list[int | None] = []
    for k in range(3):
        enough = min((x for x in verdicts if verdicts[x][k]), default=high + 1)
        search = bisection(max((x for x in verdicts if x < enough), default=low - 1), enough)
        try:
            value = next(search)
            while True:
                verdicts[value] = target.verdicts((yield value).tally)
                value = search.send(verdicts[value][k])
        except StopIteration as end:
            ends.append(end.value if end.value <= high else None)
    fewest, possibly, surely = ends
    # Chance can make the rate rise with the tests, and so put the three out of order.
    return _Solution(fewest, possibly, fewest and surely and max(surely, fewest))


def _warn_of_weak_intervals(rows: Sequence[Row]) -> None:
    if any(row["designs"] == 1 for row in rows):
        warnings.warn(
            "some cells used a single design, so their intervals hold for that design alone; "
            "raise trials or lower trials_per_design",
            stacklevel=3,
        )
    unsure = {
        name
        for row in rows
        for name, rate in row.items()
        if "effective_sample_size" in row and name.endswith("_rate") and rate is not None
        if row.get(f"{name}_low", 0) is None
    }
    if unsure:
        warnings.warn(
            f"some cells saw fewer than {FEW_EVENTS} events of {', '.join(sorted(unsure))}, which "
            "is too few for an interval under importance sampling; raise trials",
            stacklevel=3,
        )
