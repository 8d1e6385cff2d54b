"""A sweep of designs that pool relatives, which ``fixtures/relatives-0.3.0.journal`` holds."""

import numpy as np

import cgt_jax as cgt


def duplicates(key, model, tests):
    """Each household twice on its own, and each place in a household once."""
    labels = model.community.labels
    households = (labels == np.arange(model.n_families)[:, None]).repeat(2, 0)
    return cgt.Design.from_matrix(np.vstack([households, np.tile(np.eye(4), model.n_families)]))


SPEC = {
    "trials": 96,
    "population": {"families": 10, "size": 4},
    "model": {"q": 0.1, "p": 0.6},
    "noise": {"false_negative": 0.05, "false_positive": 0.01},
    "strategy": [
        {"design": ["community-blocks", duplicates], "tests": 24},
        {"design": ["community-blocks", duplicates], "tests": 24, "decoder": cgt.FamilyBP()},
    ],
}
