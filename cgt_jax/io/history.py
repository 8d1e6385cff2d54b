"""Reading a programme's results so far: a row for each sample in each pool."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index, pool_key
from cgt_jax.io.results.request import Request
from cgt_jax.io.results.roles import is_result, ruled_out, warn_of_unknown
from cgt_jax.io.roles import (
    IGNORED,
    Column,
    Headings,
    Scheme,
    headings,
    is_given,
    with_role,
    without_totals,
)
from cgt_jax.tables import dates, vocabulary
from cgt_jax.tables.files import PathLike, error, some, warn
from cgt_jax.tables.text import Row, Table, read_tables

_LABELS = {
    "date": "dates from",
    "time": "times from",
    "pool": "pools from",
    "sample": "samples from",
    "result": "results from",
    "ct": "Ct from",
    "retest": "each sample's own result from",
    "control": "the internal control from",
    "qc": "QC from",
}
_HEADINGS: Headings = {
    "control": vocabulary.is_internal_control,
    "qc": "qc(status|flag|result)?",
    "date": "(?!.*(birth|valid|update)).*date.*|day|timestamp|(collected|tested|sampled)(on|at)?",
    "time": "(collection|sample|test)?time",
    "retest": "(retest|individual|reflex|followup|confirmat.*)(test)?(result|outcome)|retest",
    "pool": vocabulary.is_pool,
    "sample": lambda x: vocabulary.is_sample(x) or vocabulary.is_person(x),
    "ct": vocabulary.is_ct,
    "result": lambda x: is_result(x) or vocabulary.word(x).endswith(("result", "outcome")),
    IGNORED: vocabulary.is_irrelevant,
}
_SCHEME = Scheme("--column", _LABELS, _HEADINGS)
# Of several columns for one role, those whose headings match the earliest pattern count.
_PREFERRED = {
    "date": (".*(collect|sampl).*", "date", "(?!day).*"),
    "pool": ("pool.*",),
    "result": ("final.*",),
}
_ALONE = re.compile(r"(retests?|individual|single|alone|reflex|none|na|-+)?")  # in place of a pool
_NEW_SHEET = timedelta(hours=1)  # between two pools of one name
_FAR = timedelta(days=90)


@dataclass(frozen=True)
class History:
    """Past results, with an entry for each person in each pool that has a valid one.

    Args:
        people: Everybody's ids.
        dates: When each entry's sample was taken, as ``datetime64[D]``, (entries,).
        pools: Its pool, as a number that no other pool of that date has.
        members: Its person's place in ``people``; -1 for someone who has left.
        positive: Its pool's result.
        labels: If a file gave them: the date and name of each pool, by its number.
        reading: Lines that say what the file's columns were taken for.
    """

    people: Sequence[str]
    dates: Shaped[np.ndarray, " entries"]
    pools: Int[np.ndarray, " entries"]
    members: Int[np.ndarray, " entries"]
    positive: Bool[np.ndarray, " entries"]
    labels: Sequence[tuple[date, str]] = ()
    reading: tuple[str, ...] = ()


class _Entry(NamedTuple):
    path: Path  # with the name of its tab
    line: int
    taken: datetime
    pool: str
    sample: str
    member: int
    cell: str
    outcome: int


def read_history(
    path: PathLike,
    people: Sequence[str],
    *,
    ct_cutoff: float = 40.0,
    use_ct: bool = False,
    columns: Mapping[str, str] | None = None,
    worksheet: str | None = None,
    date_order: str | None = None,
) -> History:
    """Read a table of dates, pools, samples and results. ``docs/formats.md`` has the details.

    Args:
        path: The file. Of a workbook, every tab with such headings is read.
        people: All the ids, such as a roster's ``samples``.
        ct_cutoff: The highest Ct that is positive.
        use_ct: Read the Ct values even if the file also has calls.
        columns: Roles by heading or by a column's number, such as ``{"Final": "result"}``.
        worksheet: The one tab to read.
        date_order: ``"dmy"`` or ``"mdy"``, for a file whose dates can all be read either way.

    Returns:
        The history, without the pools that have no valid result.
    """
    roles, index, reading = columns or {}, Index(people, "sample"), []
    tables = read_tables(path, worksheet)
    parts = [x.split_header(lambda row: is_given(row, roles) or _is_header(row)) for x in tables]
    if all(header is None for header, _ in parts):
        parts = [(tables[0].rows[0], tables[0][1:])]  # for a message that says what is missing
    found = []
    for header, body in parts:
        if header is None:
            warn(body.path, "this tab has no headings of a history, so was not read")
        elif (body := without_totals(outcomes.with_absence(body))).rows:
            found.append((_columns(header, body, roles, index, use_ct), body))
            reading.append(f"{body.path}: {'; '.join(_SCHEME.describe(found[-1][0]))}")
    # The tabs share one order of day and month.
    written = [cell for of_tab, _ in found for cell in _filled(of_tab, "date")]
    lines = [line for _, body in found for line in body.lines]
    taken = iter(dates.moments(Table(Path(path), [], lines), written, date_order))
    entries = [x for tab in found for x in _entries(*tab, taken, index, ct_cutoff)]
    if any(vocabulary.number(x.cell) not in (None, 0, 1) for x in entries):
        reading[-1] += f"; {outcomes.ct_rule(ct_cutoff)}"
    _check_people_and_dates(Path(path), entries)

    pools = [*_pools(entries)]
    if invalid := [x[0] for x, outcome in pools if outcome == outcomes.MISSING]:
        names = [f"{x.pool or x.sample} of {x.taken.date()} ({x.cell or 'blank'})" for x in invalid]
        warn(Path(path), f"pool {some(names)} has no valid result, so is no evidence")
    kept = [
        (x.taken.toordinal() - date(1970, 1, 1).toordinal(), number, x.member, outcome)
        for number, (pool, outcome) in enumerate(pools)
        for x in pool
        if outcome != outcomes.MISSING
    ]
    days, numbers, members, results = np.array(kept, int).reshape(-1, 4).T
    labels = [(pool[0].taken.date(), pool[0].pool) for pool, _ in pools]
    positive = results == outcomes.POSITIVE
    return History(
        people, days.astype("datetime64[D]"), numbers, members, positive, labels, tuple(reading)
    )


def _is_header(row: Row) -> bool:
    return len({"date", "pool", "sample", "result", "ct"} & {*map(_SCHEME.role_of, row)}) > 2


def _columns(
    header: Row, body: Table, roles: Mapping[str, str], index: Index, use_ct: bool
) -> list[Column]:
    """No two of them have the same role."""
    if wide := [k for k, row in enumerate(body.rows) if len(row) > len(header)]:
        raise body.error(f"this row has more cells than the {len(header)} headings", wide[0])
    given = _SCHEME.given(body, header, roles)
    columns = _SCHEME.assign(header, body, given, [*map(_SCHEME.role_of, header)])
    cts, calls = (
        [x for x in with_role(columns, role) if any(x.cells)] for role in ("ct", "result")
    )
    by_ct = bool(cts) and (not calls or cts[0].given or (use_ct and not calls[0].given))
    for column in with_role(columns, "result" if by_ct else "ct") if cts or calls else ():
        column.role, column.given = IGNORED, True
    for role in ("date", "time", "pool", "sample", "result", "ct", "retest"):
        every = with_role(columns, role)
        best = [x for x in every if any(x.cells)] or every
        for pattern in _PREFERRED.get(role, ()):
            best = [x for x in best if re.fullmatch(pattern, x.word)] or best
        if role == "sample" and best:
            known = [sum(index.find(cell) is not None for cell in {*x.cells}) for x in best]
            best = [*itertools.compress(best, np.equal(known, max(known)))]
        if any(x.cells != best[0].cells for x in best):
            raise body.error(
                f"the {role} may be under any of {headings(best)}; name one with --column "
                f"HEADING={role}"
            )
        for column in every:
            column.role = role if column is best[0] else IGNORED
    for needed in ("date",), ("sample",), ("result", "ct"):
        if not with_role(columns, *needed):
            raise body.error(
                f"found no column of {needed[0]}s among {headings(columns)}; name it with "
                f"--column HEADING={needed[0]}"
            )
    if not with_role(columns, "pool"):
        warn(
            body.path,
            "with no column of pools, each row is a test of its own; see --column HEADING=pool",
        )
    warn_of_unknown(columns, body)
    return columns


def _cells(columns: list[Column], *roles: str) -> list[str]:
    """Those of the column with one of these roles; blanks if there is none."""
    found = with_role(columns, *roles)
    return found[0].cells if found else [""] * len(columns[0].cells)


def _filled(columns: list[Column], role: str) -> list[str]:
    """People write a date or a pool once, for the rows below it too."""
    cells: list[str] = _cells(columns, role)
    return list(itertools.accumulate(cells, lambda above, cell: cell or above, initial=""))[1:]


def _entries(
    columns: list[Column], body: Table, taken: Iterator[datetime], index: Index, cutoff: float
) -> Iterator[_Entry]:
    results, retests = _cells(columns, "result", "ct"), _cells(columns, "retest")
    values, own = (_outcomes(body, cells, cutoff) for cells in (results, retests))
    values[ruled_out(columns, body, Request())] = outcomes.MISSING
    if any(controls := _cells(columns, "control")):
        failed = np.array([not outcomes.amplified(x) for x in controls])
        values[failed & (values == outcomes.NEGATIVE)] = outcomes.MISSING
    written, pools, days = (
        _cells(columns, "pool"),
        _filled(columns, "pool"),
        _cells(columns, "date"),
    )
    absent, unwritten = [], []
    for row, (sample, time) in enumerate(
        zip(_cells(columns, "sample"), _cells(columns, "time"), strict=True)
    ):
        when, word = next(taken), vocabulary.word(results[row])
        if clock := time and dates.moment(time, needs_date=False):
            when = datetime.combine(when, clock.time())
        if not sample:
            raise body.error("this row has no sample", row)
        if any(written) and not written[row] and (not pools[row] or (days[row] and results[row])):
            raise body.error("this row has no pool; for a test of one sample, write 'alone'", row)
        member = index.find(sample)
        entry = _Entry(
            body.path,
            body.lines[row],
            when,
            pools[row],
            sample,
            -1 if member is None else member,
            results[row],
            values[row],
        )
        if word in vocabulary.NOT_SAMPLED:
            absent.append(f"{sample} ({entry.cell}, line {entry.line})")
        elif word in vocabulary.BLANK:
            unwritten += [entry.line] * bool(word)
            yield entry._replace(cell="")
        else:
            yield entry
        if vocabulary.word(retests[row]) not in vocabulary.BLANK | {"-"} or (
            retests[row] == "-" and "+" in retests
        ):
            yield entry._replace(pool="", cell=retests[row], outcome=own[row])
    if absent:
        warn(body.path, f"no sample of {some(absent)} was tested, so that row was left out")
    if unwritten:
        warn(body.path, f"the result on line {some(unwritten)} was read as a blank")


def _outcomes(body: Table, cells: list[str], cutoff: float) -> Int[np.ndarray, " rows"]:
    """A cell is a Ct or a word, and 1 is a word."""
    known = {cell: outcomes.of_word(cell) for cell in set(cells)}
    cells = ["positive" if known[x] == outcomes.POSITIVE else x for x in cells]
    return outcomes.from_ct(body, cells, cutoff, "missing", None)[0]


def _pools(entries: list[_Entry]) -> Iterator[tuple[list[_Entry], int]]:
    """Each pool's entries, and its outcome. A name that cannot be one pool's is split by time."""
    named = defaultdict(list)
    for entry in entries:
        alone = _ALONE.fullmatch(vocabulary.word(entry.pool))
        named[entry.taken.date(), entry if alone else pool_key(entry.pool)].append(entry)
    for group in named.values():
        parts = [group]
        if len(_people(group)) < len(group) or len({x.outcome for x in group if x.cell}) > 1:
            group.sort(key=lambda x: x.taken)
            starts = [
                k for k in range(1, len(group)) if group[k].taken - group[k - 1].taken >= _NEW_SHEET
            ]
            parts = [group[a:b] for a, b in itertools.pairwise([0, *starts, len(group)])]
        for part in parts:
            first, *others = [x for x in part if x.cell] or part
            if odd := next((x for x in others if x.outcome != first.outcome), None):
                raise error(
                    odd.path,
                    f"pool {odd.pool} has two results on one date: {odd.cell} here, and "
                    f"{first.cell} "
                    f"on line {first.line}; give two pools different names, or times",
                    odd.line,
                )
            if len(distinct := _people([first, *part])) < len(part):
                warn(
                    first.path,
                    f"pool {first.pool} of {first.taken.date()} lists a sample twice; if that is a "
                    "retest, give it another name or a time",
                )
            yield distinct, first.outcome


def _people(entries: list[_Entry]) -> list[_Entry]:
    """Each person's first."""
    found: dict[int | str, _Entry] = {}
    for entry in entries:
        found.setdefault(entry.sample if entry.member < 0 else entry.member, entry)
    return [*found.values()]


def _check_people_and_dates(path: Path, entries: list[_Entry]) -> None:
    if unknown := _people([x for x in entries if x.member < 0]):
        names = some([f"{x.sample} (line {x.line})" for x in unknown])
        if all(x.member < 0 for x in entries):
            raise error(
                path, f"none of the samples {names} is on the roster; see --column HEADING=sample"
            )
        warn(
            path,
            f"sample {names} is not on the roster, so is taken to have left; correct it if it is a "
            "typo",
        )
    counts = Counter(x.taken.date() for x in entries)
    days = sorted(counts, key=counts.__getitem__)[:-1]  # the busiest is no typo
    if far := [x for x in days if all(abs(x - other) > _FAR for other in counts if other != x)]:
        lines = some([x.line for x in entries if x.taken.date() in far])
        warn(path, f"the date {some(far)} (line {lines}) is far from all others; is it a typo?")
