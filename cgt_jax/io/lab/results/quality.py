"""The wells that a file itself rules out, and unknown columns that may do so too."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from cgt_jax.io import vocabulary
from cgt_jax.io.errors import some, warn
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.outcomes import NEGATIVE, POSITIVE
from cgt_jax.io.lab.results.request import Request
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, with_role
from cgt_jax.io.tables.text import Table

_EARLY = 35.0  # cycles
_DOUBT = re.compile(r"(?i)inconclusive|invalid|indeterminate|equivocal|\bcall uncertain")
_TROUBLE = re.compile(
    r"(?i)fail|reject|inhibit|contamin|repeat|re-?test|re-?run|error|insufficient|\bqns\b|\bbad\b"
)
# Rotor-Gene's and LightCycler's remarks on wells that worked.
_REMARK = re.compile(r"(?i)neg \((ntc|r\.eff)\)|[e>] - .*|none|-+")


def ruled_out(columns: Sequence[Column], body: Table, request: Request) -> list[bool]:
    """Whether anything in each row says that its result is not to be trusted."""
    flags = [[False] * len(body.rows)]
    for column in columns:
        if column.role in ("qc", "omit", "include"):
            flags.append(_failed(column, body, request))
        elif column.role == "control":
            flags.append([vocabulary.word(x) in vocabulary.INVALID for x in column.cells])
        elif column.role in ("task", "amplified", IGNORED, UNKNOWN) and not column.given:
            flags.append([_DOUBT.search(x) is not None for x in column.cells])
    return [any(row) for row in zip(*flags, strict=True)]


def contradicted(columns: Sequence[Column], cts: Sequence[str]) -> list[bool]:
    """Whether the software saw a curve in a well that has no Ct, or none in one that has."""
    flags = [[False] * len(cts)]
    for column in with_role(columns, "amplified"):
        pairs = zip(map(vocabulary.word, column.cells), map(outcomes.amplified, cts), strict=True)
        flags.append([pair in (("amp", False), ("noamp", True)) for pair in pairs])
    return [any(row) for row in zip(*flags, strict=True)]


def warn_of_conflict(call: Column, ct: Column, read: Column, body: Table, request: Request) -> None:
    """A late Ct that the lab calls negative is usual, and an early one is not."""

    def differs(said: str, cell: str) -> bool:
        if outcomes.of_word(said) == NEGATIVE:
            return bool(
                outcomes.amplified(cell, request.ct_cutoff or _EARLY, request.undetected_ct)
            )
        return (
            outcomes.of_word(said) == POSITIVE
            and outcomes.amplified(cell, request.ct_cutoff) is False
        )

    if lines := [*itertools.compress(body.lines, map(differs, call.cells, ct.cells))]:
        warn(
            body.path,
            f"{call.heading!r} and {ct.heading!r} disagree on line {some(lines)}; {read.heading!r} "
            "was read (--column HEADING=ignore sets either aside)",
        )


def _failed(column: Column, body: Table, request: Request) -> list[bool]:
    """Only a value that is known to be good passes. A blank is good unless others say "pass"."""
    accepted = {vocabulary.word(x) for x in request.qc_pass}
    alarm = column.role == "omit" or re.search("flag|fail|error", column.word)
    good, bad = (NEGATIVE, POSITIVE) if alarm else (POSITIVE, NEGATIVE)
    passing = {
        x
        for x in set(column.cells)
        if (word := vocabulary.word(x)) in accepted
        or word in vocabulary.PASSED
        or (x and outcomes.of_word(x) == good)
    }
    remarks = {x for x in set(column.cells) if _REMARK.fullmatch(x)}
    passing |= remarks | ({""} if alarm or column.role != "qc" or not passing else set())
    odd = [
        x or "blank"
        for x in dict.fromkeys(column.cells)
        if x not in passing
        and outcomes.of_word(x) != bad
        and vocabulary.word(x) not in vocabulary.INVALID
    ]
    if odd:
        warn(
            body.path,
            f"a well with {some([*map(repr, odd)])} under {column.heading!r} is no evidence; "
            f"--qc-pass accepts a value, and --column '{column.heading}=ignore' the whole column",
        )
    return [x not in passing for x in column.cells]


def warn_of_unknown(columns: Sequence[Column], body: Table) -> None:
    """Name each unused column whose cells look like results, or like a verdict on the wells."""
    for column in with_role(columns, UNKNOWN, IGNORED):
        if column.given:
            continue
        cells = [x for x in dict.fromkeys(column.cells) if x]
        telling = [x for x in cells if _TROUBLE.search(x)]
        if column.role == UNKNOWN and not telling:
            words = {vocabulary.word(x) for x in column.cells}
            varies = len(words) > 1 and (outcomes.are_results(cells) or words & vocabulary.PASSED)
            telling = cells if varies or words & vocabulary.NO_CT else []
        if telling:
            warn(
                body.path,
                f"the column {column.heading!r} was not used, but holds "
                f"{some([*map(repr, telling)], 3)}; give it a role, such as qc, control or ignore, "
                f"with --column '{column.heading}=ROLE'",
            )
