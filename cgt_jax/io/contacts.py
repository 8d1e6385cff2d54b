"""Reading who meets whom."""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.ids import Index, natural_order
from cgt_jax.io.roles import (
    IGNORED,
    UNKNOWN,
    Column,
    Scheme,
    headings,
    is_given,
    with_role,
    without_totals,
)
from cgt_jax.tables import dates, vocabulary
from cgt_jax.tables.files import PathLike, check_shape, error, read_bytes, some, warn, without_gzip
from cgt_jax.tables.text import Row, Table, read_table

_FLAG = "--contacts-column"
_LABELS = {
    "person": "people from",
    "weight": "weights from",
    "duration": "durations, which add up, from",
    "time": "times from",
    "end": "their ends from",
    "distance": "distances from",
}
_WHO = "source|target|id|node|person|contact|sample|student|pupil|employee|user|ind|participant|tag"
_HEADINGS = {
    "time": r"t|time(stamp|step)?|date(time)?|day|start(time)?|onset",
    "end": r"end(time)?|terminus",
    "weight": r"w|weights?",
    "duration": r"count|length|(contact)?duration\w*|seconds|minutes|hours|mins?|secs?",
    "distance": r"dist(ance)?(in)?(c?m|met(er|re)s)?",
    "person": rf"[ijab]|from|to|ego|alter|tail|head|(from|to)?({_WHO})(id)?[12abij]?",
    IGNORED: r"((remark|note|comment)s?|edgeid|(onset|terminus)censored)?",
}
_SCHEME = Scheme(_FLAG, _LABELS, _HEADINGS, displaced=UNKNOWN)
# The weight of an ordinary contact, by the heading of the amounts. Otherwise it is 60 minutes or
# records.
_ORDINARY = {r"w|weights?": 1.0, r".*(hours|hrs)": 1.0, r".*sec(ond)?s?": 3600.0}
_RISING = 4  # rows, from which numbers that only rise are more like times than weights

_MISSING = re.compile(r"(?i)n/?a|nan|null|none|unknown|[-?]+|#[a-z/0]+[!?]?")
_NOBODY = re.compile(r"-\d+")  # as a scan that found nobody is logged
_CODE = re.compile(r"0|9+[89]|88+|77+")  # as surveys mark an unknown person
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(rb"(?m)^(%|# [^,;\n]*$).*")
_ATTRIBUTES = re.compile(rb"(?m) \{(?:.*'weight': ([^,}]+))?.*\}\r?$")  # as NetworkX writes them


def _columns(
    table: Table, people: Sequence[str] | None, roles: Mapping[str, str]
) -> tuple[list[Column], Table]:
    """The columns, of which exactly two hold people; and the rows under any headings."""
    headed = is_given(table.rows[0], roles) or _is_header(table, people)
    header = table.rows[0] if headed else tuple(str(k + 1) for k in range(len(table.rows[0])))
    body = table[headed:]
    if not body.rows:
        raise body.error("there are no contacts under the headings")
    for row, cells in enumerate(body.rows):
        if len(cells) > len(header):
            raise body.error(f"this row has {len(cells)} cells, and the first {len(header)}", row)
    given = _SCHEME.given(table, header, roles)
    guesses = _by_heading(header) if headed else _by_content(table, given)
    columns = _SCHEME.assign(header, body, given, guesses)
    _settle_people(columns, table)
    amounts = with_role(columns, "weight", "duration")
    if len(amounts) > 1:
        raise table.error(
            f"one of {headings(amounts)} is the weight; pass {_FLAG} HEADING=ignore", 0
        )
    if headed and (unknown := with_role(columns, UNKNOWN)):
        warn(
            table.path,
            f"the column {headings(unknown)} was not used; if more of it means more contact, pass "
            f"{_FLAG} HEADING=duration, or =weight if a pair has only one",
        )
    return columns, body


def _numbered_pair(header: Row) -> list[int]:
    """The first two headings like ``p1`` and ``p2``, or ``user_a`` and ``user_b``."""
    words = [vocabulary.word(heading) for heading in header]
    for (k, first), (j, second) in itertools.combinations(enumerate(words), 2):
        if first[:-1] == second[:-1] != "" and first[-1] + second[-1] in ("12", "ab", "ij"):
            return [k, j]
    return []


def _is_header(table: Table, people: Sequence[str] | None) -> bool:
    first = table.rows[0]
    below = {cell for row in table.rows[1:] for cell in row}
    if any(vocabulary.number(cell) is not None for cell in first):
        return False
    if below.union(people or ()) & set(first):
        return False
    # P1 and P2 are people if P3 is.
    stems = {re.sub(r"\d+$", "", cell) for cell in below}
    is_pair = any(first[k][:-1] not in stems for k in _numbered_pair(first))
    is_known = any(_SCHEME.role_of(cell) not in (UNKNOWN, IGNORED) for cell in first)
    is_known |= any(map(vocabulary.heads_families, first))
    is_known |= any(vocabulary.word(cell) in ("name", "contacts", "friends") for cell in first)
    numbers_below = all(re.search(r"\d", cell) for cell in below if cell)
    only_numbers = bool(below) and all(
        vocabulary.number(cell) is not None for cell in below if cell
    )
    return (
        is_pair
        or is_known
        or only_numbers
        or (numbers_below and not re.search(r"\d", "".join(first)))
    )


def _by_heading(header: Row) -> list[str]:
    roles = [*map(_SCHEME.role_of, header)]
    if roles.count("person") < 2:
        for k in _numbered_pair(header):
            roles[k] = "person"
    return roles


def _settle_people(columns: list[Column], table: Table) -> None:
    if len(with_role(columns, "person")) == 2:
        return
    candidates = with_role(columns, "person", UNKNOWN)
    if groups := [
        x.heading for x in candidates if not x.given and vocabulary.heads_families(x.heading)
    ]:
        raise table.error(
            f"the column {groups[0]!r} holds groups and not people, so this is a roster; a list of "
            "contacts has two people on each row",
            0,
        )
    if len(candidates) != 2:
        raise table.error(
            f"expected two columns of people among {some([x.heading for x in columns])}; pass "
            f"{_FLAG} HEADING=person for each",
            0,
        )
    for column in candidates:
        column.role = "person"


def _by_content(table: Table, given: Mapping[int, str]) -> list[str]:
    """Without headings, three columns are ``time i j`` or ``i j weight``. People are in both."""
    width = len(table.rows[0])
    if width - len(given) + [*given.values()].count("person") == 2 or "person" in given.values():
        return [UNKNOWN] * width
    if width == 3 and all(
        dates.moment(x) and vocabulary.number(x) is None for x in table.column(2)[:20]
    ):
        return ["person", "person", "time"]
    first, second, third = ({*table.column(k)} for k in range(3))
    early, late = (len(a & b) / len(a | b) for a, b in ((first, second), (second, third)))
    pairs_repeat = len({row[1:3] for row in table.rows}) < len(table.rows)
    may_be_times = len(table.rows) >= _RISING and len(third) > 2 and _rises(table.column(2))
    if width == 3 and early > 2 * late and not may_be_times:
        return ["person", "person", "weight"]
    if width >= 3 and _rises(table.column(0)) and pairs_repeat and late > 10 * early:
        return ["time", "person", "person", *[IGNORED] * (width - 3)]
    raise table.error(
        "it is not clear what the columns hold; add a first line of headings, such as 'i j', "
        f"'i j weight' or 'time i j', or name them by number, as in {_FLAG} 3=time"
    )


def _rises(cells: Sequence[str]) -> bool:
    numbers = map(vocabulary.number, cells)
    return all(a is not None and b is not None and a <= b for a, b in itertools.pairwise(numbers))


@dataclass(frozen=True)
class Contacts:
    """Pairs of people who meet.

    Args:
        people: The ids, in the order of the people's numbers.
        pairs: Each contact once, as two numbers, (contacts, 2).
        weights: How much each pair meets, in any unit, (contacts,).
        notes: What the reader assumed.
        ordinary: The weight of an ordinary contact: an hour, 60 records, or a weight of 1.
    """

    people: Sequence[str]
    pairs: Int[np.ndarray, "contacts 2"]
    weights: Float[np.ndarray, " contacts"]
    notes: tuple[str, ...] = ()
    ordinary: float = 1.0

    def hazards(self, mean: float | None = None, *, per_unit: float | None = None) -> csr_array:
        """Hazards for ``screening.Epidemic``, in proportion to the weights and equal both ways.

        Args:
            mean: The daily hazard from an infectious contact of the mean weight.
            per_unit: In its place, that for each unit of weight, such as a minute or a record. Only
                this one keeps its meaning from one file to another.

        Returns:
            A SciPy CSR array, (people, people).
        """
        if (mean is None) == (per_unit is None):
            raise UsageError("give either mean or per_unit")
        name, rate = ("mean", mean) if per_unit is None else ("per_unit", per_unit)
        rate = checks.real(name, rate, lambda x: (x >= 0) & (x < np.inf), "a hazard, from 0 up")
        values = rate * self.weights / (self.weights.mean() if per_unit is None else 1)
        places = self.pairs.T.ravel(), self.pairs[:, ::-1].T.ravel()
        return csr_array((np.tile(values, 2), places), shape=(len(self.people),) * 2)

    def chances(self, mean: float | None = None, *, per_unit: float | None = None) -> csr_array:
        """Chances for a ``ContactModel``: 1 - exp(-hazard), for hazards over a whole infection.

        Args:
            mean: As for ``hazards``.
            per_unit: Likewise.

        Returns:
            A SciPy CSR array, (people, people).
        """
        return -(-self.hazards(mean, per_unit=per_unit)).expm1()


def read_contacts(
    path: PathLike,
    people: Sequence[str] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    max_distance: float | None = None,
    ignore: Collection[str] = (),
) -> Contacts:
    """Read a table with two people on each row, and perhaps a weight, a time or a distance.

    Args:
        path: The file, which may be compressed with gzip. ``docs/formats.md`` lists its layouts.
        people: All the ids, such as a roster's ``samples``; by default those in the file, sorted.
        columns: Roles by heading or by a column's number, such as ``{"beta": "weight"}``.
        max_distance: The greatest distance at which a row counts, in the file's unit.
        ignore: Ids that stand for nobody, such as a survey's code for an unknown contact.

    Returns:
        The contacts. In a log of times, a pair's weight is its number of rows.
    """
    path = Path(path)
    table, declared = _table(path)
    found, body = _columns(table, people, columns or {})
    notes = [f"the contacts have {'; '.join(_SCHEME.describe(found))}"]
    named = [*zip(*(column.cells for column in with_role(found, "person")), strict=True)]
    people, pairs = _numbered(body, named, people or declared, ignore)
    counted = _are_contacts(body, pairs) & _are_near(body, found, max_distance)
    if not counted.any():
        raise body.error("no row is a contact between two people")
    amounts, times = with_role(found, "weight", "duration"), with_role(found, "time")
    body = body.only(counted)
    kept = {x: [*itertools.compress(x.cells, counted)] for x in found}
    weights = _weights(body, kept[amounts[0]]) if amounts else None
    if not amounts and times and (ends := with_role(found, "end")):
        weights = _spans(body, kept[times[-1]], kept[ends[0]])
    adds_up = bool(with_role(found, "duration", "time", "end"))
    when = np.unique(
        [*zip(*map(kept.get, times), strict=True)] or [""] * len(body.rows),
        return_inverse=True,
        axis=0,
    )[1]
    unique, weights = _by_pair(
        body, pairs[counted], weights, when.ravel() if adds_up else None, notes
    )
    unit = (
        amounts[0].word
        if with_role(amounts, "duration")
        else ""
        if adds_up and not amounts
        else "w"
    )
    ordinary = next((x for pattern, x in _ORDINARY.items() if re.fullmatch(pattern, unit)), 60.0)
    degrees = np.bincount(unique.ravel())
    if (
        _CODE.fullmatch(hub := people[int(degrees.argmax())])
        and degrees.max() > 2 * np.median(degrees) + 2
    ):
        warn(
            path,
            f"{hub} meets {degrees.max()} people; if it is a code for nobody, pass "
            f"--contacts-ignore {hub}",
        )
    notes.append(f"they are {len(unique):,} pairs of {len(people):,} people")
    if alone := [people[k] for k in np.setdiff1d(np.arange(len(people)), unique)]:
        notes.append(f"no contact is listed for {some(alone)}")
    return Contacts(people, unique, weights, tuple(notes), ordinary)


def _table(path: Path) -> tuple[Table, list[str] | None]:
    """Its rows; and everybody, if the file says how many there are."""
    data = without_gzip(path, read_bytes(path))
    is_matrix = data.lstrip(b"%").startswith(b"MatrixMarket")
    is_konect = re.match(rb"% a?sym \w+", data) is not None
    if is_matrix and b"coordinate" not in data.partition(b"\n")[0]:
        raise error(path, "a MatrixMarket file of contacts must be in coordinate form")
    if not data.startswith(b"PK") and b"\0" not in data[:4096]:
        data = _ATTRIBUTES.sub(lambda x: b" " + (x[1] or b""), _COMMENT.sub(b"", data))
    table = without_totals(read_table(path, data, role="roster"))
    if not table.rows:
        raise table.error("there are no contacts")
    if is_konect:
        header = ("i", "j", "count", "time") if table.width > 3 else ("i", "j", "weight")
        return Table(path, [header[: table.width], *table.rows], [1, *table.lines]), None
    if not is_matrix:
        mentions = Counter(cell for row in table.rows for cell in row)
        return table.without_title(lambda cell: cell.isdigit() or mentions[cell] > 1), None
    sizes = table.rows[0]
    if len(sizes) != 3 or not all(map(str.isdecimal, sizes)) or sizes[0] != sizes[1]:
        raise table.error("a matrix of contacts must be square", 0)
    check_shape(path, (int(sizes[0]),), len(table.rows))
    everybody = [str(k + 1) for k in range(int(sizes[0]))]
    return Table(
        path, [("i", "j", "weight")[: len(table.rows[-1])], *table.rows[1:]], table.lines
    ), everybody


def _numbered(
    body: Table,
    named: Sequence[tuple[str, ...]],
    people: Sequence[str] | None,
    ignore: Collection[str],
) -> tuple[Sequence[str], Int[np.ndarray, "rows 2"]]:
    """The ids, and the numbers of each row's two people. A mark for nobody gets -1."""
    ids = {name for pair in named for name in pair if name}
    nobody = {name for name in ids - set(people or ()) if _NOBODY.fullmatch(name)} | {*ignore}
    if people is None:
        people = sorted(ids - nobody, key=natural_order)
        _check_ids(body, named, people)
    index = Index(people, "sample")
    numbers = {name: -1 if name in nobody else index.find(name) for name in ids}
    for row, (first, second) in enumerate(named):
        if not (first and second):
            raise body.error("a contact needs two people", row)
        if unknown := [name for name in (first, second) if numbers[name] is None]:
            others = sum(number is None for number in numbers.values()) - 1
            more = f", nor are {others:,} more" if others else ""
            raise body.error(f"{unknown[0]} is not in the roster{more}", row)
    return people, np.array([(numbers[first], numbers[second]) for first, second in named])


def _are_contacts(body: Table, pairs: Int[np.ndarray, "rows 2"]) -> Bool[np.ndarray, " rows"]:
    nobody = (pairs < 0).any(1)
    own = (pairs[:, 0] == pairs[:, 1]) & ~nobody
    for flags, what in (
        (nobody, "has a negative id, or another that marks nobody"),
        (own, "is a contact with oneself"),
    ):
        if flags.any():
            lines = body.only(np.ravel(flags)).lines
            warn(body.path, f"line {some(lines)} {what}, so was left out")
    return ~(nobody | own)


def _are_near(body: Table, columns: list[Column], most: float | None) -> Bool[np.ndarray, " rows"]:
    """A distance is no weight: a row counts, or it does not."""
    distances = with_role(columns, "distance")
    if most is None:
        if distances:
            warn(body.path, "every row counts, whatever its distance; --max-distance sets a limit")
        return np.ones(len(body.rows), bool)
    if len(distances) != 1:
        raise body.error(
            f"--max-distance needs one column of distances; see {_FLAG} HEADING=distance"
        )
    numbers = [vocabulary.number(cell) for cell in distances[0].cells]
    if None in numbers:
        raise body.error("a distance must be a number", numbers.index(None))
    return np.array(numbers, float) <= most


def _by_pair(
    body: Table,
    pairs: Int[np.ndarray, "rows 2"],
    amounts: Float[np.ndarray, " rows"] | None,
    times: Int[np.ndarray, " rows"] | None,
    notes: list[str],
) -> tuple[Int[np.ndarray, "contacts 2"], Float[np.ndarray, " contacts"]]:
    """Each pair once. Meetings at ``times`` add up; a pair's one weight may only be repeated."""
    weights = np.ones(len(pairs)) if amounts is None else amounts
    unique, first_rows, pair_of = np.unique(
        np.sort(pairs), return_index=True, return_inverse=True, axis=0
    )
    pair_of = pair_of.ravel()
    if times is not None:
        meeting = np.unique(times * len(unique) + pair_of, return_inverse=True)[1]
        one, other = (np.bincount(meeting, weights * x)[meeting] for x in (pairs.T[::-1] > pairs.T))
        mutual = (one * other > 0) & (amounts is not None)
        if (twice := mutual & np.isclose(one, other)).any():
            notes.append("a meeting that is listed both ways round counts once")
        if (unequal := mutual & ~twice).any():
            warn(
                body.path,
                f"on line {some(body.only(unequal).lines)} both people list a meeting, of "
                "different lengths; they were added up",
            )
        notes.append(
            f"a pair's weight is {'the number' if amounts is None else 'the sum'} of its rows"
        )
        return unique, np.bincount(pair_of, weights / (1 + twice))
    if (differing := np.flatnonzero(weights != weights[first_rows][pair_of])).size:
        line = body.lines[first_rows[pair_of[differing[0]]]]
        raise body.error(
            f"this pair has another weight on line {line}; if they add up, pass "
            f"{_FLAG} HEADING=duration",
            int(differing[0]),
        )
    if len(unique) < len(pairs):
        notes.append("a pair that is listed again, either way round, counts once")
    return unique, weights[first_rows]


def _check_ids(body: Table, named: Sequence[tuple[str, ...]], people: Sequence[str]) -> None:
    """Without a roster, a placeholder or a second spelling would count as one more person."""
    spellings: dict[str | float, str] = {}
    for name in people:
        number = vocabulary.number(name)
        first = spellings.setdefault(
            name.casefold().rstrip(".") if number is None else number, name
        )
        if _MISSING.fullmatch(name):
            problem = f"{name!r} looks like a missing id; remove this row"
        elif re.search(r"[;|]", name):
            problem = f"{name!r} looks like a list; give each contact a row"
        elif first != name and not (first.isdigit() and name.isdigit()):  # 007 is not 7
            problem = f"{first} and {name} may be one person; spell them alike"
        else:
            continue
        row = next(k for k, pair in enumerate(named) if name in pair)
        raise body.error(f"{problem}, or give a roster that lists {name}", row)


def _spans(body: Table, starts: Sequence[str], ends: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """In minutes, unless the times are bare numbers."""

    @functools.cache
    def minutes(cell: str) -> float:
        if (number := vocabulary.number(cell)) is not None:
            return number
        moment = dates.moment(cell, needs_date=False)
        return math.nan if moment is None else (moment - moment.min).total_seconds() / 60

    spans = np.array([minutes(b) - minutes(a) for a, b in zip(starts, ends, strict=True)])
    if not (spans > 0).all():
        raise body.error(
            f"a meeting must end after it starts; see {_FLAG} HEADING=ignore",
            int(np.argmin(spans > 0)),
        )
    return spans


def _weights(body: Table, cells: Sequence[str]) -> Float[np.ndarray, " rows"]:
    weights = [vocabulary.number(cell) for cell in cells]
    for row, weight in enumerate(weights):
        if weight is None or not 0 < weight < math.inf:
            raise body.error(f"a weight must be a number above 0, got {cells[row]!r}", row)
    # 1,500 has a decimal comma only if some other weight can be read in no other way.
    unclear = [k for k, cell in enumerate(cells) if _THOUSANDS.fullmatch(cell)]
    decimal_marks = set("".join(cell for cell in cells if not _THOUSANDS.fullmatch(cell)))
    for row in unclear:
        mark = cells[row][-4]
        if mark not in decimal_marks and (mark == "," or "," in decimal_marks):
            raise body.error(
                f"the weight {cells[row]} may have a separator of thousands; write weights without "
                "one, and with a decimal point",
                row,
            )
    return np.array(weights)
