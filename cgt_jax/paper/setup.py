"""The paper's communities and regimes, and running cells that are labelled for its figures."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cgt_jax.experiments.run.cell import Cell
from cgt_jax.experiments.run.driver import Progress, Stop, run_cells
from cgt_jax.experiments.spec.grid import expand

Row = dict[str, Any]
T = TypeVar("T")

COMMUNITIES = {1: {"families": 200, "size": 5}, 2: {"families": 20, "size": 50}}
PREVALENCE = {"sparse": 0.032, "linear": 0.1}


class Effort(NamedTuple):
    trials: int
    quick: bool = False
    journal: Path | None = None
    progress: Progress | None = None

    def thin(self, grid: Sequence[T]) -> Sequence[T]:
        """A whole grid, or in quick mode its ends."""
        return [grid[0], grid[-1]] if self.quick else grid

    def run(self, cells: Sequence[Cell]) -> list[Row]:
        return run_cells(cells, Stop(self.trials), self.journal, progress=self.progress)


def cell(
    panel: str, line: str, population: Row, model: Row, strategy: Row, miss: float = 0.0
) -> Cell:
    """The cell that gives one point of a ``line`` in a figure's ``panel``."""
    spec = {"population": population, "model": model, "strategy": strategy}
    spec["noise"] = {"false_negative": miss}
    (only,), _ = expand(spec | {"trials": 1, "trials_per_design": 64})
    return dataclasses.replace(only, parameters={"panel": panel, "line": line} | only.parameters)


def calculated(panel: str, line: str, **values: Any) -> Row:
    """A point that comes from a formula."""
    return {"panel": panel, "line": line} | values
