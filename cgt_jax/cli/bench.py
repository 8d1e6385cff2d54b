"""The options that lay pools out on plates, and the pick list that follows from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import deliver_table, gathering, say, say_all
from cgt_jax.tables.files import write_atomically

if TYPE_CHECKING:
    from cgt_jax.io.picks import Robot
    from cgt_jax.io.plates import Places

_VOLUME = 50


@dataclass(frozen=True)
class Bench:
    pick_list: Annotated[Path | None, options.file("Write the transfers, well to well.")] = None
    robot: Annotated[
        str | None, typer.Option(metavar="echo|opentrons|tecan", help="In this robot's layout.")
    ] = None
    volume: Annotated[
        float | None, typer.Option(help="Of each transfer; in microlitres for a robot [50].")
    ] = None
    plate: Annotated[
        int | None, typer.Option(metavar="WELLS", help="Of a plate of pools: 96 or 384 [96].")
    ] = None
    source_plate: Annotated[
        int | None, typer.Option(metavar="WELLS", help="Likewise, of samples; 24 is 4 by 6.")
    ] = None
    control_wells: Annotated[int, typer.Option(min=0, help="Left free on a plate of pools.")] = 2

    def chosen_robot(self) -> Robot | None:
        """The robot that is named, or that the file's suffix implies. Mistakes are refused."""
        from cgt_jax.io.picks import ROBOTS

        suffix = self.pick_list.suffix.lower() if self.pick_list else None
        name = self.robot.casefold() if self.robot else "tecan" if suffix == ".gwl" else None
        if name is None:
            return None
        if name not in ROBOTS:
            raise UsageError(f"--robot takes {', '.join(ROBOTS)}; got {self.robot!r}")
        if suffix != ROBOTS[name].suffix:
            raise UsageError(f"--robot {name} needs --pick-list with a {ROBOTS[name].suffix} file")
        if self.volume is None:
            raise UsageError("a robot needs the --volume of each transfer, in microlitres")
        return ROBOTS[name]

    def lay_out(
        self, sheet: cgt.io.Sheet, known: Places, fresh_plate: bool = False
    ) -> cgt.io.PickList:
        """The sheet on plates, with what a roster or an earlier round has fixed."""
        from cgt_jax.io.plates import smallest_plate

        plate = known.plate or smallest_plate(known.pools)
        source_plate = known.source_plate or smallest_plate(known.samples)
        if self.source_plate is None and known.source_plate is None:
            self._check_rack(known.samples)
        return cgt.io.PickList(
            sheet,
            (known.volume or _VOLUME) if self.volume is None else self.volume,
            plate if self.plate is None else self.plate,
            source_plate if self.source_plate is None else self.source_plate,
            self.control_wells,
            known.samples,
            known.pools,
            fresh_plate,
        )

    def first_round(
        self, sheet: cgt.io.Sheet, wells: Sequence[str], numbering: str | None
    ) -> cgt.io.PickList:
        """Lay a new sheet out, with its samples in a roster's ``wells`` if any, and write it."""
        from cgt_jax.io.plates import Places, size_of

        numbered_on = size_of(numbering) if numbering else None
        picks = self.lay_out(sheet, Places(wells, source_plate=numbered_on))
        self.write(picks)
        if not wells:
            say("no wells were given for the samples, so lay them out in order down the columns")
        return picks

    def _check_rack(self, wells: Sequence[str]) -> None:
        """A worklist has wells' numbers, which depend on the rows of the rack."""
        from cgt_jax.io.plates import SHAPES, fills_columns, fitting_rack

        robot = self.chosen_robot()
        size = fitting_rack(wells)
        if robot is None or size is None:
            return
        rows, columns = SHAPES[size]
        message = (
            f"the samples' wells fit a rack of {rows} by {columns} as well as a plate of 96, and "
            f"the robot would go to other tubes; pass --source-plate {size} or --source-plate 96"
        )
        if robot.suffix == ".gwl" and fills_columns(wells, size):
            raise UsageError(message)
        say(f"warning: {message}")

    def write(
        self, picks: cgt.io.PickList, first_pool: int = 0, known: Places | None = None
    ) -> None:
        """Write the transfers into the pools from this place on, if a file was named."""
        from cgt_jax.io.picks import job_of, table_of

        if self.pick_list is None:
            return
        job = job_of(picks, first_pool, known)
        if (robot := self.chosen_robot()) is None:
            deliver_table(table_of([(x, job.volume) for x in job.transfers]), self.pick_list)
            return
        write_atomically(self.pick_list, robot.content(job))
        say(f"wrote {self.pick_list}")
        say(
            f"assuming: plates of {job.source_plate} wells for the samples (--source-plate) and of "
            f"{job.plate} for the pools (--plate); the robot goes to other wells if that is wrong"
        )
        say(robot.advice(job))
        say_all("warning: ", robot.excesses(job))


with_bench = gathering("bench", Bench)
