"""Deciding whether a design's rows are pools or samples."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import InputError
from cgt_jax.io.lab.sheet import Sheet

ROWS = ("pools", "samples")
FLAG = "pass --rows pools or --rows samples to say what each row starts with or stands for"


class Readings(NamedTuple):
    """The ways to read a file, the likelier first. With ``tie``, neither is likelier."""

    sheets: list[Callable[[], Sheet]]
    tie: InputError | None = None
    roles: Sequence[str] = ()
    """What the columns were taken for."""


def orient(
    build: Callable[..., Sheet], shape: Sequence[int], rows: str | None, tie: InputError
) -> Readings:
    """Take the rows as told, or else as whichever leaves fewer pools than samples."""
    if rows is not None:
        return Readings([functools.partial(build, rows, ())])
    order = ROWS if shape[0] <= shape[1] else ROWS[::-1]
    note = "the design's rows were taken to be {}, as it does not say (--rows sets this)"
    sheets: list[Callable[[], Sheet]] = [
        functools.partial(build, kind, (note.format(kind),)) for kind in order
    ]
    return Readings(sheets, tie if shape[0] == shape[1] else None)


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
