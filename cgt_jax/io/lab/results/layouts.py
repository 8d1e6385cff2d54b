"""Finding the results in a table, whatever its layout."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

import numpy as np

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.ids import Index, check_unique, is_well
from cgt_jax.io.lab.results.columns import read_columns
from cgt_jax.io.lab.results.readings import Reading, Readings
from cgt_jax.io.lab.results.request import Request
from cgt_jax.io.lab.results.roles import are_ids, id_rank, is_result
from cgt_jax.io.lab.sheet import numbered
from cgt_jax.io.tables.roles import is_given
from cgt_jax.io.tables.text import Row, Table, split_colon

LISTED = "the results were read as a list of the positive pools, so all others are negative"

_NEGATIVES = re.compile(r"negatives|negative(pools?|tests?)(ids?|numbers?)?")
_POSITIVES = re.compile(r"positives|positive(pools?|tests?)(ids?|numbers?)?")


def find_readings(table: Table, request: Request) -> Readings:
    index = request.index
    table = _split_labels(table, index)
    if not request.columns and (plate := _plate(table, request)) is not None:
        return plate
    table = _join_sections(table)
    header, body = table.split_header(lambda row: is_given(row, request.columns))
    if header is not None:
        return read_columns(header, body, request)
    header, body = table.split_header(_names_ids_and_values)
    if header is None:
        header, body = table.split_header(_is_header)
    for cell in (header or ()) + table.rows[0][:1]:
        if _NEGATIVES.fullmatch(vocabulary.word(cell)):
            raise table.error(f"{cell!r} cannot be read; list the positive pools, or every result")
    if header is not None and not any(_POSITIVES.fullmatch(vocabulary.word(x)) for x in header):
        if len(header) > 2 and all(index.find(cell) is not None for cell in header[1:]):
            return _wide(header[1:], body, labelled=True)
        if len(header) > 1 or id_rank(header[0]) is None:
            return read_columns(header, body, request)
    for name in (*request.targets, *request.controls):
        raise table.error(
            f"no heading was recognised, so there is no Target column in which to look for "
            f"{name!r}; name the columns with --column HEADING=ROLE"
        )
    if header is not None:
        beside = [cell for cell in header[1:] if cell]
        return _positives(Table(table.path, [tuple(beside), *body.rows], [1, *body.lines]), request)
    table = table.without_title(lambda c: outcomes.is_value(c) or index.find(c) is not None)
    return _bare(table, request)


def _plate(table: Table, request: Request) -> Readings | None:
    """Results laid out as the plate: numbered columns and lettered rows, once for each plate."""
    index = request.index
    found = []
    plate = ""
    numbers: Row = ()
    if not index.has_wells:
        return None
    for row, line in zip(table.rows, table.lines, strict=True):
        counted = [*map(vocabulary.number, row[1:])]
        if numbers and re.fullmatch("[A-Pa-p]", row[0]):
            if len(row) > len(numbers) + 1:
                raise error(table.path, "this row is wider than the plate's heading", line)
            cells = itertools.zip_longest(numbers, row[1:], fillvalue="")
            found += [Reading(line, row[0] + k, plate, x, row[0] + k) for k, x in cells]
        elif counted and counted == [*range(1, len(row))] and not is_well(row[0]):
            numbers = tuple(numbered(len(counted)))
            plate = row[0] or plate
        elif len(row) == 1:
            plate = row[0]
        elif numbers:
            return None
    if not found:
        return None
    if request.targets:
        raise table.error("a table in the shape of the plate has one target; leave out --target")
    request.roles.append("a table in the shape of the plate, with pools by well")
    return Readings(
        table.path, found, outcomes.may_be_ct([x.cell for x in found]), True, by_well=True
    )


def _join_sections(table: Table) -> Table:
    """One table with a column of titles, from one titled table for each channel or plate."""
    header = next((row for row in table.rows if _names_ids_and_values(row)), None)
    starts = [k for k, row in enumerate(table.rows) if row == header]
    titles = [table.rows[k - 1] for k in starts if k]
    if header is None or not 1 < len(starts) == len(set(titles)) or max(map(len, titles)) > 1:
        return table
    names = [re.sub(r".*\((.+)\)", r"\1", title[0]) for title in titles]
    names = names if len(set(names)) == len(names) else [title[0] for title in titles]
    plates = all(re.match("(?i)run|plate|batch", name) for name in names)
    rows = [("Run" if plates else "Target", *header)]
    lines = [table.lines[starts[0]]]
    for name, start, stop in zip(names, starts, [*starts[1:], len(table.rows) + 1], strict=True):
        rows += [(name, *row) for row in table.rows[start + 1 : stop - 1]]
        lines += table.lines[start + 1 : stop - 1]
    if not plates and any(vocabulary.word(x) in vocabulary.TERMS["target"] for x in header):
        rows = [row[1:] for row in rows]
    return Table(table.path, rows, lines)


def from_array(path: Path, array: np.ndarray, request: Request) -> Readings:
    """One value a pool, (pools,) or (runs, pools); or whole numbers that list the positive
    pools.
    """
    pools = len(request.index.names)
    if array.ndim == 1 and array.dtype.kind in "iu" and array.size < pools and array.max() > 1:
        return _positives(Table(path, [tuple(map(str, array))], [1]), request)
    grid = np.atleast_2d(array.T if array.shape[-1] != pools == len(array) else array)
    rows = [
        tuple("Undetermined" if x == np.inf else f"{x:g}" for x in row) for row in grid.tolist()
    ]
    readings = _wide(None, Table(path, rows, list(range(1, len(rows) + 1))), labelled=False)
    numbers = grid[np.isfinite(grid) & (grid != 0)]
    return readings._replace(ct=readings.ct or bool(numbers.size and numbers.min() >= 5))


def _split_labels(table: Table, index: Index) -> Table:
    """Take apart lines such as ``Pool 1: negative`` and ``Positive pools: 2, 5``."""
    rows = []
    for row in table.rows:
        parts = split_colon(row)
        known = parts != row and (
            index.find(parts[0]) is not None or _POSITIVES.fullmatch(vocabulary.word(parts[0]))
        )
        rows.append(parts if known and index.find(row[0]) is None else row)
    return Table(table.path, rows, table.lines)


def _names_ids_and_values(row: Row) -> bool:
    """A sure header, which counts even below lines such as ``Run,42``."""
    ids = [cell for cell in row if id_rank(cell) is not None]
    rest = [
        cell for cell in row if cell not in ids and vocabulary.word(cell) not in vocabulary.POSITIVE
    ]
    return bool(ids) and any(vocabulary.is_ct(x) or is_result(x) for x in rest)


def _is_header(row: Row) -> bool:
    """A row that names a value column and, unless it is the only column, another."""
    filled = [cell for cell in row if cell]
    if len(filled) == 1:
        word = vocabulary.word(filled[0])
        short = vocabulary.is_ct(filled[0]) and len(filled[0].split()) <= 2
        known = is_result(filled[0]) and word not in vocabulary.POSITIVE
        return bool(short or known or _POSITIVES.fullmatch(word) or vocabulary.is_pool(filled[0]))
    if _POSITIVES.fullmatch(vocabulary.word(filled[0])) or vocabulary.word(filled[0]) in (
        "run",
        "plate",
    ):
        return True
    named = [cell for cell in filled if id_rank(cell) is not None or vocabulary.is_ct(cell)]
    return bool(named) and not (len(filled) == 2 and filled[0].endswith(":"))


def _bare(table: Table, request: Request) -> Readings:
    """A table under no heading that we know."""
    rows = table.rows
    index = request.index
    pools = len(index.names)
    cells = [cell for row in rows for cell in row]
    if len(rows) == 1 or table.width == 1:
        plain = all(outcomes.of_word(cell) is not None for cell in cells)
        repeats = len(set(cells)) < len(cells) and len(cells) == pools
        if (plain and (len(cells) > 1 or pools == 1)) or repeats or outcomes.look_like_ct(cells):
            found = [Reading(line, "", "", cell) for line, cell in _cells(table)]
            return Readings(table.path, found, outcomes.look_like_ct(cells), False)
        if len(cells) == 2 and outcomes.of_word(cells[1]) is not None and len(rows) == 1:
            return Readings(
                table.path, [Reading(table.lines[0], cells[0], "", cells[1])], False, True
            )
        return _positives(table, request)

    top = rows[0]
    body = table.only(k > 0 for k in range(len(rows)))
    if len(top) > 2 and are_ids(list(top[1:]), index):
        labelled = index.find(top[0]) is None
        return _wide(top[labelled:], body, labelled)
    if not any(outcomes.is_value(cell) for cell in top[1:]) and index.find(top[0]) is None:
        return read_columns(top, body, request)
    if are_ids(table.column(0), index) or not all(map(outcomes.is_value, table.column(0))):
        header = ("pool", *numbered(table.width - 1))
    elif table.width == pools and len(rows) != pools:
        return _wide(None, table, labelled=False)
    elif table.width == pools:
        raise table.error("the table is square, so runs cannot be told from pools; add headings")
    else:
        header = tuple(numbered(table.width))
    return read_columns(header, table, request)


def _wide(pools: Row | None, body: Table, labelled: bool) -> Readings:
    """One row a run, one column a pool."""
    width = body.width - labelled if pools is None else len(pools)
    if body.width - labelled > width:
        raise body.error("a row has more results than there are pools in the heading")
    runs = body.column(0) if labelled else numbered(len(body.rows))
    check_unique(body, runs if len(runs) > 1 else [], "run")
    found = [
        Reading(line, pools[k] if pools else "", run, cell)
        for k in range(width)
        for line, run, cell in zip(body.lines, runs, body.column(k + labelled), strict=True)
    ]
    return Readings(body.path, found, outcomes.look_like_ct([x.cell for x in found]), bool(pools))


def _cells(table: Table) -> list[tuple[int, str]]:
    return [(line, cell) for row, line in zip(table.rows, table.lines, strict=True) for cell in row]


def _positives(table: Table, request: Request) -> Readings:
    request.notes.append(LISTED)
    request.roles.append("the ids of the positive pools")
    named = [(line, x) for line, x in _cells(table) if x and vocabulary.word(x) != "none"]
    return Readings(table.path, [Reading(line, x, "", "1") for line, x in named], False, True)
