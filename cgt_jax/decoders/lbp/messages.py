"""The sum-product messages of one population, in log space.

The factor graph is that of "Group testing for connected communities" (Nikolopoulos,
Srinivasavaradhan, Guo, Fragouli and Diggavi), whose appendix derives these rules:

    P(V, U, Y) = prod_j P(V_j) * prod_i P(U_i | V) * prod_t P(Y_t | U in pool t)

for families V, members U and test results Y. The paper's message is a pair [a, b]; ours is its
log-ratio log(b / a), infected over healthy. A variable's belief is then the sum of the messages
into it, and its message along an edge is its belief less the message that came along that edge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.assays.terms import EdgeRule, Edges, Pools
from cgt_jax.base.numerics import floored_log
from cgt_jax.engine.segments import Segments
from cgt_jax.pooling.bounds import LOG_ZERO, MAX_ODDS, MAX_PRODUCT, MAX_RATIO

Families = Float[Array, " families"]
Members = Float[Array, " members"]
Memberships = Float[Array, "memberships members"]
Route = tuple[Array, Array]
"""The probabilities that one route infects each member, and that it does not."""


class YesOrNoRule(NamedTuple):
    """The rule of a test that responds only to whether its pool is hit by an infection."""

    ratios: Pools
    """P(result | clean) / P(result | hit), or 0 for a pool that is certainly clean."""

    @classmethod
    def of(cls, evidence: Evidence) -> YesOrNoRule:
        if_clean, if_hit = evidence.likelihoods()
        bound = math.log(MAX_RATIO)
        ratios = jnp.exp(jnp.clip(floored_log(if_clean) - floored_log(if_hit), -bound, bound))
        return cls(jnp.where((if_hit == 0) & (if_clean > 0), 0.0, ratios))

    @property
    def log_level_prior(self) -> None:
        return None

    @property
    def cts(self) -> None:
        return None

    def weights(self, edges: Segments, to_pools: Edges) -> Edges:
        """-log s_0, where s_0 is the probability that the member is healthy."""
        return jnp.log1p(jnp.exp(jnp.minimum(to_pools, math.log(MAX_ODDS))))

    def messages(self, edges: Segments, totals: Pools, weights: Edges) -> Edges:
        """log(mu_1 / mu_0). With c the product of s_0 over the pool's other members,

        mu_1 = P(result | hit),    mu_0 = c P(result | clean) + (1 - c) P(result | hit).
        """
        total, ratio = edges.spread(totals), edges.spread(self.ratios)
        # The subtraction cancels if this member dominates its pool, so bound what is left.
        others = jnp.maximum(total - weights, total * jnp.finfo(total.dtype).eps)
        healthy = jnp.maximum(ratio * jnp.exp(-others) - jnp.expm1(-others), 1 / MAX_RATIO)
        return jnp.where(edges.used, jnp.where(ratio > 0, -jnp.log(healthy), LOG_ZERO), 0.0)


def over_levels(rule: EdgeRule, from_pools: Array) -> tuple[Members, Array | None]:
    """Sum the levels out of the pools' messages; and give their posterior, in log space."""
    if rule.log_level_prior is None:
        return from_pools, None
    joint = from_pools + rule.log_level_prior[:, None]
    total = jax.nn.logsumexp(joint, 0)
    return total, joint - total[None]


def routes(from_families: Memberships, p: Memberships, background: Members) -> list[Route]:
    """A member's families and then the background. A family's message [w_0, w_1] gives w_1 p."""
    on, off = jax.nn.sigmoid(from_families), jax.nn.sigmoid(-from_families)
    return [*zip(on * p, off + on * (1 - p), strict=True), (background, 1 - background)]


def either(routes: list[Route]) -> Route:
    """The noisy *or* of independent routes. Each of the two results is accurate when small."""
    infected, healthy = routes[0]
    for yes, no in routes[1:]:
        infected = infected + healthy * yes
        healthy = healthy * no
    return infected, healthy


def to_members(from_families: Memberships, p: Memberships, background: Members) -> Members:
    """From the factor P(U_i | V) to the member: log(mu_1 / mu_0). For the paper's model II,

    mu_1 = w_1 p,    mu_0 = w_0 + w_1 (1 - p).
    """
    infected, healthy = either(routes(from_families, p, background))
    return jnp.where(infected > 0, floored_log(infected) - floored_log(healthy), LOG_ZERO)


def to_families(
    from_pools: Members, from_families: Memberships, p: Memberships, background: Members
) -> Memberships:
    """From the factor P(U_i | V) to each family: log(nu_1 / nu_0). For the paper's model II,

    nu_1 = s_0 (1 - p) + s_1 p,    nu_0 = s_0,

    where [s_0, s_1] is the product of the pools' messages. If another route has infected the member
    already, both are s_1.
    """
    ratio = jnp.exp(jnp.minimum(from_pools, math.log(MAX_PRODUCT)))
    return ratio_to_families(ratio, from_families, p, background)


def ratio_to_families(
    ratio: Members, from_families: Memberships, p: Memberships, background: Members
) -> Memberships:
    """``to_families``, from s_1 / s_0."""
    every = routes(from_families, p, background)
    messages = []
    for k, attack in enumerate(p):
        infected, healthy = either(every[:k] + every[k + 1 :])
        on = healthy * (1 - attack) + (infected + healthy * attack) * ratio
        messages.append(floored_log(on) - floored_log(healthy + infected * ratio))
    return jnp.stack(messages) if messages else p


def log_overlap(logit: Array, log_ratio: Array) -> Array:
    """log(1 - w + w * ratio), for the probability w whose log-odds are ``logit``."""
    return jnp.logaddexp(jax.nn.log_sigmoid(-logit), jax.nn.log_sigmoid(logit) + log_ratio)


def logit(rate: Array) -> Array:
    """The log-odds of a rate. Those of 0 and 1 are finite, but no evidence outweighs them."""
    inside = (rate > 0) & (rate < 1)
    safe = jnp.where(inside, rate, 0.5)
    sure = jnp.where(rate > 0, -LOG_ZERO, LOG_ZERO)
    return jnp.where(inside, jnp.log(safe) - jnp.log1p(-safe), sure)
