"""Giving each column of a survey a role. A count that could mean two things is not guessed."""

from __future__ import annotations

import re
from collections.abc import Mapping

from cgt_jax.io import vocabulary
from cgt_jax.io.lab.results.roles import is_result
from cgt_jax.io.tables.roles import IGNORED, UNKNOWN, Column, given_roles, headings, with_role
from cgt_jax.io.tables.text import Row, Table

LABELS = {
    "pool": "pools' ids from",
    "task": "kinds of sample from",
    "size": "sizes from",
    "total": "the samples in all of a row's pools from",
    "result": "results from",
    "qc": "QC from",
    "ct": "Ct from",
    "pools": "counts of pools from",
    "positive": "counts of positives from",
    "group": "an estimate for each",
    "target": "an estimate for each target in",
}

# Two roles last only until ``settle_counts``: samples, which are one pool's or a row's; and a
# count, which is of samples or of pools.
_SAMPLES, _COUNT = "samples", "count"
SIZES = "size", "total", _SAMPLES, _COUNT
_NUMBER = "(n|no|num|number)?(of)?"
_MEMBERS = "(samples|specimens|mosquito(e?s)?|ticks|insects|flies|individuals|females)"
_HEADINGS = {
    "size": rf"(pool|group)?size|{_NUMBER}{_MEMBERS}?(in|per)pool",
    "total": rf"total{_NUMBER}{_MEMBERS}(tested)?",
    _SAMPLES: rf"{_NUMBER}{_MEMBERS}(tested|count)?",
    "pools": rf"(total)?{_NUMBER}pools(tested)?",
    _COUNT: r"(num|number)?(count|tested)",
    "positive": rf"{_NUMBER}(pools)?pos(itives?)?(pools)?",
    "group": r"(site|location|region|village|trap|species|(epi)?week|month|year)(id|name)?",
    "target": r"(test)?(target|virus|pathogen|agent|disease|analyte)(name|tested)?",
    "qc": r"qc(status|flag|result)?|quality(control|check)?",
    "task": r"task|content|(sample|pool|well)type",
}


def is_header(row: Row) -> bool:
    roles = set(map(_role_of, row))
    counted = _COUNT in roles and bool(roles & {"result", "ct", "positive"})
    return counted or bool(roles & {"size", "total", _SAMPLES})


def is_place_or_time(heading: str) -> bool:
    """Of a pool's collection. The same pool may be tested on several days."""
    word = vocabulary.word(heading)
    tested = word.startswith(("test", "run", "result"))
    return _role_of(heading) == "group" or (word.endswith(("date", "time")) and not tested)


def by_heading(header: Row, body: Table, roles: Mapping[str, str], use_ct: bool) -> list[Column]:
    """The columns. Calls are read where there are Ct values too, unless ``use_ct``."""
    given = given_roles(body, header, roles, (*LABELS, IGNORED), "--column")
    columns = []
    for k, heading in enumerate(header):
        cells = body.column(k)
        role = _role_of(heading)
        if role in given.values() or not any(cells):
            role = IGNORED
        columns.append(Column(heading, cells, given.get(k, role), k in given))
    cts, calls = with_role(columns, "ct"), with_role(columns, "result", "positive")
    if cts and calls:
        by_ct = any(x.given for x in cts) or (use_ct and not any(x.given for x in calls))
        for column in calls if by_ct else cts:
            column.role = IGNORED
    return columns


def settle_counts(columns: list[Column], body: Table) -> None:
    """Decide what each count counts, from the columns beside it."""
    for count in with_role(columns, _COUNT):
        count.role = _meaning_of_count(count, columns, body)
    several = any(vocabulary.number(x) not in (0, 1) for x in _cells(columns, "pools"))
    for samples in with_role(columns, _SAMPLES):
        if with_role(columns, "size", "total"):
            samples.role = IGNORED if with_role(columns, "pools") else "size"
        elif several:
            raise body.error(
                f"a row holds several pools, so {samples.heading!r} is unclear; pass --column "
                f"'{samples.heading}=total' if it counts the samples in all of them, or "
                f"'{samples.heading}=size' if in each"
            )
        else:
            samples.role = "size"
    if with_role(columns, "size"):
        for total in with_role(columns, "total"):
            total.role = "total" if total.given else IGNORED
    if not with_role(columns, "pools"):  # a row is one pool
        _check_not_tallied(columns, body)
        for column in with_role(columns, "positive", "total"):
            column.role = {"positive": "result", "total": "size"}[column.role]


def only(columns: list[Column], body: Table, *roles: str) -> Column:
    if len(found := with_role(columns, *roles)) != 1:
        raise body.error(
            f"expected one column of {roles[0]}, found {headings(found) or 'none'}; name it with "
            f"--column HEADING={roles[0]}, and set others aside with HEADING=ignore"
        )
    return found[0]


def _check_not_tallied(columns: list[Column], body: Table) -> None:
    """Counts of positives that happen to be 0 or 1 look like the results of single pools."""
    for column in with_role(columns, UNKNOWN, IGNORED) if with_role(columns, "positive") else ():
        counts = re.fullmatch(rf"total|n|{_NUMBER}(tests|neg(atives?)?(pools)?)", column.word)
        several = any((vocabulary.number(cell) or 0) > 1 for cell in column.cells)
        if counts and several and not column.given:
            raise body.error(
                f"{column.heading!r} suggests that a row holds several pools; name the column of "
                f"all its pools with --column HEADING=pools, or pass '{column.heading}=ignore'"
            )


def _meaning_of_count(count: Column, columns: list[Column], body: Table) -> str:
    sizes = with_role(columns, "size", "total", _SAMPLES)
    if not sizes:
        tallied = any((vocabulary.number(x) or 0) > 1 for x in _cells(columns, "positive"))
        return "pools" if tallied and not with_role(columns, "pools") else _SAMPLES
    if with_role(columns, "pools"):
        return IGNORED if count.cells == sizes[0].cells else UNKNOWN
    one_pool_a_row = bool(with_role(columns, "pool"))
    if one_pool_a_row and count.cells == sizes[0].cells:
        return IGNORED
    if not one_pool_a_row and count.cells != sizes[0].cells:
        return "pools"
    raise body.error(
        f"{count.heading!r} may count pools or samples; pass --column '{count.heading}=pools', "
        "=size or =ignore"
    )


def _cells(columns: list[Column], role: str) -> list[str]:
    return [cell for column in with_role(columns, role) for cell in column.cells]


def _role_of(heading: str) -> str:
    if "%" in heading:
        return UNKNOWN
    for role, pattern in _HEADINGS.items():
        if re.fullmatch(pattern, vocabulary.word(heading)):
            return role
    if is_result(heading):
        return "result"
    if vocabulary.is_ct(heading):
        return "ct"
    if vocabulary.is_sample(heading) or (
        vocabulary.is_pool(heading) and not vocabulary.word(heading).startswith("test")
    ):
        return "pool"
    return IGNORED if vocabulary.is_irrelevant(heading) else UNKNOWN
