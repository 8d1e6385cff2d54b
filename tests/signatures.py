"""Checking the public annotations, shapes included, on every call that the tests make.

A call is checked after it has succeeded, so that bad input still meets the package's own errors.
"""

import functools
import inspect
import typing

from beartype import BeartypeConf, beartype
from jaxtyping import jaxtyped
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.sparse import csr_array

import cgt_jax as cgt

MODULES = [cgt, *(x for name in cgt.__all__ if inspect.ismodule(x := getattr(cgt, name)))]


def public():
    """Each public function and class, and each public method, with its owner and its name."""
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield module, name, value
            if inspect.isclass(value):
                for key, member in vars(value).items():
                    method = getattr(member, "__func__", member)
                    if (
                        key[0] != "_"
                        and (value is not cgt.Evidence or key == "likelihoods")  # see docs/api.md
                        and getattr(method, "__name__", "") == key
                        and inspect.isfunction(method)
                    ):
                        yield value, key, method


def checked(function):
    @functools.cache
    def checker():
        hints = typing.get_type_hints(
            function,
            include_extras=True,
            localns={"Axes": Axes, "Figure": Figure, "csr_array": csr_array},
        )
        own = inspect.signature(function).parameters.values()
        names = [x.name for x in own if "VAR" not in x.kind.name and x.name in hints]
        scope = {}
        exec(f"def given(*, result, {', '.join(f'{x}=None' for x in names)}): pass", scope)
        given = scope["given"]
        given.__qualname__, given.__module__ = function.__qualname__, function.__module__
        given.__annotations__ = {x: hints[x] for x in names} | {"result": hints["return"]}
        return jaxtyped(typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))(given), names

    @functools.wraps(function)
    def wrapper(*arguments, **settings):
        result, (check, names) = function(*arguments, **settings), checker()
        bound = inspect.signature(function).bind(*arguments, **settings)
        bound.apply_defaults()
        check(**{name: bound.arguments[name] for name in names}, result=result)
        return result

    return wrapper


def install():
    """Sweeps know built-in encoders and decoders by identity, so those are left as they are."""
    for owner, name, value in [*public()]:
        if inspect.isfunction(value) and owner not in (cgt.encoders, cgt.LBP):
            kind = classmethod if isinstance(vars(owner).get(name), classmethod) else lambda x: x
            setattr(owner, name, kind(checked(value)))
