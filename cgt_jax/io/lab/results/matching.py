"""Which pool each reading belongs to, and which run."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error, some, warn
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.ids import Index
from cgt_jax.io.lab.results import controls
from cgt_jax.io.lab.results.readings import Reading, Readings
from cgt_jax.io.lab.results.request import Request


def in_order(readings: Readings, index: Index) -> list[int]:
    counts: Counter[tuple[str, str]] = Counter()
    places = []
    for reading in readings.values:
        places.append(counts[reading.run, reading.target])
        counts[reading.run, reading.target] += 1
    for count in counts.values():
        if count != len(index.names):
            raise error(
                readings.path,
                f"there are {count} results for the design's {len(index.names)} pools; give one "
                "for each (invalid, if it failed) or name a column with --column HEADING=pool; "
                "if the design is transposed, pass --rows",
            )
    return places


def by_id(readings: Readings, request: Request) -> tuple[Readings, list[int], list[Reading]]:
    """The readings of the design's pools, the place of each, and the control wells."""
    index, path = request.index, readings.path
    if readings.by_well and index.wells and all(x.pool.isdigit() for x in readings.values):
        raise error(
            path,
            "the wells are numbered, but the design gives positions such as A1; if these numbers "
            "are the pools' ids, leave the wells out with --design-column",
        )
    found = [index.locate(x.pool, x.plate, readings.by_well) for x in readings.values]
    # Instruments call unused wells "Sample 3", which is not pool 3 where others say "Pool".
    default = [_is_default_name(x.pool) and x.pool not in index.names for x in readings.values]
    if not any(
        place is not None and not is_default
        for place, is_default in zip(found, default, strict=True)
    ):
        default = [False] * len(found)
    named = any(x.name for x in readings.values)
    kept, places, wells, skipped, marked = [], [], [], [], []
    for reading, place, unnamed in zip(readings.values, found, default, strict=True):
        kind = controls.kind_of_well(reading, request)
        given = controls.kind_of(reading.task, request)
        given = given or (kind if readings.by_well else None)
        if place is not None and given is None and not unnamed:
            kept.append(reading)
            places.append(place)
        elif kind is not None:
            wells.append(reading)
            marked += [reading] * (place is not None)
        elif (not reading.pool or (named and not reading.name) or not reading.cell) and (
            not outcomes.amplified(reading.cell) and (not reading.name or readings.by_well)
        ):
            continue  # an unused well
        elif request.ignore_unknown or (unnamed and not outcomes.amplified(reading.cell)):
            skipped.append(reading)
        else:
            raise error(path, _unknown(reading, readings, index), reading.line)
    if marked:
        message = (
            f"the design's pool {some([*dict.fromkeys(x.pool for x in marked)])} is marked as "
            f"{marked[0].task or marked[0].name!r}, so was not read as a pool; to read it, set the "
            "column that says so aside with --column HEADING=ignore"
        )
        if not kept:
            raise error(path, message)
        warn(path, message)
    if names := [
        f"{x.name or x.pool or 'a row with no id'} ({x.cell or 'blank'})" for x in skipped
    ]:
        warn(
            path,
            f"skipped what is not in the design: {some([*dict.fromkeys(names)])}; "
            "--negative-control and --positive-control name controls",
        )
    _warn_of_moved(readings._replace(values=kept), places, index)
    return readings._replace(values=kept), places, wells


def _is_default_name(name: str) -> bool:
    return (
        vocabulary.without_prefix(name) is not None and vocabulary.kind_of_label(name) == "sample"
    )


def _unknown(reading: Reading, readings: Readings, index: Index) -> str:
    problem = "this result has no pool id"
    if reading.pool:
        problem = index.unknown(reading.pool, [x.pool for x in readings.values])
    hint = "--negative-control or --positive-control names a control; --ignore-unknown skips it"
    if index.has_plates and not reading.plate:
        hint = "the design has several plates, so name a column of plates with --column HEADING=run"
    elif not any(index.knows(x.pool) for x in readings.values):
        hint = "name the right column with --column HEADING=pool"
    return f"{problem} ({hint})"


def _warn_of_moved(readings: Readings, places: Sequence[int], index: Index) -> None:
    """A pick list and an export that both give wells should agree on them."""
    if index.wells and not readings.by_well:
        moved = [
            f"{x.pool} (in {x.well})"
            for x, place in zip(readings.values, places, strict=True)
            if index.locate(x.well, x.plate, by_well=True) not in (None, place)
        ]
        if moved:
            warn(readings.path, f"pool {some(moved)} is in another pool's well of the design")


def runs(readings: Readings, places: Sequence[int], request: Request) -> list[str]:
    """The run that each reading counts for. Plates or columns that are joined count for one."""
    names = [x.run for x in readings.values]
    pools: dict[str, set[int]] = defaultdict(set)
    for reading, place in zip(readings.values, places, strict=True):
        pools[reading.run] |= {place} if reading.cell or not reading.column else set()
    if len(pools) < 2:
        return names
    shared = [
        place
        for place, n in Counter(x for run_places in pools.values() for x in run_places).items()
        if n > 1
    ]
    columns = [x.column for x in readings.values]
    numbered = all(vocabulary.is_ct(x) and x[-1].isdigit() for x in set(columns))
    replicates = all(re.search(r"(?i)\brep(licate)?(?![a-z])", x) for x in pools)
    rule = request.runs or "separate"
    if request.runs is None and not shared and not any(columns):
        rule = "parts"
    elif request.runs is None and (replicates or (numbered and request.replicates == "any")):
        rule = "replicates"
    if rule == "parts" and shared:
        raise error(
            readings.path,
            f"pool {request.index.names[shared[0]]} is in several of {some([*pools], 4)}, so they "
            "are not parts of one run; pass --runs replicates or --runs separate",
        )
    if rule == "separate":
        request.notes.append(
            f"the runs {some([*pools], 4)} were decoded apart, as different people (--runs joins "
            "replicates or parts of one run, and --target chooses among targets)"
        )
        if numbered and request.runs is None:
            warn(readings.path, f"if {some([*pools], 4)} are replicates, pass --runs replicates")
        return names
    request.notes.append(f"{some([*pools], 4)} were joined as {rule} of one run (--runs sets this)")
    return [""] * len(names)
