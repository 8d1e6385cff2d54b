"""Pick lists and robots' files: where things are, and which transfers failed."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from cgt_jax.io import outcomes, plates
from cgt_jax.io.ids import is_well, on_plate
from cgt_jax.io.roles import IGNORED, UNKNOWN, Column, with_role
from cgt_jax.tables import vocabulary
from cgt_jax.tables.escaping import unprotect
from cgt_jax.tables.files import decode_text, error, some, warn
from cgt_jax.tables.text import Row, Table

_SUCCEEDED = vocabulary.PASSED | vocabulary.BLANK
_SUCCEEDED |= {"transferred", "dispensed", "successful", "succeeded", "noerror", "noerrors", "-"}
_FAILURE = re.compile(r"(?i)fail|(?<!no )error|skip|clot|not enough|insufficient|abort|cancel")
_PREFIXES = {"pool": ("dest", "dst"), "sample": ("source", "src")}
_SHORT = 0.5  # a transfer of less than this share of its volume counts as failed
_LOAD_NAME = re.compile(r"[a-z0-9._]+_\d+_[a-z0-9._]+")  # as Opentrons names its labware
_ZERO = re.compile(r"0+([.,]0*)? ?([a-z\u00b5\u03bc]?[lL])?")

_ASPIRATE = re.compile(rb"(?m)^(\xef\xbb\xbf)?A;([^;\n]*;){3}\d+;[^;\n]*;[\d.]+")
_DISPENSE = re.compile(rb"(?m)^D;([^;\n]*;){3}\d+;")
_WITHOUT_LIQUID = re.compile(r"W\d?|WD|F|B|S|C")  # wash, flush, break, tip type and comment
# A B record may carry any command of the robot's. These move no liquid from well to well.
_HARMLESS = re.compile(
    r"(Comment|UserPrompt|Wash|FastWash|Mix|Get(DITI2?)|DropDITI|PickUp_DITIs2?|StartTimer|WaitTimer)\(.*|",
    re.IGNORECASE,
)
_WORKLIST_HEADER = (
    *("Source Rack", "Source Position", "Sample"),
    *("Destination Rack", "Destination Position", "Pool", "Volume"),
)


def settle_places(columns: list[Column], body: Table, numbering: str | None) -> None:
    """Leave each end of the transfers with its wells as positions, where that can be known."""
    for end in ("sample", "pool"):
        rows, across = with_role(columns, f"{end}-row"), with_role(columns, f"{end}-column")
        if not (rows and across):
            for column in (*rows, *across):
                column.role = UNKNOWN
        elif not with_role(columns, f"{end}-well"):
            wells = plates.joined(rows[0].cells, across[0].cells)
            if odd := [k for k, well in enumerate(wells) if well and not is_well(well)]:
                raise body.error(f"the row and the column {wells[odd[0]]!r} are no well", odd[0])
            heading = f"{rows[0].heading} and {across[0].heading}"
            columns.append(Column(heading, wells, f"{end}-well"))
        columns[:] = [x for x in columns if x.role not in (f"{end}-row", f"{end}-column")]
        for column in with_role(columns, f"{end}-well"):
            column.cells = plates.positions(column.cells, numbering)
        for column in with_role(columns, f"{end}-plate"):
            column.cells = plates.spelled_alike(column.cells)
        # Labware is a kind of plate, of which a deck may hold several.
        racks = with_role(columns, f"{end}-plate")
        for column in racks if len(racks) > 1 else ():
            load_names = all(_LOAD_NAME.fullmatch(cell) for cell in column.cells if cell)
            if column.word.endswith("labware") and (load_names or _in_slots(columns, end)):
                column.role = IGNORED
    for column in columns:
        if column.word == "status" and not column.given and any(map(_FAILURE.search, column.cells)):
            column.role = "status"


def details(
    columns: list[Column],
    pools: Sequence[str],
    samples: Sequence[str],
    absent: Collection[int],
    numbering: str | None,
) -> plates.Places:
    """The volume, the plates' sizes and their labware, from each row's pool and sample."""
    blank = [""] * len(samples)
    names = _cells(columns, "sample", "labware") or blank
    heights = next((x.cells for x in columns if "aspirationheight" in x.word), blank)
    labware = zip(samples, map(plates.Labware, names, heights), strict=True)
    return plates.Places(
        volume=_usual_volume(columns, [*zip(pools, samples, strict=True)], absent),
        source_plate=_plate_size(columns, "sample", numbering),
        plate=_plate_size(columns, "pool", numbering),
        sample_labware={sample: x for sample, x in labware if any(x)},
        pool_labware=(_cells(columns, "pool", "labware") or [""])[-1],
        in_slots=_in_slots(columns, "pool"),
    )


def _cells(columns: list[Column], end: str, suffix: str) -> list[str]:
    """Those of the column that describes the plates at one end, and does not name them."""
    found = (x for x in columns if x.word.startswith(_PREFIXES[end]) and x.word.endswith(suffix))
    return next((x.cells for x in found if x.role == IGNORED), [])


def _in_slots(columns: list[Column], end: str) -> bool:
    return any(x.word.endswith("slot") for x in with_role(columns, f"{end}-plate"))


def _plate_size(columns: list[Column], end: str, numbering: str | None) -> int | None:
    """The wells of a plate at one end, by the name of its labware or by the numbering."""
    for column in columns:
        if column.word.startswith(_PREFIXES[end]) and column.word.endswith(
            ("labware", "platetype")
        ):
            sizes = {size for cell in set(column.cells) for size in plates.sizes_named(cell)}
            if len(sizes) == 1:
                return sizes.pop()
    return plates.size_of(numbering) if numbering else None


def places(columns: list[Column], end: str) -> list[str]:
    """Each row's plate and well at one end; nothing if the file does not say."""
    for wells in with_role(columns, f"{end}-well"):
        named = [x.cells for x in with_role(columns, f"{end}-plate")] or [[""] * len(wells.cells)]
        return [*map(on_plate, max(named, key=lambda cells: len(set(cells))), wells.cells)]
    return []


def _usual_volume(
    columns: list[Column], pairs: Sequence[tuple[str, str]], absent: Collection[int]
) -> float | None:
    """That of most samples in their pools. Nanolitres, as in an Echo's list, become microlitres."""
    for column in with_role(columns, "volume"):
        totals: dict[tuple[str, str], float] = defaultdict(float)
        for row, (pair, cell) in enumerate(zip(pairs, column.cells, strict=True)):
            totals[pair] += 0 if row in absent else vocabulary.number(cell) or 0
        volumes = Counter(x for x in totals.values() if x > 0)
        echo = column.word == "transfervolume" and "sourceplatename" in (x.word for x in columns)
        if volumes:
            return volumes.most_common(1)[0][0] / (1000 if echo or "nl" in column.word else 1)
    return None


def is_zero(volume: str) -> bool:
    return vocabulary.word(volume) == "0" or _ZERO.fullmatch(volume) is not None


def failed(columns: list[Column], body: Table, flag: str) -> set[int]:
    """The rows whose transfer was tried and failed. They get a warning."""
    reasons: dict[int, str] = {}
    wanted = [x.cells for x in with_role(columns, "volume")] or [[""] * len(body.rows)]
    for column in with_role(columns, "actual-volume", "status"):
        for row, cell in enumerate(column.cells):
            if column.role == "status":
                fails = _reports_failure(column, cell)
            else:
                arrived, asked = _amount(cell), _amount(wanted[0][row])
                fails = arrived <= 0 or arrived < _SHORT * asked
            if fails:
                reasons[row] = f"{column.heading} {cell or 'blank'}"
    for column in with_role(columns, IGNORED):
        varied = column.word == "status" and not column.given and len(set(column.cells)) > 1
        if varied and with_role(columns, "volume", "sample-well", "pool-well", "sample-plate"):
            warn(body.path, f"if {column.heading!r} tells of transfers, pass {flag} HEADING=status")
    if not reasons:
        return set()
    why = some([*dict.fromkeys(reasons.values())], 3)
    if len(reasons) == len(body.rows):
        raise body.error(f"every transfer failed ({why}); if not, pass {flag} HEADING=ignore")
    lines = some([body.lines[row] for row in sorted(reasons)])
    warn(body.path, f"the transfer on line {lines} failed ({why}), so is not in the design")
    return set(reasons)


def _amount(volume: str) -> float:
    """A volume without its unit; 0 if it is none."""
    return vocabulary.number(re.sub(r" ?\D?[lL]$", "", volume)) or 0.0


def _reports_failure(column: Column, cell: str) -> bool:
    """A plain "Status" may be about anything, so only words for a failure count there."""
    if column.word == "status" and not column.given:
        return _FAILURE.search(cell) is not None
    # Under "Error", no and 0 mean that all went well. Under other headings, yes and 1 do.
    good = outcomes.NEGATIVE if "error" in column.word else outcomes.POSITIVE
    return vocabulary.word(cell) not in _SUCCEEDED and outcomes.of_word(cell) != good


def is_worklist(path: Path, data: bytes) -> bool:
    head = data[: 2**16]
    return path.suffix.lower() == ".gwl" or bool(_ASPIRATE.search(head) and _DISPENSE.search(head))


def worklist(path: Path, data: bytes, numbering: str | None) -> tuple[Table, list[str]]:
    """A Tecan worklist's transfers, and the numberings of its sources and destinations.

    Each dispense is of the sample that was aspirated last.
    """
    rows: list[list[str]] = []
    lines: list[int] = []
    sizes: dict[str, set[int]] = {"A": set(), "D": set()}
    ids = ("", "")
    source = None
    dispensed = True
    for line, text in enumerate(decode_text(path, data).split("\n"), 1):
        kind, *fields = (cell.strip() for cell in text.split(";"))
        stated = re.fullmatch(r"C;From plates of (\d+) wells to plates of (\d+)\s*", text)
        if stated and {int(stated[1]), int(stated[2])} <= set(plates.SHAPES):
            sizes = {"A": {int(stated[1])}, "D": {int(stated[2])}}
        elif kind == "B" and not _HARMLESS.fullmatch(command := ";".join(fields).strip(";")):
            name = command.partition("(")[0]
            raise error(
                path, f"of a worklist's transfers, only A and D are read; got B;{name}", line
            )
        elif named := re.fullmatch(r"C;(.+) into pool (.+?)\s*", text):
            ids = unprotect(named[1]), unprotect(named[2])
        elif kind in ("A", "D"):
            if len(fields) < 6 or not fields[3].isdecimal() or vocabulary.number(fields[5]) is None:
                raise error(path, "this record lacks a well's number or a volume", line)
            rack, position, tube, volume = fields[0] or fields[1], *fields[3:6]
            sizes[kind].update(plates.sizes_named(fields[2]))  # the rack's type
            if kind == "A" and not dispensed:
                raise error(path, "two aspirations in a row cannot be told apart", line)
            if kind == "A":
                source = [rack, position, tube or ids[0]]
            elif source is None:
                raise error(path, "this dispense follows no aspiration", line)
            else:
                rows.append([*source, rack, position, tube or ids[1], volume])
                lines.append(line)
                ids = "", ""
            dispensed = kind == "D"
        elif kind.startswith("W"):
            source = None
            dispensed = True
        elif text.strip() and not _WITHOUT_LIQUID.fullmatch(kind):
            raise error(path, f"of a worklist's transfers, only A and D are read; got {kind}", line)
    if not rows:
        raise error(path, "this worklist has no transfer")
    if not any(row[2] for row in rows):  # a rack of tubes has no rows, so a tube keeps its number
        several = len({row[0] for row in rows}) > 1
        for row in rows:
            row[2] = on_plate(row[0] * several, row[1])
    if any(len(stated_sizes) > 1 for stated_sizes in sizes.values()):
        raise error(path, "this worklist mixes plates of different sizes at one end")
    orders = [
        numbering or "columns" + "".join(f"-{size}" for size in stated_sizes - {96})
        for stated_sizes in sizes.values()
    ]
    for column, order in zip((1, 4), orders, strict=True):
        for row, well in zip(rows, plates.positions([x[column] for x in rows], order), strict=True):
            row[column] = well
    return Table(path, [_WORKLIST_HEADER, *map(tuple, rows)], [0, *lines]), orders


def without_sections(table: Table) -> Table:
    """An Echo's report as one table, in which each of its exceptions has a status that failed."""
    if ("[DETAILS]",) not in table.rows and ("[EXCEPTIONS]",) not in table.rows:
        return table
    transfers: list[dict[str, str]] = []
    lines = []
    section = ""
    header: Row = ()
    spellings = {"transferstatus": "Transfer Status"}
    for row, line in zip(table.rows, table.lines, strict=True):
        if len(row) == 1 and row[0].startswith("["):
            section = row[0]
            header = ()
        elif not section or len(row) <= 2:  # the settings, above and below the transfers
            continue
        elif not header:
            header = tuple(spellings.setdefault(vocabulary.word(x), x) for x in row)
        else:
            transfers.append(dict(zip(header, row, strict=False)))
            lines.append(line)
            if section == "[EXCEPTIONS]" and not transfers[-1].get("Transfer Status"):
                transfers[-1]["Transfer Status"] = "exception"
    if not transfers:
        raise table.error("this report lists no transfer")
    header = tuple(dict.fromkeys(heading for transfer in transfers for heading in transfer))
    rows = [tuple(transfer.get(heading, "") for heading in header) for transfer in transfers]
    return Table(table.path, [header, *rows], [0, *lines])
