"""A sweep's ``[noise]`` table, and a strategy's wrong beliefs about it."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping

from cgt_jax.assays.base import Assay
from cgt_jax.assays.catalogue import ASSAYS, NAMED
from cgt_jax.assays.dispatch import check_kind
from cgt_jax.base.errors import UsageError
from cgt_jax.experiments.spec.catalogue import Binder, look_up
from cgt_jax.experiments.spec.schema import unknown_key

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
