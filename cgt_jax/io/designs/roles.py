"""Giving each column of a design a role, so that only ids become pools and samples."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from cgt_jax.io import outcomes, plates
from cgt_jax.io.designs import transfers
from cgt_jax.io.ids import is_well, on_plate
from cgt_jax.io.roles import IGNORED, UNKNOWN, Column, Headings, Scheme, headings, with_role
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import warn
from cgt_jax.tables.text import Row, Table

FLAG = "--design-column"
_LABELS = {
    "pool": "pools from",
    "sample": "samples from",
    "pool-plate": "their plates from",
    "pool-well": "pools' wells from",
    "sample-plate": "source plates from",
    "sample-well": "source wells from",
    "present": "which pairs are pooled from",
    "volume": "volumes from",
    "actual-volume": "the volumes that arrived from",
    "status": "failed transfers from",
    "round": "rounds from",
}
_ENDS = {"pool": "(dest(ination)?|dst|target|pool)", "sample": "(source|src|sample)"}
_PARTS = {
    "well": "(well|position|pos)(id|number|no)?",
    "plate": "(plate|rack|labware|(deck)?slot)(id|name|barcode|label)?",
    "row": "row",
    "column": "col(umn)?",
}
_NOT_IDS = re.compile(
    r"(test|pool)?(results?|outcome|status|call)|n(umber)?(of)?(samples|pools)"
    r"|.*(aspirationheight.*|platetype)"
)
_HEADINGS: Headings = {
    "pool": vocabulary.is_pool,
    "sample": vocabulary.is_sample,
    **{f"{end}-{part}": _ENDS[end] + _PARTS[part] for end in _ENDS for part in _PARTS},
    "volume": r"(transfer)?vol(ume)?((in)?.l)?",
    "actual-volume": r"(actual|dispensed|transferred)vol(ume)?((in)?.l)?",
    "status": r"transfer(status|result)|(transfer)?error(s|code|message)?",
    IGNORED: lambda x: (
        vocabulary.is_irrelevant(x)
        or vocabulary.is_family(x)
        or bool(_NOT_IDS.fullmatch(vocabulary.word(x)))
    ),
}
_SCHEME = Scheme(FLAG, _LABELS, _HEADINGS)
_RACK = re.compile(r"(rack|(deck)?slot)(id|name|barcode)?")


class Listing(NamedTuple):
    """A design under headings: an id in each row, and the ids of the other kind beside it."""

    key: Column
    others: list[Column]
    absent: frozenset[int]
    """Rows that name a pair only to say that it is not in the design."""
    wells: dict[str, str]
    places: dict[str, dict[str, str]]
    """For ``"pool"`` and ``"sample"``, each one's plate and well."""
    details: plates.Places
    """The volume, and the plates' sizes and labware."""
    rounds: dict[str, str]
    """Each pool's, if the file says."""
    in_steps: bool
    """Whether a pair on several rows is one volume, moved in several steps."""
    reading: list[str]


def is_header(row: Row) -> bool:
    roles = set(map(_SCHEME.role_of, row))
    return all(roles & {end, f"{end}-well", f"{end}-row"} for end in _ENDS)


def id_columns(header: Row) -> list[int]:
    """Where a header has its pools and its samples."""
    return [k for k, cell in enumerate(header) if _SCHEME.role_of(cell) in ("pool", "sample")]


def _columns(header: Row, body: Table, roles: Mapping[str, str]) -> list[Column]:
    header = (*header, *[""] * (body.width - len(header)))
    return _SCHEME.assign(header, body, _SCHEME.given(body, header, roles))


def listing_of(
    header: Row, body: Table, roles: Mapping[str, str], numbering: str | None
) -> Listing:
    """A table whose headings name both the pools and the samples."""
    if not body.rows:
        raise body.error("the design has no pool with a sample in it")
    columns = _columns(header, body, roles)
    transfers.settle_places(columns, body, numbering)
    places = {end: transfers.places(columns, end) for end in _ENDS}
    pools_are_wells = not with_role(columns, "pool")
    samples_are_wells = not with_role(columns, "sample")
    pool = _main(columns, "pool", body, lambda x: vocabulary.pool_rank(x.heading))
    sample = _main(columns, "sample", body, lambda x: x.word == "id")
    key, first = (x for x in columns if x in (pool, sample))
    if key.word.endswith("s") and not first.word.endswith("s"):
        key, first = first, key
    start = columns.index(first)
    others = [
        x
        for k, x in enumerate(columns)
        if x is first
        or (x.given and x.role == first.role)
        or (k > start and not x.given and x is not key and _stem(x) in ("", _stem(first)))
    ]
    for column in columns:
        if column in others:
            column.role = first.role
        elif column is not key and column.role in ("pool", "sample"):
            column.role = UNKNOWN
    by_well = [x for x, flag in ((pool, pools_are_wells), (sample, samples_are_wells)) if flag]
    _settle_rounds(columns, pool, places["pool"])
    _tell_plates_apart(columns, pool, sample, by_well, body)
    absent = _absent_rows(columns, pool, sample) | transfers.failed(columns, body, FLAG)
    _warn_of_unknown(columns, pool, first, body)
    wells = _wells(columns, pool, body)
    if pools_are_wells and plates.are_numbers(pool.cells):
        wells = {name: name for name in pool.cells}  # so that no other numbering passes for theirs
    located = {
        ids.role: {name: x for name, x in zip(ids.cells, places[ids.role], strict=False) if x}
        for ids in (pool, sample)
    }
    if _has_unplaced_racks(columns, sample, samples_are_wells, located["sample"], body):
        located["sample"] = {}
    details = transfers.details(columns, pool.cells, sample.cells, absent, numbering)
    rounds = {
        name: cell
        for column in columns
        if column.role == "round" or (column.role == "pool-plate" and column.word == "round")
        for name, cell in zip(pool.cells, column.cells, strict=True)
        if name and cell
    }
    # An id that is drawn from two wells has been given to two samples.
    sources = Column("", places["sample"], UNKNOWN)
    in_steps = bool(with_role(columns, "volume") and sources.cells) and not _varies(sources, sample)
    reading = _SCHEME.describe(columns)
    return Listing(key, others, absent, wells, located, details, rounds, in_steps, reading)


def _settle_rounds(columns: list[Column], pool: Column, wells: list[str]) -> None:
    """Where pools or wells start anew in each round, the rounds are plates, and are left so."""
    keys = [pool, Column("", wells, UNKNOWN)] if wells else [pool]
    for column in with_role(columns, UNKNOWN):
        if column.word == "round" and not any(_varies(column, key) for key in keys):
            column.role = "round"


def _main(columns: list[Column], role: str, body: Table, rank: Callable[[Column], int]) -> Column:
    """The column of ids; in a robot's pick list, that of wells."""
    found = with_role(columns, role) or with_role(columns, f"{role}-well")
    if not found:
        raise body.error(f"no column holds the {role}s; name it with {FLAG} HEADING={role}")
    column = min(found, key=rank)
    column.role = role
    return column


def _stem(column: Column) -> str:
    return column.word.rstrip("0123456789")


def _shapes(column: Column) -> set[str]:
    """What the ids look like, with their numbers left open."""
    return {re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", x)) for x in column.cells[:1000] if x}


def _varies(column: Column, within: Column) -> str | None:
    """An id that stands beside several values of ``column``."""
    seen: dict[str, str] = {}
    pairs = zip(within.cells, column.cells, strict=True)
    return next((name for name, x in pairs if name and x and seen.setdefault(name, x) != x), None)


def _tell_plates_apart(
    columns: list[Column], pool: Column, sample: Column, of_wells: list[Column], body: Table
) -> None:
    """An id that is on several plates gets its plate in front."""
    wells = all(map(is_well, filter(None, sample.cells)))
    for column in with_role(columns, UNKNOWN):
        if vocabulary.is_run(column.heading) or column.word in ("round", "day", "week"):
            # One sample may go to many plates of pools, but one well cannot be on two.
            name = _varies(column, pool)
            if name or (wells and _varies(column, sample)):
                repeated = f"pool {name}" if name else f"well {_varies(column, sample)}"
                raise body.error(
                    f"{repeated} stands beside several values of {column.heading!r}; pass {FLAG} "
                    f"'{column.heading}=pool-plate' if these are different pools, =sample-plate "
                    "if it says where the samples are, or =ignore"
                )
            column.role = "pool-plate"
    for ids, role in ((pool, "pool-plate"), (sample, "sample-plate")):
        for racks in with_role(columns, role):
            is_place = "well" in ids.word or ids in of_wells
            by_well = is_place and all(map(is_well, filter(None, ids.cells)))
            if (twice := _varies(racks, ids)) and not is_place and not racks.given:
                warn(
                    body.path,
                    f"{twice} is on several plates, so was read as one id on each; if it is the "
                    f"same, pass {FLAG} '{racks.heading}=ignore'",
                )
            # Under "Position", wells that no two plates share are ids enough.
            if twice or (by_well and "position" not in ids.word and len(set(racks.cells)) > 1):
                ids.cells = [*map(on_plate, racks.cells, ids.cells)]


def _has_unplaced_racks(
    columns: list[Column], sample: Column, by_well: bool, wells: Mapping[str, str], body: Table
) -> bool:
    """Whether the samples' wells are on several racks, for all that a plain "Rack" says."""
    for column in with_role(columns, UNKNOWN) if wells else ():
        if _RACK.fullmatch(column.word) and len(set(column.cells)) > 1:
            message = (
                f"{column.heading!r} may hold the samples' plates or the pools'; pass {FLAG} "
                f"'{column.heading}=sample-plate', =pool-plate or =ignore"
            )
            if by_well and _varies(column, sample):
                raise body.error(message)
            warn(body.path, message)
            return True
    return False


def _wells(columns: list[Column], pool: Column, body: Table) -> dict[str, str]:
    """Each pool's well, if it has both an id and one well."""
    for wells in with_role(columns, "pool-well")[:1]:
        for racks in [x for x in with_role(columns, "pool-plate") if len(set(x.cells)) > 1][:1]:
            wells.cells = [*map(on_plate, racks.cells, wells.cells)]
        if name := _varies(wells, pool) or _varies(pool, wells):
            raise body.error(
                f"pools and their wells do not match one to one, as {name} shows; to go by the ids "
                f"alone, pass {FLAG} '{wells.heading}=ignore'"
            )
        return {name: x for name, x in zip(pool.cells, wells.cells, strict=True) if x}
    return {}


def _absent_rows(columns: list[Column], pool: Column, sample: Column) -> frozenset[int]:
    """A matrix in long form says whether each pair is pooled; so does a volume of 0."""
    pools = len(set(pool.cells))
    complete = 1 < pools < pools * len(set(sample.cells)) == len(pool.cells)
    for column in with_role(columns, UNKNOWN):
        if complete or re.fullmatch("value|included?|in(pool)?|pooled|present", column.word):
            values = {outcomes.of_word(x.casefold().replace("absent", "0")) for x in column.cells}
            # A column that is the same throughout each pool holds the pools' results.
            if _varies(column, pool) and values == {outcomes.POSITIVE, outcomes.NEGATIVE}:
                column.role = "present"
                break
    return frozenset(
        row
        for column in with_role(columns, "present", "volume")
        for row, cell in enumerate(column.cells)
        if transfers.is_zero(cell)
        or (column.role == "present" and outcomes.of_word(cell) != outcomes.POSITIVE)
    )


def _warn_of_unknown(columns: list[Column], pool: Column, ids: Column, body: Table) -> None:
    for column in with_role(columns, UNKNOWN):
        cells = set(column.cells)
        shapes = _shapes(column)
        marks = len(cells) > 1 and all(outcomes.of_word(x) is not None for x in cells)
        alike = shapes and shapes <= _shapes(ids) - {"0", "a"} and "well" not in column.word
        if (marks and _varies(column, pool)) or alike or (cells - {""} and "" in cells):
            warn(
                body.path,
                f"the column {column.heading!r} was not used; if it holds ids or says which pairs "
                f"are pooled, pass {FLAG} '{column.heading}=ROLE', with ignore to confirm it",
            )


def without_extras(table: Table, roles: Mapping[str, str]) -> tuple[Table, list[str]]:
    """A matrix, or a list with one known heading, without its totals, volumes and results."""
    header = table.rows[0]
    body = table[1:]
    if not roles and not any(_is_extra(x) for x in (*header[1:], *body.column(0)[-3:])):
        return table, []
    columns = _columns(header, body, roles)
    for column in columns:
        kept = column is columns[0] or not _is_extra(column.heading)
        if not column.given:
            column.role = UNKNOWN if kept else IGNORED
    keep = [k for k, column in enumerate(columns) if column.role != IGNORED]
    totals = [row[0] for row in body.rows[-3:] if _is_extra(row[0])]
    table = table.only(k == 0 or row[0] not in totals for k, row in enumerate(table.rows))
    rows = [tuple(row[k] for k in keep if k < len(row)) for row in table.rows]
    dropped = [*with_role(columns, IGNORED), *(Column(x, [], IGNORED) for x in totals)]
    return Table(table.path, rows, table.lines), _SCHEME.describe(dropped)


def _is_extra(heading: str) -> bool:
    extra = _SCHEME.role_of(heading) in (IGNORED, "volume") and not vocabulary.is_family(heading)
    return extra or heading in ("Ct", "Cq")


def check_alike(header: Row, body: Table, places: Sequence[int], roles: Mapping[str, str]) -> None:
    """Columns are all read as ids only if they are headed alike, or their cells look alike."""
    columns = [Column(header[k], body.column(k), UNKNOWN) for k in places if k < len(header)]
    named = {vocabulary.word(heading) for heading in roles}
    columns = [x for x in columns if x.heading and any(x.cells) and x.word not in named]
    if len({_stem(x) for x in columns}) < 2:
        return
    advice = f"pass {FLAG} HEADING=ignore for a column that holds none"
    if any(not _shapes(x) & _shapes(columns[0]) for x in columns):
        raise body.error(f"the columns {headings(columns)} cannot all hold ids; {advice}")
    warn(body.path, f"the columns {headings(columns)} were all read as ids; {advice}")


def warn_of_odd_label(table: Table, labels: Sequence[str]) -> None:
    """A word among numbered labels may head something else than a sample or a pool."""
    odd = [x for x in labels if not re.search(r"\d", x)]
    if 0 < len(odd) * 3 <= len(labels):
        warn(
            table.path,
            f"{odd[0]!r} was read as an id of the matrix; if it is none, pass {FLAG} "
            f"'{odd[0]}=ignore'",
        )
