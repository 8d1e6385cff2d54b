"""Running a strategy against known infections, for many populations at once."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import (
    OnePool,
    Pools,
    Stage,
    Staged,
    Stepwise,
    Strategy,
    check_strategy,
    results_for,
)
from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import Noise, corrupt
from cgt_jax.assays.ct.assay import CtAssay, read_wells
from cgt_jax.assays.dispatch import Reader, check_kind, positives, reader, traits_of
from cgt_jax.base import batch, checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.foreign import is_built_in, run_parts
from cgt_jax.base.types import Statuses

_LOAD_STEP = 2**31 - 1  # the step whose key draws the loads, which no strategy reaches
_ROUNDS_PER_ITEM = 64  # twice what bisecting for every single item can take


class Answer(NamedTuple):
    run: Bool[Array, " tests"]
    positive: Bool[Array, " tests"]
    readings: Shaped[Array, " tests"]


class _InfectedItems(NamedTuple):
    """Enough for an assay that only errs: whether each item is infected."""

    truth: Bool[Array, " items"]
    packed: Array
    noise: Noise | None

    @classmethod
    def of(cls, truth: Array, noise: Noise | None) -> _InfectedItems:
        return cls(truth, bits.pack(truth), noise)

    def mixed(self, mix: Int[Array, " items"], count: int) -> _InfectedItems:
        return self.of(jnp.zeros(count, bool).at[mix].max(self.truth, mode="drop"), self.noise)

    def group(self, number: Array, size: int) -> _InfectedItems:
        return self.of(self.truth.reshape(-1, size)[number], self.noise)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        run, hit = pools._test(self.truth, self.packed)  # noqa: SLF001
        positive = hit if self.noise is None else run & corrupt(key, hit, self.noise)
        return Answer(run, positive, positive)


class _MemberSamples(NamedTuple):
    """For any other assay, which is shown the members of each pool."""

    items: Int[Array, " members"]  # that each member is in, with ``size`` for none
    size: int
    assay: Assay
    read: Reader

    def mixed(self, mix: Int[Array, " items"], count: int) -> _MemberSamples:
        items = jnp.asarray(mix).at[self.items].get(mode="fill", fill_value=count)
        return self._replace(items=items, size=count)

    def group(self, number: Array, size: int) -> _MemberSamples:
        items = jnp.where(self.items // size == number, self.items % size, size)
        return self._replace(items=items, size=size)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        design = pools._of_members(self.items, self.size)  # noqa: SLF001
        run = design.pool_sizes > 0
        readings = self.read(key, design)
        return Answer(run, run & positives(self.assay, design, readings), readings)


class _KnownLoads(NamedTuple):
    """Known loads under a ``CtAssay``. Only each item's totals matter, so it needs no design."""

    loads: Float[Array, " items"]
    members: Float[Array, " items"]
    assay: CtAssay

    def mixed(self, mix: Int[Array, " items"], count: int) -> _KnownLoads:
        loads, members = Pools.of(mix, count)._totals(self.loads, self.members)  # noqa: SLF001
        return _KnownLoads(loads, members, self.assay)

    def group(self, number: Array, size: int) -> _KnownLoads:
        loads, members = (x.reshape(-1, size)[number] for x in (self.loads, self.members))
        return _KnownLoads(loads, members, self.assay)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        loads, sizes = pools._totals(self.loads, self.members)  # noqa: SLF001
        ct = read_wells(*jax.random.split(key), self.assay, loads, sizes)
        positive = jnp.isfinite(ct)
        return Answer(sizes > 0, positive, ct if self.assay.quantitative else positive)


Specimens = _InfectedItems | _MemberSamples | _KnownLoads


def collect(
    key: PRNGKeyArray,
    truth: Bool[Array, " members"],
    assay: Assay | None,
    loads: Float[Array, " members"] | None = None,
) -> Specimens:
    """An assay that weighs loads draws them with ``key``, unless they are given."""
    if assay is None or traits_of(assay).per_test_errors:
        return _InfectedItems.of(truth, assay)  # type: ignore[arg-type]
    if loads is not None and type(assay) is CtAssay:  # a subclass may read in its own way
        return _KnownLoads(loads, jnp.ones_like(loads), assay)
    return _MemberSamples(
        jnp.arange(truth.size), truth.size, assay, reader(key, truth, assay, loads)
    )


class Outcome(NamedTuple):
    """What a strategy found and spent, for each population."""

    calls: Bool[Array, "*batch members"]
    tests: Int[Array, "*batch"]
    rounds: Int[Array, "*batch"]
    """Rounds of tests, where tests that do not wait for each other share a round."""
    finished: Bool[Array, "*batch"]
    """False if a user's strategy was cut off, after 64 rounds an item."""


def run(
    key: PRNGKeyArray,
    strategy: Strategy,
    infected: Statuses,
    noise: Assay | None = None,
    *,
    present: Statuses | None = None,
) -> Outcome:
    """Simulate a strategy on ``infected`` (..., members).

    Args:
        key: For the strategy's own choices and for the noise.
        strategy: It sees test results only.
        infected: The truth.
        noise: Any assay, with scalar settings; perfect tests by default. Under a ``CtAssay`` an
            infected member keeps one load through all rounds.
        present: Who is there to be tested, (..., members); everybody by default.

    Returns:
        The calls, tests and rounds of each population.

    Examples:
        >>> from cgt_jax.adaptive import BinarySplitting
        >>> outcome = run(jax.random.key(0), BinarySplitting(), [0, 0, 1, 0])
        >>> outcome.calls.tolist(), int(outcome.tests)
        ([False, False, True, False], 4)
    """
    check_strategy(strategy)
    infected = checks.binary("infected", infected)
    if infected.ndim == 0 or infected.shape[-1] == 0:
        raise UsageError(f"infected must have members on its last axis, got shape {infected.shape}")
    n = infected.shape[-1]
    # A full row, because XLA 0.10 aborts on the cumulative sum of a broadcast scalar.
    present = np.ones(n, bool) if present is None else checks.binary("present", present)
    if present.shape[-1:] != (n,):
        raise UsageError(f"present must have {n} members on its last axis, got {present.shape}")
    check_scalar_assay(noise)
    shape = batch.batch_shape({"infected": infected, "present": present})
    if math.prod(shape) == 0:
        zeros = jnp.zeros(shape, jnp.int32)
        return Outcome(jnp.zeros((*shape, n), bool), zeros, zeros, zeros == 0)
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(*shape, 1)
    flat = batch.flatten((numbers, infected, present), shape)
    return batch.unflatten(run_parts(_kernel, (strategy, noise), key, flat, n), shape)


def check_scalar_assay(noise: Assay | None, name: str = "noise") -> None:
    if noise is not None:
        check_kind(noise, name)
        if is_built_in(noise) and any(np.ndim(rate) for rate in jax.tree.leaves(noise)):
            raise UsageError(f"{name} must have scalar rates, as a strategy's tests are not fixed")


def population_keys(key: Array, number: Any) -> Array:
    """The keys of one population: for its strategy, and for its noise."""
    return jax.random.split(jax.random.fold_in(key, number))


def _kernel(parts: tuple[Strategy, Assay | None], key: Array, flat: PyTree) -> Outcome:
    strategy, noise = parts
    _, infected, _ = flat
    n = infected.shape[1]

    def one(number: Array, truth: Array, present: Array) -> Outcome:
        own_key, noise_key = population_keys(key, number[0])
        specimens = collect(jax.random.fold_in(noise_key, _LOAD_STEP), truth & present, noise)
        return run_on(strategy, own_key, present, specimens, noise_key)

    def tile(inputs: tuple[Array, ...]) -> Outcome:
        lanes = inputs[0].shape[1]
        inputs = tuple(jnp.broadcast_to(x, (x.shape[0], lanes)) for x in inputs)
        return jax.vmap(one, in_axes=1, out_axes=-1)(*inputs)

    return batch.map_tiles(tile, flat, batch.tile_width(batch.count(flat), 8 * n))


def run_on(
    strategy: Strategy, key: Array, active: Array, specimens: Specimens, noise_key: Array
) -> Outcome:
    """A strategy on the specimens of one population."""
    if not isinstance(strategy, Staged):
        return _steps(strategy, key, active, specimens, noise_key)
    plan = strategy.stages(key, active)
    tests = jnp.int32(0)
    rounds = jnp.int32(0)
    finished = jnp.bool_(True)
    try:
        stages = next(plan)
        while True:
            noise_key, *keys = jax.random.split(noise_key, len(stages) + 1)
            parts = [_stage(s, specimens, k) for s, k in zip(stages, keys, strict=True)]
            tests += sum(part.tests.sum(dtype=jnp.int32) for part in parts)
            rounds += jnp.stack([part.rounds.max() for part in parts]).max()
            finished &= jnp.stack([part.finished.all() for part in parts]).all()
            stages = plan.send(tuple(part.calls for part in parts))
    except StopIteration as stop:
        return Outcome(stop.value & active, tests, rounds, finished)


def _stage(stage: Stage, specimens: Specimens, noise_key: Array) -> Outcome:
    if stage.mix is not None:
        specimens = specimens.mixed(stage.mix, stage.active.size)
    if stage.active.ndim == 1:
        return run_on(stage.strategy, stage.key, stage.active, specimens, noise_key)

    def simulate(key: Array, active: Array, number: Array, noise_key: Array) -> Outcome:
        return run_on(stage.strategy, key, active, specimens.group(number, active.size), noise_key)

    groups = len(stage.active)
    keys, noise_keys = (jax.random.split(key, groups) for key in (stage.key, noise_key))
    return jax.vmap(simulate)(keys, stage.active, jnp.arange(groups), noise_keys)


def _steps(
    strategy: Stepwise, key: Array, active: Array, specimens: Specimens, noise_key: Array
) -> Outcome:
    def step(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, steps, tests, rounds = carry
        used, *read = specimens.test(jax.random.fold_in(noise_key, steps), strategy.propose(state))
        spent = used.sum(dtype=jnp.int32)
        return (
            strategy.update(state, results_for(strategy, *read)),
            steps + 1,
            tests + spent,
            rounds + jnp.minimum(spent, 1),
        )

    def going(carry: tuple[Any, Array, Array, Array]) -> Array:
        return jnp.logical_not(strategy.done(carry[0])) & (
            carry[1] < _ROUNDS_PER_ITEM * active.size
        )

    zero = jnp.int32(0)
    state, _, tests, rounds = lax.while_loop(
        going, step, (strategy.start(key, active), zero, zero, zero)
    )
    return Outcome(strategy.calls(state) & active, tests, rounds, jnp.asarray(strategy.done(state)))
