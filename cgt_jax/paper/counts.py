"""The paper's communities, its experiments on the number of tests, and its figures of formulas."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy.special import comb, entr

from cgt_jax import adaptive, encoders, theory
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.experiments.cell import Cell
from cgt_jax.experiments.driver import Progress, run_cells
from cgt_jax.experiments.grid import expand
from cgt_jax.experiments.tally import Stop
from cgt_jax.models.groups import Community
from cgt_jax.models.probabilistic import ProbabilisticModel

Row = dict[str, Any]
T = TypeVar("T")

COMMUNITIES = {1: {"families": 200, "size": 5}, 2: {"families": 20, "size": 50}}
PREVALENCE = {"sparse": 0.032, "linear": 0.1}

BSA, ONE, WHOLE = "BSA", "Alg. 1, R = 1", "Alg. 1, R = M"
NON_ADAPTIVE, COUNTING, LOWER = "non-adaptive, 0.5% FP", "counting bound", "community bound"

# The paper does not give F. This was chosen to fit its figures.
ASYMMETRIC = {"q = 3%": (50, 0.03), "q = 5%": (50, 0.05)}


class Effort(NamedTuple):
    trials: int
    quick: bool = False
    journal: Path | None = None
    progress: Progress | None = None

    def thin(self, grid: Sequence[T]) -> Sequence[T]:
        """A whole grid, or in quick mode its ends."""
        return [grid[0], grid[-1]] if self.quick else grid

    def run(self, cells: Sequence[Cell]) -> list[Row]:
        return run_cells(cells, Stop(self.trials), self.journal, progress=self.progress)


def cell(
    panel: str, line: str, population: Row, model: Row, strategy: Row, miss: float = 0.0
) -> Cell:
    """The cell that gives one point of a ``line`` in a figure's ``panel``."""
    spec = {"population": population, "model": model, "strategy": strategy}
    spec["noise"] = {"false_negative": miss}
    (only,), _ = expand(spec | {"trials": 1, "trials_per_design": 64})
    return dataclasses.replace(only, parameters={"panel": panel, "line": line} | only.parameters)


def calculated(panel: str, line: str, **values: Any) -> Row:
    """A point that comes from a formula."""
    return {"panel": panel, "line": line} | values


def mean_tests(effort: Effort) -> list[Row]:
    """Mean tests against p, for both communities in both regimes."""
    cells, rows = [], []
    grid = effort.thin([0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8])
    for number, regime, p in itertools.product(COMMUNITIES, PREVALENCE, grid):
        panel = f"community {number}, {regime}"
        people = COMMUNITIES[number]
        strategies: dict[str, Row] = {
            BSA: {"algorithm": "binary-splitting"},
            ONE: {"algorithm": "community-adaptive", "representatives": 1},
            WHOLE: {"algorithm": "community-adaptive", "representatives": people["size"]},
        }
        rates = {"prevalence": PREVALENCE[regime], "p": p}
        cells += [cell(panel, line, people, rates, choice) for line, choice in strategies.items()]
        model = cells[-1].model
        formulas = {
            NON_ADAPTIVE: encoders.block_design(
                model, theory.fewest_block_rows(model, 0.005)
            ).n_tests,
            COUNTING: theory.counting_bound(model),
            LOWER: theory.lower_bound(model),
        }
        rows += [calculated(panel, line, p=p, mean_tests=float(x)) for line, x in formulas.items()]
    return effort.run(cells) + rows


def asymmetric(effort: Effort) -> list[Row]:
    """Tests over each instance's own bound, for random family sizes and rates."""
    rows = []
    rng = np.random.default_rng(0)
    places = 50
    for panel, (families, q) in ASYMMETRIC.items():
        # Every instance has its own sizes: families have 50 places, of which some are taken.
        community = Community.from_sizes([places] * families)
        sizes = rng.integers(5, places + 1, (effort.trials, families))
        present = community.positions < sizes[:, community.labels]
        model = ProbabilisticModel(community, q, rng.uniform(0.4, 0.8, sizes.shape), risk=present)
        model_key, key = jax.random.split(jax.random.key(families))
        infected = np.asarray(model.sample(model_key))
        cases = infected.reshape(-1, families, places).sum(2)
        bounds = (families * entr([q, 1 - q]).sum() + np.log(comb(sizes, cases)).sum(1)) / np.log(2)
        strategies: dict[str, Strategy] = {
            BSA: adaptive.BinarySplitting(),
            ONE: adaptive.CommunityAdaptive(community, 1),
            WHOLE: adaptive.CommunityAdaptive(community, places),
        }
        for line, strategy in strategies.items():
            tests = np.asarray(adaptive.run(key, strategy, infected, present=present).tests)
            rows += [
                calculated(panel, line, tests=int(count), lower_bound=bound, ratio=count / bound)
                for count, bound in zip(tests, np.asarray(bounds), strict=True)
            ]
    return rows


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
