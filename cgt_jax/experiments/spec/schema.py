"""The keys of a sweep, each for one point of the grid, and plain messages for bad ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import ConfigDict, Field

from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.spec.catalogue import suggest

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


class Population(Section):
    families: Count
    size: Any
    class_size: Count | None = None


class Members(Section):
    """A population without families."""

    members: Count
    prevalence: Share | None = None
    cases: Annotated[int, Field(ge=0)] | None = None


class FixedSize(Section):
    size: Count


class Rates(Section):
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
