"""The one table reader: any text table or workbook, as rows of trimmed text."""

from __future__ import annotations

import csv
import io
import itertools
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cgt_jax.tables import files, workbook
from cgt_jax.tables.escaping import unprotect
from cgt_jax.tables.files import (
    MAX_CELLS,
    InputError,
    PathLike,
    decode_text,
    error,
    read_bytes,
)
from cgt_jax.tables.vocabulary import SPACED, TERMS, word

Row = tuple[str, ...]

_ZIP = b"PK\x03\x04"
_HEAD = 200  # lines that decide the separator, and among which a header is looked for
_SECTION = re.compile(r"\[([A-Za-z][\w ]*)\]")
_LITERAL = re.compile(r"(?:%[^\n]*\n|\s)*(?:\w+\s*=\s*)?\[([\d\s,;.eE+\[\]]*)\][\s;]*")
_SETTING = re.compile(r"[^\t,;|=]+ = ")
_RULE = re.compile(r" *\|( *:?-+:? *\|)+ *")  # under a Markdown table's header
_COMMENT = re.compile(r"# (?! *[\t,;])")  # a lone # heads a column of row numbers
_NAMED = re.compile(r"(?i)^\s*((?:pool|sample) \d+:?)(?!\S)")
# Invisible marks are dropped, and full-width forms and hard spaces become plain ones.
_PLAIN: dict[int, int | None] = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xA0: 0x20}


@dataclass(frozen=True)
class Table:
    """Rows that are not empty, without their trailing empty cells, and the line of each."""

    path: Path
    rows: list[Row]
    lines: list[int]

    def error(self, message: str, row: int | None = None) -> InputError:
        return error(self.path, message, None if row is None else self.lines[row])

    def below(self, row: int) -> Table:
        """The table from ``row`` on, without the columns at its left that are then empty."""
        rows = self.rows[row:]
        while rows and not any(cells[0] for cells in rows):
            rows = [cells[1:] for cells in rows]
        return Table(self.path, rows, self.lines[row:])

    def take(self, rows: Sequence[int]) -> Table:
        return Table(self.path, [self.rows[k] for k in rows], [self.lines[k] for k in rows])

    def only(self, keep: Iterable[bool]) -> Table:
        return self.take([*itertools.compress(range(len(self.rows)), keep)])

    def __getitem__(self, rows: slice) -> Table:
        return Table(self.path, self.rows[rows], self.lines[rows])

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    @property
    def width(self) -> int:
        return max(map(len, self.rows), default=0)

    def split_header(self, is_header: Callable[[Row], bool]) -> tuple[Row | None, Table]:
        """The first row near the top that passes the test, and the rows under it."""
        for index, row in enumerate(self.rows[:_HEAD]):
            if is_header(row):
                table = self.below(index)
                header = table.rows[0]
                return header, table.only(cells != header for cells in table.rows)
        return None, self

    def without_title(self, is_data: Callable[[str], bool]) -> Table:
        """The table without its leading rows of prose."""
        for index, row in enumerate(self.rows):
            filled = [cell for cell in row if cell]
            if any(map(is_data, filled)) or (len(filled) > 1 and not self._is_sentence(index)):
                return self.below(index)
        return self

    def _is_sentence(self, index: int) -> bool:
        """Whether a row is a title that the separator has cut up: wordy, and set apart."""
        row, *below = self.rows[index : index + 3]
        wordy = len(re.findall(r"[^\W\d]{2,}", " ".join(row))) > 3
        if not wordy or not below:
            return False
        gaps = [b - a for a, b in itertools.pairwise(self.lines[index : index + 3])]
        apart = gaps[0] > (gaps[1] if len(gaps) > 1 else 1)
        misfit = abs(len(row) - len(below[0]))
        return misfit > 1 or (apart and (misfit > 0 or any(len(cell.split()) > 2 for cell in row)))


def read_table(
    path: PathLike, data: bytes | None = None, role: str = "results", worksheet: str | None = None
) -> Table:
    """Read a workbook, a MATLAB literal, or text split by tabs, semicolons, commas or spaces.

    ``role`` says which sheet of a workbook to prefer, unless ``worksheet`` names one.
    """
    path = Path(path)
    data = read_bytes(path) if data is None else data
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise error(path, "this is an old .xls or a locked workbook; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        return _of_grid(path, workbook.cells(path, data, role, worksheet))
    if worksheet is not None:
        raise error(path, f"this is no workbook, so it has no worksheet {worksheet!r}")
    files.check_cells(path, data)
    return _table(path, _split(path, decode_text(path, data)))


def read_tables(path: PathLike, worksheet: str | None = None) -> list[Table]:
    """``read_table``, for every visible tab of a workbook unless one is named."""
    path = Path(path)
    data = read_bytes(path)
    tabs = workbook.visible(path, data) if worksheet is None and data.startswith(_ZIP) else {}
    if len(tabs) < 2:
        return [read_table(path, data, worksheet=worksheet)]
    return [_of_grid(Path(f"{path} [{name}]"), grid) for name, grid in tabs.items()]


def _of_grid(path: Path, grid: list[list[str]]) -> Table:
    keep = _wanted_lines(["".join(row) for row in grid])
    return _table(path, ((line + 1, grid[line]) for line in keep))


def _table(path: Path, numbered: Iterable[tuple[int, list[str]]]) -> Table:
    rows = []
    lines = []
    count = 0
    for line, cells in numbered:
        count += len(cells)
        if count > MAX_CELLS:
            raise error(path, f"it has more than the limit of {MAX_CELLS:,} cells")
        row = [_clean(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        if row:
            rows.append(tuple(row))
            lines.append(line)
    if not rows:
        raise error(path, "the file is empty")
    return Table(path, rows, lines).below(0)


def split_colon(row: Row) -> Row:
    """``Pool 1: 4, 9`` starts with the id ``Pool 1``, however the line was split."""
    for k, cell in enumerate(row[:2]):
        head, colon, rest = cell.partition(":")
        if colon and (not rest or rest[0] == " "):
            tail = (part.rstrip(",;") for part in (*_split_spaces(rest), *row[k + 1 :]))
            return (" ".join([*row[:k], head]).strip(), *tail)
    return row


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    cell = cell.strip()
    return sys.intern(unprotect(cell))  # ids repeat in a pair list


def _wanted_lines(lines: list[str]) -> list[int]:
    """The lines of an instrument's ``[Results]`` section, or else all; in neither, comments."""
    sections = {
        index: match[1].strip().lower()
        for index, line in enumerate(lines)
        if "[" in line and (match := _SECTION.fullmatch(line.strip(' \t,;"')))
    }
    start = next((index + 1 for index, name in sections.items() if name == "results"), 0)
    stop = min((index for index in sections if start and index >= start), default=len(lines))
    return [i for i in range(start, stop) if not lines[i].lstrip('"').startswith(("* ", "```"))]


def _split(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    if literal := _LITERAL.fullmatch(text):
        first = text.count("\n", 0, literal.start(1)) + 1
        body = re.sub(r"\.\.\.[ \t]*\n", " ", literal[1])
        for offset, line in enumerate(body.split("\n")):
            for part in re.split(r"[;\]]", line):
                yield first + offset, re.findall(r"[^\s,\[]+", part)
        return
    lines = text.split("\n")
    keep = [i for i in _wanted_lines(lines) if lines[i].strip() and not _RULE.fullmatch(lines[i])]
    separator = None
    if keep and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[keep[0]])):
        separator = declared[1]
        keep = keep[1:]
    # A comment at the top may be a header, as NumPy writes one; further down it is dropped.
    top = next((k for k, i in enumerate(keep) if not _COMMENT.match(lines[i])), len(keep))
    keep = keep[:top] + [i for i in keep[top:] if not _COMMENT.match(lines[i])]
    kept = [lines[i][2:] if k < top else lines[i] for k, i in enumerate(keep)]
    separator = separator or _separator(kept[top:][:_HEAD])
    if separator == " " and _has_row_numbers(kept):
        kept[1:] = [line.partition(" ")[2] for line in kept[1:]]
    if separator == " ":
        # Where line after line starts "Pool 3", that is one id and not two cells.
        if all(_NAMED.match(line) for line in kept[-2:]):
            kept = [_NAMED.sub(r'"\1"', line) for line in kept]
        yield from ((i + 1, _split_spaces(line)) for i, line in zip(keep, kept, strict=True))
        return
    reader = csv.reader(io.StringIO("\n".join(kept)), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > done + 1
            if spans_lines and "".join(kept[done : reader.line_num]).count('"') % 2:
                raise csv.Error("a quote is never closed")
            yield keep[done] + 1, cells
            done = reader.line_num
    except csv.Error as problem:
        raise error(
            path, f"the table cannot be split into cells: {problem}", keep[done] + 1
        ) from None


def _has_row_numbers(lines: list[str]) -> bool:
    """Whether rows start with a quoted count that has no heading, as R's write.table saves them."""
    counted = all(line.startswith(f'"{k}" ') for k, line in enumerate(lines[1:], 1))
    widths = [len(_split_spaces(line)) for line in lines[:2]]
    return counted and widths == [widths[0], widths[0] + 1]


def _separator(lines: list[str]) -> str:
    """The separator that splits the most lines, if that is half of them; a tab for one column."""
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    for line, below in itertools.pairwise(lines):  # an export's header outvotes its other text
        for separator in "\t;,":
            cells = line.split(separator)
            if (
                len(cells) > 2
                and separator in below
                and any(word(x.strip()) in TERMS["ct"] for x in cells)
            ):
                return separator
    lines = [line for line in lines if not _SETTING.match(line)] or lines
    counts = {
        separator: sum(separator in line.strip("\t") for line in lines) for separator in "\t;,|"
    }
    if _commas_are_decimal(lines):
        counts[","] = 0
    best = max(counts, key=counts.__getitem__)
    if counts[best] and 2 * counts[best] >= len(lines):
        return best
    spaced = Counter(len(_split_spaces(line)) > 1 for line in lines)
    if spaced[True] > spaced[False]:
        return " "
    # A single column, which a spreadsheet may have padded with empty cells.
    return next((s for s in ";," if lines and lines[-1].endswith(s)), "\t")


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether commas stand only inside numbers, under a Ct heading or beside bare numbers."""
    inside = all(re.fullmatch(r"(\d+ +)?\d+,\d+|[^,]*", line) for line in lines)
    bare = re.compile(r"(?i)[^,]*\bc\W?[tqp]\b[^,]*|(\d+ +)?(0|undetermined)")
    return inside and any(bare.fullmatch(line) for line in lines)


def _split_spaces(line: str) -> list[str]:
    if line.replace(" ", "").isdigit():
        return line.split()
    return [cell.strip('"') for cell in re.findall(rf'(?i)"[^"]*"|(?:{SPACED})(?!\S)|\S+', line)]
