"""Turning result words and Ct values into positive, negative or no evidence."""

import re
from collections.abc import Sequence

import numpy as np

from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import some, warn
from cgt_jax.tables.text import Table

POSITIVE = 1
NEGATIVE = 0
MISSING = -1
_MAX_CT = 60
LAST_CYCLES = (40, 45, 50)
"""Where runs end, which many labs write for a well that did not amplify."""


def of_word(cell: str) -> int | None:
    """What a qualitative result means, or ``None`` if it is not one."""
    word = vocabulary.word(cell)
    if word in vocabulary.POSITIVE:
        return POSITIVE
    if word in vocabulary.NEGATIVE or word in vocabulary.NO_CT:
        return NEGATIVE
    return MISSING if word in vocabulary.BLANK or word in vocabulary.INVALID else None


def with_absence(table: Table) -> Table:
    """``Absent`` is someone who gave no sample, unless the file also calls results ``present``."""
    words = {x: vocabulary.word(x) for row in table.rows for x in row if "sen" in x.casefold()}
    if "present" not in words.values():
        return table
    # A column of attendance says nothing of a column that has words of its own for a negative.
    own = {k for row in table.rows for k, x in enumerate(row) if x.casefold().startswith("neg")}
    rows = [
        tuple(
            "absence" if words.get(x) == "absent" and k not in own else x for k, x in enumerate(row)
        )
        for row in table.rows
    ]
    return Table(table.path, rows, table.lines)


def amplified(
    cell: str, cutoff: float | None = None, undetected: float | None = None
) -> bool | None:
    """Whether a Ct or a result word shows amplification; ``None`` if it is invalid or unknown."""
    if (ct := vocabulary.number(cell)) is not None:
        return 0 < ct <= (cutoff or np.inf) and ct != undetected
    if vocabulary.word(cell) in vocabulary.BLANK or cell.startswith((">", "\u2265")):
        return False
    return {POSITIVE: True, NEGATIVE: False}.get(of_word(cell))  # type: ignore[arg-type]


def is_value(cell: str) -> bool:
    return of_word(cell) is not None or vocabulary.number(cell.lstrip("> ")) is not None


def look_like_ct(cells: Sequence[str]) -> bool:
    """Whether values under no telling heading can only be Ct values."""
    numbers = [x for x in map(vocabulary.number, cells) if x not in (None, 0, 1)]
    marked = any(vocabulary.word(cell) in vocabulary.NO_CT for cell in cells)
    plausible = bool(numbers) and all(x is not None and 5 <= x <= _MAX_CT for x in numbers)
    ones = any(vocabulary.word(cell) == "1" for cell in cells)
    return plausible and not ones and (marked or any(x and x % 1 for x in numbers))


def may_be_ct(cells: Sequence[str]) -> bool:
    """Whether a target's values are Ct values, and not calls."""
    numbers = [x for x in map(vocabulary.number, cells) if x is not None and x > 0]
    marked = any(vocabulary.word(cell) in vocabulary.NO_CT for cell in cells)
    return min(numbers) >= 5 if numbers else marked


def are_results(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    known = sum(of_word(cell) is not None for cell in filled)
    return known > 0.75 * len(filled) or look_like_ct(filled)


def from_words(table: Table, cells: Sequence[str]) -> np.ndarray:
    """The outcome of each row of ``table``."""
    outcomes = [of_word(cell) for cell in cells]
    if None in outcomes:
        row = outcomes.index(None)
        raise table.error(
            f"{cells[row]!r} is not a result; use 0 or 1, positive or negative, or invalid, "
            "or name a column of Ct values with --column HEADING=ct and pass --ct-cutoff",
            row,
        )
    return np.array(outcomes, np.int8)


def ct_rule(cutoff: float | None) -> str:
    limit = "any Ct above 0" if cutoff is None else f"a Ct above 0 and up to {cutoff:g}"
    return f"{limit} counts as positive (--ct-cutoff sets the limit)"


def from_ct(
    table: Table,
    cells: Sequence[str],
    cutoff: float | None,
    blank: str | None,
    undetected: float | None,
) -> tuple[np.ndarray, float | None]:
    """The outcome of each row of ``table``, and the Ct that stands for no amplification."""
    outcomes = np.full(len(cells), MISSING, np.int8)
    blanks = []
    clear = 0
    late = 0
    for row, cell in enumerate(cells):
        ct = vocabulary.number(cell)
        word = vocabulary.word(cell)
        if word in vocabulary.BLANK or ct == -1:  # RDML's mark for a missing Cq
            blanks.append(row)
        elif (
            ct == 0
            or (undetected and ct == undetected)
            or re.fullmatch(r"(>=?|\u2265)\s*\d\d([.,]\d+)?", cell)
        ):
            outcomes[row] = NEGATIVE
            clear = clear + 1
        elif ct is not None:
            if ct < 0 or (ct > _MAX_CT and cutoff is None):
                raise table.error(f"{cell} is not a Ct value, which is from 0 to {_MAX_CT}", row)
            outcomes[row] = POSITIVE if cutoff is None or ct <= cutoff else NEGATIVE
            late += outcomes[row] == NEGATIVE
        elif (outcome := of_word(cell)) is not None:
            outcomes[row] = outcome
            clear = clear + (outcome == NEGATIVE)
        else:
            raise table.error(f"{cell!r} is not a Ct value, Undetermined or invalid", row)

    if blank is None and len(blanks) == len(cells):
        raise table.error("every Ct is blank; if all pools are negative, pass --blank-ct negative")
    # Where nothing else marks the negatives, the blanks must be doing it.
    negative = blank == "negative" or (blank is None and not clear and len(blanks) > late)
    if blanks and negative:
        outcomes[blanks] = NEGATIVE
    if cutoff is None and (outcomes == POSITIVE).any() and not (outcomes == NEGATIVE).any():
        raise table.error(
            "every pool has a Ct value and none is clearly negative (0, Undetermined or No Ct); "
            "pass --ct-cutoff with the highest Ct that counts as positive"
        )
    if blanks and blank is None:
        taken, other = ("negative", "missing") if negative else ("missing", "negative")
        lines = some([table.lines[row] for row in blanks])
        warn(
            table.path,
            f"a blank or NaN Ct (line {lines}) was read as {taken}; "
            f"pass --blank-ct {other} if it means {other}",
        )
    numbers = np.array([vocabulary.number(cell) or 0 for cell in cells])
    last = numbers == numbers.max(initial=0)
    if (
        undetected is None
        and (outcomes[last] == POSITIVE).sum() > 1
        and numbers.max() in LAST_CYCLES
    ):
        undetected = float(numbers.max())
        outcomes[last] = NEGATIVE
        warn(
            table.path,
            f"{last.sum()} wells have a Ct of exactly {undetected:g}, which was read as not "
            f"detected; pass --undetected-ct {undetected:g} if so, or 0 if they amplified",
        )
    return outcomes, undetected
