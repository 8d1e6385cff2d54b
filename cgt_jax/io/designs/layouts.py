"""A design's layouts: a 0/1 matrix, pairs, or a list for each pool or sample."""

import collections
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from cgt_jax.base.errors import UsageError
from cgt_jax.io.designs.roles import FLAG, check_alike, listing_of
from cgt_jax.io.ids import check_unique, natural_sort
from cgt_jax.io.roles import TOTAL, without_totals
from cgt_jax.io.sheet import Sheet, numbered
from cgt_jax.pooling.design import Design
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import (
    MAX_CELLS,
    MAX_SAMPLES,
    InputError,
    PathLike,
    check_shape,
    pieces,
    some,
    warn,
)
from cgt_jax.tables.text import Row, Table, split_colon

ROWS = ("pools", "samples")
ROWS_FLAG = "pass --rows pools or --rows samples to say what each row starts with or stands for"

_VALUES = {"0": 0, "false": 0, "1": 1, "true": 1, "x": 1, "": 2}
_EMPTY, _OTHER = 2, 3

_PAIR_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?([A-Za-z_]+)([,;\t])([A-Za-z_]+)\r?\n")


class Orientations(NamedTuple):
    """The ways to read a file, the likelier first. With ``tie``, neither is likelier."""

    sheets: list[Callable[[], Sheet]]
    tie: InputError | None = None
    roles: Sequence[str] = ()
    """What the columns were taken for."""

    def sheet(self, path: PathLike, way: int = 0) -> Sheet:
        """Read one way, with the line that says how."""
        sheet = self.sheets[way]()
        size = f"{len(sheet.samples):,} samples in {len(sheet.pools):,} pools"
        return dataclasses.replace(sheet, reading=(f"{path}: {'; '.join([size, *self.roles])}",))


def orient(
    build: Callable[..., Sheet], shape: Sequence[int], rows: str | None, tie: InputError
) -> Orientations:
    """Take the rows as told, or else as whichever leaves fewer pools than samples."""
    if rows is not None:
        return Orientations([functools.partial(build, rows, ())])
    order = ROWS if shape[0] <= shape[1] else ROWS[::-1]
    note = "the design's rows were taken to be {}, as it does not say (--rows sets this)"
    sheets: list[Callable[[], Sheet]] = [
        functools.partial(build, kind, (note.format(kind),)) for kind in order
    ]
    return Orientations(sheets, tie if shape[0] == shape[1] else None)


def row_kind(heading: str, labels: Sequence[str] | None) -> str | None:
    """Whether a heading or its labels say ``"pools"`` or ``"samples"``."""
    heading = re.split(r"[\\/]", heading)[0]
    if vocabulary.is_pool(heading) or (
        vocabulary.is_sample(heading) and vocabulary.word(heading) != "id"
    ):
        return "pools" if vocabulary.is_pool(heading) else "samples"
    kinds = {vocabulary.kind_of_label(label) for label in (labels or ())[:50]}
    return f"{kinds.pop()}s" if len(kinds) == 1 and None not in kinds else None


def opposite(kind: str | None) -> str | None:
    return None if kind is None else ROWS[1 - ROWS.index(kind)]


class Grid(NamedTuple):
    matrix: Any
    row_labels: list[str] | None
    column_labels: list[str] | None
    corner: str


class NotAGrid(Exception):
    """The table is some other layout."""


@functools.lru_cache(maxsize=256)
def _value(cell: str) -> int:
    return _VALUES.get(vocabulary.word(cell), _OTHER)


def read_grid(table: Table) -> Grid:
    """Parse a table whose inner cells are nearly all 0 or 1, or raise ``NotAGrid``."""
    rows = table.rows
    inner = [_value(cell) for row in rows[1:50] or rows for cell in row[1:500] or row]
    marks = [value for value in inner if value != _EMPTY]
    if not marks or marks.count(_OTHER) > len(marks) // 10 or _is_pair_list(table):
        raise NotAGrid

    top = rows[0]
    has_header = len(rows) > 1 and (_are_labels(top[1:]) or _are_labels(top) or _is_corner(top[0]))
    body = table[has_header:]
    labelled = _are_labels(body.column(0)) or (has_header and _is_corner(top[0]))
    row_labels = column_labels = None
    corner = ""
    width = body.width - labelled
    if labelled:
        row_labels = body.column(0)
        check_unique(body, row_labels, "the label")
    if has_header:
        # R leaves out the corner cell.
        if labelled and len(top) >= body.width:
            corner, top = top[0], top[1:]
        column_labels = list(top)
        width = len(top)
        check_unique(table.take([0] * width), top, "the label")

    cells = np.full((len(body.rows), max(width, body.width - labelled)), _EMPTY, np.int8)
    for index, row in enumerate(body.rows):
        cells[index, : len(row) - labelled] = [_value(cell) for cell in row[labelled:]]
    # Empty cells stand for 0 only where no 0 is written and labels hold every row in place.
    sparse = labelled and has_header and not (cells == 0).any()
    bad = cells == _OTHER if sparse else cells >= _EMPTY
    bad[:, width:] = cells[:, width:] != _EMPTY
    if bad.any():
        index, column = np.argwhere(bad)[0] + (0, labelled)
        cell = body.column(column)[index]
        problem = f"holds {cell!r}" if cell else "is empty"
        cause = "has no label" if column - labelled >= width else "must be 0 or 1"
        raise body.error(f"column {column + 1} of the matrix {problem}, but {cause}", index)
    return Grid(cells[:, :width] == 1, row_labels, column_labels, corner)


def _are_labels(cells: Any) -> bool:
    """Whether cells are names, and not values with a slip among them."""
    other = sum(_value(cell) == _OTHER for cell in cells)
    return (
        other > 0 and other >= len(cells) - 2 and (len(cells) > 3 or len(set(cells)) == len(cells))
    )


def _is_corner(cell: str) -> bool:
    return not cell or vocabulary.is_pool(cell) or vocabulary.is_sample(cell)


def _is_pair_list(table: Table) -> bool:
    """Two columns sorted by pool start with a run of 1s, which is no matrix."""
    return table.width == 2 and any(_value(row[-1]) == _OTHER for row in table.rows[1:])


def headed_list(
    header: Row, body: Table, given: Mapping[str, str], numbering: str | None
) -> Orientations:
    """Pairs under ``pool`` and ``sample``, or one id and then several of the other kind."""
    body = without_totals(body)
    listing = listing_of(header, body, given, numbering)
    key, others = listing.key, listing.others
    keys = key.cells
    first = others[0]
    if "" in keys[: max((k for k, name in enumerate(keys) if name), default=0)]:
        message = f"this row has no {key.heading}; if cells are merged, fill the id in on every row"
        raise body.error(message, keys.index(""))
    # With a line for each id, several commas in a cell separate ids; one may be part of a name.
    commas = len(set(keys)) == len(keys) and any(re.search("[,;|].*[,;|]", x) for x in first.cells)
    ids = Table(body.path, [*zip(keys, *(x.cells for x in others), strict=True)], body.lines)
    edges = _edges(ids, [*range(1, 1 + len(others))], commas or first.word.endswith("s"))

    def build() -> Sheet:
        pairs = edges._replace(absent=listing.absent, in_steps=listing.in_steps)
        sheet = _sheet(body, pairs, f"{key.role}s")
        places = listing.details._replace(
            samples=_of_all(listing.places["sample"], sheet.samples),
            pools=_of_all(listing.places["pool"], sheet.pools),
        )
        wells = _of_all(listing.wells, sheet.pools)
        rounds = _number(_of_all(listing.rounds, sheet.pools))[1] + 1
        return dataclasses.replace(sheet, wells=wells, places=places, rounds=tuple(rounds.tolist()))

    return Orientations([build], roles=listing.reading)


def _of_all(wells: Mapping[str, str], names: Sequence[str]) -> Sequence[str]:
    """The well of each name, if each has one."""
    return [wells[name] for name in names] if all(name in wells for name in names) else ()


def _by_columns(table: Table) -> Orientations:
    """A pool in each heading, with its samples below."""
    edges = _IdPairs([], [], [])
    for k, pool in enumerate(table.rows[0]):
        for row, sample in enumerate(table.column(k)):
            if row and sample:
                edges.add(pool, sample, row)
    reading = ["a pool in each column"]
    return Orientations([functools.partial(_sheet, table, edges, "pools")], roles=reading)


def bare_list(table: Table, rows: str | None, given: Mapping[str, str]) -> Orientations:
    """An id on each line, and then what it goes with."""
    heading = ""
    body = table
    top = table.rows[0]
    if len(top) == table.width > 1 and all(
        vocabulary.kind_of_label(cell) == "pool" for cell in top
    ):
        return _by_columns(table)
    if vocabulary.is_pool(top[0]) or vocabulary.is_sample(top[0]):
        heading = top[0]
        body = table[1:]
        rows = rows or row_kind(heading, None) or opposite(row_kind("", top[1:]))
    elif (
        any(map(vocabulary.is_pool, top))
        or any(map(vocabulary.is_sample, top))
        or _looks_headed(table)
    ):
        raise table.error(
            f"the headings {', '.join(top[:4])} are not known; name the columns pool and sample, "
            f"or pass {FLAG} HEADING=pool and HEADING=sample",
            0,
        )
    body = Table(body.path, [split_colon(row) for row in body.rows], body.lines)
    groups = {k for k, cell in enumerate(top) if heading and vocabulary.is_family(cell)}
    places = [k for k in range(1, body.width) if k not in groups]
    if heading:
        check_alike(top, body, places, given)
    edges = _edges(body, places, split=False)
    keys, others = ([*dict.fromkeys(filter(None, ids))] for ids in (edges.keys, edges.others))
    if not others:
        raise table.error("expected a 0/1 matrix, or pools with their samples; found neither")
    rows = rows or row_kind("", keys) or opposite(row_kind("", others))
    if body.width > 2 and all(key.isdigit() for key in keys) and not heading:
        counting = keys in (numbered(len(body.rows)), numbered(len(body.rows), 0))
        if not counting and (rows is None or len(keys) < len(body.rows)):
            raise table.error(
                "this is not a 0/1 matrix, and its lines do not start with 1, 2, 3 and so on; "
                f"start each line with the id of its pool or sample, and {ROWS_FLAG}"
            )
    tie = table.error(f"nothing tells the pools from the samples; add headings, or {ROWS_FLAG}")
    found = orient(functools.partial(_sheet, body, edges), (len(keys), len(others)), rows, tie)
    start = f"under {heading!r}" if heading else f"from {keys[0]!r} on"
    beside = some([repr(top[k]) for k in places if heading and k < len(top)])
    kind = (rows or "ids").removesuffix("s")
    reading = f"a line for each {kind} {start}" + f", which goes on with {beside}" * bool(beside)
    return found._replace(roles=[reading])


def _looks_headed(table: Table) -> bool:
    """Whether the first row has labels such as ``Tube 1`` over other ids, or words over digits."""
    labels = [[vocabulary.kind_of_label(x) is not None for x in row[1:]] for row in table.rows[:3]]
    if len(labels) > 1 and labels[0] and all(labels[0]) and not any(map(any, labels[1:])):
        return True
    plain = not any(re.search(r"\d", cell) for cell in table.rows[0])
    columns = (table.column(k)[1:] for k in range(min(2, table.width)))
    return plain and any(c and all(re.search(r"\d", x) for x in c[:50]) for c in columns)


class _IdPairs(NamedTuple):
    """Each id that starts a row, paired with each id after it. Either may be empty."""

    keys: list[str]
    others: list[str]
    rows: list[int]
    absent: frozenset[int] = frozenset()
    """Rows that name a pair only to say that it is not in the design."""
    in_steps: bool = False
    """Whether a pair may come again, since its volume is moved in several steps."""

    def add(self, key: str, other: str, row: int) -> None:
        self.keys.append(key)
        self.others.append(other)
        self.rows.append(row)


def _edges(body: Table, columns: list[int], split: bool) -> _IdPairs:
    edges = _IdPairs([], [], [])
    for index, (name, row) in enumerate(zip(body.column(0), body.rows, strict=True)):
        others = [row[k] for k in columns[: len(row)] if k < len(row) and row[k]]
        if split:
            others = [part for cell in others for part in vocabulary.listed(cell)]
        for other in others or [""]:
            edges.add(name, other, index)
    _warn_of_odd_ids(body, edges, len(columns) > 1)
    return edges


def _warn_of_odd_ids(body: Table, edges: _IdPairs, wide: bool) -> None:
    """Ids are text, but some look like a list, a range or the padding of a short row."""
    if len(set(edges.keys)) < len(body.rows):
        return
    ids = set(edges.others)
    if pairs := sorted(name for name in ids if "," in name):
        warn(
            body.path, f"{pairs[0]!r} was read as one id; if it is a list, make its heading plural"
        )
    spans = [span for name in sorted(ids) if (span := re.fullmatch(r"(\d{1,9})-(\d{1,9})", name))]
    if spans and all(int(span[1]) < int(span[2]) for span in spans):
        warn(body.path, f"{spans[0][0]!r} was read as one id; if it is a range, list its ids")
    if wide and len({len(row) for row in body.rows}) == 1:
        inner = {cell for row in body.rows for cell in row[1:-1]}
        for name in sorted(ids & {"0", "NA", "NaN", "nan", "None", "-"} - inner):
            warn(body.path, f"{name!r} was read as an id; if it pads short rows, remove it")


def _sheet(body: Table, edges: _IdPairs, rows: str, notes: tuple[str, ...] = ()) -> Sheet:
    pools, samples = edges[:2] if rows == "pools" else edges[1::-1]
    (pool_names, pool), (sample_names, sample) = _number(pools), _number(samples)
    if not pool_names or not sample_names:
        raise body.error("the design has no pool with a sample in it")
    check_shape(body.path, (len(pool_names), len(sample_names)), len(pools))
    odd = [name for name in pool_names if not name.isdigit()]
    if odd and (len(odd) * 10 <= len(pool_names) or len(odd) == 1 < len(pool_names) - 1):
        line = body.lines[edges.rows[pools.index(odd[0])]]
        warn(body.path, f"pools are numbered, but line {line} has the pool {odd[0]!r}")
    paired = (pool >= 0) & (sample >= 0)
    # An id may stand alone to declare an empty pool or an untested sample, and for nothing else.
    for ids, other, unit in ((pool, sample, "sample"), (sample, pool, "pool")):
        stray = np.flatnonzero((other < 0) & np.isin(ids, ids[paired]))
        if stray.size:
            raise body.error(f"this row has no {unit} id", edges.rows[stray[0]])
    if edges.absent:  # a transfer that failed may have been made again
        paired &= ~np.isin(edges.rows, list(edges.absent))
    codes = np.where(paired, pool * len(sample_names) + sample, -1 - np.arange(pool.size))
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    again = np.flatnonzero(first[inverse] != np.arange(codes.size))
    paired[again] = False
    if again.size and not edges.in_steps:
        k = again[0]
        line = body.lines[edges.rows[first[inverse[again[0]]]]]
        message = f"sample {samples[k]} is already in pool {pools[k]}, on line {line}"
        raise body.error(message, edges.rows[k])
    design = Design.from_pairs(pool[paired], sample[paired], len(pool_names), len(sample_names))
    return Sheet(design, pool_names, sample_names, notes)


def _number(ids: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct ids in natural order, and each id's place there, or -1 if it is empty."""
    names = [*set(ids) - {""}]
    names = [names[k] for k in natural_sort(names).tolist()]
    index = {name: k for k, name in enumerate(names)} | {"": -1}
    return names, np.fromiter(map(index.__getitem__, ids), np.int64, len(ids))


def tidy_pairs(data: bytes) -> Sheet | None:
    """The sheet, if the file is a header and then one pair of plain ASCII ids on each line.

    It makes no table of cells, which a million samples would fill. Whatever is not tidy, or would
    draw an error or a warning, is left to the general reader.
    """
    if not (header := _PAIR_HEADER.match(data)) or 2 * data.count(b"\n") >= MAX_CELLS:
        return None
    headings = [header[1].decode(), header[3].decode()]
    separator = header[2]
    roles = [(vocabulary.is_pool(x), vocabulary.is_sample(x)) for x in headings]
    if sorted(roles) != [(False, True), (True, False)] or any(
        x.lower().endswith("s") for x in headings
    ):
        return None
    plain = re.compile(rb"(?:[\w.-]++%b[\w.-]++(?:\r?\n|\Z))++" % separator)
    if not plain.fullmatch(data, header.end()):
        return None
    columns = _tidy_columns(data, header.end(), separator)
    if any(heading in names for heading, (names, _) in zip(headings, columns, strict=True)):
        return None
    if any(any(map(TOTAL.fullmatch, filter(str.isalpha, names))) for names, _ in columns):
        return None
    (pools, pool), (samples, sample) = columns if roles[0][0] else columns[::-1]
    mixed = len({name.isdigit() for name in pools}) > 1 or len(pools) == 1
    if mixed or len(columns[0][0]) == pool.size or max(len(pools), len(samples)) > MAX_SAMPLES:
        return None
    try:
        return Sheet(Design.from_pairs(pool, sample, len(pools), len(samples)), pools, samples)
    except UsageError:
        return None


def _tidy_columns(
    data: bytes, start: int, separator: bytes
) -> list[tuple[list[str], Int[np.ndarray, " pairs"]]]:
    """Each column's distinct ids in natural order, and each line's place among them."""
    codes: list[dict[bytes, int]] = [
        collections.defaultdict(itertools.count().__next__) for _ in range(2)
    ]
    parts: list[list[np.ndarray]] = [[], []]
    for piece in pieces(data, start):
        cells = piece.replace(separator, b" ").split()
        for k in range(2):
            parts[k].append(np.fromiter(map(codes[k].__getitem__, cells[k::2]), np.int32))
    columns = []
    while codes:
        names = [name.decode() for name in codes.pop(0)]
        order = natural_sort(names)
        places = np.argsort(order).astype(np.int32)[np.concatenate(parts.pop(0))]
        columns.append(([names[k] for k in order.tolist()], places))
    return columns
