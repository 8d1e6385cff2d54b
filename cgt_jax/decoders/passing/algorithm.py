"""What the portable kernel needs of a form of belief propagation."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeAlias

from jax import Array
from jaxtyping import Float, Int, PyTree

from cgt_jax.assays.evidence import Evidence
from cgt_jax.decoders.inputs import Inputs
from cgt_jax.decoders.passing.convergence import Watched
from cgt_jax.decoders.passing.schedule import Schedule

Factors: TypeAlias = PyTree
"""An algorithm's form of the factors' parameters."""
State: TypeAlias = PyTree
"""Its messages."""


class Marginals(NamedTuple):
    member_logits: Float[Array, "members *lanes"]
    family_logits: Float[Array, "families *lanes"]
    ct: Float[Array, "members *lanes"] | None = None


class Probabilities(NamedTuple):
    """The posterior probabilities that fitting needs."""

    members: Float[Array, "members *lanes"]
    families: Float[Array, "families *lanes"]
    pools: Float[Array, "pools *lanes"]  # that each holds an infected member
    routes: Float[Array, "routes members *lanes"] | None = None
    """For overlapping groups: that each route reached a member, given that it is infected."""


class Passes(Protocol):
    """Message passing on a graph that all populations share.

    ``marginals`` is written for one population, and the rest for a tile.
    """

    @property
    def schedule(self) -> Schedule: ...

    @property
    def lane_bytes(self) -> int:
        """Roughly, the working memory of one population."""

    def factors(self, tile: Inputs, /) -> Factors: ...

    def start(self, factors: Factors, lanes: int, /) -> State: ...

    def step(
        self,
        factors: Factors,
        state: State,
        count: Int[Array, ""],
        damping: Float[Array, " lanes"],
        /,
    ) -> State:
        """One more pass after ``count``, in which old messages have the weight ``damping``."""

    def watched(self, state: State, /) -> Watched:
        """For a tile: the log-odds by which convergence is judged."""

    def only_beliefs(self, state: State, /) -> State:
        """The state with ``None`` for all that ``marginals`` does not read."""

    def marginals(self, factors: Factors, state: State, /) -> Marginals: ...


class Algorithm(Passes, Protocol):
    """With what gradients, fitting and the likelihood read of one population."""

    def residuals(self, factors: Factors, state: State, /) -> Float[Array, " size"]:
        """The messages from which ``response.py`` works out a gradient."""

    def probabilities(self, factors: Factors, state: State, /) -> Probabilities: ...

    def log_likelihood(
        self, factors: Factors, state: State, evidence: Evidence, hold_messages: bool, /
    ) -> Float[Array, ""]:
        """The Bethe approximation of the sum of the logs of ``evidence.likelihoods()``.

        With ``hold_messages`` the gradient treats them as constants, as it may at a fixed point.
        """
