"""Which columns of a table of contacts hold the people, and what the others say."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.tables.roles import (
    IGNORED,
    UNKNOWN,
    Column,
    given_roles,
    headings,
    is_given,
    with_role,
)
from cgt_jax.io.tables.text import Row, Table

FLAG = "--contacts-column"
LABELS = {
    "person": "people from",
    "weight": "weights from",
    "duration": "durations, which add up, from",
    "time": "times from",
    "distance": "distances from",
}
_WHO = "source|target|id|node|person|contact|sample|student|pupil|employee|user|ind|participant|tag"
_HEADINGS = {
    "time": r"t|time(stamp|step)?|date(time)?|day|(start|end)(time)?|onset|terminus",
    "weight": r"w|weights?",
    "duration": r"count|(contact)?duration\w*|seconds|minutes|hours|mins?|secs?",
    "distance": r"dist(ance)?(in)?(c?m|met(er|re)s)?",
    "person": rf"[ijab]|from|to|ego|alter|(from|to)?({_WHO})(id)?[12abij]?",
    IGNORED: r"(remark|note|comment)s?",
}
_RISING = 4  # rows, from which numbers that only rise are more like times than weights


def columns_of(
    table: Table, people: Sequence[str] | None, roles: Mapping[str, str]
) -> tuple[list[Column], Table]:
    """The columns, of which exactly two hold people; and the rows under any headings."""
    headed = is_given(table.rows[0], roles) or _is_header(table, people)
    header = table.rows[0] if headed else tuple(str(k + 1) for k in range(len(table.rows[0])))
    body = table.only(k > 0 or not headed for k in range(len(table.rows)))
    if not body.rows:
        raise body.error("there are no contacts under the headings")
    for row, cells in enumerate(body.rows):
        if len(cells) > len(header):
            raise body.error(f"this row has {len(cells)} cells, and the first {len(header)}", row)
    given = given_roles(table, header, roles, (*LABELS, IGNORED), FLAG)
    guesses = _by_heading(header) if headed else _by_content(table, given)
    columns = [
        Column(
            heading,
            body.column(k),
            given.get(k, UNKNOWN if role in given.values() else role),
            k in given,
        )
        for k, (heading, role) in enumerate(zip(header, guesses, strict=True))
    ]
    _settle_people(columns, table)
    amounts = with_role(columns, "weight", "duration")
    if len(amounts) > 1:
        raise table.error(
            f"one of {headings(amounts)} is the weight; pass {FLAG} HEADING=ignore", 0
        )
    if headed and (unknown := with_role(columns, UNKNOWN)):
        warn(
            table.path,
            f"the column {headings(unknown)} was not used; if more of it means more contact, pass "
            f"{FLAG} HEADING=weight",
        )
    return columns, body


def _role_of(heading: str) -> str:
    word = vocabulary.word(heading)
    known = (role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, word))
    return next(known, UNKNOWN if word else IGNORED)


def _numbered_pair(header: Row) -> list[int]:
    """The first two headings like ``p1`` and ``p2``, or ``user_a`` and ``user_b``."""
    words = [vocabulary.word(heading) for heading in header]
    for (k, first), (j, second) in itertools.combinations(enumerate(words), 2):
        if first[:-1] == second[:-1] != "" and first[-1] + second[-1] in ("12", "ab", "ij"):
            return [k, j]
    return []


def _is_header(table: Table, people: Sequence[str] | None) -> bool:
    first = table.rows[0]
    below = {cell for row in table.rows[1:] for cell in row}
    if any(vocabulary.number(cell) is not None for cell in first):
        return False
    if below.union(people or ()) & set(first):
        return False
    # P1 and P2 are people if P3 is.
    stems = {re.sub(r"\d+$", "", cell) for cell in below}
    is_pair = any(first[k][:-1] not in stems for k in _numbered_pair(first))
    is_known = any(_role_of(cell) not in (UNKNOWN, IGNORED) for cell in first)
    is_known |= any(map(vocabulary.heads_families, first))
    is_known |= any(vocabulary.word(cell) in ("name", "contacts", "friends") for cell in first)
    numbers_below = all(re.search(r"\d", cell) for cell in below if cell)
    only_numbers = bool(below) and all(
        vocabulary.number(cell) is not None for cell in below if cell
    )
    return (
        is_pair
        or is_known
        or only_numbers
        or (numbers_below and not re.search(r"\d", "".join(first)))
    )


def _by_heading(header: Row) -> list[str]:
    roles = [*map(_role_of, header)]
    if roles.count("person") < 2:
        for k in _numbered_pair(header):
            roles[k] = "person"
    return roles


def _settle_people(columns: list[Column], table: Table) -> None:
    if len(with_role(columns, "person")) == 2:
        return
    candidates = with_role(columns, "person", UNKNOWN)
    if groups := [
        x.heading for x in candidates if not x.given and vocabulary.heads_families(x.heading)
    ]:
        raise table.error(
            f"the column {groups[0]!r} holds groups and not people, so this is a roster; a list of "
            "contacts has two people on each row",
            0,
        )
    if len(candidates) != 2:
        raise table.error(
            f"expected two columns of people among {some([x.heading for x in columns])}; pass "
            f"{FLAG} HEADING=person for each",
            0,
        )
    for column in candidates:
        column.role = "person"


def _by_content(table: Table, given: Mapping[int, str]) -> list[str]:
    """Without headings, three columns are ``time i j`` or ``i j weight``. People are in both."""
    width = len(table.rows[0])
    if width - len(given) + [*given.values()].count("person") == 2 or "person" in given.values():
        return [UNKNOWN] * width
    first, second, third = ({*table.column(k)} for k in range(3))
    early, late = (len(a & b) / len(a | b) for a, b in ((first, second), (second, third)))
    pairs_repeat = len({row[1:3] for row in table.rows}) < len(table.rows)
    may_be_times = len(table.rows) >= _RISING and len(third) > 2 and _rises(table.column(2))
    if width == 3 and early > 2 * late and not may_be_times:
        return ["person", "person", "weight"]
    if width >= 3 and _rises(table.column(0)) and pairs_repeat and late > 10 * early:
        return ["time", "person", "person", *[IGNORED] * (width - 3)]
    raise table.error(
        "it is not clear what the columns hold; add a first line of headings, such as 'i j', "
        f"'i j weight' or 'time i j', or name them by number, as in {FLAG} 3=time"
    )


def _rises(cells: Sequence[str]) -> bool:
    numbers = map(vocabulary.number, cells)
    return all(a is not None and b is not None and a <= b for a, b in itertools.pairwise(numbers))
