"""Screening policies, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.plots.style import new_figure
from cgt_jax.screening.simulate import Outcome, total

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 4))
_STYLES = [*zip("os^DvPX", _LINES, strict=True)]  # a marker and a line for each setting


def screening(outcomes: Mapping[str, Outcome | Mapping[str, Outcome]]) -> Figure:
    """Draw infections against tests, with 95% intervals; and the mean infections of each day.

    Args:
        outcomes: What ``screening.run`` gave, by the policy's name. The outcomes in an inner
            dictionary are joined by a line, as in ``{"rota": {"daily": ..., "weekly": ...}}``.

    Returns:
        The figure, with two panels.
    """
    checks.instance("outcomes", outcomes, Mapping, "a dictionary from names to outcomes")
    curves = {name: x if isinstance(x, Mapping) else {"": x} for name, x in outcomes.items()}
    if not curves or not all(curves.values()):
        raise UsageError("there is no outcome to draw")
    figure, (totals, daily) = new_figure(1, 2)
    settings = dict.fromkeys(setting for curve in curves.values() for setting in curve if setting)
    styles = dict(zip(settings, itertools.cycle(_STYLES), strict=False))
    for k, (name, curve) in enumerate(curves.items()):
        colour = f"C{k % 10}"
        points = []
        for setting, outcome in curve.items():
            checks.instance(f"{name} {setting}".strip(), outcome, Outcome, "a screening.Outcome")
            tests, infections = total(outcome.tests), total(outcome.infections)
            points.append((*tests, *infections))
            marker, line = styles.get(setting, _STYLES[0])
            totals.plot(tests.mean, infections.mean, marker, color=colour, markersize=5)
            daily.plot(np.mean(outcome.infections, 0), color=colour, ls=line)
        x, x_margin, y, y_margin = np.transpose(sorted(points))
        totals.errorbar(x, y, y_margin, x_margin, color=colour, label=name)
    for setting, (marker, line) in styles.items():
        daily.plot([], color="grey", ls=line, marker=marker, label=setting)
    totals.set(xlabel="tests", ylabel="infections", ylim=(0, None))
    daily.set(xlabel="day", ylabel="new infections", ylim=(0, None))
    totals.legend(fontsize="small", frameon=False, loc="lower left")  # which no policy reaches
    if styles:
        daily.legend(fontsize="small", frameon=False)
    return figure
