"""How far the designs of a sweep are padded, so that its cells share their programs.

Padding changes no count: a design's draws, and a ``Noise``'s, do not depend on their bounds. So it
may depend on the other cells, and on the number of trials.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from cgt_jax import encoders
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.foreign import has_users_code
from cgt_jax.bp.inputs import is_traceable
from cgt_jax.decoders.mcmc import MCMC
from cgt_jax.encoders.random import BernoulliRoom, checked_sizes
from cgt_jax.experiments.cell import (
    RANDOM_ENCODERS,
    Bounds,
    Cell,
    Fixed,
    NonAdaptive,
    naming,
    padded_tests,
    rounded_up,
)
from cgt_jax.pooling.design import overflow_size, slots_of

_COMPILATION = 3e8  # entries of a design times trials, that take as long as to compile a decoder
_USUAL_WEIGHTS = 8
_USUAL_OVERFLOW = 4  # edges a member


def bounds_of(cells: Sequence[Cell], trials: int) -> list[Bounds | None]:
    """For each cell, the roomiest that pay; ``None`` if its sizes are to be compiled in."""
    own = []
    for cell in cells:
        with naming(cell.parameters):
            own.append(_own_bounds(cell))
    alike = defaultdict(list)
    for k, (cell, bounds) in enumerate(zip(cells, own, strict=True)):
        # Other assays' draws depend on the pools' bound, and the sampler's on the weight's too.
        if bounds is not None and not isinstance(cell.strategy.decoder, MCMC):
            same_pools = None if isinstance(cell.noise, Noise) else bounds.tests
            alike[cell.members, bounds.bernoulli and bounds.weight, same_pools].append(k)
    for (members, _, same_pools), group in alike.items():
        tight = [bounds for k in group if (bounds := own[k])]
        work = trials * max(traits_of(cells[k].noise).cost for k in group)

        def entries(bounds: Bounds, members: int = members) -> int:
            return bounds.tests + members * bounds.weight + sum((bounds.bernoulli or (0, 0))[1:])

        for shared in _roomy(tight, members, same_pools), _widest(tight, max):
            waste = work * sum(entries(shared) - entries(bounds) for bounds in tight)
            if waste <= _COMPILATION * (len(set(tight)) - 0.5):
                for k in group:
                    own[k] = shared
                break
    return own


def _own_bounds(cell: Cell) -> Bounds | None:
    strategy = cell.strategy
    if not isinstance(strategy, NonAdaptive):
        return None
    settings = dict(strategy.settings)
    if has_users_code((cell.model, cell.noise, strategy)) or not is_traceable(strategy.decoder):
        return None
    rates = [
        x for assay in (cell.noise, strategy.assumed or cell.noise) for x in vars(assay).items()
    ]
    if any(np.size(x) > 1 for name, x in rates if not name.startswith("_")):
        return None  # rates for each pool fix the shapes
    if isinstance(fixed := strategy.encoder, Fixed) and not overflow_size(fixed.design):
        return Bounds(padded_tests(cell.members, strategy.tests), len(slots_of(fixed.design)))
    if strategy.encoder not in RANDOM_ENCODERS:
        return None
    n, tests, weight = checked_sizes(strategy.prior, strategy.tests, settings.get("weight"))
    if settings.get("max_tests", tests) < tests or settings.get("max_weight", weight) < weight:
        return None  # which the encoder refuses
    if strategy.encoder is not encoders.bernoulli:
        return Bounds(padded_tests(n, tests), weight)
    density = settings.get("density", weight / tests)
    if not (isinstance(density, float) and 0 < density < 1):
        return None
    most, width, overflow = BernoulliRoom.of(n, tests, density)
    return Bounds(padded_tests(n, tests), width, (rounded_up(most), rounded_up(overflow)))


def _widest(every: Sequence[Bounds], bound: Callable[[Sequence[int]], int]) -> Bounds:
    tests, weights, rooms = zip(*every, strict=True)
    most, overflow = zip(*(x or (0, 0) for x in rooms), strict=True)
    return Bounds(max(tests), max(weights), rooms[0] and (bound(most), bound(overflow)))


def _roomy(every: Sequence[Bounds], members: int, pools: int | None) -> Bounds:
    """Bounds that later sweeps of these members will probably fit too."""
    widest = _widest(every, lambda sizes: 1 << math.ceil(math.log2(max(*sizes, 1))))
    tests = pools or padded_tests(members, max(widest.tests, members))
    # The width of a Bernoulli design's table decides when its edges send, so it is the cell's own.
    if widest.bernoulli:
        most, overflow = widest.bernoulli
        usual = 1 << (_USUAL_OVERFLOW * members - 1).bit_length()
        return Bounds(tests, widest.weight, (most, max(overflow, usual)))
    return Bounds(tests, max(rounded_up(widest.weight), _USUAL_WEIGHTS))
