"""Strategies that test in several rounds. ``docs/adaptive.md`` describes them."""

from cgt_jax.adaptive.classic import (
    ArrayTesting,
    BinarySplitting,
    Dorfman,
    Hierarchical,
    Hwang,
    Individual,
)
from cgt_jax.adaptive.community import AcrossFamilies, CommunityAdaptive, TwoStage
from cgt_jax.adaptive.prior_aware import PriorAware
from cgt_jax.adaptive.protocol import Pools, Stage, Staged, Stepwise
from cgt_jax.adaptive.retest import Retest, next_pools
from cgt_jax.adaptive.session import Session
from cgt_jax.adaptive.simulate import Outcome, run

__all__ = [
    "AcrossFamilies",
    "ArrayTesting",
    "BinarySplitting",
    "CommunityAdaptive",
    "Dorfman",
    "Hierarchical",
    "Hwang",
    "Individual",
    "Outcome",
    "Pools",
    "PriorAware",
    "Retest",
    "Session",
    "Stage",
    "Staged",
    "Stepwise",
    "TwoStage",
    "next_pools",
    "run",
]
