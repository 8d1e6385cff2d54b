"""The paper's model II."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cgt_jax.base import checks, rows
from cgt_jax.base.errors import UsageError
from cgt_jax.base.numerics import IMPOSSIBLE, safe_log, safe_log1m
from cgt_jax.base.pytree import OPTIONAL, STATIC, assign, pytree
from cgt_jax.base.types import Rate
from cgt_jax.models.base import Model
from cgt_jax.models.groups import Community, check_community
from cgt_jax.models.moves import (
    Cases,
    Chain,
    GroupState,
    Proposal,
    Toggle,
    bounded_log,
    bounded_log1m,
    halves,
    padded_labels,
    tilted,
)
from cgt_jax.models.prior import Prior, Statistics, log_chances


@pytree
@dataclass(frozen=True, eq=False)
class ProbabilisticModel(Model):
    r"""The paper's model II: families are infected independently, and then their members.

    $$ P(V_j = 1) = q_j, \qquad P(U_i = 1 \mid V_j) = V_j \, p_j \, \text{risk}_i $$

    for member $i$ of family $j$. An infected family may therefore have no infected member.

    Args:
        community: The families.
        q: The probability that a family is infected: a scalar or (..., families).
        p: The probability that a member of an infected family is; likewise.
        risk: A factor in [0, 1] on each member's ``p``, (..., members).

    Examples:
        >>> model = ProbabilisticModel(Community.from_sizes([2, 1]), q=0.5, p=[0.5, 0.25])
        >>> model.marginals.tolist()
        [0.25, 0.25, 0.125]

    References:
        Nikolopoulos et al., "Group testing for connected communities".
    """

    community: Community = field(metadata=STATIC)
    q: Rate
    p: Rate
    risk: Rate | None = field(default=None, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        check_community(self.community)
        for name in ("q", "p"):
            rate = checks.rate(name, getattr(self, name), self.community.n_families, "family")
            assign(self, **{name: rate})
        if self.risk is not None:
            assign(self, risk=checks.rate("risk", self.risk, self.n_members, "member"))

    @property
    def n_members(self) -> int:
        return self.community.n_members

    def _prior(self) -> Prior:
        return FamilyPrior(self.n_members, self.community, self.q, self.p, self.risk)


@pytree
@dataclass(frozen=True, eq=False)
class FamilyPrior(Prior[Model]):
    population = Community
    keys = ("q", "p", "prevalence")

    @property
    def enumerated_bits(self) -> int:
        """Each family's state is summed out in closed form."""
        return self.n_members

    def score(self, infected: Array) -> tuple[Array, Array]:
        members = log_chances(infected, self.attack_rates()[0])
        totals = jnp.zeros((self.n_families, *members.shape[1:]))
        q = self.family_rates()[:-1, None]
        on = safe_log(q) + rows.scatter_add(totals, self.labels[0], members)
        off = safe_log1m(q) + jnp.where(self.any_member(infected), IMPOSSIBLE, 0.0)[..., None]
        return jnp.logaddexp(on, off).sum(0), on - off

    def moves(self) -> Chain:
        return _FamilyMoves.of(self)

    def named_rates(self) -> dict[str, Rate]:
        return {"q": self.q, "p": self.p} if self.risk is None else super().named_rates()

    def statistics(self, members: Array, families: Array, routes: Array | None) -> Statistics:
        cases = members.sum(0)
        exposed = rows.gather(families, self.labels[0]).sum(0)
        return {
            "q": (families.sum(0), jnp.full_like(cases, self.n_families)),
            "p": (cases, exposed),
        }

    @classmethod
    def first_guess(cls, population: Community) -> dict[str, float]:
        return {"q": 0.1, "p": 0.5}

    @classmethod
    def from_rates(cls, population: Community, rates: Mapping[str, Rate]) -> Model:
        return ProbabilisticModel(population, rates["q"], rates["p"])

    @classmethod
    def from_table(
        cls, table: Mapping[str, Any], community: Community, classes: np.ndarray | None
    ) -> Model | None:
        if set(table) == {"prevalence", "p"}:
            if table["prevalence"] > table["p"] or not table["p"]:
                raise UsageError("[model] p must be above 0 and at least the prevalence")
            table = {"q": table["prevalence"] / table["p"], "p": table["p"]}
        return cls.from_rates(community, table) if set(table) == {"q", "p"} else None


class _FamilyMoves(NamedTuple):
    """Model II. A family's status is summed out, and its state is its number of cases."""

    labels: Int[Array, " members"]
    p: Float[Array, "members 1"]
    member_logits: Float[Array, "members 1"]
    family_logits: Float[Array, "groups 1"]
    hidden: Float[Array, "groups 1"]  # the log-odds that a family with no case is infected
    bonus: Float[Array, "groups 1"]  # the log of P(no case) / P(no case, and infected)

    @classmethod
    def of(cls, prior: Prior) -> _FamilyMoves:
        labels = padded_labels(prior)[0]
        p = rows.with_dummy(prior.attack_rates()[0], 0)
        q = prior.family_rates()
        logits = bounded_log(q) - bounded_log1m(q)
        hidden = logits + rows.scatter_add(jnp.zeros_like(q), labels, bounded_log1m(p))
        return cls(
            labels, p, bounded_log(p) - bounded_log1m(p), logits, hidden, jax.nn.softplus(-hidden)
        )

    def start(self, key: Array, outbreak: Array) -> tuple[Cases, GroupState]:
        cases = (jax.random.uniform(key, (len(self.p), outbreak.size)) < self.p) & outbreak[None]
        counts = jnp.zeros((len(self.hidden), outbreak.size))
        return cases, rows.scatter_add(counts, self.labels, cases.astype(float))

    def exposure(self, state: GroupState) -> Array:
        return jnp.where(state[self.labels] > 0, self.p, 0.0)

    def change(self, state: GroupState, pair: Array, old: Cases, new: Cases) -> Proposal:
        groups = rows.gather(self.labels, pair)
        step = new.astype(float) - old.astype(float)
        same = (groups[0] == groups[1]).astype(float)
        before = rows.gather(state, groups)
        after = before + step + same * step[::-1]
        emptied = (after == 0).astype(float) - (before == 0).astype(float)
        terms = step * rows.gather(self.member_logits, pair)
        terms += emptied * rows.gather(self.bonus, groups) * (1 - same / 2)
        return Proposal(new, terms[0] + terms[1], groups)

    def toggle(self, state: GroupState, move: Toggle) -> Proposal:
        pair, members, old, uniform, tilts, _ = move
        on = (state[pair] > 0) | (uniform[-2:] < jax.nn.sigmoid(self.hidden[pair]))
        chance, normaliser = tilted(self.p[members], tilts)
        new = (halves(uniform[:-2] < chance) & ~on[:, None]).reshape(old.shape)
        logits = jnp.where((pair < len(state) - 1)[:, None], self.family_logits[pair], 0.0)
        logits = logits + halves(normaliser - jnp.where(new | old, tilts, 0.0)).sum(1)
        return Proposal(new, jnp.where(on, -logits, logits).sum(0), self.labels[members])

    def probabilities(self, state: GroupState) -> GroupState:
        return jnp.where(state > 0, 1.0, jax.nn.sigmoid(self.hidden))
