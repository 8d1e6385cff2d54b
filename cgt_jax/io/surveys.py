"""Reading a survey's pools: their sizes and results, with no design."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cgt_jax.io import outcomes
from cgt_jax.io.results import wells
from cgt_jax.io.results.request import Request
from cgt_jax.io.results.roles import is_result
from cgt_jax.io.roles import (
    IGNORED,
    UNKNOWN,
    Column,
    Headings,
    Scheme,
    check_thousands,
    headings,
    is_given,
    with_role,
    without_totals,
)
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import PathLike, some, warn
from cgt_jax.tables.text import Row, Table, read_table

_LABELS = {
    "pool": "pools' ids from",
    "task": "kinds of sample from",
    "size": "sizes from",
    "total": "the samples in all of a row's pools from",
    "result": "results from",
    "qc": "QC from",
    "ct": "Ct from",
    "pools": "counts of pools from",
    "positive": "counts of positives from",
    "group": "an estimate for each",
    "target": "an estimate for each target in",
}

# Two roles last only until ``_settle_counts``: samples, which are one pool's or a row's; and a
# count, which is of samples or of pools.
_SAMPLES, _COUNT = "samples", "count"
_SIZES = "size", "total", _SAMPLES, _COUNT
_NUMBER = "(n|no|num|number)?(of)?"
_MEMBERS = "(samples|specimens|mosquito(e?s)?|ticks|insects|flies|individuals|females)"
_HEADINGS: Headings = {
    UNKNOWN: lambda x: "%" in x,
    "size": rf"(pool|group)?size|{_NUMBER}{_MEMBERS}?(in|per)pool",
    "total": rf"total{_NUMBER}{_MEMBERS}(tested)?",
    _SAMPLES: rf"{_NUMBER}{_MEMBERS}(tested|count)?",
    "pools": rf"(total)?{_NUMBER}pools(tested)?",
    _COUNT: r"(num|number)?(count|tested)",
    "positive": rf"{_NUMBER}(pools)?pos(itives?)?(pools)?",
    "group": r"(site|location|region|village|trap|species|(epi)?week|month|year)(id|name)?",
    "target": r"(test)?(target|virus|pathogen|agent|disease|analyte)(name|tested)?",
    "qc": r"qc(status|flag|result)?|quality(control|check)?",
    "task": r"task|content|(sample|pool|well)type",
    "result": lambda x: is_result(x) or vocabulary.word(x).endswith("result"),
    "ct": vocabulary.is_ct,
    "pool": lambda x: (
        vocabulary.is_sample(x)
        or (vocabulary.is_pool(x) and not vocabulary.word(x).startswith("test"))
    ),
    IGNORED: vocabulary.is_irrelevant,
}
_SCHEME = Scheme("--column", _LABELS, _HEADINGS)

Counts = Int[np.ndarray, " rows"]

_TOTAL = re.compile(
    r"(?i)(.*\W)?(sub)?totals?(\W.*)?|combined|all(\W+(areas|sites|species|weeks|months|years"
    r"|districts|regions|traps|locations|counties|villages|pools)(\W+combined)?)?"
)
_LATE_CT = 35  # a negative call beside a later Ct is no surprise
_CONFIRMED = re.compile("confirmed(positive)?")
_PRESUMED = re.compile("(presumptive|presumed|probable|suspect(ed)?)(positive)?")


def _is_header(row: Row) -> bool:
    roles = set(map(_SCHEME.role_of, row))
    counted = _COUNT in roles and bool(roles & {"result", "ct", "positive"})
    return counted or bool(roles & {"size", "total", _SAMPLES})


def _is_place_or_time(heading: str) -> bool:
    """Of a pool's collection. The same pool may be tested on several days."""
    word = vocabulary.word(heading)
    tested = word.startswith(("test", "run", "result"))
    return _SCHEME.role_of(heading) == "group" or (word.endswith(("date", "time")) and not tested)


def _by_heading(header: Row, body: Table, roles: Mapping[str, str], use_ct: bool) -> list[Column]:
    """The columns. Calls are read where there are Ct values too, unless ``use_ct``."""
    columns = _SCHEME.assign(header, body, _SCHEME.given(body, header, roles))
    cts, calls = with_role(columns, "ct"), with_role(columns, "result", "positive")
    if cts and calls:
        by_ct = any(x.given for x in cts) or (use_ct and not any(x.given for x in calls))
        for column in calls if by_ct else cts:
            column.role = IGNORED
    return columns


def _settle_counts(columns: list[Column], body: Table) -> None:
    """Decide what each count counts, from the columns beside it."""
    for count in with_role(columns, _COUNT):
        count.role = _meaning_of_count(count, columns, body)
    several = any(vocabulary.number(x) not in (0, 1) for x in _cells(columns, "pools"))
    for samples in with_role(columns, _SAMPLES):
        if with_role(columns, "size", "total"):
            samples.role = IGNORED if with_role(columns, "pools") else "size"
        elif several:
            raise body.error(
                f"a row holds several pools, so {samples.heading!r} is unclear; pass --column "
                f"'{samples.heading}=total' if it counts the samples in all of them, or "
                f"'{samples.heading}=size' if in each"
            )
        else:
            samples.role = "size"
    if with_role(columns, "size"):
        for total in with_role(columns, "total"):
            total.role = "total" if total.given else IGNORED
    if not with_role(columns, "pools"):  # a row is one pool
        _check_not_tallied(columns, body)
        for column in with_role(columns, "positive", "total"):
            column.role = {"positive": "result", "total": "size"}[column.role]


def _only(columns: list[Column], body: Table, *roles: str) -> Column:
    if len(found := with_role(columns, *roles)) != 1:
        raise body.error(
            f"expected one column of {roles[0]}, found {headings(found) or 'none'}; name it with "
            f"--column HEADING={roles[0]}, and set others aside with HEADING=ignore"
        )
    return found[0]


def _check_not_tallied(columns: list[Column], body: Table) -> None:
    """Counts of positives that happen to be 0 or 1 look like the results of single pools."""
    for column in with_role(columns, UNKNOWN, IGNORED) if with_role(columns, "positive") else ():
        counts = re.fullmatch(rf"total|n|{_NUMBER}(tests|neg(atives?)?(pools)?)", column.word)
        several = any((vocabulary.number(cell) or 0) > 1 for cell in column.cells)
        if counts and several and not column.given:
            raise body.error(
                f"{column.heading!r} suggests that a row holds several pools; name the column of "
                f"all its pools with --column HEADING=pools, or pass '{column.heading}=ignore'"
            )


def _meaning_of_count(count: Column, columns: list[Column], body: Table) -> str:
    sizes = with_role(columns, "size", "total", _SAMPLES)
    if not sizes:
        tallied = any((vocabulary.number(x) or 0) > 1 for x in _cells(columns, "positive"))
        return "pools" if tallied and not with_role(columns, "pools") else _SAMPLES
    if with_role(columns, "pools"):
        return IGNORED if count.cells == sizes[0].cells else UNKNOWN
    one_pool_a_row = bool(with_role(columns, "pool"))
    if one_pool_a_row and count.cells == sizes[0].cells:
        return IGNORED
    if not one_pool_a_row and count.cells != sizes[0].cells:
        return "pools"
    raise body.error(
        f"{count.heading!r} may count pools or samples; pass --column '{count.heading}=pools', "
        "=size or =ignore"
    )


def _cells(columns: list[Column], role: str) -> list[str]:
    return [cell for column in with_role(columns, role) for cell in column.cells]


class Survey(NamedTuple):
    kinds: list[str]
    """The headings of the columns that part the pools."""
    groups: dict[tuple[str, ...], Int[np.ndarray, "3 rows"]]
    """The sizes, the positive pools and all pools of each."""
    reading: str


class _SurveyRows(NamedTuple):
    """The rows that are still in, as a table and as columns with their roles."""

    body: Table
    columns: list[Column]

    def of(self, *roles: str) -> list[Column]:
        return with_role(self.columns, *roles)

    def lines(self, flags: Sequence[bool]) -> str:
        return some(self.body.only(flags).lines)

    def without(self, flags: Sequence[bool], reason: str) -> _SurveyRows:
        """The other rows, and a warning that gives the reason."""
        if not any(flags):
            return self
        warn(self.body.path, f"line {self.lines(flags)} {reason}, so was left out")
        kept = [k for k, flag in enumerate(flags) if not flag]
        if not kept:
            raise self.body.error("no pool has a valid result")
        columns = [replace(x, cells=[x.cells[k] for k in kept]) for x in self.columns]
        return _SurveyRows(self.body.take(kept), columns)


def read_survey(path: PathLike, request: Request, worksheet: str | None = None) -> Survey:
    """What it assumes is added to the request's notes."""
    table = outcomes.with_absence(read_table(path, worksheet=worksheet))
    roles = request.columns
    header, body = table.split_header(lambda row: is_given(row, roles) or _is_header(row))
    if header is None or not body.rows:
        raise table.error(
            "expected rows under the headings size and result, or size, pools and positive; "
            "--column HEADING=size names another heading"
        )
    body = without_totals(body)
    if wide := [k for k, row in enumerate(body.rows) if len(row) > len(header)]:
        raise body.error(f"this row has more cells than the {len(header)} headings", wide[0])
    rows = _SurveyRows(body, _by_heading(header, body, roles, request.ct_cutoff is not None))
    rows = _without_controls(_without_named_totals(rows), request)
    _settle_counts(rows.columns, rows.body)
    rows = _without_empty_pools(rows)
    for k in range(len(rows.of("qc"))):
        good = vocabulary.PASSED | vocabulary.BLANK
        cells = rows.of("qc")[k].cells
        rows = rows.without([vocabulary.word(x) not in good for x in cells], "did not pass QC")

    pools = _counts(rows, "pools") if rows.of("pools") else np.ones(len(rows.body.rows), int)
    members = _counts(rows, "size", "total")
    positive, tested = _positives(rows, pools, request)
    for wrong, problem in (
        (positive > pools, "more positive pools than pools"),
        ((members == 0) & (tested > 0), "a result for a pool of 0 samples"),
        ((members < pools) & bool(rows.of("total")), "fewer samples than pools"),
    ):
        if wrong.any():
            raise rows.body.error(f"this row has {problem}", int(wrong.argmax()))
    if not tested.any():
        raise rows.body.error("no pool has a valid result")
    _warn_of_doubts(rows, positive, tested)

    groups = _groups(rows, np.flatnonzero(tested).tolist())
    _check_repeats(rows, groups)
    counts = np.stack([members, positive, tested])
    found = {key: counts[:, group_rows] for key, group_rows in groups.items()}
    if rows.of("total"):
        request.note("the pools of a row are as equal in size as its total allows")
        found = {key: _shared_out(*group_counts) for key, group_counts in found.items()}
    reading = f"{body.path}: {'; '.join(_SCHEME.describe(rows.columns))}"
    return Survey([x.heading for x in rows.of("group", "target")], found, reading)


def _without_named_totals(rows: _SurveyRows) -> _SurveyRows:
    totals = np.zeros(len(rows.body.rows), bool)
    for column in rows.columns:
        named = [_TOTAL.fullmatch(cell) is not None for cell in column.cells]
        # A column that says "all" throughout describes the survey, and a note is free text.
        if not all(named) and not vocabulary.is_irrelevant(column.heading):
            totals |= named
    return rows.without((totals & ~_single_pools(rows)).tolist(), "is a total of other rows")


def _single_pools(rows: _SurveyRows) -> Bool[np.ndarray, " rows"]:
    """Rows with a result of their own, which are pools even if their sex is "combined"."""
    single = np.zeros(len(rows.body.rows), bool)
    for result in [] if rows.of("positive", "pools") else rows.of("result", "ct")[:1]:
        for k, cell in enumerate(result.cells):
            ids = [column.cells[k] for column in rows.of("pool")]
            has_id = any(ids) and not any(map(_TOTAL.fullmatch, ids))
            # A total's result is a count, so a number shows a single pool only beside an id.
            in_words = vocabulary.number(cell) is None
            says_total = any("total" in column.cells[k].casefold() for column in rows.columns)
            has_result = bool(cell) and outcomes.is_value(_plain(cell))
            single[k] = has_result and (has_id or (in_words and not ids and not says_total))
    return single


def _without_controls(rows: _SurveyRows, request: Request) -> _SurveyRows:
    named = {
        vocabulary.word(x): x for x in (*request.negative_controls, *request.positive_controls)
    }
    labels = rows.of("pool", "task")
    present = {vocabulary.word(cell) for column in labels for cell in column.cells}
    if absent := [name for word, name in named.items() if word not in present]:
        raise rows.body.error(f"no row is called {absent[0]!r}, so it cannot be a control")
    for heading, role in [(x.heading, x.role) for x in labels]:
        cells = next(x.cells for x in rows.of(role) if x.heading == heading)
        kinds = [wells.kind_of(cell, request) for cell in cells]
        sizes = [x.cells for x in rows.columns if x.role in _SIZES] or [cells]
        for k, (name, size) in enumerate(zip(cells, sizes[0], strict=True)):
            # NC-1 may be a pool from North Carolina, and water a kind of sample.
            unsure = (
                re.fullmatch(r"(?i)(nc|pc|water|h2o).*", name)
                and (vocabulary.number(size) or 0) > 1
            )
            if unsure and vocabulary.word(name) not in named:
                kinds[k] = None
        for result in rows.of("result", "ct")[:1]:
            for name, kind, cell in zip(cells, kinds, result.cells, strict=True):
                seen = request.amplified(_plain(cell))
                if kind in ("negative", "positive") and seen != (kind == "positive"):
                    warn(rows.body.path, f"the {kind} control {name} failed ({cell or 'blank'})")
        names = some([*dict.fromkeys(x for x, kind in zip(cells, kinds, strict=True) if kind)])
        reason = f"is a control by its {heading!r} ({names}; --column '{heading}=ignore' keeps it)"
        rows = rows.without([*map(bool, kinds)], reason)
    return rows


def _without_empty_pools(rows: _SurveyRows) -> _SurveyRows:
    """A trap that caught nothing is no test. One that reads positive is left in, to be refused."""
    sizes = _only(rows.columns, rows.body, "size", "total").cells
    results = _only(rows.columns, rows.body, "result", "ct", "positive").cells
    empty = [
        (vocabulary.word(size) == "0" and not outcomes.amplified(_plain(result)))
        or (not size and outcomes.of_word(result) == outcomes.MISSING)
        for size, result in zip(sizes, results, strict=True)
    ]
    rows = rows.without(empty, "has no samples")
    sizes = _only(rows.columns, rows.body, "size", "total").cells
    return rows.without([vocabulary.word(x) in vocabulary.BLANK for x in sizes], "has no size")


def _plain(result: str) -> str:
    """A surveillance lab's word as one that any result may have."""
    word = vocabulary.word(result)
    if _CONFIRMED.fullmatch(word):
        return "positive"
    return "inconclusive" if _PRESUMED.fullmatch(word) else result


def _positives(rows: _SurveyRows, pools: Counts, request: Request) -> tuple[Counts, Counts]:
    """Each row's positive pools, and its pools with a valid result."""
    (result,) = rows.of("result", "ct", "positive")
    body = rows.body
    if request.ct_cutoff is not None and result.role != "ct":
        warn(body.path, "the Ct cutoff was not used, as the file has no Ct values")
    if result.role == "positive":
        return _counts(rows, "positive"), pools
    values = request.outcomes_of(body, [*map(_plain, result.cells)], result.role == "ct")
    presumed = np.array([bool(_PRESUMED.fullmatch(vocabulary.word(x))) for x in result.cells])
    if presumed.any():
        warn(
            body.path,
            f"line {rows.lines(presumed.tolist())} is a positive that is not confirmed, so was "
            "left out; if it is a true one, the estimate is too low",
        )
    if (invalid := (values == outcomes.MISSING) & ~presumed).any():
        warn(body.path, f"line {rows.lines(invalid)} has no valid result, so was left out")
    return pools * (values == outcomes.POSITIVE), pools * (values != outcomes.MISSING)


def _warn_of_doubts(rows: _SurveyRows, positive: Counts, tested: Counts) -> None:
    for column in rows.of(UNKNOWN):
        if all(map(outcomes.is_value, column.cells)) and len(set(column.cells)) > 1:
            warn(
                rows.body.path,
                f"the column {column.heading!r} was not used; --column gives it a role",
            )
    for ct in rows.of(IGNORED):
        if vocabulary.is_ct(ct.heading) and not ct.given and rows.of("result"):
            amplified = np.array([bool(outcomes.amplified(cell, _LATE_CT)) for cell in ct.cells])
            if (odd := amplified & (tested > 0) & (positive == 0)).any():
                warn(
                    rows.body.path,
                    f"line {rows.lines(odd)} is called negative but has a Ct; the calls were read, "
                    "and --ct-cutoff reads the Ct values",
                )
    sums = (2 * tested == tested.sum()) & (2 * positive == positive.sum())
    if rows.of("positive") and tested.size > 2 and sums.any():
        warn(
            rows.body.path,
            f"the counts on line {rows.lines(sums)} are the sums of all other rows; if it is a "
            "total, call it Total, or it counts them twice",
        )


def _groups(rows: _SurveyRows, tested: list[int]) -> dict[tuple[str, ...], list[int]]:
    groups = defaultdict(list)
    kinds = rows.of("group", "target")
    spellings: dict[str, str] = {}
    for k in tested:
        names = (column.cells[k] for column in kinds)
        groups[tuple(spellings.setdefault(x.casefold().rstrip("."), x) for x in names)].append(k)
    return groups


def _check_repeats(rows: _SurveyRows, groups: Mapping[tuple[str, ...], list[int]]) -> None:
    """A pool must count once in an estimate, though it may have a row for each virus or test."""
    for ids in sorted(rows.of("pool"), key=lambda x: vocabulary.pool_rank(x.heading))[:1]:
        # Pools may be numbered anew for each site or day.
        places = [x for x in rows.of(IGNORED) if _is_place_or_time(x.heading)]
        for group_rows in groups.values():
            first_rows: dict[tuple[str, ...], int] = {}
            for k in filter(ids.cells.__getitem__, group_rows):
                first = first_rows.setdefault(tuple(x.cells[k] for x in (ids, *places)), k)
                if first == k:
                    continue
                differing = [x for x in rows.of(UNKNOWN) if x.cells[k] != x.cells[first]]
                advice = (
                    f"pass --column HEADING=target if one of {headings(differing)} names what "
                    "was tested for"
                    if differing
                    else "keep one row for each pool"
                )
                raise rows.body.error(
                    f"pool {ids.cells[k]} is also on line {rows.body.lines[first]}; {advice}, or "
                    f"pass --column '{ids.heading}=ignore' if they are different pools",
                    k,
                )


def _shared_out(totals: Counts, positive: Counts, pools: Counts) -> Int[np.ndarray, "3 parts"]:
    """Each row as pools of two sizes that differ by one, with its positives in proportion."""
    sizes, larger = np.divmod(totals, pools)
    positive_larger = np.rint(positive * larger / pools).astype(int)
    parts = np.block(
        [
            [sizes, sizes + 1],
            [positive - positive_larger, positive_larger],
            [pools - larger, larger],
        ]
    )
    return parts[:, parts[2] > 0]


def _counts(rows: _SurveyRows, *roles: str) -> Counts:
    column = _only(rows.columns, rows.body, *roles)
    check_thousands(rows.body, column.heading, column.cells)
    for row, cell in enumerate(column.cells):
        if "," in cell or (x := vocabulary.number(cell)) is None or x % 1 or not 0 <= x < 1e9:
            raise rows.body.error(f"{column.heading} must be a whole number, got {cell!r}", row)
    return np.array([*map(float, column.cells)]).astype(np.int64)
