"""A 0/1 matrix in a table, with or without labels along its top and its left."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from cgt_jax.io import vocabulary
from cgt_jax.io.lab.ids import check_unique
from cgt_jax.io.tables.text import Table

_VALUES = {"0": 0, "false": 0, "1": 1, "true": 1, "x": 1, "": 2}
_EMPTY, _OTHER = 2, 3


class Grid(NamedTuple):
    matrix: Any
    row_labels: list[str] | None
    column_labels: list[str] | None
    corner: str


class NotAGrid(Exception):
    """The table is some other layout."""


@functools.lru_cache(maxsize=256)
def _value(cell: str) -> int:
    return _VALUES.get(vocabulary.word(cell), _OTHER)


def read_grid(table: Table) -> Grid:
    """Parse a table whose inner cells are nearly all 0 or 1, or raise ``NotAGrid``."""
    rows = table.rows
    inner = [_value(cell) for row in rows[1:50] or rows for cell in row[1:500] or row]
    marks = [value for value in inner if value != _EMPTY]
    if not marks or marks.count(_OTHER) > len(marks) // 10 or _is_pair_list(table):
        raise NotAGrid

    top = rows[0]
    has_header = len(rows) > 1 and (_are_labels(top[1:]) or _are_labels(top) or _is_corner(top[0]))
    body = table.only(k >= has_header for k in range(len(rows)))
    labelled = _are_labels(body.column(0)) or (has_header and _is_corner(top[0]))
    row_labels = column_labels = None
    corner = ""
    width = body.width - labelled
    if labelled:
        row_labels = body.column(0)
        check_unique(body, row_labels, "the label")
    if has_header:
        # R leaves out the corner cell.
        if labelled and len(top) >= body.width:
            corner, top = top[0], top[1:]
        column_labels = list(top)
        width = len(top)
        check_unique(Table(table.path, rows[:1] * width, table.lines[:1] * width), top, "the label")

    cells = np.full((len(body.rows), max(width, body.width - labelled)), _EMPTY, np.int8)
    for index, row in enumerate(body.rows):
        cells[index, : len(row) - labelled] = [_value(cell) for cell in row[labelled:]]
    # Empty cells stand for 0 only where no 0 is written and labels hold every row in place.
    sparse = labelled and has_header and not (cells == 0).any()
    bad = cells == _OTHER if sparse else cells >= _EMPTY
    bad[:, width:] = cells[:, width:] != _EMPTY
    if bad.any():
        index, column = np.argwhere(bad)[0] + (0, labelled)
        cell = body.column(column)[index]
        problem = f"holds {cell!r}" if cell else "is empty"
        cause = "has no label" if column - labelled >= width else "must be 0 or 1"
        raise body.error(f"column {column + 1} of the matrix {problem}, but {cause}", index)
    return Grid(cells[:, :width] == 1, row_labels, column_labels, corner)


def _are_labels(cells: Any) -> bool:
    """Whether cells are names, and not values with a slip among them."""
    other = sum(_value(cell) == _OTHER for cell in cells)
    return (
        other > 0 and other >= len(cells) - 2 and (len(cells) > 3 or len(set(cells)) == len(cells))
    )


def _is_corner(cell: str) -> bool:
    return not cell or vocabulary.is_pool(cell) or vocabulary.is_sample(cell)


def _is_pair_list(table: Table) -> bool:
    """Two columns sorted by pool start with a run of 1s, which is no matrix."""
    return table.width == 2 and any(_value(row[-1]) == _OTHER for row in table.rows[1:])
