"""Robots' files that are no single table, as the table of their transfers."""

from __future__ import annotations

import re
from pathlib import Path

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error
from cgt_jax.io.lab.ids import on_plate
from cgt_jax.io.lab.plates import SHAPES, positions, sizes_named
from cgt_jax.io.tables.files import decode_text
from cgt_jax.io.tables.text import Row, Table

_ASPIRATE = re.compile(rb"(?m)^(\xef\xbb\xbf)?A;([^;\n]*;){3}\d+;[^;\n]*;[\d.]+")
_DISPENSE = re.compile(rb"(?m)^D;([^;\n]*;){3}\d+;")
_WITHOUT_LIQUID = re.compile(r"W\d?|WD|F|B|S|C")  # wash, flush, break, tip type and comment
# A B record may carry any command of the robot's. These move no liquid from well to well.
_HARMLESS = re.compile(
    r"(Comment|UserPrompt|Wash|FastWash|Mix|Get(DITI2?)|DropDITI|PickUp_DITIs2?|StartTimer|WaitTimer)\(.*|",
    re.IGNORECASE,
)
_HEADER = (
    *("Source Rack", "Source Position", "Sample"),
    *("Destination Rack", "Destination Position", "Pool", "Volume"),
)


def is_worklist(path: Path, data: bytes) -> bool:
    head = data[: 2**16]
    return path.suffix.lower() == ".gwl" or bool(_ASPIRATE.search(head) and _DISPENSE.search(head))


def worklist(path: Path, data: bytes, numbering: str | None) -> tuple[Table, list[str]]:
    """A Tecan worklist's transfers, and the numberings of its sources and destinations.

    Each dispense is of the sample that was aspirated last.
    """
    rows: list[list[str]] = []
    lines: list[int] = []
    sizes: dict[str, set[int]] = {"A": set(), "D": set()}
    ids = ("", "")
    source = None
    dispensed = True
    for line, text in enumerate(decode_text(path, data).split("\n"), 1):
        kind, *fields = (cell.strip() for cell in text.split(";"))
        stated = re.fullmatch(r"C;From plates of (\d+) wells to plates of (\d+)\s*", text)
        if stated and {int(stated[1]), int(stated[2])} <= set(SHAPES):
            sizes = {"A": {int(stated[1])}, "D": {int(stated[2])}}
        elif kind == "B" and not _HARMLESS.fullmatch(command := ";".join(fields).strip(";")):
            name = command.partition("(")[0]
            raise error(
                path, f"of a worklist's transfers, only A and D are read; got B;{name}", line
            )
        elif named := re.fullmatch(r"C;(.+) into pool (.+?)\s*", text):
            ids = named[1], named[2]
        elif kind in ("A", "D"):
            if len(fields) < 6 or not fields[3].isdecimal() or vocabulary.number(fields[5]) is None:
                raise error(path, "this record lacks a well's number or a volume", line)
            rack, position, tube, volume = fields[0] or fields[1], *fields[3:6]
            sizes[kind].update(sizes_named(fields[2]))  # the rack's type
            if kind == "A" and not dispensed:
                raise error(path, "two aspirations in a row cannot be told apart", line)
            if kind == "A":
                source = [rack, position, tube or ids[0]]
            elif source is None:
                raise error(path, "this dispense follows no aspiration", line)
            else:
                rows.append([*source, rack, position, tube or ids[1], volume])
                lines.append(line)
                ids = "", ""
            dispensed = kind == "D"
        elif kind.startswith("W"):
            source = None
            dispensed = True
        elif text.strip() and not _WITHOUT_LIQUID.fullmatch(kind):
            raise error(path, f"of a worklist's transfers, only A and D are read; got {kind}", line)
    if not rows:
        raise error(path, "this worklist has no transfer")
    if not any(row[2] for row in rows):  # a rack of tubes has no rows, so a tube keeps its number
        several = len({row[0] for row in rows}) > 1
        for row in rows:
            row[2] = on_plate(row[0] * several, row[1])
    if any(len(stated_sizes) > 1 for stated_sizes in sizes.values()):
        raise error(path, "this worklist mixes plates of different sizes at one end")
    orders = [
        numbering or "columns" + "".join(f"-{size}" for size in stated_sizes - {96})
        for stated_sizes in sizes.values()
    ]
    for column, order in zip((1, 4), orders, strict=True):
        for row, well in zip(rows, positions([x[column] for x in rows], order), strict=True):
            row[column] = well
    return Table(path, [_HEADER, *map(tuple, rows)], [0, *lines]), orders


def without_sections(table: Table) -> Table:
    """An Echo's report as one table, in which each of its exceptions has a status that failed."""
    if ("[DETAILS]",) not in table.rows and ("[EXCEPTIONS]",) not in table.rows:
        return table
    transfers: list[dict[str, str]] = []
    lines = []
    section = ""
    header: Row = ()
    spellings = {"transferstatus": "Transfer Status"}
    for row, line in zip(table.rows, table.lines, strict=True):
        if len(row) == 1 and row[0].startswith("["):
            section = row[0]
            header = ()
        elif not section or len(row) <= 2:  # the settings, above and below the transfers
            continue
        elif not header:
            header = tuple(spellings.setdefault(vocabulary.word(x), x) for x in row)
        else:
            transfers.append(dict(zip(header, row, strict=False)))
            lines.append(line)
            if section == "[EXCEPTIONS]" and not transfers[-1].get("Transfer Status"):
                transfers[-1]["Transfer Status"] = "exception"
    if not transfers:
        raise table.error("this report lists no transfer")
    header = tuple(dict.fromkeys(heading for transfer in transfers for heading in transfer))
    rows = [tuple(transfer.get(heading, "") for heading in header) for transfer in transfers]
    return Table(table.path, [header, *rows], [0, *lines])
