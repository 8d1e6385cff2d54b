"""Refusing a text table that is over the limits, without splitting all of it into cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cgt_jax.io.errors import MAX_CELLS, MAX_SAMPLES, error

_PIECE = 2**22  # bytes that are looked at together
_SLACK = 8  # headings and titles; the reader itself refuses what is this close to the limit
_SEPARATORS = b"\t", b";", b",", b"|"


def pieces(data: bytes, start: int = 0) -> Iterator[bytes]:
    """Whole lines, a few megabytes at a time."""
    while start < len(data):
        stop = data.find(b"\n", start + _PIECE) + 1 or len(data)
        yield data[start:stop]
        start = stop


def check_cells(path: Path, data: bytes) -> None:
    if len(data) > MAX_CELLS and _cells(data) > MAX_CELLS:
        raise error(path, f"it has more than the limit of {MAX_CELLS:,} cells")


def check_ids(path: Path, data: bytes, columns: Sequence[slice] | None) -> None:
    """Refuse more distinct ids than the limit in any of these ranges of columns.

    Without ``columns``, the first cell of each line is one kind of id and the rest are the other.
    Ids are counted by their hashes, which can only count too few.
    """
    separator, lines = _separator(data), data.count(b"\n")
    if (lines if columns else _cells(data)) <= MAX_SAMPLES:
        return
    ranges = columns or [slice(1), slice(1, None)]
    seen = [np.zeros(0, np.int64) for _ in ranges]
    waiting: list[list[np.ndarray]] = [[] for _ in ranges]
    widest, done = 0, 0
    for piece in pieces(data):
        done += len(piece)
        parts, width = _columns(piece.replace(b"\r", b""), separator, ranges)
        widest = max(widest, width)
        for k, cells in enumerate(parts):
            waiting[k].append(np.fromiter(map(hash, cells), np.int64, len(cells)))
            if sum(map(len, waiting[k])) > MAX_SAMPLES // 2 or done == len(data):
                hashes = np.sort(np.concatenate([seen[k], *waiting[k]]))
                seen[k], waiting[k] = hashes[np.diff(hashes, prepend=hashes[:1] - 1) != 0], []
        # A matrix without labels has few distinct cells, and a sample in each line or column.
        matrix = done == len(data) and not columns and len(seen[1]) <= 4
        if max(*map(len, seen), widest, matrix * lines) > MAX_SAMPLES + _SLACK:
            raise error(path, f"it has more than the limit of {MAX_SAMPLES:,} samples or pools")


def _columns(
    piece: bytes, separator: bytes | None, ranges: Sequence[slice]
) -> tuple[list[list[bytes]], int]:
    """The cells in each range of columns, and the most cells in a line."""
    piece = piece.strip(b"\n")
    cells = piece.replace(b"\n", separator or b" ").split(separator)
    width = len(piece.partition(b"\n")[0].split(separator))
    if 0 < width < 100 and len(cells) == width * (piece.count(b"\n") + 1):
        return [[x for k in range(width)[own] for x in cells[k::width]] for own in ranges], width
    rows = [line.split(separator) for line in piece.split(b"\n")]
    return [[x for row in rows for x in row[own]] for own in ranges], max(map(len, rows))


def _separator(data: bytes) -> bytes | None:
    head = data[:_PIECE]
    best = max(_SEPARATORS, key=head.count)
    return best if 2 * head.count(best) > head.count(b"\n") else None


def _cells(data: bytes) -> int:
    if (separator := _separator(data)) is not None:
        return data.count(separator) + data.count(b"\n")
    codes = np.frombuffer(data, np.uint8)
    spaces = (codes[k : k + _PIECE + 1] <= ord(" ") for k in range(0, len(codes), _PIECE))
    return sum(int(np.count_nonzero(x[1:] & ~x[:-1])) for x in spaces)
