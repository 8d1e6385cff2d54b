"""A function of independent populations, as one JAX primitive.

JAX cannot see that a loop over tiles treats each population alone. Left to itself, ``vmap`` would
run one loop for each population, and a sharded batch would be gathered onto every device. The
primitive states that independence once, for all kernels:

- ``vmap`` adds a batch axis, which is flattened into the others.
- Each device of a mesh runs the function on its own populations.
- A derivative is again a function of independent populations, so the same rules hold for it.
- The function is traced when the program is lowered, and so is told the platform.

An operand's axes are its *batch* axes, which broadcast as in NumPy, and then its *core* axes, which
belong to one population. ``apply`` is the entry point, and the rest of the file is the six rules
that JAX asks of a primitive: ``_eager``, ``_abstract``, ``_lower``, ``_batch``, ``_jvp`` and
``_transpose``.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from cgt_jax.base import batch, internals, sharding
from cgt_jax.base.numerics import uses_x64
from cgt_jax.base.pytree import as_function_of, detached

_BYTES_PER_ENTRY = 24

Shape = tuple[int, ...]


class Record(NamedTuple):
    """What a run leaves for its derivatives."""

    flags: list[Array]
    """The leaves of its results that are not floats, such as pass counts."""
    residuals: Float[Array, "populations size"] | None = None
    """Those of ``run_with_residuals``, if it has any."""


class Pullback(NamedTuple):
    """What a gradient is asked for."""

    record: Record
    cotangents: list[Array]  # of the results that are floats
    wanted: tuple[bool, ...]  # for each leaf of the inputs


class BatchFunction(abc.ABC):
    """A hashable function of a flat batch (see ``batch``), whose first leaf is never shared.

    ``shared`` is the design, which all populations use and which has no derivative. Every result
    has populations on its first axis, and depends on that population's inputs alone.
    """

    @abc.abstractmethod
    def run(self, platform: str, shared: PyTree, flat: PyTree) -> PyTree:
        """The results, computed in the way that suits ``platform``."""

    @abc.abstractmethod
    def shapes(self, shared: PyTree, flat: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
        """The results of one population. Only the last axis of ``flat``'s leaves is meaningful."""

    def work(self, shared: PyTree, flat: PyTree) -> int:
        """The size of one population's task, in members, by which a batch is shared among cores."""
        return shared.n_members

    def lane_bytes(self, shared: PyTree, flat: PyTree) -> int:
        """Generously, the working memory of one population, from the sizes of its inputs."""
        return _BYTES_PER_ENTRY * sum(x.size for x in jax.tree.leaves((shared, flat)))

    def without_derivatives(self) -> BatchFunction:
        """The same ``run``, less any settings that only derivatives need."""
        return self

    def residual_size(self, shared: PyTree, flat: PyTree, wanted: tuple[bool, ...]) -> int:
        """How many numbers ``pull_back`` needs of a population's run, for the ``wanted`` leaves."""
        return 0

    def run_with_residuals(
        self, platform: str, shared: PyTree, flat: PyTree
    ) -> tuple[PyTree, Float[Array, "populations size"]]:
        """``run``, and those numbers. It is called only if there are any."""
        raise NotImplementedError

    def replay(self, platform: str, shared: PyTree, flat: PyTree, record: Record) -> PyTree:
        """The results again, in a form that JAX can differentiate to any order."""
        return self.run(platform, shared, flat)

    def pull_back(self, platform: str, shared: PyTree, flat: PyTree, back: Pullback) -> list[Array]:
        """Each population's gradient in the wanted leaves of ``flat``."""
        function, inputs = _of_leaves(self, platform, shared, flat, back.record, back.wanted)
        total = batch.count(flat)
        inputs = [jnp.broadcast_to(x, (total, *x.shape[1:])) for x in inputs]
        return jax.vjp(function, inputs)[1](back.cotangents)[0]


@dataclass(frozen=True)
class Wrapper(BatchFunction):
    """A function that is built on another, and has its results and its size unless it says not."""

    function: BatchFunction

    def unwrap(self, shared: PyTree, flat: PyTree) -> tuple[PyTree, PyTree]:
        """The arguments by which the other function is measured."""
        return shared, flat

    def shapes(self, shared: PyTree, flat: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
        return self.function.shapes(*self.unwrap(shared, flat))

    def work(self, shared: PyTree, flat: PyTree) -> int:
        return self.function.work(*self.unwrap(shared, flat))

    def lane_bytes(self, shared: PyTree, flat: PyTree) -> int:
        return self.function.lane_bytes(*self.unwrap(shared, flat))

    def without_derivatives(self) -> BatchFunction:
        return dataclasses.replace(self, function=self.function.without_derivatives())


def apply(function: BatchFunction, shared: PyTree, inputs: PyTree) -> PyTree:
    """Run ``function`` on leaves of shape (..., size), whose batch axes broadcast."""
    internals.avoid_lost_loops()  # its flag may have been set since the import
    inputs = jax.tree.map(lambda x: x if np.ndim(x) else _as_row(x), inputs)
    rank = len(batch.batch_shape(inputs))
    ranks = [np.ndim(x) for x in jax.tree.leaves(shared)] + [1] * len(jax.tree.leaves(inputs))
    return _bind(function, detached(shared), inputs, ranks, rank)


def _as_row(scalar: Any) -> Any:
    return (scalar if isinstance(scalar, jax.Array) else np.asarray(scalar)).reshape(1)


@dataclass(frozen=True)
class _Call:
    """The primitive's one parameter. Its operands are the leaves of ``(shared, inputs)``."""

    function: BatchFunction
    structure: Any
    core_ranks: tuple[int, ...]  # of each operand, after its batch axes
    rank: int  # batch axes; an operand may have fewer, as in broadcasting
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one population
    x64: bool

    def __repr__(self) -> str:
        return repr(self.function)

    @property
    def n_shared(self) -> int:
        return self.structure.children()[0].num_leaves

    def batch_shapes(self, operands: Sequence[Any]) -> list[Shape]:
        """Each operand's batch axes, padded in front with 1 to the full ``rank``."""
        shapes = [
            x.shape[: x.ndim - core] for x, core in zip(operands, self.core_ranks, strict=True)
        ]
        return [(1,) * (self.rank - len(shape)) + shape for shape in shapes]

    def batch_shape(self, operands: Sequence[Any]) -> Shape:
        return jnp.broadcast_shapes(*self.batch_shapes(operands))

    def mapped_axis(self, operands: Sequence[Any]) -> int | None:
        """A batch axis along which the shared operands differ, if there is one."""
        shapes = self.batch_shapes(operands)[: self.n_shared]
        return next((k for k in range(self.rank) if any(s[k] != 1 for s in shapes)), None)

    def flatten(self, operands: Sequence[Any]) -> tuple[PyTree, PyTree]:
        """``(shared, flat)``. The first input has every population's row, and so their count."""
        shape = self.batch_shape(operands)
        leaves = []
        for k, (x, core) in enumerate(zip(operands, self.core_ranks, strict=True)):
            if k < self.n_shared:
                leaves.append(x if x.ndim == core else x.reshape(x.shape[x.ndim - core :]))
            else:
                leaves.append(batch.flatten_leaf(x, shape, core, share=k > self.n_shared))
        return self.structure.unflatten(leaves)


def _bind(
    function: BatchFunction, shared: PyTree, inputs: PyTree, core_ranks: Sequence[int], rank: int
) -> PyTree:
    """Turn trees into the flat operands of a primitive, and its results into a tree again."""
    operands, structure = jax.tree.flatten((shared, inputs))
    results, tree = jax.tree.flatten(function.shapes(shared, inputs))
    call = _Call(function, structure, tuple(core_ranks), rank, tuple(results), uses_x64())
    return jax.tree.unflatten(tree, _bind_operands(*sharding.vary_alike(operands), call=call))


def _evaluate(call: _Call, platform: str, *operands: Array) -> list[Array]:
    """The primitive in terms of ordinary JAX, on one device."""
    shape = call.batch_shape(operands)
    axis = call.mapped_axis(operands)
    if any(size == 0 for size in shape):
        return [jnp.zeros(shape + x.shape, x.dtype) for x in call.results]
    if axis is None:
        run = batch.compiled(_run, tuned=False)
        return batch.unflatten(run((call.function, platform), *call.flatten(operands)), shape)
    return _over_designs(call, platform, axis, operands)


def _over_designs(call: _Call, platform: str, axis: int, operands: Sequence[Array]) -> list[Array]:
    """Populations with different designs cannot share a tile, so map over that batch axis."""
    shape = call.batch_shape(operands)
    parts, axes = [], []
    for x, operand_batch, core in zip(
        operands, call.batch_shapes(operands), call.core_ranks, strict=True
    ):
        x = x.reshape(operand_batch + x.shape[x.ndim - core :])
        parts.append(x.squeeze(axis) if operand_batch[axis] == 1 else x)
        axes.append(None if operand_batch[axis] == 1 else axis)
    inner = functools.partial(_evaluate, dataclasses.replace(call, rank=call.rank - 1), platform)
    count = shape[axis]
    mapped = [operand_axis is not None for operand_axis in axes]
    if not isinstance(count, int):
        return jax.vmap(inner, tuple(axes), axis)(*parts)
    # A CPU is fastest on one design at a time. Elsewhere, designs side by side share its memory.
    one, inputs = as_function_of(lambda leaves: inner(*leaves), parts, mapped)
    inputs = [jnp.moveaxis(x, axis, 0) for x in inputs]
    if platform == "cpu":
        results = lax.map(one, inputs)
    else:
        single = call.flatten(
            [x[(0,) * (x.ndim - core)] for x, core in zip(operands, call.core_ranks, strict=True)]
        )
        each = math.prod(shape) // count * call.function.lane_bytes(*single)
        together = min(count, batch.most_lanes(each, platform))
        results = (
            jax.vmap(one)(inputs)
            if together == count
            else lax.map(one, inputs, batch_size=together)
        )
    return [jnp.moveaxis(x, 0, axis) for x in results]


def _run(static: tuple[BatchFunction, str], shared: PyTree, flat: PyTree) -> list[Array]:
    return jax.tree.leaves(static[0].run(static[1], shared, flat))


def _eager(*operands: Array, call: _Call) -> list[Array]:
    """Outside ``jit``. One CPU shares the batch among its cores; the rest is compiled whole."""
    call = dataclasses.replace(call, function=call.function.without_derivatives())
    shape = call.batch_shape(operands)
    if batch.on_one_cpu(operands) and call.mapped_axis(operands) is None and 0 not in shape:
        inputs = call.flatten(operands)
        flat = batch.over_cores(_run, (call.function, "cpu"), *inputs, call.function.work(*inputs))
        return batch.unflatten(flat, shape)
    return _compiled_bind(call, sharding.of_arrays(operands, call.core_ranks, call.rank), *operands)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_bind(call: _Call, split: sharding.Split | None, *operands: Array) -> list[Array]:
    bind = functools.partial(_bind_operands, call=call)
    return bind(*operands) if split is None else split.map(bind, call.core_ranks, *operands)


def _abstract(*avals: Any, call: _Call) -> list[Any]:
    """The results' types: the batch axes, sharded as the inputs' are, and then their core axes."""
    shape = call.batch_shape(avals)
    like = avals[call.n_shared]
    split = sharding.of_types(avals, call.core_ranks, call.rank)
    return [
        internals.type_like(
            like, shape + x.shape, x.dtype, split.sharding(x.ndim) if split else None
        )
        for x in call.results
    ]


def _lower(platform: str, context: Any, *values: Any, call: _Call) -> Any:
    """Only here is the platform known, so only here is the kernel traced."""
    avals = internals.operand_types(context)
    split = sharding.of_types(avals, call.core_ranks, call.rank) or sharding.over_automatic_axes(
        context, call.batch_shape(avals)
    )

    def local(*operands: Array) -> list[Array]:
        one_device = functools.partial(_evaluate, call, platform)
        return split.map(one_device, call.core_ranks, *operands) if split else one_device(*operands)

    with jax.enable_x64(call.x64):  # lowering can happen after the caller's setting has ended
        return internals.lower_as(local, context, values)


def _batch(
    axis_data: Any, operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int | None]]:
    """``vmap``: the mapped axis becomes one more batch axis, in front of the others.

    An operand that is not mapped needs no change, since batch axes broadcast from the right. For
    the same reason, one that is mapped must be given all the batch axes that it lacks.
    """
    if all(axis is None for axis in axes):
        return _bind_operands(*operands, call=call), [None] * len(call.results)

    def in_front(x: Array, axis: int | None, core: int) -> Array:
        if axis is None:
            return x
        x = jnp.moveaxis(x, axis, 0) if axis else x
        missing = call.rank + 1 + core - x.ndim
        return jnp.expand_dims(x, range(1, 1 + missing)) if missing else x

    operands = [in_front(*each) for each in zip(operands, axes, call.core_ranks, strict=True)]
    results = _bind_operands(*operands, call=dataclasses.replace(call, rank=call.rank + 1))
    return results, [0] * len(results)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _select(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def _of_leaves(
    function: BatchFunction,
    platform: str,
    shared: PyTree,
    flat: PyTree,
    record: Record,
    wanted: tuple[bool, ...],
) -> tuple[Any, list[Array]]:
    """The float results as a function of the ``wanted`` leaves; and those leaves."""

    def floats(flat: PyTree) -> list[Array]:
        results = function.replay(platform, shared, flat, record)
        return [x for x in jax.tree.leaves(results) if _is_float(x)]

    return as_function_of(floats, flat, wanted)


class _Operands(NamedTuple):
    """Those of a derivative, which is linear in the vectors."""

    inputs: PyTree
    record: Record
    vectors: list[Array]


@dataclass(frozen=True)
class _Recording(Wrapper):
    """The results, and then the residuals."""

    size: int

    def shapes(self, shared: PyTree, flat: PyTree) -> PyTree[jax.ShapeDtypeStruct]:
        residuals = jax.ShapeDtypeStruct((self.size,), jnp.result_type(float))
        return self.function.shapes(shared, flat), residuals

    def run(self, platform: str, shared: PyTree, flat: PyTree) -> PyTree:
        return self.function.run_with_residuals(platform, shared, flat)

    def without_derivatives(self) -> _Recording:
        return self

    def replay(self, platform: str, shared: PyTree, flat: PyTree, record: Record) -> PyTree:
        """Higher derivatives do not read the residuals."""
        residuals = jnp.zeros((batch.count(flat), self.size))
        return self.function.replay(platform, shared, flat, record), residuals


@dataclass(frozen=True)
class _Derivative(Wrapper):
    wanted: tuple[bool, ...]  # the primal inputs that vary
    results: tuple[jax.ShapeDtypeStruct, ...]

    def unwrap(self, shared: PyTree, flat: _Operands) -> tuple[PyTree, PyTree]:
        return shared, flat.inputs

    def shapes(self, shared: PyTree, flat: PyTree) -> list[jax.ShapeDtypeStruct]:
        return list(self.results)

    def lane_bytes(self, shared: PyTree, flat: _Operands) -> int:
        return 16 * super().lane_bytes(shared, flat)  # for the checkpoints

    def without_derivatives(self) -> _Derivative:
        return self


class _Forward(_Derivative):
    """A Jacobian-vector product."""

    def run(self, platform: str, shared: PyTree, flat: PyTree) -> list[Array]:
        function, inputs = _of_leaves(
            self.function, platform, shared, flat.inputs, flat.record, self.wanted
        )
        pairs = [jnp.broadcast_arrays(x, dx) for x, dx in zip(inputs, flat.vectors, strict=True)]
        return jax.jvp(function, ([x for x, _ in pairs],), ([dx for _, dx in pairs],))[1]


class _Reverse(_Derivative):
    """A vector-Jacobian product, for each population."""

    def run(self, platform: str, shared: PyTree, flat: PyTree) -> list[Array]:
        return self.function.pull_back(platform, shared, flat.inputs, self._asked(flat))

    def replay(self, platform: str, shared: PyTree, flat: PyTree, record: Record) -> PyTree:
        """For a second derivative: JAX's own reverse pass, since a hand-written one has none."""
        back = self._asked(flat)
        return BatchFunction.pull_back(self.function, platform, shared, flat.inputs, back)

    def _asked(self, flat: _Operands) -> Pullback:
        """The record and the cotangents get a row for every population."""
        total = batch.count(flat)
        record, cotangents = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (total, *x.shape[1:])), (flat.record, flat.vectors)
        )
        return Pullback(record, cotangents, self.wanted)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, call: _Call
) -> tuple[list[Array], list[Any]]:
    """Forward mode: the results f(x), and their tangents J dx.

    Population i's results depend on its inputs alone, so the Jacobian J is block diagonal, and J dx
    is again a function of independent populations. It is therefore this same primitive, bound to
    ``_Forward``, and every other rule holds for it, this one included.

    A loop that runs until convergence cannot be reversed. So the results that are not floats, such
    as the pass counts, are handed on in a ``Record``, from which ``replay`` repeats the same
    passes. So are any residuals, from which ``pull_back`` can do without that.
    """
    wanted = tuple(not internals.is_zero(x) and _is_float(x) for x in tangents)
    floats = [_is_float(x) for x in call.results]
    others = [not flag for flag in floats]
    slopes: list[Array] = []
    if any(wanted) and any(floats):
        results, residuals = _with_residuals(call, operands, wanted[call.n_shared :])
        record = Record(_select(results, others), residuals)
        shared, inputs = call.structure.unflatten(operands)
        slopes = _bind(
            _Forward(call.function, wanted[call.n_shared :], tuple(_select(call.results, floats))),
            shared,
            _Operands(inputs, record, _select(tangents, wanted)),
            [
                *call.core_ranks,
                *(x.ndim - call.rank for x in jax.tree.leaves(record)),
                *_select(call.core_ranks, wanted),
            ],
            call.rank,
        )
    else:
        results = _bind_operands(*operands, call=call)
    remaining = iter(slopes)
    return results, [
        next(remaining) if is_float and slopes else internals.zero_tangent(result)
        for result, is_float in zip(results, floats, strict=True)
    ]


def _with_residuals(
    call: _Call, operands: Sequence[Array], wanted: tuple[bool, ...]
) -> tuple[list[Array], Array | None]:
    sizes = []

    def measure(*one_population: Array) -> None:
        shared, flat = call.structure.unflatten(one_population)
        sizes.append(call.function.residual_size(shared, flat, wanted))

    cores = [x.shape[x.ndim - k :] for x, k in zip(operands, call.core_ranks, strict=True)]
    shapes = cores[: call.n_shared] + [(1, *core) for core in cores[call.n_shared :]]
    jax.eval_shape(measure, *map(jax.ShapeDtypeStruct, shapes, (x.dtype for x in operands)))
    if not any(sizes):
        return _bind_operands(*operands, call=call), None
    residuals = jax.ShapeDtypeStruct(sizes, jnp.result_type(float))
    recording = dataclasses.replace(
        call, function=_Recording(call.function, *sizes), results=(*call.results, residuals)
    )
    *results, values = _bind_operands(*operands, call=recording)
    return results, values


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Array | None]:
    """Reverse mode, which JAX makes by transposing the linear map dx -> J dx of ``_jvp``.

    The operands are those of a ``_Forward``: fixed inputs and the record, and last the tangents,
    which have types but no values. The transpose of a block-diagonal J is block diagonal, so J^T ct
    is this primitive once more, bound to ``_Reverse``, with the cotangents in the tangents' place.

    That gives each population's gradient. An input that populations share was broadcast to them,
    and the transpose of a broadcast is a sum, which ``_sum_to`` takes.
    """
    forward = call.function
    if not isinstance(forward, _Forward):
        raise NotImplementedError("only a derivative of the decoder can be transposed")
    fixed = len(operands) - sum(forward.wanted)
    if any(map(internals.is_linear_input, operands[:fixed])):
        raise NotImplementedError("a derivative is linear only in its tangents")
    avals = [internals.type_of(x) for x in operands[fixed:]]
    shapes = tuple(
        jax.ShapeDtypeStruct(x.shape[x.ndim - core :], x.dtype)
        for x, core in zip(avals, call.core_ranks[fixed:], strict=True)
    )
    shared, (inputs, record, _) = call.structure.unflatten(operands)
    gradients = _bind(
        _Reverse(forward.function, forward.wanted, shapes),
        shared,
        _Operands(inputs, record, [internals.with_zeros(x) for x in cotangents]),
        [*call.core_ranks[:fixed], *(x.ndim for x in call.results)],
        call.rank,
    )
    return [None] * fixed + [
        _sum_to(gradient, aval) if internals.is_linear_input(x) else None
        for gradient, aval, x in zip(gradients, avals, operands[fixed:], strict=True)
    ]


def _sum_to(gradient: Array, aval: Any) -> Array:
    """Add up the gradients of the populations that share an input."""
    shape = (1,) * (gradient.ndim - aval.ndim) + aval.shape
    axes = [k for k, size in enumerate(shape) if size != gradient.shape[k]]
    return sharding.like(gradient.sum(axes, keepdims=True).reshape(aval.shape), aval)


_bind_operands = internals.new_primitive(
    "over_populations",
    eager=_eager,
    abstract=_abstract,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    lower=_lower,
)
