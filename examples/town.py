"""The rotas of Wan, Zhang and Frazier, beside their published results.

Run it as ``python examples/town.py FOLDER``. ``docs/development.md`` describes the folder's files.
"""

import csv
import sys
from pathlib import Path

import jax
import numpy as np

import cgt_jax as cgt
from cgt_jax.adaptive import Dorfman
from cgt_jax.screening import Epidemic, Rota

ASSAY = cgt.CtAssay(noise=0.04, limit=35.4, failure=0.0)


def load(folder: Path) -> tuple[Epidemic, cgt.Community, list[dict[str, str]]]:
    network = np.load(folder / "network.npz")
    homes = cgt.Community.from_labels(network["households"])
    with (folder / "published.csv").open() as file:
        return Epidemic.from_contacts(network["contacts"], homes), homes, [*csv.DictReader(file)]


def simulate(epidemic: Epidemic, homes: cgt.Community, row: dict[str, str], runs: int) -> dict:
    """Our means for one published row, under its headings."""
    every, size, means = int(row["every_days"]), int(row["pool_size"]), {}
    for name, community in (("random", None), ("households", homes)):
        rota = Rota(every, Dorfman(size, community=community), community)
        outcome = cgt.screening.run(jax.random.key(0), epidemic, rota, ASSAY, runs=runs)
        means[f"infections_{name}"] = float(outcome.infections.sum(1).mean())
        means[f"tests_{name}"] = float(outcome.tests.sum(1).mean())
    return means


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    epidemic, homes, published = load(Path(sys.argv[1]))
    print("|", " | ".join(published[0]), "|\n" + "|---" * 6 + "|")
    for row in published:
        ours = simulate(epidemic, homes, row, runs=256)
        cells = [
            f"{int(x):,} / {ours[name]:,.0f} ({ours[name] / int(x) - 1:+.0%})"
            if name in ours
            else x
            for name, x in row.items()
        ]
        print("|", " | ".join(cells), "|", flush=True)
