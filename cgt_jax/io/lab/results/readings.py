"""The one form that every layout of results is brought into."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cgt_jax.io.tables.text import Table


class Reading(NamedTuple):
    """One cell of results, and what its row says of it. Empty text stands for nothing."""

    line: int
    pool: str
    plate: str  # or run
    cell: str
    well: str = ""
    name: str = ""  # of the sample in the well
    task: str = ""  # the kind of well, such as a standard
    target: str = ""
    column: str = ""  # its heading, where several hold results of one target
    ct: str | None = None  # beside a call

    @property
    def run(self) -> str:
        return f"{self.plate} {self.column}".strip()


class Readings(NamedTuple):
    path: Path
    values: Sequence[Reading]
    ct: bool
    has_ids: bool
    """If not, each run's values are in the order of the design."""
    controls: Sequence[Reading] = ()
    """Those of the internal control."""
    unused: Sequence[Reading] = ()
    """Those of the other targets."""
    by_well: bool = False
    """Whether the ids are those of wells."""

    @property
    def table(self) -> Table:
        """The cells, for messages that name their lines."""
        return Table(self.path, [(x.cell,) for x in self.values], [x.line for x in self.values])
