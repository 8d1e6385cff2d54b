"""Pictures of a design: its matrix, and plate maps to print for the bench."""

from __future__ import annotations

import io
import string
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.io.picks import PickList, wells_for_controls
from cgt_jax.io.plates import SHAPES, Well
from cgt_jax.models.base import Model, Population, population_size, prior_of
from cgt_jax.plots.style import UNDATED, new_figure, save
from cgt_jax.pooling.design import Design, check_design
from cgt_jax.tables.escaping import printable
from cgt_jax.tables.files import PathLike, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAGE = 11.0, 8.0  # inches, which fits both A4 and Letter
_MOST_PLATES = {".pdf": 200, ".png": 8, ".svg": 8}

_Labels = dict[Well, tuple[str, str]]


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


def plate_map(picks: PickList, path: PathLike) -> None:
    """Write a map of each plate: every well with its id, and the wells that it goes to.

    Args:
        picks: The transfers.
        path: A ``.pdf`` file, with a page for each plate; or ``.png`` or ``.svg``.

    Returns:
        Nothing.
    """
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    checks.instance("picks", picks, PickList, "a PickList")
    suffix = Path(path).suffix.lower()
    plates = _plates(picks)
    buffer = io.BytesIO()
    if len(plates) > _MOST_PLATES.get(suffix, 0):
        limits = ", ".join(f"{most} as {kind}" for kind, most in _MOST_PLATES.items())
        raise UsageError(f"a map can show {limits}; got {len(plates)} plates as {suffix!r}")
    if suffix == ".pdf":
        with PdfPages(buffer, metadata=UNDATED["pdf"]) as pages:
            for plate in plates:
                figure = Figure(_PAGE, layout="constrained")
                _draw(figure.subplots(), *plate)
                pages.savefig(figure)
        write_atomically(path, buffer.getvalue())
    else:
        figure = Figure((_PAGE[0], _PAGE[1] * len(plates)), layout="constrained")
        for k, plate in enumerate(plates):
            _draw(figure.add_subplot(len(plates), 1, k + 1), *plate)
        save(figure, path)


def _plates(picks: PickList) -> list[tuple[str, int, _Labels]]:
    """Each plate's title, its number of wells, and two texts for each well in use."""
    sheet, pools = picks.sheet, picks.pool_wells
    several = pools[0].plate != pools[-1].plate
    goes_to = defaultdict(list)
    for t, i in zip(*(x.tolist() for x in sheet.design.pairs()), strict=True):
        goes_to[i].append(f"{pools[t].plate.split()[-1]}:" * several + pools[t].name)
    sources = [(name, " ".join(goes_to[i])) for i, name in enumerate(sheet.samples)]
    sizes = sheet.design.pool_sizes.tolist()
    filled = [(name, f"n = {size}") for name, size in zip(sheet.pools, sizes, strict=True)]
    controls = wells_for_controls(picks)
    filled += [("control", "")] * len(controls)
    return [
        *_by_plate(
            f"each sample, and the wells that get a volume of {picks.volume:g} from it",
            picks.source_plate,
            picks.sample_wells,
            sources,
        ),
        *_by_plate(
            "each pool, and its number of samples", picks.plate, [*pools, *controls], filled
        ),
    ]


def _by_plate(
    title: str, size: int, wells: Sequence[Well], texts: Sequence[tuple[str, str]]
) -> list[tuple[str, int, _Labels]]:
    plates: dict[str, _Labels] = defaultdict(dict)
    for well, text in zip(wells, texts, strict=True):
        plates[well.plate][well] = text
    return [(f"{plate}: {title}", size, labels) for plate, labels in plates.items()]


def _draw(axes: Axes, title: str, size: int, labels: _Labels) -> None:
    from matplotlib.patches import Rectangle

    rows, columns = SHAPES[size]
    points = 0.9 * 72 * _PAGE[0] / columns  # across a well
    for well, (name, detail) in labels.items():
        x, y = well.column, well.row
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, color="0.93", linewidth=0))
        style = {"ha": "center", "va": "center", "parse_math": False}
        lines = textwrap.wrap(printable(name), max(10, -(-len(name) // 2)))
        font = min(points / 5, 1.3 * points / max(map(len, lines)))
        axes.text(x, y - 0.22, "\n".join(lines), style, weight="bold", size=font)
        width = max(11 if size <= 96 else 7, int((4 * len(detail)) ** 0.5) + 2)
        axes.text(
            x, y + 0.2, textwrap.fill(printable(detail), width), style, size=1.5 * points / width
        )
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), aspect="equal")
    axes.set_title(printable(title), parse_math=False)
    axes.set_xticks(range(columns), [str(k + 1) for k in range(columns)])
    axes.set_yticks(range(rows), [*string.ascii_uppercase[:rows]])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.vlines([k - 0.5 for k in range(columns)], -0.5, rows - 0.5, "0.5", linewidth=0.6)
    axes.hlines([k - 0.5 for k in range(rows)], -0.5, columns - 0.5, "0.5", linewidth=0.6)
