"""How readers complain, and the limits beyond which they refuse."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

from cgt_jax.base.errors import UsageError

MAX_FILE_BYTES = 256 * 2**20  # also for what a compressed file expands to
MAX_CELLS = 50_000_000
MAX_SAMPLES = 5_000_000  # and pools


class InputError(UsageError):
    """A file cannot be used. The message names the file, the line and what to do."""


class InputWarning(UserWarning):
    """A file was read, but part of it is missing or had to be interpreted."""


class MissingResultsWarning(InputWarning):
    """Some pools have no valid result."""


def error(path: Path, message: str, line: int | None = None) -> InputError:
    return InputError(f"{path}{'' if line is None else f', line {line}'}: {message}")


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
