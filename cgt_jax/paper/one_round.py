"""The experiments on error rates, all on community 1."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from cgt_jax import encoders
from cgt_jax.experiments.run.cell import Cell
from cgt_jax.paper.setup import COMMUNITIES, PREVALENCE, Effort, Row, cell

C_COMP, NC_COMP = "COMP, C-encoder", "COMP, NC-encoder"
C_LBP, NC_LBP = "C-LBP (paper)", "NC-LBP (paper)"
C_OURS, NC_OURS = "C-LBP (our default)", "NC-LBP (our default)"

_PEOPLE = COMMUNITIES[1]
_FAMILIES, _SIZE = _PEOPLE["families"], _PEOPLE["size"]
_RATES = {"sparse": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], "linear": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]}
_BUDGETS = {"sparse": [125, 160, 200, 240, 300, 380], "linear": [300, 375, 450, 550, 700]}
_DECODERS: dict[str, Row] = {
    NC_COMP: {"decoder": "comp"},
    C_LBP: {"decoder": "lbp-paper"},
    C_OURS: {"decoder": "lbp"},
    NC_LBP: {"decoder": "lbp-paper", "prior": "independent"},
    NC_OURS: {"decoder": "lbp", "prior": "independent"},
}


def error_against_p(effort: Effort) -> list[Row]:
    """Noiseless errors of one round, with the tests that two stages need for none."""
    points = [(regime, p) for regime, rates in _RATES.items() for p in effort.thin(rates)]
    two_stage = effort.run([_two_stage(regime, p) for regime, p in points])
    cells = []
    for (regime, p), row in zip(points, two_stage, strict=True):
        cells += _noiseless(regime, regime, p, round(row["mean_tests"]))
    return effort.run(cells)


def error_against_tests(effort: Effort) -> list[Row]:
    """Noiseless errors against the number of tests."""
    return effort.run([one for point in _budgets(effort) for one in _noiseless(*point)])


def noisy(effort: Effort) -> list[Row]:
    """LBP with and without families, on a Z-channel with z = 0.15."""
    lines = (NC_LBP, C_LBP, NC_OURS, C_OURS)
    return effort.run([_random(line, *point, 0.15) for point in _budgets(effort) for line in lines])


def _budgets(effort: Effort) -> list[tuple[str, str, float, int]]:
    return [
        (f"{regime}, p = {p}", regime, p, tests)
        for regime, p in itertools.product(_BUDGETS, [0.6, 0.8])
        for tests in effort.thin(_BUDGETS[regime])[: 1 if effort.quick else None]
    ]


def _rates(regime: str, p: float) -> Row:
    return {"prevalence": PREVALENCE[regime], "p": p}


def _random(line: str, panel: str, regime: str, p: float, tests: int, miss: float = 0.0) -> Cell:
    design = {"design": "constant-column-weight", "tests": tests, "weight": "usual"}
    return cell(panel, line, _PEOPLE, _rates(regime, p), design | _DECODERS[line], miss)


def _noiseless(panel: str, regime: str, p: float, tests: int) -> list[Cell]:
    # G1 takes the share of the budget that round 1 has in the two-stage algorithm.
    total, first, _ = _first_round(regime, p)
    first = min(_FAMILIES, round(tests * first / total))
    weight = max(1, round(first * math.log(2) / (_FAMILIES * _seen(regime, p))))
    blocks = {"design": "community-blocks", "tests": tests, "family_tests": first, "weight": weight}
    return [
        cell(panel, C_COMP, _PEOPLE, _rates(regime, p), blocks | {"decoder": "comp"}),
        *(_random(line, panel, regime, p, tests) for line in (NC_COMP, C_LBP, C_OURS)),
    ]


def _two_stage(regime: str, p: float) -> Cell:
    _, first, weight = _first_round(regime, p)
    choice: Row = {"algorithm": "dorfman", "pool_size": _SIZE}  # one test a family
    if first < _FAMILIES:
        encoder = functools.partial(encoders.constant_column_weight, weight=weight)
        choice = {"algorithm": "two-stage", "family_tests": first, "family_encoder": encoder}
    return cell(regime, "two-stage", _PEOPLE, _rates(regime, p), choice)


def _seen(regime: str, p: float) -> float:
    """The chance that a family has a case."""
    return PREVALENCE[regime] / p * (1 - (1 - p) ** _SIZE)


@functools.cache
def _first_round(regime: str, p: float) -> tuple[float, int, int]:
    """The least mean total of two stages, and round 1's tests and weight that give it.

    COMP misses no family, so two stages never err: a family flagged wrongly only costs tests.
    """
    from scipy.stats import binom

    seen, others = _seen(regime, p), np.arange(_FAMILIES)
    chances = binom.pmf(others, _FAMILIES - 1, seen)
    options = [(_FAMILIES * (1 + _SIZE * seen), _FAMILIES, 1)]
    for tests, weight in itertools.product(range(20, _FAMILIES, 5), range(1, 9)):
        flagged = seen + (1 - seen) * chances @ (1 - (1 - weight / tests) ** others) ** weight
        options.append((tests + _FAMILIES * _SIZE * flagged, tests, weight))
    return min(options)
