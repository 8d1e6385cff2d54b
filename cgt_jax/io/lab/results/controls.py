"""Controls: wells of their own, and targets that should amplify in every well."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import error, some, warn
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.results.readings import Reading, Readings
from cgt_jax.io.lab.results.request import Request
from cgt_jax.io.vocabulary import TERMS, bare_pool

_OTHER_CONTROL = re.compile(r"(empty|\w*(control|ctrl))\d*")


def kind_of(label: str, negative: Sequence[str], positive: Sequence[str]) -> str | None:
    """``"negative"``, ``"positive"``, ``"standard"`` or ``"other"``, for a well that is no pool."""
    word = vocabulary.word(label)
    given = {"negative": negative, "positive": positive}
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
    kinds = [
        kind_of(x, *request.control_names) for x in (reading.task, reading.name or reading.pool)
    ]
    return min(filter(None, kinds), key=lambda x: x not in ("negative", "positive"), default=None)


def failed(path: Path, wells: Sequence[Reading], request: Request) -> tuple[tuple[str, str], ...]:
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
        seen = outcomes.amplified(cell, request.ct_cutoff, request.undetected_ct)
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


def check_negatives(readings: Readings, negative: Sequence[bool], request: Request) -> list[int]:
    """The negative wells whose internal control failed. It warns of these, and of any target
    that was not used but could overturn a negative.
    """
    wells = [k for k, flag in enumerate(negative) if flag]

    def pools(indices: Sequence[int]) -> str:
        return some(
            [*dict.fromkeys(bare_pool(readings.values[k].pool) or str(k + 1) for k in indices)]
        )

    def amplified(others: Sequence[Reading], cutoff: float | None) -> dict[int, bool | None]:
        seen = _amplified(others, cutoff, request)
        return {
            k: next((seen[x] for x in _keys(readings.values[k]) if x in seen), None) for k in wells
        }

    lost: dict[int, None] = {}
    for name, of_target in _by_target(readings.controls).items():
        seen = amplified(of_target, request.control_cutoff or request.ct_cutoff)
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
        seen = amplified(of_target, request.ct_cutoff)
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
        passed = bool(outcomes.amplified(cell, cutoff, request.undetected_ct)) and not last
        for key in _keys(x):
            seen[key] |= passed or vocabulary.word(cell) in accepted
    return seen
