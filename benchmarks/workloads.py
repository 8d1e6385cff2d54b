"""The standard workloads: model II, each member in a few random pools, a Z-channel."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

import cgt_jax as cgt


class Shape(NamedTuple):
    families: int
    size: int
    q: float
    p: float
    tests: int
    weight: int
    false_negative: float


SHAPES = {
    "noisy": Shape(200, 5, 0.04, 0.8, 200, 4, 0.15),
    "noiseless": Shape(200, 5, 0.0533, 0.6, 200, 4, 0.0),
    "classes": Shape(20, 50, 0.0533, 0.6, 200, 4, 0.15),
    "linear": Shape(200, 5, 0.125, 0.8, 450, 3, 0.15),
    "town": Shape(20_000, 5, 0.04, 0.8, 20_000, 4, 0.15),
    "city": Shape(200_000, 5, 0.04, 0.8, 200_000, 4, 0.15),
    # Shapes that the kernel was not tuned on.
    "threes": Shape(500, 3, 0.03, 0.7, 330, 3, 0.1),
    "twelves": Shape(70, 12, 0.04, 0.6, 260, 5, 0.1),
    "plate": Shape(96, 4, 0.015, 0.7, 64, 6, 0.05),
}
MAIN = ("noisy", "noiseless", "classes", "linear")
UNTUNED = ("threes", "twelves", "plate")
FAMILY_DESIGNS = ("families", "mixed", "blocks", "homes", "schoolrooms")


class Workload(NamedTuple):
    design: cgt.Design
    model: cgt.ProbabilisticModel
    noise: Any
    infected: jax.Array
    results: jax.Array

    def decode(self, decoder: Any = None) -> cgt.Posterior:
        return cgt.decode(self.design, self.results, self.model, self.noise, decoder)

    def error_rate(self, calls: Any) -> float:
        return float(np.mean(np.asarray(calls) != np.asarray(self.infected)))


def build(name: str, populations: int, seed: int = 0) -> Workload:
    design_key = jax.random.split(jax.random.key(seed), 3)[0]
    if name == "ragged":
        design, model, noise = _ragged(design_key, np.random.default_rng(seed))
    elif name in FAMILY_DESIGNS:
        design, model, noise = _by_family(name, design_key, np.random.default_rng(seed))
    else:
        shape = SHAPES[name]
        community = cgt.Community.from_sizes([shape.size] * shape.families)
        model = cgt.ProbabilisticModel(community, shape.q, shape.p)
        design = cgt.encoders.constant_column_weight(design_key, model, shape.tests, shape.weight)
        noise = cgt.Noise(shape.false_negative)
    return simulate(design, model, noise, populations, seed)


def simulate(
    design: cgt.Design, model: Any, noise: Any, populations: int, seed: int = 0
) -> Workload:
    _, model_key, noise_key = jax.random.split(jax.random.key(seed), 3)
    infected = model.sample(model_key, (populations,))
    return Workload(design, model, noise, infected, cgt.measure(noise_key, design, infected, noise))


def _by_family(
    name: str, key: jax.Array, rng: np.random.Generator
) -> tuple[cgt.Design, cgt.ProbabilisticModel, cgt.Noise]:
    """1,000 members in designs that keep families together; see ``docs/performance.md``."""
    labels, q, p = np.arange(1000) // 5, 0.04, 0.8
    if name == "homes":
        labels = np.repeat(np.arange(1000), rng.integers(1, 9, 1000))[:1000]
    if name == "schoolrooms":
        labels, q, p = np.arange(1000) // 25, 0.08, 0.4
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), q, p)
    if name == "blocks":
        return cgt.encoders.block_design(model, 40), model, cgt.Noise(0.05, 0.01)
    family_key, member_key = jax.random.split(key)
    pools = 20 if name == "schoolrooms" else 100
    whole = cgt.encoders.constant_column_weight(family_key, model.n_families, pools, 3)
    design = cgt.Design.from_matrix(whole.to_scipy().toarray()[:, labels])
    if name in ("mixed", "schoolrooms"):
        alone = cgt.encoders.constant_column_weight(member_key, model, 100, 1)
        design = cgt.Design.stack(design, alone)
    return design, model, cgt.Noise(0.05, 0.01)


def _ragged(
    key: jax.Array, rng: np.random.Generator
) -> tuple[cgt.Design, cgt.ProbabilisticModel, cgt.Noise]:
    """5,000 shuffled members in families of 1 to 6 and one of 500, with one extra pool of 1,000."""
    sizes = np.append(500, rng.integers(1, 7, 4500))
    labels = rng.permutation(np.repeat(np.arange(sizes.size), sizes)[:5000])
    model = cgt.ProbabilisticModel(cgt.Community.from_labels(labels), q=0.02, p=0.6)
    pools, members = cgt.encoders.constant_column_weight(key, model, 1000, 4).pairs()
    pools = np.append(pools, np.full(1000, 1000))
    members = np.append(members, rng.choice(5000, 1000, replace=False))
    return cgt.Design.from_pairs(pools, members, 1001, 5000), model, cgt.Noise(0.05)
