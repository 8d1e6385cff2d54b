"""What the user said about a file of results, and the one form that its readings take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import InputError
from cgt_jax.tables.text import Table

_CHOICES = {
    "blank_ct": (None, "negative", "missing"),
    "replicates": ("majority", "any"),
    "target_rule": ("all", "any"),
    "runs": (None, "separate", "replicates", "parts"),
}


@dataclass
class Request:
    """The arguments of ``read_results``, and two lists that the reader fills.

    A survey's reader takes one too, with no design's pools to look ids up in.
    """

    index: Index = field(default_factory=lambda: Index((), "pool"))
    columns: Mapping[str, str] = field(default_factory=dict)
    targets: Sequence[str] = ()
    target_rule: str = "all"
    controls: Sequence[str] = ()
    control_cutoff: float | None = None
    negative_controls: Sequence[str] = ()
    positive_controls: Sequence[str] = ()
    qc_pass: Sequence[str] = ()
    ct_cutoff: float | None = None
    undetected_ct: float | None = None
    blank_ct: str | None = None
    replicates: str = "majority"
    runs: str | None = None
    ignore_unknown: bool = False
    use_ct: bool = False
    notes: list[str] = field(default_factory=list)
    """What was assumed."""
    roles: list[str] = field(default_factory=list)
    """What each column, target and named row was taken for."""

    def __post_init__(self) -> None:
        for name, cutoff in (("Ct", self.ct_cutoff), ("control's Ct", self.control_cutoff)):
            if cutoff is not None and not 0 < cutoff < math.inf:
                raise InputError(f"the {name} cutoff must be a number above 0, got {cutoff}")
        if self.undetected_ct is not None and not 0 <= self.undetected_ct < math.inf:
            raise InputError(f"undetected_ct must be 0 or more, got {self.undetected_ct}")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                listed = " or ".join(repr(x) for x in choices if x)
                raise InputError(f"{name} must be {listed}, got {value!r}")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def amplified(self, cell: str, cutoff: float | None = None) -> bool | None:
        """``outcomes.amplified``, by this cutoff or else the user's."""
        return outcomes.amplified(cell, cutoff or self.ct_cutoff, self.undetected_ct)

    def outcomes_of(self, table: Table, cells: Sequence[str], ct: bool) -> np.ndarray:
        """Of Ct values, which may show the Ct that stands for no amplification; or of words."""
        if not ct:
            return outcomes.from_words(table, cells)
        values, self.undetected_ct = outcomes.from_ct(
            table, cells, self.ct_cutoff, self.blank_ct, self.undetected_ct
        )
        self.note(outcomes.ct_rule(self.ct_cutoff))
        return values

    def chosen(self, label: str) -> str | None:
        """The requested target that a heading or a target's name stands for."""
        exact = [x for x in self.targets if vocabulary.word(x) == vocabulary.word(label)]
        return next(iter(exact or [x for x in self.targets if vocabulary.names(label, x)]), None)

    def is_control(self, label: str) -> bool:
        """Whether a heading or a target's name stands for the internal control."""
        if self.chosen(label) is not None:
            return False
        if self.controls:
            return any(vocabulary.names(label, name) for name in self.controls)
        return vocabulary.is_internal_control(label)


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


class FileReadings(NamedTuple):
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
    heading: str | None = None
    """What stands over the ids, if they have a column."""

    @property
    def table(self) -> Table:
        """The cells, for messages that name their lines."""
        return Table(self.path, [(x.cell,) for x in self.values], [x.line for x in self.values])
