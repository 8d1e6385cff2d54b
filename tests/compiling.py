"""A pytest plugin for what takes most of the tests' time: how programs compile, and how many."""

import contextlib
import gc
import os
import tempfile
import time
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from cgt_jax.experiments.compiled import release_if_crowded

_CACHE_SECONDS = 14 * 24 * 3600  # by then, most entries are of code that has changed
_CACHE_FOLDERS = pytest.StashKey()

# One module of XLA's plainer emitters compiles several times as fast as a module for each fusion.
_PLAIN = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):  # later versions have no other emitters
    _PLAIN["xla_cpu_use_fusion_emitters"] = False
_OPTIONS = {
    "as_shipped": {},
    "optimised": _PLAIN,
    "unoptimised": _PLAIN | {"xla_backend_optimization_level": 0},
}

_mode = "unoptimised"
_programs = []


def pytest_addoption(parser):
    parser.addoption("--most-programs", type=int, help="fail if the run compiles more programs")


def pytest_configure(config):
    get_compile_options = compiler.get_compile_options

    def with_options(*arguments, env_options_overrides=None, **settings):
        overrides = _OPTIONS[_mode] | (env_options_overrides or {})
        return get_compile_options(*arguments, env_options_overrides=overrides, **settings)

    compiler.get_compile_options = with_options
    jax.monitoring.register_event_duration_secs_listener(_count)
    _keep_between_runs(config)


def _count(event, duration, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _programs.append(details.get("fun_name"))


@pytest.fixture
def compilations():
    """Gives the names of the programs that XLA has compiled or loaded since its last call."""
    counted = len(_programs)

    def since():
        nonlocal counted
        before, counted = counted, len(_programs)
        return _programs[before:]

    return since


@pytest.fixture
def plain_subprocesses(monkeypatch):
    """Processes that the test starts compile as it does."""
    jax.jit(abs)(0)  # this process has then read the variable for good
    flags = (f"--{name}={value}".lower() for name, value in _OPTIONS[_mode].items())
    monkeypatch.setenv("XLA_FLAGS", " ".join(flags))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The nearest mark says how to compile. Without one, only slow tests are optimised."""
    global _mode
    marks = (mark.name for mark in item.iter_markers() if mark.name in _OPTIONS)
    mode = next(marks, "optimised" if item.get_closest_marker("slow") else "unoptimised")
    if mode == "as_shipped" != _mode:
        jax.clear_caches()  # JAX does not know that the options have changed
    _mode = mode
    return (yield)


@pytest.fixture(autouse=True, scope="module")
def _share_and_release_compiled_code(pytestconfig):
    yield
    _exchange_compiled_programs(pytestconfig)
    release_if_crowded()
    # What is left is JAX's cache of traces, which each later collection would walk in vain.
    gc.collect()
    gc.freeze()


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    _programs.extend(getattr(node, "workeroutput", {}).get("programs", ()))


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["programs"] = _programs
    elif len(_programs) > (session.config.getoption("most_programs") or len(_programs)):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    line = f"{len(_programs):,} programs were compiled or loaded"
    if most := config.getoption("most_programs"):
        line += f", {'within' if len(_programs) <= most else 'OVER'} the budget of {most:,}"
    terminalreporter.write_line(line)


def _keep_between_runs(config):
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
