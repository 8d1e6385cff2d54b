"""A sweep's tables, each for one point of the grid, and plain messages for bad keys."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import ConfigDict, Field

from cgt_jax.assays.base import Assay
from cgt_jax.assays.dispatch import ASSAYS, NAMED, check_kind
from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.catalogue import Binder, keys_of, look_up, needed_by, suggest
from cgt_jax.experiments.tally import RATES

MAX_CELLS = 10_000
MAX_MEMBERS = 5_000_000
MAX_ENTRIES = 2**26  # of a design; and members or tests in the trials of one chunk
_SPARE_TESTS, _TESTS_EACH = 10_000, 10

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
    baseline: Annotated[dict[str, Any], Field(min_length=1)] | None = None
    zip: list[list[str]] = []
    solve: dict[str, Any] | None = None
    population: Any
    model: Any = {}
    noise: Any = {}
    strategy: Any


class Solve(Section):
    key: str = "tests"
    between: Annotated[list[Count], Field(min_length=2, max_length=2)]
    target: tuple[str, Share]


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


def solve_of(table: Mapping[str, Any]) -> Solve:
    rates = [(name, x) for name, x in table.items() if name in RATES]
    if unknown := [name for name in table if name not in ("key", "between", *RATES)]:
        raise unknown_key("solve", unknown[0], ("key", "between", *RATES))
    if len(rates) != 1:
        raise UsageError(f"[solve] needs exactly one of {', '.join(RATES)}")
    rest = {name: x for name, x in table.items() if name not in RATES}
    solve = parse(Solve, rest | {"target": rates[0]}, "solve")
    if solve.between[0] >= solve.between[1]:
        raise UsageError(f"[solve] between needs the lower end first, got {solve.between}")
    return solve


def check_size(members: int, tests: int, weight: object, trials: int = 1) -> None:
    """Refuse a design, with its chunk of trials, that is far larger than any in use."""
    if tests > (most := _SPARE_TESTS + _TESTS_EACH * members):
        raise UsageError(f"the limit for {members:,} members is {most:,} tests, got {tests:,}")
    if isinstance(weight, int | float) and members * weight > MAX_ENTRIES:
        raise UsageError(f"members times weight is over the limit of {MAX_ENTRIES:,}")
    if trials * max(members, tests) > MAX_ENTRIES:
        raise UsageError(
            f"trials_per_design times members or tests is over the limit of {MAX_ENTRIES:,}"
        )


def unknown_key(section: str, key: Any, known: Any) -> ValueError:
    where = f" in [{section}]" if section else ""
    if section and key in Top.model_fields:
        return UsageError(f"the key {key!r}{where} belongs at the top, above every table")
    return UsageError(
        f"the key {key!r}{where} is not known or has no effect; {suggest(key, known)}"
    )


def check_all_used(section: str, settings: Binder) -> None:
    if unused := set(settings.values) - settings.used:
        raise unknown_key(section, min(unused), settings.known)


def assay_of(point: Mapping[str, object]) -> Assay:
    """``custom`` or ``assay`` names the assay, and otherwise the keys do."""
    naming = "custom" if "custom" in point else "assay"
    settings = Binder({name: value for name, value in point.items() if name != naming})
    if naming in point:
        factory = look_up(naming, point[naming], NAMED)
    else:
        keys = set(point)
        fitting = (x for x in ASSAYS[::-1] if keys & keys_of(x) and keys >= set(needed_by(x)))
        factory = next(fitting, ASSAYS[0])
    if naming == "assay":
        _check_assay_settings(factory, settings.values)
    if isinstance(factory, type) or not isinstance(factory, Assay):
        factory = settings.build(factory, {})
    elif dataclasses.is_dataclass(factory) and (changes := settings.take(keys_of(type(factory)))):
        factory = dataclasses.replace(factory, **changes)  # the other keys replace its fields
    check_all_used("noise", settings)
    check_kind(factory)
    return factory


def _check_assay_settings(factory: Any, values: Mapping[str, object]) -> None:
    known = {"custom", "assay"}.union(*map(keys_of, ASSAYS))
    for name, value in values.items():
        if name not in keys_of(factory):
            if name not in known:
                raise unknown_key("noise", name, known)
            raise UsageError(f"[noise] {name} does not go with the settings of {factory.__name__}")
        if name != "quantitative" and type(value) not in (int, float):
            raise UsageError(f"[noise] {name} = {value!r}: input should be a valid number")


def assumed_assay(point: Mapping[str, object], true: Assay, settings: Binder) -> Assay | None:
    """The assay with a strategy's ``assumed_`` keys in place of its own settings, if it has any."""
    factory = look_up("custom", point["custom"], NAMED) if "custom" in point else true
    kind = factory if inspect.isroutine(factory) or isinstance(factory, type) else type(factory)
    given = settings.take({f"assumed_{name}" for name in keys_of(kind)})
    changes = {key.removeprefix("assumed_"): value for key, value in given.items()}
    return assay_of({**point, **changes}) if changes else None
