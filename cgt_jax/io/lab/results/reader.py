"""Reading test results, and lining them up with a design's pools."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cgt_jax.base import checks
from cgt_jax.io.errors import InputError, MissingResultsWarning, error, some, warn
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.ids import Index
from cgt_jax.io.lab.outcomes import MISSING, NEGATIVE, POSITIVE
from cgt_jax.io.lab.results import wells
from cgt_jax.io.lab.results.columns import Request
from cgt_jax.io.lab.results.layouts import LISTED, find_readings, from_array
from cgt_jax.io.lab.results.readings import Reading, Readings
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.arrays import read_matrix
from cgt_jax.io.tables.files import PathLike, read_bytes
from cgt_jax.io.tables.text import read_table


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


def read_results(
    path: PathLike,
    sheet: Sheet,
    *,
    ct_cutoff: float | None = None,
    blank_ct: str | None = None,
    target: str | None = None,
    first_id: int | None = None,
    ignore_unknown: bool = False,
    replicates: str = "majority",
    control: str | None = None,
    use_ct: bool = False,
) -> Results:
    """Read results in any layout of ``docs/formats.md``.

    Args:
        path: The file.
        sheet: The design, whose pool ids the file refers to.
        ct_cutoff: The highest Ct that is positive.
        blank_ct: ``"negative"`` or ``"missing"``: what a blank or NaN Ct means.
        target: Which target to read, if the file has several.
        first_id: 0 or 1: where this file's pool numbers start, if not where the design's do.
        ignore_unknown: Skip rows whose pool is not in the design, with a warning.
        replicates: A pool with several wells is positive if ``"majority"`` or ``"any"`` of its
            valid wells are, and negative if none is. Otherwise it is no evidence.
        control: The target that is the internal control, if not a common one such as RNase P.
        use_ct: Require Ct values, and read them even if the file also has calls.

    Returns:
        The outcomes, to pass to ``decode`` as ``results.positive`` and ``mask=results.mask``.
    """
    checks.instance("sheet", sheet, Sheet, "a Sheet (see read_design)")
    if ct_cutoff is not None and not 0 < ct_cutoff < np.inf:
        raise InputError(f"the Ct cutoff must be a number above 0, got {ct_cutoff}")
    if blank_ct not in (None, "negative", "missing"):
        raise InputError(f"blank_ct must be 'negative' or 'missing', got {blank_ct!r}")
    if replicates not in wells.RULES:
        raise InputError(f"replicates must be 'majority' or 'any', got {replicates!r}")
    path, index = Path(path), Index(sheet.pools, "pool", first_id)
    data, request = (
        read_bytes(path),
        Request(index, target, control, use_ct or ct_cutoff is not None),
    )
    if (array := read_matrix(path, data, vectors=True)) is not None:
        readings = from_array(
            path, array.toarray() if hasattr(array, "toarray") else array, request
        )
    else:
        readings = find_readings(read_table(path, data), request)
    if use_ct and not readings.ct:
        raise error(path, "--use-ct needs Ct values, under a heading such as Ct or Cq")
    notes, listed = request.notes, LISTED in request.notes
    failed: tuple[tuple[str, str], ...] = ()
    if readings.has_ids:
        readings, places, skipped = _by_id(readings, index, ignore_unknown)
        failed = wells.failed_controls(path, skipped, ct_cutoff)
        if not places and not listed:
            raise error(path, f"no row names a pool of the design, such as {sheet.pools[0]}")
    else:
        places = _in_order(readings, index)
        notes.append(
            f"results without ids were matched to pools in the order {some(sheet.pools, 4)}"
        )
    if listed and len(set(places)) == len(sheet.pools) > 1:
        raise error(path, "every pool is listed and none has a result; is a column missing?")
    values = _outcomes(readings, index, ct_cutoff, blank_ct, notes)

    runs = {run: k for k, run in enumerate(dict.fromkeys([x.run for x in readings.values] or [""]))}
    shape = len(runs), len(sheet.pools)
    grid, ct = np.full(shape, NEGATIVE if listed else MISSING, np.int8), np.full(shape, np.nan)
    pools = defaultdict(list)
    for k, (reading, place) in enumerate(zip(readings.values, places, strict=True)):
        pools[runs[reading.run], place].append(k)
    for where, own in pools.items():
        grid[where], ct[where] = wells.combine(readings, own, values, replicates)
    if len(pools) < len(places):
        rule = wells.RULES[replicates]
        notes.append(f"replicate wells were combined: a pool is {rule} (--replicates sets this)")
    if (grid == MISSING).all():
        raise error(path, "no pool of the design has a valid result here")
    for run, row in zip(runs, grid, strict=True):
        warn_of_missing(path, sheet, row != MISSING, f" in run {run}" if len(runs) > 1 else "")
    if len(runs) > 1:
        notes.append(f"the runs {some([*runs], 4)} were decoded apart, as different people")
    else:
        grid, ct = grid[0], ct[0]
    cts = ct if readings.ct else None
    return Results(grid == POSITIVE, grid != MISSING, [*runs], tuple(notes), cts, failed)


def warn_of_missing(path: Path, sheet: Sheet, valid: np.ndarray, inside: str = "") -> None:
    if absent := [sheet.pools[k] for k in np.flatnonzero(~valid).tolist()]:
        pools, verb = ("pool", "is") if len(absent) == 1 else ("pools", "are")
        message = f"{pools} {some(absent)}{inside} {verb} missing or invalid, so {verb} no evidence"
        warn(path, message, MissingResultsWarning)


def _outcomes(
    readings: Readings, index: Index, cutoff: float | None, blank: str | None, notes: list[str]
) -> np.ndarray:
    """Each well's outcome. A negative is no evidence if its internal control failed."""
    cells = [x.cell for x in readings.values]
    if readings.ct:
        values = outcomes.from_ct(readings.table, cells, cutoff, blank)
        limit = "any Ct above 0" if cutoff is None else f"a Ct above 0 and up to {cutoff:g}"
        notes.append(f"{limit} counts as positive (--ct-cutoff sets the limit)")
    else:
        values = outcomes.from_words(readings.table, cells)
        if cutoff is not None:
            warn(readings.path, "the Ct cutoff was not used, as the file has no Ct values")
    lost = np.flatnonzero((values == NEGATIVE) & np.array(wells.inhibited(readings, index), bool))
    if pools := [*dict.fromkeys(readings.values[k].pool for k in lost.tolist())]:
        message = (
            f"the internal control failed in pool {some(pools)}, so a negative there is no evidence"
        )
        warn(readings.path, message)
        values[lost] = MISSING
    return values


def _in_order(readings: Readings, index: Index) -> list[int]:
    counts: Counter[str] = Counter()
    places = []
    for reading in readings.values:
        places.append(counts[reading.run])
        counts[reading.run] += 1
    for count in counts.values():
        if count != len(index.names):
            raise error(
                readings.path,
                f"there are {count} results for the design's {len(index.names)} pools; give one "
                "for each (invalid, if it failed) or add a pool column; if the design is "
                "transposed, pass --rows",
            )
    return places


def _by_id(
    readings: Readings, index: Index, ignore_unknown: bool
) -> tuple[Readings, list[int], list[Reading]]:
    """The readings of the design's pools, the place of each, and the readings that were skipped."""
    kept, places, skipped = [], [], []
    named = any(x.name for x in readings.values)
    for reading in readings.values:
        kind, place = wells.control_kind(reading), index.find(reading.pool)
        if place is not None and wells.control_kind(reading._replace(pool="", name="")) is None:
            kept.append(reading)
            places.append(place)
        elif (
            kind is None
            and (not reading.pool or (named and not reading.name))
            and not outcomes.amplified(reading.cell)
        ):
            continue  # an unused well
        elif ignore_unknown or kind is not None:
            skipped.append(reading)
        else:
            problem = "this result has no pool id"
            if reading.pool:
                problem = index.unknown(reading.pool, [x.pool for x in readings.values])
            hint = "if it is no pool of this run, --ignore-unknown skips it"
            if all(index.find(x.pool) is None for x in readings.values):
                hint = "check that the headings name the right column as the pool"
            raise error(readings.path, f"{problem} ({hint})", reading.line)
    if names := [
        f"{x.name or x.pool or x.role or 'a row with no id'} ({x.cell or 'blank'})" for x in skipped
    ]:
        warn(readings.path, f"skipped what is not in the design: {some([*dict.fromkeys(names)])}")
    return readings._replace(values=kept), places, skipped
