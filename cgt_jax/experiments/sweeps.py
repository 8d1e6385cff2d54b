"""The entry point of Monte-Carlo sweeps."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from cgt_jax.base import checks
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.experiments.cell import Cell
from cgt_jax.experiments.driver import Progress, naming, run_cells
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.tally import FEW_EVENTS


def sweep(
    spec: Mapping[str, Any],
    *,
    journal: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    recompute_suspect: bool = False,
) -> list[dict[str, Any]]:
    """Simulate every cell of a grid, and give one row for each. See ``docs/sweeps.md``.

    Args:
        spec: What a sweep file holds. Designs, decoders, algorithms and models may be objects.
        journal: A file that keeps finished chunks, so that the sweep can resume and grow.
        scheduler: The address of a Dask scheduler; by default this machine does the work.
        progress: Called now and then with the new trials that are done, and their total.
        recompute_suspect: Compute afresh the cells whose counts in the journal are known to be
            unreliable. By default those are used, with a warning and a note in their rows.

    Returns:
        One dictionary for each cell, with its parameters, counts, rates and 95% intervals.
    """
    checks.instance("spec", spec, Mapping, "a dictionary (io.read_sweep reads one from a file)")
    cells, stop = expand(spec)
    rows = run_cells(
        [*map(_with_default_decoder, cells)], stop, journal, scheduler, progress, recompute_suspect
    )
    if any(row["designs"] == 1 for row in rows):
        warnings.warn(
            "some cells used a single design, so their intervals hold for that design alone; "
            "raise trials or lower trials_per_design",
            stacklevel=2,
        )
    weighted = [row for row in rows if "effective_sample_size" in row]
    if unsure := sorted({name for row in weighted for name in _without_interval(row)}):
        warnings.warn(
            f"some cells saw fewer than {FEW_EVENTS} events of {', '.join(unsure)}, which is too "
            "few for an interval under importance sampling; raise trials",
            stacklevel=2,
        )
    return rows


def _without_interval(row: dict[str, Any]) -> list[str]:
    rates = (name for name in row if name.endswith("_rate") and f"{name}_low" in row)
    return [name for name in rates if row[name] is not None and row[f"{name}_low"] is None]


def _with_default_decoder(cell: Cell) -> Cell:
    """A cell that names no decoder has been built with LBP, and with any settings for it."""
    strategy = cell.strategy
    if "decoder" not in cell.defaults or "schedule" in cell.parameters:  # which only LBP has
        return cell
    with naming(cell.parameters):
        if not isinstance(strategy.default_decoder(cell.seed, cell.noise), FamilyBP):
            return cell
        names = {field.name for field in fields(FamilyBP)} & set(cell.parameters)
        decoder = FamilyBP(**{name: getattr(strategy.decoder, name) for name in names})
    defaults = cell.defaults | {"decoder": "family-bp"}
    return replace(cell, strategy=replace(strategy, decoder=decoder), defaults=defaults)
