"""What a strategy is, and the pools that it can ask for.

A strategy is written for one population, in JAX, and never sees the truth. It works on *items*:
members, or the mixed samples that an enclosing strategy makes of them.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from cgt_jax.adaptive import bits
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.pooling.design import Design, from_slots, into_pools, overflow_size, slots_of


class Pools(NamedTuple):
    """One round's pools, as a design over the items. Empty pools are not run and read negative.

    Attributes:
        design: The pools, which may overlap.
    """

    design: Design

    @classmethod
    def of(cls, assignment: Int[ArrayLike, " items"], count: int) -> Pools:
        """Disjoint pools.

        Args:
            assignment: Each item's pool, (items,), with ``count`` for none.
            count: The number of pools.

        Returns:
            The pools.
        """
        return cls(from_slots(jnp.asarray(checks.numbers("assignment", assignment))[None], count))

    def _test(self, truth: Array, packed: Array) -> tuple[Array, Array]:
        """Which pools are run, and which hold an infected item."""
        run, hit = self._totals(jnp.ones_like(truth), truth)
        return run, hit

    def _totals(self, *values: Array) -> list[Array]:
        """Each pool's sums of the items' values. Booleans use *or*."""
        return [into_pools(self.design, x[:, None])[:, 0] for x in values]

    def _of_members(self, items: Int[Array, " members"], n_items: int) -> Design:
        """The pools, given the item that each member is in, with ``n_items`` for none."""
        count = self.design.n_tests
        slots = slots_of(self.design)
        if not overflow_size(self.design):
            return from_slots(slots.at[:, items].get(mode="fill", fill_value=count), count)
        inside = items[None] == jnp.arange(n_items)[:, None]
        return from_slots(
            jnp.where(into_pools(self.design, inside), jnp.arange(count)[:, None], count), count
        )

    def _lists(self, n_items: int) -> list[np.ndarray]:
        pools, items = self.design.pairs()
        return np.split(items, np.searchsorted(pools, np.arange(1, self.design.n_tests)))


class EachAlone(Pools):
    """Pool k holds item k or nothing, so its totals need no scatter."""

    def _totals(self, *values: Array) -> list[Array]:
        run = slots_of(self.design)[0] < self.design.n_tests
        return [jnp.where(run, x, jnp.zeros_like(x)) for x in values]

    def _replace(self, **fields: Design) -> Pools:  # type: ignore[override]
        """Another design need not be of this kind."""
        return Pools(self.design)._replace(**fields)


class OnePool(NamedTuple):
    """A single pool, never empty, as bits."""

    words: Array

    def _test(self, truth: Array, packed: Array) -> tuple[Array, Array]:
        return jnp.ones(1, bool), (self.words & packed != 0).any()[None]

    def _totals(self, *values: Array) -> list[Array]:
        inside = bits.unpack(self.words, values[0].size)
        return [x.sum(where=inside)[None] for x in values]

    def _of_members(self, items: Int[Array, " members"], n_items: int) -> Design:
        inside = bits.unpack(self.words, n_items).at[items].get(mode="fill", fill_value=False)
        return from_slots(~inside[None], 1)

    def _lists(self, n_items: int) -> list[np.ndarray]:
        return [np.flatnonzero(bits.unpack(self.words, n_items))]


@runtime_checkable
class Stepwise(Protocol):
    """A strategy as pure steps. Its state is any pytree whose shapes stay the same.

    ``update`` gets booleans; or, if the strategy has a true attribute ``takes_readings``, the
    assay's own readings, such as Ct values.
    """

    def start(self, key: Array, active: Array, /) -> Any:
        """The state before any test. Only the ``active`` items may be pooled or called."""

    def done(self, state: Any, /) -> Array:
        """Whether no more rounds are needed."""

    def propose(self, state: Any, /) -> Pools | OnePool:
        """The next round's pools."""

    def update(self, state: Any, results: Array, /) -> Any:
        """The state after one result for each proposed pool."""

    def calls(self, state: Any, /) -> Array:
        """Which items are infected."""


class Stage(NamedTuple):
    """Hand some items to another strategy."""

    strategy: Stepwise | Staged
    key: Array
    active: Array
    """Which of the stage's items take part. With shape (groups, items), groups run side by side."""
    mix: Array | None = None
    """The stage's item that each of ours goes into, in ``active.ravel()``; its size stands for
    none. By default they are the same items."""


Stages = Generator[tuple[Stage, ...], tuple[Array, ...], Array]


@runtime_checkable
class Staged(Protocol):
    """A strategy made of others, in a fixed sequence of stages."""

    def stages(self, key: Array, active: Array, /) -> Stages:
        """Yield stages that run together, receive their calls, and return the final calls."""


Strategy = Stepwise | Staged


def check_strategy(strategy: Any, name: str = "strategy") -> None:
    if isinstance(strategy, type) or not isinstance(strategy, Stepwise | Staged):
        raise UsageTypeError(
            f"{name} must be an instance such as BinarySplitting(), got {strategy!r}"
        )


def results_for(strategy: Stepwise, positive: Array, readings: Array) -> Array:
    """What to hand to ``update``."""
    return readings if getattr(strategy, "takes_readings", False) else positive


def check_items(strategy: Any, members: int, active: Array) -> None:
    """Require that a strategy built for ``members`` members is run on as many."""
    if active.size != members:
        name = type(strategy).__name__
        raise UsageError(f"this {name} is for {members} members, but was given {active.size}")
