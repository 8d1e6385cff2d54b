"""Matching the ids of one file with those of another. Ids are text: sample ``007`` is not ``7``."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Int

from cgt_jax.tables.text import Table
from cgt_jax.tables.vocabulary import without_prefix


def natural_order(name: str) -> tuple[tuple[int, str], ...]:
    """A sort key that puts ``P2`` before ``P10``."""
    parts = re.split(r"(\d+)", name)
    keys = [(len(p.lstrip("0")), p.lstrip("0")) if k % 2 else (0, p) for k, p in enumerate(parts)]
    return (*keys, (0, name))


def natural_sort(names: Sequence[str]) -> Int[np.ndarray, " names"]:
    """The indices that put ids in ``natural_order``; quickly, if they are one prefix and a
    number.
    """
    prefix = re.split(r"\d", names[0])[0] if names else ""
    if all(map(re.compile(re.escape(prefix) + "[0-9]{1,18}").fullmatch, names)):
        numbers = np.fromiter((int(name[len(prefix) :]) for name in names), np.int64, len(names))
        order = np.argsort(numbers)
        if np.diff(numbers[order]).all():
            return order
    return np.array(sorted(range(len(names)), key=lambda k: natural_order(names[k])), int)


def is_well(name: str) -> bool:
    """Whether a name is a position on a plate, such as ``B7`` or ``B07``."""
    return re.fullmatch(r"[A-Pa-p]\d\d?", name) is not None


def check_unique(table: Table, ids: Sequence[str], unit: str) -> None:
    """Require an id on each row of ``table``, and no id twice."""
    seen: dict[str, int] = {}
    for row, name in enumerate(ids):
        if not name:
            raise table.error(f"this row has no {unit} id", row)
        if (first := seen.setdefault(name, row)) != row:
            raise table.error(f"{unit} {name} is also on line {table.lines[first]}", row)


class Index:
    """The pools or the samples of a design, to look ids up in.

    An id that is not there as written may differ in letter case, or by a word such as ``Pool``
    before its number, as long as that leaves one match. A pool's number may also have leading
    zeros, as a well's may, or be saved as a float.
    """

    def __init__(
        self,
        names: Sequence[str],
        unit: str,
        first_id: int | None = None,
        wells: Sequence[str] = (),
    ) -> None:
        self.names = names
        self.unit = unit
        self.wells = wells
        self._shift = 0
        if first_id is not None and self.start is not None:
            self._shift = self.start - first_id
        self._exact = {name: index for index, name in enumerate(names)}

    @cached_property
    def start(self) -> int | None:
        """0 or 1 if the ids simply count up from there."""
        for start in (0, 1):
            if all(name == str(k) for k, name in enumerate(self.names, start)):
                return start
        return None

    def find(self, name: str) -> int | None:
        if self._shift:
            digits = without_prefix(name) or name
            return self._exact.get(str(int(digits) + self._shift)) if _is_count(digits) else None
        if name in self._exact:
            return self._exact[name]
        for key, table in self._loose:
            if (index := table.get(key(name))) is not None:
                return index
        return None

    def locate(self, name: str, plate: str = "", by_well: bool = False) -> int | None:
        """``find``, for a pool that may be named by its well, or numbered within its plate."""
        plates = self._by_well if by_well and self.wells else self._by_plate
        if not (by_well and self.wells) and (place := self.find(name)) is not None:
            return place
        if len(plates) == 1 and (not plate or by_well):
            index, places = next(iter(plates.values()))
        elif plate_key(plate) in plates:
            index, places = plates[plate_key(plate)]
        else:
            return None
        return None if (k := index.find(name)) is None else places[k]

    def knows(self, name: str) -> bool:
        """Whether an id or a well is a pool's, on any plate."""
        plates = (*self._by_plate.values(), *self._by_well.values())
        return any(x.find(name) is not None for x in (self, *(index for index, _ in plates)))

    @property
    def has_plates(self) -> bool:
        return max(len(self._by_plate), len(self._by_well)) > 1

    @property
    def has_wells(self) -> bool:
        return bool(self.wells) or all(is_well(x.rpartition(":")[2]) for x in self.names)

    @cached_property
    def _by_plate(self) -> dict[str, tuple[Index, list[int]]]:
        return _plates(self.names) if all(":" in name for name in self.names) else {}

    @cached_property
    def _by_well(self) -> dict[str, tuple[Index, list[int]]]:
        return _plates(self.wells)

    def unknown(self, name: str, ids: Sequence[str]) -> str:
        """What to say about an id that was not found among those of a file."""
        message = f"{self.unit} {name} is not in the design"
        span = f"{self.names[0]} to {self.names[-1]}"
        if self.start is not None and name in ("0", str(len(self.names))) and not self._shift:
            return (
                f"{message}, whose {self.unit}s are {span}; if this file counts from "
                f"{1 - self.start}, pass --first-id {1 - self.start}"
            )
        if all(self.find(other) is None for other in ids):
            return f"{message}, nor is any other here; the design's {self.unit}s are {span}"
        return message

    @cached_property
    def _loose(self) -> list[tuple[Callable[[str], str], dict[str, int | None]]]:
        bare = pool_key if self.unit == "pool" else _number_of
        tables = []
        for key in (lambda name: " ".join(name.casefold().split()), bare):
            table: dict[str, int | None] = {}
            for index, name in enumerate(self.names):
                table[key(name)] = None if key(name) in table else index
            tables.append((key, table))
        return tables


def _number_of(name: str) -> str:
    digits = without_prefix(name)
    return name if digits is None else digits.lstrip("0") or "0"


def pool_key(name: str) -> str:
    """``Pool 1``, ``01`` and ``1.0`` are one pool, as are ``b07`` and ``B7``."""
    if is_well(name):
        return f"{name[0].upper()}{int(name[1:])}"
    number = re.fullmatch(r"(\d+)([.,]0+)?", name)
    return (number[1].lstrip("0") or "0") if number else _number_of(name).casefold()


def on_plate(plate: str, name: str) -> str:
    """The id of a well or a pool that several plates have."""
    return f"{plate}:{name}" if plate and name else name


def _plates(names: Sequence[str]) -> dict[str, tuple[Index, list[int]]]:
    """For each plate, the ids on it and their places among all."""
    groups: dict[str, dict[str, int]] = {}
    for place, name in enumerate(names):
        plate, _, well = name.rpartition(":")
        groups.setdefault(plate, {})[well] = place
    keys = [*map(plate_key, groups)]
    return {
        key: (Index([*places], "pool"), [*places.values()])
        for key, places in zip(keys, groups.values(), strict=True)
        if keys.count(key) == 1
    }


def plate_key(plate: str) -> str:
    """``Destination 2``, ``Plate 2`` and ``2`` are one plate."""
    return re.sub(r"^(destination|dest|plate|[\W_])*0*(?=\d+$)", "", plate.casefold())


def _is_count(text: str) -> bool:
    return re.fullmatch(r"[0-9]{1,12}", text) is not None
