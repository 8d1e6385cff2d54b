"""Reading a survey's pools: their sizes and results, with no design."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.results.roles import is_result
from cgt_jax.io.tables.files import PathLike
from cgt_jax.io.tables.roles import (
    IGNORED,
    UNKNOWN,
    Column,
    describe,
    given_roles,
    headings,
    is_given,
    with_role,
    without_totals,
)
from cgt_jax.io.tables.text import Table, read_table

_LABELS = {
    "size": "sizes from",
    "result": "results from",
    "pools": "counts of pools from",
    "positive": "counts of positives from",
    "group": "an estimate for each",
}
_HEADINGS = {
    "size": r"(pool|group)?size|(n|num|number)?(of)?(inpool|samples|specimens|mosquitoes|ticks)",
    "pools": r"(n|num|number)?(of)?pools(tested)?|count|tested",
    "positive": r"(n|num|number)?(of)?pos(itives?)?(pools)?",
    "group": r"(site|location|region|village|trap|species|(epi)?week|month|year)(id|name)?",
}


class Survey(NamedTuple):
    kinds: list[str]
    """The headings of the columns that part the pools."""
    groups: dict[tuple[str, ...], Int[np.ndarray, "3 rows"]]
    """The sizes, the positive pools and all pools of each."""
    reading: str


def read_survey(
    path: PathLike, groups: Sequence[str], roles: Mapping[str, str], worksheet: str | None
) -> Survey:
    table = read_table(path, worksheet=worksheet)
    roles = {**dict.fromkeys(groups, "group"), **roles}
    header, body = table.split_header(
        lambda row: is_given(row, roles) or "size" in map(_by_heading, row)
    )
    if header is None or not body.rows:
        raise table.error(
            "expected rows under the headings size and result, or size, pools and positive; "
            "--column HEADING=size names another heading"
        )
    body = without_totals(body)
    if wide := [k for k, row in enumerate(body.rows) if len(row) > len(header)]:
        raise body.error(f"this row has more cells than the {len(header)} headings", wide[0])
    given = given_roles(table, header, roles, (*_LABELS, IGNORED), "--column")
    columns = []
    for k, heading in enumerate(header):
        role = _by_heading(heading)
        role = given.get(k, IGNORED if role in given.values() else role)
        columns.append(Column(heading, body.column(k), role))
    sizes = _counts(_only(columns, body, "size"), body, 1)
    pools = np.ones_like(sizes)
    if with_role(columns, "pools"):
        pools = _counts(_only(columns, body, "pools"), body, 0)
    result = _only(columns, body, "result", "positive")
    if result.role == "positive" and with_role(columns, "pools"):
        positive = _counts(result, body, 0)
    else:
        result.role, values = "result", outcomes.from_words(body, result.cells)
        if lines := [body.lines[k] for k in np.flatnonzero(values == outcomes.MISSING).tolist()]:
            warn(body.path, f"line {some(lines)} has no valid result, so was left out")
        pools = pools * (values != outcomes.MISSING)
        positive = pools * (values == outcomes.POSITIVE)
    if (over := np.flatnonzero(positive > pools)).size:
        raise body.error("this row has more positive pools than pools", over[0])
    kinds, rows = with_role(columns, "group"), defaultdict(list)
    spellings: dict[str, str] = {}
    for k in np.flatnonzero(pools).tolist():
        names = (column.cells[k] for column in kinds)
        rows[tuple(spellings.setdefault(x.casefold().rstrip("."), x) for x in names)].append(k)
    if not rows:
        raise body.error("no pool has a valid result")
    for column in with_role(columns, UNKNOWN):
        if all(map(outcomes.is_value, column.cells)) and len(set(column.cells)) > 1:
            warn(body.path, f"the column {column.heading!r} was not used; --column gives it a role")
    counts = np.stack([sizes, positive, pools])
    return Survey(
        [column.heading for column in kinds],
        {key: counts[:, group_rows] for key, group_rows in rows.items()},
        f"{body.path}: {'; '.join(describe(columns, _LABELS))}",
    )


def _by_heading(heading: str) -> str:
    for role, pattern in _HEADINGS.items():
        if re.fullmatch(pattern, vocabulary.word(heading)):
            return role
    if is_result(heading):
        return "result"
    return IGNORED if vocabulary.is_irrelevant(heading) or vocabulary.is_pool(heading) else UNKNOWN


def _only(columns: list[Column], body: Table, *roles: str) -> Column:
    if len(found := with_role(columns, *roles)) != 1:
        raise body.error(
            f"expected one column of {roles[0]}, found {headings(found) or 'none'}; name it with "
            f"--column HEADING={roles[0]}, and set others aside with HEADING=ignore"
        )
    return found[0]


def _counts(column: Column, body: Table, least: int) -> Int[np.ndarray, " rows"]:
    for row, cell in enumerate(column.cells):
        if "," in cell or (x := vocabulary.number(cell)) is None or x % 1 or not least <= x < 1e9:
            raise body.error(
                f"{column.heading} must be a whole number of at least {least}, got {cell!r}", row
            )
    return np.array([*map(float, column.cells)]).astype(np.int64)
