"""A sheet as transfers from well to well, for a liquid handler or a pipette."""

from __future__ import annotations

import string
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.lab.ids import is_well
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.output import Output, Tabular

SHAPES = {96: (8, 12), 384: (16, 24)}

_HEADER = (
    "Source Plate",
    "Source Well",
    "Destination Plate",
    "Destination Well",
    "Volume",
    "Sample",
    "Pool",
)


class Well(NamedTuple):
    plate: str
    row: int
    column: int

    @property
    def name(self) -> str:
        return f"{string.ascii_uppercase[self.row]}{self.column + 1}"


@dataclass(frozen=True)
class PickList(Tabular):
    """A sheet laid out on plates, which are filled down their columns: A1, B1, C1 and so on.

    Its table has one transfer a line, sample by sample. ``read_design`` reads it back.

    Args:
        sheet: The pools.
        volume: Of each transfer, in the unit that the lab or its robot uses.
        plate: The wells of a plate of pools: 96 or 384.
        source_plate: Likewise, of a plate of samples.
        control_wells: How many wells to leave free at the end of each plate of pools.
        sources: Where the samples already are, (members,), as ``B7`` or ``plate:B7``.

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

    def __post_init__(self) -> None:
        checks.instance("sheet", self.sheet, Sheet, "a Sheet")
        if {self.plate, self.source_plate} - set(SHAPES):
            raise UsageError(
                f"a plate has 96 or 384 wells, got {self.plate} and {self.source_plate}"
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
            return _fill("Source", len(self.sheet.samples), self.source_plate, 0)
        wells = []
        for source in self.sources:
            plate, _, name = source.rpartition(":")
            rows, columns = SHAPES[self.source_plate]
            place = (ord(name[0].upper()) - ord("A"), int(name[1:]) - 1) if is_well(name) else None
            if place is None or place[0] >= rows or not 0 <= place[1] < columns:
                raise UsageError(
                    f"{source!r} is no well of a plate of {self.source_plate}; see --source-plate"
                )
            wells.append(Well(plate or "Source 1", *place))
        return wells

    @cached_property
    def pool_wells(self) -> list[Well]:
        """Each pool's, (tests,)."""
        return _fill("Destination", len(self.sheet.pools), self.plate, self.control_wells)

    def _output(self) -> Output:
        pools, samples = self.sheet.design.pairs()
        rows = []
        for i, t in sorted(zip(samples.tolist(), pools.tolist(), strict=True)):
            source, pool = self.sample_wells[i], self.pool_wells[t]
            ids = self.sheet.samples[i], self.sheet.pools[t]
            rows.append(
                (source.plate, source.name, pool.plate, pool.name, f"{self.volume:g}", *ids)
            )
        return Output(_HEADER, rows)


def _fill(name: str, count: int, wells: int, free: int) -> list[Well]:
    rows = SHAPES[wells][0]
    places = (divmod(k, wells - free) for k in range(count))
    return [Well(f"{name} {plate + 1}", k % rows, k // rows) for plate, k in places]
