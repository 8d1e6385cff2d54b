"""Which pool each reading belongs to, and which run."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index, is_well, plate_key, pool_key
from cgt_jax.io.plates import ASK_NUMBERING, are_numbers
from cgt_jax.io.results.layouts import LISTED
from cgt_jax.io.results.request import FileReadings, Reading, Request
from cgt_jax.io.results.wells import kind_of, kind_of_well
from cgt_jax.io.sheet import Sheet, rounds_of
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import error, some, warn


def in_order(readings: FileReadings, index: Index) -> list[int]:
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


def by_sample(
    readings: FileReadings, sheet: Sheet, request: Request, of_round: int | None
) -> dict[str, int]:
    """The pool of each id that names a sample which was tested alone."""
    index, samples = request.index, Index(sheet.samples, "sample")
    names = [*dict.fromkeys(x.pool for x in readings.values if x.pool)]
    kinds = {vocabulary.speaks_of(readings.heading or ""), *map(vocabulary.kind_of_label, names)}
    if readings.by_well or vocabulary.speaks_of(readings.heading or "") == "pool":
        return {}
    if "pool" in kinds:  # then only an id as the design writes it is a sample's
        names = [x for x in names if x in sheet.samples and vocabulary.kind_of_label(x) != "pool"]
    pools, members = sheet.design.pairs()
    single = np.bincount(pools)[pools] == 1
    if of_round is not None and (its_own := single & (rounds_of(sheet)[pools] == of_round)).any():
        single = its_own
    alone = defaultdict(list)
    for pool, member in zip(pools[single].tolist(), members[single].tolist(), strict=True):
        alone[member].append(pool)
    own = {x: alone[k] for x in names if (k := samples.find(x)) in alone}
    as_pools = {
        x: place for x in names if (place := index.find(x)) is not None and own.get(x) != [place]
    }
    if "sample" in kinds:
        # An instrument calls every well a sample. Before any retest, its wells are the pools.
        export = not alone and any(x.well or x.target or readings.ct for x in readings.values)
        numbers = {pool_key(x[0]) for name in sheet.samples if (x := re.search(r"\d+$", name))}
        unclear = [x for x in as_pools if x not in own and not export and pool_key(x) in numbers]
        unclear += [x for x in names if x not in own and LISTED in request.notes and x.isdecimal()]
    else:
        unclear = [x for x in as_pools if x in own] if len(own) == len(names) else []
        own = {x: places for x, places in own.items() if x not in as_pools}
    if unclear:
        raise error(
            readings.path,
            f"{some(unclear)} may be a pool or a sample; for pools, write the heading 'pool' or "
            "'Positive pools', or pass --column HEADING=pool. Under 'sample' or 'Positive "
            "samples', "
            "only samples that were tested alone have a result",
        )
    if twice := [x for x, places in own.items() if len(places) > 1]:
        raise error(
            readings.path,
            f"sample {some(twice)} was tested alone more than once; give results by pool",
        )
    if any(index.find(x) != places[0] for x, places in own.items()):
        request.note(f"{readings.path} names samples that were tested alone, and not their pools")
    return {x: places[0] for x, places in own.items()}


def by_id(
    readings: FileReadings, request: Request, of_samples: Mapping[str, int]
) -> tuple[FileReadings, list[int], list[Reading]]:
    """The readings of the design's pools, the place of each, and the control wells."""
    index = request.index
    path = readings.path
    _check_numbered_wells(readings, index)
    found = [
        of_samples.get(x.pool, index.locate(x.pool, x.plate, readings.by_well))
        for x in readings.values
    ]
    # Instruments call unused wells "Sample 3", which is not pool 3 where others say "Pool".
    default = [_is_default_name(x.pool) and x.pool not in index.names for x in readings.values]
    default = [
        flag and x.pool not in of_samples for flag, x in zip(default, readings.values, strict=True)
    ]
    if all(is_default or place is None for place, is_default in zip(found, default, strict=True)):
        default = [False] * len(found)
    has_empty_wells = any(x.name for x in readings.values) or _has_every_well(readings)
    kept, places, wells, skipped, marked = [], [], [], [], []
    for reading, place, unnamed in zip(readings.values, found, default, strict=True):
        kind = kind_of_well(reading, request)
        given = kind_of(reading.task, request)
        given = given or (kind if readings.by_well else None)
        if place is not None and given is None and not unnamed:
            kept.append(reading)
            places.append(place)
        elif kind is not None:
            wells.append(reading)
            marked += [reading] * (place is not None)
        elif (not reading.pool or (has_empty_wells and not reading.name) or not reading.cell) and (
            not outcomes.amplified(reading.cell) and (not reading.name or readings.by_well)
        ):
            continue  # an unused well
        elif request.ignore_unknown or (unnamed and not outcomes.amplified(reading.cell)):
            skipped.append(reading)
        else:
            raise error(path, _unknown(reading, readings, index), reading.line)
    if marked:
        message = _why_not_pools(marked, request)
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


def is_whole_plate(readings: FileReadings, request: Request) -> bool:
    """Whether the file is a plate's full export, in which empty wells read negative too."""
    if not readings.by_well:
        return False
    return _has_every_well(readings) or any(
        request.index.locate(x.pool, x.plate, by_well=True) is None
        and kind_of_well(x, request) is None
        and outcomes.amplified(x.cell) is False
        for x in readings.values
    )


def _has_every_well(readings: FileReadings) -> bool:
    return readings.by_well and len({x.pool for x in readings.values}) in (96, 384)


def _check_numbered_wells(readings: FileReadings, index: Index) -> None:
    """Instruments number wells along the rows and most robots down the columns, so two files'
    numbers need not mean the same wells.
    """
    if not readings.by_well:
        return
    path = readings.path
    numbered = are_numbers([x.pool for x in readings.values])
    placed = [x for x in readings.values if is_well(x.well)]
    if are_numbers(index.wells):
        if placed:
            raise error(path, f"the design's wells are numbered; {ASK_NUMBERING}")
        warn(path, "wells were matched by number; check that the robot and the instrument agree")
    elif numbered and index.wells:
        raise error(
            path,
            "the wells are numbered, but the design gives positions such as A1; if these numbers "
            "are the pools' ids, leave the wells out with --design-column",
        )
    elif numbered and (later := [x for x in placed if x.pool != "1"]):
        warn(
            path,
            f"the wells' numbers were taken for the pools' ids, so pool {later[0].pool} is well "
            f"{later[0].well}; if the plate was filled otherwise, give a pick list as the design",
        )


def _why_not_pools(marked: Sequence[Reading], request: Request) -> str:
    """A message about wells of the design that the file calls controls, with each reason."""
    groups: dict[str, dict[str, None]] = defaultdict(dict)
    for reading in marked:
        by_task = kind_of(reading.task, request) is not None
        label = reading.task if by_task else reading.name or reading.pool
        label = re.sub(r"(?<=\D)[\W_]*\d+$", "", label)  # Std-01 and Std-02 are one kind
        reason = f"marked as {label!r}" if by_task else f"with a control's name, {label!r}"
        groups[reason][reading.well or reading.pool] = None
    reasons = [
        f"{len(wells)} well{'s' * (len(wells) > 1)} {reason} ({some([*wells], 4)})"
        for reason, wells in groups.items()
    ]
    return (
        f"these are pools in the design, but were read as controls: {'; '.join(reasons)}. To read "
        "them as pools, set the column that says so aside with --column HEADING=ignore"
    )


def _is_default_name(name: str) -> bool:
    return (
        vocabulary.without_prefix(name) is not None and vocabulary.kind_of_label(name) == "sample"
    )


def _unknown(reading: Reading, readings: FileReadings, index: Index) -> str:
    problem = "this result has no pool id"
    if reading.pool:
        problem = index.unknown(reading.pool, [x.pool for x in readings.values])
    hint = "--negative-control or --positive-control names a control; --ignore-unknown skips it"
    if index.has_plates and not reading.plate:
        hint = (
            "the design has several plates, so name a column of plates with --column HEADING=run; "
            "if each round has one plate, give --results once for each round, in their order"
        )
    elif not any(index.knows(x.pool) for x in readings.values):
        hint = "name the right column with --column HEADING=pool"
    return f"{problem} ({hint})"


def _warn_of_moved(readings: FileReadings, places: Sequence[int], index: Index) -> None:
    """A pick list and an export that both give wells should agree on them."""
    if index.wells and not readings.by_well:
        moved = [
            f"{x.pool} (in {x.well})"
            for x, place in zip(readings.values, places, strict=True)
            if index.locate(x.well, x.plate, by_well=True) not in (None, place)
        ]
        if moved:
            warn(readings.path, f"pool {some(moved)} is in another pool's well of the design")


def runs(readings: FileReadings, places: Sequence[int], request: Request) -> list[str]:
    """The run that each reading counts for. Plates or columns that are joined count for one."""
    names = [x.run for x in readings.values]
    pools: dict[str, set[int]] = defaultdict(set)
    for reading, place in zip(readings.values, places, strict=True):
        pools[reading.run] |= {place} if reading.cell or not reading.column else set()
    if len(pools) < 2:
        return names
    counts = Counter(place for of_run in pools.values() for place in of_run)
    shared = [place for place, n in counts.items() if n > 1]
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
        request.note(
            f"the runs {some([*pools], 4)} were decoded apart, as different people (--runs joins "
            "replicates or parts of one run, and --target chooses among targets)"
        )
        if numbered and request.runs is None:
            warn(readings.path, f"if {some([*pools], 4)} are replicates, pass --runs replicates")
        return names
    request.note(f"{some([*pools], 4)} were joined as {rule} of one run (--runs sets this)")
    return [""] * len(names)


def covered(
    path: Path, sheet: Sheet, positive: Bool[np.ndarray, " pools"], of_round: int | None
) -> Bool[np.ndarray, " pools"]:
    """The pools of the rounds that have a positive in such a file, or else of ``of_round``.

    A list of the positive pools calls all others negative, and a plate's full export has a reading
    for each empty well. Neither may clear a retest that had not been run when the file was made.
    """
    rounds = rounds_of(sheet)
    if positive.any() or rounds.max() == 1:
        return np.isin(rounds, rounds[positive]) | (rounds.max() == 1)
    if of_round is None:
        raise error(
            path,
            f"this has no positive, so could be of any of the design's {rounds.max()} rounds; give "
            "--results once for each round, in their order, or name the rounds in a column 'round' "
            "of the design",
        )
    return rounds == of_round


def plate_of(sheet: Sheet, of_round: int | None) -> str:
    """The plate of a round, if it has one, and the design has others."""
    plates = np.array([well.rpartition(":")[0] for well in sheet.wells])
    if of_round is None or len(set(plates)) < 2:
        return ""
    used = set(plates[rounds_of(sheet) == of_round].tolist())
    return used.pop() if len(used) == 1 else ""


def check_slots(readings: FileReadings, sheet: Sheet) -> None:
    """``Destination 2`` is the plate in slot 2 only if the pools' slots count from 1."""
    slots = sorted({place.rpartition(":")[0] for place in sheet.places.pools})
    if not (sheet.places.in_slots and readings.by_well and len(slots) > 1):
        return
    named = {x.plate for x in readings.values if x.plate != plate_key(x.plate)}
    numbered = sorted(x for x in named if plate_key(x).isdecimal())
    numbered = [x for x in numbered if not vocabulary.word(x).isdecimal()]
    if numbered and set(slots) != {str(k + 1) for k in range(len(slots))}:
        raise error(
            readings.path,
            f"the design knows its plates only by the slots {some(slots)}, and {numbered[0]!r} may "
            "be in any of them; write each plate's slot in place of its name",
        )
