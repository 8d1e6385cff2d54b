"""How near LBP is to the best decoder, what wrong priors cost, and our gains on the paper."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import print_table

_NOISY: dict[str, Any] = {
    "seed": 1,
    "trials": 4096,
    "trials_per_design": 256,
    "population": {"families": 200, "size": 5},
    "model": {"q": 0.04, "p": 0.8},
    "noise": {"false_negative": 0.15},
}
_DESIGN = {"design": "constant-column-weight", "tests": 200}


def against_mcmc() -> None:
    """LBP's errors over the Bayes error on 256 populations of noisy, with 95% intervals."""
    work = workloads.build("noisy", 256)
    one, other = (
        np.asarray(work.decode(cgt.MCMC(150, 0.0, chains=4, replicas=8, seed=seed)).members)
        for seed in (1, 2)
    )
    lbp, both, truth = (
        np.asarray(work.decode().members),
        (one + other) / 2,
        np.asarray(work.infected),
    )

    def expected(chances: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        return np.where(chances > 0.5, 1 - posterior, posterior).sum(1)

    def ratio(top: np.ndarray, bottom: np.ndarray) -> str:
        value = top.sum() / bottom.sum()
        width = 1.96 * (top - value * bottom).std(ddof=1) / bottom.mean() / len(top) ** 0.5
        return f"{value:.3f} ({value - width:.3f} to {value + width:.3f})"

    # Sampling noise flatters a run that judges its own calls, and harms one judged by another run.
    # So the first estimate of the Bayes error is too low, and the second too high.
    rows = [
        ["errors made, over MCMC's", ratio(expected(lbp, truth), expected(both, truth))],
        ["expected errors, at most", ratio(expected(lbp, both), expected(both, both))],
        ["at least", ratio(2 * expected(lbp, both), expected(one, other) + expected(other, one))],
    ]
    print_table(["measure", "LBP over the Bayes error"], rows)


def wrong_priors() -> None:
    """Errors under a wrong prior over those under the true one, on 4,096 populations."""
    rows = []
    for name in ("noisy", "classes"):
        work = workloads.build(name, 4096)
        q, p = jax.tree.leaves(work.model)
        changes: list[dict[str, Any]] = [
            {},
            {"q": q / 3},
            {"q": q * 3},
            {"p": p - 0.2},
            {"p": min(p + 0.2, 1)},
        ]
        models = [dataclasses.replace(work.model, **change) for change in changes]
        true, *wrong = (work.error_rate(work._replace(model=m).decode().calls) for m in models)
        rows.append([name, *(f"{errors / true:.2f}" for errors in wrong)])
    print_table(["workload", "q / 3", "q x 3", "p - 0.2", "p + 0.2"], rows)


def gains() -> None:
    """Our methods beside the paper's best, on 4,096 trials, with 95% intervals."""
    searches = [
        {"algorithm": "community-adaptive", "representatives": [0, 1, 2, 3, 4, 5]},
        {"algorithm": "prior-aware"},
    ]
    rates = {"prevalence": 0.032, "p": [0.05, 0.2, 0.4, 0.6, 0.8, 0.95]}
    rows = cgt.experiments.sweep(_NOISY | {"noise": {}, "model": rates, "strategy": searches})
    table = []
    for start in range(0, len(rows), 7):
        *rivals, ours = rows[start : start + 7]
        paper = min(rivals, key=lambda row: row["mean_tests"])
        tests = (_show(row, "mean_tests", ".1f") for row in (paper, ours))
        table.append([ours["p"], f"{ours['lower_bound']:.1f}", paper["representatives"], *tests])
    print_table(["p", "Theorem 2", "best R", "Algorithm 1", "PriorAware"], table)

    methods = {
        "one round, LBP.paper()": _DESIGN | {"decoder": "lbp-paper"},
        "one round, LBP()": _DESIGN,
        "Retest, 160 + 40": {"algorithm": "retest", "tests": "160+40", "decoder": "lbp"},
        "Retest, 110 + 50 + 40": {"algorithm": "retest", "tests": "110+50+40", "decoder": "lbp"},
    }
    _errors("method", methods, _NOISY)
    crossed = {"families": 200, "size": 5, "class_size": 25}
    rates = {"q": 0.02, "p": 0.7, "class_q": 0.04, "class_p": 0.4, "background": 0.001}
    priors = {name: _DESIGN | {"weight": 3, "prior": name} for name in ("family", "class", "model")}
    _errors("prior", priors, _NOISY | {"population": crossed, "model": rates})


def _errors(heading: str, strategies: dict[str, Any], spec: dict[str, Any]) -> None:
    rows = cgt.experiments.sweep(spec | {"strategy": [*strategies.values()]})
    table = [
        [name, f"{row['mean_tests']:.0f}", _show(row, "error_rate", ".3%")]
        for name, row in zip(strategies, rows, strict=True)
    ]
    print_table([heading, "tests used", "members called wrongly"], table)


def _show(row: dict[str, Any], metric: str, style: str) -> str:
    value, low, high = (format(row[metric + end], style) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"
