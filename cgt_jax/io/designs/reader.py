"""Reading a design from any of the layouts that labs use."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path

from cgt_jax.base.errors import UsageError
from cgt_jax.io.designs import layouts, roles
from cgt_jax.io.designs.layouts import Grid, Orientations, headed_list, row_kind
from cgt_jax.io.designs.transfers import is_worklist, without_sections, worklist
from cgt_jax.io.plates import check_numbering, size_of
from cgt_jax.io.roles import is_given
from cgt_jax.io.sheet import Sheet, numbered
from cgt_jax.pooling.design import Design
from cgt_jax.tables import files, vocabulary
from cgt_jax.tables.arrays import read_matrix
from cgt_jax.tables.files import MAX_SAMPLES, InputError, PathLike, error, read_bytes, some
from cgt_jax.tables.text import read_table


def read_design(
    path: PathLike,
    rows: str | None = None,
    first_id: int | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    worksheet: str | None = None,
    well_numbers: str | None = None,
) -> Sheet:
    """Read a design in any layout of ``docs/formats.md``.

    Args:
        path: The file.
        rows: ``"pools"`` or ``"samples"``: what each row stands for, if the file does not say.
        first_id: The id of the first pool and sample of a matrix without labels; 1 by default.
        columns: Roles by heading or by a column's number, such as ``{"Tube": "sample"}``.
        worksheet: The sheet of a workbook to read.
        well_numbers: How numbered wells run: down ``"columns"`` or along ``"rows"`` of a plate of
            96, or ``"columns-384"`` or ``"rows-384"``.

    Returns:
        The design with its ids.
    """
    found = orientations(path, rows, first_id, columns or {}, worksheet, well_numbers)
    if found.tie is not None:
        raise found.tie
    return found.sheet(path)


def orientations(
    path: PathLike,
    rows: str | None,
    first_id: int | None,
    columns: Mapping[str, str],
    worksheet: str | None,
    well_numbers: str | None,
) -> Orientations:
    check_numbering(well_numbers)
    if rows is not None and rows not in layouts.ROWS:
        raise InputError(f"rows must be 'pools' or 'samples', got {rows!r}")
    if first_id not in (None, 0, 1):
        raise InputError(f"first_id must be 0 or 1, got {first_id!r}")
    path = Path(path)
    data = read_bytes(path)
    if (matrix := read_matrix(path, data)) is not None:
        if columns or worksheet:
            raise error(path, "this is a bare matrix, which has no headings and no worksheets")
        return _matrix(path, Grid(matrix, None, None, ""), rows, first_id)
    if len(data) > MAX_SAMPLES and not data.startswith(b"PK"):
        _check_size(path, data, columns)
    if is_worklist(path, data):
        transfers, orders = worklist(path, data, well_numbers)
        listed = headed_list(transfers.rows[0], transfers[1:], columns, None).sheets[0]()
        places = listed.places._replace(source_plate=size_of(orders[0]), plate=size_of(orders[1]))
        numbered_by = " and ".join(dict.fromkeys(orders))
        note = f"its wells are numbered by {numbered_by} (--well-numbers sets this)"
        placed = dataclasses.replace(listed, places=places)
        return Orientations([lambda: placed], roles=["a worklist", note])
    if not columns and not worksheet and (sheet := layouts.tidy_pairs(data)) is not None:
        return Orientations([lambda: sheet], roles=["a pool and a sample on each line"])
    whole = without_sections(read_table(path, data, "design", worksheet))
    named = {"pool", "sample"} & set(columns.values())
    header, body = whole.split_header(
        lambda row: is_given(row, columns) if named else roles.is_header(row)
    )
    if header is not None:
        return headed_list(header, body, columns, well_numbers)
    if named:
        return headed_list(("",) * whole.width, whole, columns, well_numbers)
    table = whole.without_title(lambda cell: cell.isdigit() or bool(vocabulary.kind_of_label(cell)))
    table, extras = roles.without_extras(table, columns)
    try:
        grid = layouts.read_grid(table)
    except layouts.NotAGrid:
        found = layouts.bare_list(table, rows, columns)
    else:
        roles.warn_of_odd_label(table, grid.column_labels or ())
        found = _matrix(path, grid, rows, first_id)
    return found._replace(roles=[*found.roles, *extras])


def _check_size(path: Path, data: bytes, columns: Mapping[str, str]) -> None:
    files.check_cells(path, data)
    head = data[: data.rfind(b"\n", 0, 2**16) + 1]
    header = None
    if head.strip() and b"\0" not in head:
        with contextlib.suppress(InputError):
            header = read_table(path, head).split_header(roles.is_header)[0]
    if not columns:  # else the columns that are left out could be counted
        places = roles.id_columns(header) if header else []
        files.check_ids(path, data, [slice(k, k + 1) for k in places] or None)


def _matrix(path: Path, grid: Grid, rows: str | None, first_id: int | None) -> Orientations:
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
        rows
        or row_kind(grid.corner, grid.row_labels)
        or layouts.opposite(row_kind("", grid.column_labels))
    )
    tie = error(
        path, f"the matrix is square, and no label tells pools from samples; {layouts.ROWS_FLAG}"
    )
    labels = f" under {some(grid.column_labels, 6)}" if grid.column_labels else ""
    labels += f", with rows by {grid.corner!r}" * bool(grid.corner)
    return layouts.orient(build, shape, rows, tie)._replace(roles=[f"a 0/1 matrix{labels}"])
