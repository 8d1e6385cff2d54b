"""Reading a design together with its results, which can show which way round the design is."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cgt_jax.io.errors import InputError
from cgt_jax.io.lab.designs.reader import readings
from cgt_jax.io.lab.results.layouts import LISTED
from cgt_jax.io.lab.results.merge import read_merged
from cgt_jax.io.lab.results.reader import Results, read_results
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.files import PathLike


def read_run(
    design: PathLike,
    results: PathLike | Sequence[PathLike],
    *,
    rows: str | None = None,
    first_id: int | None = None,
    design_columns: Mapping[str, str] | None = None,
    design_worksheet: str | None = None,
    well_numbers: str | None = None,
    **options: Any,
) -> tuple[Sheet, Results]:
    """``read_design`` and ``read_results``, which takes the ``options``.

    If the design does not say whether its rows are pools, the reading that fits the results wins.

    Args:
        design: The design's file.
        results: The results' file; or several with different pools, such as one for each round.
        rows: As for ``read_design``.
        first_id: As for both.
        design_columns: The ``columns`` of ``read_design``.
        design_worksheet: Its ``worksheet``.
        well_numbers: As for ``read_design``.
        **options: Those of ``read_results``.

    Returns:
        The sheet and its results.
    """
    found = readings(design, rows, first_id, design_columns or {}, design_worksheet, well_numbers)
    sheet = found.sheets[0]()
    paths = (
        [Path(results)] if isinstance(results, str | os.PathLike) else [Path(x) for x in results]
    )
    if not paths:
        raise InputError("results must name at least one file")

    def read(candidate: Sheet) -> Results:
        def read_one(path: Path, of_round: int | None) -> Results:
            settings: dict[str, Any] = {"of_round": of_round} | options
            return read_results(path, candidate, first_id=first_id, **settings)

        return read_merged(paths, candidate, read_one)

    def fit(candidate: Sheet) -> Results | None:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return read(candidate)
        return None

    if len(found.sheets) > 1 and ((first := fit(sheet)) is None or found.tie is not None):
        second = fit(other := found.sheets[1]())
        if found.tie is not None and first is not None and second is not None:
            raise found.tie
        # One mistyped id must not turn the design round: the other reading has to be complete.
        if second is not None and (found.tie or (second.mask.all() and LISTED not in second.notes)):
            sheet = other
    return sheet, read(sheet)
