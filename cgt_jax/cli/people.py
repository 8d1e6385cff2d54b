"""The options that say who is to be tested, for commands that run before any test."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.assay import with_ct_options
from cgt_jax.cli.gathering import Command, gathering
from cgt_jax.cli.options import Roster, with_rates
from cgt_jax.cli.reading import Reading, with_reading

Sizes = Annotated[str | None, typer.Option(help="Family sizes without a roster: 4,2,5 or 200x5.")]
Samples = Annotated[int | None, typer.Option(min=1, help="A number of samples without families.")]
PoolSize = Annotated[int | None, typer.Option(min=1, help="The most samples in a pool.")]
PoolsPerSample = Annotated[int | None, typer.Option(min=1, help="The most pools for a sample.")]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]


@dataclass(frozen=True)
class People:
    """Who is to be tested, and within which limits."""

    roster: Roster = None
    sizes: Sizes = None
    samples: Samples = None
    max_pool_size: PoolSize = None
    max_pools_per_sample: PoolsPerSample = None
    seed: Seed = 0


def before_testing(command: Command) -> Command:
    """Give a command its arguments ``people``, ``rates``, ``ct`` and ``reading``."""
    with_roster = with_reading(
        "ct_cutoff", "group", "roster_column", "roster_worksheet", "well_numbers"
    )
    return with_roster(with_ct_options(with_rates(gathering("people", People)(command))))


def gather(people: People, reading: Reading) -> tuple[Sequence[str], Any, Sequence[str]]:
    """The samples' ids, their community if they have one, and their wells if the roster says."""
    import numpy as np

    import cgt_jax as cgt
    from cgt_jax.io.errors import MAX_SAMPLES
    from cgt_jax.io.lab.sheet import numbered

    sizes, samples = people.sizes, people.samples
    if sum(option is not None for option in (people.roster, sizes, samples)) != 1:
        raise UsageError("give one of --roster, --sizes and --samples")
    if (roster := reading.read_roster(people.roster, None)) is not None:
        return roster.samples, roster.community, roster.wells
    runs = []
    for part in (sizes or f"{samples}x1").split(","):
        if not (match := re.fullmatch(r"\s*(?:(\d+)\s*[xX*]\s*)?(\d+)\s*", part)):
            raise UsageError(f"--sizes takes sizes such as 4,2,5 or 200x5, got {part!r}")
        runs.append((int(match[2]), int(match[1] or 1)))
    if (n := sum(max(size, 1) * max(count, 1) for size, count in runs)) > MAX_SAMPLES:
        raise UsageError(f"that makes {n:,} samples, and the limit is {MAX_SAMPLES:,}")
    if sizes is None:
        return numbered(n), None, ()
    community = cgt.Community.from_sizes(np.repeat(*np.transpose(runs)))
    return numbered(community.n_members), community, ()
