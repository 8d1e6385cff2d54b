"""Running a strategy round by round, on outcomes that come from a real lab."""

from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.adaptive.protocol import Stage, Staged, Strategy, check_strategy, results_for
from cgt_jax.adaptive.simulate import population_keys
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import check_assay, gives_numbers, positives
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Setting
from cgt_jax.pooling.design import Design

# Yields a round's pools as lists of items, is sent their results, and returns the calls. A result
# is a record of whether the pool is positive, and of its reading.
_Dialogue = Generator[list[np.ndarray], np.ndarray, Any]


class Session:
    """One population under one strategy: read ``pools``, test them, and ``record`` the results.

    With the same key and results it makes the same choices as ``run``, so a session that was
    broken off is resumed by recording its ``history`` again.

    Args:
        key: For the strategy's own choices.
        strategy: What chooses the pools.
        n_members: The size of the population.
        noise: The assay, if ``record`` is to take its readings, such as Ct values; by default the
            strategy's own.

    Examples:
        >>> from cgt_jax.adaptive import Dorfman
        >>> session = Session(jax.random.key(0), Dorfman(pool_size=2), n_members=4)
        >>> session.pools
        [[0, 1], [2, 3]]
        >>> session.record([0, 1])
        >>> session.pools
        [[2], [3]]
        >>> session.record([0, 1])
        >>> session.done, session.calls.tolist(), session.tests
        (True, [False, False, False, True], 4)
    """

    def __init__(
        self, key: Array, strategy: Strategy, n_members: int, noise: Assay | None = None
    ) -> None:
        check_strategy(strategy)
        everybody = jnp.ones(checks.integer("n_members", n_members, low=1), bool)
        assumed = getattr(strategy, "noise", None)
        self._needs_numbers = isinstance(assumed, Assay) and gives_numbers(assumed, everybody.size)
        noise = assumed if noise is None and self._needs_numbers else noise
        self._assay = check_assay(noise, 1)
        self._members = everybody.size
        self.pools: list[list[int]] = []
        """The members of each pool to test now."""
        self.history: list[list[bool] | list[float]] = []
        """The results of each round so far."""
        self._rounds = _rounds(strategy, population_keys(key, 0)[0], everybody)
        self._advance(None)

    @property
    def done(self) -> bool:
        return not self.pools

    @property
    def tests(self) -> int:
        return sum(map(len, self.history))

    @property
    def calls(self) -> np.ndarray:
        """Who is infected, once the session is done."""
        if not self.done:
            raise UsageError(f"there are no calls yet: {len(self.pools)} pools await results")
        return self._calls

    def record(self, results: Setting) -> None:
        """Take one result for each of ``pools``. Refused results change nothing.

        Args:
            results: Booleans or 0/1, or the readings of an assay that gives numbers; (pools,).
        """
        numbers = gives_numbers(self._assay, self._members) and np.asarray(results).dtype != bool
        results = np.atleast_1d((checks.numbers if numbers else checks.binary)("results", results))
        if self.done or results.shape != (len(self.pools),):
            raise UsageError(f"{len(self.pools)} pools await results, got shape {results.shape}")
        positive = results
        if numbers:
            design = Design.from_pools(self.pools, self._members)
            results = results.astype(float)
            positive = np.asarray(positives(self._assay, design, jnp.asarray(results)))
        elif self._needs_numbers:
            raise UsageError("this strategy decodes the assay's readings, so record those")
        self.history.append(results.tolist())
        self._advance(np.array([*zip(positive, results, strict=True)], _record(results.dtype)))

    def _advance(self, results: Any) -> None:
        try:
            self.pools = [pool.tolist() for pool in self._rounds.send(results)]
        except StopIteration as stop:
            self.pools = []
            self._calls = np.asarray(stop.value)


def _record(reading: np.dtype) -> np.dtype:
    return np.dtype([("positive", bool), ("reading", reading)])


def _rounds(strategy: Strategy, key: Array, active: Array) -> _Dialogue:
    if isinstance(strategy, Staged):
        plan = strategy.stages(key, active)
        calls = None
        while True:
            try:
                stages = plan.send(calls)  # type: ignore[arg-type]
            except StopIteration as stop:
                return stop.value & active
            calls = tuple((yield from _together([_stage(stage) for stage in stages])))
    state = strategy.start(key, active)
    answer = np.zeros(0, _record(np.dtype(bool)))
    while not strategy.done(state):
        pools = strategy.propose(state)._lists(active.size)  # noqa: SLF001
        used = np.array([pool.size > 0 for pool in pools])
        if used.any():
            answer = yield [pool for pool in pools if pool.size]
        results: np.ndarray = np.zeros(used.size, answer.dtype)
        results[used] = answer[: used.sum()]
        read = (jnp.asarray(results[name].copy()) for name in ("positive", "reading"))
        state = strategy.update(state, results_for(strategy, *read))
    return strategy.calls(state) & active


def _stage(stage: Stage) -> _Dialogue:
    active = jnp.atleast_2d(stage.active)
    keys = [stage.key] if stage.active.ndim == 1 else jax.random.split(stage.key, len(active))
    mix = np.arange(active.size) if stage.mix is None else np.asarray(stage.mix)
    groups = [
        _translated(_rounds(stage.strategy, key, flags), mix - k * flags.size)
        for k, (key, flags) in enumerate(zip(keys, active, strict=True))
    ]
    return jnp.stack((yield from _together(groups))).reshape(stage.active.shape)


def _translated(rounds: _Dialogue, mix: np.ndarray) -> _Dialogue:
    """The same rounds, with each item replaced by those that were mixed into it."""
    results: Any = None
    while True:
        try:
            pools = rounds.send(results)
        except StopIteration as stop:
            return stop.value
        results = yield [np.flatnonzero(np.isin(mix, pool)) for pool in pools]


def _together(dialogues: list[_Dialogue]) -> _Dialogue:
    """Several dialogues in shared rounds; returns the list of their calls."""
    answers: dict[int, Any] = dict.fromkeys(range(len(dialogues)))
    calls = {}
    while True:
        asked = {}
        for k, results in answers.items():
            try:
                asked[k] = dialogues[k].send(results)
            except StopIteration as stop:
                calls[k] = stop.value
        if not asked:
            return [calls[k] for k in range(len(dialogues))]
        results = yield [pool for pools in asked.values() for pool in pools]
        ends = np.cumsum([len(pools) for pools in asked.values()])
        answers = dict(zip(asked, np.split(results, ends[:-1]), strict=True))
