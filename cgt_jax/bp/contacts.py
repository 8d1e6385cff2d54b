"""LBP under a ``ContactModel``: each pass renews the members' priors from their contacts.

The pools see members who are independent, at a background rate that is their contacts' message.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cgt_jax.assays.evidence import Evidence
from cgt_jax.bp import lbp
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.loopy import Loopy
from cgt_jax.bp.portable import Marginals, Probabilities, as_tile, over_lanes
from cgt_jax.bp.settings import Schedule, Watched, damped
from cgt_jax.models.cascade import Cascade, ContactRates, Sent
from cgt_jax.models.contact import ContactPrior

_SUREST = 15.0  # prior log-odds; float32 holds no chance nearer to 1
_RULED_OUT = -80.0


class ContactFactors(NamedTuple):
    pools: lbp.LBPFactors
    rates: ContactRates


class ContactState(NamedTuple):
    pools: lbp.LBPState
    sent: Sent
    priors: Float[Array, "members lanes"]  # the log-odds that the pools were last given


class AlongContacts(NamedTuple):
    """An ``Algorithm``, for marginals and the likelihood."""

    pools: Loopy
    cascade: Cascade
    lane_bytes: int

    @property
    def schedule(self) -> Schedule:
        return self.pools.schedule

    def factors(self, tile: Inputs) -> ContactFactors:
        prior = cast("ContactPrior", tile.prior)
        rates = self.cascade.rates(prior.entry_chances, prior.background)
        return ContactFactors(self.pools.factors(tile), rates)

    def start(self, factors: ContactFactors, lanes: int) -> ContactState:
        sent = self.cascade.untested(factors.rates)
        sent = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), lanes)), sent)
        priors = jnp.zeros((len(factors.rates.initial), lanes))
        return ContactState(self.pools.start(factors.pools, lanes), sent, priors)

    def step(
        self, factors: ContactFactors, state: ContactState, count: Array, damping: Array
    ) -> ContactState:
        edges, totals = self.cascade.hear(factors.rates, state.sent)
        infected, healthy = self.cascade.sides(factors.rates, totals)
        priors = jnp.clip(infected - healthy, _RULED_OUT, _SUREST)
        background = self.pools.graph.layout.arrange(jax.nn.sigmoid(priors))
        given = factors.pools._replace(background=background)
        pools = self.pools.step(given, state.pools, count, damping)
        log_ratios = over_lanes(self._log_ratios, priors.shape[1], given, pools)
        new = self.cascade.send(factors.rates, edges, totals, log_ratios)
        sent = jax.tree.map(lambda x, y: damped(x, y, damping[None]), new, state.sent)
        return ContactState(pools, sent, priors)

    def _log_ratios(self, factors: lbp.LBPFactors, state: lbp.LBPState) -> Float[Array, " members"]:
        """What the pools say of each member, in the members' own order."""
        graph = self.pools.graph
        sums = lbp.from_all_pools(graph, state)
        ratios = jnp.concatenate([lbp.over_levels(factors.rule, x)[0] for x in sums])
        return jnp.clip(ratios, _RULED_OUT, -_RULED_OUT / 2)[graph.layout.positions]

    def watched(self, state: ContactState) -> Watched:
        """News can pass through somebody whom a test has cleared, so the priors count too."""
        beliefs, lagging = self.pools.watched(state.pools)
        return Watched(jnp.concatenate([beliefs, state.priors]), lagging)

    def only_beliefs(self, state: ContactState) -> ContactState:
        return ContactState(self.pools.only_beliefs(state.pools), None, None)  # type: ignore[arg-type]

    def marginals(self, factors: ContactFactors, state: ContactState) -> Marginals:
        return self.pools.marginals(factors.pools, state.pools)

    def residuals(self, factors: ContactFactors, state: ContactState) -> Array:
        raise NotImplementedError("its gradient reverses the passes")

    def probabilities(self, factors: ContactFactors, state: ContactState) -> Probabilities:
        raise NotImplementedError("it is fitted by Newton's method")

    def log_likelihood(
        self, factors: ContactFactors, state: ContactState, evidence: Evidence, hold_messages: bool
    ) -> Array:
        """The pools' terms are those of members who are never infected, whose own terms are 0."""
        held = factors.rates
        if hold_messages:
            state, held = jax.lax.stop_gradient((state, held))
        nobody = factors.pools._replace(background=jnp.zeros_like(factors.pools.background))
        pools = self.pools.log_likelihood(nobody, state.pools, evidence, hold_messages)
        log_ratios = self._log_ratios(factors.pools, state.pools)
        return pools + as_tile(
            self.cascade.log_partition, factors.rates, held, state.sent, log_ratios
        )
