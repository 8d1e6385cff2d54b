"""Reading who meets whom."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cgt_jax.base import checks
from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some
from cgt_jax.io.lab.ids import Index, natural_order
from cgt_jax.io.tables.files import PathLike, read_bytes, without_gzip
from cgt_jax.io.tables.roles import without_totals
from cgt_jax.io.tables.text import Row, Table, read_table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TIME = re.compile(r"t|time(stamp)?|date(time)?")
_WEIGHT = re.compile(r"w|weights?|count|duration\w*|seconds|minutes|hours")
_REMARK = re.compile(r"(remark|note|comment)s?")
_MISSING = re.compile(r"(?i)n/a|nan|null|none|unknown|[-?]+|#[a-z/0]+[!?]?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PERSON = re.compile(
    r"[ijab]|from|to|(source|target|id|node|person|contact|sample|student|pupil|employee)(id)?[12abij]?"
)


@dataclass(frozen=True)
class Contacts:
    """Pairs of people who meet.

    Args:
        people: The ids, in the order of the people's numbers.
        pairs: Each contact once, as two numbers, (contacts, 2).
        weights: How much each pair meets, in any unit, (contacts,).
        notes: What the reader assumed.
    """

    people: Sequence[str]
    pairs: Int[np.ndarray, "contacts 2"]
    weights: Float[np.ndarray, " contacts"]
    notes: tuple[str, ...] = ()

    def hazards(self, mean: float) -> csr_array:
        """Hazards for ``screening.Epidemic``, in proportion to the weights and equal both ways.

        Args:
            mean: The daily hazard from an infectious contact of the mean weight.

        Returns:
            A SciPy CSR array, (people, people).
        """
        from scipy.sparse import csr_array

        mean = checks.real("mean", mean, lambda x: (x >= 0) & (x < np.inf), "a hazard, from 0 up")
        values = np.tile(mean * self.weights / self.weights.mean(), 2)
        places = self.pairs.T.ravel(), self.pairs[:, ::-1].T.ravel()
        return csr_array((values, places), shape=(len(self.people),) * 2)


class _Layout(NamedTuple):
    people: tuple[int, int]
    weight: int | None = None
    is_log: bool = False


def read_contacts(path: PathLike, people: Sequence[str] | None = None) -> Contacts:
    """Read a table with two people on each row, and perhaps a weight or a time.

    Args:
        path: The file, which may be compressed with gzip. ``docs/formats.md`` lists its layouts.
        people: All the ids, such as a roster's ``samples``; by default those in the file, sorted.

    Returns:
        The contacts. In a log of times, a pair's weight is its number of rows.
    """
    path = Path(path)
    table = read_table(path, without_gzip(path, read_bytes(path)), role="roster")
    table = without_totals(table)
    if not table.rows:
        raise table.error("there are no contacts")
    mentions = Counter(cell for row in table.rows for cell in row)
    table = table.without_title(lambda cell: cell.isdigit() or mentions[cell] > 1)
    if _is_header(table, people):
        header, body = table.rows[0], table.only(k > 0 for k in range(len(table.rows)))
        layout, notes = _by_heading(table, header), []
    else:
        header, body, layout = table.rows[0], table, _by_content(table)
        notes = ["the contacts have no headings"]
    if not body.rows:
        raise body.error("there are no contacts under the headings")
    for row, cells in enumerate(body.rows):
        if len(cells) > len(header):
            raise body.error(f"this row has {len(cells)} cells, and the first {len(header)}", row)

    people, pairs = _numbered(body, layout, people)
    unique, first_rows, pair_of = np.unique(
        np.sort(pairs), return_index=True, return_inverse=True, axis=0
    )
    pair_of = pair_of.ravel()
    described = (
        f"{len(unique):,} pairs of the people in columns {some([k + 1 for k in layout.people])}"
    )
    if layout.is_log:
        weights = np.bincount(pair_of).astype(float)
        notes.append(f"the contacts are a log of times: {described}, weighted by their rows")
    else:
        given = _weights(body, layout.weight)
        weights = given[first_rows]
        if (differing := np.flatnonzero(given != weights[pair_of])).size:
            line = body.lines[first_rows[pair_of[differing[0]]]]
            raise body.error(f"this pair has another weight on line {line}", int(differing[0]))
        how = "all alike" if layout.weight is None else f"weighted by column {layout.weight + 1}"
        notes.append(f"the contacts are {described}, {how}")
        if len(unique) < len(pairs):
            notes.append("a pair that is listed again, either way round, counts once")
    if alone := [people[k] for k in np.setdiff1d(np.arange(len(people)), unique)]:
        notes.append(f"no contact is listed for {some(alone)}")
    return Contacts(people, unique, weights, tuple(notes))


def _is_header(table: Table, people: Sequence[str] | None) -> bool:
    first, below = table.rows[0], {cell for row in table.rows[1:] for cell in row}
    if any(vocabulary.number(cell) is not None for cell in first):
        return False
    if below.union(people or ()) & set(first):
        return False
    words = [vocabulary.word(cell) for cell in first]
    is_known = any(x.fullmatch(word) for word in words for x in (_TIME, _WEIGHT, _PERSON))
    is_known |= any(map(vocabulary.heads_families, first))
    numbers_below = all(re.search(r"\d", cell) for cell in below if cell)
    return is_known or (numbers_below and not re.search(r"\d", "".join(first)))


def _by_heading(table: Table, header: Row) -> _Layout:
    words = [vocabulary.word(cell) for cell in header]
    times, weights, persons, remarks = (
        [k for k, word in enumerate(words) if pattern.fullmatch(word)]
        for pattern in (_TIME, _WEIGHT, _PERSON, _REMARK)
    )
    others = [k for k, word in enumerate(words) if word and k not in (*times, *weights, *remarks)]
    if len(persons) < 2 and (groups := [*filter(vocabulary.heads_families, header)]):
        raise table.error(
            f"the column {groups[0]!r} holds groups and not people, so this is a roster; a list of "
            "contacts has two people on each row",
            0,
        )
    if len(others) != 2 and len(persons) == 2:
        unknown = some([repr(header[k]) for k in others if k not in persons])
        raise table.error(
            f"the column {unknown} is unknown. Head it 'weight' if more of it means more contact, "
            "or 'time' if it dates a contact; otherwise remove it",
            0,
        )
    if len(others) != 2 or len(times) + len(weights) > 1:
        raise table.error(
            "expected two columns of people, and at most one more headed 'weight' or 'time'; the "
            f"headings are {some(header)}",
            0,
        )
    return _Layout((others[0], others[1]), next(iter(weights), None), bool(times))


def _by_content(table: Table) -> _Layout:
    """Without headings, three columns are ``time i j`` or ``i j weight``. People are in both."""
    if table.width == 2:
        return _Layout((0, 1))
    first, second, third = ({*table.column(k)} for k in range(3))
    early, late = (len(a & b) / len(a | b) for a, b in ((first, second), (second, third)))
    times = [vocabulary.number(cell) for cell in table.column(0)]
    in_order = all(a is not None and b is not None and a <= b for a, b in itertools.pairwise(times))
    pairs_repeat = len({row[1:3] for row in table.rows}) < len(table.rows)
    if table.width == 3 and early > 2 * late:
        return _Layout((0, 1), weight=2)
    if table.width >= 3 and in_order and pairs_repeat and late > 10 * early:
        return _Layout((1, 2), is_log=True)
    raise table.error(
        "it is not clear which two columns hold the people; add a first line of headings, such "
        "as 'i j', 'i j weight' or 'time i j'"
    )


def _numbered(
    body: Table, layout: _Layout, people: Sequence[str] | None
) -> tuple[Sequence[str], Int[np.ndarray, "rows 2"]]:
    """The ids, and the numbers of each row's two people."""
    named = [*zip(*(body.column(k) for k in layout.people), strict=True)]
    ids = {name for pair in named for name in pair if name}
    if people is None:
        people = sorted(ids, key=natural_order)
        _check_ids(body, named, people)
    index = Index(people, "sample")
    numbers = {name: index.find(name) for name in ids}
    for row, (first, second) in enumerate(named):
        if not (first and second):
            raise body.error("a contact needs two people", row)
        if unknown := [name for name in (first, second) if numbers[name] is None]:
            others = sum(number is None for number in numbers.values()) - 1
            more = f", nor are {others:,} more" if others else ""
            raise body.error(f"{unknown[0]} is not in the roster{more}", row)
        if numbers[first] == numbers[second]:
            raise body.error(f"{first} cannot be their own contact", row)
    return people, np.array([(numbers[first], numbers[second]) for first, second in named])


def _check_ids(body: Table, named: Sequence[tuple[str, ...]], people: Sequence[str]) -> None:
    """Without a roster, a placeholder or a second spelling would count as one more person."""
    spellings: dict[str | float, str] = {}
    for name in people:
        number = vocabulary.number(name)
        first = spellings.setdefault(name.casefold() if number is None else number, name)
        if _MISSING.fullmatch(name):
            problem = f"{name!r} looks like a missing id; remove this row"
        elif first != name and not (first.isdigit() and name.isdigit()):  # 007 is not 7
            problem = f"{first} and {name} may be one person; spell them alike"
        else:
            continue
        row = next(k for k, pair in enumerate(named) if name in pair)
        raise body.error(f"{problem}, or give a roster that lists {name}", row)


def _weights(body: Table, column: int | None) -> Float[np.ndarray, " rows"]:
    if column is None:
        return np.ones(len(body.rows))
    cells = body.column(column)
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
