"""The record of a run's rounds, and keeping it safe."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from cgt_jax.io import plates
from cgt_jax.io.designs import roles
from cgt_jax.io.designs.reader import read_design
from cgt_jax.io.ids import on_plate
from cgt_jax.io.picks import PickList, Transfer, job_of, table_of
from cgt_jax.io.sheet import Sheet, evident_rounds, rounds_of
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import InputError, error
from cgt_jax.tables.output import Output
from cgt_jax.tables.text import read_table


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
    sheet = picks.sheet
    first = set(earlier.pools)
    before = earlier.places.volume or picks.volume
    transfers = sorted(job_of(picks).transfers, key=lambda x: x.pool not in first)
    rows = [(x, before if x.pool in first else picks.volume) for x in transfers]
    # A transfer of volume 0 keeps a sample or a pool whose real transfers all failed.
    degrees = sheet.design.member_degrees.tolist()
    sizes = sheet.design.pool_sizes.tolist()
    unpooled = [(i, 0) for i, degree in enumerate(degrees) if not degree]
    empty = [(0, t) for t, size in enumerate(sizes) if not size]
    for i, t in dict.fromkeys([*unpooled, *empty]):
        wells = picks.sample_wells[i], picks.pool_wells[t]
        rows.append((Transfer(*wells, sheet.samples[i], sheet.pools[t]), 0))
    samples = [transfer.sample for transfer, _ in rows]
    return with_rounds(_with_labware(table_of(rows), samples, picks, earlier.places), sheet, "Pool")


def _with_labware(
    table: Output, samples: list[str], picks: PickList, known: plates.Places
) -> Output:
    """With what the round after will need, and the wells do not show."""
    if known.sample_labware:
        labware = [known.sample_labware.get(name, plates.Labware()) for name in samples]
        table = table.with_column("Source Labware", [x.name for x in labware])
        table = table.with_column("Source Aspiration Height", [x.height for x in labware])
    if known.pool_labware:
        table = table.with_column("Destination Labware", [known.pool_labware] * len(samples))
    for end, size, wells in (
        ("Source", picks.source_plate, picks.sample_wells),
        ("Destination", picks.plate, picks.pool_wells),
    ):
        if size != plates.smallest_plate([well.name for well in wells]):
            table = table.with_column(f"{end} Plate Type", [f"{size} wells"] * len(samples))
    return table


def with_rounds(table: Output, sheet: Sheet, pool_heading: str) -> Output:
    """With a column of rounds, unless the pools make them evident."""
    rounds = rounds_of(sheet)
    if np.array_equal(rounds, evident_rounds(sheet)):
        return table
    by_pool = dict(zip(sheet.pools, map(str, rounds.tolist()), strict=True))
    column = table.header.index(pool_heading)
    return table.with_column("round", [by_pool.get(str(row[column])) for row in table.rows])


def stored_sheet(path: Path | None) -> Sheet | None:
    """The sheet or pick list that is already in a file, if there is one."""
    if path is None or not path.is_file():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() != ".gwl":
                header, _ = read_table(path, role="design").split_header(roles.is_header)
                if header is None or "probability" in map(vocabulary.word, header):
                    return None
            return read_design(path)
    except InputError:
        return None


def check_kept(path: Path | None, kept: Sheet | None) -> None:
    """Refuse to write over a sheet, unless the new record has all of its transfers."""
    stored = stored_sheet(path)
    if path and stored and (kept is None or not _transfers(stored) <= _transfers(kept)):
        raise error(
            path,
            "this is a pooling sheet or a record of rounds, which writing here would overwrite; "
            "name another file, or delete this one first",
        )


def _transfers(sheet: Sheet) -> set[tuple[str, str]]:
    pools, samples = sheet.design.pairs()
    return {(sheet.pools[t], sheet.samples[i]) for t, i in zip(pools, samples, strict=True)}
