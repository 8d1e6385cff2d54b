"""Every use of a part of JAX that is outside its stable interface.

Where such a part is gone, there is a fallback on plain JAX, or an error that names the versions
that work.
"""

from __future__ import annotations

import contextlib
import importlib
import warnings
from collections.abc import Callable
from types import ModuleType

import jax
from jax import Array, lax

_TESTED = "0.10.2 to 0.12.1"


def _needed(module: str, *names: str) -> ModuleType:
    try:
        found = importlib.import_module(module)
        for name in names:
            getattr(found, name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"cgt_jax does not work with JAX {jax.__version__} ({error}); install a version from "
            f"{_TESTED}, or a newer cgt_jax"
        ) from error
    return found


_core = _needed("jax.extend.core", "Primitive", "jaxpr_as_fun")
ad = _needed(
    "jax.interpreters.ad",
    "Zero",
    "instantiate_zeros",
    "is_undefined_primal",
    "primitive_jvps",
    "primitive_transposes",
)
batching = _needed("jax.interpreters.batching", "fancy_primitive_batchers")
mlir = _needed("jax.interpreters.mlir", "lower_fun", "register_lowering")
Primitive, jaxpr_as_fun = _core.Primitive, _core.jaxpr_as_fun
Tracer = _needed("jax.core", "Tracer").Tracer


def partitionable() -> bool:
    """Whether Threefry has its partitionable form, which is the only one once the flag is gone."""
    return getattr(getattr(jax, "threefry_partitionable", None), "value", True)


def threefry_form(partitioned: bool) -> contextlib.AbstractContextManager[object]:
    flag = getattr(jax, "threefry_partitionable", None)
    return contextlib.nullcontext() if flag is None else flag(partitioned)


def scatter_with(
    combine: Callable[[Array, Array], Array], add: Callable[..., Array], *arguments: Array
) -> Array | None:
    """The scatter that ``add`` makes, with ``combine`` in place of addition; if JAX allows that.

    XLA's scatter takes any function, but JAX names only a few.
    """
    try:
        settings = dict(jax.make_jaxpr(add)(*arguments).eqns[-1].params)
        update = jax.make_jaxpr(combine)(*[arguments[0].dtype.type(0)] * 2)
        del settings["update_jaxpr"], settings["update_consts"]
        return lax.scatter_p.bind(
            *arguments, update_jaxpr=update.jaxpr, update_consts=tuple(update.consts), **settings
        )
    except (AttributeError, KeyError, TypeError) as error:
        warnings.warn(
            f"JAX {jax.__version__} has changed its scatter ({error!r}), so decoding on a CPU is "
            f"slower than with versions {_TESTED}",
            stacklevel=2,
        )
        return None
