"""Learning a model's rates from data."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.assays.dispatch import measure, require_error_rates, traits_of
from cgt_jax.assays.evidence import Traits
from cgt_jax.assays.scored import SoftResults
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.types import Readings, Statuses
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.bp.inputs import Inputs, check_inputs
from cgt_jax.decoders.default import Default
from cgt_jax.decoders.likelihood import log_likelihood
from cgt_jax.learn import em, newton
from cgt_jax.learn.em import Likelihood, Rates
from cgt_jax.learn.rates import (
    LOADS,
    NOISE,
    OF_ASSAY,
    Fit,
    Fitted,
    check_concrete,
    scalars,
    with_fitted,
)
from cgt_jax.models.base import Model, check_model, population_size, prior_of
from cgt_jax.models.catalogue import build_model
from cgt_jax.models.contact import ContactPrior
from cgt_jax.models.groups import Community
from cgt_jax.models.prior import Statistics
from cgt_jax.pooling.design import Design

_TOLERANCE = 1e-4  # keeps the counts smooth in the rates, which the standard errors need
_SCALES = {
    "mean": newton.in_units(4.0, (1.0, 999.0)),
    "sd": newton.positive(20.0),
    "noise": newton.positive(1e3),
    "scale": newton.positive(1e6),
}
_FIRST_NOISE = 0.3  # of a count; from 0, no reading between whole numbers would be possible
_SIMULATIONS = 4  # copies of the data; they widen an interval by 12%
_ENROLLED = 8  # families, all with a case, that are unlikely to be a sample of the population

_TRIANGLES = 0.01  # for each person; households of 4 at a chance of 0.3 have 0.16


def fit_statuses(
    start: Model, infected: Statuses, *, steps: int = 2000, optimizer: Any = None
) -> Fit:
    """Fit a model to known statuses, by maximum likelihood.

    Args:
        start: The community, and a first guess at the rates.
        infected: Booleans or 0/1, (..., members).
        steps: The most steps of expectation-maximisation.
        optimizer: Any Optax transformation that needs only gradients; momentum by default.

    Returns:
        The fit. It warns of rates that the data cannot identify.

    Examples:
        >>> from cgt_jax import IndependentModel
        >>> fit = fit_statuses(IndependentModel(4, 0.5), [[1, 0, 0, 0]] * 50)
        >>> round(fit.rates["prevalence"], 3)
        0.25
    """
    check_model(start)
    check_concrete("fit_statuses", start, infected)
    infected = np.asarray(checks.binary("infected", infected))
    n = population_size(start)
    if infected.shape[-1:] != (n,) or not infected.size:
        raise UsageError(
            f"infected must have shape (..., {n}) and not be empty, got {infected.shape}"
        )
    if (
        prior_of(start).overlapping or prior_of(start).own_messages
    ):  # no closed form: use perfect tests
        alone = Design.from_pairs(np.arange(n), np.arange(n), n, n)
        return fit_results(alone, infected, start, steps=steps, optimizer=optimizer)
    rates = scalars(prior_of(start).named_rates())
    population = _population(start)
    infected = infected.reshape(-1, n)

    def expect(values: Rates) -> tuple[Statistics, Array]:
        model = build_model(population, dict(zip(rates, values.tolist(), strict=True)))
        return em.from_statuses(prior_of(model), infected)

    likelihood = Likelihood(
        lambda x: float(expect(x)[1]), lambda x: em.totals(expect(x)[0], [*rates])
    )
    if isinstance(population, Community):
        _warn_of_enrolment(population, infected)
    with jax.enable_x64():
        fit = em.maximise(likelihood, rates, checks.integer("steps", steps, low=1), True, optimizer)
        value = likelihood.value(np.array([*fit.rates.values()]))
    return dataclasses.replace(fit, log_likelihood=value)


def _warn_of_enrolment(community: Community, infected: np.ndarray) -> None:
    """A study that finds households through a case has none without one."""
    from scipy.optimize import brentq

    sizes = community.sizes
    cases = np.add.reduceat(infected[:, community.order], np.cumsum(sizes) - sizes, 1, int)
    if cases.size < _ENROLLED or not cases.all():
        return
    message = (
        f"all {cases.size} families have a case, as when households are found through one. If they "
        "were, q is no estimate of the population's, and p is too high"
    )
    if sizes.size < cases.sum() / len(cases) < sizes.sum():
        # The mean of a binomial count that is known to be at least 1.
        p = brentq(
            lambda p: (sizes * p / (1 - (1 - p) ** sizes)).sum() - cases.sum() / len(cases), 1e-9, 1
        )
        message += f": given at least one case in each family, p is {p:.3f}"
    warnings.warn(message, stacklevel=3)


def fit_results(
    design: Design,
    results: Readings | SoftResults,
    start: Model,
    noise: Fitted | None = None,
    *,
    fit_noise: bool = False,
    mask: Readings | None = None,
    steps: int = 300,
    optimizer: Any = None,
) -> Fit:
    """Fit a model to pooled results alone, by expectation-maximisation.

    The expectations come from ``decode``'s default decoder. The fit maximises ``log_likelihood``.
    For Ct values, counts, thresholds or contacts it does so by Newton's method, and its intervals
    are Wald's. Of a ``ContactModel`` it fits ``initial``, and a ``scale`` of all the chances.
    Where relatives are pooled together, a fit of the loads is corrected for bias by simulation.

    Args:
        design: The pools.
        results: As for ``decode``, (..., tests).
        start: The community, and a first guess at the rates.
        noise: The tests' error rates, or another built-in assay; perfect tests by default.
        fit_noise: Fit those rates too, from ``noise`` as a first guess. Of a ``CtAssay`` they are
            ``mean`` and ``sd``, and of a ``CountAssay`` its ``noise``.
        mask: True for the tests that were run, (..., tests).
        steps: The most steps of expectation-maximisation.
        optimizer: Any Optax transformation that needs only gradients; momentum by default.

    Returns:
        The fit. It warns of rates that the data cannot identify.

    References:
        Dempster, Laird and Rubin, "Maximum likelihood from incomplete data via the EM algorithm".
    """
    check_concrete("fit_results", design, results, start, noise, mask)
    if isinstance(noise, ThresholdAssay) and noise.threshold == 1:
        noise = Noise(noise.false_negative, noise.false_positive)
    if not (traits_of(noise).by_strongest or traits_of(noise).counts_cases):
        require_error_rates(noise, "fit_results")
    evidence = check_inputs(design, results, start, noise, mask).evidence
    if not np.size(evidence.results) or not np.any(evidence.mask):
        raise UsageError("there are no results to fit to")
    if (soft := isinstance(results, SoftResults)) and fit_noise:
        raise UsageError("SoftResults have no noise rates to fit")
    rates = scalars(prior_of(start).named_rates())
    population = _population(start)
    steps = checks.integer("steps", steps, low=1)
    if fit_noise and isinstance(noise, CountAssay):
        rates["noise"] = max(scalars({"noise": noise.noise})["noise"], _FIRST_NOISE)
    elif fit_noise and not evidence.traits.by_strongest:
        guess = scalars({name: getattr(noise or Noise(), name) for name in NOISE})
        rates |= {name: max(rate, 0.01) for name, rate in guess.items()}  # EM cannot leave 0
    elif fit_noise:
        rates |= scalars({name: getattr(noise, name) for name in LOADS})
    if prior_of(start).own_messages or not evidence.traits.hit_or_clean:
        if isinstance(prior := prior_of(start), ContactPrior):
            _check_cliques(prior, evidence.traits)
        if optimizer is not None:
            raise UsageError("this fit takes Newton's steps, and no optimizer")
        return _by_newton(design, results, mask, population, noise, rates, steps)

    decoder = Default(tolerance=_TOLERANCE).select(design, prior_of(start), evidence.traits)
    if isinstance(decoder, FamilyBP):
        decoder = dataclasses.replace(decoder, clamp=0, _one_run=True)

    def parts(values: Rates) -> tuple[Model, Assay]:
        named = dict(zip(rates, values.tolist(), strict=True))
        return build_model(population, named), with_fitted(noise, named)

    def counts(values: Rates) -> np.ndarray:
        model, errors = parts(values)
        noisy = dataclasses.replace(evidence, noise=errors) if fit_noise else evidence  # type: ignore[call-arg]
        return em.totals(em.from_results(design, Inputs(noisy, prior_of(model)), decoder), [*rates])

    def value(values: Rates) -> float:
        model, errors = parts(values)
        assay = None if soft else errors
        patient = dataclasses.replace(decoder, iterations=1000)
        each = log_likelihood(
            design, results, model, assay, patient, mask=mask, with_converged=True
        )[0]
        return float(np.sum(np.asarray(each, np.float64), where=np.isfinite(each)))

    return em.maximise(Likelihood(value, counts), rates, steps, False, optimizer)


def _by_newton(
    design: Design,
    results: Readings | SoftResults,
    mask: Readings | None,
    population: Any,
    noise: Assay | None,
    start: dict[str, float],
    steps: int,
) -> Fit:
    def model_at(values: Mapping[str, Any]) -> Model:
        return build_model(population, {k: x for k, x in values.items() if k not in OF_ASSAY})

    def total(values: dict[str, Array], results: Readings | SoftResults) -> Array:
        assay = None if isinstance(results, SoftResults) else with_fitted(noise, values)
        each, _ = log_likelihood(
            design, results, model_at(values), assay, decoder, mask=mask, with_converged=True
        )
        return jnp.where(jnp.isfinite(each), each, 0.0).sum()

    def gradient(results: Readings | SoftResults, values: dict[str, float]) -> dict[str, float]:
        """Outside ``jit``, the populations are shared among the cores."""
        return jax.tree.map(float, jax.grad(total)(values, results))

    def simulated(seed: int, values: dict[str, float]) -> dict[str, float]:
        readings, keys = np.asarray(results), jax.random.split(jax.random.key(seed))
        assay = cast("CtAssay", with_fitted(noise, values))
        assay = dataclasses.replace(assay, quantitative=readings.dtype != bool)
        infected = model_at(values).sample(keys[0], readings.shape[:-1])
        return gradient(measure(keys[1], design, infected, assay), values)

    decoder = Default(100, 1e-3).select(design, prior_of(model_at(start)), traits_of(noise))
    # FamilyBP takes the load of a family's cases in a pool for that of the strongest.
    biased = isinstance(decoder, FamilyBP) and "mean" in start
    trials = [partial(simulated, seed) for seed in range(_SIMULATIONS * biased)]
    scales = {name: _SCALES.get(name, newton.RATE) for name in start}
    return newton.maximise(partial(gradient, results), start, scales, steps, trials)


def _check_cliques(prior: ContactPrior, traits: Traits) -> None:
    """Messages on pairs count an infection again each time that it could go round a triangle."""
    if traits.hit_or_clean and prior.small_parts is not None:
        return
    if (triangles := float(prior.triangles())) > _TRIANGLES:
        raise UsageError(
            f"these contacts are in close groups: a person is in {triangles:.2g} triangles on "
            "average whose three contacts would all pass an infection on. Belief propagation "
            "would fit them wrongly, unless the tests are yes-or-no and no connected part has over "
            "8 people. Fit the groups as a ProbabilisticModel or an OverlappingModel"
        )


def _population(model: Model) -> Any:
    prior = prior_of(model)
    return model if prior.own_messages else prior.community or population_size(model)
