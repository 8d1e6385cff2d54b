"""A run as a whole: its design with its results, and the record of its rounds."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cgt_jax.io import plates
from cgt_jax.io.designs.reader import orientations
from cgt_jax.io.ids import on_plate
from cgt_jax.io.picks import PickList, Transfer, job_of, table_of
from cgt_jax.io.results.layouts import LISTED
from cgt_jax.io.results.reader import Results, read_results, warn_of_missing
from cgt_jax.io.sheet import Sheet, evident_rounds, rounds_of
from cgt_jax.tables.files import InputError, MissingResultsWarning, PathLike, error, some
from cgt_jax.tables.output import Output


def read_merged(
    paths: Sequence[Path], sheet: Sheet, read: Callable[[Path, int | None], Results]
) -> Results:
    """Each pool takes its result from the one file that has a valid one.

    With as many files as rounds, ``read`` is told the round that a file's place implies.
    """
    if len(paths) == 1:
        return read(paths[0], None)
    one_a_round = len({path.resolve() for path in paths}) == len(paths) == rounds_of(sheet).max()
    with warnings.catch_warnings(action="ignore", category=MissingResultsWarning):
        parts = [read(path, k if one_a_round else None) for k, path in enumerate(paths, 1)]
    valid = np.zeros(len(sheet.pools), bool)
    ct = np.full(len(sheet.pools), np.nan)
    for path, part in zip(paths, parts, strict=True):
        if len(part.runs) > 1:
            raise error(
                path, "this holds several runs, so cannot be merged with others; see --runs"
            )
        if twice := [sheet.pools[k] for k in np.flatnonzero(valid & part.mask).tolist()]:
            raise error(
                path,
                f"an earlier file also gives a result for pool {some(twice)}; put replicates, or "
                "runs on other people, into one file",
            )
        valid |= part.mask
        ct = ct if part.ct is None else np.where(part.mask, part.ct, ct)
    warn_of_missing(paths[-1], sheet, valid, " in every file")
    run = parts[0].runs[0]
    return Results(
        np.any([part.positive for part in parts], 0),
        valid,
        [run],
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        None if all(part.ct is None for part in parts) else ct,
        tuple(dict.fromkeys((run, kind) for part in parts for _, kind in part.failed_controls)),
        tuple(line for part in parts for line in part.reading),
    )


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
    found = orientations(
        design, rows, first_id, design_columns or {}, design_worksheet, well_numbers
    )
    sheet = found.sheet(design)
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
        second = fit(other := found.sheet(design, 1))
        if found.tie is not None and first is not None and second is not None:
            raise found.tie
        # One mistyped id must not turn the design round: the other reading has to be complete.
        if second is not None and (found.tie or (second.mask.all() and LISTED not in second.notes)):
            sheet = other
    return sheet, read(sheet)


def named_like(picks: PickList, earlier: Sheet) -> PickList:
    """The list, with its new pools named by their wells if the earlier ones are."""
    wells = [place.rpartition(":")[2] for place in earlier.places.pools]
    if [name.rpartition(":")[2] for name in earlier.pools] != wells:
        return picks
    one_plate = len({well.plate for well in picks.pool_wells}) == 1
    added = picks.pool_wells[len(earlier.pools) :]
    names = [well.name if one_plate else on_plate(well.plate, well.name) for well in added]
    return replace(picks, sheet=replace(picks.sheet, pools=[*earlier.pools, *names]))


def record(picks: PickList, earlier: Sheet) -> Output:
    """The transfers of all rounds, to be read as the design."""
    sheet = picks.sheet
    first = set(earlier.pools)
    before = earlier.places.volume or picks.volume
    transfers = sorted(job_of(picks).transfers, key=lambda x: x.pool not in first)
    rows = [(x, before if x.pool in first else picks.volume) for x in transfers]
    # A transfer of volume 0 keeps a sample or a pool whose real transfers all failed.
    degrees = sheet.design.member_degrees.tolist()
    sizes = sheet.design.pool_sizes.tolist()
    unpooled = [(i, 0) for i, degree in enumerate(degrees) if not degree]
    empty = [(0, t) for t, size in enumerate(sizes) if not size]
    for i, t in dict.fromkeys([*unpooled, *empty]):
        wells = picks.sample_wells[i], picks.pool_wells[t]
        rows.append((Transfer(*wells, sheet.samples[i], sheet.pools[t]), 0))
    samples = [transfer.sample for transfer, _ in rows]
    return with_rounds(_with_labware(table_of(rows), samples, picks, earlier.places), sheet, "Pool")


def _with_labware(
    table: Output, samples: list[str], picks: PickList, known: plates.Places
) -> Output:
    """With what the round after will need, and the wells do not show."""
    if known.sample_labware:
        labware = [known.sample_labware.get(name, plates.Labware()) for name in samples]
        table = table.with_column("Source Labware", [x.name for x in labware])
        table = table.with_column("Source Aspiration Height", [x.height for x in labware])
    if known.pool_labware:
        table = table.with_column("Destination Labware", [known.pool_labware] * len(samples))
    for end, size, wells in (
        ("Source", picks.source_plate, picks.sample_wells),
        ("Destination", picks.plate, picks.pool_wells),
    ):
        if size != plates.smallest_plate([well.name for well in wells]):
            table = table.with_column(f"{end} Plate Type", [f"{size} wells"] * len(samples))
    return table


def with_rounds(table: Output, sheet: Sheet, pool_heading: str) -> Output:
    """With a column of rounds, unless the pools make them evident."""
    rounds = rounds_of(sheet)
    if np.array_equal(rounds, evident_rounds(sheet)):
        return table
    by_pool = dict(zip(sheet.pools, map(str, rounds.tolist()), strict=True))
    column = table.header.index(pool_heading)
    return table.with_column("round", [by_pool.get(str(row[column])) for row in table.rows])
