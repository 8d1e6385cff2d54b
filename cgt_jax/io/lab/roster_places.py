"""Where a roster says that its samples are."""

from __future__ import annotations

import re
from collections.abc import Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.lab import plates
from cgt_jax.io.lab.ids import is_well, on_plate
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, with_role

_OF = "(source|src|sample|tube|storage)?"
_HEADINGS = {
    "plate": _OF + "(plate|rack|box|tray|(deck)?slot)(id|name|barcode|number|no|position)?",
    "well": _OF + "(rack|box|plate)?(well|position|pos|location)(id|position|number|no)?",
    "row": _OF + "(rack|box|plate|well)?row",
    "column": _OF + "(rack|box|plate|well)?col(umn)?",
}


def is_place(heading: str) -> bool:
    return any(re.fullmatch(x, vocabulary.word(heading)) for x in _HEADINGS.values())


def wells(columns: list[Column], numbering: str | None) -> Sequence[str]:
    """Each sample's plate and well, or nothing. The columns that were used get their roles."""

    def candidates(role: str) -> list[Column]:
        guesses = [x for x in with_role(columns, UNKNOWN, IGNORED) if not x.given and any(x.cells)]
        return with_role(columns, role) or [
            x for x in guesses if re.fullmatch(_HEADINGS[role], x.word)
        ]

    racks = [x for x in candidates("plate") if x.given or not _holds_wells(x, False)]
    used: dict[str, Column] = {}
    found: list[str] | None = None
    if positions := [x for x in candidates("well") if _holds_wells(x, bool(racks or numbering))]:
        used["well"] = min(
            positions, key=lambda x: (plates.are_numbers(x.cells), "well" not in x.word)
        )
        found = plates.positions(used["well"].cells, numbering)
    elif (rows := candidates("row")) and (across := candidates("column")):
        used = {"row": rows[0], "column": across[0]}
        found = plates.joined(rows[0].cells, across[0].cells)
    # A stray cell among wells is kept, for a pick list to refuse by name.
    if not found or ("row" in used and not any(map(is_well, found))):
        return ()
    if racks := [x for x in racks if not any(x is y for y in used.values())]:
        used["plate"] = max(racks, key=lambda x: len(set(x.cells)))
    for role, column in used.items():
        column.role = role
    return [*map(on_plate, plates.spelled_alike(used["plate"].cells), found)] if racks else found


def _holds_wells(column: Column, may_be_numbered: bool) -> bool:
    """A "Position" may be a job, and a "Location" a town, so their cells must look like wells."""
    if column.role == "well" or "well" in column.word:
        return True
    if not re.fullmatch(_HEADINGS["well"], column.word):
        return False
    numbered = plates.are_numbers(column.cells) and may_be_numbered
    return numbered or 2 * sum(map(is_well, column.cells)) > sum(map(bool, column.cells))
