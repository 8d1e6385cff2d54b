"""Which pools a file of results can speak of, when the design has several rounds.

A list of the positive pools calls all others negative, and a plate's full export has a reading for
each empty well. Neither may clear a retest that had not been run when the file was made.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from jaxtyping import Bool

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error, some
from cgt_jax.io.lab.ids import plate_key
from cgt_jax.io.lab.results.readings import Readings
from cgt_jax.io.lab.sheet import Sheet, rounds_of


def covered(
    path: Path, sheet: Sheet, positive: Bool[np.ndarray, " pools"], of_round: int | None
) -> Bool[np.ndarray, " pools"]:
    """The pools of the rounds that have a positive in such a file, or else of ``of_round``."""
    rounds = rounds_of(sheet)
    if positive.any() or rounds.max() == 1:
        return np.isin(rounds, rounds[positive]) | (rounds.max() == 1)
    if of_round is None:
        raise error(
            path,
            f"this has no positive, so could be of any of the design's {rounds.max()} rounds; give "
            "--results once for each round, in their order, or name the rounds in a column 'round' "
            "of the design",
        )
    return rounds == of_round


def plate_of(sheet: Sheet, of_round: int | None) -> str:
    """The plate of a round, if it has one, and the design has others."""
    plates = np.array([well.rpartition(":")[0] for well in sheet.wells])
    if of_round is None or len(set(plates)) < 2:
        return ""
    used = set(plates[rounds_of(sheet) == of_round].tolist())
    return used.pop() if len(used) == 1 else ""


def check_slots(readings: Readings, sheet: Sheet) -> None:
    """``Destination 2`` is the plate in slot 2 only if the pools' slots count from 1."""
    slots = sorted({place.rpartition(":")[0] for place in sheet.places.pools})
    if not (sheet.places.in_slots and readings.by_well and len(slots) > 1):
        return
    named = {x.plate for x in readings.values if x.plate != plate_key(x.plate)}
    numbered = sorted(x for x in named if plate_key(x).isdecimal())
    numbered = [x for x in numbered if not vocabulary.word(x).isdecimal()]
    if numbered and set(slots) != {str(k + 1) for k in range(len(slots))}:
        raise error(
            readings.path,
            f"the design knows its plates only by the slots {some(slots)}, and {numbered[0]!r} may "
            "be in any of them; write each plate's slot in place of its name",
        )
