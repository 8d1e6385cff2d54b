"""First-stage pools, against the best of all partitions."""

import itertools

import numpy as np
import pytest

import cgt_jax as cgt


@pytest.mark.parametrize("labels", [[0, 1, 0, 1, 2, 0], [0, 1, 0, 0, 1, 0]])
def test_pools_keep_to_their_limit_and_are_the_best_that_do(key, labels):
    """Larger pools would be better still, at so low a prevalence."""
    labels, q = np.array(labels), 0.05
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), q, 1.0)

    def tests(pools):
        families = [len(set(labels[pool])) for pool in pools]
        sizes = np.array([pool.sum() for pool in pools])
        return np.where(sizes > 1, 1 + sizes * (1 - (1 - q) ** np.array(families)), 1).sum()

    every = (np.unique(x)[:, None] == x for x in itertools.product(range(3), repeat=6))
    best = min(tests(pools) for pools in every if pools.sum(1).max() <= 3)
    ours = cgt.encoders.partition(key, model, 3).to_scipy().toarray() > 0
    assert (ours.sum(0) == 1).all() and tests(ours) == pytest.approx(best)
