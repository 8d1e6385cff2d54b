"""One point of a sweep, and the steps that simulate a chunk of its trials.

The steps are to sample, to test, and to decode and count. Each is compiled on its own, and is given
only the parts that it needs. So cells that differ in their designs share the sampling, and with
padding they share the decoder too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from cgt_jax import adaptive, encoders
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import NOISE_RATES, Noise, YesOrNoResults, corrupt
from cgt_jax.assays.dispatch import measure, traits_of
from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import checks, draws
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.numerics import log
from cgt_jax.base.pytree import STATIC, pytree
from cgt_jax.bp import corrections
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.inputs import check_inputs, is_built_in_decoder
from cgt_jax.decoders.decode import Decoder, run_decoder
from cgt_jax.decoders.default import Corrected, Default
from cgt_jax.encoders import Encoder, optimized
from cgt_jax.encoders.random import DEFAULT_WEIGHT, BernoulliRoom, bernoulli_tables, hazard_of
from cgt_jax.experiments.importance import UNTILTED, Tilt
from cgt_jax.experiments.tally import VARIABLES
from cgt_jax.models.base import Model, Population, population_size, prior_of
from cgt_jax.models.prior import Statistics
from cgt_jax.pooling.design import (
    Design,
    check_design,
    hits,
    overflow_size,
    padded,
    slots_of,
    used_pools,
    with_room,
)

RANDOM_ENCODERS = (
    encoders.bernoulli,
    encoders.constant_column_weight,
    encoders.doubly_regular,
    encoders.near_constant_column_weight,
)
_MOST_LOSS = 34.5  # of one member: that of a probability of 1e-15


@pytree
@dataclass(frozen=True, eq=False)
class NonAdaptive:
    """One round: a fresh design for each chunk, decoded under ``prior``."""

    encoder: Encoder
    settings: tuple[tuple[str, Any], ...] = field(metadata=STATIC)
    tests: int = field(metadata=STATIC)
    decoder: Decoder | None
    prior: Model
    assumed: Assay | None = None  # by default, the true assay
    threshold: float | None = None  # the probability above which a member is called

    def design(self, key: Array, noise: Assay) -> Design:
        told = {"noise": self.assumed or noise} if self.encoder is optimized else {}
        design = self.encoder(key, self.prior, self.tests, **dict(self.settings), **told)
        check_design(design)
        return design

    def default_decoder(self, seed: int, noise: Assay) -> LBP | FamilyBP | Corrected:
        """The one that ``decode`` chooses for the first chunk's design.

        One decoder serves the whole cell, so that its row can name it. The random encoders share
        pools only by chance, which says nothing of their other designs, and so does not count.
        """
        about = prior_of(self.prior), traits_of(self.assumed or noise)
        decoder = Default().candidates(*about)[0]
        is_random = self.encoder in RANDOM_ENCODERS
        if is_random and not corrections.may_apply(*about):
            return decoder
        design = self.design(Keys.of(seed, 0).strategy, noise)
        decoder = decoder if is_random else Default().select(design, *about)
        needed = corrections.applies(design, *about, np.bool_(isinstance(decoder, LBP)))
        return Corrected(decoder) if needed else decoder

    def with_design(self, design: Design) -> NonAdaptive:
        return replace(self, encoder=Fixed(design), settings=())


@pytree
@dataclass(frozen=True, eq=False)
class Fixed:
    """An encoder that always gives one design."""

    design: Design

    def __call__(self, key: Array, population: Population, tests: int) -> Design:
        return self.design


class Bounds(NamedTuple):
    """The shape to which a design is padded."""

    tests: int
    weight: int
    bernoulli: tuple[int, int] | None = None  # the most pools of a member, and the overflow


@pytree
@dataclass(frozen=True, eq=False)
class Bounded:
    """A random encoder whose sizes are data."""

    encoder: Callable[..., Design] = field(metadata=STATIC)
    bounds: Bounds = field(metadata=STATIC)
    tests: Int[ArrayLike, ""]
    size: Float[ArrayLike, ""]  # the weight, or the hazard of a Bernoulli design

    @classmethod
    def within(cls, strategy: NonAdaptive, bounds: Bounds) -> NonAdaptive:
        settings, tests = dict(strategy.settings), strategy.tests
        if isinstance(strategy.encoder, Fixed):
            slots = np.asarray(slots_of(strategy.encoder.design))
            slots = np.pad(slots, ((0, bounds.weight - len(slots)), (0, 0)), constant_values=tests)
            design = with_room(slots, bounds.tests, np.int32(tests), np.bool_(True))
            return replace(strategy, encoder=Fixed(design), tests=bounds.tests)
        size = np.asarray(settings.get("weight", min(DEFAULT_WEIGHT, tests)), np.float32)
        if bounds.bernoulli:
            size = hazard_of(settings.get("density", DEFAULT_WEIGHT / tests))
        encoder = cls(strategy.encoder, bounds, np.asarray(tests, np.int32), size)
        return replace(strategy, encoder=encoder, settings=(), tests=bounds.tests)

    def __call__(self, key: Array, population: Population, most: int) -> Design:
        _, width, bernoulli = self.bounds
        if bernoulli is None:
            return self.encoder(key, population, self.tests, self.size, most, width)
        room = BernoulliRoom(bernoulli[0], width, bernoulli[1])
        slots, *overflow = bernoulli_tables(
            key, population_size(population), self.tests, self.size, room
        )
        return with_room(slots, most, jnp.asarray(self.tests), jnp.bool_(True), *overflow)


def padded_tests(members: int, tests: int) -> int:
    """A power of two."""
    return 1 << (max(tests, members // 4, 32) - 1).bit_length()


def rounded_up(size: int) -> int:
    """To two binary digits."""
    step = 1 << max(size.bit_length() - 2, 0)
    return -(-size // step) * step


@dataclass(frozen=True, eq=False)
class Cell:
    """Everything that decides a cell's counts, and the ``parameters`` that label its row."""

    parameters: dict[str, Any]
    seed: int
    chunk_size: int
    model: Any
    noise: Assay
    strategy: Any
    defaults: dict[str, Any] = field(default_factory=dict)
    """Further labels, for settings that were left out. The journal does not hold them."""
    tilt: Tilt | None = None
    """For importance sampling."""
    brief: bool = False
    """Whether so few trials are run that it pays to compile with less optimisation."""
    afresh: int = 0
    """How often its stored counts were set aside or rechecked. Each time it gets a new id."""
    bounds: Bounds | None = None
    """With these, its design's sizes are not compiled in."""

    @property
    def members(self) -> int:
        return population_size(getattr(self.model, "counterpart", self.model))


@contextlib.contextmanager
def naming(parameters: dict[str, Any]) -> Iterator[None]:
    """Say which cell a bad setting belongs to."""
    try:
        yield
    except (ValueError, TypeError) as error:
        cell = ", ".join(f"{name} = {value}" for name, value in parameters.items())
        kind = UsageError if isinstance(error, UsageError | UsageTypeError) else ValueError
        raise kind(f"{error} (in the cell {cell})") from error


def default_chunk_size(n_members: int, weighted: bool = False) -> int:
    """Trials that share a design: few for small populations, whose designs differ the most.

    Importance sampling does not reduce the variance between designs, so it draws more of them.
    """
    wanted = min(max(n_members // 2, 32), 128 if weighted else 512)
    return max(1, min(1 << (wanted - 1).bit_length(), 2**23 // n_members))


class Keys(NamedTuple):
    model: Array
    strategy: Array
    noise: Array

    @classmethod
    def of(cls, seed: ArrayLike, chunk: ArrayLike) -> Keys:
        key = jax.random.key(jnp.uint32(seed), impl="threefry2x32")
        return cls(*jax.random.split(jax.random.fold_in(key, jnp.uint32(chunk)), 3))


class Drawn(NamedTuple):
    key_data: Keys  # for the later steps, where deriving them again would be slow to compile
    infected: Bool[Array, "trials members"]
    tilted: Bool[Array, " trials"] | None
    statistics: Statistics  # of the tilted rates

    @property
    def keys(self) -> Keys:
        return Keys(*(jax.random.wrap_key_data(x, impl="threefry2x32") for x in self.key_data))


class Tested(NamedTuple):
    design: Design
    observed: Evidence
    tests: Int[Array, ""]  # without the padding
    statistics: Statistics


class Step(NamedTuple):
    """``function(keys, size, *parts, *results of the earlier steps)``."""

    function: Callable[..., PyTree]
    parts: tuple[object, ...]


def steps_of(cell: Cell) -> list[Step]:
    """The last gives the counts (trials, columns): the ``VARIABLES``, and then any statistics.

    Two more columns hold the bits of the ``SCORES``, which are floats.
    """
    strategy = cell.strategy
    first = Step(_sample, (cell.model, cell.tilt))
    if not isinstance(strategy, NonAdaptive):
        return [first, Step(_adapt, (strategy, cell.noise))]
    # A user's decoder is given the design as it is.
    test = _test_padded if is_built_in_decoder(strategy.decoder) else _test
    encoding = strategy if cell.bounds is None else Bounded.within(strategy, cell.bounds)
    parts = replace(encoding, decoder=None, threshold=None), cell.noise, cell.tilt
    return [
        first,
        Step(test, parts),
        Step(_decode, (strategy.decoder, strategy.prior, strategy.threshold)),
    ]


def _sample(keys: Keys, size: int, model: Model, tilt: Tilt | None) -> Drawn:
    """The key and the model alone decide the populations."""
    data = jax.tree.map(jax.random.key_data, keys)
    if tilt is None:
        return Drawn(data, model.sample(keys.model, (size,)), None, {})
    choice, key = jax.random.split(keys.model)
    tilted = ~draws.bernoulli(choice, UNTILTED, (size,))
    true = prior_of(model)
    prior = prior_of(true.from_rates(true.community or true.n_members, tilt.per_trial(tilted)))
    infected, families = prior.draw_states(key, (size,))
    return Drawn(
        data,
        infected,
        tilted,
        true.statistics(infected.T.astype(float), families.T.astype(float), None),
    )


def _test(
    keys: Keys, size: int, strategy: NonAdaptive, noise: Assay, tilt: Tilt | None, drawn: Drawn
) -> Tested:
    design = strategy.design(drawn.keys.strategy, noise)
    statistics, used = {}, used_pools(design)
    count = None if used is None else jnp.int32(design.tests_used)
    if tilt is not None and drawn.tilted is not None:
        rates = tilt.per_trial(drawn.tilted)
        hit = hits(design, drawn.infected)
        tilted = Noise(*(rates[name] for name in NOISE_RATES))
        results = corrupt(drawn.keys.noise, hit, tilted, count)
        run = jnp.ones((), bool) if used is None else used[:, None]
        statistics = YesOrNoResults(results.T, run, Noise()).statistics(hit.T.astype(float))
    elif isinstance(strategy.encoder, Bounded | Fixed) and isinstance(noise, Noise):
        results = corrupt(drawn.keys.noise, hits(design, drawn.infected), noise, count)
    else:
        results = measure(drawn.keys.noise, design, drawn.infected, noise)
    assumed = noise if strategy.assumed is None else strategy.assumed
    observed = check_inputs(design, results, strategy.prior, assumed, None).evidence
    return Tested(design, observed, jnp.int32(design.tests_used), statistics)


def _test_padded(keys: Keys, size: int, *parts: Any) -> Tested:
    """Cells with the same padded sizes share their decoder."""
    tested = _test(keys, size, *parts)
    if (design := tested.design).n_tests == 1:
        return tested
    tests = padded_tests(design.n_members, design.n_tests)
    design = padded(design, tests, rounded_up(overflow_size(design)))
    return tested._replace(design=design, observed=tested.observed.padded(tests))


def _decode(
    keys: Keys,
    size: int,
    decoder: Decoder,
    prior: Model,
    threshold: float | None,
    drawn: Drawn,
    tested: Tested,
) -> Array:
    posterior = run_decoder(decoder, tested.design, tested.observed, checks.rates(prior), [])
    tests = jnp.full(size, tested.tests)
    rounds = jnp.ones(size, jnp.int32)
    calls = posterior.calls if threshold is None else posterior.calls_above(threshold)
    outcome = adaptive.Outcome(calls, tests, rounds, posterior.converged)
    return _count(
        drawn.infected, outcome, drawn.statistics | tested.statistics, posterior.member_logits
    )


def _adapt(keys: Keys, size: int, strategy: Strategy, noise: Assay, drawn: Drawn) -> Array:
    outcome = adaptive.run(keys.strategy, strategy, drawn.infected, noise)
    return _count(
        drawn.infected, outcome, drawn.statistics, jnp.where(outcome.calls, jnp.inf, -jnp.inf)
    )


def _count(
    infected: Array, outcome: adaptive.Outcome, statistics: Statistics, logits: Array
) -> Array:
    flagged = (outcome.calls & ~infected).sum(1)
    missed = (infected & ~outcome.calls).sum(1)
    counts = {
        "infected": infected.sum(1),
        "false_positives": flagged,
        "false_negatives": missed,
        "exact_recoveries": flagged + missed == 0,
        "any_false_positives": flagged > 0,
        "not_converged": ~outcome.finished,
        "tests": outcome.tests,
        "rounds": outcome.rounds,
    }
    columns = [*(counts[name] for name in VARIABLES), *jax.tree.leaves(statistics)]
    against = jnp.minimum(jnp.where(infected, -logits, logits), _MOST_LOSS)  # the truth's odds
    near = jnp.exp(-jnp.minimum(jnp.abs(against), _MOST_LOSS))
    scores = (
        (jnp.where(against > 0, 1, near) / (1 + near)) ** 2,
        jnp.maximum(against, 0) + log(1 + near),
    )
    bits = [jax.lax.bitcast_convert_type(x.sum(1).astype(jnp.float32), jnp.int32) for x in scores]
    return jnp.stack([column.astype(jnp.int32) for column in columns] + bits, axis=1)
