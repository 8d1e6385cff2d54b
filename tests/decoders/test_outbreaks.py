"""Large homes, against the closed form for disjoint pools."""

import numpy as np
import pytest
from scipy.special import expit, logit

import cgt_jax as cgt

Q, P = 0.05, 0.5
MISS, ALARM = np.c_[[0, 0, 0.05, 0.05, 0.05, 0.2]], np.c_[[0, 0.01, 0.01, 0.01, 0.01, 0.05]]


def closed_form(results, size, miss, alarm):
    """The home's probability, and that of a member of each pool of ``size``."""
    hit, clean = np.where(results, 1 - miss, miss), np.where(results, alarm, 1 - alarm)
    given_on = hit + (clean - hit) * (1 - P) ** size
    with np.errstate(divide="ignore"):
        home = expit(logit(Q) + (np.log(given_on) - np.log(clean)).sum(-1, keepdims=True))
    return home, np.repeat(home * P * hit / given_on, size, -1)


def runs(pools, size):
    """Outbreaks, a home with one false alarm, and one whose results could be either."""
    first = np.arange(pools) < np.c_[: pools + 1]
    unsure = np.abs(closed_form(first, size, MISS[4], ALARM[4])[0] - 0.5).argmin()
    outbreak = round(pools * (1 - (1 - P) ** size))
    return first[[outbreak, outbreak, outbreak, 1, unsure, outbreak]]


@pytest.mark.parametrize(
    ("n", "size"),
    [(30, 1), (200, 1), (200, 5)],
)
@pytest.mark.parametrize("decoder", [cgt.MCMC(), cgt.FamilyBP()], ids=["MCMC", "FamilyBP"])
@pytest.mark.slow
def test_a_large_home(decoder, n, size):
    design = cgt.Design.from_pools(np.arange(n).reshape(-1, size), n)
    model, results = (
        cgt.ProbabilisticModel(cgt.Community.from_sizes([n]), Q, P),
        runs(n // size, size),
    )
    posterior = cgt.decode(design, results, model, cgt.Noise(MISS, ALARM), decoder)
    home, members = closed_form(results, size, MISS, ALARM)
    close = 0.03 if isinstance(decoder, cgt.MCMC) else 1e-3
    np.testing.assert_allclose(posterior.families, home, atol=close)
    np.testing.assert_allclose(posterior.members, members, atol=close)
    assert posterior.converged.all() and posterior.consistent.all()


@pytest.mark.slow
def test_one_certain_case_among_199_healthy():
    model = cgt.ProbabilisticModel(cgt.Community.from_sizes([200]), Q, P)
    inputs = cgt.Design.from_matrix(np.eye(200)), np.arange(200) == 7, model, None, cgt.FamilyBP()
    posterior = cgt.decode(*inputs)
    assert posterior.families[0] > 0.999 and np.flatnonzero(posterior.calls).tolist() == [7]
    assert cgt.log_likelihood(*inputs) == pytest.approx(np.log(Q) + 200 * np.log(P), abs=0.01)


@pytest.mark.slow
def test_a_large_group_with_a_background():
    """A negligible background leaves the closed form as it is, but takes the other moves."""
    groups, results = cgt.Groups.from_members([range(60)], 60), runs(60, 1)[1:]
    model, noise = cgt.OverlappingModel(groups, Q, P, 1e-7), cgt.Noise(MISS[1:], ALARM[1:])
    posterior = cgt.decode(cgt.Design.from_matrix(np.eye(60)), results, model, noise, cgt.MCMC())
    members = closed_form(results, 1, MISS[1:], ALARM[1:])[1]
    np.testing.assert_allclose(posterior.members, members, atol=0.03)
