"""The decoder that is used when none is named. ``docs/decoding.md`` gives the rule."""

from __future__ import annotations

import math
import warnings
import weakref

import numpy as np

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.pytree import is_traced
from cgt_jax.decoders.family.decoder import FamilyBP, unsupported
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.models.base import Model, prior_of
from cgt_jax.models.groups import Structure, TracedCommunity
from cgt_jax.pooling.design import Design

_CHANCE = 1e-3  # that a random design is taken for one that pools relatives on purpose

_known: weakref.WeakKeyDictionary[Design, dict[Structure, bool]] = weakref.WeakKeyDictionary()


def default_decoder(design: Design, model: Model, noise: Assay | None) -> type[LBP | FamilyBP]:
    """``FamilyBP`` where relatives are pooled together, with a warning if it cannot serve."""
    if not pools_relatives(design, model):
        return LBP
    if (what := unsupported(prior_of(model), traits_of(noise))) is None:
        return FamilyBP
    warnings.warn(
        f"this design pools relatives together, but FamilyBP does not support {what}. LBP is used "
        "instead, and can miss a positive household; MCMC does not",
        stacklevel=3,
    )
    return LBP


def pools_relatives(design: Design, model: Model) -> bool:
    """Whether the design is known, and puts relatives together more than a random one would."""
    community = prior_of(model).community
    if community is None or is_traced(design) or isinstance(community, TracedCommunity):
        return False
    known = _known.setdefault(design, {})
    if community not in known:
        pools, members = design.pairs()
        kinds = np.atleast_2d(community.labels)[:, members]
        known[community] = any(_together(pools, labels, community) for labels in kinds)
    return known[community]


def _together(pools: np.ndarray, labels: np.ndarray, community: Structure) -> bool:
    """From each edge's pool and family."""
    count, inside = community.n_families, labels < community.n_families
    codes, k = np.unique((pools * count + labels)[inside], return_counts=True)
    families = codes % count
    size, pool_size = community.sizes[families], np.bincount(pools)[codes // count]
    alone = (k > 1) & (k == size) & (k == pool_size)
    if alone.any() or k @ (k - 1) > k @ (size - 1) / 2:
        return True
    # A relative would join a member's pool about as often as an outsider does.
    outsiders = (pool_size - k) / np.maximum(community.n_members - size, 1)
    seen, expected = (np.bincount(families, x) for x in (k - 1, k * (size - 1) * outsiders / 2))
    overall = _surprise(seen.sum(), expected.sum()) > -math.log(_CHANCE)
    return bool(overall or (_surprise(seen, expected) > -math.log(_CHANCE / count)).any())


def _surprise(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Chernoff's bound on -log P(a Poisson count with this mean is at least ``seen``)."""
    expected = expected + 1e-12
    seen = np.maximum(seen, expected)
    return seen * np.log(seen / expected) - seen + expected
