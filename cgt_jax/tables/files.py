"""Files in and out: their limits, their errors, and writing them whole or not at all."""

from __future__ import annotations

import contextlib
import contextvars
import filecmp
import gzip
import io
import itertools
import math
import os
import re
import secrets
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np
from jaxtyping import Int, UInt64

from cgt_jax.base.errors import UsageError
from cgt_jax.tables.escaping import protect

MAX_FILE_BYTES = 256 * 2**20  # also for what a compressed file expands to
MAX_CELLS = 50_000_000
MAX_SAMPLES = 5_000_000  # and pools

PathLike = str | os.PathLike[str]

_ENCODINGS = ["utf_16", "utf_8", "cp1252"]  # the first needs a byte-order mark
_QUOTED = re.compile('[",;\t\n]')

_on_keeping = contextvars.ContextVar[Callable[[str], None] | None]("on_keeping", default=None)


class InputError(UsageError):
    """A file cannot be used. The message names the file, the line and what to do."""


class InputWarning(UserWarning):
    """A file was read, but part of it is missing or had to be interpreted."""


class MissingResultsWarning(InputWarning):
    """Some pools have no valid result."""


def error(path: Path, message: str, line: int | None = None) -> InputError:
    return InputError(f"{path}{'' if line is None else f', line {line}'}: {message}")


def damaged(path: Path, problem: Exception) -> InputError:
    return error(path, f"the file is damaged or cut short ({problem})")


def warn(path: Path, message: str, kind: type[InputWarning] = InputWarning) -> None:
    warnings.warn(f"{path}: {message}", kind, stacklevel=3)


def some(names: Sequence[object], most: int = 8) -> str:
    """The first few of a list, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(str(name) for name in names[:most]) + more


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise error(path, f"it holds {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}")


def check_shape(path: Path, shape: Sequence[int], stored: int) -> None:
    """Refuse a matrix by its declared shape and number of stored cells, before reading it."""
    if max(shape, default=0) > MAX_SAMPLES or stored > MAX_CELLS:
        raise error(
            path,
            f"it declares a shape of {' x '.join(f'{size:,}' for size in shape)} with {stored:,} "
            f"cells; the limits are {MAX_SAMPLES:,} samples or pools and {MAX_CELLS:,} cells",
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size to check first
    except OSError as problem:
        raise error(path, f"cannot be read: {problem.strerror}") from problem
    check_bytes(path, len(data))
    return data


def without_gzip(path: Path, data: bytes) -> bytes:
    """The content of a file that may be compressed."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as problem:
        raise damaged(path, problem) from problem
    check_bytes(path, len(content))
    return content


def decode_text(path: Path, data: bytes) -> str:
    """Text in the first of the ``_ENCODINGS`` that fits, with plain line ends."""
    # Ids look like noise to the library, so its ranking of what looks like prose is not used.
    fitting = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    found = min(fitting, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if found is None or "\0" in (text := str(found)):
        raise error(path, "this is not text in UTF-8, UTF-16 or Windows-1252, nor a known format")
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def open_zip(path: Path, data: bytes) -> zipfile.ZipFile:
    """An archive whose expanded size is within the limit."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, NotImplementedError) as problem:
        raise damaged(path, problem) from problem
    check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
    return archive


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A CSV table. Strings are protected; ``None`` is an empty cell."""

    def cell(value: object) -> str:
        text = protect(value) if isinstance(value, str) else "" if value is None else str(value)
        # The library would quote for its own separator alone.
        return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text

    return "".join(",".join(map(cell, row)) + "\n" for row in itertools.chain([header], rows))


def check_output(
    path: PathLike, others: Iterable[PathLike | None] = (), xlsx: bool = False
) -> None:
    """Refuse an output that cannot be written, or that is one of the ``others`` by any name."""
    path = Path(path)
    if path.is_dir():
        raise error(path, "this is a folder; name a file to write")
    if path.suffix.lower() == ".xls" or (path.suffix.lower() == ".xlsx" and not xlsx):
        kinds = ".csv or .xlsx" if xlsx else ".csv"
        raise error(path, f"this is not written as {path.suffix}; name a {kinds} file")
    if not path.parent.is_dir():
        raise error(path, f"the folder {path.parent} does not exist")
    for other in (Path(other) for other in others if other is not None):
        linked = path.exists() and other.exists() and path.samefile(other)
        if linked or path.resolve() == other.resolve():
            raise error(path, f"writing here would overwrite {other}, which this command also uses")


def check_outputs(
    outputs: Sequence[PathLike | None], inputs: Sequence[PathLike | None], xlsx: bool = False
) -> None:
    """``check_output`` for each output that is given, which must also differ from each other."""
    for k, path in enumerate(outputs):
        if path is not None:
            check_output(path, (*inputs, *outputs[:k]), xlsx)


@contextlib.contextmanager
def keeping_copies(tell: Callable[[str], None] | None) -> Iterator[None]:
    """Keep each file that is replaced by other content, and ``tell`` of it; unless ``None``."""
    token = _on_keeping.set(tell)
    try:
        yield
    finally:
        _on_keeping.reset(token)


def _keep(old: Path) -> Path:
    """Copy a file to the first free name such as ``sheet.1.csv``."""
    names = (old.with_name(f"{old.stem}.{k}{old.suffix}") for k in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    copy.touch(0o600, exist_ok=False)
    return Path(shutil.copy2(old, copy))


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace ``path`` in one step, so that a failure leaves the old file as it was."""
    check_output(path, xlsx=isinstance(content, bytes))
    data = content.encode() if isinstance(content, str) else content
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device cannot be replaced
        Path(path).write_bytes(data)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
            tell = _on_keeping.get()
            if tell and target.stat().st_size and not filecmp.cmp(draft, target, shallow=False):
                tell(f"kept the earlier {path} as {_keep(target).name}")
        draft.replace(target)
    except OSError as problem:
        raise error(Path(path), f"cannot be written: {problem.strerror}") from problem
    finally:
        draft.unlink(missing_ok=True)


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
