"""A digest of built-in parts and their settings, which is the same in every process and release.

It is part of the journal's format: a change here that alters the digest of an existing cell strands
its counts. A user's object is never looked into; ``program`` covers it by what it computes.
"""

import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from cgt_jax import adaptive, encoders
from cgt_jax.adaptive.community import at_random
from cgt_jax.assays.binary import Noise
from cgt_jax.assays.counts import CountAssay, ThresholdAssay
from cgt_jax.assays.ct.assay import CtAssay
from cgt_jax.bp.decoder import LBP
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.decoders.auto import Auto
from cgt_jax.decoders.classic import COMP, DD, SCOMP
from cgt_jax.decoders.default import Corrected
from cgt_jax.decoders.exact import Exact
from cgt_jax.decoders.likeliest import MAP
from cgt_jax.decoders.mcmc import MCMC
from cgt_jax.experiments.cell import Bounded, Fixed, NonAdaptive
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.models.contact import ContactModel
from cgt_jax.models.groups import Structure
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.network import Network, PairNetwork
from cgt_jax.models.overlapping import OverlappingModel
from cgt_jax.models.probabilistic import ProbabilisticModel
from cgt_jax.pooling.design import Design

_PASSES = "iterations tolerance blocks damp_after tile"


@dataclass(frozen=True)
class Stored:
    name: str
    fields: str = ""
    """The stored names of a dataclass's fields. ``old=new`` reads the attribute ``new``."""
    added: Mapping[str, object] = field(default_factory=dict)
    """Fields that an earlier release lacked, each with the value at which it is left out."""
    ignored: str = ""
    """Fields that have no bearing on the counts."""
    revision: int | None = None
    """Raise it when a change alters the part's counts, and its cells are computed afresh."""

    @property
    def attributes(self) -> dict[str, str]:
        """By stored name."""
        pairs = (entry.split("=") for entry in (*self.fields.split(), *self.added))
        return {pair[0]: pair[-1] for pair in pairs}


# The names under which built-in parts are hashed into the ids of a journal's cells. These strings
# are part of the journal's format, and never change. Classes, functions and fields may be renamed
# freely: this table then maps the old name to the new. A part that is not listed is identified by
# its traced program, as a user's is.
STORED: dict[object, Stored] = {
    IndependentModel: Stored("IndependentModel", "n_members prevalence"),
    ProbabilisticModel: Stored("ProbabilisticModel", "community q p risk"),
    CombinatorialModel: Stored(
        "CombinatorialModel", "community infected_families infected_members"
    ),
    OverlappingModel: Stored("OverlappingModel", "groups q p background risk"),
    ContactModel: Stored("ContactModel", "chances initial generations _network"),
    Network: Stored("Network", "n_members rows columns"),
    PairNetwork: Stored("PairNetwork", "n_members rows columns"),
    Noise: Stored("Noise", "false_negative false_positive"),
    CtAssay: Stored(
        "CtAssay",
        "mean sd noise limit failure outliers levels quantitative _quantiles",
        ignored="_wide",
    ),
    CountAssay: Stored("CountAssay", "noise"),
    ThresholdAssay: Stored("ThresholdAssay", "threshold false_negative false_positive"),
    Design: Stored(
        "Design", "_slots _overflow_pools _overflow_members n_tests", ignored="_valid _used"
    ),
    NonAdaptive: Stored(
        "NonAdaptive", "encoder settings tests decoder prior", {"assumed": None, "threshold": None}
    ),
    Fixed: Stored("Fixed", "design"),
    Bounded: Stored("Bounded", ignored="encoder bounds tests size"),  # which is in no id
    LBP: Stored("LBP", f"{_PASSES} schedule", {"kernel": "auto", "damping": 0.5, "_coarse": False}),
    FamilyBP: Stored(
        "FamilyBP",
        f"{_PASSES} damping",
        {"clamp": 0, "kernel": "auto", "_coarse": False},
        ignored="_one_run",
    ),
    Corrected: Stored("Corrected", "decoder"),
    COMP: Stored("COMP"),
    DD: Stored("DD"),
    SCOMP: Stored("SCOMP"),
    MAP: Stored("MAP", "cases"),
    Auto: Stored("Auto"),
    Exact: Stored("Exact"),
    MCMC: Stored("MCMC", "sweeps tolerance chains replicas seed"),
    encoders.array: Stored("array"),
    encoders.bernoulli: Stored("bernoulli"),
    encoders.block_design: Stored("block_design"),
    encoders.community_blocks: Stored("community_blocks"),
    encoders.constant_column_weight: Stored("constant_column_weight"),
    encoders.doubly_regular: Stored("doubly_regular"),
    encoders.hyper: Stored("hyper"),
    encoders.hypercube: Stored("hypercube"),
    encoders.kirkman_triples: Stored("kirkman_triples"),
    encoders.near_constant_column_weight: Stored("near_constant_column_weight"),
    encoders.optimized: Stored("optimized"),
    encoders.reed_solomon: Stored("reed_solomon"),
    adaptive.AcrossFamilies: Stored("AcrossFamilies", "community inner"),
    adaptive.BinarySplitting: Stored("BinarySplitting", "drop_cleared"),
    adaptive.CommunityAdaptive: Stored(
        "CommunityAdaptive",
        "community representatives inner inner_members select subgroups votes healthy_members",
    ),
    at_random: Stored("_at_random"),
    adaptive.Dorfman: Stored("Dorfman", "pool_size", {"community": None}),
    adaptive.Hierarchical: Stored("Hierarchical", "sizes community"),
    adaptive.ArrayTesting: Stored("ArrayTesting", "rows columns community"),
    adaptive.Hwang: Stored("Hwang", "count confirm"),
    adaptive.Individual: Stored("Individual"),
    adaptive.PriorAware: Stored("PriorAware", "model max_pool_size", {"rounds": None}),
    adaptive.Retest: Stored("Retest", "model tests noise weight max_pool_size decoder"),
    adaptive.TwoStage: Stored(
        "TwoStage",
        "model family_tests member_tests representatives family_encoder family_decoder "
        "member_encoder member_decoder noise",
    ),
}


class Fingerprint(NamedTuple):
    digest: str
    complete: bool
    """Whether the value was built-in throughout."""


def fingerprint(value: object) -> Fingerprint:
    foreign: list[object] = []
    return Fingerprint(digest(_describe(value, foreign)), not foreign)


def digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:24]


def _describe(value: object, foreign: list[object]) -> object:
    def inner(part: object) -> object:
        return _describe(part, foreign)

    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Structure):
        return inner(value.labels)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufV":
        return [np.shape(value), hashlib.sha256(np.asarray(value, "<f8").tobytes()).hexdigest()]
    if isinstance(value, tuple | list) and type(value) in (tuple, list):
        return [inner(part) for part in value]
    if isinstance(value, dict) and type(value) is dict:
        return [[name, inner(value[key])] for name, key in sorted((str(k), k) for k in value)]
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if (isinstance(value, type) or inspect.isfunction(value)) and value in STORED:
        return [STORED[value].name, STORED[value].revision]
    if (stored := STORED.get(type(value))) is not None:
        fields = {name: getattr(value, attribute) for name, attribute in stored.attributes.items()}
        for name, default in stored.added.items():
            if isinstance(fields[name], type(default)) and fields[name] == default:
                del fields[name]
        return [inner(type(value)), inner(fields)]
    foreign.append(value)
    return "user's"
