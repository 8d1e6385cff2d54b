"""The infection model of communities that overlap, such as households and classes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import OPTIONAL, STATIC, assign, library_for, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.base import Model, prior_of
from cgt_jax.models.groups import Community, Groups
from cgt_jax.models.prior import Prior, Statistics

_PREFIXES = {"family": "", "class": "class_"}  # of the rates in a sweep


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
    risk: Rate | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        checks.instance("groups", self.groups, Groups, "Groups (see Groups.from_labels)")
        for name in ("q", "p"):
            rate = _spread(self.groups, name, getattr(self, name))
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
        return OverlappingPrior(
            self.n_members, self.groups, self.q, self.p, self.risk, self.background
        )


@pytree
@dataclass(frozen=True, eq=False)
class OverlappingPrior(Prior[Model]):
    community: Groups = field(default=None, metadata=STATIC)  # type: ignore[assignment]

    population = Groups
    keys = ("q", "p", "class_q", "class_p", "background")

    def named_rates(self) -> dict[str, Rate]:
        if self.risk is not None:
            return super().named_rates()
        groups = self.community
        rates = {"background": self.background}
        for k, kind in enumerate(groups.kinds):
            for name in ("q", "p"):
                values = np.broadcast_to(getattr(self, name), groups.n_families)[groups.kind == k]
                rates[rate_name(name, kind)] = values if values.size else 0.5
        return rates

    @classmethod
    def first_guess(cls, population: Groups) -> dict[str, float]:
        guess = {"q": 0.1, "p": 0.5}
        by_kind = {rate_name(name, k): x for k in population.kinds for name, x in guess.items()}
        return {"background": 0.01} | by_kind

    @classmethod
    def from_rates(cls, population: Groups, rates: Mapping[str, Rate]) -> Model:
        q, p = ({kind: rates[rate_name(name, kind)] for kind in population.kinds} for name in "qp")
        return OverlappingModel(population, q, p, rates["background"])

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], community: Community, classes: np.ndarray | None
    ) -> Model | None:
        if classes is None and not {"class_q", "class_p", "background"} & set(table):
            return None
        labels = {"family": community.labels} | ({} if classes is None else {"class": classes})
        wanted = [_PREFIXES[kind] + name for kind in labels for name in "qp"]
        if set(table) - {"background"} != set(wanted):
            raise UsageError(
                f"[model] needs {', '.join(wanted)} here; class rates go with class_size"
            )
        rates = {rate_name(x, kind): table[_PREFIXES[kind] + x] for kind in labels for x in "qp"}
        rates["background"] = table.get("background", 0.0)
        return cls.from_rates(Groups.from_labels(labels), rates)

    def statistics(self, members: Array, families: Array, routes: Array | None) -> Statistics:
        assert routes is not None
        groups = self.community
        reached = members[None] * routes
        lanes = jnp.ones(families.shape[1])
        counts: Statistics = {"background": (reached[-1].sum(0), groups.n_members * lanes)}
        for k, kind in enumerate(groups.kinds):
            of_kind = groups.kind == k
            memberships = np.append(of_kind, False)[groups.labels][..., None].astype(float)
            exposed = (families * (of_kind * groups.sizes).astype(float)[:, None]).sum(0)
            counts[rate_name("q", kind)] = (
                (families * of_kind.astype(float)[:, None]).sum(0),
                int(of_kind.sum()) * lanes,
            )
            counts[rate_name("p", kind)] = (reached[:-1] * memberships).sum((0, 1)), exposed
        return counts


def rate_name(name: str, kind: str) -> str:
    """The name of ``q`` or ``p`` for one kind of community."""
    return f"{name}[{kind}]"


def _spread(groups: Groups, name: str, rate: Any) -> Any:
    """One rate for each community, if ``rate`` gives one for each kind."""
    if not isinstance(rate, Mapping):
        return rate
    if set(rate) != set(groups.kinds):
        raise UsageError(f"{name} must have the keys {list(groups.kinds)}, got {list(rate)}")
    xp = library_for(dict(rate))
    return xp.stack([checks.rate(f"{name}[{k!r}]", rate[k]) for k in groups.kinds], -1)[
        ..., groups.kind
    ]


def one_kind(model: Model, kind: str) -> Model:
    """A model that knows one kind of community, and counts the others' cases as background."""
    if not isinstance(model, OverlappingModel) or kind not in model.groups.kinds:
        raise UsageError(f"prior = {kind!r} needs a model with classes")
    of_kind = model.groups.kind == model.groups.kinds.index(kind)
    prior = prior_of(model)
    rest = dataclasses.replace(model, q=prior.q * ~of_kind).marginals
    groups = Groups.from_labels({kind: model.groups.labels[model.groups.kinds.index(kind)]})
    return OverlappingModel(
        groups, prior.q[of_kind], prior.p[of_kind], np.asarray(rest, float).round(7)
    )
