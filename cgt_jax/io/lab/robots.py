"""Pick lists in the layouts and units of liquid handlers. Volumes come in microlitres."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cgt_jax.base.errors import UsageError
from cgt_jax.io.lab.ids import natural_order
from cgt_jax.io.lab.plates import SHAPES, Well
from cgt_jax.io.tables.files import csv_text

_ECHO_DROPLET = 2.5  # nanolitres, the smallest of any model
_SLOTS = [str(k) for k in range(1, 12)]  # of an OT-2's deck
_LABWARE = {96: "nest_96_wellplate_2ml_deep", 384: "corning_384_wellplate_112ul_flat"}
_ASPIRATION_HEIGHT = 1  # mm, the robot's default


class Transfer(NamedTuple):
    source: Well
    destination: Well
    sample: str
    pool: str


class Job(NamedTuple):
    transfers: Sequence[Transfer]
    volume: float
    source_plate: int
    plate: int


class Robot(NamedTuple):
    suffix: str
    text: Callable[[Job], str]
    advice: Callable[[Job], str]
    """What the operator has to set up."""


def _echo(job: Job) -> str:
    """A pick list for Echo Cherry Pick or Plate Reformat."""
    nanolitres = round(1000 * job.volume, 6)
    if nanolitres % _ECHO_DROPLET:
        raise UsageError(
            f"an Echo transfers multiples of {_ECHO_DROPLET} nanolitres, and {job.volume:g} "
            "microlitres is none"
        )
    header = "Source Plate Name", "Source Well", "Destination Plate Name", "Destination Well"
    rows = [
        (source.plate, source.name, pool.plate, pool.name, f"{nanolitres:.12g}", *ids)
        for source, pool, *ids in job.transfers
    ]
    return csv_text((*header, "Transfer Volume", "Sample ID", "Pool"), rows)


def _slots(job: Job) -> dict[tuple[str, str], str]:
    """The deck slot of each source and destination plate. One named by a slot stays there."""
    # The pools come first, so that "Destination 2" in a file of results is the plate in slot 2.
    plates = [("pools", x.destination.plate) for x in job.transfers]
    plates.sort(key=lambda plate: natural_order(plate[1]))
    plates = [*dict.fromkeys(plates + [("source", x.source.plate) for x in job.transfers])]
    if len(plates) >= len(_SLOTS):
        raise UsageError(
            f"an Opentrons deck holds {len(_SLOTS) - 1} plates and a rack of tips, but these "
            f"transfers need {len(plates)} plates; split the roster"
        )
    named = {name: (end, name) for end, name in reversed(plates) if name in _SLOTS}
    free = (slot for slot in _SLOTS if slot not in named)
    return {plate: plate[1] if plate in named.values() else next(free) for plate in plates}


def _opentrons(job: Job) -> str:
    """The table of Opentrons' cherry-picking protocol, which reads its first eight columns."""
    header = "Source Labware", "Source Slot", "Source Well"
    header_rest = "Source Aspiration Height Above Bottom (in mm)", "Dest Labware", "Dest Slot"
    slots = _slots(job)
    rows = [
        (
            *(_LABWARE[job.source_plate], slots["source", source.plate], source.name),
            _ASPIRATION_HEIGHT,
            *(_LABWARE[job.plate], slots["pools", pool.plate], pool.name),
            f"{job.volume:g}",
            *ids,
        )
        for source, pool, *ids in job.transfers
    ]
    return csv_text((*header, *header_rest, "Dest Well", "Volume (in ul)", "Sample", "Pool"), rows)


def _deck(job: Job) -> str:
    places = ", ".join(f"{name} in slot {slot}" for (_, name), slot in _slots(job).items())
    labware = " and ".join(dict.fromkeys(_LABWARE[x] for x in (job.source_plate, job.plate)))
    return f"put {places}; the file names {labware}, so change that if your labware differs"


def _tecan(job: Job) -> str:
    """A worklist: aspirate, dispense, and wash or change the tip. Wells count down the columns.

    The ids go in comments, since the robot would check a tube's id against its barcode.
    """

    def record(kind: str, well: Well, size: int) -> str:
        if ";" in well.plate or len(well.plate) > 32:
            raise UsageError(
                f"a Tecan's rack label has up to 32 characters and no semicolon; got {well.plate!r}"
            )
        position = well.column * SHAPES[size][0] + well.row + 1
        return f"{kind};{well.plate};;;{position};;{job.volume:g};;;;"

    records = (
        (
            f"C;{' '.join(f'{sample} into pool {pool}'.splitlines())}",
            record("A", source, job.source_plate),
            record("D", destination, job.plate),
            "W;",
        )
        for source, destination, sample, pool in job.transfers
    )
    sizes = f"C;From plates of {job.source_plate} wells to plates of {job.plate}"
    return "".join(f"{line}\r\n" for line in (sizes, *itertools.chain(*records)))


def _labels(job: Job) -> str:
    plates = dict.fromkeys(well.plate for x in job.transfers for well in (x.source, x.destination))
    return f"name the labware {', '.join(plates)} in the robot's software"


ROBOTS = {
    "echo": Robot(".csv", _echo, _labels),
    "opentrons": Robot(".csv", _opentrons, _deck),
    "tecan": Robot(".gwl", _tecan, _labels),
}
