"""Reading a programme's results so far: a row for each sample in each pool."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int, Shaped

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index
from cgt_jax.io.roles import Column, Headings, Scheme, headings, with_role
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import PathLike, some, warn
from cgt_jax.tables.text import Table, read_table

_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([ T].*)?")
_HEADINGS: Headings = {
    "date": "date|day|sampledate|collectiondate",
    "pool": vocabulary.is_pool,
    "sample": vocabulary.is_sample,
    "result": lambda cell: vocabulary.word(cell) in ("result", "outcome") or vocabulary.is_ct(cell),
}
_SCHEME = Scheme(headings=_HEADINGS)
# As in results, a pool comes before a tube, a sample before a plain id, and a call before a Ct.
_PREFERRED = {"date": ".*date", "pool": "pool.*", "sample": "sample.*", "result": "result|outcome"}


@dataclass(frozen=True)
class History:
    """Past results, with an entry for each person in each pool that has a valid one.

    Args:
        people: Everybody's ids.
        dates: When each entry's sample was taken, as ``datetime64[D]``, (entries,).
        pools: Its pool, as a number that no other pool of that date has.
        members: Its person's place in ``people``.
        positive: Its pool's result.
    """

    people: Sequence[str]
    dates: Shaped[np.ndarray, " entries"]
    pools: Int[np.ndarray, " entries"]
    members: Int[np.ndarray, " entries"]
    positive: Bool[np.ndarray, " entries"]


def read_history(path: PathLike, people: Sequence[str], *, ct_cutoff: float = 40.0) -> History:
    """Read a table under the headings date, pool, sample and result, in any order of rows.

    Args:
        path: The file. A date is written as 2027-03-02, and a result is a word or a Ct. Pools may
            be numbered anew each day. A pool's result may stand on one of its rows, or on all.
        people: All the ids, such as a roster's ``samples``.
        ct_cutoff: The highest Ct that is positive.

    Returns:
        The history, without the pools that have no valid result.
    """
    table = read_table(path)
    header, body = table.split_header(lambda row: {*_HEADINGS} <= {*map(_SCHEME.role_of, row)})
    if header is None:
        raise table.error(f"expected the headings {', '.join(_HEADINGS)}")
    columns = _SCHEME.assign(header, body, {}, [*map(_SCHEME.role_of, header)])
    days, names, samples, cells = (_chosen(columns, role, body).cells for role in _HEADINGS)
    dates = _dates(body, days)
    members = _members(body, samples, people)
    if "" in names:
        raise body.error("this row has no pool", names.index(""))
    numbers: dict[tuple[int, str], int] = {}
    keys = zip(dates.astype(int).tolist(), map(str.casefold, names), strict=True)
    pools = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
    results = _results(body, cells, pools, names, ct_cutoff)
    if (invalid := results == outcomes.MISSING).any():
        lines = some(body.only(invalid).lines)
        warn(body.path, f"the pool on line {lines} has no valid result, so is no evidence")
    kept = np.unique(pools * len(people) + members, return_index=True)[1]
    kept = kept[~invalid[kept]]
    return History(
        people, dates[kept], pools[kept], members[kept], results[kept] == outcomes.POSITIVE
    )


def _chosen(columns: list[Column], role: str, body: Table) -> Column:
    """The column with a role. Between equals that differ, nothing says which is meant."""
    every = with_role(columns, role)
    filled = [x for x in every if any(x.cells)] or every[:1]
    best = [x for x in filled if re.fullmatch(_PREFERRED[role], x.word)] or filled
    if any(x.cells != best[0].cells for x in best):
        raise body.error(f"the {role} may be under any of {headings(best)}; rename all but one")
    if unread := [x for x in filled if x.cells != best[0].cells]:
        warn(body.path, f"the {role} was read from {best[0].heading!r}, not {headings(unread)}")
    return best[0]


def _dates(body: Table, cells: list[str]) -> Shaped[np.ndarray, " rows"]:
    parsed = {}
    for cell in dict.fromkeys(cells):
        match = _ISO_DATE.fullmatch(cell)
        try:
            parsed[cell] = np.datetime64(datetime.date.fromisoformat(match[1] if match else ""))
        except ValueError:
            raise body.error(f"{cell!r} is no date like 2027-03-02", cells.index(cell)) from None
    return np.array([parsed[cell] for cell in cells], "datetime64[D]")


def _members(body: Table, cells: list[str], people: Sequence[str]) -> Int[np.ndarray, " rows"]:
    index = Index(people, "sample")
    places = {cell: index.find(cell) for cell in dict.fromkeys(cells)}
    for cell, place in places.items():
        if place is None:
            raise body.error(f"sample {cell!r} is not among the people", cells.index(cell))
    return np.array([places[cell] for cell in cells], int)


def _results(
    body: Table, cells: list[str], pools: Int[np.ndarray, " rows"], names: list[str], cutoff: float
) -> Int[np.ndarray, " rows"]:
    """Each row's outcome, which is that of its pool."""
    first_rows: dict[int, int] = {}
    for row, (pool, cell) in enumerate(zip(pools.tolist(), cells, strict=True)):
        first = first_rows.setdefault(pool, row) if cell else row
        if cell != cells[first] and _meaning(cell) != _meaning(cells[first]):
            raise body.error(
                f"pool {names[row]} has two results on one date: {cell} here, and {cells[first]} "
                f"on line {body.lines[first]}",
                row,
            )
    rows = [*first_rows.values()]
    by_pool = np.full(pools.max(initial=0) + 1, outcomes.MISSING)
    if rows:
        by_pool[[*first_rows]], _ = outcomes.from_ct(
            body.take(rows), [cells[k] for k in rows], cutoff, "missing", None
        )
    return by_pool[pools]


def _meaning(cell: str) -> tuple[int | None, float | None]:
    outcome = outcomes.of_word(cell)
    return outcome, vocabulary.number(cell) if outcome is None else None
