"""A roster's places and groups: ids that start anew in each place, and a row for each group."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from cgt_jax.io import plates
from cgt_jax.io.ids import check_unique, is_well, on_plate
from cgt_jax.io.roles import IGNORED, UNKNOWN, Column, with_role
from cgt_jax.models.groups import Groups
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import some, warn
from cgt_jax.tables.text import Row, Table

_OF = "(source|src|sample|tube|storage)?"
_PLACES = {
    "plate": _OF + "(plate|rack|box|tray|(deck)?slot)(id|name|barcode|number|no|position)?",
    "well": _OF + "(rack|box|plate)?(well|position|pos|location)(id|position|number|no)?",
    "row": _OF + "(rack|box|plate|well)?row",
    "column": _OF + "(rack|box|plate|well)?col(umn)?",
}

_ID = "(sourced)?(id|name|number|no|nr|code)?"
_HOME = re.compile(f"(family|household|hh|home|house){_ID}")
_AROUND_HOMES = re.compile(
    "(village|hamlet|town|(study)?site|district|region|cluster|community|ward|area|ea|block"
    f"|building|street){_ID}"
)
_AROUND_OTHERS = re.compile(f"(village|(study)?site|school|campus|building){_ID}")
_PART_OF_SCHOOL = re.compile(f"(class|classroom|room|team|office|department){_ID}")


def is_place(heading: str) -> bool:
    return any(re.fullmatch(x, vocabulary.word(heading)) for x in _PLACES.values())


def wells(columns: list[Column], numbering: str | None) -> Sequence[str]:
    """Each sample's plate and well, or nothing. The columns that were used get their roles."""

    def candidates(role: str) -> list[Column]:
        guesses = [x for x in with_role(columns, UNKNOWN, IGNORED) if not x.given and any(x.cells)]
        return with_role(columns, role) or [
            x for x in guesses if re.fullmatch(_PLACES[role], x.word)
        ]

    racks = [x for x in candidates("plate") if x.given or not _holds_wells(x, False)]
    used: dict[str, Column] = {}
    found: list[str] | None = None
    if positions := [x for x in candidates("well") if _holds_wells(x, bool(racks or numbering))]:
        used["well"] = min(
            positions, key=lambda x: (plates.are_numbers(x.cells), "well" not in x.word)
        )
        found = plates.positions(used["well"].cells, numbering)
    elif (rows := candidates("row")) and (across := candidates("column")):
        used = {"row": rows[0], "column": across[0]}
        found = plates.joined(rows[0].cells, across[0].cells)
    # A stray cell among wells is kept, for a pick list to refuse by name.
    if not found or ("row" in used and not any(map(is_well, found))):
        return ()
    if racks := [x for x in racks if x not in used.values()]:
        used["plate"] = max(racks, key=lambda x: len(set(x.cells)))
    for role, column in used.items():
        column.role = role
    return [*map(on_plate, plates.spelled_alike(used["plate"].cells), found)] if racks else found


def _holds_wells(column: Column, may_be_numbered: bool) -> bool:
    """A "Position" may be a job, and a "Location" a town, so their cells must look like wells."""
    if column.role == "well" or "well" in column.word:
        return True
    if not re.fullmatch(_PLACES["well"], column.word):
        return False
    numbered = plates.are_numbers(column.cells) and may_be_numbered
    return numbered or 2 * sum(map(is_well, column.cells)) > sum(map(bool, column.cells))


def labels(
    header: Row, body: Table, column: int, given: Mapping[int, str]
) -> tuple[list[str], list[int]]:
    """Each row's group in a column, and the columns of places within which its ids are unique."""
    groups = _merge_case(body.column(column))
    within = [k for k, role in given.items() if role == "within"]
    for k in within:
        groups = _qualified(_merge_case(body.column(k)), groups)
    for k in [] if within else _surrounding(header, column, given):
        places = _merge_case(body.column(k))
        repeated, numbered_anew = _repeats(places, groups)
        if not repeated:
            continue
        if numbered_anew:
            groups = _qualified(places, groups)
            within.append(k)
        reading, remedy = (
            ("another group in each", "ignore") if numbered_anew else ("one", "within")
        )
        warn(
            body.path,
            f"{header[column]} {some(repeated, 4)} stands beside several values of {header[k]!r}, "
            f"and was read as {reading}; if that is wrong, pass --roster-column "
            f"'{header[k]}={remedy}'",
        )
    return groups, within


def _surrounding(header: Row, column: int, given: Mapping[int, str]) -> list[int]:
    """The columns of places that may hold whole groups of this column's kind."""
    words = [vocabulary.word(heading) for heading in header]
    around = _AROUND_HOMES if _HOME.fullmatch(words[column]) else _AROUND_OTHERS
    return [
        k
        for k, word in enumerate(words)
        if k != column and given.get(k) in (None, "group") and around.fullmatch(word)
        if not word.startswith("school") or _PART_OF_SCHOOL.fullmatch(words[column])
    ]


def _repeats(places: Sequence[str], groups: Sequence[str]) -> tuple[list[str], bool]:
    """The ids that several places have, and whether most ids of the smaller places are such."""
    places_of: dict[str, set[str]] = defaultdict(set)
    groups_of: dict[str, set[str]] = defaultdict(set)
    for place, group in zip(places, groups, strict=True):
        if place and group:
            places_of[group].add(place)
            groups_of[place].add(group)
    smaller = sorted(groups_of.values(), key=len)[:-1]
    shared = [len(places_of[group]) > 1 for in_place in smaller for group in in_place]
    repeated = [group for group, its_places in places_of.items() if len(its_places) > 1]
    return repeated, 2 * sum(shared) > len(shared)


def _qualified(places: Sequence[str], groups: Sequence[str]) -> list[str]:
    pairs = zip(places, groups, strict=True)
    return [f"{place}:{group}" if place and group else group for place, group in pairs]


def _merge_case(cells: list[str]) -> list[str]:
    """Spell each group as it first appears, whatever its case later. Some words mean none."""
    spelling = dict.fromkeys(("-", "?", "n/a", "none", "unknown"), "")
    return [spelling.setdefault(" ".join(cell.casefold().split()), cell) for cell in cells]


def rows_of_people(
    header: Row, body: Table, sample: int, groups: Mapping[int, list[str]]
) -> list[list[int]]:
    """Each person's rows. There may be several only if they are enrolments in different groups.

    Nobody has two homes, or two wells: an id with those has been given to two people.
    """
    ids = body.column(sample)
    rows: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(ids):
        rows[name].append(row)
    if "" in rows:
        raise body.error("this row has no sample id", rows[""][0])
    fixed = [cells for k, cells in groups.items() if _HOME.fullmatch(vocabulary.word(header[k]))]
    fixed += [body.column(k) for k, heading in enumerate(header) if is_place(heading)]
    for own in rows.values():
        if len(own) == 1:
            continue
        enrolments = {tuple(cells[row] for cells in groups.values()) for row in own}
        if len(enrolments) < len(own) or any(len({x[row] for row in own}) > 1 for x in fixed):
            check_unique(body.take(own), [ids[row] for row in own], "sample")
    return [*rows.values()]


def enrolled(labels_by_kind: Mapping[str, list[str]], people: Sequence[Sequence[int]]) -> Groups:
    """Groups from each row's labels, with as many memberships of a kind as anyone has."""
    by_row = Groups.from_labels(labels_by_kind)
    none = by_row.n_families
    tables = []
    for of_kind in by_row.labels:
        memberships = [
            [*dict.fromkeys(x for x in of_kind[[*rows]] if x != none)] for rows in people
        ]
        table = np.full((max(1, *map(len, memberships)), len(people)), none, np.int32)
        for person, groups in enumerate(memberships):
            table[: len(groups), person] = groups
        tables.append(table)
    return Groups(np.concatenate(tables), by_row.names, by_row.kinds, by_row.kind)
