"""Counts in journals that are known to be unreliable, because of the version that computed them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cgt_jax.assays.binary import NOISE_RATES
from cgt_jax.assays.dispatch import is_built_in, traits_of
from cgt_jax.decoders.family.decoder import FamilyBP
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.decoders.mcmc.decoder import MCMC
from cgt_jax.decoders.passing.propagation import BeliefPropagation
from cgt_jax.experiments.record.migration import stored_before
from cgt_jax.experiments.run.cell import Cell, NonAdaptive
from cgt_jax.experiments.run.importance import LEAST_EVENTS
from cgt_jax.models.base import Model, prior_of

_OUTBREAK_SIZE = 20  # the sampler's chains missed outbreaks from about 30 members on
_UNDERFLOW_SIZE = 30  # with p = 0.9, this many healthy members take a family's odds below 1e-30


def fault(cell: Cell, entry: Mapping[str, Any]) -> str | None:
    """What is wrong with the counts of a cell whose first entry in a journal is ``entry``."""
    parts = [*_parts(cell.strategy)]
    communities = [prior_of(part).community for part in parts if isinstance(part, Model)]
    largest = max((int(x.sizes.max()) for x in communities if x is not None), default=0)
    passing = [part for part in parts if isinstance(part, BeliefPropagation)]

    def uses(decoder: type) -> bool:
        return any(isinstance(part, decoder) for part in parts)

    if stored_before(entry, (0, 3)) and uses(MCMC) and largest >= _OUTBREAK_SIZE:
        return "the sampler that computed them could miss an outbreak in a large family"
    if not stored_before(entry, (0, 5)):
        return None
    if any(map(_heavily_damped, passing)):
        return "heavy damping made the decoder that computed them stop before it had converged"
    assumed = getattr(cell.strategy, "assumed", None) or cell.noise
    if passing and not is_built_in(assumed) and not traits_of(assumed).hit_or_clean:
        return "a sharp pool rule could make the decoder that computed them clear everybody"
    if not isinstance(cell.strategy, NonAdaptive):
        return None
    never_false = bool(np.any(getattr(assumed, "false_positive", 1) == 0))
    if uses(FamilyBP) and largest >= _UNDERFLOW_SIZE and never_false:
        return "the odds of large families could underflow in the decoder that computed them"
    drawn = (entry.get("tilt") or {}) if stored_before(entry, (0, 4)) else {}
    if any(0 < drawn.get(name, 0) * cell.strategy.tests < LEAST_EVENTS for name in NOISE_RATES):
        return "their tilt hardly draws one kind of error, so their intervals can be too narrow"
    return None


def other_rule(cell: Cell, entry: Mapping[str, Any]) -> bool:
    """Whether the stored counts are sound, but from another approximation than today's."""
    fast = any(
        isinstance(part, LBP | FamilyBP) and part == dataclasses.replace(part, _coarse=True)
        for part in _parts(cell.strategy)
    )
    assumed = getattr(cell.strategy, "assumed", None) or cell.noise
    return stored_before(entry, (0, 5)) and fast and traits_of(assumed).by_strongest


def _heavily_damped(decoder: BeliefPropagation) -> bool:
    stops_early = decoder.tolerance != 0
    return bool(stops_early and decoder.damp_after is not None and decoder.damping > 0.5)


def _parts(value: object) -> Iterator[object]:
    """A strategy, and everything that it is built from."""
    yield value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field in dataclasses.fields(value):
            yield from _parts(getattr(value, field.name))
