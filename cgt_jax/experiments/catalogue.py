"""The names that a sweep may use, and how a name and some settings become an object."""

import difflib
import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cgt_jax import adaptive, encoders
from cgt_jax.adaptive.classic import FixedProtocol
from cgt_jax.adaptive.protocol import Strategy
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.decoders.catalogue import DECODERS

DESIGNS: dict[str, Any] = {
    "constant-column-weight": encoders.constant_column_weight,
    "near-constant-column-weight": encoders.near_constant_column_weight,
    "doubly-regular": encoders.doubly_regular,
    "bernoulli": encoders.bernoulli,
    "community-blocks": encoders.community_blocks,
    "optimized": encoders.optimized,
    "array": encoders.array,
    "hypercube": encoders.hypercube,
    "hyper": encoders.hyper,
    "reed-solomon": encoders.reed_solomon,
    "kirkman-triples": encoders.kirkman_triples,
}
ALGORITHMS: dict[str, Any] = {
    "individual": adaptive.Individual,
    "dorfman": adaptive.Dorfman,
    "hierarchical": adaptive.Hierarchical,
    "array-testing": adaptive.ArrayTesting,
    "binary-splitting": adaptive.BinarySplitting,
    "hwang": adaptive.Hwang,
    "community-adaptive": adaptive.CommunityAdaptive,
    "across-families": adaptive.AcrossFamilies,
    "two-stage": adaptive.TwoStage,
    "prior-aware": adaptive.PriorAware,
    "retest": adaptive.Retest,
}


def suggest(word: Any, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    known = sorted(known)
    close = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def look_up(key: str, value: Any, catalogue: Mapping[str, Any]) -> Any:
    """A name in the catalogue, ``module:name``, or an object given from Python."""
    if not isinstance(value, str):
        if value is None or isinstance(value, int | float | dict):
            raise UsageError(f"{key} must be a name, got {value!r}; {suggest(value, catalogue)}")
        return value
    if value.strip().lower() in catalogue:
        return catalogue[value.strip().lower()]
    module, colon, name = value.partition(":")
    if not colon:
        hint = suggest(value, catalogue) if catalogue else "write it as module:name"
        raise UsageError(f"{key} = {value!r} is not known; {hint}")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise UsageError(f"{key} = {value!r} cannot be imported: {error}") from error


def label(value: Any) -> Any:
    """A parameter's value as it stands in the results."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return " ".join(f"{name}={label(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return "/".join(str(label(part)) for part in value)
    text = getattr(value, "__name__", None) or repr(value)
    return text if " at 0x" not in text and len(text) < 200 else type(value).__name__


class Labels:
    """Labels that number the objects of a sweep where several would have the same."""

    def __init__(self, values: Iterable[Any]) -> None:
        self._alike: dict[Any, list[int]] = {}
        for value in values:
            for one in value if isinstance(value, list) else [value]:
                plain = one is None or isinstance(one, int | float | str | dict | list)
                if not plain and id(one) not in (alike := self._alike.setdefault(label(one), [])):
                    alike.append(id(one))

    def of(self, value: Any) -> Any:
        alike = self._alike.get(text := label(value), [])
        return (
            f"{text} #{alike.index(id(value)) + 1}"
            if len(alike) > 1 and id(value) in alike
            else text
        )


@dataclass(frozen=True)
class _Bound:
    """A function with settings. Unlike a ``partial``, equal ones share their compiled code."""

    function: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, **dict(self.settings))


def keys_of(function: Any, skip: int = 0) -> set[str]:
    """The names of a function's public parameters, but for the first ``skip``."""
    return {name for name in [*inspect.signature(function).parameters][skip:] if name[0] != "_"}


def needed_by(function: Any) -> list[str]:
    """Its parameters that have no default."""
    return [
        name
        for name, x in inspect.signature(function).parameters.items()
        if x.default is x.empty and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
    ]


class Binder:
    """A table's spare keys. Each goes to whichever parts have a parameter of its name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values
        self.used: set[str] = set()
        self.known: set[str] = set()
        self.asked: set[str] = set()  # of the context

    def take(self, names: set[str]) -> dict[str, Any]:
        """The settings that have these names, which then count as known and as used."""
        self.known |= names
        self.used |= names & set(self.values)
        return {name: value for name, value in self.values.items() if name in names}

    def build(self, factory: Any, context: Mapping[str, Any], outer: Iterable[str] = ()) -> Any:
        """Call a factory with its settings, and with what it asks for of the ``context``."""
        wanted = keys_of(factory)
        arguments = self.take(wanted - {*context, *outer})
        for name, value in arguments.items():
            if name.endswith("encoder"):
                arguments[name] = look_up(name, value, DESIGNS)
            elif name.endswith("decoder"):
                arguments[name] = self.decoder(name, value)
            elif name == "sizes" and factory is adaptive.Hierarchical and isinstance(value, str):
                if not re.fullmatch(r"\d+( *, *\d+)*", value):  # a list would be an axis
                    raise UsageError(f"sizes = {value!r} must look like '16,4,1'")
                arguments[name] = [int(part) for part in value.split(",")]
            elif name.startswith("inner"):
                arguments[name] = self.algorithm(name, value, context, outer=wanted)
        arguments |= {name: value for name, value in context.items() if name in wanted}
        self.asked |= set(context) & wanted
        for name in needed_by(factory):
            if name not in arguments:
                raise UsageError(f"{label(factory)} needs a value for {name!r}")
        return factory(**arguments)

    def decoder(self, key: str, value: Any) -> Any:
        found = look_up(key, value, DECODERS)
        if isinstance(found, type) or any(found is known for known in DECODERS.values()):
            return self.build(found, {})
        settings = self.take(keys_of(found, 3)) if inspect.isroutine(inspect.unwrap(found)) else {}
        return _Bound(found, tuple(settings.items())) if settings else found

    def algorithm(
        self, key: str, value: Any, context: Mapping[str, Any], outer: Iterable[str] = ()
    ) -> Any:
        found = look_up(key, value, ALGORITHMS)
        if isinstance(found, Strategy) and not isinstance(found, type):
            return found
        if isinstance(found, type) and issubclass(found, FixedProtocol):
            # It can do without the families, so it is given them only on request.
            keep = self.take({"keep_families"}).get("keep_families", False)
            checks.instance("keep_families", keep, bool, "true or false")
            context = {**context, "community": context["community"] if keep else None}
        return self.build(found, context, outer)
