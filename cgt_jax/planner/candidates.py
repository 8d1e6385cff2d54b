"""The ways to test that the planner compares."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from cgt_jax import adaptive, encoders
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.encoders.limits import Limits
from cgt_jax.experiments.run.cell import NonAdaptive
from cgt_jax.experiments.spec.catalogue import DESIGNS
from cgt_jax.models.base import Model, population_size

_RETEST_PASSES = 12  # populations with different designs wait for the slowest of them
_NEARLY_PERFECT = 0.02  # with larger error rates, a search that trusts every result is no rival


class Candidate(NamedTuple):
    method: str
    settings: dict[str, int | str]
    strategy: NonAdaptive | Strategy


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Each candidate costs a compilation, so those that cannot win are left out."""

    model: Model
    noise: Assay
    limits: Limits

    @property
    def n(self) -> int:
        return population_size(self.model)

    @property
    def adaptive(self) -> bool:
        """Whether strategies of several rounds support the assay."""
        return traits_of(self.noise).per_test_errors

    def one_round(self, tests: int) -> list[Candidate]:
        """The usual choice, and then its rivals."""
        free = self.limits.pool_size is None
        name = "constant-column-weight" if free else "doubly-regular"
        limits = dict(
            zip(("max_pool_size", "max_pools_per_member"), vars(self.limits).values(), strict=True)
        )
        found = [
            self._design(name, tests, weight=self._weight(tests)),
            self._design("optimized", tests, **limits)._replace(settings={"tests": tests}),
        ]
        community = getattr(self.model, "community", None)
        blocks = free and community is not None and self.limits.pools_per_sample != 1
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
        if self.adaptive:
            return Candidate("individual", {}, adaptive.Individual())
        return Candidate("individual", {}, self._design("hyper", self.n, weight=1).strategy)

    def dorfman(self) -> list[Candidate]:
        """With the pool size that is best for independent infections."""
        if self.limits.pools_per_sample == 1:
            return []
        sizes = np.arange(1, min(self.n, self.limits.pool_size or self.n) + 1)
        cost = 1 / sizes + (1 - (1 - float(np.mean(self.model.marginals))) ** sizes) * (sizes > 1)
        size = int(sizes[np.argmin(cost)])
        return [Candidate("dorfman", {"pool_size": size}, adaptive.Dorfman(size))]

    @property
    def _error_rate(self) -> float:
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
        assert isinstance(self.noise, Noise)
        tests = [round(share * total) for share in shares]
        tests.append(total - sum(tests))
        room = (self.limits.pools_per_sample or total) - len(shares)
        if min(*tests, room) < 1 or tests[0] < self.limits.fewest_tests(self.n):
            return None
        weight, cap = min(room, self._weight(tests[0], 0.8)), self.limits.pool_size
        strategy = adaptive.Retest(
            self.model,
            tests,
            self.noise,
            weight=weight,
            max_pool_size=cap,
            decoder=LBP(_RETEST_PASSES),
        )
        return Candidate("retest", {"tests": "+".join(map(str, tests)), "weight": weight}, strategy)
