"""The options that say how to read a run's files, and who is to be tested."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli.console import Command, Decorator, gathering, say_all
from cgt_jax.cli.options import Roster, count, with_ct_options, with_rates
from cgt_jax.tables.files import MAX_SAMPLES

MOST_POOLS_EACH = 1000

Names = list[str] | None
OF_ROSTER = "group", "roster_column", "roster_worksheet"

Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]


def _option(description: str, metavar: str | None = None) -> object:
    return typer.Option(help=description, metavar=metavar)


@dataclass(frozen=True)
class ReadingOptions:
    ct_cutoff: Annotated[float | None, _option("The highest Ct that is positive.")] = None
    blank_ct: Annotated[
        str | None, _option("What a blank or NaN Ct means.", "negative|missing")
    ] = None
    undetected_ct: Annotated[
        float | None, _option("The Ct that stands for no amplification; 0 for none.")
    ] = None
    target: Annotated[Names, _option("A target to read; repeatable.")] = None
    target_rule: Annotated[str, _option("How many targets make a pool positive.", "all|any")] = (
        "all"
    )
    control: Annotated[Names, _option("The internal control [RNase P, MS2, IC and the like].")] = (
        None
    )
    control_cutoff: Annotated[
        float | None, _option("The highest Ct at which it passes [--ct-cutoff].")
    ] = None
    negative_control: Annotated[Names, _option("A well that must not amplify; repeatable.")] = None
    positive_control: Annotated[Names, _option("A well that must amplify; repeatable.")] = None
    qc_pass: Annotated[Names, _option("A value of a QC column that passes; repeatable.")] = None
    replicates: Annotated[
        str, _option("How many of a pool's wells make it positive.", "majority|any")
    ] = "majority"
    runs: Annotated[
        str | None, _option("What several plates or columns are.", "separate|replicates|parts")
    ] = None
    ignore_unknown: Annotated[
        bool, typer.Option("--ignore-unknown", help="Skip results of pools not in the design.")
    ] = False
    column: Annotated[
        Names, _option("The role of a column of results; repeatable.", "HEADING=ROLE")
    ] = None
    design_column: Annotated[Names, _option("The role of a design's column.", "HEADING=ROLE")] = (
        None
    )
    roster_column: Annotated[Names, _option("The role of a roster's column.", "HEADING=ROLE")] = (
        None
    )
    worksheet: Annotated[str | None, _option("The sheet of a workbook that holds the results.")] = (
        None
    )
    design_worksheet: Annotated[str | None, _option("The workbook's sheet with the design.")] = None
    roster_worksheet: Annotated[str | None, _option("The workbook's sheet with the roster.")] = None
    rows: Annotated[str | None, _option("What the design's rows stand for.", "pools|samples")] = (
        None
    )
    first_id: Annotated[
        int | None, typer.Option(min=0, max=1, help="Where numbered pools and samples start [1].")
    ] = None
    well_numbers: Annotated[
        str | None,
        _option("How numbered wells run; add -384 or -24 for such plates.", "columns|rows"),
    ] = None
    group: Annotated[Names, _option("A roster column to group by; repeatable.")] = None

    def read(
        self, design: Path, results: list[Path], roster: Path | None, use_ct: bool = False
    ) -> tuple[cgt.io.Sheet, cgt.io.Results, cgt.io.Roster | None]:
        """Read the files, and say how."""
        # The options that ``read_run`` knows by the same names are passed on as they are.
        given = {name: x for name, x in vars(self).items() if name not in OF_ROSTER}
        given["columns"] = roles(given.pop("column"))
        given["design_columns"] = roles(given.pop("design_column"))
        given["negative_controls"] = given.pop("negative_control")
        given["positive_controls"] = given.pop("positive_control")
        sheet, outcomes = cgt.io.read_run(design, results, use_ct=use_ct, **given)
        _tell(sheet)
        _tell(outcomes)
        return sheet, outcomes, self.read_roster(roster, sheet)

    def read_design(self, design: Path) -> cgt.io.Sheet:
        given = roles(self.design_column)
        sheet = cgt.io.read_design(
            design,
            self.rows,
            self.first_id,
            columns=given,
            worksheet=self.design_worksheet,
            well_numbers=self.well_numbers,
        )
        _tell(sheet)
        return sheet

    def read_roster(self, roster: Path | None, sheet: cgt.io.Sheet | None) -> cgt.io.Roster | None:
        if roster is None:
            return None
        people = cgt.io.read_roster(
            roster,
            sheet,
            groups=self.group,
            first_id=self.first_id,
            columns=roles(self.roster_column),
            worksheet=self.roster_worksheet,
            well_numbers=self.well_numbers,
        )
        _tell(people)
        return people


def _tell(file: cgt.io.Sheet | cgt.io.Results | cgt.io.Roster) -> None:
    say_all("read ", file.reading)
    say_all("assuming: ", file.notes)


def roles(pairs: Names) -> dict[str, str]:
    found = {}
    for pair in pairs or ():
        heading, _, role = pair.rpartition("=")
        if not heading.strip():
            raise UsageError(f"a column's role is given as HEADING=ROLE, got {pair!r}")
        found[heading.strip()] = role.strip().casefold()
    return found


def with_reading(*names: str) -> Decorator:
    """Give a command these ``ReadingOptions``, or all, gathered in its argument ``reading``."""
    return gathering("reading", ReadingOptions, names)


@dataclass(frozen=True)
class PeopleOptions:
    """Who is to be tested, and within which limits."""

    roster: Roster = None
    sizes: Annotated[
        str | None, typer.Option(help="Family sizes without a roster: 4,2,5 or 200x5.")
    ] = None
    samples: Annotated[int | None, count("A number of samples without families.")] = None
    max_pool_size: Annotated[int | None, count("The most samples in a pool.")] = None
    max_pools_per_sample: Annotated[
        int | None, count("The most pools for a sample.", MOST_POOLS_EACH)
    ] = None
    seed: Seed = 0


def before_testing(command: Command) -> Command:
    """Give a command its arguments ``people``, ``rates``, ``ct`` and ``reading``."""
    with_roster = with_reading("ct_cutoff", *OF_ROSTER, "well_numbers")
    return with_roster(with_ct_options(with_rates(gathering("people", PeopleOptions)(command))))


def gather(
    people: PeopleOptions, reading: ReadingOptions
) -> tuple[Sequence[str], Any, Sequence[str]]:
    """The samples' ids, their community if they have one, and their wells if the roster says."""
    from cgt_jax.io.sheet import numbered

    sizes, samples = people.sizes, people.samples
    if sum(option is not None for option in (people.roster, sizes, samples)) != 1:
        raise UsageError("give one of --roster, --sizes and --samples")
    if (roster := reading.read_roster(people.roster, None)) is not None:
        return roster.samples, roster.community, roster.wells
    runs = []
    for part in (sizes or f"{samples}x1").split(","):
        if not (match := re.fullmatch(r"\s*(?:(\d+)\s*[xX*]\s*)?(\d+)\s*", part)):
            raise UsageError(f"--sizes takes sizes such as 4,2,5 or 200x5, got {part!r}")
        runs.append((int(match[2]), int(match[1] or 1)))
    if (n := sum(max(size, 1) * max(count, 1) for size, count in runs)) > MAX_SAMPLES:
        raise UsageError(f"that makes {n:,} samples, and the limit is {MAX_SAMPLES:,}")
    if sizes is None:
        return numbered(n), None, ()
    community = cgt.Community.from_sizes(np.repeat(*np.transpose(runs)))
    return numbered(community.n_members), community, ()
