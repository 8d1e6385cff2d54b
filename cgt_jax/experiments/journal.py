"""The append-only record of finished chunks. ``docs/development.md`` gives the format."""

import contextlib
import errno
import json
import os
import sys
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.tally import Moments

VERSION = 1
_HEADER = json.dumps({"format": "cgt-journal", "version": VERSION}).encode() + b"\n"
_SYNC_SECONDS = 2.0
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL

Key = tuple[str, int, int]  # a cell's id, a chunk's number, and how many of its trials count


class Journal:
    """The chunks on record. Without a file they last as long as the object."""

    def __init__(self, file: BinaryIO | None = None) -> None:
        self.chunks: dict[Key, Moments] = {}
        self.cells: dict[str, dict[str, Any]] = {}
        """Each cell's first entry."""
        self.adopted: set[str] = set()
        self._file = file
        self._synced = time.monotonic()
        if file is not None:
            self._load(file)

    def record(self, key: Key, moments: Moments, about: dict[str, Any]) -> None:
        entry: dict[str, Any] = dict(zip(("cell", "chunk", "trials"), key, strict=True)) | {
            "moments": moments.plain
        }
        if moments.weighted is not None:
            entry["weighted"] = moments.weighted
        if moments.scores is not None:
            entry["scores"] = moments.scores
        if key[0] not in self.cells:
            entry |= about
        text = json.dumps(entry, separators=(",", ":")).encode()
        self._append(b"%08x %s\n" % (zlib.crc32(text), text))
        self._enter(entry)

    def adopt(self, cell: str, old: str, about: dict[str, Any]) -> None:
        """Count the chunks of the cell ``old`` for ``cell`` too."""
        key = next(key for key in self.chunks if key[0] == old)
        self.record((cell, *key[1:]), self.chunks[key], about | {"adopts": old})

    def origin(self, cell: str) -> dict[str, Any]:
        """The first entry of the cell that computed this one's oldest counts."""
        entry = self.cells[cell]
        return self.origin(entry["adopts"]) if entry.get("adopts") in self.cells else entry

    def _enter(self, entry: dict[str, Any]) -> None:
        cell = entry["cell"]
        self.chunks[cell, entry["chunk"], entry["trials"]] = _moments(entry)
        self.cells.setdefault(cell, entry)
        if old := entry.get("adopts"):
            self.adopted.add(old)
            self.chunks |= {(cell, *key[1:]): x for key, x in self.chunks.items() if key[0] == old}

    def _append(self, line: bytes) -> None:
        if self._file is None:
            return
        try:
            while line:  # a full disk may take only a part
                line = line[self._file.write(line) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OSError(
                f"cannot write to the journal {self._file.name}: {error.strerror}. Finished chunks "
                "are safe; make room and run the same command again"
            ) from error

    def _load(self, file: BinaryIO) -> None:
        with open(file.name, "rb") as lines:
            header = lines.readline(1000)
            if header != _HEADER and _HEADER.startswith(header):  # new, or torn at birth
                self._append(_HEADER[len(header) :])
                return
            _check_header(file.name, header)
            for number, line in enumerate(lines, 2):
                if not line.endswith(b"\n"):  # torn by a kill or a full disk
                    file.truncate(lines.tell() - len(line))
                elif (entry := _parse(line)) is None:
                    warnings.warn(
                        f"{file.name}: line {number} is damaged, and is ignored", stacklevel=2
                    )
                else:
                    self._enter(entry)


@contextlib.contextmanager
def open_journal(path: str | os.PathLike[str] | None) -> Iterator[Journal]:
    """The journal at ``path``, which no other run can open meanwhile."""
    if path is None:
        yield Journal()
        return
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise UsageError(f"the journal's folder {path.parent} does not exist")
    with path.open("ab", buffering=0) as file, _locked(path, file):
        yield Journal(file)
        os.fsync(file.fileno())


@contextlib.contextmanager
def _locked(path: Path, file: BinaryIO) -> Iterator[None]:
    lock = filelock.FileLock(f"{path}.lock")
    try:
        _try_flock(file)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise UsageError(f"another run is using the journal {path}; wait for it to end") from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warnings.warn(
            f"the file system of {path} has no locks, so make sure that no other run uses it",
            stacklevel=2,
        )
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def _try_flock(file: BinaryIO) -> None:
    """Raise if the file system has no ``flock``.

    The library would then take a file's existence for the lock. That outlives a killed run, and
    another host cannot tell that the run is dead.
    """
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(BlockingIOError):  # another run is making the same test
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(file, fcntl.LOCK_UN)


def _check_header(name: str, line: bytes) -> None:
    try:
        header = json.loads(line)
        kind, version = header["format"], header["version"]
    except (ValueError, KeyError, TypeError):
        kind = version = None
    if kind != "cgt-journal":
        raise UsageError(f"{name} is not a sweep journal, and was left as it is")
    if version != VERSION:
        raise UsageError(f"{name} is a journal of version {version}; upgrade cgt_jax to read it")


def _parse(line: bytes) -> dict[str, Any] | None:
    text = line[9:].rstrip(b"\r\n")
    if line[:9] != b"%08x " % zlib.crc32(text) or not text:
        return None
    entry = json.loads(text)
    return entry if _moments(entry).is_whole else None


def _moments(entry: dict[str, Any]) -> Moments:
    return Moments(entry["moments"], entry.get("weighted"), entry.get("scores"))
