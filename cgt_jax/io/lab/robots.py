"""Pick lists in the layouts and units of liquid handlers. Volumes come in microlitres."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cgt_jax.base.errors import UsageError
from cgt_jax.io.lab.ids import natural_order, plate_key
from cgt_jax.io.lab.plates import SHAPES, Labware, Places, Well
from cgt_jax.io.tables.files import csv_text, protect

_ECHO_DROPLET = 2.5  # nanolitres, the smallest of any model
_SLOTS = [str(k) for k in range(1, 12)]  # of an OT-2's deck
_ECHO_MOST = 10_000  # nanolitres in one transfer, from its 384PP plate
_LABWARE = {
    6: "corning_6_wellplate_16.8ml_flat",
    12: "corning_12_wellplate_6.9ml_flat",
    15: "opentrons_15_tuberack_falcon_15ml_conical",
    24: "opentrons_24_tuberack_nest_2ml_screwcap",
    48: "corning_48_wellplate_1.6ml_flat",
    96: "nest_96_wellplate_2ml_deep",
    384: "corning_384_wellplate_112ul_flat",
}
_DEEPEST = {96: 2200, 384: 240}  # microlitres in a well of the usual deep-well plates
_ASPIRATION_HEIGHT = "1"  # mm, the robot's default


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
    known: Places
    """From an earlier round."""

    def source_labware(self, sample: str) -> Labware:
        name, height = self.known.sample_labware.get(sample, Labware())
        if self.known.source_plate not in (None, self.source_plate):  # the user has overruled it
            name = ""
        return Labware(name or _LABWARE[self.source_plate], height or _ASPIRATION_HEIGHT)

    @property
    def pool_labware(self) -> str:
        overruled = self.known.plate not in (None, self.plate)
        return self.known.pool_labware * (not overruled) or _LABWARE[self.plate]

    def volumes(self, wells: Iterator[Well]) -> dict[Well, float]:
        return {well: count * self.volume for well, count in Counter(wells).items()}


class Robot(NamedTuple):
    suffix: str
    text: Callable[[Job], str]
    advice: Callable[[Job], str]
    """What the operator has to set up."""
    excesses: Callable[[Job], list[str]]
    """The limits of volume that a job is past."""
    encoding: str = "UTF-8"

    def content(self, job: Job) -> bytes:
        text = self.text(job)
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError as problem:
            raise UsageError(
                f"this robot's file is in {self.encoding}, which has no {text[problem.start]!r}; "
                "rename the sample or the plate that has it"
            ) from None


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
    """The deck slot of each source and destination plate. One named by a slot stays, if it can."""
    # The pools come first, so that "Destination 2" in a file of results is the plate in slot 2.
    plates = [("pools", x.destination.plate) for x in job.transfers]
    plates.sort(key=lambda plate: natural_order(plate[1]))
    plates = [*dict.fromkeys(plates + [("source", x.source.plate) for x in job.transfers])]
    if len(plates) >= len(_SLOTS):
        raise UsageError(
            f"an Opentrons deck holds {len(_SLOTS) - 1} plates and a rack of tips, but these "
            f"transfers need {len(plates)} plates; split the roster"
        )
    slots: dict[tuple[str, str], str] = {}
    if sum(end == "pools" for end, _ in plates) > 1:  # then their numbers matter, and come first
        wishes = [(x, plate_key(x[1]) if x[0] == "pools" else x[1]) for x in plates]
    else:
        wishes = [(x, x[1]) for x in plates]
    for plate, slot in wishes:
        if slot in _SLOTS and slot not in slots.values():
            slots[plate] = slot
    free = iter([slot for slot in _SLOTS if slot not in slots.values()])
    return {plate: slots.get(plate) or next(free) for plate in plates}


def _opentrons(job: Job) -> str:
    """The table of Opentrons' cherry-picking protocol, which reads its first eight columns."""
    header = "Source Labware", "Source Slot", "Source Well"
    header_rest = "Source Aspiration Height Above Bottom (in mm)", "Dest Labware", "Dest Slot"
    slots = _slots(job)
    rows = [
        (
            *(job.source_labware(ids[0]).name, slots["source", source.plate], source.name),
            job.source_labware(ids[0]).height,
            *(job.pool_labware, slots["pools", pool.plate], pool.name),
            f"{job.volume:g}",
            *ids,
        )
        for source, pool, *ids in job.transfers
    ]
    return csv_text((*header, *header_rest, "Dest Well", "Volume (in ul)", "Sample", "Pool"), rows)


def _deck(job: Job) -> str:
    places = ", ".join(f"{name} in slot {slot}" for (_, name), slot in _slots(job).items())
    names = [job.source_labware(x.sample).name for x in job.transfers]
    labware = " and ".join(dict.fromkeys([*names, job.pool_labware]))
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


def _labels(job: Job, as_written: Callable[[str], str] = str) -> str:
    plates = dict.fromkeys(well.plate for x in job.transfers for well in (x.source, x.destination))
    return f"name the labware {', '.join(map(as_written, plates))} in the robot's software"


def _overflows(
    job: Job, source: tuple[str, float | None], pool: tuple[str, float | None]
) -> list[str]:
    """Each end has a description of its wells, and the microlitres that they hold, if known."""
    drawn = job.volumes(x.source for x in job.transfers)
    added = job.volumes(x.destination for x in job.transfers)
    return [
        f"well {fullest.name} of {fullest.plate} would {verb} {volumes[fullest]:g} microlitres, "
        f"past the limit of {limit:g} of {labware}; lower --volume, or use other labware"
        for verb, volumes, (labware, limit) in (
            ("give", drawn, source),
            ("overflow with", added, pool),
        )
        if limit is not None and volumes[fullest := max(volumes, key=volumes.__getitem__)] > limit
    ]


def _past_deep_wells(job: Job) -> list[str]:
    sizes = job.source_plate, job.plate
    return _overflows(job, *((f"a deep-well plate of {x}", _DEEPEST.get(x)) for x in sizes))


def _past_echo(job: Job) -> list[str]:
    message = (
        f"a transfer of {1000 * job.volume:,g} nanolitres is past the limit of {_ECHO_MOST:,} of "
        "an Echo's 384PP plate; --volume is in microlitres"
    )
    return [message] * (1000 * job.volume > _ECHO_MOST) + _past_deep_wells(job)


def _past_named_labware(job: Job) -> list[str]:
    def with_capacity(name: str) -> tuple[str, float | None]:
        stated = re.search(r"_([\d.]*\d)(u|m)l", name)
        return name, float(stated[1]) * (1000 if stated[2] == "m" else 1) if stated else None

    source = job.source_labware(job.transfers[0].sample).name
    return _overflows(job, with_capacity(source), with_capacity(job.pool_labware))


ROBOTS = {
    "echo": Robot(".csv", _echo, lambda job: _labels(job, protect), _past_echo),
    "opentrons": Robot(".csv", _opentrons, _deck, _past_named_labware),
    "tecan": Robot(".gwl", _tecan, _labels, _past_deep_wells, "Latin-1"),
}
