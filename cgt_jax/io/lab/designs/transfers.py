"""What a pick list says beyond its pairs: where things are, and which transfers failed."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.lab import outcomes, plates
from cgt_jax.io.lab.ids import is_well, on_plate
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, with_role
from cgt_jax.io.tables.text import Table

_SUCCEEDED = vocabulary.PASSED | vocabulary.BLANK
_SUCCEEDED |= {"transferred", "dispensed", "successful", "succeeded", "noerror", "noerrors", "-"}
_FAILURE = re.compile(r"(?i)fail|(?<!no )error|skip|clot|not enough|insufficient|abort|cancel")
_SHORT = 0.5  # a transfer of less than this share of its volume counts as failed
_LOAD_NAME = re.compile(r"[a-z0-9._]+_\d+_[a-z0-9._]+")  # as Opentrons names its labware
_ZERO = re.compile(r"0+([.,]0*)? ?([a-z\u00b5\u03bc]?[lL])?")


def settle_places(columns: list[Column], body: Table, numbering: str | None) -> None:
    """Leave each end of the transfers with its wells as positions, where that can be known."""
    for end in ("sample", "pool"):
        rows, across = with_role(columns, f"{end}-row"), with_role(columns, f"{end}-column")
        if not (rows and across):
            for column in (*rows, *across):
                column.role = UNKNOWN
        elif not with_role(columns, f"{end}-well"):
            wells = plates.joined(rows[0].cells, across[0].cells)
            if odd := [k for k, well in enumerate(wells) if well and not is_well(well)]:
                raise body.error(f"the row and the column {wells[odd[0]]!r} are no well", odd[0])
            heading = f"{rows[0].heading} and {across[0].heading}"
            columns.append(Column(heading, wells, f"{end}-well"))
        columns[:] = [x for x in columns if x.role not in (f"{end}-row", f"{end}-column")]
        for column in with_role(columns, f"{end}-well"):
            column.cells = plates.positions(column.cells, numbering)
        for column in with_role(columns, f"{end}-plate"):
            column.cells = plates.spelled_alike(column.cells)
        # Labware is a kind of plate, of which a deck may hold several.
        racks = with_role(columns, f"{end}-plate")
        for column in racks if len(racks) > 1 else ():
            load_names = all(_LOAD_NAME.fullmatch(cell) for cell in column.cells if cell)
            if column.word.endswith("labware") and (load_names or _in_slots(columns, end)):
                column.role = IGNORED
    for column in columns:
        if column.word == "status" and not column.given and any(map(_FAILURE.search, column.cells)):
            column.role = "status"


def details(
    columns: list[Column],
    pools: Sequence[str],
    samples: Sequence[str],
    absent: Collection[int],
    numbering: str | None,
) -> plates.Places:
    """The volume, the plates' sizes and their labware, from each row's pool and sample."""
    blank = [""] * len(samples)
    names = _cells(columns, "sample", "labware") or blank
    heights = next((x.cells for x in columns if "aspirationheight" in x.word), blank)
    labware = zip(samples, map(plates.Labware, names, heights), strict=True)
    return plates.Places(
        volume=_usual_volume(columns, [*zip(pools, samples, strict=True)], absent),
        source_plate=_plate_size(columns, "sample", numbering),
        plate=_plate_size(columns, "pool", numbering),
        sample_labware={sample: x for sample, x in labware if any(x)},
        pool_labware=(_cells(columns, "pool", "labware") or [""])[-1],
        in_slots=_in_slots(columns, "pool"),
    )


def _cells(columns: list[Column], end: str, suffix: str) -> list[str]:
    """Those of the column that describes the plates at one end, and does not name them."""
    prefixes = ("dest", "dst") if end == "pool" else ("source", "src")
    found = (x for x in columns if x.word.startswith(prefixes) and x.word.endswith(suffix))
    return next((x.cells for x in found if x.role == IGNORED), [])


def _in_slots(columns: list[Column], end: str) -> bool:
    return any(x.word.endswith("slot") for x in with_role(columns, f"{end}-plate"))


def _plate_size(columns: list[Column], end: str, numbering: str | None) -> int | None:
    """The wells of a plate at one end, by the name of its labware or by the numbering."""
    prefixes = ("dest", "dst") if end == "pool" else ("source", "src")
    for column in columns:
        if column.word.startswith(prefixes) and column.word.endswith(("labware", "platetype")):
            sizes = {size for cell in set(column.cells) for size in plates.sizes_named(cell)}
            if len(sizes) == 1:
                return sizes.pop()
    return plates.size_of(numbering) if numbering else None


def places(columns: list[Column], end: str) -> list[str]:
    """Each row's plate and well at one end; nothing if the file does not say."""
    for wells in with_role(columns, f"{end}-well"):
        named = [x.cells for x in with_role(columns, f"{end}-plate")] or [[""] * len(wells.cells)]
        return [*map(on_plate, max(named, key=lambda cells: len(set(cells))), wells.cells)]
    return []


def _usual_volume(
    columns: list[Column], pairs: Sequence[tuple[str, str]], absent: Collection[int]
) -> float | None:
    """That of most samples in their pools. Nanolitres, as in an Echo's list, become microlitres."""
    for column in with_role(columns, "volume"):
        totals: dict[tuple[str, str], float] = defaultdict(float)
        for row, (pair, cell) in enumerate(zip(pairs, column.cells, strict=True)):
            totals[pair] += 0 if row in absent else vocabulary.number(cell) or 0
        volumes = Counter(x for x in totals.values() if x > 0)
        echo = column.word == "transfervolume" and "sourceplatename" in (x.word for x in columns)
        if volumes:
            return volumes.most_common(1)[0][0] / (1000 if echo or "nl" in column.word else 1)
    return None


def is_zero(volume: str) -> bool:
    return vocabulary.word(volume) == "0" or _ZERO.fullmatch(volume) is not None


def failed(columns: list[Column], body: Table, flag: str) -> set[int]:
    """The rows whose transfer was tried and failed. They get a warning."""
    reasons: dict[int, str] = {}
    wanted = [x.cells for x in with_role(columns, "volume")] or [[""] * len(body.rows)]
    for column in with_role(columns, "actual-volume", "status"):
        for row, cell in enumerate(column.cells):
            if column.role == "status":
                fails = _reports_failure(column, cell)
            else:
                arrived, asked = _amount(cell), _amount(wanted[0][row])
                fails = arrived <= 0 or arrived < _SHORT * asked
            if fails:
                reasons[row] = f"{column.heading} {cell or 'blank'}"
    for column in with_role(columns, IGNORED):
        varied = column.word == "status" and not column.given and len(set(column.cells)) > 1
        if varied and with_role(columns, "volume", "sample-well", "pool-well", "sample-plate"):
            warn(body.path, f"if {column.heading!r} tells of transfers, pass {flag} HEADING=status")
    if not reasons:
        return set()
    why = some([*dict.fromkeys(reasons.values())], 3)
    if len(reasons) == len(body.rows):
        raise body.error(f"every transfer failed ({why}); if not, pass {flag} HEADING=ignore")
    lines = some([body.lines[row] for row in sorted(reasons)])
    warn(body.path, f"the transfer on line {lines} failed ({why}), so is not in the design")
    return set(reasons)


def _amount(volume: str) -> float:
    """A volume without its unit; 0 if it is none."""
    return vocabulary.number(re.sub(r" ?\D?[lL]$", "", volume)) or 0.0


def _reports_failure(column: Column, cell: str) -> bool:
    """A plain "Status" may be about anything, so only words for a failure count there."""
    if column.word == "status" and not column.given:
        return _FAILURE.search(cell) is not None
    # Under "Error", no and 0 mean that all went well. Under other headings, yes and 1 do.
    good = outcomes.NEGATIVE if "error" in column.word else outcomes.POSITIVE
    return vocabulary.word(cell) not in _SUCCEEDED and outcomes.of_word(cell) != good
