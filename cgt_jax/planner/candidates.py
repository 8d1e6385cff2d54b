"""The ways to test that the planner compares."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cgt_jax import adaptive, encoders, theory
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.encoders.limits import Limits
from cgt_jax.encoders.search import sketched
from cgt_jax.experiments.run.cell import NonAdaptive
from cgt_jax.experiments.spec.catalogue import DESIGNS
from cgt_jax.models.base import Model, population_size, prior_of
from cgt_jax.models.groups import Community
from cgt_jax.pooling.design import Design

_RETEST_PASSES = 12  # populations with different designs wait for the slowest of them
_NEARLY_PERFECT = 0.02  # with larger error rates, a search that trusts every result is no rival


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
        found = []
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
            found += [x for x in [next(filter(None, retests), None)] if x]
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
