"""The keys of a sweep, each for one point of the grid, and plain messages for bad ones."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import ConfigDict, Field

from cgt_jax.assays.base import Assay
from cgt_jax.assays.catalogue import ASSAYS, NAMED
from cgt_jax.assays.dispatch import check_kind
from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.catalogue import Binder, look_up, suggest

MAX_CELLS = 10_000
MAX_MEMBERS = 5_000_000

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1, le=MAX_MEMBERS)]


class Section(pydantic.BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Top(Section):
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    trials: Annotated[int, Field(ge=1, le=10**11)]
    errors: Annotated[int, Field(ge=1)] | None = None
    interval_width: Annotated[float, Field(gt=0, le=1)] | None = None
    failures: Annotated[int, Field(ge=1)] | None = None
    relative_width: Annotated[float, Field(gt=0)] | None = None
    sampling: Literal["plain", "importance"] = "plain"
    trials_per_design: Annotated[int, Field(ge=1, le=65_536)] | None = None
    population: Any
    model: Any = {}
    noise: Any = {}
    strategy: Any


class Sizes(Section):
    """Family sizes that are drawn: uniformly from a range, or by the shares of sizes 1, 2, ..."""

    min: Count = 1
    max: Count | None = None
    shares: list[Annotated[float, Field(ge=0)]] | None = None


class FamilyPopulation(Section):
    families: Count
    size: Any
    class_size: Count | None = None


class PlainPopulation(Section):
    """A population without families."""

    members: Count
    prevalence: Share | None = None
    cases: Annotated[int, Field(ge=0)] | None = None


class FixedSize(Section):
    size: Count


class ModelTable(Section):
    model_config = ConfigDict(extra="allow")  # for a custom model

    q: Share | None = None
    p: Share | None = None
    prevalence: Share | None = None
    cases: Annotated[int, Field(ge=0)] | None = None
    infected_families: int | None = None
    infected_members: int | None = None
    class_q: Share | None = None
    class_p: Share | None = None
    background: Share | None = None
    custom: Any = None


class Choice(Section):
    model_config = ConfigDict(extra="allow")  # settings of the design, decoder or algorithm

    design: Any = None
    tests: Any = None
    decoder: Any = None
    algorithm: Any = None
    prior: Literal["model", "independent", "family", "class"] = "model"
    assumed_q: Share | None = None
    assumed_p: Share | None = None


S = TypeVar("S", bound=Section)


def parse(section: type[S], values: Mapping[str, Any], name: str = "") -> S:
    """Validate one table, reporting an unknown key before anything that it may have caused."""
    try:
        return section.model_validate(values)
    except pydantic.ValidationError as error:
        problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    key = problem["loc"][0]
    where = f"[{name}] " if name else ""
    if problem["type"] == "extra_forbidden":
        raise unknown_key(name, key, section.model_fields)
    if problem["type"] == "missing":
        raise UsageError(f"{where}{key} is missing")
    raise UsageError(f"{where}{key} = {problem['input']!r}: {problem['msg'].lower()}")


def unknown_key(section: str, key: Any, known: Any) -> ValueError:
    where = f" in [{section}]" if section else ""
    if section and key in Top.model_fields:
        return UsageError(f"the key {key!r}{where} belongs at the top, above every table")
    return UsageError(
        f"the key {key!r}{where} is not known or has no effect; {suggest(key, known)}"
    )


ASSUMED = "assumed_"


def build(point: Mapping[str, object]) -> Assay:
    """``custom`` or ``assay`` names the assay, and otherwise the keys do."""
    naming = "custom" if "custom" in point else "assay"
    settings = Binder({name: value for name, value in point.items() if name != naming})
    if "custom" in point:
        factory = look_up("custom", point["custom"], NAMED)
    else:
        fitting = (x for x in ASSAYS[::-1] if set(point) & _keys(x) and _needed(x) <= set(point))
        factory = (
            look_up("assay", point["assay"], NAMED)
            if "assay" in point
            else next(fitting, ASSAYS[0])
        )
        for name, value in settings.values.items():
            if name not in _keys(factory):
                known = {"custom", "assay"}.union(*map(_keys, ASSAYS))
                if name in known:
                    raise UsageError(
                        f"[noise] {name} does not go with the settings of {factory.__name__}"
                    )
                raise unknown_key("noise", name, known)
            if name != "quantitative" and type(value) not in (int, float):
                raise UsageError(f"[noise] {name} = {value!r}: input should be a valid number")
    if isinstance(factory, type) or not isinstance(factory, Assay):
        assay = settings.build(factory, {})
    else:  # an instance, whose fields the other keys replace
        changes: dict[str, object] = (
            settings.take(type(factory)) if dataclasses.is_dataclass(factory) else {}
        )
        assay = dataclasses.replace(factory, **changes) if changes else factory  # type: ignore[type-var]
    if unused := set(settings.values) - settings.used:
        raise unknown_key("noise", min(unused), settings.known)
    check_kind(assay)
    return assay


def assumed(point: Mapping[str, object], true: Assay, settings: Binder) -> Assay | None:
    """The assay with a strategy's ``assumed_`` keys in place of its own settings, if it has any."""
    factory = look_up("custom", point["custom"], NAMED) if "custom" in point else true
    kind = factory if inspect.isroutine(factory) or isinstance(factory, type) else type(factory)
    names = {ASSUMED + name: name for name in _keys(kind)}
    settings.known |= set(names)
    settings.used |= (given := set(names) & set(settings.values))
    changes = {names[key]: settings.values[key] for key in given}
    return build({**point, **changes}) if changes else None


def _keys(factory: object) -> set[str]:
    return {name for name in inspect.signature(factory).parameters if name[0] != "_"}  # type: ignore[arg-type]


def _needed(factory: type) -> set[str]:
    parameters = inspect.signature(factory).parameters.values()
    return {x.name for x in parameters if x.default is x.empty}
