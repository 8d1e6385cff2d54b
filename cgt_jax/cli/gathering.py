"""Sharing options between commands: a dataclass declares them once, and a command gets it whole."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection
from typing import get_type_hints

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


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
