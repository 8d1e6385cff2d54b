"""Positions on plates and racks, however a file writes them."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from cgt_jax.io.errors import InputError

SHAPES = {96: (8, 12), 384: (16, 24)}
NUMBERINGS = "columns", "rows", "columns-384", "rows-384"
ASK_NUMBERING = (
    "pass --well-numbers columns if well 2 is B1, as on a Tecan, or --well-numbers rows if it is A2"
)


class Well(NamedTuple):
    plate: str
    row: int
    column: int

    @property
    def name(self) -> str:
        return f"{string.ascii_uppercase[self.row]}{self.column + 1}"


class Places(NamedTuple):
    """Where a pick list has its samples and pools, each as ``plate:B7`` or ``B7``."""

    samples: Sequence[str] = ()
    pools: Sequence[str] = ()
    volume: float | None = None
    """Of most of its transfers."""
    source_plate: int | None = None
    plate: int | None = None
    """The wells of the samples' plates and of the pools', if the file says."""


def check_numbering(numbering: str | None) -> None:
    if numbering is not None and numbering not in NUMBERINGS:
        raise InputError(f"well_numbers must be one of {', '.join(NUMBERINGS)}, got {numbering!r}")


def are_numbers(wells: Sequence[str]) -> bool:
    """Whether wells, with their plates or without, are numbered."""
    return any(wells) and all(x.rpartition(":")[2].isdecimal() for x in wells if x)


def size_of(numbering: str) -> int:
    return 384 if numbering.endswith("384") else 96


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
