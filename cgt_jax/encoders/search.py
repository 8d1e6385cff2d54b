"""A design that is built from the model, with its weights chosen by simulation."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, measure, traits_of
from cgt_jax.base import batch, checks
from cgt_jax.base.bisection import bisection
from cgt_jax.base.errors import UsageError
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.pytree import is_traced
from cgt_jax.bp.decoder import LBP
from cgt_jax.decoders.decode import decode
from cgt_jax.encoders import greedy
from cgt_jax.models.base import Model, check_model, population_size, prior_of
from cgt_jax.models.independent import IndependentModel
from cgt_jax.pooling.design import Design, from_slots

_SIMULATED_MEMBERS = 2**22  # for each candidate, over the assay's cost
_BRIEF = 6  # a brief search simulates this many times fewer members of a slow assay
BISECTIONS = 7  # enough to narrow a range of 1 to 1,500 to 6%
_MARGIN = 1.12  # so that a design that meets a target here also meets it on fresh trials
_MAX_WEIGHT = 12
_PLACED = 2000  # above this many members, candidates are random designs with the same weights
_CLEAR_GAIN = 0.985  # a candidate must have at most this share of the errors of the best so far


@dataclass(frozen=True)
class Limits:
    """The most samples in a pool and the most pools for a sample; ``None`` for no limit."""

    pool_size: int | None = None
    pools_per_sample: int | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None:
                checks.integer(name, limit, low=1)

    def fewest_tests(self, n: int) -> int:
        return -(-n // (self.pool_size or n))

    def most_weight(self, n: int, tests: int) -> int:
        """The most pools that each of ``n`` samples can be in, with pools of equal size."""
        if tests < self.fewest_tests(n):
            raise UsageError(
                f"{tests} pools of at most {self.pool_size} hold {tests * (self.pool_size or n)} "
                f"samples, but there are {n}; allow at least {self.fewest_tests(n)} tests, or "
                f"pools of {-(-n // tests)}"
            )
        return min(tests, self.pools_per_sample or tests, tests * (self.pool_size or n) // n)


class _Weights(NamedTuple):
    """A member's pools: a mean, and slopes on its standardised log risk and infected relatives."""

    mean: float
    by_risk: float = 0.0
    by_relatives: float = 0.0
    costs: greedy.FamilyCosts = greedy.APART  # with which members are placed


def optimized(
    key: PRNGKeyArray,
    model: Model,
    tests: int,
    noise: Assay | None = None,
    max_pool_size: int | None = None,
    max_pools_per_member: int | None = None,
) -> Design:
    """A design for this model's families, overlapping groups and unequal risks.

    Members are placed one at a time, the riskiest families first. Each goes into pools that hold no
    relative, close few short loops between members or between families, and carry little risk so
    far. Simulating ``LBP()`` chooses the number of pools for each member, and whether relatives
    had better share pools after all. That takes seconds, and cannot run inside ``jit``; sweeps call
    it outside.

    Args:
        key: Different keys give different designs with the same weights.
        model: The prior, with one set of concrete rates.
        tests: The number of pools.
        noise: The assay; perfect tests by default.
        max_pool_size: The most members in a pool.
        max_pools_per_member: The most pools for a member.

    Returns:
        The design. Every member is in a pool, and no two are in the same pools if that can be
        avoided.

    Examples:
        >>> import cgt_jax as cgt
        >>> model = cgt.ProbabilisticModel(cgt.Community.from_sizes([4] * 24), q=0.03, p=0.7)
        >>> design = optimized(jax.random.key(0), model, 24, max_pool_size=12)
        >>> design.shape, bool(design.pool_sizes.max() <= 12)
        ((24, 96), True)
    """
    check_model(model)
    tests = checks.integer("tests", tests, low=1)
    limits = Limits(max_pool_size, max_pools_per_member)
    assay = check_assay(noise, tests)
    check_search("optimized", key, model, assay)
    return _build(key, _WeightSearch(model, assay, tests, limits))


def check_search(name: str, key: PRNGKeyArray, model: Model, assay: Assay | None = None) -> None:
    """Require what any search by simulation needs: one set of concrete rates."""
    if is_traced(key, model, assay) or batch.inside_jit():
        raise UsageError(f"{name} searches by simulation, so it cannot run inside jit or vmap")
    if batch.batch_shape(model) or (is_built_in(assay) and batch.batch_shape(assay)):
        raise UsageError("a design is for one set of rates, with no batch axes")


def generator_of(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


def sketched(key: PRNGKeyArray, model: Model, tests: int, assay: Assay, limits: Limits) -> Design:
    """``optimized``, but with a shorter search if the assay is slow to decode."""
    return _build(key, _WeightSearch(model, assay, tests, limits, brief=True))


def _build(key: PRNGKeyArray, search: _WeightSearch) -> Design:
    tests, limits = search.tests, search.limits
    rng = generator_of(key)
    best = _best_weights(search)
    weights = search.each(best)
    slots = search.place(rng, best)
    most = min(limits.pools_per_sample or tests, tests, int(weights.max()) + 1)
    return greedy.separate(from_slots(jnp.asarray(slots), tests), rng, limits.pool_size, most)


def best_weight(model: Model, tests: int, assay: Assay, limits: Limits) -> float:
    """The mean number of pools a member that ``optimized`` chooses."""
    return _best_weights(_WeightSearch(model, assay, tests, limits)).mean


def fewest_tests(
    model: Model,
    assay: Assay,
    limits: Limits,
    error: float,
    floor: float,
    tell: Callable[[int], object],
) -> int:
    """About the fewest tests, up to 3 a member, with which ``optimized`` keeps to an error rate.

    It makes about ``BISECTIONS`` steps, which share one compiled program, and tells of each.
    """
    n = population_size(model)
    bisecting, steps = (
        bisection(max(floor, limits.fewest_tests(n)), 3 * n, 0.06),
        itertools.count(1),
    )
    try:
        tests = next(bisecting)
        while True:
            search = _WeightSearch(model, assay, tests, limits, brief=True)
            errors = search.scorer(*search.common_shape)
            tried = [*search.starts(), search.share_of_usual(1)]
            enough = any(_MARGIN * errors(weights) <= max(error, 1e-7) for weights in tried)
            tell(min(next(steps), BISECTIONS))
            tests = bisecting.send(enough)
    except StopIteration as end:
        return int(end.value)


class _WeightSearch:
    """Equal searches compare equal, so that a sweep makes one for all of its designs."""

    def __init__(
        self, model: Model, assay: Assay, tests: int, limits: Limits, brief: bool = False
    ) -> None:
        cost = traits_of(assay).cost
        self.shortened = shortened = brief and cost > 1
        self.simulated = _SIMULATED_MEMBERS // (cost * (_BRIEF if shortened else 1))
        self.decoder = LBP.fast() if shortened else LBP()
        self.model = model
        self.assay = assay
        self.tests = tests
        self.limits = limits
        # A network has no groups to keep apart, so only its risks place the members.
        placed = (
            IndependentModel(population_size(model), model.marginals)
            if prior_of(model).own_messages
            else model
        )
        self.people = greedy.People.of(prior_of(placed))
        self.n = len(self.people.risks)
        limits.most_weight(self.n, tests)
        self.usual = min(tests * math.log(2) / max(self.people.risks.sum(), 1.0), _MAX_WEIGHT)
        distinct = (w for w in range(1, _MAX_WEIGHT) if math.comb(tests, w) >= self.n)
        least = next(distinct, min(max(1, tests // 2), _MAX_WEIGHT))
        self.edges = tests * (limits.pool_size or self.n)
        wanted = max(least, min(math.ceil(self.usual) + 2, _MAX_WEIGHT))
        self.width = min(limits.pools_per_sample or tests, tests, wanted)
        self.most = min(self.width, self.edges / self.n)
        self.least = min(least, self.most)
        traits = np.log(self.people.risks), np.log1p(self.people.infected_relatives)
        self.traits = [_standardised(trait) for trait in traits]
        leaves, structure = jax.tree.flatten((model, assay if is_built_in(assay) else None))
        values = tuple(np.asarray(x, np.float64).tobytes() for x in leaves)
        unique = None if is_built_in(assay) else object()  # a user's assay may have changed
        self._identity: Hashable = structure, values, tests, limits, self.simulated, unique

    @property
    def common_shape(self) -> tuple[int, int]:
        """Pools and a width that hold the designs for other numbers of tests too."""
        width = min(self.limits.pools_per_sample or _MAX_WEIGHT, _MAX_WEIGHT)
        return max(3 * self.n, self.tests), width

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _WeightSearch) and self._identity == other._identity

    def each(self, weights: _Weights) -> Int[np.ndarray, " members"]:
        """Whole numbers with that mean. Ties go by family, so that relatives are rounded alike."""
        wanted = weights.by_risk * self.traits[0] + weights.by_relatives * self.traits[1]
        wanted = wanted + 1e-6 * np.argsort(np.argsort(self.people.labels[0], stable=True)) / self.n
        priorities = (wanted - np.arange(1, self.width)[:, None]).ravel()
        extra = min(round(weights.mean * self.n), self.edges) - self.n
        chosen = np.argsort(-priorities)[:extra] % self.n
        return 1 + np.bincount(chosen, minlength=self.n)

    def place(self, rng: np.random.Generator, weights: _Weights) -> Int[np.ndarray, "width n"]:
        member_weights = self.each(weights)
        size = self.limits.pool_size or self.n
        return greedy.place(rng, self.people, member_weights, self.tests, size, weights.costs)

    def scorer(self, pools: int, width: int) -> Callable[[_Weights], float]:
        """The error rate on fixed populations. Designs are padded to one shape, to compile once."""
        populations = min(16_384, max(4, self.simulated // self.n))
        infected = self.model.sample(jax.random.key(0), populations)

        @functools.cache
        def errors(weights: _Weights) -> float:
            rng = np.random.default_rng(0)
            if self.n > _PLACED:
                slots = greedy.deal(rng, self.each(weights), self.tests)
            else:
                slots = self.place(rng, weights)
            padded = np.full((width, self.n), pools, np.int32)
            padded[: len(slots)] = np.where(slots < self.tests, slots, pools)
            design = from_slots(jnp.asarray(padded), pools)
            readings = measure(jax.random.key(1), design, infected, self.assay)
            posterior = decode(design, readings, self.model, self.assay, self.decoder)
            logits = np.asarray(posterior.member_logits)
            # The decoder's own estimate is the less noisy, and the count cannot be overconfident.
            expected = (1 / (1 + np.exp(np.minimum(np.abs(logits), 50)))).mean()
            return float(expected + np.mean((logits > 0) != np.asarray(infected))) / 2 + 1e-8

        return errors

    def share_of_usual(self, share: float) -> _Weights:
        return _Weights(float(np.clip(round(share * self.usual), self.least, self.most)))

    def starts(self) -> list[_Weights]:
        """A likely weight, and every whole one below it.

        Descent alone could miss those: pools that dilute too much all fail alike, and in a small
        design one weight can be far worse than both its neighbours.
        """
        first = self.share_of_usual(0.7)
        below = range(math.ceil(first.mean) - 1, math.ceil(self.least) - 1, -1)
        return [first, *(_Weights(float(weight)) for weight in below)]


@functools.lru_cache(maxsize=32)
def _best_weights(search: _WeightSearch) -> _Weights:
    """The best start and costs, then descent on whole numbers of pools, the slopes and halves."""
    best, *lighter = search.starts()
    related = search.n <= _PLACED and search.people.infected_relatives.any()
    if search.least == search.most and not np.any(search.traits) and not related:
        return best
    # A slow assay takes longer to compile than to simulate, and ``fewest_tests`` may have done so.
    shape = search.common_shape if search.shortened else (search.tests, search.width)
    errors = search.scorer(*shape)
    for start in lighter:
        best = start if errors(start) <= _CLEAR_GAIN * errors(best) else best
    for costs in greedy.TOGETHER if related else ():
        new = best._replace(costs=costs)
        best = new if errors(new) <= _CLEAR_GAIN * errors(best) else best
    traits = zip(("by_risk", "by_relatives"), search.traits, strict=True)
    slopes = [(name, 0.6) for name, trait in traits if trait.any()]
    for name, step in (("mean", 1.0), *slopes, ("mean", 0.5)):
        for direction in (-step, step):
            start = best
            for _ in range(_MAX_WEIGHT):
                new = best._replace(**{name: getattr(best, name) + direction})
                new = new._replace(mean=float(np.clip(new.mean, search.least, search.most)))
                if errors(new) > _CLEAR_GAIN * errors(best):
                    break
                best = new
            if best != start:
                break
    return best


def _standardised(values: Float[np.ndarray, " members"]) -> Float[np.ndarray, " members"]:
    return (values - values.mean()) / values.std() if values.std() > 0.05 else np.zeros_like(values)
