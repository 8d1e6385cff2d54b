"""Reading who is known to be infected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import InputError, check_shape, some
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.roster import parse_roster
from cgt_jax.io.tables.files import PathLike
from cgt_jax.io.tables.roles import check_thousands
from cgt_jax.io.tables.text import Row, Table, read_table
from cgt_jax.models.groups import Community, Groups

_STATUS = ("status", "infected", "result", "positive", "call", "outcome", "case")
_COUNT = ("households", "families", "count", "frequency", "n")


def read_statuses(
    path: PathLike, *, groups: Sequence[str] | None = None
) -> tuple[Community | Groups, np.ndarray]:
    """A community and each member's status.

    The file is a roster with a column ``status`` or ``infected``, or a table of counts with the
    columns ``size``, ``infected`` and ``households``.

    Args:
        path: The file.
        groups: The headings of the columns to group by, if not those that the reader knows.

    Returns:
        The community, and booleans (members,).
    """
    table = read_table(path, role="roster")
    header, body = table.split_header(
        lambda row: {"size", "infected"} <= set(map(vocabulary.word, row))
    )
    if header is not None:
        return _from_counts(header, body)
    try:
        roster, header, body = parse_roster(table, None, groups, None, {}, enrolments=False)
        column = _column(table, header, _STATUS)
    except InputError as problem:
        raise InputError(
            f"{problem}. Statuses need the headings sample, family and status; or, for counts "
            "with one row a kind of household, size, infected and households"
        ) from None
    values = outcomes.from_words(body, body.column(column))
    if unknown := np.flatnonzero(values == outcomes.MISSING).tolist():
        message = f"sample {roster.samples[unknown[0]]} has no status; give one or remove its row"
        raise body.error(message, unknown[0])
    return roster.community, values == outcomes.POSITIVE


def _column(table: Table, header: Row, names: Sequence[str]) -> int:
    headings = [vocabulary.word(cell) for cell in header]
    for name in names:
        if name in headings:
            return headings.index(name)
    raise table.error(f"there is no column {names[0]!r} among {some(header)}")


def _from_counts(header: Row, body: Table) -> tuple[Community, np.ndarray]:
    columns = [
        body.column(_column(body, header, names)) for names in (["size"], ["infected"], _COUNT)
    ]
    for heading, column in zip(("size", "infected", "households"), columns, strict=True):
        check_thousands(body, heading, column)
    counts = []
    for row, cells in enumerate(zip(*columns, strict=True)):
        size, cases, times = numbers = [vocabulary.number(cell) or 0 for cell in cells]
        whole = all(vocabulary.number(cell) is not None for cell in cells) and not any(
            x % 1 for x in numbers
        )
        if not whole or size < max(cases, 1) or min(cases, times) < 0:
            raise body.error("expected whole numbers, with no more infected than the size", row)
        counts.append([int(x) for x in numbers])
    members = sum(size * times for size, _, times in counts)
    check_shape(body.path, (members,), members)
    if not members:
        raise body.error("the table counts no households")
    sizes, infected = (
        np.repeat([c[k] for c in counts if c[2]], [c[2] for c in counts if c[2]]) for k in (0, 1)
    )
    community = Community.from_sizes(sizes)
    return community, community.positions < infected[community.labels]
