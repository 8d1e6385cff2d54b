"""The experiments on error rates, all on community 1."""

import functools
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from cgt_jax.assays.binary import Noise
from cgt_jax.assays.dispatch import measure
from cgt_jax.bp.decoder import LBP
from cgt_jax.decoders.decode import decode
from cgt_jax.models.base import Model
from cgt_jax.models.groups import Community
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.paper.counts import COMMUNITIES, PREVALENCE, Effort, Row
from cgt_jax.pooling.design import from_slots

ByFamily = Bool[np.ndarray, "families size"]

_TESTS_STEP = 5  # fitted to the paper's numbers

C_COMP, NC_COMP = "COMP, C-encoder", "COMP, NC-encoder"
C_LBP, NC_LBP = "C-LBP (paper)", "NC-LBP (paper)"
C_OURS = "C-LBP (our default)"

Calls = Bool[np.ndarray, "trials members"]

_FAMILIES, _SIZE = COMMUNITIES[1]["families"], COMMUNITIES[1]["size"]
_MEMBERS = _FAMILIES * _SIZE
_RATES = {"sparse": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], "linear": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]}
_BUDGETS = {"sparse": [150, 180, 210, 240, 300, 380], "linear": [300, 375, 450, 550, 700]}
_PAPER = LBP.paper(10, kernel="portable")
_DECODERS = {C_LBP: _PAPER, NC_LBP: _PAPER, C_OURS: LBP(kernel="portable")}
_NOISELESS = C_COMP, NC_COMP, C_LBP, C_OURS
_TOGETHER = 32  # runs in one call of a decoder


def weight(tests: int, positives: int) -> int:
    """T ln 2 / k, from the run's true number of positives."""
    return min(max(round(tests * math.log(2) / max(positives, 1)), 1), tests)


def columns(
    rng: np.random.Generator, tests: int, count: int, column_weight: int
) -> Int[np.ndarray, "weight count"]:
    """A constant-column-weight design, by Floyd's sampling without replacement."""
    slots = np.zeros((column_weight, count), np.int32)
    for k, top in enumerate(range(tests - column_weight, tests)):
        drawn = rng.integers(0, top + 1, count)
        slots[k] = np.where((slots[:k] == drawn).any(0), top, drawn)
    return slots


def comp(
    slots: Int[np.ndarray, "weight count"], infected: Bool[np.ndarray, " count"]
) -> np.ndarray:
    return np.asarray(np.isin(slots, slots[:, infected]).all(0))


def two_stage_tests(rng: np.random.Generator, infected: ByFamily) -> int:
    """The tests of two stages with one representative a family, if neither is to err."""
    heavy = infected[np.arange(len(infected)), rng.integers(0, infected.shape[1], len(infected))]
    searched = sum(_until_no_error(rng, items) for items in (heavy, infected[~heavy].ravel()))
    return searched + infected[heavy].size


def _until_no_error(rng: np.random.Generator, items: Bool[np.ndarray, " count"]) -> int:
    """The first of 5, 10, 15, ... tests with which COMP flags no healthy item.

    Given the positive pools, healthy items are flagged independently, so they need no columns.
    """
    positives = int(items.sum())
    for tests in itertools.count(_TESTS_STEP, _TESTS_STEP):
        column_weight = weight(tests, positives)
        hit = np.unique(columns(rng, tests, positives, column_weight)).size
        if not rng.binomial(
            items.size - positives, math.comb(hit, column_weight) / math.comb(tests, column_weight)
        ):
            break
    return tests


def community_comp(rng: np.random.Generator, infected: ByFamily, tests: int) -> ByFamily:
    """COMP's calls on [G1; G2]. G1 gets half of the tests, which is fitted."""
    families, size = infected.shape
    cases = np.asarray(infected.any(1))
    first = min(tests // 2, families)
    flagged = cases
    if first < families:
        flagged = comp(columns(rng, first, families, weight(first, int(cases.sum()))), cases)
    rows = np.arange(families) % max((tests - first) // size, 1)
    positive = np.zeros((rows.max() + 1, size), bool)
    np.logical_or.at(positive, rows, infected)
    return flagged[:, None] & positive[rows]


def error_against_p(effort: Effort) -> list[Row]:
    """Noiseless errors of one round, with the tests that two stages need for none in that run."""
    points = [(x, x, p, None) for x, rates in _RATES.items() for p in effort.thin(rates)]
    return _run(effort, points, _NOISELESS, 0.0)


def error_against_tests(effort: Effort) -> list[Row]:
    """Noiseless errors against the number of tests."""
    return _run(effort, _budgets(effort), _NOISELESS, 0.0)


def noisy(effort: Effort) -> list[Row]:
    """LBP with and without families, on a Z-channel with z = 0.15."""
    return _run(effort, _budgets(effort), (NC_LBP, C_LBP, C_OURS), 0.15)


def _budgets(effort: Effort) -> list[tuple[str, str, float, int]]:
    return [
        (f"{regime}, p = {p}", regime, p, tests)
        for regime, p in itertools.product(_BUDGETS, [0.6, 0.8])
        for tests in _BUDGETS[regime][: 1 if effort.quick else None]
    ]


def _run(
    effort: Effort,
    points: Sequence[tuple[str, str, float, int | None]],
    lines: Sequence[str],
    miss: float,
) -> list[Row]:
    rows = []
    for number, (panel, regime, p, tests) in enumerate(points):
        rng = np.random.default_rng(number)
        q = PREVALENCE[regime] / p
        model = ProbabilisticModel(Community.from_sizes([_SIZE] * _FAMILIES), q, p)
        infected = np.asarray(model.sample(jax.random.key(number), (effort.trials,)))
        people = infected.reshape(-1, _FAMILIES, _SIZE)
        spent = [tests or two_stage_tests(rng, x) for x in people]
        designs = [
            columns(rng, budget, _MEMBERS, weight(budget, int(x.sum())))
            for budget, x in zip(spent, people, strict=True)
        ]
        for line in lines:
            if line == C_COMP:
                calls = np.array([*map(functools.partial(community_comp, rng), people, spent)])
            elif line == NC_COMP:
                calls = np.array([*map(comp, designs, infected)])
            else:
                prior = IndependentModel(_MEMBERS, q * p) if line == NC_LBP else model
                calls = _lbp(_DECODERS[line], prior, Noise(miss), designs, infected)
            labels = {"panel": panel, "line": line, "p": p, "tests": round(float(np.mean(spent)))}
            rows.append(labels | _rates(calls.reshape(infected.shape), infected))
        if effort.progress is not None:
            effort.progress((number + 1) * effort.trials, len(points) * effort.trials)
    return rows


def _lbp(
    decoder: LBP, prior: Model, noise: Noise, designs: list[np.ndarray], infected: Calls
) -> Calls:
    """Runs of like weight are decoded together, padded so that few shapes are compiled."""
    calls = np.zeros_like(infected)
    order = np.argsort([len(x) for x in designs], kind="stable")
    tests = max(1024, 1 << max(int(x.max()) for x in designs).bit_length())
    for start in range(0, order.size, _TOGETHER):
        runs = np.resize(order[start : start + _TOGETHER], _TOGETHER)
        width = 1 << (max(4, *(len(designs[k]) for k in runs)) - 1).bit_length()
        slots = np.full((_TOGETHER, width, _MEMBERS), tests, np.int32)
        for run_slots, k in zip(slots, runs, strict=True):
            run_slots[: len(designs[k])] = designs[k]
        calls[runs] = _decode(decoder, tests, prior, noise, runs, slots, infected[runs])
    return calls


@functools.partial(jax.jit, static_argnums=(0, 1))
def _decode(
    decoder: LBP,
    tests: int,
    prior: Model,
    noise: Noise,
    runs: Int[Array, " runs"],
    slots: Int[Array, "runs width members"],
    infected: Bool[Array, "runs members"],
) -> Array:
    def one(inputs: tuple[Array, Array, Array]) -> Array:
        run, run_slots, truth = inputs
        design = from_slots(run_slots, tests)
        results = measure(jax.random.fold_in(jax.random.key(0), run), design, truth, noise)
        return decode(design, results, prior, noise, decoder).calls

    return jax.lax.map(one, (runs, slots, infected))


def _rates(calls: Calls, infected: Calls) -> Row:
    """Each rate is averaged over the runs in which it is defined, with a normal interval."""
    row: Row = {"trials": len(calls), "false_negatives": int((infected & ~calls).sum())}
    for name, among in (("false_positive_rate", ~infected), ("false_negative_rate", infected)):
        defined = among.any(1)
        rates = ((calls != infected) & among).sum(1)[defined] / among.sum(1)[defined]
        mean = float(rates.mean())
        margin = 1.96 * float(rates.std()) / math.sqrt(rates.size)
        row |= {name: mean, f"{name}_low": max(mean - margin, 0), f"{name}_high": mean + margin}
    return row
