"""Designs that pool relatives together: LBP and FamilyBP beside the true posterior."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

import cgt_jax as cgt
from benchmarks import ct, workloads
from benchmarks.timing import print_table, race
from cgt_jax.decoders.default import needs_family_bp
from cgt_jax.models.base import prior_of

MISS, ALARM = 0.05, 0.01
BLOCKS = "The block design: 40 households in 10 rows"


def _own_pools(families: int, size: int, together: int = 1, copies: int = 1) -> np.ndarray:
    pools = np.kron(np.eye(families // together), np.ones(size * together))
    return np.repeat(pools, copies, 0)


def _arrays(classes: int, side: int) -> np.ndarray:
    one = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    return np.kron(np.eye(classes), one)


def _blocks(families: int, size: int, rows: int) -> np.ndarray:
    community = cgt.Community.from_sizes([size] * families)
    return cgt.encoders.block_design(community, rows).to_scipy().toarray()


DESIGNS: dict[str, tuple[int, float, float, Callable[[], np.ndarray]]] = {  # size, q, p, matrix
    "40 households of 5, a pool each": (5, 0.05, 0.6, lambda: _own_pools(40, 5)),
    "The same in duplicate": (5, 0.05, 0.6, lambda: _own_pools(40, 5, copies=2)),
    "Four households to a pool": (5, 0.05, 0.6, lambda: _own_pools(40, 5, 4)),
    "Four to a pool, in duplicate": (5, 0.05, 0.6, lambda: _own_pools(40, 5, 4, 2)),
    "8 classes of 25, a pool each": (25, 0.1, 0.3, lambda: _own_pools(8, 25)),
    "A 5 x 5 array for each class": (25, 0.1, 0.3, lambda: _arrays(8, 5)),
    BLOCKS: (5, 0.05, 0.6, lambda: _blocks(40, 5, 10)),
}


def build(name: str, populations: int, noise: cgt.Noise | None = None) -> workloads.Workload:
    size, q, p, matrix = DESIGNS[name]
    design, noise = cgt.Design.from_matrix(matrix()), noise or cgt.Noise(MISS, ALARM)
    community = cgt.Community.from_sizes([size] * (design.n_members // size))
    return workloads.simulate(design, cgt.ProbabilisticModel(community, q, p), noise, populations)


def exact(work: workloads.Workload) -> tuple[np.ndarray, np.ndarray]:
    """Members' posterior probabilities and the log-likelihoods, in float64 NumPy.

    Each connected part of the design is summed over all sets of its pools that could be hit.
    """
    matrix, labels = work.design.to_scipy().toarray() > 0, work.model.community.labels
    links = (matrix.T @ matrix) | (labels[:, None] == labels[None])
    parts, results = connected_components(links)[1], np.asarray(work.results)
    members, total = np.zeros((len(results), len(labels))), np.zeros(len(results))
    for part in np.unique(parts):
        in_part = parts == part
        pools = matrix[:, in_part].any(1)
        joint = _hit_sets(matrix[pools][:, in_part], labels[in_part], *jax.tree.leaves(work.model))
        hit = np.array(list(itertools.product([False, True], repeat=pools.sum())))
        positive = np.where(hit, 1 - work.noise.false_negative, work.noise.false_positive)
        chances = np.where(results[:, None, pools], positive[None], 1 - positive[None]).prod(2)
        sums = chances @ joint
        members[:, in_part], total = sums[:, 1:] / sums[:, :1], total + np.log(sums[:, 0])
    return members, total


def _hit_sets(matrix: np.ndarray, labels: np.ndarray, q: float, p: float) -> np.ndarray:
    """For each set of pools: P(just those are hit), and P(that, and a member is infected)."""
    codes, states = matrix.T @ (1 << np.arange(len(matrix)))[::-1], np.arange(2 ** len(matrix))
    joint = np.zeros((states.size, 1 + labels.size))
    joint[0, 0] = 1
    for family in np.unique(labels):
        exposed = joint
        for i in np.flatnonzero(labels == family):
            infected = np.zeros_like(joint)
            np.add.at(infected, states | codes[i], exposed)
            infected[:, 1 + i] = infected[:, 0]
            exposed = (1 - p) * exposed + p * infected
        joint = (1 - q) * joint + q * exposed
    return joint


def share_off(members: jax.Array, truth: np.ndarray) -> float:
    """The share of runs in which some probability is more than 0.05 from the truth."""
    return float((np.abs(np.asarray(members) - truth).max(1) > 0.05).mean())


def accuracy() -> None:
    """Members called wrongly, and runs with a probability over 0.05 from the truth, of 2,048."""
    rows = []
    for name in DESIGNS:
        work = build(name, 2048)
        truth, decoded = (
            exact(work)[0],
            [work.decode(x).members for x in (cgt.LBP(), cgt.FamilyBP())],
        )
        errors = [f"{work.error_rate(np.asarray(x) > 0.5):.3%}" for x in (*decoded, truth)]
        rows.append([name, *errors, *(f"{share_off(x, truth):.1%}" for x in decoded)])
    print_table(["design", "LBP", "FamilyBP", "true posterior", "LBP off", "FamilyBP off"], rows)


def mixed(share: float, populations: int) -> workloads.Workload:
    """Noisy with 140 tests, in which a member takes each of a relative's pools with this chance."""
    work, rng = workloads.build("noisy", 1), np.random.default_rng(0)
    individual, family = (np.argsort(rng.random((n, 35, 4)), 1)[:, 0] for n in (1000, 200))
    pools = np.where(
        rng.random(individual.shape) < share, family.repeat(5, 0), individual
    ) + 35 * np.arange(4)
    design = cgt.Design.from_pairs(pools.ravel(), np.arange(1000).repeat(4), 140, 1000)
    return workloads.simulate(design, work.model, work.noise, populations)


def rule() -> None:
    """Errors on 2,048 populations as relatives share more pools, and the default's choice."""
    works = {name: workloads.build(name, 2048) for name in ("noisy", "classes")}
    works |= {f"sharing {x:.0%}": mixed(x, 2048) for x in (0, 0.1, 0.2, 0.3, 0.5, 0.75, 1)}
    rows = []
    for name, work in works.items():
        lbp, ours = (work.error_rate(work.decode(x).calls) for x in (cgt.LBP(), cgt.FamilyBP()))
        chosen = "FamilyBP" if needs_family_bp(work.design, prior_of(work.model)) else "LBP"
        rows.append([name, f"{ours / lbp:.2f}", chosen])
    print_table(["design", "FamilyBP's errors over LBP's", "default"], rows)


def speed() -> None:
    """FamilyBP's speed on 2,048 populations, or 128 with Ct values; and that of others over it."""
    works = {name: workloads.build(name, 2048) for name in workloads.FAMILY_DESIGNS}
    for name in ("families", "mixed"):
        works[f"{name}, with Ct values"] = workloads.simulate(*works[name][:2], ct.realistic(), 128)
    decoders = cgt.FamilyBP(), cgt.FamilyBP(kernel="portable"), cgt.LBP(), cgt.FamilyBP.fast()
    rows = []
    for name, work in works.items():
        ours, *others = race(*(functools.partial(work.decode, x) for x in decoders), repeats=2)
        usual, fast = (work.error_rate(work.decode(x).calls) for x in decoders[::3])
        speeds = (f"{ours.seconds / other.seconds:.2f}" for other in others)
        rows.append(
            [name, f"{len(work.results) / ours.seconds:,.0f}", *speeds, f"{fast / usual:.3f}"]
        )
    header = ["workload", "populations/s", "portable", "LBP()", "fast()", "errors of fast()"]
    print_table(header, rows)
