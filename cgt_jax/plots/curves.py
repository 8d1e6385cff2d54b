"""Any metric of a sweep against any of its axes, and the figures of the paper's experiments."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.catalogue import suggest
from cgt_jax.plots.style import legend, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


Row = Mapping[str, Any]

_MARKERS, _DASHES = "osD^vPX", ("-", "--", ":", "-.")
_MOST_PANELS = 12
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
    colour: str | None = None,
    line: str | None = None,
    panel: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw ``y`` against ``x`` with its intervals, one line for each setting of the other axes.

    If the rows have a baseline and ``y`` is the error rate, the ratios are drawn below.

    Args:
        rows: What ``sweep`` gave.
        x: An axis or a metric; by default, the numeric axis with the most values.
        y: A metric.
        log: Put ``y`` on a logarithmic scale.
        log_x: Likewise ``x``.
        colour: The axis to show by colour; by default, all that ``line`` and ``panel`` leave.
        line: The axis to show by marker and dashes; by default, the first of several.
        panel: The axis whose values each get a panel.
        ax: Matplotlib axes to draw on; by default, a new figure's.

    Returns:
        The figure.
    """
    names = list(rows[0]) if rows else []
    # A key that was solved for is a result, and these two follow from the decoder.
    axes = [*itertools.takewhile(lambda name: name != "trials", names)]
    axes = [a for a in axes if f"{a}_low" not in names and a not in ("corrected", "clamp")]
    values = {name: [*dict.fromkeys(row[name] for row in rows)] for name in axes}
    if x is None:
        x = max(axes, key=lambda a: sum(isinstance(v, int | float) for v in values[a]), default="")
    for name in (x, y, *filter(None, (colour, line, panel))):
        if name not in names:
            raise UsageError(f"there is no column {name!r}; {suggest(name, names)}")
    shown = [row for row in rows if row[x] is not None and row[y] is not None]
    if not shown or any(isinstance(row[y], str) for row in shown):
        raise UsageError(f"the column {y!r} has no numbers to draw against {x!r}")
    if log_x and not all(isinstance(row[x], int | float) and row[x] > 0 for row in shown):
        raise UsageError(f"a logarithmic axis needs numbers above 0, and {x!r} has other values")
    # Against a measured quantity, such as mean_tests, a line runs along the budget.
    along = x if x in axes else "tests"
    keys = [a for a in axes if len(values[a]) > 1 and a not in (x, y, along, colour, line, panel)]
    keys = [a for a in keys if not _follows(shown, a, along)]
    if line is None and len(keys) > (colour is None) and len(values[keys[0]]) <= len(_MARKERS):
        line = keys.pop(0)
    styles = _Styles.of(shown, [*filter(None, [colour]), *keys], [*filter(None, [line])])

    panels = _grouped(shown, panel) if panel else {"": shown}
    if len(panels) > (most := _MOST_PANELS if ax is None else 1):
        raise UsageError(f"{panel!r} has {len(panels)} values, and there is room for {most} panels")
    has_ratios = ax is None and y == "error_rate" and any(row.get("error_ratio") for row in shown)
    metrics = [y, "error_ratio"][: 1 + has_ratios]
    drawing, grid = new_figure(len(metrics), len(panels)) if ax is None else (ax.figure, [ax])
    for k, (metric, title) in enumerate(itertools.product(metrics, panels)):
        if k % len(panels):
            grid[k].sharey(grid[k - 1])
        if k >= len(panels):
            grid[k].sharex(grid[k - len(panels)])
        _draw(grid[k], panels[title], x, metric, styles)
        if (k < len(panels) and log) or metric == "error_ratio":
            _log_scale(grid[k], metric)
        if log_x:
            grid[k].set_xscale("log")
        if panel and k < len(panels):
            grid[k].set_title(plain(_part(panel, title)))
        if k % len(panels):
            grid[k].set_ylabel("")
    if len(entries := styles.entries()) > 1:
        box = legend(
            grid[len(panels) - 1],
            entries,
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            fontsize="small",
        )
        if ax is None:
            width = box.get_window_extent().width / drawing.dpi
            drawing.set_figwidth(drawing.get_figwidth() + width)  # type: ignore[union-attr]
    return drawing  # type: ignore[return-value]


class _Styles(NamedTuple):
    """The axes that colours show and those that lines show, each with the names of its values."""

    axes: tuple[Sequence[str], Sequence[str]]
    colours: list[str]
    lines: list[str]

    @classmethod
    def of(cls, rows: Sequence[Row], *axes: Sequence[str]) -> _Styles:
        colours, lines = ([*dict.fromkeys(_name(row, keys) for row in rows)] for keys in axes)
        return cls((axes[0], axes[1]), colours, lines)

    def style(self, colour: int, line: int) -> dict[str, Any]:
        # Without a second axis markers differ too, for print in grey.
        shape = line if len(self.lines) > 1 else colour
        dashes = _DASHES[(line if len(self.lines) > 1 else colour // 10) % len(_DASHES)]
        return {
            "color": f"C{colour % 10}",
            "marker": _MARKERS[shape % len(_MARKERS)],
            "linestyle": dashes,
            "markersize": 4,
        }

    def entries(self) -> list[tuple[Line2D, str]]:
        from matplotlib.lines import Line2D

        grey: dict[str, Any] = {"color": "0.3"}
        two = len(self.lines) > 1
        plain_marker: dict[str, Any] = {"marker": ""} if two else {}
        colours = [(self.style(k, 0) | plain_marker, x) for k, x in enumerate(self.colours) if x]
        lines = [(self.style(0, k) | grey, x) for k, x in enumerate(self.lines) if two]
        return [(Line2D([], [], **style), name) for style, name in colours + lines]


def _draw(ax: Axes, rows: Sequence[Row], x: str, y: str, styles: _Styles) -> None:
    numeric = not any(isinstance(row[x], str) for row in rows)
    curves: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        if row[y] is not None:
            curves.setdefault(tuple(_name(row, keys) for keys in styles.axes), []).append(row)
    for (colour, line), curve in curves.items():
        curve = sorted(curve, key=lambda row: row[x]) if numeric else curve
        at = [row[x] if numeric else plain(row[x]) for row in curve]
        middle, low, high = (
            np.array([row[y] if row.get(y + end) is None else row[y + end] for row in curve], float)
            for end in ("", "_low", "_high")
        )
        style = styles.style(styles.colours.index(colour), styles.lines.index(line))
        style |= {} if numeric else {"linestyle": ""}
        bars = np.maximum([middle - low, high - middle], 0)
        ax.errorbar(
            at,
            middle,
            bars,
            label=plain(", ".join(filter(None, (colour, line)))),
            capsize=2,
            **style,
        )
    if y == "error_ratio":
        ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
    title = "errors over the baseline's" if y == "error_ratio" else y.replace("_", " ")
    ax.set(xlabel=plain(x.replace("_", " ")), ylabel=plain(title))


def _log_scale(ax: Axes, metric: str) -> None:
    from matplotlib.ticker import LogFormatter

    ax.set_yscale("log", nonpositive="mask")
    if metric == "error_ratio":  # which reads better as 2 than as 2 x 10^0
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.7)))


def _name(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(_part(name, row[name]) for name in keys if row[name] is not None)


def _follows(rows: Sequence[Row], key: str, x: str) -> bool:
    """Whether a key is no axis of its own: it is zipped with ``x``, or has a default from it."""
    pairs = {(row.get(x), row[key]) for row in rows if isinstance(row[key], int | float)}
    return len(pairs) == len({at for at, _ in pairs}) == len({value for _, value in pairs}) > 1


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
