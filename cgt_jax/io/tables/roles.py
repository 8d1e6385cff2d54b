"""The role of each column of a table, as the user gives it or as a reader has taken it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.tables.text import Row, Table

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
