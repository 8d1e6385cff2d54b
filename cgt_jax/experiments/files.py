"""Sweep files in, and tables of results out and in again."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import (
    PathLike,
    csv_text,
    decode_text,
    error,
    read_bytes,
    some,
    write_atomically,
)
from cgt_jax.tables.text import read_table

RESULTS_VERSION = 1


def read_sweep(path: PathLike) -> dict[str, Any]:
    """A sweep file's settings, with any file of family sizes that it names read in.

    Args:
        path: A TOML file.

    Returns:
        The dictionary to pass to ``sweep``.
    """
    path = Path(path)
    text = decode_text(path, read_bytes(path)).replace("\xa0", " ")
    try:
        spec = tomllib.loads(text)
        return with_sizes(_lower_case(spec), path.parent)
    except RecursionError:
        raise error(path, "its lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as problem:
        hint = ""
        if re.search("[\u201c\u201d\u2018\u2019]", text):
            hint = "; curly quotes must be straight ones"
        elif re.search(r"=\s*\d+,\d", text):
            hint = "; numbers take a decimal point, not a comma"
        raise error(path, f"this is not valid TOML: {problem}{hint}") from problem


def _lower_case(value: Any) -> Any:
    if isinstance(value, dict):
        return {name.lower(): _lower_case(part) for name, part in value.items()}
    return [_lower_case(part) for part in value] if isinstance(value, list) else value


def with_sizes(value: Any, folder: Path, key: str = "") -> Any:
    """A sweep's settings with each ``size = {file = ...}`` read in, relative to ``folder``."""
    if type(value) is list:
        return [with_sizes(part, folder, key) for part in value]
    if type(value) is not dict:
        return value
    if key == "size" and "file" in value:
        rest = {name: part for name, part in value.items() if name not in ("file", "row")}
        return rest | {"shares": _shares(folder / str(value["file"]), value.get("row"))}
    return {name: with_sizes(part, folder, name) for name, part in value.items()}


def _shares(path: Path, wanted: Any) -> list[float]:
    """One named row of a table whose other headings are the sizes 1, 2, 3 and so on."""
    table = read_table(path).without_title(str.isdigit)
    header = table.rows[0]
    names = table.column(0)
    if [cell.rstrip("+") for cell in header[1:]] != [str(k) for k in range(1, len(header))]:
        raise table.error("the headings after the first must be the sizes 1, 2, 3 and so on", 0)
    row = 1 if wanted is None and len(names) == 2 else None
    row = next((k for k, name in enumerate(names) if k and name == str(wanted)), row)
    if row is None:
        raise table.error(f"there is no row {wanted!r}; set row to one of {some(names[1:])}")
    shares = [vocabulary.number(cell) for cell in table.rows[row][1:]]
    if None in shares or len(shares) != len(header) - 1:
        raise table.error("each size needs a number for its share", row)
    return [share or 0.0 for share in shares]


def rows_to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    header = [*dict.fromkeys(name for row in rows for name in row if name != "format_version")]
    cells = ([*(row.get(name) for name in header), RESULTS_VERSION] for row in rows)
    return csv_text([*header, "format_version"], cells)


def write_rows(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a sweep's rows as CSV. A value that does not exist is an empty cell.

    Args:
        path: The file, which is written atomically.
        rows: What ``sweep`` gave.
    """
    write_atomically(path, rows_to_csv(rows))


def read_rows(path: PathLike) -> list[dict[str, Any]]:
    """Read a table that ``write_rows`` wrote.

    Args:
        path: The file.

    Returns:
        The rows, as ``sweep`` gave them.
    """
    table = read_table(path)
    header = table.rows[0]
    columns = [map(_typed, table.column(k)[1:]) for k in range(len(header))]
    rows = [dict(zip(header, cells, strict=True)) for cells in zip(*columns, strict=True)]
    if not rows:
        raise table.error("the table has no rows")
    if other := {row.pop("format_version", RESULTS_VERSION) for row in rows} - {RESULTS_VERSION}:
        raise table.error(f"it has format version {other.pop()}; upgrade cgt_jax to read it")
    return rows


def _typed(cell: str) -> Any:
    for convert in (int, lambda text: float(text.replace(",", "."))):
        try:
            return convert(cell)
        except ValueError:
            continue
    return {"": None, "true": True, "false": False}.get(cell.lower(), cell)
