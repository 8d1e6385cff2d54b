"""What a policy is, and how the tests that it asks for are run."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from cgt_jax.adaptive.protocol import Strategy, check_strategy
from cgt_jax.adaptive.simulate import Outcome, run_on
from cgt_jax.adaptive.specimens import collect
from cgt_jax.assays.base import Assay, unit_ct_of
from cgt_jax.base import checks, draws
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import is_traced
from cgt_jax.base.types import Rate
from cgt_jax.engine import rows
from cgt_jax.models.groups import Structure
from cgt_jax.screening.course import PerPerson, is_amount

Flags = Bool[Array, " people"]

_CT_OF_UNIT_LOAD = 50.0


class Programme(NamedTuple):
    """What a policy is told before the first day.

    Attributes:
        people: Their number.
        assay: As given to ``run``.
        isolation: Likewise; it is traced.
        delay: Likewise.
    """

    people: int
    assay: Assay | None
    isolation: int | Int[Array, ""]
    delay: int


class Testing(NamedTuple):
    """One day's tests.

    Attributes:
        strategy: Any of ``cgt_jax.adaptive``, or your own. All its rounds take place that day.
        people: The strategy's items, in order, (slots,): each is a person's number, or -1 to leave
            the slot empty. Those who are in isolation are left out.
    """

    strategy: Strategy
    people: Int[Array, " slots"]


@runtime_checkable
class Policy(Protocol):
    """Who is tested each day, and how. Any object with these three methods is a policy.

    They are written in JAX, for one run, and never see the truth. The state is any pytree whose
    shapes stay the same. ``docs/screening.md`` has an example.
    """

    def start(self, key: PRNGKeyArray, programme: Programme, /) -> PyTree:
        """The state before the first day."""

    def choose(
        self, state: PyTree, day: Int[Array, ""], present: Flags, /
    ) -> tuple[PyTree, Testing]:
        """The state, and the tests of this day, from 0. ``present`` is who is not in isolation."""

    def update(self, state: PyTree, tested: Flags, positive: Flags, /) -> PyTree:
        """The state after the results that arrive that day, of samples taken ``delay`` days ago."""


class Findings(NamedTuple):
    tested: Flags
    positive: Flags
    tests: Int[Array, ""]
    valid: Bool[Array, ""]


def carry_out(
    key: PRNGKeyArray, testing: Testing, present: Flags, loads: PerPerson, assay: Assay | None
) -> Findings:
    """Sample the people whom a policy named, and test them."""
    checks.instance("the second result of choose", testing, Testing, "a Testing")
    check_strategy(testing.strategy)
    n = present.size
    named = jnp.asarray(testing.people)
    if named.ndim != 1 or not named.size or not jnp.issubdtype(named.dtype, jnp.integer):
        raise UsageError(
            "Testing.people must list people's numbers, with -1 for an empty slot; got "
            f"{named.dtype} of shape {named.shape}"
        )
    people = jnp.clip(named, 0, n - 1)
    filled = (named == people) & rows.gather(present, people)
    loads = rows.gather(loads, people)
    outcome = run_tests(key, testing.strategy, loads, filled, assay)
    tested, positive = (
        rows.scatter_add(jnp.zeros(n, bool), people, flags) for flags in (filled, outcome.calls)
    )
    known = ((named >= -1) & (named < n)).all()
    return Findings(
        tested, positive, outcome.tests, outcome.finished & known & is_amount(loads).all()
    )


def run_tests(
    key: PRNGKeyArray,
    strategy: Strategy,
    loads: Float[Array, " slots"],
    filled: Bool[Array, " slots"],
    assay: Assay | None,
) -> Outcome:
    """Run a strategy on samples of known loads. A yes-or-no assay is hit by any load above 0."""
    loads = jnp.where(filled, loads, 0.0)
    infected = loads > 0
    if (unit_ct := unit_ct_of(assay)) is not None:
        loads *= jnp.exp2(unit_ct - _CT_OF_UNIT_LOAD)
    strategy_key, load_key, noise_key = jax.random.split(key, 3)
    specimens = collect(load_key, infected, assay, loads)
    return run_on(strategy, strategy_key, filled, specimens, noise_key)


def check_people(name: str, community: Structure, people: int) -> None:
    if community.n_members != people:
        raise UsageError(
            f"{name} has {community.n_members} members, but the epidemic has {people} people"
        )


def checked_participation(share: Rate | None) -> Rate | None:
    """``None`` stands for everybody, for whom nothing has to be drawn or looked up."""
    if share is None:
        return None
    share = checks.rate("participation", share)
    if share.ndim:
        raise UsageError(f"participation must be one number, got shape {share.shape}")
    return None if not is_traced(share) and share == 1 else share


def taking_part(key: PRNGKeyArray, people: int, share: Rate | None) -> Flags | None:
    """Who does, for a whole run. It leaves the key's other draws as they would be without it."""
    if share is None:
        return None
    return draws.uniform(jax.random.fold_in(key, 1), (people,)) <= jnp.asarray(share)
