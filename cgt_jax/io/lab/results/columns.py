"""Results under headings: from the columns' roles to one reading for each well and target."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.ids import is_well
from cgt_jax.io.lab.results import quality, roles
from cgt_jax.io.lab.results.readings import Reading, Readings
from cgt_jax.io.lab.results.request import Request
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, describe, headings, with_role
from cgt_jax.io.tables.text import Row, Table

_NAME_IT = "name the right one with --column HEADING=ct or --column HEADING=result"


def read_columns(header: Row, body: Table, request: Request) -> Readings:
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
            request.notes.append(f"the footer from line {lines[k]} on was not read")
            return body.only(row < k for row in range(len(rows)))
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

    def read(self) -> Readings:
        request = self.request
        by_row = any(self.targets)
        values, others = self._values(by_row)
        bad = quality.ruled_out(self.columns, self.body, request)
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
        quality.warn_of_unknown(self.columns, self.body)
        request.roles[:0] = describe(self.columns, roles.LABELS)
        ct = any(x.role == "ct" for x in values)
        has_ids = bool(self.of("pool"))
        by_well = self._pools_are_wells()
        return Readings(self.body.path, found, ct, has_ids, controls, unused, by_well)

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
            if roles.is_result(column.heading) or column.word in vocabulary.TERMS["ct"]:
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
        unread = [x for x in self.columns if not any(x is y for y in values)]
        unread = [x for x in unread if x.role in ("ct", "result") or "result" in x.word]
        if unread := [x for x in unread if x.role in ("ct", "result", UNKNOWN)]:
            request.notes.append(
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
        known = [x for x in calls if roles.is_result(x.heading) and not x.given]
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
            label = str(next(k for k, x in enumerate(repeats, 1) if x is column))
        flags = [bad, quality.contradicted(self.columns, column.cells)][: 1 + (column.role == "ct")]
        for call in with_role(same_target, "result"):
            if not any(call is x for x in values):
                flags.append([vocabulary.word(x) in vocabulary.INVALID for x in call.cells])
        cts = with_role(same_target, "ct") if column.role == "result" else []
        calls, numbers = with_role(same_target, "result"), with_role(same_target, "ct")
        if len(calls) == len(numbers) == 1:
            chosen = [
                not by_row or not self.request.targets or bool(self.request.chosen(x))
                for x in self.targets
            ]
            said = dataclasses.replace(
                calls[0], cells=[x * keep for x, keep in zip(calls[0].cells, chosen, strict=True)]
            )
            quality.warn_of_conflict(said, numbers[0], column, self.body, self.request)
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
