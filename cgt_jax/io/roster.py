"""Reading who belongs to which family, and who is known to be infected."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cgt_jax.io import outcomes, plates, roster_groups
from cgt_jax.io.ids import Index, check_unique
from cgt_jax.io.roles import IGNORED, Scheme, check_thousands
from cgt_jax.io.sheet import Sheet
from cgt_jax.models.groups import Community, Groups
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import InputError, PathLike, check_shape, some, warn
from cgt_jax.tables.text import Row, Table, read_table

_LABELS = {
    "sample": "samples from",
    "group": "groups from",
    "within": "their ids are unique within",
    "plate": "plates from",
    "well": "wells from",
    "row": "the wells' rows from",
    "column": "their columns from",
}
_SCHEME = Scheme("--roster-column", _LABELS, {IGNORED: vocabulary.is_irrelevant})

_ENROLLED = re.compile(r"(user|student|pupil|person|employee|staff|member)(sourced)?(id|number|no)")
_ROW_ID = re.compile(r"(sourced|enroll?ment|record|row)?id")

_STATUS = ("status", "infected", "result", "positive", "call", "outcome", "case")
_COUNT = ("households", "families", "count", "frequency", "n")


@dataclass(frozen=True)
class Roster:
    """Samples and their families. ``community.names`` holds the families' ids.

    Args:
        samples: The ids, in the order of the members.
        community: Their families, or overlapping groups.
    """

    samples: Sequence[str]
    community: Community | Groups
    """``Groups`` if the roster has several columns of them, or a row for each enrolment."""
    notes: tuple[str, ...] = ()
    """What the reader assumed."""
    wells: Sequence[str] = ()
    """If the file has a column of wells: each sample's, as ``B7`` or ``plate:B7``."""
    reading: tuple[str, ...] = ()
    """A line that says what the file's columns were taken for."""
    headings: Sequence[str] = ()
    """Those of the columns of groups, in lower case."""


def read_roster(
    path: PathLike,
    sheet: Sheet | None = None,
    *,
    groups: Sequence[str] | None = None,
    first_id: int | None = None,
    columns: Mapping[str, str] | None = None,
    worksheet: str | None = None,
    well_numbers: str | None = None,
) -> Roster:
    """Read a table of samples and their families.

    Args:
        path: The file.
        sheet: A design. The roster must name all its samples, and takes their order. Up to half of
            the roster may be in no pool, with a warning. Those people come after the design's
            samples; ``Sheet.including`` adds them to the design.
        groups: The headings of the columns to group by, if not those that the reader knows.
        first_id: 0 or 1: where this file's sample numbers start, if not where the design's do.
        columns: Roles by heading or by a column's number, such as ``{"Tube": "sample"}``.
        worksheet: The sheet of a workbook to read.
        well_numbers: How numbered wells run, as for ``read_design``.

    Returns:
        The roster.
    """
    plates.check_numbering(well_numbers)
    table = read_table(path, role="roster", worksheet=worksheet)
    return _parse(table, sheet, groups, first_id, columns or {}, well_numbers)[0]


def _parse(
    table: Table,
    sheet: Sheet | None,
    groups: Sequence[str] | None,
    first_id: int | None,
    roles: Mapping[str, str],
    well_numbers: str | None = None,
    enrolments: bool = True,
) -> tuple[Roster, Row, Table]:
    """The roster, and the headings and each person's first row, in the same order."""
    index = None if sheet is None else Index(sheet.samples, "sample", first_id)
    notes: list[str] = []
    header, body = _split(table, index, [*(groups or ()), *roles], notes)
    given = _SCHEME.given(table, header, roles)
    sample, columns = _columns(header, body, groups, given, index)
    if sample not in given and vocabulary.word(header[sample]).endswith("name"):
        notes.append(
            f"the samples' ids are the names under {header[sample]!r} (--roster-column "
            "HEADING=sample sets this)"
        )
    if not groups and columns[0] not in given and not vocabulary.is_family(header[columns[0]]):
        notes.append(f"the column {header[columns[0]]!r} names the families (--group sets this)")
    if vocabulary.word(header[sample]).endswith("s"):
        body = _one_sample_a_row(body, sample)
    check_shape(table.path, (len(body.rows),), len(body.rows))
    if not enrolments:
        check_unique(body, body.column(sample), "sample")
    labels = {}
    for k in columns:
        labels[k], within = roster_groups.labels(header, body, k, given)
        given |= dict.fromkeys(within, "within")
    if any("NA" in column for column in labels.values()):
        notes.append("NA is a group's id; leave the cell empty for a sample in no group")
    people = roster_groups.rows_of_people(header, body, sample, labels)
    if len(people) < len(body.rows):
        notes.append(f"the {len(body.rows)} rows are the enrolments of {len(people)} people")
    first_rows = body.take([rows[0] for rows in people])
    ids = first_rows.column(sample)
    if index is not None:
        order = _match(first_rows, ids, index)
        people, first_rows = [people[k] for k in order], first_rows.take(order)
        ids = [*index.names, *(ids[k] for k in order[len(index.names) :])]
    kinds = {header[k].casefold(): column for k, column in labels.items()}
    if len(kinds) < len(labels):
        repeated = some([header[k].casefold() for k in labels])
        raise body.error(f"the group columns need different headings, got {repeated}")
    community = _community(kinds, people, ids, notes)
    given |= {sample: "sample"} | dict.fromkeys(columns, "group")
    every = _SCHEME.assign(header, first_rows, given, [*map(_SCHEME.role_of, header)])
    places = roster_groups.wells(every, well_numbers)
    reading = f"{table.path}: {'; '.join(_SCHEME.describe(every))}"
    return Roster(ids, community, tuple(notes), places, (reading,), [*kinds]), header, first_rows


def membership_kinds(roster: Roster) -> list[str]:
    """A name for each row of the community's labels, such as ``class`` and ``class_2``."""
    community = roster.community
    if isinstance(community, Community):
        return ["family"]
    if len(community.labels) == len(community.kinds):
        return [*community.kinds]
    used = [row[row < community.n_families] for row in community.labels]
    kinds = [community.kinds[community.kind[row[0]]] if row.size else "group" for row in used]
    repeats = [kinds[:k].count(kind) for k, kind in enumerate(kinds)]
    return [f"{kind}_{n + 1}" if n else kind for kind, n in zip(kinds, repeats, strict=True)]


def _community(
    kinds: Mapping[str, list[str]], people: list[list[int]], ids: list[str], notes: list[str]
) -> Community | Groups:
    """From each row's labels, and each person's rows."""
    alone = [
        name
        for name, rows in zip(ids, people, strict=True)
        if not any(labels[row] for labels in kinds.values() for row in rows)
    ]
    overlapping = len(kinds) > 1 or any(len(rows) > 1 for rows in people)
    if alone:
        fate = "can only be a background case" if overlapping else "counts as a family of one"
        notes.append(f"sample {some(alone)} is in no group, so {fate}")
    if overlapping:
        return roster_groups.enrolled(kinds, people)
    (labels,) = kinds.values()
    families = [labels[row] or f"({name})" for (row,), name in zip(people, ids, strict=True)]
    return Community.from_labels(families)


def _split(
    table: Table, index: Index | None, groups: Sequence[str], notes: list[str]
) -> tuple[Row, Table]:
    wanted = {vocabulary.word(name) for name in groups}

    def is_header(row: Row) -> bool:
        # "Family 3" is a family's name, unless it stands beside a heading for samples.
        known = [
            vocabulary.is_sample(cell)
            or vocabulary.word(cell) in wanted
            or vocabulary.heads_families(cell)
            for cell in row
        ]
        return sum(map(bool, row)) > 1 and any(known) and not row[0].endswith(":")

    header, body = table.split_header(is_header)
    if header is not None and len(body.rows) >= len(table.rows) // 2:
        return header, body
    body = table.without_title(lambda cell: index is not None and index.find(cell) is not None)
    if body.width != 2:
        raise table.error("expected two columns, or the headings sample and family")
    if index and len(body.rows) == len(index.names) + 1 and index.find(body.rows[0][0]) is None:
        return ("sample", "family"), body.below(1)
    notes.append(f"the roster has no headings, so its first sample is {body.rows[0][0]}")
    return ("sample", "family"), body


def _columns(
    header: Row,
    body: Table,
    groups: Sequence[str] | None,
    given: Mapping[int, str],
    index: Index | None,
) -> tuple[int, list[int]]:
    """The column of sample ids, and those of groups."""
    if not body.rows:
        raise body.error("the roster has no rows under its headings")
    for row, cells in enumerate(body.rows):
        if len(cells) > len(header):
            raise body.error(f"this row has {len(cells)} cells under {len(header)} headings", row)
    names = [vocabulary.word(cell) for cell in header]
    columns = [k for k, cell in enumerate(header) if vocabulary.is_family(cell) and k not in given]
    columns = [k for k in columns if names[k] != "familyname"] or columns  # a surname
    columns = [k for k, role in given.items() if role == "group"] or columns
    if groups:
        if absent := [name for name in groups if vocabulary.word(name) not in names]:
            raise body.error(f"there is no column {absent[0]!r}; the headings are {some(header)}")
        columns = [names.index(vocabulary.word(name)) for name in groups]
    rest = [k for k in range(len(header)) if k not in columns and header[k] and k not in given]
    samples = [k for k, role in given.items() if role == "sample"]
    samples = samples or _id_columns(header, body, rest, index)
    if not samples:
        raise body.error(
            f"no column of {some(header)} holds samples; pass --roster-column HEADING=sample"
        )
    others = [k for k in rest if k != samples[0]]
    if not columns and (len(header) != 2 or not others):
        raise body.error(f"no column names families; choose one of {some(header)} with --group")
    return samples[0], columns or others


def _id_columns(header: Row, body: Table, rest: list[int], index: Index | None) -> list[int]:
    """The columns that may hold the samples' ids, the likeliest first."""
    names = [vocabulary.word(cell) for cell in header]
    known = [k for k in rest if vocabulary.is_sample(header[k])]
    known.sort(key=lambda k: "sample" not in names[k])
    tubes = [k for k in rest if names[k].startswith("tube")]
    numbers = [
        k
        for k in rest
        if re.search(r"(?i:(\b|_)(id|barcode))$|[a-z]I[Dd]$", header[k])
        or vocabulary.is_person(header[k])
        if not re.match("parent|guardian|teacher|manager|doctor", names[k])
        if not roster_groups.is_place(header[k]) and len({*body.column(k)} - {""}) == len(body.rows)
    ]
    last = [k for k in rest if names[k] == "name" or len(rest) == 1]
    found = [*known, *tubes, *numbers, *last]
    found.sort(key=lambda k: names[k].endswith("name") and "sample" not in names[k])  # people's
    # In a table of enrolments a plain id is the row's, and the person's comes again and again.
    enrolled = [k for k in rest if _ENROLLED.fullmatch(names[k])]
    if not found or _ROW_ID.fullmatch(names[found[0]]):
        repeating = [k for k in enrolled if len({*body.column(k)}) < len(body.rows)]
        sourced = [k for k in enrolled if "sourced" in names[k]]
        found = [*(k for k in (*repeating, *sourced) if all(body.column(k))), *found]
    if index is None:
        return found

    def matches(k: int) -> int:
        return sum(index.find(cell) is not None for cell in set(body.column(k)))

    if found and matches(found[0]):
        return found
    # Any heading will do over the design's own ids; but numbers from 1 may only count the rows.
    others = [k for k in rest if not vocabulary.is_irrelevant(header[k])]
    matching = [k for k in (*found, *others) if 2 * matches(k) > len(body.rows)]
    return matching or found


def _one_sample_a_row(body: Table, column: int) -> Table:
    rows, lines = [], []
    for row, line, cell in zip(body.rows, body.lines, body.column(column), strict=True):
        for name in vocabulary.listed(cell) if re.search("[,;|]", cell) else [cell]:
            rows.append((*row[:column], name, *row[column + 1 :]))
            lines.append(line)
    return Table(body.path, rows, lines)


def _match(body: Table, ids: list[str], index: Index) -> list[int]:
    """The row of each of the design's samples, and then those of the people who are absent."""
    rows = np.full(len(index.names), -1)
    absent = []
    for row, name in enumerate(ids):
        place = index.find(name)
        if place is None:
            absent.append(row)
        elif rows[place] >= 0:
            raise body.error(f"sample {name} is also on line {body.lines[rows[place]]}", row)
        else:
            rows[place] = row
    unlisted = [index.names[k] for k in np.flatnonzero(rows < 0).tolist()]
    renumbered = {ids[row] for row in absent} & set(index.names)  # by --first-id
    if absent and (unlisted or renumbered):
        raise body.error(index.unknown(ids[absent[0]], ids), absent[0])
    if unlisted:
        raise body.error(f"the design's sample {some(unlisted)} is not in the roster")
    if 2 * len(absent) > len(ids):
        raise body.error(
            f"{index.unknown(ids[absent[0]], ids)}, which has only {rows.size} of these "
            f"{len(ids)} people; if this is the right roster, leave out the groups with no sample",
            absent[0],
        )
    if absent:
        names = some([ids[row] for row in absent], 50)
        warn(body.path, f"sample {names} is on the roster but in no pool, so was not tested")
    return [*rows.tolist(), *absent]


def read_statuses(
    path: PathLike, *, groups: Sequence[str] | None = None
) -> tuple[Community | Groups, np.ndarray]:
    """A community and each member's status.

    The file is a roster with a column ``status`` or ``infected``, or a table of counts with the
    columns ``size``, ``infected`` and ``households``.

    Args:
        path: The file.
        groups: The headings of the columns to group by, if not those that the reader knows.

    Returns:
        The community, and booleans (members,).
    """
    table = outcomes.with_absence(read_table(path, role="roster"))
    header, body = table.split_header(
        lambda row: {"size", "infected"} <= set(map(vocabulary.word, row))
    )
    if header is not None:
        return _from_counts(header, body)
    try:
        roster, header, body = _parse(table, None, groups, None, {}, enrolments=False)
        column = _column(table, header, _STATUS)
    except InputError as problem:
        raise InputError(
            f"{problem}. Statuses need the headings sample, family and status; or, for counts "
            "with one row a kind of household, size, infected and households"
        ) from None
    values = outcomes.from_words(body, body.column(column))
    if unknown := np.flatnonzero(values == outcomes.MISSING).tolist():
        message = f"sample {roster.samples[unknown[0]]} has no status; give one or remove its row"
        raise body.error(message, unknown[0])
    return roster.community, values == outcomes.POSITIVE


def _column(table: Table, header: Row, names: Sequence[str]) -> int:
    headings = [vocabulary.word(cell) for cell in header]
    for name in names:
        if name in headings:
            return headings.index(name)
    raise table.error(f"there is no column {names[0]!r} among {some(header)}")


def _from_counts(header: Row, body: Table) -> tuple[Community, np.ndarray]:
    columns = [
        body.column(_column(body, header, names)) for names in (["size"], ["infected"], _COUNT)
    ]
    for heading, column in zip(("size", "infected", "households"), columns, strict=True):
        check_thousands(body, heading, column)
    counts = []
    for row, cells in enumerate(zip(*columns, strict=True)):
        size, cases, times = numbers = [vocabulary.number(cell) or 0 for cell in cells]
        whole = all(vocabulary.number(cell) is not None for cell in cells) and not any(
            x % 1 for x in numbers
        )
        if not whole or size < max(cases, 1) or min(cases, times) < 0:
            raise body.error("expected whole numbers, with no more infected than the size", row)
        counts.append([int(x) for x in numbers])
    members = sum(size * times for size, _, times in counts)
    check_shape(body.path, (members,), members)
    if not members:
        raise body.error("the table counts no households")
    counted = np.array([row for row in counts if row[2]])
    sizes, infected = np.repeat(counted[:, :2], counted[:, 2], axis=0).T
    community = Community.from_sizes(sizes)
    return community, community.positions < infected[community.labels]
