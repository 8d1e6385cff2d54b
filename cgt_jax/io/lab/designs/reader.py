"""Reading a design from any of the layouts that labs use."""

from __future__ import annotations

from pathlib import Path

from cgt_jax.base.errors import UsageError
from cgt_jax.io import vocabulary
from cgt_jax.io.errors import InputError, error
from cgt_jax.io.lab.designs import plain_pairs
from cgt_jax.io.lab.designs.id_lists import bare_list, headed_list
from cgt_jax.io.lab.designs.matrices import Grid, NotAGrid, read_grid
from cgt_jax.io.lab.designs.orientation import FLAG, ROWS, Readings, opposite, orient, row_kind
from cgt_jax.io.lab.sheet import Sheet, numbered
from cgt_jax.io.tables.arrays import read_matrix
from cgt_jax.io.tables.files import PathLike, read_bytes
from cgt_jax.io.tables.text import Row, read_table
from cgt_jax.pooling.design import Design


def read_design(path: PathLike, rows: str | None = None, first_id: int | None = None) -> Sheet:
    """Read a design in any layout of ``docs/formats.md``.

    Args:
        path: The file.
        rows: ``"pools"`` or ``"samples"``: what each row stands for, if the file does not say.
        first_id: The id of the first pool and sample of a matrix without labels; 1 by default.

    Returns:
        The design with its ids.
    """
    found = readings(path, rows, first_id)
    if found.tie is not None:
        raise found.tie
    return found.sheets[0]()


def readings(path: PathLike, rows: str | None, first_id: int | None) -> Readings:
    path = Path(path)
    if rows is not None and rows not in ROWS:
        raise InputError(f"rows must be 'pools' or 'samples', got {rows!r}")
    if first_id not in (None, 0, 1):
        raise InputError(f"first_id must be 0 or 1, got {first_id!r}")
    data = read_bytes(path)
    if (matrix := read_matrix(path, data)) is not None:
        return _matrix(path, Grid(matrix, None, None, ""), rows, first_id)
    if (sheet := plain_pairs.read(data)) is not None:
        return Readings([lambda: sheet])
    whole = read_table(path, data, "design")
    header, body = whole.split_header(_names_both)
    if header is not None:
        return headed_list(header, body)
    table = whole.without_title(lambda cell: cell.isdigit() or bool(vocabulary.kind_of_label(cell)))
    try:
        return _matrix(path, read_grid(table), rows, first_id)
    except NotAGrid:
        return bare_list(table, rows)


def _names_both(row: Row) -> bool:
    return any(map(vocabulary.is_pool, row)) and any(map(vocabulary.is_sample, row))


def _matrix(path: Path, grid: Grid, rows: str | None, first_id: int | None) -> Readings:
    def build(kind: str, notes: tuple[str, ...]) -> Sheet:
        start = 1 if first_id is None else first_id
        names = [
            labels or numbered(size, start)
            for labels, size in zip((grid.row_labels, grid.column_labels), shape, strict=True)
        ]
        try:
            design = Design.from_matrix(grid.matrix if kind == "pools" else grid.matrix.T)
        except UsageError as problem:
            raise error(path, str(problem)) from problem
        pools, samples = names if kind == "pools" else names[::-1]
        return Sheet(design, pools, samples, notes)

    shape = grid.matrix.shape
    rows = (
        rows or row_kind(grid.corner, grid.row_labels) or opposite(row_kind("", grid.column_labels))
    )
    tie = error(path, f"the matrix is square, and no label tells pools from samples; {FLAG}")
    return orient(build, shape, rows, tie)
