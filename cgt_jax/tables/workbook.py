"""The cells of a spreadsheet as text, and a table as a spreadsheet."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cgt_jax.base.errors import UsageError
from cgt_jax.tables import vocabulary
from cgt_jax.tables.escaping import protect, unprotect
from cgt_jax.tables.files import InputError, check_bytes, check_shape, error, open_zip, some, warn

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_CELL = re.compile(rb"""<(?:\w+:)?c(?=[\s>])(?:[^>]*?\br=["']([A-Za-z]+)(\d+)["'])?[^>]*(?<!/)>""")
_STRING = re.compile(rb"(?s)<(?:\w+:)?si>(.*?)</(?:\w+:)?si>")
_SHARED = re.compile(rb"""\bt=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d{1,9})<""")
_SPARE_CELLS, _SPARSEST = 2_000_000, 20  # a grid may have so many more cells, or times as many
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=)["']e["']""")
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["'](\d+)["'][^>]*[^/]>""")
_FORMULA = re.compile(
    rb"<(?P<space>(?:\w+:)?)c\s(?P<attributes>[^>]*)>\s*"
    rb"<(?:\w+:)?f\b(?P<kind>[^>]*?)(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v>(?P<value>[^<]*)</(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_UNCALCULATED = "#UNCALCULATED!"  # like a spreadsheet's own errors, it is no valid result
_UNCALCULATED_RANGE = "#UNCALCULATED/RANGE!"
_ROLES = {"results": "results", "result": "results", "roster": "roster", "households": "roster"}
_ROLES |= dict.fromkeys(("design", "pools", "pooling", "matrix"), "design")


def _sheets(path: Path, data: bytes) -> tuple[dict[str, list[list[str]]], set[str]]:
    """Those that hold anything, and the names of the hidden ones."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        _check_extent(path, data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(_errors_as_text(path, data)))
        sheets = {name: _rows(workbook.get_sheet_by_name(name)) for name in workbook.sheet_names}
        hidden = {x.name for x in workbook.sheets_metadata if x.visible != SheetVisibleEnum.Visible}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as problem:  # each reader has its own errors, and a Rust panic is none
        raise error(path, f"this is not a readable .xlsx workbook ({problem})") from problem
    return {
        name: rows for name, rows in sheets.items() if any("".join(x).strip() for x in rows)
    }, hidden


def visible(path: Path, data: bytes) -> dict[str, list[list[str]]]:
    """The rows of each visible sheet of results, by its name."""
    sheets, hidden = _sheets(path, data)
    return {x: _checked_formulas(path, sheets[x], "results") for x in sheets if x not in hidden}


def cells(path: Path, data: bytes, role: str, worksheet: str | None) -> list[list[str]]:
    """The rows of ``worksheet``, or of the visible sheet named for its ``role``, or the first."""
    sheets, hidden = _sheets(path, data)
    flag = "--worksheet" if role == "results" else f"--{role}-worksheet"
    if worksheet is not None:
        named = [name for name in sheets if name.strip().casefold() == worksheet.strip().casefold()]
        if not named:
            raise error(path, f"{flag} names {worksheet!r}, but the sheets are {some([*sheets])}")
        return _checked_formulas(path, sheets[named[0]], role)
    if not sheets:
        return []
    roles = {name: _ROLES.get(name.strip().lower()) for name in sheets}
    name = min(
        sheets, key=lambda name: (name in hidden, roles[name] != role, roles[name] is not None)
    )
    if name in hidden:
        warn(path, f"no visible sheet holds anything, so the hidden sheet {name!r} was read")
    elif len(sheets) > 1 and roles[name] != role:
        warn(path, f"of its {len(sheets)} sheets, only {name!r} was read ({flag} chooses)")
    return _checked_formulas(path, sheets[name], role)


def _checked_formulas(path: Path, rows: list[list[str]], role: str) -> list[list[str]]:
    """A formula that was never calculated is no evidence as a result, and cannot be an id."""
    marks = _UNCALCULATED, _UNCALCULATED_RANGE
    found = [(k, j) for k, row in enumerate(rows) for j, cell in enumerate(row) if cell in marks]
    unused = {
        j
        for j in {j for _, j in found}
        if any(vocabulary.is_irrelevant(row[j]) for row in rows[: found[0][0]])
    }
    found = [
        (k, j) for k, j in found if j not in unused and not vocabulary.is_irrelevant(rows[k][0])
    ]
    if not found:
        return rows
    lines = some([*dict.fromkeys(k + 1 for k, _ in found)])
    problem = f"the formula in row {lines} was never calculated"
    advice = "open the workbook in a spreadsheet, recalculate it and save it"
    # Only the first cell of a range has its formula, so the others cannot be told from values.
    if role != "results" or any(rows[k][j] == _UNCALCULATED_RANGE for k, j in found):
        raise error(path, f"{problem}; {advice}")
    warn(path, f"{problem}, so is no evidence; {advice}")
    return rows


def _rows(sheet: CalamineSheet) -> list[list[str]]:
    """A merged cell stands in each of its rows. Across columns it is a title, and stands once."""
    rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows


def from_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], shown: Sequence[str] = ()
) -> bytes:
    """A workbook in which a string is always text, so that a spreadsheet changes no id."""
    from xlsxwriter import Workbook

    buffer = io.BytesIO()
    with Workbook(buffer, {"in_memory": True}) as workbook:
        # With a fixed date, the same table gives the same file.
        workbook.set_properties({"created": datetime.datetime(2000, 1, 1)})
        sheet = workbook.add_worksheet()
        text = workbook.add_format({"num_format": "@"})
        sheet.freeze_panes(1, 0)
        for k, row in enumerate(itertools.chain([header], rows)):
            if k >= sheet.xls_rowmax:
                raise UsageError(f"a workbook holds only {k:,} rows; name a .csv file instead")
            for column, cell in enumerate(row):
                if isinstance(cell, str):
                    sheet.write_string(
                        k, column, cell if unprotect(cell) == cell else protect(cell), text
                    )
                elif cell is not None:
                    sheet.write_number(k, column, cell)
        for column, heading in enumerate(header):
            if shown and heading not in shown:
                sheet.set_column(column, column, None, None, {"level": 1, "hidden": True})
        sheet.autofit()
    return buffer.getvalue()


def _check_extent(path: Path, data: bytes) -> None:
    """Sheets are read into a dense grid, so one far-off cell could fill the memory."""
    archive = open_zip(path, data)
    # Bio-Rad's software writes backslashes, and its own letter case.
    if "xl/workbook.xml" not in [x.replace("\\", "/").lower() for x in archive.namelist()]:
        raise error(path, "this archive is not an .xlsx workbook; save it as .xlsx or CSV")
    parts = [archive.read(name) for name in archive.namelist()]
    grid = filled = 0
    for xml in parts:
        places = _CELL.findall(xml)
        rows = (
            [row for _, row in places if row]
            if all(row for _, row in places)
            else _ROW.findall(xml)
        )
        height = max((int(row[:9]) for row in rows), default=0)
        last = max((x.upper() for x, _ in places), key=lambda x: (len(x), x), default=b"")[:8]
        width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(last)))
        check_shape(path, (height, width), height * width)
        grid, filled = grid + height * max(width, 1), filled + len(places)
        if grid > _SPARE_CELLS + _SPARSEST * filled:
            raise error(
                path,
                f"a sheet with {len(places):,} filled cells reaches to column {last.decode()} and "
                "row "
                f"{height:,}, past the limit of {_SPARE_CELLS:,} empty cells; clear the far-off "
                "ones",
            )
    # A text that is stored once may stand in any number of cells.
    lengths = dict(enumerate(len(x) for xml in parts for x in _STRING.findall(xml)))
    check_bytes(path, sum(lengths.get(int(k), 0) for xml in parts for k in _SHARED.findall(xml)))


def _errors_as_text(path: Path, data: bytes) -> bytes:
    """The workbook reader would give ``#VALUE!`` as an empty cell, and a stored 0 as a result.

    A library that writes a formula cannot calculate it. It stores nothing, or else stores 0 and
    asks for a calculation on loading.
    """
    archive = open_zip(path, data)
    parts = {name: archive.read(name) for name in archive.namelist()}
    stale = any(map(_CALCULATE_ON_LOAD.search, parts.values()))

    def marked(cell: re.Match[bytes]) -> bytes:
        is_text = re.search(rb"""\bt=["']str""", cell["attributes"]) is not None
        if cell["value"] not in (None, b"", b"0") or (not stale and (cell["value"] or is_text)):
            return cell[0]
        is_range = b"array" in cell["kind"] and b":" in cell["kind"]
        mark = (_UNCALCULATED_RANGE if is_range else _UNCALCULATED).encode()
        attributes = re.sub(rb"""\bt=["']\w*["']""", b"", cell["attributes"])
        form = cell.expand(rb'<\g<space>c %b t="str"><\g<space>v>%b</\g<space>v></\g<space>c>')
        return form % (attributes, mark)

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as rewritten:
        for name, xml in parts.items():
            rewritten.writestr(name, _FORMULA.sub(marked, _ERROR.sub(rb'\1"str"', xml)))
    return copy.getvalue()


def _text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
