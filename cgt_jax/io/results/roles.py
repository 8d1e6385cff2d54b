"""The role of each column of results, and the wells that those columns rule out."""

import itertools
import re
from collections.abc import Sequence

from cgt_jax.io import outcomes
from cgt_jax.io.ids import Index, is_well
from cgt_jax.io.outcomes import NEGATIVE, POSITIVE
from cgt_jax.io.results.request import Request
from cgt_jax.io.roles import IGNORED, UNKNOWN, Column, Scheme, with_role
from cgt_jax.tables import vocabulary
from cgt_jax.tables.files import some, warn
from cgt_jax.tables.text import Row, Table
from cgt_jax.tables.vocabulary import TERMS

_LABELS = {
    "pool": "pools from",
    "name": "names from",
    "well": "wells from",
    "run": "runs or plates from",
    "target": "targets from",
    "dye": "dyes from",
    "task": "kinds of well from",
    "result": "results from",
    "ct": "Ct from",
    "control": "the internal control from",
    "qc": "QC from",
    "omit": "omitted wells from",
    "include": "included wells from",
    "amplified": "amplification from",
}
SCHEME = Scheme("--column", _LABELS, sole=("ct", "result", "run", "target"))

_RESULT = re.compile(r"(test|pool)?(results?|outcome)|interpretation|detected|positive|value")
_QC = re.compile(r"(test|pool|well)?(status|flag)|.*qc.*|quality(control|check)?")
_MEAN = re.compile("mean|average|avg|median")
_BY_TERM = {"target": "target", "dye": "dye", "role": "task", "amplified": "amplified"}
_BY_TERM |= {"omitted": "omit", "included": "include", "status": "qc", "well": "well"}

_EARLY = 35.0  # cycles
_DOUBT = re.compile(r"(?i)inconclusive|invalid|indeterminate|equivocal|\bcall uncertain")
_TROUBLE = re.compile(
    r"(?i)fail|reject|inhibit|contamin|repeat|re-?test|re-?run|error|insufficient|\bqns\b|\bbad\b"
)
# Rotor-Gene's and LightCycler's remarks on wells that worked.
_REMARK = re.compile(r"(?i)neg \((ntc|r\.eff)\)|[e>] - .*|none|-+")


def is_result(heading: str) -> bool:
    word = vocabulary.word(heading)
    return word in TERMS["call"] or _RESULT.fullmatch(word) is not None


def id_rank(heading: str) -> int | None:
    """How likely a heading is to stand over the pools' ids, 0 being the likeliest."""
    word = vocabulary.word(heading)
    if vocabulary.is_pool(heading):
        return vocabulary.pool_rank(heading)
    if vocabulary.is_sample(heading) or word in TERMS["sample"]:
        return 2
    return 3 if word in TERMS["well"] - vocabulary.POSITIVE - vocabulary.NEGATIVE else None


def are_ids(cells: list[str], index: Index) -> bool:
    known = sum(map(index.knows, cells))
    return known * 2 > len(cells) and any(outcomes.of_word(cell) is None for cell in cells)


def assign(header: Row, body: Table, request: Request) -> list[Column]:
    """The columns with their roles. At most one is the ``pool``, unless the wells are."""
    guesses = [_guess(heading, body.column(k), request) for k, heading in enumerate(header)]
    columns = SCHEME.assign(header, body, SCHEME.given(body, header, request.columns), guesses)
    for column in columns:
        column.target = vocabulary.target_of(column.heading)
    # A mean over replicates stands in only where the wells' own values are absent.
    for k, column in enumerate(with_role(columns, "mean")):
        column.role = IGNORED if k or with_role(columns, "ct") else "ct"
        column.target = ""
    _choose_pool(columns, request.index)
    return columns


def _guess(heading: str, cells: list[str], request: Request) -> str:
    word = vocabulary.word(heading)
    is_ct = vocabulary.is_ct(heading)
    if word in TERMS["derived"] and not (is_ct and _MEAN.search(word)):
        return IGNORED
    if request.is_control(heading) and not vocabulary.is_irrelevant(heading):
        return "control"
    if not any(cells) and not is_ct and request.chosen(heading) is None:
        return IGNORED
    if id_rank(heading) in (0, 1, 2):
        return "name"
    if vocabulary.is_run(heading):
        return "run"
    for term, role in _BY_TERM.items():
        # "Pos" and "No." are headings of wells, and also words for results.
        if word in TERMS[term] and (term != "well" or id_rank(heading) or not _are_words(cells)):
            return "result" if role == "qc" and _are_calls(cells) else role
    if is_ct:
        return "mean" if _MEAN.search(word) else "ct"
    if is_result(heading):
        return "result"
    if _QC.fullmatch(word):
        return "qc"
    if request.chosen(heading) or (vocabulary.is_gene(heading) and outcomes.are_results(cells)):
        return "ct" if outcomes.may_be_ct(cells) else "result"
    return IGNORED if vocabulary.is_irrelevant(heading) else UNKNOWN


def _are_words(cells: list[str]) -> bool:
    return len(cells) > 1 and all(outcomes.of_word(cell) is not None for cell in cells)


def _are_calls(cells: list[str]) -> bool:
    return _are_words(cells) and any(re.match("(?i)pos|neg|.*detected", x) for x in cells)


def _choose_pool(columns: list[Column], index: Index) -> None:
    if with_role(columns, "pool"):
        return
    names = sorted(with_role(columns, "name"), key=lambda x: id_rank(x.heading) or 0)
    wells = sorted(with_role(columns, "well"), key=lambda x: not is_well(x.cells[0]))
    # A well's number can pass for a pool's, but a position such as B7 cannot.
    wells = [x for x in wells if is_well(x.cells[0]) or (not names and id_rank(x.heading))]
    candidates = names + wells
    first = columns[0]
    if not candidates and len(columns) > 1 and not first.given and are_ids(first.cells, index):
        candidates = [first]
    known = [x for x in candidates if any(map(index.knows, x.cells))]
    if candidates:
        pool = (known or candidates)[0]
        columns.append(Column(pool.heading, pool.cells, "pool"))
        if pool.role != "well":
            columns.remove(pool)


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
            return bool(request.amplified(cell, request.ct_cutoff or _EARLY))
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
