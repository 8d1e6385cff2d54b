"""From wells to pools: technical replicates, and several targets."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from jaxtyping import Int

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error, some, warn
from cgt_jax.io.lab.outcomes import MISSING, NEGATIVE, POSITIVE
from cgt_jax.io.lab.results.readings import Readings
from cgt_jax.io.lab.results.request import Request

_REPLICATE_RULES = {
    "majority": "positive if most wells are, negative if none is, and otherwise no evidence",
    "any": "positive if any well is",
}
_TARGET_RULES = {
    "all": "positive if all valid targets are, negative if none is, and otherwise no evidence",
    "any": "positive if any target is",
}
_VERDICTS = {POSITIVE: "positive", MISSING: "no evidence"}
_CT_SPREAD = 3.0  # cycles, or a factor of 8 in load


def combine(
    readings: Readings, wells: list[int], values: Int[np.ndarray, " wells"], request: Request
) -> tuple[int, float]:
    """One pool's outcome, and the mean Ct of its positive targets."""
    targets = defaultdict(list)
    for k in wells:
        targets[readings.values[k].target.casefold() * (len(request.targets) > 1)].append(k)
    found = [_replicates(readings, of_target, values, request) for of_target in targets.values()]
    if len(found) == 1:
        return found[0]
    rule = _TARGET_RULES[request.target_rule]
    _note(request, f"targets were combined: a pool is {rule} (--target-rule sets this)")
    cts = [ct for outcome, ct in found if outcome == POSITIVE]
    negative = any(outcome == NEGATIVE for outcome, _ in found)
    if not cts:
        return (NEGATIVE, np.inf) if negative else (MISSING, np.nan)
    outcome = MISSING if negative and request.target_rule == "all" else POSITIVE
    if negative:
        entries = [readings.values[k] for k in wells]
        shown = some([f"{x.target} {x.cell or 'blank'}" for x in entries])
        warn(
            readings.path,
            f"the targets of pool {entries[0].pool} disagree ({shown}); it counts as "
            f"{_VERDICTS[outcome]}",
        )
    return outcome, float(np.mean(cts)) if outcome == POSITIVE else np.nan


def _replicates(
    readings: Readings, wells: list[int], values: Int[np.ndarray, " wells"], request: Request
) -> tuple[int, float]:
    """One target's outcome from its ``wells``, and the mean Ct of those that are positive."""
    entries = [readings.values[k] for k in wells]
    named = [(x.run, x.well) for x in entries if x.well]
    if len(set(named)) < len(named):
        raise error(
            readings.path,
            f"pool {entries[0].pool} has several results in one well, first on line "
            f"{entries[0].line}; name the column that tells them apart with --column HEADING=run "
            "or HEADING=target",
            entries[-1].line,
        )
    if len(entries) > 1:
        rule = _REPLICATE_RULES[request.replicates]
        _note(request, f"replicate wells were combined: a pool is {rule} (--replicates sets this)")
    positive, negative = (int((values[wells] == x).sum()) for x in (POSITIVE, NEGATIVE))
    cts = [vocabulary.number(readings.values[k].cell) for k in wells if values[k] == POSITIVE]
    numbers = np.array([x for x in cts if x and readings.ct], float)
    if positive > (negative if request.replicates == "majority" else 0):
        outcome = POSITIVE
    else:
        outcome = NEGATIVE if negative and not positive else MISSING
    if (positive and negative) or (numbers.size and np.ptp(numbers) > _CT_SPREAD):
        shown = some([f"{x.cell or 'blank'} on line {x.line}" for x in entries])
        warn(
            readings.path,
            f"the replicates of pool {entries[0].pool} disagree ({shown}); it counts as "
            f"{_VERDICTS[outcome]}",
        )
    if outcome == POSITIVE and numbers.size:
        return outcome, float(numbers.mean())
    return outcome, np.inf if outcome == NEGATIVE else np.nan


def _note(request: Request, note: str) -> None:
    if note not in request.notes:
        request.notes.append(note)
