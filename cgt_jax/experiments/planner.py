"""Choosing a way to test, by simulation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import numpy as np

from cgt_jax import adaptive, encoders, theory
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, traits_of
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.numerics import uses_x64
from cgt_jax.bp.decoder import LBP
from cgt_jax.encoders.search import BISECTIONS, Limits, fewest_tests, sketched
from cgt_jax.experiments.catalogue import DESIGNS
from cgt_jax.experiments.cell import NonAdaptive
from cgt_jax.experiments.driver import Progress
from cgt_jax.experiments.forecast import row_for, trials_for
from cgt_jax.models.base import Model, check_model, population_size, prior_of
from cgt_jax.models.groups import Community
from cgt_jax.pooling.design import Design
from cgt_jax.theory.bounds import known_bound

_RETEST_PASSES = 12  # populations with different designs wait for the slowest of them
_NEARLY_PERFECT = 0.02  # with larger error rates, a search that trusts every result is no rival

Row = dict[str, Any]

_CLEAR_GAIN = 0.97  # the usual weight is kept unless another has at most this share of its errors
_USUAL_SIMULATIONS = 14  # for the progress bar, until the candidates are known
_DESIGNS = 4  # the fewest that a candidate is tried on


class Candidate(NamedTuple):
    method: str
    settings: dict[str, int | str]
    strategy: NonAdaptive | Strategy
    design: Callable[[], Design] | None = None
    """Builds the one design to try, in place of a new one from the strategy for each chunk."""


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Each candidate costs a compilation, so those that cannot win are left out."""

    model: Model
    noise: Assay
    limits: Limits
    seed: int = 0

    @property
    def n(self) -> int:
        return population_size(self.model)

    def one_round(self, tests: int) -> list[Candidate]:
        """The usual choice, and then its rivals."""
        free = self.limits.pool_size is None
        name = "constant-column-weight" if free else "doubly-regular"
        key = jax.random.key(self.seed)  # as for the sheet of ``cgt design``
        built = functools.cache(lambda: sketched(key, self.model, tests, self.noise, self.limits))
        found = [
            self._design(name, tests, weight=self._weight(tests)),
            self._design("optimized", tests)._replace(design=built),
        ]
        community = getattr(self.model, "community", None)
        blocks = free and community is not None and self.limits.pools_per_sample != 1
        blocks &= traits_of(self.noise).cost == 1  # it would compile a slow decoder once more
        if blocks and tests >= community.n_families + community.sizes.max():  # type: ignore[union-attr]
            found.append(self._design("community-blocks", tests))
        return found

    def several_rounds(self, tests: int, rounds: int | None) -> list[Candidate]:
        """Strategies of at most ``rounds`` rounds. Those with a budget spend about ``tests``."""
        found: list[Candidate] = []
        # A search may put a sample in any number of pools, so a limit on that rules it out.
        trusting = self.limits.pools_per_sample is None and self._error_rate <= _NEARLY_PERFECT
        if trusting:
            given = {"max_pool_size": self.limits.pool_size, "rounds": rounds}
            settings = {name: value for name, value in given.items() if value is not None}
            found.append(
                Candidate("prior-aware", {**settings}, adaptive.PriorAware(self.model, **settings))
            )
        if rounds == 2 or self._error_rate or not trusting:
            plans = [(0.5, 0.2, 0.15), (0.55, 0.25), (0.85,)]
            retests = (self._retest(tests, x) for x in plans if len(x) < (rounds or math.inf))
            found += itertools.islice(filter(None, retests), 1)
        return found

    def individual(self) -> Candidate:
        return Candidate("individual", {}, adaptive.Individual())

    def dorfman(self) -> list[Candidate]:
        """With the pool size that is best for independent infections; and with whole families."""
        if self.limits.pools_per_sample == 1:
            return []
        sizes = np.arange(1, self._largest + 1)
        cost = 1 / sizes + (1 - (1 - self._prevalence) ** sizes) * (sizes > 1)
        size = int(sizes[np.argmin(cost)])
        found = [Candidate("dorfman", {"pool_size": size}, adaptive.Dorfman(size))]
        if self._families is not None:
            whole = adaptive.Dorfman(size, community=self._families)
            found.append(self._protocol("dorfman", whole, pool_size=size))
        return found

    def array(self) -> list[Candidate]:
        """The square array that is best for independent infections."""
        sides = range(2, min(self._largest, math.isqrt(self.n), 64) + 1)
        if not sides or (self.limits.pools_per_sample or 3) < 3:
            return []
        side = min(sides, key=lambda k: float(theory.array_testing(self._prevalence, k, k).tests))
        strategy = adaptive.ArrayTesting(side, side, community=self._families)
        return [self._protocol("array-testing", strategy, rows=side, columns=side)]

    def hierarchical(self, rounds: int | None) -> list[Candidate]:
        """Likewise the best sizes, if they take more rounds than Dorfman's."""
        most = min(rounds or 4, self.limits.pools_per_sample or 4)
        strategy = adaptive.Hierarchical.best(
            self._prevalence, most, max_pool_size=min(self._largest, 256), community=self._families
        )
        sizes = ",".join(map(str, strategy.sizes))
        return [self._protocol("hierarchical", strategy, sizes=sizes)] * (len(strategy.sizes) > 2)

    def _protocol(self, method: str, strategy: Strategy, **settings: int | str) -> Candidate:
        whole = {} if self._families is None else {"keep_families": "true"}
        return Candidate(method, {**settings, **whole}, strategy)

    @property
    def _families(self) -> Community | None:
        prior = prior_of(self.model)
        return (
            prior.community if prior.disjoint and isinstance(prior.community, Community) else None
        )

    @property
    def _prevalence(self) -> float:
        return float(np.mean(self.model.marginals))

    @property
    def _largest(self) -> int:
        return min(self.n, self.limits.pool_size or self.n)

    @property
    def _error_rate(self) -> float:
        if not traits_of(self.noise).per_test_errors:
            return 1.0  # unknown, so no result is trusted
        return float(max(map(np.max, jax.tree.leaves(self.noise))))

    def _weight(self, tests: int, share: float = 1.0) -> int:
        """A share of the usual weight, within the limits."""
        most = self.limits.most_weight(self.n, tests)
        return max(1, min(most, round(share * encoders.usual_weight(self.model, tests))))

    def _design(self, name: str, tests: int, **settings: int) -> Candidate:
        strategy = NonAdaptive(DESIGNS[name], tuple(settings.items()), tests, LBP(), self.model)
        return Candidate(name, {"tests": tests, **settings}, strategy)

    def _retest(self, total: int, shares: tuple[float, ...]) -> Candidate | None:
        """Rounds with these shares of the tests and a last with the rest, if the limits allow."""
        tests = [round(share * total) for share in shares]
        tests.append(total - sum(tests))
        room = (self.limits.pools_per_sample or total) - len(shares)
        if min(*tests, room) < 1 or tests[0] < self.limits.fewest_tests(self.n):
            return None
        weight = min(room, self._weight(tests[0], 0.8))
        cap = self.limits.pool_size
        strategy = adaptive.Retest(
            self.model,
            tests,
            self.noise,
            weight=weight,
            max_pool_size=cap,
            decoder=(LBP if traits_of(self.noise).cost == 1 else LBP.fast)(_RETEST_PASSES),
        )
        return Candidate("retest", {"tests": "+".join(map(str, tests)), "weight": weight}, strategy)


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
    searched = 0 if target_error is None else BISECTIONS
    total = searched + _USUAL_SIMULATIONS

    def tell(done: int) -> None:
        if progress is not None:
            progress(done, total)

    tell(0)
    if target_error is None:
        goal = _Goal(tests := checks.integer("budget", budget, low=1), None)
    else:
        goal = _Goal(None, error := checks.scalar_rate("target_error", target_error))
        floor = 1 if (bound := known_bound(model)) is None else float(bound) / 2
        tests = fewest_tests(model, noise, offer.limits, error, floor, tell)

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
    rows = _simulate(offer, everybody, seed, 2, lambda k: tell(searched + k))
    rows[id(everybody[0])]["error_rate"] *= _CLEAR_GAIN
    chosen: dict[str, Candidate] = {}
    for role, group in groups.items():  # a plan need not use all the rounds that it may
        chosen[role] = min([*chosen.values(), *group], key=lambda one: goal.rank(rows[id(one)]))
    chosen |= references
    fresh = _simulate(
        offer, [*chosen.values()], seed ^ 1, 1, lambda k: tell(searched + len(everybody) + k)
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
    x64 = uses_x64()

    def run(one: Candidate) -> Row:
        its_trials = max(4, trials // 12) if one.method in ("retest", "prior-aware") else trials
        chunk = max(1, its_trials // _DESIGNS)
        with jax.enable_x64(x64):
            strategy = one.strategy
            if isinstance(strategy, NonAdaptive) and one.design:
                strategy = strategy.with_design(one.design())
            return row_for(strategy, offer.model, offer.noise, seed, its_trials // fewer, chunk)

    distinct = {id(one): one for one in candidates}
    slowest_first = sorted(
        distinct, key=lambda k: distinct[k].method not in ("optimized", "retest")
    )
    with ThreadPoolExecutor(batch.cores() + 1) as threads:
        futures = {k: threads.submit(run, distinct[k]) for k in slowest_first}
        for done, _ in enumerate(as_completed(futures.values()), 1):
            tell(done)
    return {k: future.result() for k, future in futures.items()}
