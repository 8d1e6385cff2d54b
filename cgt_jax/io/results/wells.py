"""From wells to pools: controls, technical replicates, and several targets."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from cgt_jax.io import outcomes
from cgt_jax.io.outcomes import MISSING, NEGATIVE, POSITIVE
from cgt_jax.io.results.request import FileReadings, Reading, Request
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import error, some, warn
from cgt_jax.tables.vocabulary import TERMS, bare_pool

_OTHER_CONTROL = re.compile(r"(empty|\w*(control|ctrl))\d*")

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


def kind_of(label: str, request: Request) -> str | None:
    """``"negative"``, ``"positive"``, ``"standard"`` or ``"other"``, for a well that is no pool."""
    word = vocabulary.word(label)
    given = {"negative": request.negative_controls, "positive": request.positive_controls}
    for kind, names in given.items():
        if word in map(vocabulary.word, names):
            return kind
    # A control's name may go on with a number or a target, as NTC_N1 does.
    parts = re.findall(r"[^\W_]+", label.casefold())
    starts = {"".join(parts[: k + 1]).rstrip("0123456789") for k in range(len(parts))}
    for kind in given:
        if starts & TERMS[f"{kind}_controls"]:
            return kind
    if starts & TERMS["standards"]:
        return "standard"
    return "other" if _OTHER_CONTROL.fullmatch(word) else None


def kind_of_well(reading: Reading, request: Request) -> str | None:
    kinds = [kind_of(x, request) for x in (reading.task, reading.name or reading.pool)]
    return min(filter(None, kinds), key=lambda x: x not in ("negative", "positive"), default=None)


def failed_controls(
    path: Path, wells: Sequence[Reading], request: Request
) -> tuple[tuple[str, str], ...]:
    """The run and the kind of each control that did not do as it should. Each gets a warning."""
    present = {vocabulary.word(label) for x in wells for label in (x.task, x.name, x.pool)}
    for name in (*request.negative_controls, *request.positive_controls):
        if vocabulary.word(name) not in present:
            raise error(
                path,
                f"no well is called {name!r}; correct --negative-control or --positive-control",
            )
    found = []
    names = defaultdict(list)
    for reading in wells:
        # An instrument's call for a control is often blank, or only says what the well is.
        cell = reading.cell if reading.ct is None else reading.ct
        kind = kind_of_well(reading, request)
        name = reading.name or reading.pool or reading.task
        names[kind].append(name)
        seen = request.amplified(cell)
        if kind == "negative" and seen is not False:
            cause = "amplified" if seen else "has no valid result"
            effect = "positives may be contamination"
        elif kind == "positive" and not seen:
            cause, effect = "did not amplify", "negatives may be false"
        else:
            continue
        where = f"line {reading.line}: {cell or 'blank'}"
        warn(path, f"the {kind} control {name} {cause} ({where}), so this run's {effect}")
        found.append((reading.run, kind))
    for kind, of_kind in names.items():
        label = "standards" if kind == "standard" else f"{kind} controls"
        request.roles.append(f"{label} {some([*dict.fromkeys(of_kind)])}")
    if odd := [x for x in names["other"] if vocabulary.word(x).rstrip("0123456789") != "empty"]:
        warn(
            path,
            f"the control {some(odd)} was not checked; say which kind it is with "
            "--negative-control or --positive-control",
        )
    return tuple(dict.fromkeys(found))


def check_negatives(
    readings: FileReadings, negative: Sequence[bool], request: Request
) -> list[int]:
    """The negative wells whose internal control failed. It warns of these, and of any target
    that was not used but could overturn a negative.
    """
    wells = [k for k, flag in enumerate(negative) if flag]

    def pools(indices: Sequence[int]) -> str:
        return some(
            [*dict.fromkeys(bare_pool(readings.values[k].pool) or str(k + 1) for k in indices)]
        )

    def amplified(others: Sequence[Reading], cutoff: float | None = None) -> dict[int, bool | None]:
        seen = _amplified(others, cutoff, request)
        return {
            k: next((seen[x] for x in _keys(readings.values[k]) if x in seen), None) for k in wells
        }

    lost: dict[int, None] = {}
    for name, of_target in _by_target(readings.controls).items():
        seen = amplified(of_target, request.control_cutoff)
        if failures := [k for k in wells if seen[k] is False]:
            lost |= dict.fromkeys(failures)
            warn(
                readings.path,
                f"the internal control failed in pool {pools(failures)}, so a negative there is no "
                f"evidence (the control is {name!r}; --control and --control-cutoff set this)",
            )
        if unchecked := [k for k in wells if seen[k] is None]:
            warn(
                readings.path,
                f"pool {pools(unchecked)} has no reading of {name!r}, but still counts as negative",
            )
    for name, of_target in _by_target(readings.unused).items():
        seen = amplified(of_target)
        gene = vocabulary.is_gene(name)
        if (odd := [k for k in wells if seen[k] is gene]) and not vocabulary.is_pathogen(name):
            verb, flag = ("amplified", "--target") if gene else ("did not amplify", "--control")
            warn(
                readings.path,
                f"the target {name!r} was not used, but {verb} in the negative pool {pools(odd)}; "
                f"{flag} takes it into account",
            )
    return [*lost]


def _by_target(readings: Sequence[Reading]) -> dict[str, list[Reading]]:
    groups = defaultdict(list)
    for reading in readings:
        if reading.target:
            groups[reading.target].append(reading)
    return groups


def _keys(x: Reading) -> list[tuple[object, ...]]:
    """A target is looked for in the same row, then in the same well, then in the same pool."""
    pool = x.plate, x.pool.casefold()
    return [(x.line,), (*pool, x.well), pool]


def _amplified(
    readings: Sequence[Reading], cutoff: float | None, request: Request
) -> dict[tuple[object, ...], bool]:
    seen: dict[tuple[object, ...], bool] = defaultdict(bool)
    accepted = vocabulary.PASSED | {vocabulary.word(x) for x in request.qc_pass}
    for x in readings:
        cell = x.cell if x.ct is None else x.ct
        last = request.undetected_ct is None and vocabulary.number(cell) in outcomes.LAST_CYCLES
        passed = bool(request.amplified(cell, cutoff)) and not last
        for key in _keys(x):
            seen[key] |= passed or vocabulary.word(cell) in accepted
    return seen


def combine(
    readings: FileReadings, wells: list[int], values: Int[np.ndarray, " wells"], request: Request
) -> tuple[int, float]:
    """One pool's outcome, and the mean Ct of its positive targets."""
    targets = defaultdict(list)
    for k in wells:
        targets[readings.values[k].target.casefold() * (len(request.targets) > 1)].append(k)
    found = [_replicates(readings, of_target, values, request) for of_target in targets.values()]
    if len(found) == 1:
        return found[0]
    rule = _TARGET_RULES[request.target_rule]
    request.note(f"targets were combined: a pool is {rule} (--target-rule sets this)")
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
    readings: FileReadings, wells: list[int], values: Int[np.ndarray, " wells"], request: Request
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
        request.note(f"replicate wells were combined: a pool is {rule} (--replicates sets this)")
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
