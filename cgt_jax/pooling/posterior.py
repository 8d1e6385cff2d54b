"""What a decoder concludes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cgt_jax.base import checks
from cgt_jax.base.pytree import OMIT_EMPTY, OPTIONAL, assign, is_traced, pytree
from cgt_jax.base.types import Counts, Rate, Setting, Statuses

NAMES = "custom", "lbp", "family-bp", "comp", "dd", "scomp", "exact", "mcmc", "map", "auto"
"""A decoder's code is its place here. Checkpoints hold the codes, so add names only at the end."""


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class DecoderName:
    """It prints as the decoder's name in sweeps, and compares equal to that name.

    A batch that several decoders shared, as under ``vmap`` over designs, prints all their names.
    """

    code: Int[Array, "*batch"]

    @classmethod
    def like(cls, template: Int[Array, "*batch"], name: str) -> DecoderName:
        """``name`` for each population, with the shape and the sharding of ``template``."""
        if isinstance(template, jax.Array):
            return cls(jnp.full_like(template, NAMES.index(name)))
        if isinstance(template, np.ndarray):
            return cls(np.full_like(template, NAMES.index(name)))
        return cls(template)  # a placeholder, such as a shape or an axis of ``vmap``

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str | DecoderName) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        if is_traced(self.code) or not isinstance(self.code, jax.Array | np.ndarray | np.integer):
            return f"DecoderName({self.code!r})"
        codes = np.unique(jax.device_get(self.code)).astype(int)
        return ", ".join(NAMES[code] for code in codes)


CERTAIN = 1000.0
"""The log-odds of a decision: finite, but its probability is exactly 0 or 1 in any precision."""


@pytree
@dataclass(frozen=True, eq=False)
class Posterior:
    """Beliefs about members and families. Every array starts with the batch's axes."""

    member_logits: Float[Array, "*batch members"]
    """Log-odds that each member is infected."""
    family_logits: Float[Array, "*batch families"] = field(metadata=OMIT_EMPTY | OPTIONAL)
    """Log-odds that each family is infected; empty for a model without families."""
    converged: Bool[Array, "*batch"]
    """Whether the decoder converged."""
    consistent: Bool[Array, "*batch"]
    """False where the results are impossible under the model and the noise."""
    iterations: Int[Array, "*batch"]
    """Passes that an iterative decoder made, else 0."""
    standard_errors: Float[Array, "*batch members"] | None = field(default=None, metadata=OPTIONAL)
    """Of each member's probability, from a decoder that samples; else ``None``."""
    ct: Float[Array, "*batch members"] | None = field(default=None, metadata=OPTIONAL)
    """Under a ``CtAssay``, each member's expected Ct if it is infected and tested alone."""
    decoder: DecoderName = None  # type: ignore[assignment]
    """Which decoder ran. Outside ``jit`` it prints as, and equals, a name such as ``"lbp"`` or
    ``"family-bp"``; a decoder of your own is ``"custom"``."""

    def __post_init__(self) -> None:
        if self.decoder is None:
            assign(self, decoder=DecoderName.like(self.iterations, "custom"))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array:
            if name != "family_logits":
                raise AttributeError(f"a Posterior has no attribute {name!r}")
            return jnp.zeros((*self.member_logits.shape[:-1], 0), self.member_logits.dtype)

    @classmethod
    def from_logits(cls, member_logits: Setting, family_logits: Setting | None = None) -> Posterior:
        """The answer of a decoder that does not iterate.

        Args:
            member_logits: (..., members).
            family_logits: (..., families); none by default.

        Returns:
            A posterior that is flagged as converged.
        """
        member_logits = jnp.asarray(checks.numbers("member_logits", member_logits), float)
        shape = member_logits.shape[:-1]
        families = jnp.zeros((*shape, 0)) if family_logits is None else family_logits
        families = jnp.asarray(checks.numbers("family_logits", families))
        true = jnp.ones(shape, bool)
        return cls(member_logits, families, true, true, jnp.zeros(shape, jnp.int32))

    @classmethod
    def from_calls(cls, members: Statuses, families: Setting | None = None) -> Posterior:
        """The answer of a decoder that gives decisions and no probabilities.

        Args:
            members: Booleans, (..., members).
            families: Booleans, (..., families); none by default.

        Returns:
            A posterior whose probabilities are 0 or 1.
        """

        def logits(name: str, calls: Setting) -> Array:
            return jnp.where(checks.numbers(name, calls), CERTAIN, -CERTAIN).astype(float)

        return cls.from_logits(
            logits("members", members), None if families is None else logits("families", families)
        )

    @property
    def members(self) -> Array:
        """The probability that each member is infected."""
        return jax.nn.sigmoid(self.member_logits)

    @property
    def families(self) -> Array:
        """The probability that each family is infected."""
        return jax.nn.sigmoid(self.family_logits)

    @property
    def calls(self) -> Array:
        """The members that are more likely infected than not."""
        return self.member_logits > 0

    def calls_above(self, threshold: Rate) -> Bool[Array, "... members"]:
        """The members whose probability is above ``threshold``.

        Args:
            threshold: A probability.

        Returns:
            Booleans, (..., members).

        Examples:
            >>> Posterior.from_logits([-1.0, -3.0]).calls_above(0.2).tolist()
            [True, False]
        """
        threshold = checks.rate("threshold", threshold)
        return self.member_logits > jnp.log(threshold) - jnp.log1p(-threshold)

    def calls_top(self, k: Counts) -> Bool[Array, "... members"]:
        """The ``k`` likeliest members of each population. A tie goes to the earlier member.

        Args:
            k: One number, or one for each population, (...). It may be traced.

        Returns:
            Booleans, (..., members).

        Examples:
            >>> Posterior.from_logits([-1.0, -3.0, -2.0]).calls_top(2).tolist()
            [True, False, True]
        """
        if not is_traced(k):
            k = checks.integers("k", k, 0, self.member_logits.shape[-1])
        return largest(self.member_logits, k)

    def calls_by_cost(
        self, false_negative: Setting, false_positive: Setting
    ) -> Bool[Array, "... members"]:
        """The calls with the least expected cost, given the cost of each kind of error.

        Args:
            false_negative: The cost of missing an infected member.
            false_positive: The cost of calling a healthy one.

        Returns:
            Booleans, (..., members): true where the odds exceed ``false_positive /
            false_negative``.
        """
        costs: dict[str, Any] = {"false_negative": false_negative, "false_positive": false_positive}
        for name, cost in costs.items():
            costs[name] = cost = checks.numbers(name, cost)
            if not is_traced(cost):
                checks.require(name, cost, np.isfinite(cost) & (cost > 0), "a finite cost above 0")
        return self.member_logits > jnp.log(costs["false_positive"] / costs["false_negative"])

    def calls_for_sensitivity(self, target: Rate) -> Bool[Array, "... members"]:
        """The fewest calls that are expected to hold this share of the infected members.

        One threshold serves the whole batch. The share is met as far as the posterior is
        calibrated, and exceeded where members tie.

        Args:
            target: The sensitivity, in [0, 1].

        Returns:
            Booleans, (..., members).
        """
        logits = jnp.sort(self.member_logits.ravel())
        missed = jnp.cumsum(jax.nn.sigmoid(logits))
        spared = (missed <= (1 - checks.rate("target", target)) * missed[-1]).sum()
        return self.member_logits >= jnp.append(logits, jnp.inf)[spared]


def largest(values: Float[Array, "... members"], k: Counts) -> Bool[Array, "... members"]:
    ranks = jnp.argsort(jnp.argsort(-values, stable=True))
    return ranks < jnp.broadcast_to(jnp.asarray(k, ranks.dtype), values.shape[:-1])[..., None]


def posterior_shapes(n_members: int, n_families: int, with_ct: bool = False) -> Posterior:
    """The shapes and types of one population's posterior."""
    shapes = (n_members,), (n_families,), (), (), ()
    types = map(jnp.result_type, (float, float, bool, bool, jnp.int32))
    parts = [*map(jax.ShapeDtypeStruct, shapes, types)]
    return Posterior(*parts, ct=parts[0] if with_ct else None)  # type: ignore[arg-type, misc]
