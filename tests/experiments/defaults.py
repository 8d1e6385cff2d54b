"""Cells whose decoder or draws changed in version 0.6; ``fixtures/defaults-0.5.0.journal``."""

import cgt_jax as cgt


def pools(key, model, tests):
    return cgt.encoders.constant_column_weight(key, model, tests, 3)


def comp(design, evidence, model):
    return cgt.Posterior.from_calls(cgt.sum_to_members(design, evidence.negative) == 0)


_COMMON = {"trials": 64, "trials_per_design": 32, "noise": {"false_negative": 0.1}}
SUPERSEDED = _COMMON | {
    "population": [{"families": 8, "size": 3}, {"families": 2, "size": 12}],
    "model": {"q": 0.2, "p": 0.5},
    "strategy": {"design": "doubly-regular", "tests": 9, "weight": 3},
}
RETEST = SUPERSEDED | {
    "population": {"families": 8, "size": 3},
    "strategy": {"algorithm": "retest", "tests": "8+4"},
}
DRAWN_ANEW = _COMMON | {
    "population": {"members": 24, "cases": 3},
    "strategy": {"design": "doubly-regular", "tests": 9, "decoder": comp},
}
TIGHTER = _COMMON | {
    "population": {"families": 200, "size": 5},
    "model": {"q": 0.04, "p": 0.8},
    "strategy": {"design": pools, "tests": 120},
}
CT_VALUES = _COMMON | {
    "population": {"members": 200},
    "model": {"prevalence": 0.08},
    "noise": {"assay": "ct"},
    "strategy": {"design": pools, "tests": 30, "decoder": "lbp"},
}
