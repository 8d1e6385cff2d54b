"""Communities that overlap, such as households and classes, and their infection model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import STATIC, assign, is_traced, pytree
from cgt_jax.base.types import Labels, Rate
from cgt_jax.models.base import Model
from cgt_jax.models.groups import Structure, is_missing
from cgt_jax.models.prior import Prior
from cgt_jax.pooling.design import Design


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Groups(Structure):
    """Communities to which a member may belong in any number. Build with a ``from_`` method.

    Unused entries of ``labels`` hold ``n_families``.

    Examples:
        >>> groups = Groups.from_labels({"home": ["a", "a", "b"], "class": [7, None, 7]})
        >>> groups.names.tolist(), groups.sizes.tolist()
        (['a', 'b', '7'], [2, 1, 2])
    """

    kinds: tuple[str, ...]
    """The kinds of community, such as ``("household", "class")``."""
    kind: np.ndarray
    """Each community's place in ``kinds``."""

    @classmethod
    def from_labels(cls, labels: Mapping[str, Labels]) -> Groups:
        """For each kind, one label a member; ``None``, NaN or ``""`` for a member of none.

        Communities are numbered kind by kind, and within a kind in sorted label order.

        Args:
            labels: For each kind of community, an array (members,).

        Returns:
            The groups.
        """
        checks.instance("labels", labels, Mapping, "a dictionary from kinds to members' labels")
        columns = [np.asarray(column, object) for column in labels.values()]
        shapes = [column.shape for column in columns]
        if len(set(shapes)) != 1 or len(shapes[0]) != 1:
            raise UsageError(f"each kind needs one label for every member, got shapes {shapes}")
        table = np.full((len(columns), *shapes[0]), -1, np.int32)
        names: list[str] = []
        kind: list[int] = []
        for k, column in enumerate(columns):
            given = ~is_missing(column) & (column != "")
            own, index = np.unique(column[given].tolist(), return_inverse=True)
            table[k, given] = len(names) + index
            names += [str(name) for name in own]
            kind += [k] * own.size
        if not names:
            raise UsageError("no member belongs to a community; use IndependentModel")
        table[table < 0] = len(names)
        return cls(table, np.array(names), tuple(labels), np.array(kind))

    @classmethod
    def from_members(cls, communities: Iterable[Iterable[SupportsIndex]], n_members: int) -> Groups:
        """From each community's list of members, counting from 0. All are of one kind.

        Args:
            communities: The members of each community.
            n_members: The size of the population.

        Returns:
            The groups.
        """
        design = Design.from_pools(communities, n_members)
        groups, members = design.pairs()
        groups, members = groups[np.argsort(members, kind="stable")], np.sort(members)
        place = np.arange(members.size) - np.searchsorted(members, members)
        table = np.full((place.max(initial=0) + 1, n_members), design.n_tests, np.int32)
        table[place, members] = groups
        return cls(table, np.arange(design.n_tests), ("group",), np.zeros(design.n_tests, int))

    def _spread(self, name: str, rate: Any) -> Any:
        """One rate for each community, if ``rate`` gives one for each kind."""
        if not isinstance(rate, Mapping):
            return rate
        if set(rate) != set(self.kinds):
            raise UsageError(f"{name} must have the keys {list(self.kinds)}, got {list(rate)}")
        xp = jnp if is_traced(dict(rate)) else np
        return xp.stack([checks.rate(f"{name}[{k!r}]", rate[k]) for k in self.kinds], -1)[
            ..., self.kind
        ]


@pytree
@dataclass(frozen=True, eq=False)
class OverlappingModel(Model):
    r"""Model II for overlapping communities, with sporadic cases.

    Communities are infected independently. Member $i$ then stays healthy with probability

    $$ (1 - \text{background}_i) \prod_{j \ni i} (1 - V_j \, p_j \, \text{risk}_i). $$

    Args:
        groups: The communities.
        q: The probability that a community is infected: a scalar, (..., communities), or a
            dictionary with one for each kind.
        p: The probability that an infected community infects a member; likewise.
        background: The probability of infection from elsewhere: a scalar or (..., members).
        risk: A factor in [0, 1] on each member's ``p``, (..., members).

    Examples:
        >>> groups = Groups.from_members([[0, 1], [1]], n_members=3)
        >>> OverlappingModel(groups, q=0.5, p=1.0).marginals.tolist()
        [0.5, 0.75, 0.0]
    """

    groups: Groups = field(metadata=STATIC)
    q: Rate | Mapping[str, Rate]
    p: Rate | Mapping[str, Rate]
    background: Rate = 0.0
    risk: Rate | None = None

    def __post_init__(self) -> None:
        checks.instance("groups", self.groups, Groups, "Groups (see Groups.from_labels)")
        for name in ("q", "p"):
            rate = self.groups._spread(name, getattr(self, name))
            assign(self, **{name: checks.rate(name, rate, self.groups.n_families, "community")})
        assign(
            self, background=checks.rate("background", self.background, self.n_members, "member")
        )
        if self.risk is not None:
            assign(self, risk=checks.rate("risk", self.risk, self.n_members, "member"))

    @property
    def n_members(self) -> int:
        return self.groups.n_members

    def _prior(self) -> Prior:
        return Prior(self.n_members, self.groups, self.q, self.p, self.risk, self.background)

    def _named_rates(self) -> dict[str, Rate]:
        if self.risk is not None:
            return super()._named_rates()
        groups, rates = self.groups, {"background": self.background}
        for k, kind in enumerate(groups.kinds):
            for name in ("q", "p"):
                values = np.broadcast_to(getattr(self, name), groups.n_families)[groups.kind == k]
                rates[rate_name(name, kind)] = values if values.size else 0.5
        return rates

    @classmethod
    def _first_guess(cls, population: Groups) -> dict[str, float]:
        guess = {"q": 0.1, "p": 0.5}
        own = {rate_name(name, k): x for k in population.kinds for name, x in guess.items()}
        return {"background": 0.01} | own

    @classmethod
    def _from_rates(cls, population: Groups, rates: Mapping[str, Rate]) -> Model:
        q, p = ({kind: rates[rate_name(name, kind)] for kind in population.kinds} for name in "qp")
        return cls(population, q, p, rates["background"])


def rate_name(name: str, kind: str) -> str:
    """The name of ``q`` or ``p`` for one kind of community."""
    return f"{name}[{kind}]"
