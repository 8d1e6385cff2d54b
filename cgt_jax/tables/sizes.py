"""Refusing a text table that is over the limits, without splitting all of it into cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt64

from cgt_jax.tables.files import MAX_CELLS, MAX_SAMPLES, error

_PIECE = 2**22  # bytes that are looked at together
_SLACK = 8  # headings and titles; the reader itself refuses what is this close to the limit
_MASKS = np.array([2**64 - 2 ** (64 - 8 * k) for k in range(9)], np.uint64)  # the last k bytes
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
    separator = _separator(data)
    lines = data.count(b"\n")
    if (lines if columns else _cells(data)) <= MAX_SAMPLES:
        return
    ranges = columns or [slice(0, 1), slice(1, None)]
    seen = [np.zeros(0, np.uint64) for _ in ranges]
    waiting: list[list[np.ndarray]] = [[] for _ in ranges]
    widest, done = 0, 0
    for piece in pieces(data):
        done += len(piece)
        cells, places = _hashes(piece, separator)
        widest = max(widest, int(places.max()))
        for k, span in enumerate(ranges):
            waiting[k].append(cells[(places >= span.start) & (places < (span.stop or places.size))])
            if sum(map(len, waiting[k])) > MAX_SAMPLES // 2 or done == len(data):
                hashes = np.sort(np.concatenate([seen[k], *waiting[k]]))
                seen[k] = hashes[np.diff(hashes, prepend=~hashes[:1]) != 0]
                waiting[k] = []
        # A matrix without labels has few distinct cells, and a sample in each line or column.
        matrix = done == len(data) and not columns and len(seen[1]) <= 4
        if max(*map(len, seen), widest, matrix * lines) > MAX_SAMPLES + _SLACK:
            raise error(path, f"it has more than the limit of {MAX_SAMPLES:,} samples or pools")


def _hashes(
    piece: bytes, separator: bytes | None
) -> tuple[UInt64[np.ndarray, " cells"], Int[np.ndarray, " cells"]]:
    """A hash of each cell's last 16 bytes, and its column."""
    text = bytes(16) + b"\n" + piece.replace(b"\r", b"") + b"\n"
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero((codes == ord(separator or b" ")) | (codes == ord("\n")))
    places = np.arange(ends.size)
    columns = (
        places[:-1] - np.maximum.accumulate(np.where(codes[ends] == ord("\n"), places, 0))[:-1]
    )
    lengths = np.diff(ends) - 1
    ends = ends[1:]
    words = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
    last, before = (words[ends - k - 8] & _MASKS[(lengths - k).clip(0, 8)] for k in (0, 8))
    return last + before * np.uint64(0x9E3779B97F4A7C15), columns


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
