"""Dates and times as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from dateutil import parser

from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import InputError
from cgt_jax.tables.text import Table

_ORDERS = {"dmy": True, "mdy": False}  # whether the day comes first
_NUMERIC = re.compile(r"(?<![\d:./-])(\d\d?)[./-] ?(\d\d?)[./-] ?\d\d")
_SERIAL_ZERO, _SERIALS = datetime(1899, 12, 30), (30_000, 80_000)  # a spreadsheet's count of days
_DEFAULTS = datetime(2000, 1, 1), datetime(2004, 3, 3)  # a part that is missing makes them differ


def moment(cell: str, day_first: bool = False, needs_date: bool = True) -> datetime | None:
    """``None`` if the cell is no date; or, unless it ``needs_date``, no time of day either."""
    number = vocabulary.number(cell)
    if number is not None and _SERIALS[0] < number < _SERIALS[1]:
        return _SERIAL_ZERO + timedelta(number)
    if number is None or len(cell) == len("20270302"):
        day_first &= _NUMERIC.search(cell) is not None
        with contextlib.suppress(ValueError, OverflowError):
            first, second = (
                parser.parse(cell[:60], dayfirst=day_first, ignoretz=True, default=x)
                for x in _DEFAULTS
            )
            return first if first == second or not needs_date else None
    return None


def moments(body: Table, cells: Sequence[str], order: str | None) -> list[datetime]:
    """Each row's date. One that can be read either way follows the file's others, or ``order``."""
    if order is not None and order not in _ORDERS:
        raise InputError(f"the order of dates must be 'dmy' or 'mdy', got {order!r}")
    distinct = [*dict.fromkeys(cells)]
    numeric = {x: (int(at[1]), int(at[2])) for x in distinct if (at := _NUMERIC.search(x))}
    shown = {first > 12: x for x, (first, second) in numeric.items() if max(first, second) > 12}
    day_first = _ORDERS[order] if order else next(iter(shown), None)
    if day_first is None:
        if unclear := [x for x, (first, second) in numeric.items() if first != second]:
            raise body.error(
                f"the date {unclear[0]!r} can be read two ways; pass --date-order dmy if the day "
                "comes first, or --date-order mdy",
                cells.index(unclear[0]),
            )
    elif odd := shown.get(not day_first):
        other = f"--date-order {order}" if order else repr(shown[day_first])
        raise body.error(
            f"{odd!r} has day and month in another order than {other}", cells.index(odd)
        )
    found = {}
    for cell in distinct:
        if (parsed := moment(cell, bool(day_first))) is None:
            raise body.error(f"{cell!r} is no date like 2027-03-02", cells.index(cell))
        found[cell] = parsed
    return [found[cell] for cell in cells]
