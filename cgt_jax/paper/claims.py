"""The numbers in the paper's text, beside ours."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cgt_jax.paper.counts import BSA, COUNTING, LOWER, NON_ADAPTIVE, ONE, WHOLE, Row
from cgt_jax.paper.one_round import C_COMP, C_LBP, NC_COMP, NC_LBP

# The paper's figures have sampling error and rounding of their own.
_SLACK = 0.1


class Range(NamedTuple):
    """An estimate and its 95% interval. Arithmetic on the ends keeps it on the safe side."""

    value: float
    low: float
    high: float

    def minus(self, other: Range) -> Range:
        return Range(self.value - other.value, self.low - other.high, self.high - other.low)

    def over(self, other: Range) -> Range:
        pairs = zip(self, (other.value, other.high, other.low), strict=True)
        return Range(*(top / bottom if bottom else math.inf for top, bottom in pairs))

    def saving_on(self, other: Range) -> Range:
        return Range(1, 1, 1).minus(self.over(other))


def compare(results: Mapping[str, Sequence[Row]]) -> list[Row]:
    """One row for each claim that the given experiments bear on."""
    return [
        claim for name, rows in results.items() if name in _CLAIMS for claim in _CLAIMS[name](rows)
    ]


def _rows_of(rows: Sequence[Row], panel: str, line: str) -> list[Row]:
    return [row for row in rows if (row["panel"], row["line"]) == (panel, line)]


def _line(rows: Sequence[Row], panel: str, line: str, x: str, y: str) -> dict[float, Range]:
    return {
        row[x]: Range(*(row[y + end if y + end in row else y] for end in ("", "_low", "_high")))
        for row in _rows_of(rows, panel, line)
    }


def _both(rows: Sequence[Row], panel: str, line: str, x: str) -> dict[float, Range]:
    """The sum of the two rates that the paper plots, for a decoder that makes both errors."""
    flagged, missed = (
        _line(rows, panel, line, x, f"false_{y}_rate") for y in ("positive", "negative")
    )
    return {at: Range(*np.add(flagged[at], missed[at])) for at in flagged}


def _claim(text: str, paper: str, ours: str, agrees: bool, more: bool = False) -> Row:
    verdict = "no" if not agrees else "yes, and beyond" if more else "yes"
    return {"claim": text, "paper": paper, "ours": ours, "agrees": verdict}


def _show(ours: Range, style: str) -> str:
    return f"{ours.value:{style}} ({ours.low:{style}} to {ours.high:{style}})"


def _number(text: str, paper: float | tuple[float, float], ours: Range, style: str) -> Row:
    low, high = paper if isinstance(paper, tuple) else (paper, paper)
    stated = f"{low:{style}}" if low == high else f"{low:{style}} to {high:{style}}"
    agrees = ours.low <= high * (1 + _SLACK) and ours.high >= low * (1 - _SLACK)
    return _claim(text, stated, _show(ours, style), bool(agrees))


def _below(
    text: str,
    paper: str,
    ours: dict[float, Range],
    rival: dict[float, Range],
    holds: Callable[[float], bool],
) -> Row:
    """A claim about where one line lies below another. Points whose intervals overlap are ties."""
    below = [x for x in ours if ours[x].high < rival[x].low]
    above = [x for x in ours if ours[x].low > rival[x].high]
    ties = [x for x in ours if x not in below + above]
    groups = {"yes at": below, "tied at": ties, "no at": above}
    found = "; ".join(
        f"{name} {', '.join(f'{x:g}' for x in xs)}" for name, xs in groups.items() if xs
    )
    # A grid point may lie on a stated threshold, so both of its sides are allowed.
    agrees = not any(holds(x * 0.99) and holds(x * 1.01) for x in above)
    more = any(not holds(x * 0.99) and not holds(x * 1.01) for x in below)
    return _claim(text, paper, found, agrees, more)


def _tests(rows: Sequence[Row]) -> Iterator[Row]:
    def line(name: str, panel: str = "community 2, sparse") -> dict[float, Range]:
        return _line(rows, panel, name, "p", "mean_tests")

    for name in (ONE, WHOLE):
        for rival in (BSA, COUNTING):
            text = f"{name} is below {rival} (community 2, sparse)"
            yield _below(text, "every p", line(name), line(rival), lambda p: True)
    text = "The non-adaptive design is below BSA (community {}, sparse)"
    yield _below(text.format(2), "p > 0.55", line(NON_ADAPTIVE), line(BSA), lambda p: p > 0.55)
    first = [line(name, "community 1, sparse") for name in (NON_ADAPTIVE, BSA)]
    yield _below(text.format(1), "p > 0.5", first[0], first[1], lambda p: p > 0.5)
    whole, bound = (line(name, "community 2, linear") for name in (WHOLE, LOWER))
    gap = max(whole[p].minus(bound[p]) for p in whole if p >= 0.5)
    text = "Most tests above the bound for R = M and p >= 0.5 (community 2, linear)"
    yield _number(text, (50, 70), gap, ".0f")
    best = max(line(ONE)[p].saving_on(line(BSA)[p]) for p in line(BSA))
    yield _number(
        "Most tests that R = 1 saves on BSA (community 2, sparse)", (0.55, 0.75), best, ".0%"
    )


def _error_against_p(rows: Sequence[Row]) -> Iterator[Row]:
    stated = {
        "sparse": (0.4, {0.3: 0.004, 0.9: 0.055}, 0.01),
        "linear": (0.5, {0.5: 0.002, 0.8: 0.085}, 0.02),
    }
    for regime, (start, gaps, level) in stated.items():
        blocks, plain, lbp = (_both(rows, regime, name, "p") for name in (C_COMP, NC_COMP, C_LBP))
        worse = {p: max(blocks[p], lbp[p]) for p in plain}
        text = f"Both community-aware methods beat plain COMP ({regime})"
        yield _below(text, f"p > {start}", worse, plain, start.__lt__)
        for p in sorted(gaps.keys() & plain.keys()):
            text = f"FP rate of plain COMP less that of the C-encoder at p = {p} ({regime})"
            yield _number(text, gaps[p], plain[p].minus(blocks[p]), ".1%")
        mean = Range(*np.mean([*blocks.values()], 0))
        yield _number(f"FP rate of the C-encoder, averaged over p ({regime})", level, mean, ".1%")
        missed = sum(r["false_negatives"] for r in _rows_of(rows, regime, C_COMP))
        yield _claim(f"False negatives of the C-encoder ({regime})", "0", str(missed), missed == 0)
        text = f"C-LBP beats the C-encoder ({regime})"
        if regime == "sparse":
            yield _below(text, "p outside 0.42 to 0.67", lbp, blocks, lambda p: not 0.42 < p < 0.67)
        else:
            yield _below(text, "every p", lbp, blocks, lambda p: True)
            missed_rate = max(
                x
                for p, x in _line(rows, regime, C_LBP, "p", "false_negative_rate").items()
                if p > 0.6
            )
            text = "Highest FN rate of C-LBP for p > 0.6 (linear)"
            yield _claim(text, "close to 0", _show(missed_rate, ".1%"), missed_rate.low < 0.01)


def _error_against_tests(rows: Sequence[Row]) -> Iterator[Row]:
    for panel, start in {
        "sparse, p = 0.6": 240,
        "linear, p = 0.6": 450,
        "linear, p = 0.8": 0,
    }.items():
        lbp, blocks = (_both(rows, panel, name, "tests") for name in (C_LBP, C_COMP))
        paper = f"T > {start}" if start else "every T"
        yield _below(
            f"C-LBP beats the C-encoder ({panel})", paper, lbp, blocks, float(start).__lt__
        )


def _noisy(rows: Sequence[Row]) -> Iterator[Row]:
    stated = {"sparse": (0.8, [0.8]), "linear": (0.6, [0.6, 0.8])}
    for regime, (drop, rates) in stated.items():
        drops = []
        for p in rates:
            aware, blind = (
                _line(rows, f"{regime}, p = {p}", name, "tests", "false_negative_rate")
                for name in (C_LBP, NC_LBP)
            )
            drops += [blind[tests].minus(aware[tests]) for tests in aware]
        text = f"Largest drop in FN rate from NC-LBP to C-LBP, in points ({regime})"
        yield _number(text, drop, max(drops), ".0%")


def _asymmetric(rows: Sequence[Row]) -> Iterator[Row]:
    stated = {
        "q = 3%": {BSA: (5.23, 13), ONE: (2.4, 9.85), WHOLE: (1.11, 1.8)},
        "q = 5%": {BSA: (6.19, 13.87), ONE: (2.74, 9.7), WHOLE: (1.19, 2.03)},
    }
    for panel, lines in stated.items():
        for line, (mean, most) in lines.items():
            ratios = np.array([r["ratio"] for r in _rows_of(rows, panel, line)])
            middle = ratios.mean()
            width = 1.96 * ratios.std() / math.sqrt(ratios.size)
            text = f"tests over the bound, {line} (asymmetric, {panel})"
            yield _number(
                f"Mean {text}", mean, Range(middle, middle - width, middle + width), ".2f"
            )
            # The median and 95% range of the largest of 500 draws from these instances.
            largest = Range(*np.quantile(ratios, np.array([0.5, 0.025, 0.975]) ** (1 / 500)))
            yield _number(f"Most {text}", most, largest, ".2f")


def _representatives(rows: Sequence[Row]) -> Iterator[Row]:
    alone = {row["p"]: row["tests"] for row in rows if row["representatives"] == 0}
    start = min(row["p"] for row in rows if row["tests"] < alone[row["p"]])
    text = "The p above which Lemma 2 prefers R > 0"
    yield _number(text, 0.15, Range(start, start - 0.01, start), ".2f")


_CLAIMS: dict[str, Callable[[Sequence[Row]], Iterator[Row]]] = {
    "tests": _tests,
    "error-vs-p": _error_against_p,
    "error-vs-tests": _error_against_tests,
    "noisy": _noisy,
    "asymmetric": _asymmetric,
    "representatives": _representatives,
}
