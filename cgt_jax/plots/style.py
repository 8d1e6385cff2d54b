"""Making and saving figures, without touching Matplotlib's global state."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cgt_jax.base.errors import UsageError
from cgt_jax.tables.escaping import printable
from cgt_jax.tables.files import PathLike, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

UNDATED = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}  # so the same figure is the same file


def plain(text: object) -> str:
    """Users' text, in which Matplotlib is to find no formula."""
    return printable(str(text)).replace("$", r"\$")


def legend(owner: Axes | Figure, entries: Sequence[tuple[Any, str]], **settings: Any) -> Legend:
    """Of artists and their names. Matplotlib would leave out a name that starts with ``_``."""
    handles = [handle for handle, _ in entries]
    box = owner.legend(handles, [""] * len(entries), frameon=False, **settings)
    for text, (_, name) in zip(box.get_texts(), entries, strict=True):
        text.set(text=printable(name), parse_math=False)
    return box


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Any]]:
    from matplotlib.figure import Figure

    figure = Figure((1.2 + 4.6 * columns, 0.6 + 3.5 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def check_format(path: PathLike) -> str:
    """The format that a file's ending names."""
    from matplotlib.backend_bases import FigureCanvasBase

    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(f"{path}: a figure cannot be saved as .{kind}; use .png, .pdf or .svg")
    return kind


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the file's ending names."""
    from matplotlib import rc_context

    buffer = io.BytesIO()
    kind = check_format(path)
    with rc_context({"svg.hashsalt": "cgt"}):
        figure.savefig(buffer, format=kind, dpi=150, metadata=UNDATED.get(kind))
    write_atomically(path, buffer.getvalue())
