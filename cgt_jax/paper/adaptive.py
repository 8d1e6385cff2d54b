"""The experiments on the number of tests."""

from __future__ import annotations

import itertools

import jax
import numpy as np

from cgt_jax import adaptive, encoders, theory
from cgt_jax.models.groups import Community
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.paper.setup import COMMUNITIES, PREVALENCE, Effort, Row, calculated, cell

BSA, ONE, WHOLE = "BSA", "Alg. 1, R = 1", "Alg. 1, R = M"
NON_ADAPTIVE, COUNTING, LOWER = "non-adaptive, 0.5% FP", "counting bound", "community bound"

# The paper does not give F. This was chosen to fit its figures.
ASYMMETRIC = {"q = 3%": (50, 0.03), "q = 5%": (50, 0.05)}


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
    from scipy.special import comb, entr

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
        strategies: dict[str, adaptive.Staged | adaptive.Stepwise] = {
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
