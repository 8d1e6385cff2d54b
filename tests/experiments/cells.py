"""A cell for every built-in part, with default settings and with others. Only add to these."""

import functools

import cgt_jax as cgt

_RANDOM = {"design": "constant-column-weight", "tests": 12}
_BASE = {
    "trials": 1,
    "population": {"families": 8, "size": 3},
    "model": {"q": 0.2, "p": 0.5},
    "strategy": _RANDOM,
}
_COMMUNITY = cgt.Community.from_sizes([3] * 8)

_MODELS = {
    "independent": {"prevalence": 0.1},
    "prevalence and p": {"prevalence": 0.1, "p": 0.5},
    "combinatorial": {"infected_families": 2, "infected_members": 2},
    "background": {"q": 0.2, "p": 0.5, "background": 0.01},
    "risks": {"custom": cgt.ProbabilisticModel(_COMMUNITY, 0.2, 0.5, [0.5, 1] * 12)},
    "counts by family": {"custom": cgt.CombinatorialModel(_COMMUNITY, 2, [1, 2] * 4)},
}
_ASSAYS = {
    "noise": {"false_negative": 0.1, "false_positive": 0.02},
    "ct": {"limit": 37},
    "ct settings": {"mean": 20, "sd": 3, "outliers": 0.01, "levels": 8, "quantitative": False},
    "ct samples": {"custom": cgt.CtAssay.from_samples([18.0, 21.0, 30.0])},
}
_DESIGNS = (
    "constant-column-weight near-constant-column-weight doubly-regular bernoulli community-blocks "
    "optimized array hypercube hyper reed-solomon kirkman-triples"
)
_ALGORITHMS = "individual binary-splitting community-adaptive across-families prior-aware"
_STRATEGIES = [
    *({"design": name, "tests": 12} for name in _DESIGNS.split()),
    _RANDOM | {"weight": 2},
    {"design": "bernoulli", "tests": 12, "density": 0.2},
    *(_RANDOM | {"decoder": x} for x in ("lbp-paper", "comp", "dd", "scomp", "exact", "mcmc")),
    _RANDOM | {"iterations": 9, "tolerance": 0.01, "blocks": 2, "damp_after": 3, "tile": 4},
    _RANDOM | {"kernel": "portable"},
    _RANDOM | {"decoder": "mcmc", "sweeps": 60, "tolerance": 0.1, "chains": 4, "replicas": 3},
    _RANDOM | {"prior": "independent"},
    _RANDOM | {"assumed_q": 0.1, "assumed_false_negative": 0.2},
    *({"algorithm": name} for name in _ALGORITHMS.split()),
    {"algorithm": "dorfman", "pool_size": 4},
    {"algorithm": "hwang", "count": 3, "confirm": False},
    {"algorithm": "binary-splitting", "drop_cleared": True},
    {"algorithm": "community-adaptive", "inner": "individual", "subgroups": 2, "votes": 1},
    {"algorithm": "community-adaptive", "representatives": 3, "healthy_members": 1},
    {"algorithm": "two-stage", "family_tests": 5, "member_tests": 4, "family_decoder": "lbp"},
    {"algorithm": "prior-aware", "rounds": 3, "max_pool_size": 6},
    {"algorithm": "retest", "tests": "8+4", "weight": 1},
]


@functools.cache
def specs():
    classes = {"population": {"families": 8, "size": 3, "class_size": 6}}
    classes["model"] = {"q": 0.2, "p": 0.5, "class_q": 0.1, "class_p": 0.3}
    partial = functools.partial(cgt.encoders.doubly_regular, weight=2)
    changes = {
        **{name: {"model": x} for name, x in _MODELS.items()},
        **{name: {"noise": x} for name, x in _ASSAYS.items()},
        **{" ".join(f"{k}={v}" for k, v in x.items()): {"strategy": x} for x in _STRATEGIES},
        "classes": classes,
        "classes alone": classes | {"strategy": _RANDOM | {"prior": "class"}},
        "ragged": {"seed": 5, "population": {"families": 8, "size": {"min": 1, "max": 4}}},
        "a partial encoder": {"strategy": {"design": partial, "tests": 12}},
    }
    return {name: _BASE | change for name, change in changes.items()}
