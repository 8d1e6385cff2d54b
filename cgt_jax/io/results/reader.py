"""Reading test results, and lining them up with a design's pools."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cgt_jax.base import checks
from cgt_jax.io.ids import Index
from cgt_jax.io.outcomes import MISSING, NEGATIVE, POSITIVE, with_absence
from cgt_jax.io.results import matching, wells
from cgt_jax.io.results.layouts import LISTED, find_readings, from_array
from cgt_jax.io.results.request import FileReadings, Reading, Request
from cgt_jax.io.sheet import Sheet, rounds_of
from cgt_jax.tables.arrays import read_matrix
from cgt_jax.tables.files import MissingResultsWarning, PathLike, error, read_bytes, some, warn
from cgt_jax.tables.text import read_table
from cgt_jax.tables.vocabulary import bare_pool


@dataclass(frozen=True)
class Results:
    """Outcomes in the order of a sheet's pools, ready for ``decode``.

    The arrays are (pools,) for a file with one run, and (runs, pools) for several.
    """

    positive: np.ndarray
    mask: np.ndarray
    """False for pools that are missing or invalid."""
    runs: Sequence[str]
    notes: tuple[str, ...] = ()
    """What the reader assumed."""
    ct: np.ndarray | None = None
    """If Ct values were read: each pool's, with inf for a negative and NaN where it is unknown."""
    failed_controls: tuple[tuple[str, str], ...] = ()
    """The run and the kind, ``"negative"`` or ``"positive"``, of each control that failed."""
    reading: tuple[str, ...] = ()
    """A line for each file: what its columns, targets and named rows were taken for."""


def read_results(
    path: PathLike,
    sheet: Sheet,
    *,
    ct_cutoff: float | None = None,
    blank_ct: str | None = None,
    target: str | Sequence[str] | None = None,
    first_id: int | None = None,
    ignore_unknown: bool = False,
    replicates: str = "majority",
    control: str | Sequence[str] | None = None,
    use_ct: bool = False,
    columns: Mapping[str, str] | None = None,
    worksheet: str | None = None,
    target_rule: str = "all",
    control_cutoff: float | None = None,
    negative_controls: Sequence[str] = (),
    positive_controls: Sequence[str] = (),
    qc_pass: Sequence[str] = (),
    undetected_ct: float | None = None,
    runs: str | None = None,
    of_round: int | None = None,
) -> Results:
    """Read results in any layout of ``docs/formats.md``.

    Args:
        path: The file.
        sheet: The design, whose pool ids the file refers to.
        ct_cutoff: The highest Ct that is positive.
        blank_ct: ``"negative"`` or ``"missing"``: what a blank or NaN Ct means.
        target: The target or targets to read, if the file has several.
        first_id: 0 or 1: where this file's pool numbers start, if not where the design's do.
        ignore_unknown: Skip rows whose pool is not in the design, with a warning.
        replicates: A pool with several wells is positive if ``"majority"`` or ``"any"`` of its
            valid wells are, and negative if none is. Otherwise it is no evidence.
        control: The target that is the internal control, if not a common one such as RNase P.
        use_ct: Require Ct values, and read them even if the file also has calls.
        columns: Roles by heading or by a column's number, such as ``{"Check": "qc"}``.
        worksheet: The sheet of a workbook to read.
        target_rule: A pool is positive if ``"all"`` or ``"any"`` of its valid targets are, and
            negative if none is. Otherwise it is no evidence.
        control_cutoff: The highest Ct at which an internal control passes; ``ct_cutoff`` by
            default.
        negative_controls: Names of wells that must not amplify, beside common ones such as NTC.
        positive_controls: Names of wells that must.
        qc_pass: Values of a QC or control column that pass, beside common ones such as OK.
        undetected_ct: The Ct that stands for no amplification, such as 40; 0 if none does.
        runs: Whether several plates or columns are ``"separate"`` runs on different people, or
            ``"replicates"`` or ``"parts"`` of one run.
        of_round: The round, from 1, of a file that does not show its own: one with no positive, or
            by well with no column of plates.

    Returns:
        The outcomes, to pass to ``decode`` as ``results.positive`` and ``mask=results.mask``.
    """
    checks.instance("sheet", sheet, Sheet, "a Sheet (see read_design)")
    if of_round is not None:
        checks.integer("of_round", of_round, 1, int(rounds_of(sheet).max()))
    request = Request(
        index=Index(sheet.pools, "pool", first_id, sheet.wells),
        columns=columns or {},
        targets=_several(target),
        target_rule=target_rule,
        controls=_several(control),
        control_cutoff=control_cutoff,
        negative_controls=_several(negative_controls),
        positive_controls=_several(positive_controls),
        qc_pass=_several(qc_pass),
        ct_cutoff=ct_cutoff,
        undetected_ct=undetected_ct,
        blank_ct=blank_ct,
        replicates=replicates,
        runs=runs,
        ignore_unknown=ignore_unknown,
        use_ct=use_ct,
    )
    path = Path(path)
    data = read_bytes(path)
    if (array := read_matrix(path, data, vectors=True)) is not None:
        dense = array.toarray() if hasattr(array, "toarray") else array
        readings = from_array(path, dense, request)
    else:
        table = with_absence(read_table(path, data, worksheet=worksheet))
        readings = find_readings(table, request)
        if readings.heading is None:
            titles = (x for row in table.rows[:3] for x in row)
            readings = readings._replace(heading=" ".join(titles))
    if use_ct and not readings.ct:
        raise error(path, "--use-ct needs Ct values; name their column with --column HEADING=ct")
    return _results(readings, sheet, request, of_round)


def _several(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))


def _results(
    readings: FileReadings, sheet: Sheet, request: Request, of_round: int | None
) -> Results:
    path = readings.path
    listed = LISTED in request.notes
    control_wells: list[Reading] = []
    whole_plate = False
    if readings.has_ids:
        matching.check_slots(readings, sheet)
        readings = _on_its_plate(readings, matching.plate_of(sheet, of_round), request)
        whole_plate = matching.is_whole_plate(readings, request)
        readings, places, control_wells = matching.by_id(
            readings, request, matching.by_sample(readings, sheet, request, of_round)
        )
        if not places and not listed:
            raise error(
                path,
                f"no row names a pool of the design, such as {sheet.pools[0]}; name the right "
                "column with --column HEADING=pool",
            )
    else:
        places = matching.in_order(readings, request.index)
        order = some(sheet.pools, 4)
        request.note(f"results without ids were matched to pools in the order {order}")
    if listed and len(set(places)) == len(sheet.pools) > 1:
        raise error(path, "every pool is listed and none has a result; is a column missing?")
    names = matching.runs(readings, places, request)
    if request.runs == "parts":  # a column is blank where a pool belongs to another part
        filled = [k for k, x in enumerate(readings.values) if x.cell or not x.column]
        readings = readings._replace(values=[readings.values[k] for k in filled])
        places = [places[k] for k in filled]
        names = [names[k] for k in filled]
    values = _outcomes(readings, request)
    failed = wells.failed_controls(path, control_wells, request)

    runs = {run: k for k, run in enumerate(dict.fromkeys(names or [""]))}
    shape = len(runs), len(sheet.pools)
    grid, ct = np.full(shape, NEGATIVE if listed else MISSING, np.int8), np.full(shape, np.nan)
    pools = defaultdict(list)
    for k, (run, place) in enumerate(zip(names, places, strict=True)):
        pools[runs[run], place].append(k)
    for where, pool_wells in pools.items():
        grid[where], ct[where] = wells.combine(readings, pool_wells, values, request)
    if listed or whole_plate:
        unknown = ~matching.covered(path, sheet, (grid == POSITIVE).any(0), of_round)
        if (grid[:, unknown] != MISSING).any():
            request.note(f"{path} says nothing of the rounds in which it has no positive")
        grid[:, unknown] = MISSING
        ct[:, unknown] = np.nan
    if (grid == MISSING).all():
        raise error(path, "no pool of the design has a valid result here")
    for run, row in zip(runs, grid, strict=True):
        warn_of_missing(path, sheet, row != MISSING, f" in run {run}" if len(runs) > 1 else "")
    if len(runs) == 1:
        grid = grid[0]
        ct = ct[0]
    return Results(
        grid == POSITIVE,
        grid != MISSING,
        [*runs],
        tuple(request.notes),
        ct if readings.ct else None,
        failed,
        (f"{path}: {'; '.join(request.roles) or 'one result in each cell'}",),
    )


def _on_its_plate(readings: FileReadings, plate: str, request: Request) -> FileReadings:
    """Wells with no column of plates are put on the plate of the file's round."""
    if not (plate and readings.by_well) or any(x.plate for x in readings.values):
        return readings
    request.note(f"{readings.path} is the plate {plate}, by the order of the files")

    def placed(found: Sequence[Reading]) -> list[Reading]:
        return [x._replace(plate=plate) for x in found]

    return readings._replace(
        values=placed(readings.values),
        controls=placed(readings.controls),
        unused=placed(readings.unused),
    )


def warn_of_missing(path: Path, sheet: Sheet, valid: np.ndarray, inside: str = "") -> None:
    if absent := [bare_pool(sheet.pools[k]) for k in np.flatnonzero(~valid).tolist()]:
        pools, verb = ("pool", "is") if len(absent) == 1 else ("pools", "are")
        message = f"{pools} {some(absent)}{inside} {verb} missing or invalid, so {verb} no evidence"
        warn(path, message, MissingResultsWarning)


def _outcomes(readings: FileReadings, request: Request) -> np.ndarray:
    """Each well's outcome. A negative is no evidence if its internal control failed."""
    values = request.outcomes_of(readings.table, [x.cell for x in readings.values], readings.ct)
    if request.ct_cutoff is not None and not (readings.ct or readings.controls):
        warn(readings.path, "the Ct cutoff was not used, as the file has no Ct values")
    values[wells.check_negatives(readings, (values == NEGATIVE).tolist(), request)] = MISSING
    return values
