"""A picture of a design."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cgt_jax.base.errors import UsageError
from cgt_jax.models.base import Model, Population, population_size, prior_of
from cgt_jax.plots.style import new_figure
from cgt_jax.pooling.design import Design, check_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def design(
    design: Design, population: Population | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw the test matrix, with a mark for each member in each of its pools.

    Args:
        design: The pools.
        population: A model or a community. Members are then sorted and coloured by family, or by
            their first kind of community, and relatives that share a pool are marked with crosses.
        ax: Matplotlib axes to draw on; by default, a new figure's.

    Returns:
        The figure.

    Examples:
        >>> import cgt_jax as cgt
        >>> figure = design(cgt.encoders.array(None, 12, 7), cgt.Community.from_sizes([4] * 3))
    """
    check_design(design)
    pools, members = design.pairs()
    n = design.n_members
    if population is not None and population_size(population) != n:
        raise UsageError(
            f"the design has {n} members, but the population {population_size(population)}"
        )
    community = prior_of(population).community if isinstance(population, Model) else population
    labels = np.atleast_2d(getattr(community, "labels", np.zeros(n, int)))[0]
    real = labels < getattr(community, "n_families", 0)
    places = np.argsort(np.argsort(labels, stable=True))
    _, inverse, counts = np.unique(pools * (n + 1) + labels[members], False, True, True)
    shared = (counts[inverse] > 1) & real[members]

    if ax is None:
        figure, (ax,) = new_figure()
        figure.set_figwidth(9)
    size = float(np.clip(min(560 / n, 220 / design.n_tests), 0.7, 9)) ** 2
    colours = np.where(real, np.char.add("C", (labels % 10).astype(str)), "0.3")[members]
    for flags, marker in ((~shared, "s"), (shared, "X")):
        ax.scatter(places[members[flags]], pools[flags], size, colours[flags], marker=marker, lw=0)
    if 0 < (edges := np.flatnonzero(np.diff(np.sort(labels)))).size <= 100:
        ax.vlines(edges + 0.5, -0.5, design.n_tests - 0.5, "0.85", linewidth=0.6, zorder=0)
    ax.set(xlabel="member" + ", sorted by family" * bool(real.any()), ylabel="pool")
    ax.set(xlim=(-0.5, n - 0.5), ylim=(design.n_tests - 0.5, -0.5))
    ax.grid(False)
    return ax.figure  # type: ignore[return-value]
