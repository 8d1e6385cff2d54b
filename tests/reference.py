"""Float64 NumPy references that share no code with the package."""

import itertools

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import qmc


def enumerate_posterior(matrix, results, groups, q, p, miss=0.0, alarm=0.0, background=0.0):
    """Member and group marginals and the results' probability, from the whole joint.

    ``groups`` is a 0/1 matrix of groups by members; ``p`` is per group, or per group and member.
    """
    matrix = np.asarray(matrix)
    hit = _patterns(matrix.shape[1]) @ matrix.T > 0
    reads_positive = np.where(hit, 1 - np.asarray(miss), alarm)
    likelihood = np.where(results, reads_positive, 1 - reads_positive).prod(1)
    return posterior_of_patterns(likelihood, groups, q, p, background)


def _patterns(n):
    return np.array(list(itertools.product([0, 1], repeat=n)))


def ct_likelihoods(
    matrix,
    readings,
    mean,
    sd,
    noise=0.5,
    limit=38.0,
    failure=0.01,
    outliers=0.001,
    patterns=None,
    points=2**14,
):
    """P(readings) for each pattern of infection, with the loads integrated out by Sobol' points.

    Readings are Ct values, or booleans for yes or no under dilution.
    """
    matrix, readings = np.asarray(matrix, float), np.asarray(readings)
    loads = 2 ** -(mean + sd * ndtri(qmc.Sobol(matrix.shape[1], seed=0).random(points)))
    positive, found = readings if readings.dtype == bool else np.isfinite(readings), []
    for pattern in _patterns(matrix.shape[1]) if patterns is None else patterns:
        cts = -np.log2(loads @ (matrix * pattern).T / matrix.sum(1) + 1e-100)
        amplifies = (1 - failure) * ndtr((limit - cts) / noise)
        if_positive = outliers + (1 - outliers) * amplifies
        if readings.dtype != bool:
            density = np.exp(-(((np.where(positive, readings, 0) - cts) / noise) ** 2) / 2)
            density *= (1 - failure) / noise / np.sqrt(2 * np.pi)
            if_positive = outliers / 30 + (1 - outliers) * density
        each = np.where(positive, if_positive, (1 - outliers) * (1 - amplifies))
        found.append(each.prod(1).mean())
    return np.array(found)


def posterior_of_patterns(likelihood, groups, q, p, background=0.0):
    """``enumerate_posterior``, given the results' likelihood for each pattern of infection."""
    groups = np.asarray(groups)
    count, n = groups.shape
    q, members = np.broadcast_to(q, count), _patterns(n)
    attack = groups * (p if np.ndim(p) == 2 else np.broadcast_to(p, count)[:, None])
    total, by_member, by_group = 0.0, np.zeros(n), np.zeros(count)
    for state in itertools.product([0, 1], repeat=count):
        state = np.array(state)
        healthy = (1 - np.asarray(background)) * np.prod(1 - attack * state[:, None], axis=0)
        weight = np.where(members, 1 - healthy, healthy).prod(1) * likelihood
        weight = weight * np.where(state, q, 1 - q).prod()
        total += weight.sum()
        by_member += weight @ members
        by_group += weight.sum() * state
    scale = total or 1.0
    return by_member / scale, by_group / scale, total


def one_hot(labels):
    return (np.unique(labels)[:, None] == np.asarray(labels)[None]).astype(int)


class _Graph:
    """Sum-product in log-odds on one population's edge list."""

    def __init__(self, design, results, labels, q, p, miss, alarm):
        self.pools, self.members = design.pairs()
        self.labels, self.q, self.p = np.asarray(labels), q, p
        self.if_hit = np.where(results, 1 - miss, miss)[self.pools]
        self.if_clean = np.where(results, alarm, 1 - alarm)[self.pools]

    def from_pools(self, to_pools):
        own = -np.logaddexp(0, to_pools)
        others = np.minimum(np.bincount(self.pools, own)[self.pools] - own, -1e-15)
        healthy = self.if_clean * np.exp(others) - self.if_hit * np.expm1(others)
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(self.if_hit) - np.log(healthy + 1e-300), -1e4)

    def per_member(self, messages):
        return np.bincount(self.members, messages, self.labels.size)

    def up(self, evidence):
        return np.logaddexp(np.log1p(-self.p), np.log(self.p) + evidence)

    def families(self, up):
        return logit(self.q) + np.bincount(self.labels, up)

    def down(self, cavity):
        return np.log(self.p) + cavity - np.logaddexp(0, cavity + np.log1p(-self.p))


def flooding(design, results, labels, q, p, miss, alarm, iterations):
    """The appendix's schedule: member and family probabilities."""
    graph = _Graph(design, results, labels, q, p, miss, alarm)
    to_pools = np.zeros(graph.pools.size)
    evidence = cavity = np.zeros(graph.labels.size)
    for _ in range(iterations):
        messages, up, down = graph.from_pools(to_pools), graph.up(evidence), graph.down(cavity)
        evidence, families = graph.per_member(messages), graph.families(up)
        cavity = families[graph.labels] - up
        to_pools = (evidence + down)[graph.members] - messages
    return expit(evidence + down), expit(families)


def in_turns(
    design, results, labels, q, p, miss, alarm, iterations, blocks=4, damp_after=np.inf, damping=0.5
):
    """The default schedule, which by default does not damp: member and family probabilities."""
    graph = _Graph(design, results, labels, q, p, miss, alarm)
    n = graph.labels.size
    block = np.argsort(np.argsort(labels, kind="stable")) // -(-n // blocks)
    to_pools = np.full(graph.pools.size, logit(q * p))
    up, beliefs = np.zeros(n), np.zeros(n)
    for count, turn in itertools.product(range(iterations), range(blocks)):
        messages = graph.from_pools(to_pools)
        evidence = graph.per_member(messages)
        up = np.where(block == turn, graph.up(evidence), up)
        families = graph.families(up)
        new = evidence + graph.down(families[labels] - up)
        new = (1 - damping) * new + damping * beliefs if count >= damp_after else new
        beliefs = np.where(block == turn, new, beliefs)
        active = block[graph.members] == turn
        to_pools = np.where(active, beliefs[graph.members] - messages, to_pools)
    return expit(beliefs), expit(families)


def random_forest(rng, groups, tests):
    """A matrix whose pools close no loop with each other or with the groups."""
    n = groups.shape[1]
    part = np.arange(n)
    for row in groups:
        part[np.isin(part, part[row > 0])] = part[row > 0][0]
    matrix = np.zeros((tests, n), int)
    for row in matrix:
        parts = rng.permutation(np.unique(part))[: rng.integers(1, 4)]
        row[[rng.choice(np.flatnonzero(part == one)) for one in parts]] = 1
        part[np.isin(part, parts)] = parts[0]
    return matrix


def outbreak_chances(chances, initial, generations):
    """The chance of each set of cases, by its bits, over all first cases and all transmissions."""
    receivers, senders = np.nonzero(chances)
    n = len(chances)
    events = _patterns(n + receivers.size).astype(bool)
    rates = np.append(np.broadcast_to(initial, n), chances[receivers, senders])
    infected = events[:, :n]
    for _ in range(generations):
        infected = infected | ((infected[:, senders] & events[:, n:]) @ np.eye(n)[receivers] > 0)
    weights = np.where(events, rates, 1 - rates).prod(1)
    return np.bincount(infected @ 2 ** np.arange(n), weights, 2**n)
