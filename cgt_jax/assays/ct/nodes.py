"""A pool's reading as a noisy OR, for loads that differ widely.

Then one member nearly always explains a reading, and its load is close to that of its own weakest
positive pool. So each member gets three *nodes*, which are loads placed around that pool's, and one
weak state below them, which explains nothing. For yes-or-no results the nodes start at the limit of
detection. All of that is worked out here, once.

Loads are in cycles: log2 of the load over that at the mean Ct.

More nodes, other widths, or a message for pairs of loads would each save under 2% of the errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from cgt_jax.assays.ct.levels import GRID, LN2, LoadDistribution, share_above
from cgt_jax.assays.ct.response import Response
from cgt_jax.assays.evidence import Edges, Incidence, NestedNodes, Nodes, Pools
from cgt_jax.base import rows
from cgt_jax.base.numerics import at_least, at_most, per_lane

_LEAST_NOISE = 0.4  # cycles; the loads that add blur a reading by about this much
_FAR = 100.0  # beyond any load
_LEAST_FAILURE = 1e-12
_ADDED_SHARE = 0.06  # the weight of the tail that stands for loads that add
_ADDED_CYCLES = 1.3  # its width
_TAIL_SHARE = 2e-4  # of a distribution four times as wide, for samples that the assay rules out


class _Layout(NamedTuple):
    """Relative to a member's anchor, in standard deviations of a reading."""

    cuts: tuple[float, ...]
    loads: tuple[float, ...]


_LAYOUTS = {
    True: _Layout((-2.55, -1.05, 0.45, 1.95), (-1.8, -0.3, 1.2)),
    False: _Layout((-1.5, 1.5, 5.0, 1e3), (0.0, 3.2, 12.0)),
}
"""Around a Ct value, and above the limit of a yes or a no."""


class NodeRule(NamedTuple):
    """An ``ExplainingRule``: what the nodes need of each pool of a tile."""

    level: Pools  # the load that gives its reading, or else its limit of detection
    precision: Pools  # 1 over the spread of a positive's reading; 0 for any other pool
    anchors: Pools  # a member's nodes are placed by the least of its pools' anchors
    below_cuts: tuple[Pools, ...]  # the prior mass below each cut, from that anchor
    limits: Pools  # of the negative pools
    below_limit: Pools  # the prior mass that a negative pool would miss
    log_failure: Pools  # for a negative pool
    floor: Pools  # P(reading | unexplained) / P(reading | explained)
    noise: Float[Array, "1 1 lanes"]  # the largest, in units of which the nodes are laid out
    mean: Float[Array, "1 1 lanes"]
    sd: Float[Array, "1 1 lanes"]
    has_values: bool  # or else booleans

    @classmethod
    def of(cls, response: Response, loads: LoadDistribution, has_values: bool) -> NodeRule:
        run = response.scale > 0
        positive = run & (response.side >= 0)
        negative = run & (response.side < 0)
        scale = jnp.where(run, response.scale, 1.0)
        level = -jnp.log2(response.unit)
        noise = jnp.maximum(jnp.sqrt(response.variance) / LN2, _LEAST_NOISE)
        largest = jnp.where(run, noise, _LEAST_NOISE).max(0, keepdims=True)
        spread = jnp.sqrt(noise**2 + (1.5 * largest) ** 2 / 12)
        anchored = positive if has_values else run

        def below(load: Array, known: Bool[Array, "pools lanes"]) -> Array:
            return jnp.where(known, _mass_below(loads, load), 1.0)

        floor = response.floor / scale * (spread * LN2 if has_values else 1.0)
        failure = jnp.maximum(response.floor / (response.floor + scale), _LEAST_FAILURE)
        return cls(
            level=rows.stored(level),
            precision=rows.stored(jnp.where(positive, 1 / spread, 0.0)),
            anchors=jnp.where(anchored, level, _FAR),
            below_cuts=tuple(
                below(level + x * largest, anchored) for x in _LAYOUTS[has_values].cuts
            ),
            limits=jnp.where(negative, level, _FAR),
            below_limit=below(level, negative),
            log_failure=jnp.where(negative, jnp.log(failure), 0.0),
            floor=rows.stored(jnp.maximum(floor, 1e-7)),
            noise=largest[None],
            mean=loads.mean[None],
            sd=loads.sd[None],
            has_values=has_values,
        )

    def nodes(self, graph: Incidence) -> Nodes:
        anchors = jax.lax.optimization_barrier(graph.least(self.anchors, _FAR))
        cumulative = [graph.least(masses, 1.0) for masses in self.below_cuts]
        limit = graph.least(self.limits, _FAR)
        failures = jnp.exp(graph.total(self.log_failure))
        loads = self._loads(anchors)
        explains = []
        masses = []
        for load, (low, high) in zip(loads, itertools.pairwise(cumulative), strict=True):
            explained, allowed = zip(*graph.map_edges(self._at_edges, load), strict=True)
            missed = _above(limit - load, 1 / self.noise)
            negatives = missed + (1 - missed) * failures
            explains.append(explained)
            masses.append(at_least(high - low, 0.0) * negatives * graph.product(allowed))
        undetected = at_most(graph.least(self.below_limit, 1.0), cumulative[0])
        weak = undetected + (cumulative[0] - undetected) * failures
        return Nodes(tuple(masses), weak, tuple(zip(*explains, strict=True)), self._cts(anchors))

    def nested_nodes(self, outer: Incidence, inner: Incidence) -> NestedNodes:
        def least(pools: Pools, none: float) -> Array:
            return inner.least(outer.least(pools, none), none)

        subset_anchors = outer.least(self.anchors, _FAR)
        limit = outer.least(self.limits, _FAR)
        failure = at_least(jnp.exp(outer.total(self.log_failure)), _LEAST_FAILURE)
        explains = []
        refused = []
        negatives = []
        for load in self._loads(subset_anchors):
            ((explained, allowed),) = outer.map_edges(self._at_edges, load)
            explains.append(explained)
            refused.append(1 - outer.product([allowed]))
            negatives.append(failure + (1 - failure) * _above(limit - load, 1 / self.noise[0]))

        def at_edges(of_subsets: Callable[[Array], Edges], anchors: Edges) -> tuple[PyTree, ...]:
            overlaps = self._overlaps(of_subsets(subset_anchors) - anchors)
            margins = (of_subsets(limit) - load for load in self._loads(anchors))
            allowed = [
                1 - sum(x * of_subsets(y) for x, y in zip(shares, refused, strict=False))
                for shares in overlaps
            ]
            return overlaps, tuple(_above(x, 1 / self.noise[0]) for x in margins), allowed

        anchors = inner.least(subset_anchors, _FAR)
        ((overlaps, missed, allowed),) = inner.map_edges(at_edges, anchors)
        cumulative = [least(masses, 1.0) for masses in self.below_cuts]
        masses = tuple(
            at_least(high - low, 0.0) * inner.product([x])
            for x, (low, high) in zip(allowed, itertools.pairwise(cumulative), strict=True)
        )
        undetected = at_most(least(self.below_limit, 1.0), cumulative[0])
        return NestedNodes(
            masses,
            cumulative[0] - undetected,
            undetected,
            self._cts(anchors),
            overlaps,
            missed,
            failure,
            tuple(negatives),
            tuple(explains),
        )

    def _loads(self, anchors: Array) -> list[Array]:
        noise = per_lane(self.noise.ravel(), anchors)
        return [anchors + x * noise for x in _LAYOUTS[self.has_values].loads]

    def _cts(self, anchors: Array) -> tuple[Array, ...]:
        """The weak state stands for all lower loads; without values, the last node for higher."""
        mean, sd, noise = (per_lane(x.ravel(), anchors) for x in (self.mean, self.sd, self.noise))
        cuts = _LAYOUTS[self.has_values].cuts
        loads = self._loads(anchors)
        if not self.has_values:
            loads[-1] = _mean_above(anchors + cuts[-2] * noise, sd)
        weak_load = -_mean_above(-anchors - cuts[0] * noise, sd)
        return tuple(mean - load for load in (*loads, weak_load))

    def _overlaps(self, rise: Edges) -> tuple[tuple[Edges, ...], ...]:
        """Of the intervals of load around two anchors, of which the second is ``rise`` higher."""
        rise = rise / self.noise[0]
        intervals = list(itertools.pairwise(_LAYOUTS[self.has_values].cuts))
        return tuple(
            tuple(
                at_least(at_most(top + rise, high) - at_least(bottom + rise, low), 0.0)
                / (high - low)
                for bottom, top in intervals[: k + 1]
            )
            for k, (low, high) in enumerate(intervals)
        )

    def _at_edges(self, of_pools: Callable[[Pools], Edges], load: Edges) -> tuple[Edges, Edges]:
        """How well a load explains each edge's pool, and how far a positive pool allows it."""
        shortfall = of_pools(self.level) - load
        precision = of_pools(self.precision)
        if not self.has_values:
            explains = jnp.where(precision > 0, _above(-shortfall, precision), 0.0)
            return explains, jnp.ones_like(explains)
        near = _bell(shortfall * precision)
        added = _bell(shortfall / _ADDED_CYCLES)
        explains = jnp.where(shortfall > 0, near + _ADDED_SHARE * (added - near), 1.0)
        return jnp.where(precision > 0, explains, 0.0), jnp.where(shortfall < 0, near, 1.0)


def _bell(z: Array) -> Array:
    """Nearly exp(-z^2 / 2), in a few multiplications: the 16th power of a parabola."""
    return at_least(1 - z * z / 33, 0.0) ** 16


def _above(cycles: Array, precision: Array) -> Array:
    """Nearly the normal distribution function."""
    return 1 / (1 + jnp.exp(at_most(-1.7 * cycles * precision, 30.0)))


def _mean_above(low: Array, sd: Array) -> Array:
    """Nearly the mean of a normal distribution about 0, where it is above ``low``."""
    return sd * jax.nn.softplus(1.6 * low / at_least(sd, 1e-3) + 0.95) / 1.6


def _mass_below(loads: LoadDistribution, load: Array) -> Array:
    """The share of infected samples with less than a load."""
    wide = np.interp(GRID / 4, GRID, share_above(None))
    table = jnp.asarray(
        (1 - _TAIL_SHARE) * share_above(loads.quantiles) + _TAIL_SHARE * wide, float
    )
    score = jnp.clip(-load / jnp.maximum(loads.sd, 1e-3), GRID[0], GRID[-1])
    place = (score - GRID[0]) / float(GRID[1] - GRID[0])
    lower = jnp.minimum(place.astype(jnp.int32), GRID.size - 2)
    return table[lower] + (place - lower.astype(float)) * (table[lower + 1] - table[lower])
