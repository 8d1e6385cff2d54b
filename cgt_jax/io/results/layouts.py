"""Finding the results in a table, whatever its layout."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index, check_unique, is_well
from cgt_jax.io.results import roles
from cgt_jax.io.results.request import FileReadings, Reading, Request
from cgt_jax.io.results.roles import are_ids, id_rank, is_result
from cgt_jax.io.roles import IGNORED, UNKNOWN, Column, headings, is_given, with_role
from cgt_jax.io.sheet import numbered
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import error, some
from cgt_jax.tables.text import Row, Table, split_colon

_NAME_IT = "name the right one with --column HEADING=ct or --column HEADING=result"

LISTED = "the results were read as a list of the positive pools, so all others are negative"

_NEGATIVES = re.compile(r"negatives|negative(pools?|tests?|samples?|people)(ids?|numbers?)?")
_POSITIVES = re.compile(r"positives|positive(pools?|tests?|samples?|people)(ids?|numbers?)?")


def _read_columns(header: Row, body: Table, request: Request) -> FileReadings:
    if not body.rows:
        raise body.error(f"found no results under the headings {some(header)}")
    body = _without_footer(roles.assign(header, body, request), len(header), body, request)
    for row, filled in enumerate(body.rows):
        if len(filled) > len(header):
            raise body.error(
                f"this row has {len(filled)} cells under {len(header)} headings; if the "
                "comma is a decimal mark, separate the cells with semicolons",
                row,
            )
    return _Columns(roles.assign(header, body, request), body, request).read()


def _without_footer(columns: list[Column], width: int, body: Table, request: Request) -> Table:
    """A footer starts below the last well, after an empty line or with ``key = value``."""
    rows, lines = body.rows, body.lines
    if not (pools := with_role(columns, "pool")) or not (cts := with_role(columns, "ct")):
        return body
    known = [*map(request.index.knows, pools[0].cells)]
    valued = [bool(x) and outcomes.is_value(x) for x in cts[0].cells]
    wells = [k for k, row in enumerate(rows) if known[k] and (valued[k] or len(row) != 2)]
    for k in range(max(wells, default=len(rows)) + 1, len(rows)):
        apart = " = " in rows[k][0] or lines[k] > lines[k - 1] + 1
        if apart and not valued[k] and not (known[k] and width == 2):
            request.note(f"the footer from line {lines[k]} on was not read")
            return body[:k]
    return body


class _Columns:
    def __init__(self, columns: list[Column], body: Table, request: Request) -> None:
        self.columns = columns
        self.body = body
        self.request = request
        positions = sorted(self.of("well"), key=lambda x: not is_well(x.cells[0]))
        self.wells = self.first(positions)
        # A dye stands for the target where only that tells a well's rows apart.
        targets, dyes = self.first(self.of("target")), self.first(self.of("dye"))
        pairs = set(zip(self.wells, targets, strict=True))
        triples = set(zip(self.wells, targets, dyes, strict=True))
        self.targets = dyes if not any(targets) or len(triples) > len(pairs) else targets

    def of(self, *kinds: str) -> list[Column]:
        return with_role(self.columns, *kinds)

    def first(self, columns: Sequence[Column]) -> list[str]:
        """The first of these columns that is filled in, or else empty cells."""
        return next((x.cells for x in columns if any(x.cells)), [""] * len(self.body.rows))

    def read(self) -> FileReadings:
        request = self.request
        by_row = any(self.targets)
        values, others = self._values(by_row)
        bad = roles.ruled_out(self.columns, self.body, request)
        found = [x for column in values for x in self._readings(column, values, bad, by_row)]
        unused = [x for column in others for x in self._plain(column)]
        controls = [x for column in self.of("control") for x in self._plain(column)]
        if by_row:
            found, more, unused = self._split_by_target(found)
            controls += more
        for name in request.controls:
            if not any(vocabulary.names(x, name) for x in {x.target for x in controls}):
                raise self.body.error(
                    f"--control names {name!r}, but there is no such other target"
                )
        for column in others:
            column.role = IGNORED
            column.given = True
        roles.warn_of_unknown(self.columns, self.body)
        request.roles[:0] = roles.SCHEME.describe(self.columns)
        ct = any(x.role == "ct" for x in values)
        has_ids = bool(self.of("pool"))
        by_well = self._pools_are_wells()
        heading = next(("pool" if x.given else x.heading for x in self.of("pool")), None)
        return FileReadings(self.body.path, found, ct, has_ids, controls, unused, by_well, heading)

    def _split_by_target(self, found: list[Reading]) -> tuple[list[Reading], ...]:
        """The readings of the chosen targets, of internal controls, and of all others."""
        request = self.request
        names = [*{x.casefold(): x for x in self.targets if x}.values()]
        if not request.targets and (len(names) > 1 or request.is_control(names[0])):
            problem = "there are several targets" if names[1:] else "the only target is a control"
            raise self.body.error(f"{problem}; choose one of {some(names)} with --target")
        chosen = set() if request.targets else {"", names[0].casefold()}
        for target in request.targets:
            same = [x for x in names if vocabulary.word(x) == vocabulary.word(target)]
            if len(same := same or [x for x in names if vocabulary.names(x, target)]) != 1:
                raise self.body.error(
                    f"there is no target {target!r}; choose one of {some(names)} with --target"
                )
            chosen.add(same[0].casefold())
        groups: dict[str, list[Reading]] = {
            "target": [],
            "internal control": [],
            "unused target": [],
        }
        for x in found:
            other = "internal control" if request.is_control(x.target) else "unused target"
            groups["target" if x.target.casefold() in chosen else other].append(x)
        for label, members in groups.items():
            if named := [*dict.fromkeys(x.target for x in members if x.target)]:
                request.roles.append(f"{label} {some(named)}")
        return tuple(groups.values())

    def _values(self, by_row: bool) -> tuple[list[Column], list[Column]]:
        """The columns to read, and those of other targets."""
        request, body = self.request, self.body
        if not self.of("ct", "result"):
            self._adopt_unknown()
        measured = self.of("ct", "result")
        for column in measured:
            if is_result(column.heading) or column.word in vocabulary.TERMS["ct"]:
                column.target = ""
        if request.targets and not by_row:
            values = []
            for target in request.targets:
                if not (of_target := [x for x in measured if request.chosen(x.heading) == target]):
                    raise body.error(
                        f"no Target column, nor one heading, names the target {target!r}; "
                        "--column HEADING=target names such a column"
                    )
                for column in of_target:
                    column.target = target
                values += self._preferred(of_target)
            return values, [x for x in measured if x.target and x.target not in request.targets]
        plain = [x for x in measured if x.given or not x.target]
        values = self._preferred(plain or measured)
        genes = [x for x in measured if not x.given and vocabulary.is_gene(x.heading)]
        rivals = [x for x in genes if x.role == values[0].role]
        if rivals and len(every := [*values, *rivals, *self.of("control")]) > 1 + (not plain):
            listed = some([*dict.fromkeys(x.heading for x in every)])
            raise body.error(f"the columns {listed} are several targets; choose with --target")
        if values[0].word in vocabulary.NEGATIVE - {"0", "n"} and not values[0].given:
            raise body.error(
                f"the heading {values[0].heading!r} is unclear; if 1 is positive there, "
                f"pass --column '{values[0].heading}=result'"
            )
        unread = [x for x in self.columns if x not in values]
        unread = [x for x in unread if x.role in ("ct", "result") or "result" in x.word]
        if unread := [x for x in unread if x.role in ("ct", "result", UNKNOWN)]:
            request.note(
                f"results were read from {values[0].heading!r}, and not from {headings(unread)} "
                "(--column sets this)"
            )
        others = [x for x in measured if plain and x.target and not x.given]
        for column in (*values, *plain):
            column.target = ""
        return values, others

    def _preferred(self, columns: list[Column]) -> list[Column]:
        """Ct values if they were asked for or there are no calls. Several are several runs."""
        cts, calls = with_role(columns, "ct"), with_role(columns, "result")
        if cts and (self.request.use_ct or self.request.ct_cutoff is not None or not calls):
            # Beside a plain Ct, only a numbered one holds results too.
            stems = [x.word.rstrip("0123456789") for x in cts]
            plain = [x.word for x in cts if x.word in vocabulary.TERMS["ct"]]
            return [
                x
                for x, stem in zip(cts, stems, strict=True)
                if x.given or plain[:1] in ([], [stem])
            ]
        known = [x for x in calls if is_result(x.heading) and not x.given]
        return [min(known, key=lambda x: x.word == "value")] if known else calls

    def _adopt_unknown(self) -> None:
        """With no heading that we know, the results are where the cells look like them."""
        rest = self.of(UNKNOWN) or [x for x in self.of("qc") if "qc" not in x.word and not x.given]
        values = [x for x in rest if outcomes.are_results(x.cells)] or rest[:1]
        if not values:
            raise self.body.error(
                f"found no results under the headings {headings(self.columns)}; {_NAME_IT}"
            )
        if len(values) > 1 and self.of("well") and self.of("target", "dye", "task"):
            raise self.body.error(
                f"none of the columns {some([x.heading for x in values])} is known to hold the "
                f"results; {_NAME_IT}"
            )
        ct = outcomes.look_like_ct([cell for x in values for cell in x.cells])
        for column in values:
            column.role = "ct" if ct else "result"

    def _plain(self, column: Column) -> list[Reading]:
        """A column's cells with what their rows say of them."""
        plates = self.first(self.of("run"))
        named = [] if self._pools_are_wells() else self.of("pool")
        names = self.first([*named, *self.of("name")])
        fields = self.first(self.of("pool")), plates, column.cells, self.wells, names
        rows = zip(self.body.lines, *fields, self.first(self.of("task")), strict=True)
        return [Reading(*row)._replace(target=column.heading) for row in rows]

    def _pools_are_wells(self) -> bool:
        return any(x.cells == self.first(self.of("pool")) for x in self.of("well"))

    def _readings(
        self, column: Column, values: list[Column], bad: list[bool], by_row: bool
    ) -> list[Reading]:
        same_target = [x for x in self.of("ct", "result") if x.target == column.target]
        repeats = [x for x in values if x.target == column.target]
        label = column.heading if len(repeats) > 1 else ""
        if sum(x.heading == label for x in repeats) > 1:
            label = str(repeats.index(column) + 1)
        flags = [bad, roles.contradicted(self.columns, column.cells)][: 1 + (column.role == "ct")]
        calls, numbers = with_role(same_target, "result"), with_role(same_target, "ct")
        for call in calls:
            if call not in values:
                flags.append([vocabulary.word(x) in vocabulary.INVALID for x in call.cells])
        cts = numbers if column.role == "result" else []
        if len(calls) == len(numbers) == 1:
            chosen = [
                not by_row or not self.request.targets or bool(self.request.chosen(x))
                for x in self.targets
            ]
            said = dataclasses.replace(
                calls[0], cells=[x * keep for x, keep in zip(calls[0].cells, chosen, strict=True)]
            )
            roles.warn_of_conflict(said, numbers[0], column, self.body, self.request)
        found = []
        for k, reading in enumerate(self._plain(column)):
            invalid = any(flag[k] for flag in flags)
            found.append(
                reading._replace(
                    cell="invalid" if invalid else reading.cell,
                    target=self.targets[k] if by_row else column.target,
                    column=label,
                    ct=cts[0].cells[k] if cts and not invalid else None,
                )
            )
        return found


def find_readings(table: Table, request: Request) -> FileReadings:
    index = request.index
    table = _split_labels(table, index)
    if not request.columns and (plate := _plate(table, request)) is not None:
        return plate
    table = _join_sections(table)
    header, body = table.split_header(lambda row: is_given(row, request.columns))
    if header is not None:
        return _read_columns(header, body, request)
    header, body = table.split_header(_names_ids_and_values)
    if header is None:
        header, body = table.split_header(_is_header)
    for cell in (header or ()) + table.rows[0][:1]:
        if _NEGATIVES.fullmatch(vocabulary.word(cell)):
            raise table.error(f"{cell!r} cannot be read; list the positive pools, or every result")
    if header is not None and not any(_POSITIVES.fullmatch(vocabulary.word(x)) for x in header):
        if len(header) > 2 and all(index.find(cell) is not None for cell in header[1:]):
            return _wide(header[1:], body, labelled=True)
        if len(header) > 1 or id_rank(header[0]) is None:
            return _read_columns(header, body, request)
    for name in (*request.targets, *request.controls):
        raise table.error(
            f"no heading was recognised, so there is no Target column in which to look for "
            f"{name!r}; name the columns with --column HEADING=ROLE"
        )
    if header is not None:
        beside = [cell for cell in header[1:] if cell]
        return _positives(Table(table.path, [tuple(beside), *body.rows], [1, *body.lines]), request)
    table = table.without_title(lambda c: outcomes.is_value(c) or index.find(c) is not None)
    return _bare(table, request)


def _plate(table: Table, request: Request) -> FileReadings | None:
    """Results laid out as the plate: numbered columns and lettered rows, once for each plate."""
    index = request.index
    found = []
    plate = ""
    numbers: Row = ()
    if not index.has_wells:
        return None
    for row, line in zip(table.rows, table.lines, strict=True):
        counted = [*map(vocabulary.number, row[1:])]
        if numbers and re.fullmatch("[A-Pa-p]", row[0]):
            if len(row) > len(numbers) + 1:
                raise error(table.path, "this row is wider than the plate's heading", line)
            cells = itertools.zip_longest(numbers, row[1:], fillvalue="")
            found += [Reading(line, row[0] + k, plate, x, row[0] + k) for k, x in cells]
        elif counted and counted == [*range(1, len(row))] and not is_well(row[0]):
            numbers = tuple(numbered(len(counted)))
            plate = row[0] or plate
        elif len(row) == 1:
            plate = row[0]
        elif numbers:
            return None
    if not found:
        return None
    if request.targets:
        raise table.error("a table in the shape of the plate has one target; leave out --target")
    request.roles.append("a table in the shape of the plate, with pools by well")
    return FileReadings(
        table.path, found, outcomes.may_be_ct([x.cell for x in found]), True, by_well=True
    )


def _join_sections(table: Table) -> Table:
    """One table with a column of titles, from one titled table for each channel or plate."""
    header = next((row for row in table.rows if _names_ids_and_values(row)), None)
    starts = [k for k, row in enumerate(table.rows) if row == header]
    titles = [table.rows[k - 1] for k in starts if k]
    if header is None or not 1 < len(starts) == len(set(titles)) or max(map(len, titles)) > 1:
        return table
    names = [re.sub(r".*\((.+)\)", r"\1", title[0]) for title in titles]
    names = names if len(set(names)) == len(names) else [title[0] for title in titles]
    plates = all(re.match("(?i)run|plate|batch", name) for name in names)
    rows = [("Run" if plates else "Target", *header)]
    lines = [table.lines[starts[0]]]
    for name, start, stop in zip(names, starts, [*starts[1:], len(table.rows) + 1], strict=True):
        rows += [(name, *row) for row in table.rows[start + 1 : stop - 1]]
        lines += table.lines[start + 1 : stop - 1]
    if not plates and any(vocabulary.word(x) in vocabulary.TERMS["target"] for x in header):
        rows = [row[1:] for row in rows]
    return Table(table.path, rows, lines)


def from_array(path: Path, array: np.ndarray, request: Request) -> FileReadings:
    """One value a pool, (pools,) or (runs, pools); or whole numbers that list the positive
    pools.
    """
    pools = len(request.index.names)
    if array.ndim == 1 and array.dtype.kind in "iu" and array.size < pools and array.max() > 1:
        return _positives(Table(path, [tuple(map(str, array))], [1]), request)
    grid = np.atleast_2d(array.T if array.shape[-1] != pools == len(array) else array)
    rows = [
        tuple("Undetermined" if x == np.inf else f"{x:g}" for x in row) for row in grid.tolist()
    ]
    readings = _wide(None, Table(path, rows, list(range(1, len(rows) + 1))), labelled=False)
    numbers = grid[np.isfinite(grid) & (grid != 0)]
    return readings._replace(ct=readings.ct or bool(numbers.size and numbers.min() >= 5))


def _split_labels(table: Table, index: Index) -> Table:
    """Take apart lines such as ``Pool 1: negative`` and ``Positive pools: 2, 5``."""
    rows = []
    for row in table.rows:
        parts = split_colon(row)
        known = parts != row and (
            index.find(parts[0]) is not None or _POSITIVES.fullmatch(vocabulary.word(parts[0]))
        )
        rows.append(parts if known and index.find(row[0]) is None else row)
    return Table(table.path, rows, table.lines)


def _names_ids_and_values(row: Row) -> bool:
    """A sure header, which counts even below lines such as ``Run,42``."""
    ids = [cell for cell in row if id_rank(cell) is not None]
    rest = [
        cell for cell in row if cell not in ids and vocabulary.word(cell) not in vocabulary.POSITIVE
    ]
    return bool(ids) and any(vocabulary.is_ct(x) or is_result(x) for x in rest)


def _is_header(row: Row) -> bool:
    """A row that names a value column and, unless it is the only column, another."""
    filled = [cell for cell in row if cell]
    word = vocabulary.word(filled[0])
    if len(filled) == 1:
        short = vocabulary.is_ct(filled[0]) and len(filled[0].split()) <= 2
        known = is_result(filled[0]) and word not in vocabulary.POSITIVE
        return bool(short or known or _POSITIVES.fullmatch(word) or vocabulary.is_pool(filled[0]))
    if _POSITIVES.fullmatch(word) or word in ("run", "plate"):
        return True
    named = [cell for cell in filled if id_rank(cell) is not None or vocabulary.is_ct(cell)]
    return bool(named) and not (len(filled) == 2 and filled[0].endswith(":"))


def _bare(table: Table, request: Request) -> FileReadings:
    """A table under no heading that we know."""
    rows = table.rows
    index = request.index
    pools = len(index.names)
    cells = [cell for row in rows for cell in row]
    if len(rows) == 1 or table.width == 1:
        plain = all(outcomes.of_word(cell) is not None for cell in cells)
        repeats = len(set(cells)) < len(cells) and len(cells) == pools
        if (plain and (len(cells) > 1 or pools == 1)) or repeats or outcomes.look_like_ct(cells):
            found = [Reading(line, "", "", cell) for line, cell in _cells(table)]
            return FileReadings(table.path, found, outcomes.look_like_ct(cells), False)
        if len(cells) == 2 and outcomes.of_word(cells[1]) is not None and len(rows) == 1:
            return FileReadings(
                table.path, [Reading(table.lines[0], cells[0], "", cells[1])], False, True
            )
        return _positives(table, request)

    top = rows[0]
    body = table[1:]
    if len(top) > 2 and are_ids(list(top[1:]), index):
        labelled = index.find(top[0]) is None
        return _wide(top[labelled:], body, labelled)
    if not any(outcomes.is_value(cell) for cell in top[1:]) and index.find(top[0]) is None:
        return _read_columns(top, body, request)
    if are_ids(table.column(0), index) or not all(map(outcomes.is_value, table.column(0))):
        header = ("pool", *numbered(table.width - 1))
    elif table.width == pools and len(rows) != pools:
        return _wide(None, table, labelled=False)
    elif table.width == pools:
        raise table.error("the table is square, so runs cannot be told from pools; add headings")
    else:
        header = tuple(numbered(table.width))
    return _read_columns(header, table, request)._replace(heading=None)


def _wide(pools: Row | None, body: Table, labelled: bool) -> FileReadings:
    """One row a run, one column a pool."""
    width = body.width - labelled if pools is None else len(pools)
    if body.width - labelled > width:
        raise body.error("a row has more results than there are pools in the heading")
    runs = body.column(0) if labelled else numbered(len(body.rows))
    check_unique(body, runs if len(runs) > 1 else [], "run")
    found = [
        Reading(line, pools[k] if pools else "", run, cell)
        for k in range(width)
        for line, run, cell in zip(body.lines, runs, body.column(k + labelled), strict=True)
    ]
    return FileReadings(
        body.path, found, outcomes.look_like_ct([x.cell for x in found]), bool(pools)
    )


def _cells(table: Table) -> list[tuple[int, str]]:
    return [(line, cell) for row, line in zip(table.rows, table.lines, strict=True) for cell in row]


def _positives(table: Table, request: Request) -> FileReadings:
    request.note(LISTED)
    request.roles.append("the ids of the positive pools")
    named = [(line, x) for line, x in _cells(table) if x and vocabulary.word(x) != "none"]
    return FileReadings(table.path, [Reading(line, x, "", "1") for line, x in named], False, True)
