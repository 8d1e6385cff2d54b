"""A sheet as transfers from well to well, for a liquid handler or a pipette."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.ids import is_well, natural_order, plate_key
from cgt_jax.io.plates import ASK_NUMBERING, SHAPES, Labware, Places, Well
from cgt_jax.io.sheet import Sheet
from cgt_jax.tables.escaping import protect
from cgt_jax.tables.files import csv_text
from cgt_jax.tables.output import Output, Tabular

_ECHO_DROPLET = 2.5  # nanolitres, the smallest of any model
_SLOTS = [str(k) for k in range(1, 12)]  # of an OT-2's deck
_ECHO_MOST = 10_000  # nanolitres in one transfer, from its 384PP plate
_WELLS = "Source Plate", "Source Well", "Destination Plate", "Destination Well"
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


class RobotJob(NamedTuple):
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
    text: Callable[[RobotJob], str]
    advice: Callable[[RobotJob], str]
    """What the operator has to set up."""
    excesses: Callable[[RobotJob], list[str]]
    """The limits of volume that a job is past."""
    encoding: str = "UTF-8"

    def content(self, job: RobotJob) -> bytes:
        text = self.text(job)
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError as problem:
            raise UsageError(
                f"this robot's file is in {self.encoding}, which has no {text[problem.start]!r}; "
                "rename the sample or the plate that has it"
            ) from None


def _echo(job: RobotJob) -> str:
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


def _slots(job: RobotJob) -> dict[tuple[str, str], str]:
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


def _opentrons(job: RobotJob) -> str:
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


def _deck(job: RobotJob) -> str:
    places = ", ".join(f"{name} in slot {slot}" for (_, name), slot in _slots(job).items())
    names = [job.source_labware(x.sample).name for x in job.transfers]
    labware = " and ".join(dict.fromkeys([*names, job.pool_labware]))
    return f"put {places}; the file names {labware}, so change that if your labware differs"


def _tecan(job: RobotJob) -> str:
    """A worklist: aspirate, dispense, and wash or change the tip. Wells count down the columns.

    The ids go in comments, since the robot would check a tube's id against its barcode.
    """

    def record(kind: str, well: Well, size: int) -> str:
        if re.search(r"^=|[;\0-\x1f]", well.plate) or len(well.plate) > 32:
            raise UsageError(
                "a Tecan's rack label has up to 32 characters and no semicolon, and is no "
                f"formula; got {well.plate!r}"
            )
        position = well.column * SHAPES[size][0] + well.row + 1
        return f"{kind};{well.plate};;;{position};;{job.volume:g};;;;"

    records = (
        (
            f"C;{protect(sample, True)} into pool {protect(pool, True)}",
            record("A", source, job.source_plate),
            record("D", destination, job.plate),
            "W;",
        )
        for source, destination, sample, pool in job.transfers
    )
    sizes = f"C;From plates of {job.source_plate} wells to plates of {job.plate}"
    return "".join(f"{line}\r\n" for line in (sizes, *itertools.chain(*records)))


def _labels(job: RobotJob, as_written: Callable[[str], str] = str) -> str:
    plates = dict.fromkeys(well.plate for x in job.transfers for well in (x.source, x.destination))
    return f"name the labware {', '.join(map(as_written, plates))} in the robot's software"


def _overflows(
    job: RobotJob, source: tuple[str, float | None], pool: tuple[str, float | None]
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


def _past_deep_wells(job: RobotJob) -> list[str]:
    sizes = job.source_plate, job.plate
    return _overflows(job, *((f"a deep-well plate of {x}", _DEEPEST.get(x)) for x in sizes))


def _past_echo(job: RobotJob) -> list[str]:
    message = (
        f"a transfer of {1000 * job.volume:,g} nanolitres is past the limit of {_ECHO_MOST:,} of "
        "an Echo's 384PP plate; --volume is in microlitres"
    )
    return [message] * (1000 * job.volume > _ECHO_MOST) + _past_deep_wells(job)


def _past_named_labware(job: RobotJob) -> list[str]:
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


@dataclass(frozen=True)
class PickList(Tabular):
    """A sheet laid out on plates, which are filled down their columns: A1, B1, C1 and so on.

    Its table has one transfer a line, sample by sample. ``read_design`` reads it back.

    Args:
        sheet: The pools.
        volume: Of each transfer, in the unit that the lab or its robot uses.
        plate: The wells of a plate of pools: 96 or 384, or 6, 12, 15, 24 or 48 for a rack.
        source_plate: Likewise, of a plate of samples.
        control_wells: How many wells to leave free at the end of each plate of pools.
        sources: Where the samples already are, (members,), as ``B7`` or ``plate:B7``.
        destinations: Likewise for the first pools. The others get the wells after theirs.
        fresh_plate: Start those others on a new plate.

    Examples:
        >>> from cgt_jax import Design
        >>> sheet = Sheet.of(Design.from_pools([[0, 1], [1]], 2), ["a", "b"])
        >>> PickList(sheet, volume=50).to_csv().splitlines()[-1]
        'Source 1,B1,Destination 1,B1,50,b,2'
    """

    sheet: Sheet
    volume: float = 50
    plate: int = 96
    source_plate: int = 96
    control_wells: int = 2
    sources: Sequence[str] = ()
    destinations: Sequence[str] = ()
    fresh_plate: bool = False

    def __post_init__(self) -> None:
        checks.instance("sheet", self.sheet, Sheet, "a Sheet")
        if {self.plate, self.source_plate} - set(SHAPES):
            raise UsageError(
                f"a plate has 96 or 384 wells, and a rack 6, 12, 15, 24 or 48; got "
                f"{self.plate} and {self.source_plate}"
            )
        if not 0 < self.volume < float("inf"):
            raise UsageError(f"the volume must be a number above 0, got {self.volume}")
        if not 0 <= self.control_wells < self.plate:
            raise UsageError(
                f"control_wells must be from 0 to {self.plate - 1}, got {self.control_wells}"
            )
        if len(set(self.sample_wells)) != len(self.sheet.samples):
            raise UsageError(
                f"the {len(self.sheet.samples)} samples need a well each, got "
                f"{len(set(self.sample_wells))} distinct wells; is a column of plates missing?"
            )

    @cached_property
    def sample_wells(self) -> list[Well]:
        """Each sample's plate, row and column, (members,)."""
        if not len(self.sources):
            return [
                *itertools.islice(_fill("Source", self.source_plate, 0), len(self.sheet.samples))
            ]
        if len({":" in x for x in self.sources}) > 1:
            bare = next(k for k, x in enumerate(self.sources) if ":" not in x)
            raise UsageError(
                f"sample {self.sheet.samples[bare]} lacks a plate or a well; fill it in"
            )
        return [_well(x, "Source 1", self.source_plate, "--source-plate") for x in self.sources]

    @cached_property
    def pool_wells(self) -> list[Well]:
        """Each pool's, (tests,)."""
        taken = [_well(x, "Destination 1", self.plate, "--plate") for x in self.destinations]
        used = {plate_key(well.plate) for well in taken}
        free: Iterator[Well] = (
            x
            for x in _fill("Destination", self.plate, self.control_wells)
            if plate_key(x.plate) not in used
        )
        if taken and not self.fresh_plate:
            last = taken[-1].plate
            end = max((x.column, x.row) for x in taken if x.plate == last)
            wells = _down_columns(last, self.plate)[: self.plate - self.control_wells]
            free = itertools.chain((x for x in wells if (x.column, x.row) > end), free)
        return [*itertools.islice(itertools.chain(taken, free), len(self.sheet.pools))]

    def _output(self) -> Output:
        return table_of([(x, self.volume) for x in job_of(self).transfers])


def job_of(picks: PickList, first_pool: int = 0, known: Places | None = None) -> RobotJob:
    """The transfers into the pools from this place on, sample by sample."""
    sheet = picks.sheet
    pools, samples = sheet.design.pairs()
    transfers = [
        Transfer(picks.sample_wells[i], picks.pool_wells[t], sheet.samples[i], sheet.pools[t])
        for i, t in sorted(zip(samples.tolist(), pools.tolist(), strict=True))
        if t >= first_pool
    ]
    return RobotJob(transfers, picks.volume, picks.source_plate, picks.plate, known or Places())


def table_of(transfers: Sequence[tuple[Transfer, float]]) -> Output:
    """Transfers and their volumes in our own layout."""
    rows = [
        (source.plate, source.name, pool.plate, pool.name, f"{volume:g}", *ids)
        for (source, pool, *ids), volume in transfers
    ]
    return Output((*_WELLS, "Volume", "Sample", "Pool"), rows)


def wells_for_controls(picks: PickList) -> list[Well]:
    """Those that stay free at the end of each plate of pools."""
    used = set(picks.pool_wells)
    return [
        well
        for plate in dict.fromkeys(x.plate for x in picks.pool_wells)
        for well in _down_columns(plate, picks.plate)[picks.plate - picks.control_wells :]
        if well not in used
    ]


def _well(place: str, default_plate: str, size: int, flag: str) -> Well:
    plate, _, name = place.rpartition(":")
    if name.isdecimal():
        raise UsageError(f"the well {place!r} is a number; {ASK_NUMBERING}")
    rows, columns = SHAPES[size]
    at = (ord(name[0].upper()) - ord("A"), int(name[1:]) - 1) if is_well(name) else None
    if at is None or at[0] >= rows or not 0 <= at[1] < columns:
        raise UsageError(f"{place!r} is no well of a plate of {size}; see {flag}")
    return Well(plate or default_plate, *at)


def _down_columns(plate: str, size: int) -> list[Well]:
    rows, columns = SHAPES[size]
    return [Well(plate, row, column) for column in range(columns) for row in range(rows)]


def _fill(name: str, size: int, free: int) -> Iterator[Well]:
    """The wells of numbered plates without end, but for the last ``free`` of each."""
    for number in itertools.count(1):
        yield from _down_columns(f"{name} {number}", size)[: size - free]
