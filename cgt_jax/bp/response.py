"""The gradient at a fixed point of yes-or-no messages, by linear response.

No pass is reversed. The messages' derivatives at the fixed point are worked out once, and then the
*adjoints*, which are the derivatives of the loss by the messages, go round the graph until they
converge too. That takes only multiplications and sums, and no memory for the passes. Both decoders
and both kernels come here, so they have one gradient.

A *node* is what a pool sees of a family: a member in LBP, and a subset in ``FamilyBP``. Let s be
its log-odds given that its family is infected, and L those of the family. Its posterior log-odds
are

    h = log sigmoid(L - softplus(s)) + s,

and it sends each pool h less that pool's message. The sum G of those messages enters s with slope
1, and L with slope sigmoid(s). Every table has a dummy last row, to which padding points.

See Welling and Teh, "Linear response algorithms for approximate inference in graphical models".
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from cgt_jax.base import batch, rows
from cgt_jax.base.numerics import (
    MAX_BELIEF,
    MAX_FAMILY_LOGIT,
    MAX_ODDS,
    MAX_PRODUCT,
    at_least,
    at_most,
    chance_of,
    softplus,
)
from cgt_jax.base.primitive import Pullback
from cgt_jax.base.pytree import as_function_of
from cgt_jax.base.rows import Segments
from cgt_jax.bp import portable
from cgt_jax.bp.gradients import SETTLING_PASSES, AdjointStep, solve_adjoints
from cgt_jax.bp.inputs import Inputs
from cgt_jax.bp.settings import NEVER, Controls

Rows = Float[Array, "rows lanes"]
BlockRows = Float[Array, "blocks rows lanes"]

_SLACK = 5  # on the messages' tolerance, which is tight for plateaus that adjoints do not have
_ROUNDING = 8  # times the precision: a smaller part of a pool's weight is lost in its subtraction


class Parameters(NamedTuple):
    """Those of the factors, for a tile; or their adjoints."""

    log_ratios: Float[Array, "pools lanes"]  # log P(result | clean) - log P(result | hit)
    family_logits: Float[Array, "families lanes"]
    member_logits: BlockRows  # given that the family is infected


class Seeds(NamedTuple):
    """The loss's own derivatives by the posterior log-odds, in the order of the ``Parameters``."""

    members: BlockRows
    families: Float[Array, "families lanes"]


class Noisy(NamedTuple):
    """The derivatives of noisy-OR factors: pools, or subsets.

    With C the chance that its other edges leave a factor clean, its message along an edge is
    -log r, for r = 1 - C + ratio C. Each edge has a *term*, its message's adjoint times C / r. The
    factor's total of those gives the adjoints of its log ratio and of all messages to it.
    """

    edges: Segments
    slopes: Rows  # C / r
    to_others: Rows  # the chance that the edge hits the factor, times ratio - 1

    @classmethod
    def at(cls, edges: Segments, weights: Rows, totals: Rows, ratios: Rows, least: float) -> Noisy:
        """From ``weights_of`` the messages, and their totals. An r below ``least`` is constant."""
        total = rows.gather(totals, edges.ids)
        ratio = rows.gather(ratios, edges.ids)
        lost = -chance_of(at_least(total - weights, 0.0))
        clean = 1 + lost
        reply = ratio * clean - lost
        floor = _ROUNDING * float(jnp.finfo(total.dtype).eps) * total * clean + 2 * least
        slopes = jnp.where(at_most(reply - floor, ratio) > 0, clean / at_least(reply, least), 0.0)
        return cls(edges, slopes, chance_of(weights) * (ratio - 1))

    def adjoints(self, terms: Rows, totals: Rows) -> Rows:
        """Those of the messages to the factors."""
        return self.to_others * (rows.gather(totals, self.edges.ids) - terms)


def weights_of(logits: Rows) -> Rows:
    """-log P(the edge does not hit its factor)."""
    return softplus(at_most(logits, math.log(MAX_ODDS)))


class NodeSlopes(NamedTuple):
    """The derivatives of h, for nodes or for members."""

    families: Segments
    by_family: Rows  # dh / dL
    by_own: Rows  # dh / ds
    chances: Rows  # sigmoid(s)
    complements: Rows  # sigmoid(-s)
    free: Rows  # 1 where h is within its bounds, else 0

    @classmethod
    def at(cls, families: Segments, family_logits: Rows, logits: Rows) -> NodeSlopes:
        def odds_of(x: Rows) -> Rows:
            return jnp.exp(at_most(at_least(x, -80.0), 80.0))

        if_clean = rows.gather(family_logits, families.ids) - jax.nn.softplus(logits)
        own = odds_of(logits)
        family = odds_of(if_clean)
        by_family = 1 / (1 + family)
        complements = 1 / (1 + own)
        posterior = own * (family * by_family)
        free = at_most(posterior * MAX_PRODUCT - 2, MAX_BELIEF - 2 * posterior) > 0
        by_own = by_family * (family + complements)
        return cls(families, by_family, by_own, own * complements, complements, free.astype(float))


class Inner(Protocol):
    """How the log-odds s of one block's nodes depend on its members' log-odds, and on G."""

    @property
    def members(self) -> NodeSlopes: ...

    @property
    def damps_beliefs(self) -> bool:
        """Or else messages. Adjoints converge where the messages did if they are damped alike."""

    def start(self) -> PyTree: ...

    def turn(
        self, state: PyTree, seeds: Rows, of_nodes: Rows, damping: Array
    ) -> tuple[PyTree, Rows, Rows]:
        """From the adjoints of the members' and the nodes' s: those of the priors, and of G."""


class Linear(NamedTuple):
    """The graph's derivatives, for one block or for all with blocks first."""

    pools: Noisy
    edge_nodes: Segments
    nodes: NodeSlopes
    inner: Inner


class ResponseModel(Protocol):
    """A decoder's graph. The methods are for a tile."""

    @property
    def lane_bytes(self) -> int: ...

    def parameters(self, tile: Inputs) -> Parameters: ...

    def seeds(self, members: Rows, families: Rows) -> Seeds: ...

    def linearise(self, parameters: Parameters, residuals: Rows) -> tuple[Linear, Rows, Rows]:
        """At the fixed point. Also gives the pools' ratios and the families' log-odds."""


def segments(ids: Int[Array, "blocks items"], count: int, longest: int, platform: str) -> Segments:
    """For each block, with the dummy as one more segment, whose sum is never used."""
    longest = min(longest, ids.shape[1])
    return jax.vmap(lambda one: Segments.of(one, count + 1, longest, platform))(ids)


def bounded_logit(rate: Array) -> Array:
    """The log-odds of a rate. At 0 and 1 they stay finite, with the slope that goes with that."""
    held = lax.stop_gradient(rate)
    yes = jnp.maximum(held, 1 / MAX_PRODUCT)
    no = jnp.maximum(1 - held, 1 / MAX_ODDS)
    return jnp.log(yes / no) + (rate - held) / (yes * no)


def pull_back(
    model: ResponseModel,
    platform: str,
    flat: Inputs,
    iterations: Int[Array, " populations"],
    back: Pullback,
) -> list[Array]:
    """Each population's gradient in the wanted leaves of ``flat``."""
    (_, residuals), cotangents, wanted = back
    assert residuals is not None
    if not flat.prior.n_families:  # whose empty array is no leaf
        cotangents = [*cotangents, cotangents[0][:, :0]]
    item_bytes = jnp.result_type(float).itemsize
    lanes = batch.tile_width(batch.count(flat), model.lane_bytes, item_bytes, platform)

    def tile(populations: Array) -> list[Array]:
        inputs, messages, seeds = batch.take((flat, residuals, cotangents), populations)
        function, leaves = as_function_of(model.parameters, inputs, wanted)
        parameters, to_leaves = jax.vjp(
            lambda some: portable.in_lanes(function(some), lanes), portable.in_lanes(leaves, lanes)
        )
        linear, ratios, family_logits = model.linearise(parameters, messages)
        members, families = model.seeds(*portable.in_lanes(seeds, lanes))
        families = jnp.where(jnp.abs(family_logits) < MAX_FAMILY_LOGIT, families, 0.0)
        totals, of_families, of_members = _solve(
            linear, Seeds(members, families), inputs.controls, iterations[populations]
        )

        def with_family(block: tuple[NodeSlopes, Rows, Rows]) -> Rows:
            """A member's prior also moves L, with the slope sigmoid(s) less its prior chance."""
            nodes, logits, direct = block
            rare = nodes.chances - jax.nn.sigmoid(logits)
            slopes = jnp.where(logits < 0, rare, jax.nn.sigmoid(-logits) - nodes.complements)
            return direct + rows.gather(of_families, nodes.families.ids) * slopes

        of_members = lax.map(
            with_family, (linear.inner.members, parameters.member_logits, of_members)
        )
        return to_leaves(Parameters(-ratios * totals, of_families, of_members))[0]

    return portable.map_sorted(tile, iterations, lanes)


class _Adjoints(NamedTuple):
    terms: BlockRows
    totals: BlockRows  # each block's part of each pool's total
    nodes: BlockRows  # of h
    gains: BlockRows | None  # of G, if they are damped
    inner: PyTree
    members: BlockRows  # of the priors, apart from what goes through L
    families: Rows


def _solve(
    linear: Linear, seeds: Seeds, controls: Controls, message_passes: Int[Array, " lanes"]
) -> Parameters:
    """Pass the adjoints until they converge. The pools' entry is their total of the terms."""
    tolerance = controls.adjoint_tolerance(message_passes, _SLACK)
    members = linear.inner.members
    of_members = seeds.members * members.free
    sums = lax.map(
        lambda x: x[0].sum_rows(x[1]), (members.families, of_members * members.by_family)
    )
    of_members = rows.stored(of_members * members.by_own)

    def one_pass(count: Array, adjoints: _Adjoints) -> _Adjoints:
        damping = jnp.where(count < SETTLING_PASSES, 0.0, jnp.maximum(controls.damping, 0.5))

        def turn(number: Array, carry: tuple[_Adjoints, Rows]) -> tuple[_Adjoints, Rows]:
            every, totals = carry
            block, seeds, own = jax.tree.map(
                lambda stack: lax.dynamic_index_in_dim(
                    stack, number, keepdims=False, allow_negative_indices=False
                ),
                (linear, of_members, every[:-1]),
            )
            old = _Adjoints._make([*own, every.families])
            new = _turn(block, seeds, old, totals, damping)
            blocks = jax.tree.map(
                lambda stack, x: lax.dynamic_update_index_in_dim(
                    stack, x, number, 0, allow_negative_indices=False
                ),
                every[:-1],
                new[:-1],
            )
            every = _Adjoints._make([*blocks, new.families])
            return every, rows.reduce(every.totals)

        start = adjoints, rows.reduce(adjoints.totals)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(of_members)), turn, start)[0]

    def size(*adjoints: Array) -> Float[Array, " lanes"]:
        return sum(_column_sums(jnp.abs(x)) for x in adjoints)  # type: ignore[return-value]

    def two_passes(count: Array, old: _Adjoints) -> AdjointStep:
        new = lax.fori_loop(count, count + 2, one_pass, old)
        change = size(new.members - old.members, new.families - old.families)
        found = Parameters(rows.reduce(new.totals), new.families, new.members)
        return AdjointStep(new, found, change, size(new.members, new.families))

    blocks, _, lanes = of_members.shape
    first = _Adjoints(
        jnp.zeros_like(linear.pools.slopes),
        jnp.zeros((blocks, linear.pools.edges.count, lanes)),
        jnp.zeros_like(linear.nodes.chances),
        jnp.zeros_like(linear.nodes.chances) if linear.inner.damps_beliefs else None,
        linear.inner.start(),
        jnp.zeros_like(of_members),
        seeds.families + rows.reduce(sums),
    )
    best = Parameters(first.totals[0], first.families, first.members)
    most = 2 * jnp.minimum(controls.iterations[0], NEVER // 2)  # twice those that messages get
    return solve_adjoints(two_passes, 2, first, best, tolerance, most)


def _turn(block: Linear, seeds: Rows, old: _Adjoints, totals: Rows, damping: Array) -> _Adjoints:
    pools, edge_nodes, nodes, inner = block
    to_pools = pools.adjoints(old.terms, totals)
    of_nodes = edge_nodes.sum_rows(to_pools)
    families = old.families + nodes.families.sum_rows(nodes.by_family * (of_nodes - old.nodes))
    state, members, of_gains = inner.turn(old.inner, seeds, of_nodes * nodes.by_own, damping)
    of_gains += rows.gather(families, nodes.families.ids) * nodes.chances
    if old.gains is not None:
        of_gains += damping * (old.gains - of_gains)
    of_gains = rows.stored(of_gains)
    terms = pools.slopes * (rows.gather(of_gains, edge_nodes.ids) - to_pools)
    if old.gains is None:
        terms += damping * (old.terms - terms)
    gains = None if old.gains is None else of_gains
    return _Adjoints(terms, pools.edges.sum_rows(terms), of_nodes, gains, state, members, families)


def _column_sums(values: Float[Array, "*rows lanes"]) -> Float[Array, " lanes"]:
    """As a product, which a CPU runs many times faster than a sum down the columns."""
    table = values.reshape(-1, values.shape[-1])
    return jnp.ones(len(table)) @ table
