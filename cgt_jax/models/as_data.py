"""Handing a community to a kernel as arrays, so that a new one of its shape compiles nothing.

A model keeps its community in its static structure, where ``grad`` and optimisers leave it alone.
Here it moves to the arguments that all populations share, and back again inside the kernel.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from cgt_jax.engine import batch
from cgt_jax.engine.dispatch import inside_jit
from cgt_jax.models.groups import Extent, Structure, Tables, TracedCommunity, extent_of, tables_of
from cgt_jax.models.prior import Prior


def detach(prior: Prior, blocks: int | None = None) -> tuple[Prior, Tables | None]:
    """The prior with an ``Extent`` for its community, and the tables; if that saves anything."""
    community = prior.community
    if community is None or not prior.factorised:
        return prior, None
    tables = tables_of(community)
    extent = extent_of(community)
    if not isinstance(community, TracedCommunity):
        if inside_jit():  # which is compiled anyway, and gains from the exact sizes
            return prior, None
        # A CPU needs no bound on a family's size. The others are rounded up, to be shared.
        cpu = batch.host_platform() == "cpu"
        extent = extent._replace(
            largest=extent.n_members if cpu else 1 << (extent.largest - 1).bit_length()
        )
        if cpu and blocks is not None and prior.disjoint:
            usual = math.ceil(1.25 * extent.n_families / blocks) + 2
            extent = extent._replace(
                span=usual if family_span(community, blocks) <= usual else None
            )
    return replace(prior, community=extent), tables  # type: ignore[arg-type]


def attach(prior: Prior, tables: Tables | None) -> Prior:
    """Undo ``detach``."""
    if tables is None:
        return prior
    return replace(prior, community=TracedCommunity(tables, cast("Extent", prior.community)))


def family_span(community: Structure, blocks: int) -> int:
    """At least the families in any of ``blocks`` equal runs of its ``order``, with the dummy."""
    n, dummy = community.n_members, community.n_families
    size = -(-n // min(blocks, n))
    if isinstance(community, TracedCommunity):
        return min(community.extent.span or size, dummy + 1)
    labels = np.pad(community.labels[community.order], (0, -n % size), constant_values=dummy)
    return int((labels[size - 1 :: size] - labels[::size]).max()) + 1
