"""A further round on the plates of the first."""

from __future__ import annotations

from dataclasses import replace

from cgt_jax.io.lab.ids import on_plate
from cgt_jax.io.lab.picks import PickList, job_of, table_of
from cgt_jax.io.lab.robots import Transfer
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.output import Output


def named_like(picks: PickList, earlier: Sheet) -> PickList:
    """The list, with its new pools named by their wells if the earlier ones are."""
    wells = [place.rpartition(":")[2] for place in earlier.places.pools]
    if [name.rpartition(":")[2] for name in earlier.pools] != wells:
        return picks
    one_plate = len({well.plate for well in picks.pool_wells}) == 1
    added = picks.pool_wells[len(earlier.pools) :]
    names = [well.name if one_plate else on_plate(well.plate, well.name) for well in added]
    return replace(picks, sheet=replace(picks.sheet, pools=[*earlier.pools, *names]))


def record(picks: PickList, earlier: Sheet) -> Output:
    """The transfers of all rounds, to be read as the design."""
    sheet, first = picks.sheet, set(earlier.pools)
    before = earlier.places.volume or picks.volume
    transfers = sorted(job_of(picks).transfers, key=lambda x: x.pool not in first)
    rows = [(x, before if x.pool in first else picks.volume) for x in transfers]
    # A transfer of volume 0 keeps a sample or a pool whose real transfers all failed.
    degrees, sizes = sheet.design.member_degrees.tolist(), sheet.design.pool_sizes.tolist()
    unpooled = [(i, 0) for i, degree in enumerate(degrees) if not degree]
    empty = [(0, t) for t, size in enumerate(sizes) if not size]
    for i, t in dict.fromkeys([*unpooled, *empty]):
        wells = picks.sample_wells[i], picks.pool_wells[t]
        rows.append((Transfer(*wells, sheet.samples[i], sheet.pools[t]), 0))
    return table_of(rows)
