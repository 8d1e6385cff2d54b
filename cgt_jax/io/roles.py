"""The role of each column of a table, as the user gives it or as a reader has taken it."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import some, warn
from cgt_jax.tables.text import Row, Table

Headings = Mapping[str, str | Callable[[str], bool]]
"""For each role, a pattern for a heading's ``word``, or a test of the heading itself."""

IGNORED, UNKNOWN = "ignore", "unknown"
TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|overall):?")


@dataclass(eq=False)
class Column:
    """Two columns with the same heading and cells are still two, so none equals another."""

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


@dataclass(frozen=True)
class Scheme:
    """What one reader knows of its columns."""

    flag: str = ""
    """The option by which the user gives roles."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The roles that the user may give, and the phrase that reports each."""
    headings: Headings = field(default_factory=dict)
    sole: Collection[str] | None = None
    """The roles that no other column is guessed to have once the user gives them; else all."""
    displaced: str = IGNORED
    """What such another column becomes."""

    def role_of(self, heading: str) -> str:
        """The first role that fits."""
        word = vocabulary.word(heading)
        for role, test in self.headings.items():
            if re.fullmatch(test, word) if isinstance(test, str) else test(heading):
                return role
        return UNKNOWN

    def given(self, table: Table, header: Row, roles: Mapping[str, str]) -> dict[int, str]:
        """The user's roles by the place of each column, which is named by its heading or number."""
        allowed = (*self.labels, IGNORED)
        given: dict[int, str] = {}
        for name, role in roles.items():
            if role not in allowed:
                raise table.error(f"{self.flag} takes the roles {', '.join(allowed)}; got {role!r}")
            word = vocabulary.word(name)
            places = [k for k, x in enumerate(header) if vocabulary.word(x) == word]
            if not places and name.isdigit() and 0 < int(name) <= len(header):
                places = [int(name) - 1]
            if not places:
                raise table.error(
                    f"{self.flag} names {name!r}, but the headings are {some(header, 30)}"
                )
            given |= dict.fromkeys(places, role)
        return given

    def assign(
        self, header: Row, body: Table, given: Mapping[int, str], guesses: Sequence[str] = ()
    ) -> list[Column]:
        """The columns, each with the role that was given, or else guessed.

        A reader that has no ``guesses`` of its own goes by the headings, and ignores empty columns.
        """
        taken = {role for role in given.values() if self.sole is None or role in self.sole}
        columns = []
        for k, heading in enumerate(header):
            cells = body.column(k)
            guess = guesses[k] if guesses else self.role_of(heading) if any(cells) else IGNORED
            role = given.get(k, self.displaced if guess in taken else guess)
            columns.append(Column(heading, cells, role, k in given))
        return columns

    def describe(self, columns: Sequence[Column]) -> list[str]:
        """A phrase for each role that a column has, such as ``pools from 'Pool'``."""
        labels = {**self.labels, IGNORED: "not needed:", UNKNOWN: "unknown and not used:"}
        named = [column for column in columns if column.heading or any(column.cells)]
        return [
            f"{label} {headings(of_role)}"
            for role, label in labels.items()
            if (of_role := with_role(named, role))
        ]


def is_given(row: Row, roles: Mapping[str, str]) -> bool:
    """Whether a row has the headings that the user named, which makes it the header."""
    named = {vocabulary.word(heading) for heading in roles if not heading.isdigit()}
    return bool(named) and named <= set(map(vocabulary.word, row))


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
