"""The entry point: it gathers the commands, and turns mistakes into plain messages."""

from __future__ import annotations

import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cgt_jax import __version__
from cgt_jax.base.errors import UsageError, UsageTypeError
from cgt_jax.cli import decode, design, fit, screen, sweep
from cgt_jax.cli.console import say
from cgt_jax.tables.files import keeping_copies

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("plan")(design.plan)
app.command("design")(design.design)
app.command("check")(decode.check)
app.command("decode")(decode.decode)
app.command("screen")(screen.screen)
app.command("today")(screen.today)
app.command("sweep")(sweep.sweep)
app.command("plot")(sweep.plot)
app.command("fit")(fit.fit)
app.command("reproduce")(sweep.reproduce)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cgt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show an error's traceback.")] = False,
) -> None:
    """Group testing for connected communities. Research software, not a diagnostic device."""


def run(arguments: list[str] | None = None) -> int:
    """Run one command and give its exit status: 2 for a user's mistake, and 1 for a fault in
    code.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    debug = "--debug" in arguments  # it may stand before or after the command

    def show(message: Any, *_: Any, **__: Any) -> None:
        if not _forget_damaged_code(str(message)):
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings(), keeping_copies(say):
            warnings.showwarning = show
            app([word for word in arguments if word != "--debug"], prog_name="cgt")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as problem:
        if debug:
            traceback.print_exc()
        if isinstance(problem, UsageError | UsageTypeError | OSError):
            say(f"error: {problem}")
            return 2
        say(f"internal error: {type(problem).__name__}: {problem}")
        say("This is a fault in cgt_jax, or in code of yours that it ran. --debug shows where.")
        return 1
    return 0


def main() -> None:
    _keep_compiled_code()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.exit(run())


def _keep_compiled_code() -> None:
    """Turn on JAX's compilation cache, unless the user has configured it or cannot write."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cgt_jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def _forget_damaged_code(warning: str) -> bool:
    """Remove a program from the cache if JAX cannot read it, since JAX never writes over one."""
    if "jax" not in sys.modules or not (folder := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        return False
    from cgt_jax.base.internals import unreadable_cache_entry

    if (pattern := unreadable_cache_entry(warning)) is None:
        return False
    entries = [*Path(folder).glob(pattern)]
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
