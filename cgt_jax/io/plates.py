"""Positions on plates and racks, however a file writes them."""

import re
import string
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cgt_jax.tables.files import InputError

SHAPES = {6: (2, 3), 12: (3, 4), 15: (3, 5), 24: (4, 6), 48: (6, 8), 96: (8, 12), 384: (16, 24)}
"""The rows and columns of a plate or a rack, by its number of wells."""
SIZES = ", ".join(map(str, SHAPES))
ASK_NUMBERING = (
    "pass --well-numbers columns if well 2 is B1, as on a Tecan, or --well-numbers rows if it is A2"
)
_POSITION = re.compile(r"(?:.*:)?([A-Pa-p])(\d\d?)")


class Well(NamedTuple):
    plate: str
    row: int
    column: int

    @property
    def name(self) -> str:
        return f"{string.ascii_uppercase[self.row]}{self.column + 1}"


class Labware(NamedTuple):
    """What an Opentrons file says of a well. Empty text stands for nothing."""

    name: str = ""
    height: str = ""
    """Above the bottom, in mm, at which a sample is drawn."""


class Places(NamedTuple):
    """Where a pick list has its samples and pools, each as ``plate:B7`` or ``B7``."""

    samples: Sequence[str] = ()
    pools: Sequence[str] = ()
    volume: float | None = None
    """Of most of its transfers."""
    source_plate: int | None = None
    plate: int | None = None
    """The wells of the samples' plates and of the pools', if the file says."""
    sample_labware: Mapping[str, Labware] = {}
    """By the samples' ids."""
    pool_labware: str = ""
    """That of the last plate of pools."""
    in_slots: bool = False
    """Whether the pools' plates are known only by their slots on a deck."""


def check_numbering(numbering: str | None) -> None:
    orders = [
        f"{order}{end}" for order in ("columns", "rows") for end in ("", *(f"-{x}" for x in SHAPES))
    ]
    if numbering is not None and numbering not in orders:
        raise InputError(
            "well_numbers must be one of columns, rows, or either with a plate's size after it, as "
            f"in columns-384; the sizes are {SIZES}; got {numbering!r}"
        )


def are_numbers(wells: Sequence[str]) -> bool:
    """Whether wells, with their plates or without, are numbered."""
    return any(wells) and all(x.rpartition(":")[2].isdecimal() for x in wells if x)


def size_of(numbering: str) -> int:
    return int(numbering.partition("-")[2] or 96)


def sizes_named(labware: str) -> set[int]:
    """The numbers of wells that the name of a plate's type gives. "12 Pos" may be one row."""
    large = re.findall(r"(?<!\d)(96|384)(?!\d)", labware)
    small = re.findall(r"(?i)(?<![\d.])(\d+)[ _-]?(?:well|tuberack|aluminumblock)", labware)
    return set(map(int, large or small)) & set(SHAPES)


def positions(wells: Sequence[str], numbering: str | None) -> list[str]:
    """Numbered wells as positions such as ``B7``, if their numbering is known."""
    if numbering is None or not are_numbers(wells):
        return [*wells]
    size = size_of(numbering)
    rows, columns = SHAPES[size]

    def position(number: int) -> str:
        if not 1 <= number <= size:
            raise InputError(
                f"a plate of {size} has no well {number}; wells count from 1, and --well-numbers "
                "takes columns-384 and rows-384 for larger plates"
            )
        if numbering.startswith("rows"):
            return Well("", *divmod(number - 1, columns)).name
        column, row = divmod(number - 1, rows)
        return Well("", row, column).name

    return [well and position(int(well)) for well in wells]


def joined(rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Positions from rows, as letters or from 1, and columns. What is none stays as it is."""
    letters = {str(k): letter for k, letter in enumerate(string.ascii_uppercase[:16], 1)}
    pairs = zip(map(_plain, rows), map(_plain, columns), strict=True)
    return [letters.get(row, row.upper()) + column for row, column in pairs]


def spelled_alike(names: Sequence[str]) -> list[str]:
    """Plates' names, each as it first appears, whatever its letter case later."""
    spellings: dict[str, str] = {}
    return [spellings.setdefault(x.casefold().rstrip("."), x) for x in map(_plain, names)]


def _plain(cell: str) -> str:
    """A whole number without the decimals that a spreadsheet may give it."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def smallest_plate(wells: Sequence[str]) -> int:
    """96, or 384 if some position is beyond such a plate."""
    beyond = re.compile(r"(?i)(.*:)?([I-P]\d\d?|[A-H](1[3-9]|2\d))")
    return 384 if any(map(beyond.fullmatch, wells)) else 96


def fitting_rack(wells: Sequence[str]) -> int | None:
    """The size of a small rack that would hold these positions, and number them otherwise."""
    found = {(x[1].upper(), int(x[2])) for x in map(_POSITION.fullmatch, wells) if x}
    rows = max((ord(row) - ord("A") + 1 for row, _ in found), default=0)
    columns = max((column for _, column in found), default=0)
    fitting = (x for x in (24, 48) if rows <= SHAPES[x][0] and 1 < columns <= SHAPES[x][1])
    return next(fitting, None)


def fills_columns(wells: Sequence[str], size: int) -> bool:
    """Whether positions run down the first column of such a rack, and on into the second."""
    found = {x[1].upper() + str(int(x[2])) for x in map(_POSITION.fullmatch, wells) if x}
    return {"A2", *(Well("", row, 0).name for row in range(SHAPES[size][0]))} <= found
