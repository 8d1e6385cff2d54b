"""What all commands share: printing, and options that a dataclass declares once."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_type_hints

from cgt_jax.tables.escaping import printable
from cgt_jax.tables.files import some, write_atomically
from cgt_jax.tables.output import Output, is_workbook, retyped

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def say(line: str) -> None:
    print(printable(line), file=sys.stderr)


def say_all(prefix: str, lines: Iterable[str]) -> None:
    for line in lines:
        say(f"{prefix}{line}")


def deliver(text: str, out: Path | None) -> None:
    """Write a table to ``out``, or to standard output."""
    if out is None:
        sys.stdout.write(text)
    else:
        write_atomically(out, text)
        say(f"wrote {out}")


def deliver_table(table: Output, out: Path | None, ids: Iterable[str] = ()) -> None:
    """``deliver``, as a workbook if ``out`` names one. It warns if CSV puts ``ids`` at risk."""
    if out is None:
        sys.stdout.write(table.to_csv())
    else:
        table.write(out)
        say(f"wrote {out}")
    if not is_workbook(out) and (risky := retyped(ids)):
        say(
            f"warning: a spreadsheet may change ids such as {some(risky, 3)} when it opens CSV; "
            f"--out with an .xlsx file keeps them"
        )


@contextlib.contextmanager
def progress_bar(unit: str = "trials") -> Iterator[Callable[[int, int], None] | None]:
    """A bar with the rate and the time left, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), "{task.completed:,} of {task.total:,} {task.description}"
    with progress.Progress(
        *columns,
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task("", total=0)

        def show(done: int, total: int) -> None:
            if done < bar.tasks[0].completed:
                bar.reset(task)
            speed = bar.tasks[0].speed or 0
            rate = f"{unit} at {speed:,.0f}/s" if speed >= 1 else unit
            bar.update(task, completed=done, total=total, description=rate)

        yield show


def markdown_table(rows: Sequence[Mapping[str, object]]) -> str:
    lines = [[*rows[0]], ["---"] * len(rows[0]), *([*map(str, row.values())] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def percent(row: Mapping[str, Any], metric: str) -> str:
    """A rate from a sweep's row, with its interval."""
    if row[metric] is None:
        return "none seen"
    digits = 4 if 0 < row[f"{metric}_high"] < 5e-4 else 2
    rate, low, high = (f"{row[metric + end]:.{digits}%}" for end in ("", "_low", "_high"))
    return f"{rate} ({low} to {high})"


def gathering(argument: str, kind: type, names: Collection[str] = ()) -> Decorator:
    """Put options for these fields of ``kind``, or for all, in place of a command's ``argument``.

    Typer reads a command's signature, so that is what changes.
    """
    hints = get_type_hints(kind, include_extras=True)
    shared = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for field in dataclasses.fields(kind)
        if field.name in names or not names
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**values: object) -> None:
            given = {option.name: values.pop(option.name) for option in shared}
            command(**{argument: kind(**given)}, **values)

        types = hints | get_type_hints(command, include_extras=True)
        declared = inspect.signature(command).parameters.values()
        options = [*(x for x in declared if x.name != argument), *shared]
        options = [option.replace(annotation=types[option.name]) for option in options]
        gathered.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
        gathered.__annotations__ = {option.name: option.annotation for option in options}
        return gathered

    return decorate
