"""Choosing a way to test, by simulation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, is_built_in
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.encoders.limits import Limits
from cgt_jax.encoders.search import BISECTIONS, fewest_tests
from cgt_jax.engine import batch
from cgt_jax.engine.dispatch import cores
from cgt_jax.experiments.run.cell import Cell, NonAdaptive, default_chunk_size
from cgt_jax.experiments.run.compiled import JaxFlags
from cgt_jax.experiments.run.driver import Progress, Stop, run_cells
from cgt_jax.models.base import Model, check_model
from cgt_jax.planner.candidates import Candidate, Candidates
from cgt_jax.planner.forecast import trials_for
from cgt_jax.theory.bounds import known_bound

Row = dict[str, Any]

_CLEAR_GAIN = 0.97  # the usual weight is kept unless another has at most this share of its errors
_USUAL_SIMULATIONS = 14  # for the progress bar, until the candidates are known
_DESIGNS = 4  # the fewest that a candidate is tried on


def plan(
    model: Model,
    noise: Assay | None = None,
    *,
    budget: int | None = None,
    target_error: float | None = None,
    max_pool_size: int | None = None,
    max_pools_per_sample: int | None = None,
    max_rounds: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> list[Row]:
    """Search by simulation for the best way to test in one round, in two, and in more.

    Args:
        model: The prior, with one set of rates.
        noise: The assay.
        budget: The tests to spend, within which to minimise errors.
        target_error: Or the share of members called wrongly, within which to minimise tests.
        max_pool_size: The most samples in a pool.
        max_pools_per_sample: The most pools for a sample, over all rounds.
        max_rounds: The most rounds.
        seed: The same seed gives the same plan.
        progress: Called with the simulations that are done, and about how many there will be.

    Returns:
        One row for each choice, and then for the usual weight, individual testing and Dorfman. It
        has a ``role``, a ``method`` with its ``settings``, whether it ``meets_goal``, and a sweep's
        metrics from trials that played no part in choosing it. It is not ``conclusive`` if the
        target error lies within the 95% interval of its error rate.
    """
    check_model(model)
    noise = check_assay(noise, 1)
    if batch.batch_shape((model, noise if is_built_in(noise) else None)):
        raise UsageError("a plan is for one set of rates, with no batch axes")
    if (budget is None) == (target_error is None):
        raise UsageError("give either a budget or a target error")
    seed = checks.integer("seed", seed, 0, 2**32 - 1)
    rounds = None if max_rounds is None else checks.integer("max_rounds", max_rounds, low=1)
    offer = Candidates(model, noise, Limits(max_pool_size, max_pools_per_sample), seed)
    tell = progress or (lambda *_: None)
    searched = 0 if target_error is None else BISECTIONS
    tell(0, searched + _USUAL_SIMULATIONS)
    if target_error is None:
        goal = _Goal(tests := checks.integer("budget", budget, low=1), None)
    else:
        goal = _Goal(None, error := checks.scalar_rate("target_error", target_error))
        floor = 1 if (bound := known_bound(model)) is None else float(bound) / 2
        tests = fewest_tests(
            model,
            noise,
            offer.limits,
            error,
            floor,
            lambda k: tell(k, searched + _USUAL_SIMULATIONS),
        )

    groups = {"one round": offer.one_round(tests)}
    references = {
        "one round, usual weight": groups["one round"][0],
        "individual testing": offer.individual(),
    }
    if rounds != 1:
        # Further rounds reach the same error rate with fewer tests.
        two, many = (tests if goal.budget else round(share * tests) for share in (0.85, 0.7))
        dorfman = offer.dorfman()
        groups["two rounds"] = [*offer.several_rounds(two, 2), *dorfman, *offer.array()]
        if rounds != 2:
            role = "fully adaptive" if rounds is None else f"up to {rounds} rounds"
            groups[role] = [*offer.several_rounds(many, rounds), *offer.hierarchical(rounds)]
        references |= {"Dorfman": dorfman[0]} if dorfman else {}

    everybody = [one for group in groups.values() for one in group]
    total = searched + len(everybody) + len(groups) + len(references)
    rows = _simulate(offer, everybody, seed, 2, lambda k: tell(searched + k, total))
    rows[id(everybody[0])]["error_rate"] *= _CLEAR_GAIN
    chosen: dict[str, Candidate] = {}
    for role, group in groups.items():  # a plan need not use all the rounds that it may
        chosen[role] = min([*chosen.values(), *group], key=lambda one: goal.rank(rows[id(one)]))
    chosen |= references
    fresh = _simulate(
        offer,
        [*chosen.values()],
        seed ^ 1,
        1,
        lambda k: tell(searched + len(everybody) + k, total),
    )
    return [
        {
            "role": role,
            "method": one.method,
            "settings": one.settings,
            "meets_goal": goal.met(fresh[id(one)]),
            "conclusive": goal.conclusive(fresh[id(one)]),
        }
        | fresh[id(one)]
        for role, one in chosen.items()
    ]


class _Goal(NamedTuple):
    budget: int | None
    error: float | None

    def met(self, row: Row) -> bool:
        return bool(
            row["mean_tests"] <= self.budget if self.budget else row["error_rate"] <= self.error
        )

    def conclusive(self, row: Row) -> bool:
        """Whether there were trials enough to tell on which side of the target the row is."""
        return (
            self.error is None or not row["error_rate_low"] <= self.error < row["error_rate_high"]
        )

    def rank(self, row: Row) -> tuple[bool, float, float]:
        """First those that meet the goal, by the other measure; then the rest, nearest first."""
        errors, tests = row["error_rate"], row["mean_tests"]
        by_errors = self.met(row) == bool(self.budget)
        return not self.met(row), *((errors, tests) if by_errors else (tests, errors))


def _simulate(
    offer: Candidates,
    candidates: Sequence[Candidate],
    seed: int,
    fewer: int,
    tell: Callable[[int], object],
) -> dict[int, Row]:
    """Each candidate's row, by its ``id``. Candidates run side by side, to compile on all cores."""
    trials = trials_for(offer.n, offer.noise)
    settings = JaxFlags.current()

    def run(one: Candidate) -> Row:
        its_trials = max(4, trials // 12) if one.method in ("retest", "prior-aware") else trials
        size = max(1, min(default_chunk_size(offer.n), its_trials // _DESIGNS))
        with settings.applied():
            strategy = one.strategy
            if isinstance(strategy, NonAdaptive):
                strategy = strategy.with_design(one.design()) if one.design else strategy
                strategy = strategy.with_default_decoder(seed, offer.noise)
            cell = Cell(
                {},
                seed,
                size,
                offer.model,
                offer.noise,
                strategy,
                brief=not isinstance(strategy, NonAdaptive),
            )
            return run_cells([cell], Stop(its_trials // fewer))[0]

    distinct = {id(one): one for one in candidates}
    slowest_first = sorted(
        distinct, key=lambda k: distinct[k].method not in ("optimized", "retest")
    )
    with ThreadPoolExecutor(cores() + 1) as threads:
        futures = {k: threads.submit(run, distinct[k]) for k in slowest_first}
        for done, _ in enumerate(as_completed(futures.values()), 1):
            tell(done)
    return {k: future.result() for k, future in futures.items()}
