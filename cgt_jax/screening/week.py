"""Days of the week. Day 0 of a simulation is a Monday."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError

Days: TypeAlias = str | Sequence[int]
"""Such as ``"mon-fri"`` or ``"mon,thu"``; or numbers, with 0 for Monday."""

EVERY_DAY = tuple(range(7))
_NAMES = "mon", "tue", "wed", "thu", "fri", "sat", "sun"


def checked_days(days: Days, name: str = "days") -> tuple[int, ...]:
    """Their numbers, in order."""
    if not isinstance(days, str):
        numbers = set(checks.integers(name, list(days), 0, 6).tolist()) if len(days) else set()
    else:
        numbers = set()
        for part in days.casefold().split(","):
            ends = [word.strip()[:3] for word in part.split("-")]
            if len(ends) > 2 or not set(ends) <= set(_NAMES):
                raise UsageError(f"{name} takes days such as mon-fri or mon,thu; got {days!r}")
            first, last = _NAMES.index(ends[0]), _NAMES.index(ends[-1])
            numbers |= {(first + k) % 7 for k in range((last - first) % 7 + 1)}
    if not numbers:
        raise UsageError(f"{name} must name at least one day")
    return tuple(sorted(numbers))


def week_of(days: Days) -> Bool[np.ndarray, " 7"]:
    return np.isin(EVERY_DAY, checked_days(days))
