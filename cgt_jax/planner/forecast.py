"""A design for a lab's limits, and the errors to expect of it."""

from __future__ import annotations

import inspect
import math
from typing import Any

import jax
import numpy as np

from cgt_jax import encoders
from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.base.errors import UsageError
from cgt_jax.decoders.lbp.decoder import LBP
from cgt_jax.encoders.distinct import indistinguishable, separate
from cgt_jax.encoders.limits import Limits
from cgt_jax.encoders.search import best_weight
from cgt_jax.experiments.run.cell import Cell, Fixed, NonAdaptive, default_chunk_size
from cgt_jax.experiments.run.driver import Stop, run_cells
from cgt_jax.experiments.spec.catalogue import DESIGNS, Binder, look_up
from cgt_jax.models.base import Model, population_size
from cgt_jax.pooling.design import Design, check_design


def make_design(
    model: Model,
    tests: int,
    limits: Limits,
    encoder: str,
    weight: int | None,
    seed: int,
    noise: Assay | None = None,
) -> Design:
    """A seeded design within the limits, in which members differ in their pools where they can.

    The default weight is the usual one, up to 4.
    """
    n = population_size(model)
    function = look_up("encoder", encoder, DESIGNS)
    most = limits.most_weight(n, tests)
    if function is encoders.optimized:
        if weight is not None:
            raise UsageError(
                "optimized chooses the weights itself; --max-pools-per-sample limits them"
            )
        return function(jax.random.key(seed), model, tests, noise, *vars(limits).values())
    if (
        weight is not None
        and not {"weight", "density"} & set(inspect.signature(function).parameters)
        and function in DESIGNS.values()
    ):
        raise UsageError(f"{encoder} has a fixed number of pools a sample, so takes no --weight")
    if weight is not None and weight > most:
        raise UsageError(
            f"a weight of {weight} does not fit: {tests} tests of {n} samples allow at most {most} "
            "pools a sample within the limits"
        )
    default = min(most, 4, max(2, encoders.usual_weight(model, tests))) if tests < n else 1

    if (
        weight is None and noise is not None and not traits_of(noise).hit_or_clean
    ):  # dilution decides the pool size
        default = min(most, round(best_weight(model, tests, noise, limits)))
    structured = getattr(function, "__module__", "") == encoders.array.__module__

    def draw(chosen: int) -> Design:
        offered = (
            {} if structured and weight is None else {"weight": chosen, "density": chosen / tests}
        )
        settings = Binder(offered)
        return function(jax.random.key(seed), model, tests, **settings.take(function, skip=3))

    design = draw(weight or default)
    check_design(design)
    if weight is None and indistinguishable(design):  # too few sets of pools at this weight?
        enough = next((w for w in range(default, most + 1) if math.comb(tests, w) >= n), default)
        design = design if enough == default else draw(enough)
    for name, limit, sizes in (
        ("samples in a pool", limits.pool_size, design.pool_sizes),
        ("pools for a sample", limits.pools_per_sample, design.member_degrees),
    ):
        if limit is not None and np.max(sizes) > limit:
            raise UsageError(
                f"{encoder} gives up to {np.max(sizes)} {name}, over the limit of {limit}; "
                "doubly-regular keeps to it"
            )
    freedom = None if weight else min(most, int(np.max(design.member_degrees)) + 1)
    return separate(design, np.random.default_rng(seed), limits.pool_size, freedom)


def forecast(design: Design, model: Model, noise: Assay, seed: int) -> dict[str, Any]:
    """A sweep's row for this very design."""
    n = design.n_members
    strategy = NonAdaptive(Fixed(design), (), design.n_tests, LBP(), model)
    strategy = strategy.with_default_decoder(seed, noise)
    size = min(default_chunk_size(n), trials := trials_for(n, noise))
    return run_cells([Cell({}, seed, size, model, noise, strategy)], Stop(trials))[0]


def trials_for(n: int, noise: Assay) -> int:
    """About four million simulated members; down to a 16th as many if they decode slowly."""
    return max(4, min(8192, 2**22 // n) // min(traits_of(noise).cost, 16))
