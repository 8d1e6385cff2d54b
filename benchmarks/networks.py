"""What a network of contacts gains as the prior, and what it costs."""

from __future__ import annotations

import itertools
import os
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from scipy import sparse

import cgt_jax as cgt
from benchmarks import workloads
from benchmarks.timing import print_table, race

_NOISE = cgt.Noise(0.05, 0.01)


def town(people: int) -> tuple[cgt.ContactModel, cgt.Community]:
    """Households of 4 with a chance of 0.3, and 10 other contacts a person with 0.05."""
    homes = cgt.Community.from_sizes([4] * (people // 4))
    within = sparse.kron(sparse.eye_array(people // 4), 0.3 * (1 - np.eye(4)), "csr")
    first, second = np.random.default_rng(0).integers(people, size=(2, 5 * people))
    apart = first // 4 != second // 4
    met = sparse.csr_array(
        (np.ones(apart.sum()), (first[apart], second[apart])), shape=within.shape
    )
    return cgt.ContactModel(within + 0.05 * (met + met.T).sign(), 0.007, generations=3), homes


def _office() -> tuple[cgt.ContactModel, cgt.Community]:
    folder = Path(os.environ["CGT_REAL_DATA"]) / "workplace"
    contacts = cgt.io.read_contacts(folder / "contacts.dat.gz")
    departments = dict(map(str.split, (folder / "departments.txt").read_text().splitlines()))
    groups = cgt.Community.from_labels([departments[name] for name in contacts.people])
    return cgt.ContactModel(contacts.chances(per_unit=0.0016), 0.008, generations=3), groups


def accuracy() -> None:
    """Members called wrongly in 512 outbreaks of three generations, decoded with two."""
    networks = {"town": (*town(1000), 240)}
    if "CGT_REAL_DATA" in os.environ:
        networks["office"] = (*_office(), 64)
    rows = []
    for (name, (truth, community, tests)), weight in itertools.product(networks.items(), (3, 4)):
        design = cgt.encoders.constant_column_weight(jax.random.key(0), truth, tests, weight)
        work = workloads.simulate(design, truth, _NOISE, 512)
        groups = cgt.Groups.from_labels({"group": community.labels})
        start = cgt.OverlappingModel(groups, 0.1, 0.3, 0.01)
        fitted = cgt.learn.fit_statuses(start, truth.sample(jax.random.key(9), 128)).model(groups)
        posterior = cgt.decode(design, work.results, replace(truth, generations=2), _NOISE)
        ours = work.error_rate(posterior.calls)
        theirs = work.error_rate(cgt.decode(design, work.results, fitted, _NOISE).calls)
        claimed = np.minimum(posterior.members, 1 - posterior.members).mean()
        errors = (f"{x:.2%}" for x in (theirs, ours, claimed))
        rows.append([name, tests, weight, *errors, f"{ours / theirs:.2f}"])
    columns = ["network", "tests", "weight", "fitted groups", "network", "own estimate", "ratio"]
    print_table(columns, rows)


def speed() -> None:
    """Ten passes: a contact's cost for each generation, in edges of the portable kernel."""
    rows = []
    for people, populations in ((10_000, 64), (100_000, 8)):
        model = replace(town(people)[0], generations=2)
        design = cgt.encoders.constant_column_weight(jax.random.key(0), people, people // 4)
        work = workloads.simulate(design, model, _NOISE, populations)
        plain = work._replace(model=cgt.IndependentModel(people, 0.03))  # type: ignore[arg-type]
        decoder = cgt.LBP(10, 0.0, kernel="portable")
        ours, theirs = race(
            lambda work=work, decoder=decoder: work.decode(decoder),  # type: ignore[misc]
            lambda plain=plain, decoder=decoder: plain.decode(decoder),  # type: ignore[misc]
            repeats=3,
        )
        contact = (ours.seconds - theirs.seconds) / (
            np.asarray(model.chances).size / 2 * model.generations
        )
        edge = theirs.seconds / (4 * people)
        rows.append([people, f"{populations / ours.seconds:.1f}", f"{contact / edge:.1f}"])
    print_table(["people", "populations/s", "cost of a contact"], rows)


def partitions() -> None:
    """Tests a person in two stages, with pools of up to 16, on outbreaks that were not seen."""
    networks = {"town": town(10_000)[0]} | (
        {"office": _office()[0]} if "CGT_REAL_DATA" in os.environ else {}
    )
    rows = []
    for name, model in networks.items():
        start = time.perf_counter()
        matrix = cgt.encoders.partition(jax.random.key(0), model, 16).to_scipy()
        seconds = time.perf_counter() - start
        infected = np.asarray(model.sample(jax.random.key(1), 4_000_000 // model.n_members))
        sizes = matrix.sum(1)
        tests = np.where(sizes > 1, 1 + sizes * (matrix @ infected.T > 0).mean(1), 1).sum()
        clean = 1 - infected.mean()
        dorfman = min(1 / size + 1 - clean**size for size in range(2, 17))
        rows.append(
            [
                name,
                model.n_members,
                f"{tests / model.n_members:.3f}",
                f"{dorfman:.3f}",
                f"{seconds:.0f}",
            ]
        )
    print_table(
        ["network", "people", "tests a person", "Dorfman's, at that prevalence", "seconds"], rows
    )
