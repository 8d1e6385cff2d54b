"""Who can infect whom, and how fast."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.base.pytree import ADDED, assign, is_traced, pytree
from cgt_jax.base.types import Matrix, Rate, Setting, Table
from cgt_jax.models.groups import Community, Groups, Structure
from cgt_jax.screening.course import Course, LinearCourse, has_valid_settings, is_amount, one_number
from cgt_jax.screening.sparse import SparseMatrix
from cgt_jax.screening.transmission import Transmission

Days: TypeAlias = str | Sequence[int]
"""Such as ``"mon-fri"`` or ``"mon,thu"``; or numbers, with 0 for Monday."""

EVERY_DAY = tuple(range(7))
_NAMES = "mon", "tue", "wed", "thu", "fri", "sat", "sun"


def checked_days(days: Days, name: str = "days") -> tuple[int, ...]:
    """Their numbers, in order."""
    if not isinstance(days, str):
        numbers = set(checks.integers(name, list(days), 0, 6).tolist()) if len(days) else set()
    else:
        numbers = set()
        for part in days.casefold().split(","):
            ends = [word.strip()[:3] for word in part.split("-")]
            if len(ends) > 2 or not set(ends) <= set(_NAMES):
                raise UsageError(f"{name} takes days such as mon-fri or mon,thu; got {days!r}")
            first, last = _NAMES.index(ends[0]), _NAMES.index(ends[-1])
            numbers |= {(first + k) % 7 for k in range((last - first) % 7 + 1)}
    if not numbers:
        raise UsageError(f"{name} must name at least one day")
    return tuple(sorted(numbers))


def week_of(days: Days) -> Bool[np.ndarray, " 7"]:
    return np.isin(EVERY_DAY, checked_days(days))


_HOUSEHOLD_WEIGHT = 10.0
_CERTAIN_HAZARD = 1e6  # far above any resistance; a larger one could overflow as it adds up
_A_HAZARD = "finite and not negative"


@pytree
@dataclass(frozen=True, eq=False)
class Hazards:
    """The matrix of hazards, as a product of factors that are applied in order.

    Groups have two, from people to groups and back, so their cost is not in the square of a size.
    """

    factors: tuple[SparseMatrix, ...]


@pytree
@dataclass(frozen=True, eq=False)
class Epidemic:
    r"""An infection that spreads over a fixed network of contacts, and leaves people immune.

    If person $j$ is infectious for the share $x_j$ of a day, a susceptible person $i$ is infected
    that day with probability

    $$ 1 - \exp\Big(-\text{outside}_i - \text{scale} \sum_j \text{hazards}_{ij} \, x_j\Big). $$

    All rates are leaves, so ``jax.vmap`` sweeps them in one compiled program.

    Args:
        hazards: A SciPy sparse matrix or an array, (people, people), whose entry [i, j] is the
            daily hazard to i while j is infectious. It may also be another epidemic's ``hazards``.
        initial: The chance of having been infected in the day before the first: a scalar, or
            (people,).
        outside: The daily hazard of infection from outside the network; likewise.
        scale: A factor on all the ``hazards``.
        course: How an infection runs; a ``LinearCourse()`` by default.
        days: The days of the week on which the contacts meet, such as ``"mon-fri"``; all by
            default. Day 0 is a Monday.

    Examples:
        >>> Epidemic([[0.0, 0.5], [0.1, 0.0]], initial=[1, 0]).n_people
        2
    """

    hazards: Matrix | Hazards
    initial: Rate = 0.01
    _: KW_ONLY
    outside: Setting = 0.0
    scale: Setting = 1.0
    course: Course = field(default_factory=LinearCourse)
    # Kept as 1 or 0, for each day and row of the first factor.
    days: Days | Table | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        if not isinstance(self.hazards, Hazards):
            assign(self, hazards=Hazards((_sparse(self.hazards),)))
        if isinstance(self.course, type) or not isinstance(self.course, Course):
            raise UsageTypeError(
                "course must be a LinearCourse, a PeakedCourse, or an object with the methods "
                f"draw, load and infectious_days; got {self.course!r}"
            )
        if self.days is not None and np.ndim(self.days) != 2:
            assign(self, days=week_of(self.days)[:, None].astype(float))
        assign(self, **_checked_rates(self))

    @classmethod
    def from_groups(
        cls, groups: Community | Groups, rates: Setting | Mapping[str, Setting], **settings: Any
    ) -> Epidemic:
        """An epidemic in which everybody is in contact with all others in each of their groups.

        Args:
            groups: Households; or households, classes and so on.
            rates: The daily hazard from each infectious member of a group to each other member:
                one number, or one for each of ``groups.kinds``, by name. The hazards of two people
                who share several groups add.
            **settings: The other arguments of the class. ``days`` may be given by kind too, as in
                ``{"class": "mon-fri"}``; the other kinds meet every day.

        Returns:
            The epidemic.

        Examples:
            >>> groups = Groups.from_labels({"home": [1, 1, 2], "class": ["a", "b", "a"]})
            >>> Epidemic.from_groups(groups, {"home": 0.5, "class": 0.01}, initial=0.1).n_people
            3
        """
        checks.instance("groups", groups, Structure, "a Community or Groups")
        to_groups, to_people = _memberships(groups), _memberships(groups, _of_groups(groups, rates))
        if isinstance(days := settings.get("days"), Mapping):
            settings["days"] = _days_of_groups(groups, days)
        return cls(Hazards((to_groups, to_people)), **settings)

    @classmethod
    def from_contacts(
        cls,
        pairs: Matrix,
        people: int | Community,
        *,
        weights: Setting | None = None,
        rate: float = 0.2,
        **settings: Any,
    ) -> Epidemic:
        r"""An epidemic in which each person divides their time among their contacts, by weight.

        $$ \text{hazards}_{ij} = \text{rate} \; w_{ij}^2 \Big/ \sum_k w_{ik} $$

        Args:
            pairs: The two people of each contact, counting from 0, (contacts, 2). Give each contact
                once, either way round.
            people: Their number; or their households, within which a contact then has a weight of
                10 by default.
            weights: $w$, (contacts,), as multiples of an ordinary contact's; 1 by default. Twice
                the weights give twice the hazards, so for minutes and the like use
                ``io.Contacts.hazards``, in which the unit cancels.
            rate: The daily hazard to a person whose contacts all have weight 1 and are infectious.
            **settings: The other arguments of the class.

        Returns:
            The epidemic.

        Examples:
            >>> Epidemic.from_contacts([(0, 1), (1, 2)], Community.from_sizes([2, 1])).n_people
            3

        References:
            Wan, Zhang and Frazier, "Correlation improves group testing".
        """
        if not isinstance(people, Community):
            people = Community.from_sizes(np.ones(checks.integer("people", people, low=1), int))
        n = people.n_members
        first, second = _checked_pairs(pairs, n).T
        if weights is None:
            weights = np.where(people.labels[first] == people.labels[second], _HOUSEHOLD_WEIGHT, 1)
        given = checks.real("weights", weights, lambda x: is_amount(x) & (x > 0), "above 0")
        if given.shape != first.shape:
            raise UsageError(f"weights must have shape {first.shape}, got {given.shape}")
        targets, sources = np.append(first, second), np.append(second, first)
        both_ways = np.tile(_concrete("weights", given), 2)
        shares = both_ways / np.bincount(targets, both_ways, n)[targets]
        values = _scalar("rate", rate) * both_ways * shares
        return cls(Hazards((SparseMatrix.of(targets, sources, values, (n, n)),)), **settings)

    @property
    def n_people(self) -> int:
        return _factors(self)[0].shape[1]

    @property
    def r0(self) -> float:
        """The basic reproduction number, without testing. The rates must be concrete.

        It is the leading eigenvalue of the matrix of each pair's chance of infection over a whole
        course. Contacts that meet on some days count with their mean hazard over the week.
        """
        return transmission_of(self).r0(float(np.asarray(self.scale)))

    def with_r0(self, r0: float) -> Epidemic:
        """The same epidemic, with the ``scale`` that gives it a basic reproduction number.

        Args:
            r0: That number.

        Returns:
            A new epidemic.

        Examples:
            >>> round(Epidemic.from_groups(Community.from_sizes([50]), 0.01).with_r0(2.0).r0, 3)
            2.0
        """
        wanted = float(_concrete("r0", _scalar("r0", r0)))
        return replace(self, scale=transmission_of(self).scale_for(wanted))


def transmission_of(epidemic: Epidemic) -> Transmission:
    if is_traced(epidemic.hazards, epidemic.scale, epidemic.course):
        raise UsageError("R0 needs concrete rates, so it cannot be worked out under jit or vmap")
    first, *later = (factor.to_scipy() for factor in _factors(epidemic))
    if epidemic.days is not None:
        first = first.multiply(np.asarray(epidemic.days).mean(0)[:, None]).tocsr()
    return Transmission.of([first, *later], epidemic.course)


def exposure(
    epidemic: Epidemic, infectious_days: Float[Array, "*runs people"], day: Array | None = None
) -> Array:
    """The hazard that each person accumulates from their contacts: on a day, or on the mean day."""
    first, *later = _factors(epidemic)
    total = first @ infectious_days
    if epidemic.days is not None:
        week = jnp.asarray(epidemic.days)
        total *= jnp.broadcast_to(week.mean(0) if day is None else week[day % 7], total.shape)
    for factor in later:
        total = factor @ total
    return jnp.minimum(jnp.asarray(epidemic.scale) * total, _CERTAIN_HAZARD)


def _days_of_groups(groups: Structure, days: Mapping[str, Days]) -> Float[np.ndarray, "7 groups"]:
    if not isinstance(groups, Groups):
        raise UsageError("a Community has one kind of contact, so days must not be given by kind")
    if unknown := set(days) - set(groups.kinds):
        raise UsageError(f"days names {unknown.pop()!r}, but the kinds are {groups.kinds}")
    weeks = np.stack([week_of(days.get(kind, EVERY_DAY)) for kind in groups.kinds], 1)
    return weeks[:, groups.kind].astype(float)


def _memberships(groups: Structure, rates: Float[Array, " groups"] | None = None) -> SparseMatrix:
    """The matrix that sums over each group; or, with ``rates``, over each person's groups."""
    labels = np.atleast_2d(groups.labels)
    rows, people = np.nonzero(labels < groups.n_families)
    group = labels[rows, people]
    shape = (groups.n_families, groups.n_members)
    if rates is None:
        return SparseMatrix.of(group, people, np.ones(group.size), shape)
    return SparseMatrix.of(people, group, rates[group], shape[::-1])


def check_epidemic(epidemic: Epidemic, name: str = "epidemic") -> None:
    """A pytree that JAX rebuilt has skipped its checks, and may be a stack of epidemics."""
    checks.instance(name, epidemic, Epidemic, "an Epidemic")
    _checked_rates(epidemic)
    for factor in _factors(epidemic):
        if factor.weights.ndim != 2:
            raise UsageError(f"{name} is a stack of epidemics; use jax.vmap to map over them")
        checks.every("hazards", factor.weights, is_amount, _A_HAZARD)


def has_valid_rates(epidemic: Epidemic) -> Array:
    """For traced rates, which cannot raise an error."""
    amounts = [epidemic.outside, epidemic.scale, *(x.weights for x in _factors(epidemic))]
    valid = jnp.stack([is_amount(jnp.asarray(amount)).all() for amount in amounts]).all()
    valid &= checks.is_rate(jnp.asarray(epidemic.initial)).all()
    return valid & has_valid_settings(epidemic.course)


def _factors(epidemic: Epidemic) -> tuple[SparseMatrix, ...]:
    assert isinstance(epidemic.hazards, Hazards)  # since ``__post_init__``
    return epidemic.hazards.factors


def _checked_rates(epidemic: Epidemic) -> dict[str, Setting]:
    rates = {
        "initial": checks.rate("initial", epidemic.initial),
        "outside": checks.real("outside", epidemic.outside, is_amount, _A_HAZARD),
    }
    for name, rate in rates.items():
        if rate.shape not in ((), (epidemic.n_people,)):
            raise UsageError(
                f"{name} must be a scalar or have one value for each of the {epidemic.n_people} "
                f"people, got shape {rate.shape}; to try several values, use jax.vmap"
            )
    return rates | {"scale": _scalar("scale", epidemic.scale)}


def _scalar(name: str, value: Setting) -> Float[Array, ""]:
    number = checks.real(name, value, is_amount, _A_HAZARD)
    return one_number(name, number, "; to try several, use jax.vmap")


def _concrete(name: str, values: object) -> np.ndarray:
    if is_traced(values):
        raise UsageError(f"{name} must be concrete; to vary it under jit or vmap, use scale")
    return np.asarray(checks.numbers(name, values))


def _sparse(hazards: Matrix) -> SparseMatrix:
    matrix: Any = hazards if sparse.issparse(hazards) else _concrete("hazards", hazards)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise UsageError(f"hazards must be square, (people, people), got shape {matrix.shape}")
    entries = sparse.coo_array(matrix)
    values = checks.numbers("hazards", entries.data).astype(float)
    if (bad := np.flatnonzero(~is_amount(values))).size:
        place = f"[{entries.row[bad[0]]}, {entries.col[bad[0]]}]"
        raise UsageError(f"hazards must be {_A_HAZARD}, got {values[bad[0]]} at {place}")
    return SparseMatrix.of(entries.row, entries.col, values, entries.shape)


def _of_groups(groups: Structure, rates: Setting | Mapping[str, Setting]) -> Array:
    """Each group's rate."""
    if not isinstance(rates, Mapping):
        return _scalar("rates", rates) * np.ones(groups.n_families)
    if not isinstance(groups, Groups):
        raise UsageError("a Community has one kind of contact, so rates must be one number")
    if set(rates) != set(groups.kinds):
        raise UsageError(f"rates must name exactly the kinds {groups.kinds}, got {tuple(rates)}")
    of_kinds = [_scalar(f"rates[{kind!r}]", rates[kind]) for kind in groups.kinds]
    return checks.numbers("rates", of_kinds)[groups.kind]


def _checked_pairs(pairs: Matrix, people: int) -> np.ndarray:
    pairs = checks.integers("pairs", pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise UsageError(f"pairs must have shape (contacts, 2), got {pairs.shape}")
    checks.require("pairs", pairs, pairs < people, f"among the people 0 to {people - 1}")
    checks.require("pairs", pairs, pairs[:, 0] != pairs[:, 1], "two different people")
    is_first = np.zeros(len(pairs), bool)
    is_first[np.unique(pairs.min(1) * people + pairs.max(1), return_index=True)[1]] = True
    checks.require("pairs", pairs, is_first, "listed once each, either way round")
    return pairs
