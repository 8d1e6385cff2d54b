"""A sheet as transfers from well to well, for a liquid handler or a pipette."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.lab.ids import is_well, plate_key
from cgt_jax.io.lab.plates import ASK_NUMBERING, SHAPES, Places, Well
from cgt_jax.io.lab.robots import Job, Transfer
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.output import Output, Tabular

_HEADER = (
    "Source Plate",
    "Source Well",
    "Destination Plate",
    "Destination Well",
    "Volume",
    "Sample",
    "Pool",
)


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


def job_of(picks: PickList, first_pool: int = 0, known: Places | None = None) -> Job:
    """The transfers into the pools from this place on, sample by sample."""
    sheet = picks.sheet
    pools, samples = sheet.design.pairs()
    transfers = [
        Transfer(picks.sample_wells[i], picks.pool_wells[t], sheet.samples[i], sheet.pools[t])
        for i, t in sorted(zip(samples.tolist(), pools.tolist(), strict=True))
        if t >= first_pool
    ]
    return Job(transfers, picks.volume, picks.source_plate, picks.plate, known or Places())


def table_of(transfers: Sequence[tuple[Transfer, float]]) -> Output:
    """Transfers and their volumes in our own layout."""
    rows = [
        (source.plate, source.name, pool.plate, pool.name, f"{volume:g}", *ids)
        for (source, pool, *ids), volume in transfers
    ]
    return Output(_HEADER, rows)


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
