"""Plates with short loops, and their exact posteriors by a route that shares no code with ours."""

import numpy as np


def array(rows, columns):
    cells = np.arange(rows * columns)
    return np.vstack([cells // columns == np.c_[:rows], cells % columns == np.c_[:columns]])


def random_plate(rng, tests, n, weight):
    return np.argsort(rng.random((tests, n)), 0) < weight


def exact_members(matrix, results, labels, q, p, miss, alarm):
    """By inclusion and exclusion: the likelihood is a sum over sets of pools that are all clean."""
    sets = np.arange(2 ** len(matrix))[:, None] >> np.arange(len(matrix)) & 1
    cleared, families = sets @ matrix > 0, np.unique(labels, return_inverse=True)[1]
    spared = q * (1 - p) ** (cleared @ np.eye(families.max() + 1)[families])
    clean = (1 - q + spared).prod(1)
    given_clean = np.where(cleared, 0, p * (spared / (1 - q + spared))[:, families])
    terms = np.ones((*np.shape(results)[:-1], 1))
    for result in np.moveaxis(np.asarray(results, bool)[..., None], -2, 0):
        if_clean, if_hit = np.where(result, alarm, 1 - alarm), np.where(result, 1 - miss, miss)
        terms = np.concatenate([terms * if_hit, terms * (if_clean - if_hit)], -1)
    return terms * clean @ given_clean / (terms @ clean)[..., None]
