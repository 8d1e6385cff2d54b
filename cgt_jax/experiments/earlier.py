"""What earlier versions computed for a cell: how to repeat it, and what was wrong with it."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cgt_jax import encoders
from cgt_jax.adaptive.community import TwoStage
from cgt_jax.adaptive.retest import Retest
from cgt_jax.assays.binary import NOISE_RATES
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay, CtReadings
from cgt_jax.assays.ct.rule import AddedLoads
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.assays.evidence import EdgeRule
from cgt_jax.base.draws import random_bits
from cgt_jax.base.foreign import is_built_in
from cgt_jax.base.pytree import pytree
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.propagation import BeliefPropagation
from cgt_jax.decoders.likeliest import MAP
from cgt_jax.decoders.mcmc import MCMC
from cgt_jax.encoders.random import checked_sizes
from cgt_jax.encoders.twins import twin_share, twins_kept
from cgt_jax.experiments.catalogue import keys_of
from cgt_jax.experiments.cell import RANDOM_ENCODERS, Cell, NonAdaptive
from cgt_jax.experiments.importance import LEAST_EVENTS
from cgt_jax.experiments.program import Program
from cgt_jax.models.base import Model, prior_of
from cgt_jax.models.combinatorial import CombinatorialModel, member_counts
from cgt_jax.models.contact import ContactModel, ContactPrior
from cgt_jax.models.groups import family_ranks
from cgt_jax.pooling.design import Design

_OUTBREAK_SIZE = 20  # the sampler's chains missed outbreaks from about 30 members on
_UNDERFLOW_SIZE = 30  # with p = 0.9, this many healthy members take a family's odds below 1e-30


_NOTICEABLE = 0.02  # twins among the cases, for each error; each costs at most half an error


def stored_before(entry: Mapping[str, Any], release: tuple[int, int]) -> bool:
    """Whether a cell's first entry was written by a version below this major and minor one."""
    found = re.match(r"cgt_jax (\d+)\.(\d+)", entry.get("software", ""))
    return found is None or (int(found[1]), int(found[2])) < release


def with_earlier_default(program: Program) -> Program | None:
    """The cell with the default decoder of the versions before 0.6, if that was another."""
    cell = program.cell
    strategy = cell.strategy
    labels = {k: x for k, x in cell.defaults.items() if k not in ("corrected", "clamp")}
    if isinstance(strategy, Retest) and strategy.decoder is None:
        decoder: LBP | FamilyBP = LBP()
    elif labels == cell.defaults:
        return None
    elif isinstance(decoder := getattr(strategy.decoder, "decoder", strategy.decoder), FamilyBP):
        decoder = dataclasses.replace(decoder, clamp=0)
        if strategy.encoder in RANDOM_ENCODERS:
            given = {x: getattr(decoder, x) for x in keys_of(LBP) if x in cell.parameters}
            decoder, labels["decoder"] = LBP(**given), "lbp"
    strategy = dataclasses.replace(strategy, decoder=decoder)
    return program.changed(strategy=strategy, defaults=labels)


def twins_matter(cell: Cell, infected: int, errors: int) -> bool:
    """Whether the twins that its designs had before version 0.6 may have changed its errors."""
    strategy = cell.strategy
    if not isinstance(strategy, NonAdaptive):
        return any(isinstance(part, Retest | TwoStage) for part in _components(strategy))
    settings = dict(strategy.settings)
    if strategy.encoder not in RANDOM_ENCODERS:
        return "family_tests" in settings or not is_built_in(strategy.encoder)
    n, tests, weight = checked_sizes(strategy.prior, strategy.tests, settings.get("weight"))
    separated = strategy.encoder is not encoders.bernoulli and math.comb(tests, weight) >= n
    return separated and twin_share(n, tests, weight) * infected > _NOTICEABLE * errors


def with_stored_populations(program: Program, entry: Mapping[str, Any]) -> Program:
    """Today's strategy, on the populations that were drawn for the cell whose entry this is."""
    program = program.with_tilt(entry.get("tilt"))
    if isinstance(model := program.cell.model, CombinatorialModel) and stored_before(entry, (0, 6)):
        return program.changed(model=_Shuffled(model))
    return program


def as_stored(program: Program, entry: Mapping[str, Any]) -> list[Program]:
    """The programs that the version which wrote ``entry`` may have run."""
    program = with_stored_populations(program, entry)
    strategy = program.cell.strategy
    drew_twins = isinstance(strategy, NonAdaptive) and strategy.encoder is not encoders.optimized
    if drew_twins and stored_before(entry, (0, 6)):
        strategy = dataclasses.replace(strategy, encoder=keeping_twins(strategy.encoder))
    if not isinstance(decoder := getattr(strategy, "decoder", None), LBP | FamilyBP):
        return [program.changed(strategy=strategy)]
    return [
        program.changed(strategy=dataclasses.replace(strategy, decoder=x))
        for x in _decoders(decoder, program.cell, entry)
    ]


def keeping_twins(encoder: encoders.Encoder) -> encoders.Encoder:
    def draw(*arguments: Any, **settings: Any) -> Design:
        with twins_kept():
            return encoder(*arguments, **settings)

    return draw


def _decoders(decoder: LBP | FamilyBP, cell: Cell, entry: Mapping[str, Any]) -> list[Any]:
    """What a decoder may have computed in the version that wrote ``entry``."""
    if stored_before(entry, (0, 6)):
        if decoder.tolerance is None:  # which then grew on, to 0.005
            tolerance = min(max(5e-3 * (cell.members / 1000) ** 2, 1e-5), 5e-3)
            decoder = dataclasses.replace(decoder, tolerance=tolerance)
        assumed = _assumed(cell)
        if isinstance(decoder, LBP) and isinstance(assumed, CtAssay):
            return [lambda design, x, model: decoder(design, _WideBand(**vars(x)), model)]
    # FamilyBP's kernels damp a little differently, and earlier versions had only the portable one.
    if isinstance(decoder, FamilyBP) and decoder.kernel == "auto":
        return [decoder, dataclasses.replace(decoder, kernel="portable")]
    return [decoder]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _WideBand(CtReadings):
    """Ct values under the rule of the chunks that were stored before version 0.6."""

    def edge_rule(self) -> EdgeRule:
        rule = cast("AddedLoads", super().edge_rule())
        return rule._replace(faint_spread=jnp.full(1, 4.0))


class _Shuffled:
    """Model I with the draws of the chunks that were stored before version 0.6."""

    def __init__(self, model: CombinatorialModel) -> None:
        self.counterpart = model

    def sample(self, key: Array, shape: tuple[int, ...]) -> Bool[Array, "... members"]:
        model = self.counterpart
        labels, families = model.community.labels, np.arange(model.n_families)
        family_key, member_key = jax.random.split(key)
        first = np.broadcast_to(families < model.infected_families, (*shape, families.size))
        chosen = jax.random.permutation(family_key, first, axis=-1, independent=True)
        ranks = family_ranks(model.community, random_bits(member_key, (*shape, labels.size)))
        return (ranks < member_counts(model)[labels][None]) & chosen[..., labels]


def fault(cell: Cell, entry: Mapping[str, Any]) -> str | None:
    """What is wrong with the counts of a cell whose first entry in a journal is ``entry``."""
    parts = [*_components(cell.strategy)]
    communities = [prior_of(part).community for part in parts if isinstance(part, Model)]
    largest = max((int(x.sizes.max()) for x in communities if x is not None), default=0)
    passing = [part for part in parts if isinstance(part, LBP | FamilyBP)]

    def uses(decoder: type) -> bool:
        return any(isinstance(part, decoder) for part in parts)

    contacts = [prior_of(x) for x in parts if isinstance(x, ContactModel)]
    in_parts = any(cast("ContactPrior", x).small_parts is not None for x in contacts)
    if stored_before(entry, (0, 6)) and passing and in_parts:
        return "the decoder that computed them was wrong within households of contacts"
    if (
        stored_before(entry, (0, 6))
        and passing
        and isinstance(_assumed(cell), CountAssay | ThresholdAssay)
    ):
        return "the decoder that computed them could be certain and wrong about counts"
    fast = any(x == dataclasses.replace(x, _coarse=True) for x in passing)
    if stored_before(entry, (0, 6)) and fast and _has_alike_loads(_assumed(cell)):
        return "the fast decoder that computed them rounded loads coarsely, and made more errors"
    mostly_infected = (
        prior_of(x).n_families and np.mean(x.marginals) > 0.5 for x in parts if isinstance(x, Model)
    )
    if stored_before(entry, (0, 6)) and uses(MAP) and any(mostly_infected):
        return "the search that computed them could miss the likeliest set at a high prevalence"
    if stored_before(entry, (0, 3)) and uses(MCMC) and largest >= _OUTBREAK_SIZE:
        return "the sampler that computed them could miss an outbreak in a large family"
    if not stored_before(entry, (0, 5)):
        return None
    if any(map(_heavily_damped, passing)):
        return "heavy damping made the decoder that computed them stop before it had converged"
    assumed = _assumed(cell)
    if passing and not is_built_in(assumed) and not traits_of(assumed).hit_or_clean:
        return "a sharp pool rule could make the decoder that computed them clear everybody"
    if fast and traits_of(assumed).by_strongest:
        return "the fast decoders have another rule for Ct values now, with fewer errors"
    if not isinstance(cell.strategy, NonAdaptive):
        return None
    never_false = bool(np.any(getattr(assumed, "false_positive", 1) == 0))
    if uses(FamilyBP) and largest >= _UNDERFLOW_SIZE and never_false:
        return "the odds of large families could underflow in the decoder that computed them"
    drawn = (entry.get("tilt") or {}) if stored_before(entry, (0, 4)) else {}
    if any(0 < drawn.get(name, 0) * cell.strategy.tests < LEAST_EVENTS for name in NOISE_RATES):
        return "their tilt hardly draws one kind of error, so their intervals can be too narrow"
    return None


def _has_alike_loads(assay: Any) -> bool:
    return isinstance(assay, CtAssay) and not assay._wide  # noqa: SLF001


def _assumed(cell: Cell) -> Any:
    """The assay that the cell's decoder is told of."""
    return getattr(cell.strategy, "assumed", None) or cell.noise


def _heavily_damped(decoder: BeliefPropagation) -> bool:
    stops_early = decoder.tolerance != 0
    return bool(stops_early and decoder.damp_after is not None and decoder.damping > 0.5)


def _components(value: object) -> Iterator[object]:
    """A strategy, and everything that it is built from."""
    yield value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field in dataclasses.fields(value):
            yield from _components(getattr(value, field.name))
