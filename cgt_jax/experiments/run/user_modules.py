"""Finding a ``module:name`` beside a user's files, and sending such modules to a cluster."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

_folders: list[Path] = []


@contextlib.contextmanager
def search_in(*folders: Path) -> Iterator[None]:
    """Look for modules in these folders too, after Python's own path."""
    added = [folder.resolve() for folder in folders]
    sys.path.extend(map(str, added))
    _folders.extend(added)
    try:
        yield
    finally:
        for folder in added:
            _folders.remove(folder)
            del sys.path[len(sys.path) - 1 - sys.path[::-1].index(str(folder))]


def dumps(value: object) -> bytes:
    """Pickle a value, with the code of the modules in those folders, which workers may not have."""
    import cloudpickle

    local = [
        module
        for name, module in list(sys.modules.items())
        if name not in ("cgt_jax", "__main__")
        and _is_local(name, getattr(module, "__file__", None))
    ]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _is_local(name: str, file: str | None) -> bool:
    homes = [f / x for f in _folders for x in (f"{name}.py", f"{name}/__init__.py")]
    return isinstance(file, str) and Path(file) in homes
