import contextlib
import gc
import os
import tempfile
import time
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

from cgt_jax.cli.app import run
from tests import signatures

_CACHE_SECONDS = 14 * 24 * 3600  # by then, most entries are of code that has changed
_CACHE_FOLDERS = pytest.StashKey()

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Only profiles show the source line of each operation, and finding it slows every compilation.
jax.config.update("jax_traceback_in_locations_limit", 0)
signatures.install()
# Shrinking a failure would compile for minutes.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep compiled programs between runs, in pytest's cache. ``--cache-clear`` empties it.

    JAX can read an entry that another process has half written. So every process works in a folder
    of its own, and exchanges finished entries with the others after each module.
    """
    if not hasattr(config, "cache"):  # -p no:cacheprovider
        return
    kept = config.cache.mkdir("jax")
    folder = tempfile.TemporaryDirectory(dir=config.cache.mkdir("jax-in-use"))
    own = Path(folder.name)
    for entry in kept.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process has just removed it
            if time.time() - entry.stat().st_mtime > _CACHE_SECONDS:
                entry.unlink()

    config.stash[_CACHE_FOLDERS] = kept, own
    _exchange_compiled_programs(config)
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(lambda: _exchange_compiled_programs(config))  # which runs first
    jax.config.update("jax_compilation_cache_dir", folder.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Those caches are for a GPU, and would put the folder's name into each entry's key.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would walk all imported modules."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def real_data():
    folder = os.environ.get("CGT_REAL_DATA")
    if not folder:
        pytest.skip("CGT_REAL_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def cgt_command(capsys):
    """Run the command in this process; gives its status, standard output and standard error."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles, or loads from disk."""
    seen = []

    def listener(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@contextlib.contextmanager
def _without_optimisation():
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def quick_compile():
    """For tests of logic on tiny inputs, whose time would all go into optimising code."""
    with _without_optimisation():
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The docstrings' examples are tiny too, but this folder's fixtures do not reach them."""
    is_example = isinstance(item, pytest.DoctestItem)
    with _without_optimisation() if is_example else contextlib.nullcontext():
        return (yield)


def _link_missing_entries(source, target):
    for name in set(os.listdir(source)) - set(os.listdir(target)):
        if name.endswith("-cache"):
            # Another process may have just added the entry, or removed it.
            with contextlib.suppress(FileExistsError, FileNotFoundError):
                os.link(source / name, target / name)


def _exchange_compiled_programs(config):
    if _CACHE_FOLDERS in config.stash:
        kept, own = config.stash[_CACHE_FOLDERS]
        _link_missing_entries(own, kept)
        _link_missing_entries(kept, own)


@pytest.fixture(autouse=True, scope="module")
def _share_and_release_compiled_code(pytestconfig):
    yield
    _exchange_compiled_programs(pytestconfig)
    jax.clear_caches()  # a process can map only so many executables
