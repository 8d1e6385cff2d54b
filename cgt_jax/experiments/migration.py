"""Counts that an earlier version stored: which are a cell's own, and which can still be used.

The id of a cell with a user's part is a hash of its compiled program, which a new release of JAX or
of this package changes. Older journals hold a hash of the part's bytecode. Such counts are adopted
if they have the cell's labels, and some of their chunks come out the same when run again.
"""

import re
import warnings
from collections.abc import Collection, Mapping

import jax

from cgt_jax import __version__
from cgt_jax.experiments import earlier
from cgt_jax.experiments.journal import Journal
from cgt_jax.experiments.program import Program

_CHECKED_CHUNKS = 4
_MOST_CHANGE = 0.02  # of the errors, in a cell that goes on
_ERRORS_ENOUGH, _MOST_RECHECKED = 1000, 256  # to measure that change; in errors, and in chunks


def software() -> str:
    return f"cgt_jax {__version__}, jax {jax.__version__}"


def trusted(journal: Journal, program: Program, taken: Collection[str]) -> Program:
    """The program under whose id the cell's sound counts are stored, and its new ones will be."""
    adopt(journal, program, taken)
    while (afresh := program.changed(afresh=program.cell.afresh + 1)).id in journal.cells:
        program = afresh
    old: Program | None = program
    if program.id not in journal.cells:
        old, afresh = earlier.with_earlier_default(program), program
        if old is not None:
            adopt(journal, old, taken)
    if old is None or old.id not in journal.cells:
        return program
    entry = journal.origin(old.id)
    rechecked = old is program and journal.cells[old.id].get("rechecked")
    if rechecked or not earlier.stored_before(entry, (0, 6)):
        return program

    reason = earlier.fault(old.cell, entry)
    if reason is None:
        stored = [journal.chunks[old.id, *x] for x in _parts(journal, old.id)]
        totals = sum(x.total("infected") for x in stored), sum(x.errors for x in stored)
        if old is program and not earlier.twins_matter(program.cell, *totals):
            return program
        if _errs_alike(journal, afresh, old.id, old is program):
            tilted = afresh.with_tilt(entry.get("tilt"))
            journal.adopt(afresh.id, old.id, about(tilted) | {"rechecked": True})
            return afresh
        reason = "its default decoder or its designs have changed, and with them its error rate"
    warnings.warn(
        f"the journal's counts for {program.cell.parameters} are superseded: {reason}. They stay "
        "in the journal, and the cell is computed afresh",
        stacklevel=2,
    )
    return afresh


def _errs_alike(journal: Journal, program: Program, old: str, same_decoder: bool) -> bool:
    """Whether today's program makes about as many errors as are stored, on the same populations."""
    parts, stored = list[tuple[int, int]](), 0
    for part in _parts(journal, old)[:_MOST_RECHECKED]:
        if stored < _ERRORS_ENOUGH:
            parts.append(part)
            stored += journal.chunks[old, *part].errors
    today = earlier.with_stored_populations(program, journal.origin(old)).count(parts)
    change = abs(sum(x.errors for x in today) - stored)
    # In other designs, chance alone changes a few calls.
    return change <= _MOST_CHANGE * stored + same_decoder * 2 * change**0.5


def adopt(journal: Journal, program: Program, taken: Collection[str]) -> None:
    """Give ``program`` the counts of an equal older cell whose id is not ``taken``."""
    if program.as_released or program.id in journal.cells:
        return
    labels = _plain(program.cell.parameters)
    same = []
    differing = 0
    for old, entry in journal.cells.items():
        if old in taken or old in journal.adopted or entry.get("software") == software():
            continue
        parts = _parts(journal, old)
        alike = ("tilt" in entry) == (program.cell.tilt is not None)
        if not (parts and alike) or _plain(entry.get("parameters", {})) != labels:
            continue
        spread = {(len(parts) - 1) * k // (_CHECKED_CHUNKS - 1) for k in range(_CHECKED_CHUNKS)}
        parts = [parts[k] for k in sorted(spread)]
        if _agrees(journal, program, old, parts):
            same.append(old)
        else:
            differing += 1
    if len(same) > 1:  # parts that once shared a label, and agree so far: compare every chunk
        same = [old for old in same if _agrees(journal, program, old, _parts(journal, old))]
    if same:
        journal.adopt(
            program.id, same[0], about(program.with_tilt(journal.cells[same[0]].get("tilt")))
        )
    elif differing:
        warnings.warn(
            f"the journal's counts for {labels} are from other code or another seed, so are not "
            f"used",
            stacklevel=2,
        )


def about(program: Program) -> dict[str, object]:
    """What the journal notes of a cell, on its first line."""
    tilt = {} if program.cell.tilt is None else {"tilt": program.cell.tilt.drawn}
    return {"parameters": program.cell.parameters, "software": software(), **tilt}


def _parts(journal: Journal, cell: str) -> list[tuple[int, int]]:
    return sorted(key[1:] for key in journal.chunks if key[0] == cell)


def _agrees(journal: Journal, program: Program, old: str, parts: list[tuple[int, int]]) -> bool:
    return any(
        all(one.count([x])[0].plain == journal.chunks[old, *x].plain for x in parts)
        for one in earlier.as_stored(program, journal.origin(old))
    )


def _plain(labels: Mapping[str, object]) -> dict[str, object]:
    """Labels without what versions write differently, or the numbers that tell parts apart.

    A cell that named no decoder had LBP before version 0.4. FamilyBP's label left out its defaults.
    """
    optional = r" #\d+$|, (clamp=0|kernel='auto'|_coarse=True)"
    return {
        name: re.sub(optional, "", x) if isinstance(x, str) else x
        for name, x in labels.items()
        if (name, x) != ("decoder", "lbp")
    }
