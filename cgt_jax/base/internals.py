"""Every use of a part of JAX that is outside its stable interface.

``pyproject.toml`` bounds the version of JAX to those on which these parts have been tested.
"""

import functools
import glob
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax import Array, lax
from jax.core import Tracer as Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding

Aval: TypeAlias = Any
"""JAX's type of an array, which ``jax.typeof`` gives."""
LoweringContext: TypeAlias = Any


is_linear_input, with_zeros = ad.is_undefined_primal, ad.instantiate_zeros


def avoid_lost_loops() -> None:
    """Turn off JAX's opt-in ``jax_scan3`` if it skips the loops whose stacked outputs are unused.

    It does so in JAX 0.12.1, where such a loop gives its initial value. Nearly all parts of the
    package have one, so the flag is turned off for the process.
    """
    if not getattr(jax.config, "jax_scan3", False):
        return
    count_to_two = jax.jit(lambda zero: lax.scan(lambda x, _: (x + 1, None), zero, length=2)[0])
    if int(count_to_two.trace(0).lower().compile()(0)) != 2:
        jax.config.update("jax_scan3", False)
        warnings.warn(
            f"under the flag jax_scan3, JAX {jax.__version__} skips some loops and gives wrong "
            "results, so cgt_jax has turned that flag off",
            stacklevel=2,
        )


avoid_lost_loops()


def new_primitive(
    name: str,
    *,
    eager: Callable[..., Any],
    abstract: Callable[..., Any],
    batch: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    lower: Callable[..., Any],
) -> Callable[..., list[Array]]:
    """What binds a primitive with several results. ``lower`` is first told the platform."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(eager)
    primitive.def_abstract_eval(abstract)
    batching.fancy_primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    mlir.register_lowering(primitive, functools.partial(lower, "accelerator"))
    mlir.register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    return primitive.bind


def is_zero(tangent: object) -> bool:
    """Whether JAX knows, without computing it, that a tangent is zero."""
    return type(tangent) is ad.Zero


def zero_tangent(primal: Array) -> object:
    return ad.Zero(jax.typeof(primal).to_tangent_aval())


def type_of(operand: Any) -> Aval:
    """That of an operand of a transposition, which may be a linear input without a value."""
    return operand.aval if is_linear_input(operand) else jax.typeof(operand)


def type_like(
    like: Aval, shape: tuple[int, ...], dtype: object, sharding: NamedSharding | None
) -> Aval:
    """A type on the mesh of ``like``, which is replicated unless it is given a ``sharding``."""
    sharding = like.sharding.update(spec=jax.P()) if sharding is None else sharding
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def varying_axes(value: Array) -> frozenset[str]:
    """Inside ``shard_map``, the mesh axes along which a traced value differs by device."""
    return jax.typeof(value).manual_axis_type.varying


def operand_types(context: LoweringContext) -> Sequence[Aval]:
    return context.avals_in


def ambient_mesh(context: LoweringContext) -> AbstractMesh | None:
    """The mesh of the program that is being lowered. Without it, a batch is merely not split."""
    axes = getattr(getattr(context, "module_context", None), "axis_context", None)
    return getattr(axes, "abstract_mesh", None)


def lower_as(
    function: Callable[..., list[Array]], context: LoweringContext, values: Sequence[object]
) -> object:
    """Lower a JAX function in place of a primitive."""
    avoid_lost_loops()  # the flag may have been set since the import
    return mlir.lower_fun(function, multiple_results=True)(_invariant(context), *values)


def _invariant(context: LoweringContext) -> LoweringContext:
    """Inside ``shard_map``, the function needs no knowledge of which values differ by device."""
    types = [x.update(manual_axis_type=type(x.manual_axis_type)()) for x in context.avals_in]
    return context.replace(avals_in=types)


def result_shapes(stage: jax.stages.Traced | jax.stages.Compiled) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), stage.out_info)


def constants_of(traced: jax.stages.Traced) -> list[Array]:
    """The arrays that a traced function closes over, and the functions that it calls.

    A program's text need not hold them: JAX may pass the larger ones as hidden arguments.
    """
    return _constants(traced.jaxpr, set())


def _constants(program: object, seen: set[int]) -> list[Array]:
    """Those of a jaxpr, or of the jaxprs in an equation's parameter."""
    if isinstance(program, tuple | list):
        return [constant for part in program for constant in _constants(part, seen)]
    equations = getattr(program, "eqns", None)
    if equations is None or id(program) in seen:
        return []
    seen.add(id(program))
    found = [*getattr(program, "consts", ())]
    for equation in equations:
        literals = [x.val for x in equation.invars if isinstance(x, core.Literal)]
        found += [value for value in literals if getattr(value, "ndim", 0)]
        found += _constants([*equation.params.values()], seen)
    return found


def as_function(traced: jax.stages.Traced) -> Callable[..., list[Array]]:
    """A traced program as a function of its arguments' leaves, which runs no Python of its own."""
    return core.jaxpr_as_fun(traced.jaxpr)


def program_text(traced: jax.stages.Traced) -> str:
    """The program for one CPU device. It is the same only within one version of JAX."""
    return traced.lower(lowering_platforms=("cpu",)).as_text()


def calls_back(traced: jax.stages.Traced) -> bool:
    """Whether a program calls into Python."""
    return re.search(r"custom_call @\w*callback", program_text(traced)) is not None


def unreadable_cache_entry(warning: str) -> str | None:
    """The pattern of the files of which JAX warns. A reworded warning is simply shown."""
    found = re.match(r"Error reading persistent compilation cache entry for '([^']+)'", warning)
    return None if found is None else f"{glob.escape(found[1])}-*-cache"


CPU_KERNEL_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""512-bit vectors, and one thread a call."""
CPU_SWEEP_OPTIONS = CPU_KERNEL_OPTIONS | {"xla_llvm_disable_expensive_passes": True}
"""Those passes take a tenth of the time to compile, and gain nothing."""
PLAIN_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
"""For programs that do little work: these emitters compile in half the time."""
BRIEF_OPTIONS = PLAIN_OPTIONS | {"xla_backend_optimization_level": 0}


def scatter_with(
    combine: Callable[[Array, Array], Array], add: Callable[..., Array], *arguments: Array
) -> Array:
    """The scatter that ``add`` makes, with ``combine`` in place of addition.

    XLA's scatter takes any function, but JAX names only a few.
    """
    settings = dict(jax.make_jaxpr(add)(*arguments).eqns[-1].params)
    update = jax.make_jaxpr(combine)(*[arguments[0].dtype.type(0)] * 2)
    settings |= {"update_jaxpr": update.jaxpr, "update_consts": tuple(update.consts)}
    return lax.scatter_p.bind(*arguments, **settings)
