"""Figures of what a simulation gave: probabilities against the truth, and screening policies."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Rate, Statuses
from cgt_jax.plots.style import legend, new_figure
from cgt_jax.screening.simulate import Outcome, total

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 4))
_STYLES = [*zip("os^DvPX", _LINES, strict=True)]  # a marker and a line for each setting


def calibration(
    probabilities: Rate,
    infected: Statuses,
    *,
    bins: int = 10,
    label: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The share that is infected against the mean probability, in equal bins that are not empty.

    Args:
        probabilities: That each member is infected, (..., members).
        infected: The truth, of the same shape.
        bins: The number of bins.
        label: A name for the legend.
        ax: Matplotlib axes to draw on; by default, a new figure's.

    Returns:
        The figure.
    """
    chances, truth = _paired(probabilities, infected)
    bins = checks.integer("bins", bins, low=1)
    index = np.minimum((chances * bins).astype(int), bins - 1)
    sizes = np.bincount(index)
    x, y = (np.bincount(index, values)[sizes > 0] / sizes[sizes > 0] for values in (chances, truth))
    ax = _square(ax, "probability", "share infected")
    ax.plot(x, y, "o-", label=label)
    return _finish(ax, label)


def roc(
    probabilities: Rate, infected: Statuses, *, label: str | None = None, ax: Axes | None = None
) -> Figure:
    """Sensitivity against the false-positive rate, over all thresholds, with the area under it.

    Args:
        probabilities: That each member is infected, (..., members).
        infected: The truth, of the same shape.
        label: A name for the legend.
        ax: Matplotlib axes to draw on; by default, a new figure's.

    Returns:
        The figure.
    """
    chances, truth = _paired(probabilities, infected)
    if truth.all() or not truth.any():
        raise UsageError("an ROC curve needs both infected and healthy members")
    _, level = np.unique(-chances, return_inverse=True)
    x, y = (
        np.append(0, np.bincount(level, kind).cumsum()) / kind.sum() for kind in (~truth, truth)
    )
    label = f"{label or ''} (area {np.trapezoid(y, x):.4f})".strip()
    ax = _square(ax, "false-positive rate", "sensitivity")
    ax.plot(x, y, label=label)
    return _finish(ax, label)


def _paired(probabilities: Any, infected: Any) -> tuple[np.ndarray, np.ndarray]:
    chances = checks.rate("probabilities", probabilities)
    truth = np.asarray(checks.binary("infected", infected))
    if chances.shape != truth.shape:
        raise UsageError(
            f"probabilities {chances.shape} and infected {truth.shape} differ in shape"
        )
    return chances.ravel(), truth.ravel()


def _square(ax: Any, x: str, y: str) -> Any:
    ax = new_figure()[1][0] if ax is None else ax
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    ax.set(xlabel=x, ylabel=y)
    return ax


def _finish(ax: Any, label: str | None) -> Figure:
    if label:
        legend(ax, [(x, x.get_label()) for x in ax.lines if not x.get_label().startswith("_child")])
    return ax.figure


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
    policies = []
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
        policies.append((totals.errorbar(x, y, y_margin, x_margin, color=colour), name))
    totals.set(xlabel="tests", ylabel="infections", ylim=(0, None))
    daily.set(xlabel="day", ylabel="new infections", ylim=(0, None))
    legend(totals, policies, fontsize="small", loc="lower left")  # which no policy reaches
    if styles:
        keys = [
            (daily.plot([], color="grey", ls=line, marker=marker)[0], setting)
            for setting, (marker, line) in styles.items()
        ]
        legend(daily, keys, fontsize="small")
    return figure
