"""Lower bounds on the number of tests that identify everybody."""

from __future__ import annotations

import functools

import numpy as np

from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.base.pytree import library_for
from cgt_jax.base.types import Rate, Real, Table
from cgt_jax.models.base import Model, check_model
from cgt_jax.models.combinatorial import CombinatorialModel, member_counts
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.theory import numerics
from cgt_jax.theory.numerics import entropy, log, log1m, log_binomial, segment_sum


def counting_bound(model: Model) -> Real:
    """The bound that ignores families.

    For model I it is log2 C(n, k), with the mean k if families differ. Otherwise it is the sum of
    the members' binary entropies, which is n h2(prevalence) if they are alike.

    Args:
        model: Any model.

    Returns:
        The bound in tests, with the batch axes of the rates.
    """
    check_model(model)
    if isinstance(model, CombinatorialModel):
        infected = model.infected_families * member_counts(model).mean()
        return log_binomial(model.n_members, infected) / np.log(2)
    if isinstance(model, IndependentModel):
        marginals = numerics.widen(model.prevalence, model.n_members)
    elif isinstance(model, ProbabilisticModel):
        q, p = numerics.member_rates(model)
        marginals = q[..., model.community.labels] * p
    else:
        marginals = numerics.widen(model.marginals, model.marginals.shape[-1])
    return entropy(marginals).sum(-1)


def lower_bound(model: Model, success: Rate = 1.0) -> Real:
    """Theorem 1 for model I, Theorem 2 for model II, and the counting bound without families.

    Theorem 1 is the log of the number of patterns. Theorem 2 is their entropy, and bounds the mean
    number of tests. With ``success`` below 1 this is the paper's form for an algorithm that is
    right with that probability: Theorem 2 times ``success``, or Theorem 1 plus its log.

    Args:
        model: Any model but an overlapping one.
        success: The probability that every call is right.

    Returns:
        The bound in tests, with the batch axes of the rates.

    Examples:
        >>> from cgt_jax import Community
        >>> model = ProbabilisticModel(Community.from_sizes([5] * 200), q=0.04, p=0.8)
        >>> print(f"{lower_bound(model):.5f} {counting_bound(model):.5f}")
        77.29041 204.32467

    References:
        Nikolopoulos et al., "Group testing for connected communities", Theorems 1 and 2.
    """
    check_model(model)
    if (bound := known_bound(model, checks.rate("success", success))) is None:
        raise UsageError(
            f"no lower bound is known for this {type(model).__name__}; the entropy of "
            "overlapping communities has no closed form"
        )
    return bound


@functools.singledispatch
def known_bound(model: object, success: Rate = 1.0) -> Real | None:
    """A model's own ``lower_bound``, which it registers here; ``None`` if it has none."""
    return None


@known_bound.register(CombinatorialModel)
def _log_patterns(model: CombinatorialModel, success: Table = 1.0) -> Real:
    ways = log_binomial(model.community.sizes, member_counts(model))
    bits = (numerics.log_elementary(ways, model.infected_families) + log(success)) / np.log(2)
    return library_for(success).maximum(bits, 0.0) * (success > 0)


@known_bound.register(IndependentModel)
def _members_entropy(model: IndependentModel, success: Table = 1.0) -> Real:
    return success * counting_bound(model)


@known_bound.register(ProbabilisticModel)
def _patterns_entropy(model: ProbabilisticModel, success: Table = 1.0) -> Real:
    xp = library_for(model)
    labels = model.community.labels
    q, p = numerics.member_rates(model)
    log_none = segment_sum(log1m(p), labels, model.n_families)
    seen = -q * xp.expm1(log_none)  # the chance that a family has an infected member: 1 - w
    # h2(q) - w h2((1 - q) / w), arranged so that nothing cancels.
    families = -seen * log(q) + q * xp.exp(log_none) * log_none - (1 - seen) * log1m(seen)
    members = q * segment_sum(entropy(p), labels, model.n_families)
    return success * (families / np.log(2) + members).sum(-1)
