"""The likelihood of pooled results."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cgt_jax.assays.base import Assay
from cgt_jax.assays.scored import SoftResults
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.primitive import BatchFunction, Pullback, Record, Wrapper
from cgt_jax.base.pytree import as_function_of, is_traced
from cgt_jax.base.types import Readings
from cgt_jax.bp import portable
from cgt_jax.bp.consistency import possible
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.inputs import Inputs, check_inputs
from cgt_jax.bp.portable import Algorithm, Factors, State
from cgt_jax.bp.propagation import Propagation, Shared, Verdict
from cgt_jax.decoders.default import Default, propagate
from cgt_jax.models.base import Model, prior_of
from cgt_jax.pooling.design import Design

_PATIENT = Default(1000, 1e-4)


def log_likelihood(
    design: Design,
    results: Readings | SoftResults,
    model: Model,
    noise: Assay | None = None,
    decoder: LBP | FamilyBP | None = None,
    *,
    mask: Readings | None = None,
    with_converged: bool = False,
) -> Float[Array, "..."] | tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """The Bethe approximation of log P(results | model, noise), for each population.

    It is exact where the pools and families form a tree. It is differentiable in every rate, so a
    sampler or an optimiser can infer rates from pooled results. The gradient is that at the fixed
    point, and holds for rates strictly between 0 and 1.

    Args:
        design: The pools.
        results: As for ``decode``, (..., tests). For ``SoftResults`` the value is relative to the
            likelihood of the readings if every pool were clean; a ratio of +inf counts as a
            perfect positive test.
        model: The prior. Its rates may have batch axes that broadcast with those of ``results``.
        noise: The assay; perfect tests by default. For Ct values, a positive reading counts with
            its density per cycle.
        decoder: The passes to make; by default up to 1,000 of ``decode``'s own choice, with a
            tolerance of 1e-4. They run on the portable kernel, and from the 20th on their damping
            grows.
        mask: True for the tests that were run, (..., tests).
        with_converged: Also give whether the messages converged. Where they did not, the value is
            rough, and can jump between nearby rates.

    Returns:
        One value for each population, (...). It is -inf where the results are impossible, or a
        traced input is out of range. With ``with_converged``, the pair ``(value, converged)``;
        without it, a call outside ``jit`` warns if the messages did not converge.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1]], 2), cgt.IndependentModel(2, 0.5)
        >>> round(float(jnp.exp(log_likelihood(design, [1], model))), 4)
        0.75

    References:
        Yedidia, Freeman and Weiss, "Constructing free-energy approximations and generalized belief
        propagation algorithms".
    """
    evidence, model, flags = check_inputs(design, results, model, noise, mask)
    if not evidence.traits.has_likelihood:
        raise UsageError(f"log_likelihood does not support {evidence.traits.name}")
    if not ((prior := prior_of(model)).factorised or prior.own_messages):
        raise UsageError(
            "LBP does not enforce model I's counts, so cannot give its likelihood; "
            "pass model.counterpart for that of model II"
        )
    if decoder is not None:
        checks.instance("decoder", decoder, LBP | FamilyBP, "an LBP or a FamilyBP")
        if decoder.kernel == "cpu":
            raise UsageError("log_likelihood runs on the portable kernel; leave out kernel='cpu'")
    inputs = Inputs(evidence.for_likelihood(), prior)
    value, record = propagate(decoder or _PATIENT, design, inputs, _function_of)
    value = jnp.where(checks.all_of(record.consistent, flags), value, -jnp.inf)
    converged = record.converged | ~record.consistent  # -inf is exact
    if with_converged:
        return value, converged
    if not is_traced(converged) and (missed := int((~converged).sum())):
        name = "belief propagation" if decoder is None else type(decoder).__name__
        warnings.warn(
            f"{name} did not converge for {missed} of {converged.size} "
            "populations, so their log-likelihoods are rough; allow more iterations",
            stacklevel=2,
        )
    return value


def _function_of(propagation: Propagation) -> BatchFunction:
    propagation = propagation.changed(kernel="portable")
    return propagation.for_likelihood() or _Bethe(propagation.changed(slowing=True))


@dataclass(frozen=True)
class _Bethe(Wrapper):
    function: Propagation

    def shapes(self, shared: Shared, flat: Inputs) -> tuple[jax.ShapeDtypeStruct, Verdict]:
        return jax.ShapeDtypeStruct((), jnp.result_type(float)), Verdict.shapes()

    def run(self, platform: str, shared: Shared, flat: Inputs) -> tuple[Array, Verdict]:
        algorithm = self.function.algorithm(platform, shared, flat)
        value, converged, iterations = portable.run(
            algorithm, flat, lambda *x: _value(algorithm, *x)
        )
        consistent = possible(platform, shared.design, flat) & flat.controls.valid[:, 0]
        return value, Verdict(converged, consistent, iterations)

    def replay(
        self, platform: str, shared: Shared, flat: Inputs, record: Record
    ) -> tuple[Array, Verdict]:
        algorithm = self.function.changed(differentiated=True).algorithm(platform, shared, flat)
        flags = Verdict.of(record, flat)
        value = portable.replay(
            algorithm, platform, flat, lambda *x: _value(algorithm, *x), flags.iterations
        )
        return value, flags

    def pull_back(self, platform: str, shared: Shared, flat: Inputs, back: Pullback) -> list[Array]:
        """At a fixed point the messages' own derivatives drop out, so no pass is reversed."""
        algorithm = self.function.algorithm(platform, shared, flat)

        def gradient(_: Factors, state: State, inputs: Inputs) -> list[Array]:
            def value(inputs: Inputs) -> Array:
                factors = portable.as_tile(algorithm.factors, inputs)
                return _value(algorithm, factors, state, inputs, hold_messages=True)

            function, leaves = as_function_of(value, inputs, back.wanted)
            return jax.grad(function)(leaves)

        gradients = portable.run(algorithm, flat, gradient).values
        return [x * back.cotangents[0][:, None] for x in gradients]


def _value(
    algorithm: Algorithm,
    factors: Factors,
    state: State,
    inputs: Inputs,
    hold_messages: bool = False,
) -> Array:
    value = algorithm.log_likelihood(factors, state, inputs.evidence, hold_messages)
    return value + inputs.evidence.log_scale().sum()
