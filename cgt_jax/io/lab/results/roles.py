"""Giving each column of results a role: as the user says, by its heading, or by its cells."""

from __future__ import annotations

import re

from cgt_jax.io import vocabulary
from cgt_jax.io.lab import outcomes
from cgt_jax.io.lab.ids import Index, is_well
from cgt_jax.io.lab.results.request import Request
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, given_roles, with_role
from cgt_jax.io.tables.text import Row, Table
from cgt_jax.io.vocabulary import TERMS

LABELS = {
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

_RESULT = re.compile(r"(test|pool)?(results?|outcome)|interpretation|detected|positive|value")
_QC = re.compile(r"(test|pool|well)?(status|flag)|.*qc.*|quality(control|check)?")
_MEAN = re.compile("mean|average|avg|median")
_BY_TERM = {"target": "target", "dye": "dye", "role": "task", "amplified": "amplified"}
_BY_TERM |= {"omitted": "omit", "included": "include", "status": "qc", "well": "well"}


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
    given = given_roles(body, header, request.columns, (*LABELS, IGNORED), "--column")
    columns = []
    for k, heading in enumerate(header):
        cells = body.column(k)
        role = given.get(k) or _guess(heading, cells, request)
        if k not in given and role in given.values() and role in ("ct", "result", "run", "target"):
            role = IGNORED
        columns.append(Column(heading, cells, role, k in given, vocabulary.target_of(heading)))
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
            columns[:] = [x for x in columns if x is not pool]
