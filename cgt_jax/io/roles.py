"""The role of each column of a table, as the user gives it or as a reader has taken it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import some, warn
from cgt_jax.tables.text import Row, Table

IGNORED, UNKNOWN = "ignore", "unknown"
TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|overall):?")


@dataclass
class Column:
    heading: str
    cells: list[str]
    role: str
    given: bool = False
    """Whether the user set the role."""
    target: str = ""
    """The ``N1`` of ``N1 Ct``."""

    @property
    def word(self) -> str:
        return vocabulary.word(self.heading)


def is_given(row: Row, roles: Mapping[str, str]) -> bool:
    """Whether a row has the headings that the user named, which makes it the header."""
    named = {vocabulary.word(heading) for heading in roles if not heading.isdigit()}
    return bool(named) and named <= set(map(vocabulary.word, row))


def given_roles(
    table: Table, header: Row, roles: Mapping[str, str], allowed: Sequence[str], flag: str
) -> dict[int, str]:
    """The user's roles by the place of each column, which is named by its heading or number."""
    given: dict[int, str] = {}
    for heading, role in roles.items():
        if role not in allowed:
            raise table.error(f"{flag} takes the roles {', '.join(allowed)}; got {role!r}")
        places = [k for k, x in enumerate(header) if vocabulary.word(x) == vocabulary.word(heading)]
        if not places and heading.isdigit() and 0 < int(heading) <= len(header):
            places = [int(heading) - 1]
        if not places:
            raise table.error(f"{flag} names {heading!r}, but the headings are {some(header, 30)}")
        given |= dict.fromkeys(places, role)
    return given


def without_totals(body: Table) -> Table:
    totals = [any(map(TOTAL.fullmatch, row[:2])) for row in body.rows]
    if lines := [*itertools.compress(body.lines, totals)]:
        warn(body.path, f"the total on line {some(lines)} was left out")
    return body.only(not x for x in totals)


def check_thousands(body: Table, heading: str, cells: Sequence[str]) -> None:
    """A count such as ``1.000`` is a thousand in much of the world."""
    rows = [k for k, cell in enumerate(cells) if re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell)]
    if not rows:
        return
    cell = cells[rows[0]]
    problem = f"{heading} {cell!r} is ambiguous: it may be {cell[:-4]} or {cell[:-4]}000"
    if not all(re.fullmatch(r"\d+\.000", x) for x in cells):
        raise body.error(f"{problem}; write a whole number without separators", rows[0])
    warn(body.path, f"{problem}; all its values have three decimals, so it was read as {cell[:-4]}")


def with_role(columns: Iterable[Column], *roles: str) -> list[Column]:
    return [column for column in columns if column.role in roles]


def headings(columns: Iterable[Column]) -> str:
    return some([repr(column.heading) for column in columns], 12)


def describe(columns: Sequence[Column], labels: Mapping[str, str]) -> list[str]:
    """A phrase for each role that a column has, such as ``pools from 'Pool'``."""
    labels = {**labels, IGNORED: "not needed:", UNKNOWN: "unknown and not used:"}
    named = [column for column in columns if column.heading or any(column.cells)]
    return [
        f"{label} {headings(of_role)}"
        for role, label in labels.items()
        if (of_role := with_role(named, role))
    ]
