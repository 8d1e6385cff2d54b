"""The appendix's two figures of formulas."""

from __future__ import annotations

import numpy as np

from cgt_jax import theory
from cgt_jax.models.groups import Community
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.paper.setup import Effort, Row, calculated, cell


def representatives(effort: Effort) -> list[Row]:
    """Lemma 2 over R and p, for 50 families of 60. The paper does not give q; this takes 0.1."""
    rates = np.arange(1, 100) / 100
    model = ProbabilisticModel(Community.from_sizes([60] * 50), 0.1, rates[:, None])
    return [
        {"representatives": count, "p": float(p), "tests": float(tests)}
        for count in range(61)
        for p, tests in zip(rates, np.asarray(theory.expected_tests(model, count)), strict=True)
    ]


def any_false_positive(effort: Effort) -> list[Row]:
    """Lemmas 5 and 6 beside exact values and simulation, for 64 families of 5."""
    models: dict[str, Row] = {
        "model I": {"infected_families": 6, "infected_members": 4},
        "model II": {"q": 1 / 8, "p": 0.8},
    }
    cells, rows = [], []
    for panel, rates in models.items():
        for count in effort.thin([2, 4, 8, 16, 32]):
            tests = 64 + 5 * count
            choice = {"design": "community-blocks", "tests": tests, "decoder": "comp"}
            cells.append(cell(panel, "simulation", {"families": 64, "size": 5}, rates, choice))
            model = cells[-1].model
            exact = theory.any_false_positive(model, count) if panel == "model II" else None
            formulas = {
                "the paper's lemma": (
                    theory.any_false_positive_paper(model, count),
                    theory.error_rate_bound(model, count),
                ),
                "exact": (exact, theory.error_rate(model, count)),
            }
            rows += [
                calculated(
                    panel, line, tests=tests, any_false_positive_rate=chance, error_rate=rate
                )
                for line, (chance, rate) in formulas.items()
            ]
    return effort.run(cells) + rows
