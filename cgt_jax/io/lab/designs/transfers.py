"""What a pick list says beyond its pairs: where things are, and which transfers failed."""

from __future__ import annotations

import re
from collections import Counter

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.lab import outcomes, plates
from cgt_jax.io.lab.ids import is_well, on_plate
from cgt_jax.io.tables.roles import IGNORED, Column, with_role
from cgt_jax.io.tables.text import Table

_SUCCEEDED = vocabulary.PASSED | vocabulary.BLANK
_SUCCEEDED |= {"transferred", "dispensed", "successful", "succeeded", "noerror", "noerrors", "-"}
_ZERO = re.compile(r"0+([.,]0*)? ?([a-z\u00b5\u03bc]?[lL])?")


def settle_places(columns: list[Column], body: Table, numbering: str | None) -> None:
    """Leave each end of the transfers with its wells as positions, where that can be known."""
    for end in ("sample", "pool"):
        rows, across = with_role(columns, f"{end}-row"), with_role(columns, f"{end}-column")
        if (rows or across) and not with_role(columns, f"{end}-well"):
            if not (rows and across):
                raise body.error(f"the {end}s' wells need both a row and a column")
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
        if any(x.word.endswith("slot") for x in with_role(columns, f"{end}-plate")):
            for column in with_role(columns, f"{end}-plate"):
                column.role = IGNORED if column.word.endswith("labware") else column.role
    for column in columns:
        results = outcomes.POSITIVE in map(outcomes.of_word, column.cells)
        if column.word == "status" and not column.given and not results:
            column.role = "status" if with_role(columns, "pool-well") else column.role


def places(columns: list[Column], end: str) -> list[str]:
    """Each row's plate and well at one end; nothing if the file does not say."""
    for wells in with_role(columns, f"{end}-well"):
        named = [x.cells for x in with_role(columns, f"{end}-plate")] or [[""] * len(wells.cells)]
        return [*map(on_plate, max(named, key=lambda cells: len(set(cells))), wells.cells)]
    return []


def usual_volume(columns: list[Column]) -> float | None:
    """That of most transfers. Nanolitres, which an Echo's list has, become microlitres."""
    for column in with_role(columns, "volume"):
        volumes = Counter(x for x in map(vocabulary.number, column.cells) if x and x > 0)
        echo = column.word == "transfervolume" and "sourceplatename" in (x.word for x in columns)
        if volumes:
            return volumes.most_common(1)[0][0] / (1000 if echo or "nl" in column.word else 1)
    return None


def is_zero(volume: str) -> bool:
    return vocabulary.word(volume) == "0" or _ZERO.fullmatch(volume) is not None


def failed(columns: list[Column], body: Table, flag: str) -> set[int]:
    """The rows whose transfer was tried and failed. They get a warning."""
    reasons: dict[int, str] = {}
    for column in with_role(columns, "actual-volume", "status"):
        for row, cell in enumerate(column.cells):
            if column.role == "status":
                # Under "Error", no means that there was none.
                no_error = "error" in column.word and outcomes.of_word(cell) == outcomes.NEGATIVE
                fails = vocabulary.word(cell) not in _SUCCEEDED and not no_error
            else:
                fails = not cell or is_zero(cell)
            if fails:
                reasons[row] = f"{column.heading} {cell or 'blank'}"
    if not reasons:
        return set()
    why = some([*dict.fromkeys(reasons.values())], 3)
    if len(reasons) == len(body.rows):
        raise body.error(f"every transfer failed ({why}); if not, pass {flag} HEADING=ignore")
    lines = some([body.lines[row] for row in sorted(reasons)])
    warn(body.path, f"the transfer on line {lines} failed ({why}), so is not in the design")
    return set(reasons)
