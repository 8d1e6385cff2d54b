"""The options that say who is to be tested, for commands that run before any test."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.reading import Reading, with_reading

Sizes = Annotated[str | None, typer.Option(help="Family sizes without a roster: 4,2,5 or 200x5.")]
Samples = Annotated[int | None, typer.Option(min=1, help="A number of samples without families.")]
PoolSize = Annotated[int | None, typer.Option(min=1, help="The most samples in a pool.")]
PoolsPerSample = Annotated[int | None, typer.Option(min=1, help="The most pools for a sample.")]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]
with_roster = with_reading("group", "roster_column", "roster_worksheet")


def gather(
    roster: Path | None, reading: Reading, sizes: str | None, samples: int | None
) -> tuple[Sequence[str], Any, Sequence[str]]:
    """The samples' ids, their community if they have one, and their wells if the roster says."""
    import numpy as np

    import cgt_jax as cgt
    from cgt_jax.io.errors import MAX_SAMPLES
    from cgt_jax.io.lab.sheet import numbered

    if sum(option is not None for option in (roster, sizes, samples)) != 1:
        raise UsageError("give one of --roster, --sizes and --samples")
    if (people := reading.read_roster(roster, None)) is not None:
        return people.samples, people.community, people.wells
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
