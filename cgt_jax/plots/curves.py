"""Any metric of a sweep against any of its axes, and the figures of the paper's experiments."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.catalogue import suggest
from cgt_jax.plots.style import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Row = Mapping[str, Any]

_RATES = ("false_positive_rate", "false_negative_rate")
_PAPER_AXES = {
    "tests": ("p", ("mean_tests",)),
    "error-vs-p": ("p", _RATES),
    "error-vs-tests": ("tests", _RATES),
    "noisy": ("tests", _RATES),
    "any-fp": ("tests", ("any_false_positive_rate", "error_rate")),
}


def curves(
    rows: Sequence[Row],
    x: str | None = None,
    y: str = "error_rate",
    *,
    log: bool = False,
    log_x: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw ``y`` against ``x`` with its intervals, one line for each setting of the other axes.

    Args:
        rows: What ``sweep`` gave.
        x: An axis or a metric; by default, the numeric axis with the most values.
        y: A metric.
        log: Put ``y`` on a logarithmic scale.
        log_x: Likewise ``x``.
        ax: Matplotlib axes to draw on; by default, a new figure's.

    Returns:
        The figure.
    """
    names = list(rows[0]) if rows else []
    axes = list(itertools.takewhile(lambda name: name != "trials", names))
    values = {name: {row[name] for row in rows} for name in axes}
    if x is None:
        x = max(
            axes,
            key=lambda a: len([v for v in values[a] if isinstance(v, int | float)]),
            default="",
        )
    for name in (x, y):
        if name not in names:
            raise UsageError(f"there is no column {name!r}; {suggest(name, names)}")
    shown = [row for row in rows if row[x] is not None and row[y] is not None]
    if not shown or any(isinstance(row[y], str) for row in shown):
        raise UsageError(f"the column {y!r} has no numbers to draw against {x!r}")
    # Against a measured quantity, such as mean_tests, a line runs along the budget.
    others = [a for a in axes if len(values[a]) > 1 and a != x and (x in axes or a != "tests")]
    others = [a for a in others if a != "density" or not _follows_tests(shown, x)]
    lines: dict[str, list[Row]] = {}
    for row in shown:
        parts = [_part(name, row[name]) for name in others if row[name] is not None]
        lines.setdefault(", ".join(parts), []).append(row)

    ax = new_figure()[1][0] if ax is None else ax
    numeric = not any(isinstance(row[x], str) for row in shown)
    if log_x and not (numeric and all(row[x] > 0 for row in shown)):
        raise UsageError(f"a logarithmic axis needs numbers above 0, and {x!r} has other values")
    for k, (name, line) in enumerate(lines.items()):
        line = sorted(line, key=lambda row: row[x]) if numeric else line
        at = [row[x] if numeric else str(row[x]) for row in line]
        middle, low, high = (
            np.array([row[y] if row.get(y + end) is None else row[y + end] for row in line], float)
            for end in ("", "_low", "_high")
        )
        style = "osD^v"[k % 5] + ("-" if k < 10 else "--") * numeric
        bars = np.maximum([middle - low, high - middle], 0)
        ax.errorbar(at, middle, bars, fmt=style, label=name, markersize=4, capsize=2)
    ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if log_x:
        ax.set_xscale("log")
    if len(lines) > 1:
        ax.legend(fontsize="small", frameon=False)
    return ax.figure  # type: ignore[return-value]


def _follows_tests(rows: Sequence[Row], x: str) -> bool:
    """Whether the density is no axis of its own, as its default is not."""
    pairs = {(row.get("tests"), row["density"]) for row in rows if row["density"] is not None}
    return x != "density" and len(pairs) == len({tests for tests, _ in pairs}) > 1


def _part(name: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{name} = {value}"


def figure(experiment: str, rows: Sequence[Row]) -> Figure:
    if experiment == "representatives":
        return _surface(rows)
    panels = _grouped(rows, "panel")
    if experiment == "asymmetric":
        return _boxes(panels)
    x, metrics = _PAPER_AXES[experiment]
    drawing, axes = new_figure(len(panels) * len(metrics) // 2, 2)
    for ax, (title, y) in zip(axes, ((t, y) for t in panels for y in metrics), strict=True):
        keep = ("line", x, "trials", y, f"{y}_low", f"{y}_high")
        curves([{name: row.get(name) for name in keep} for row in panels[title]], x, y, ax=ax)
        ax.set_title(title)
        ax.get_legend().remove()
    handles, labels = axes[-1].get_legend_handles_labels()
    drawing.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return drawing


def _grouped(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _boxes(panels: dict[str, list[Row]]) -> Figure:
    drawing, axes = new_figure(1, len(panels))
    for ax, (title, rows) in zip(axes, panels.items(), strict=True):
        lines = _grouped(rows, "line")
        ratios = [[row["ratio"] for row in line] for line in lines.values()]
        ax.boxplot(ratios, tick_labels=[*lines], showmeans=True, sym="+")
        ax.set(title=f"{title} (triangle: mean)", ylabel="tests / community bound")
    return drawing


def _surface(rows: Sequence[Row]) -> Figure:
    counts, rates = (sorted({row[name] for row in rows}) for name in ("representatives", "p"))
    tests = np.array([row["tests"] for row in rows]).reshape(len(counts), len(rates))
    drawing, (whole, ratio) = new_figure(1, 2)
    drawing.colorbar(whole.pcolormesh(rates, counts, tests, norm="log"), label="tests by Lemma 2")
    mesh = ratio.pcolormesh(rates, counts, tests / tests[0], cmap="RdBu_r", vmin=0, vmax=2)
    drawing.colorbar(mesh, label="over those of R = 0")
    for ax in (whole, ratio):
        ax.set(xlabel="p", ylabel="representatives R")
    return drawing
