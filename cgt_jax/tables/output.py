"""Tables for people to open, as CSV or as a workbook."""

from __future__ import annotations

import abc
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from cgt_jax.tables import workbook
from cgt_jax.tables.files import PathLike, csv_text, write_atomically

# Leading zeros, long numbers, exponents, dates, and letters that need a byte-order mark.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"\d+([-/.:]\d+)+|{_MONTH}[- ]?\d+|\d+[- ]?{_MONTH}"
_RETYPED = re.compile(rf"(?i)0\d+|\d{{12,}}|\d+e[+-]?\d+|{_DATE}|.*[^\0-~].*")


class Output(NamedTuple):
    """Ids are strings, numbers are floats, and ``None`` is an empty cell."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    shown: Sequence[str] = ()
    """If a workbook is to open with only some columns: those. The others are folded away."""

    def with_column(self, heading: str, cells: Sequence[object]) -> Output:
        rows = [(*row, cell) for row, cell in zip(self.rows, cells, strict=True)]
        return self._replace(header=(*self.header, heading), rows=rows)

    def to_csv(self) -> str:
        rows = ([f"{x:.6f}" if isinstance(x, float) else x for x in row] for row in self.rows)
        return csv_text(self.header, rows)

    def write(self, path: PathLike) -> None:
        """Write a workbook if ``path`` ends in ``.xlsx``, and else CSV."""
        write_atomically(path, workbook.from_table(*self) if is_workbook(path) else self.to_csv())


class Tabular(abc.ABC):
    """What can be written as a table. The subclass describes its rows."""

    @abc.abstractmethod
    def _output(self) -> Output: ...

    def to_csv(self) -> str:
        """The table as CSV.

        Returns:
            The text.
        """
        return self._output().to_csv()

    def write(self, path: PathLike) -> None:
        """Write the table as CSV, or as a workbook if ``path`` ends in ``.xlsx``.

        Args:
            path: The file, which is written atomically.
        """
        self._output().write(path)


def output_of(table: Tabular) -> Output:
    return table._output()  # noqa: SLF001


def is_workbook(path: PathLike | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".xlsx"


def retyped(ids: Iterable[str]) -> list[str]:
    """The ids that a spreadsheet would change on opening a CSV file."""
    return [name for name in ids if _RETYPED.fullmatch(name)]
