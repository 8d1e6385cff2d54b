"""The entry point of Monte-Carlo sweeps."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

from cgt_jax.base import checks
from cgt_jax.decoders.default import pools_relatives
from cgt_jax.experiments.run.cell import Cell, NonAdaptive
from cgt_jax.experiments.run.driver import Progress, naming, run_cells
from cgt_jax.experiments.spec.grid import expand
from cgt_jax.models.base import prior_of


def sweep(
    spec: Mapping[str, Any],
    *,
    journal: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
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
    cells, stop = expand(spec)
    _warn_of_relatives(cells)
    rows = run_cells(cells, stop, journal, scheduler, progress)
    if any(row["designs"] == 1 for row in rows):
        warnings.warn(
            "some cells used a single design, so their intervals hold for that design alone; "
            "raise trials or lower trials_per_design",
            stacklevel=2,
        )
    return rows


def _warn_of_relatives(cells: list[Cell]) -> None:
    """A sweep's default decoder is LBP for every design, so that its journals resume."""
    seen = set()
    for cell in cells:
        own = cell.strategy
        if not isinstance(own, NonAdaptive) or "decoder" in cell.parameters:
            continue
        if (
            kind := (id(own.encoder), repr(own.settings), own.tests, prior_of(own.prior).community)
        ) in seen:
            continue
        seen.add(kind)
        with naming(cell.parameters):
            design = own.first_design(cell.seed, cell.noise)
        if design is not None and pools_relatives(design, own.prior):
            warnings.warn(
                f"the design {cell.parameters['design']} pools relatives together, where the "
                'default decoder, LBP, can miss a positive household; set decoder = "family-bp", '
                'or "mcmc" for Ct values and overlapping groups',
                stacklevel=3,
            )
            return
