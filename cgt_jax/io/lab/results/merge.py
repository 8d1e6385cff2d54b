"""One run whose results are in several files, such as one for each round."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from cgt_jax.io.errors import MissingResultsWarning, error, some
from cgt_jax.io.lab.results.reader import Results, warn_of_missing
from cgt_jax.io.lab.sheet import Sheet, rounds_of


def read_merged(
    paths: Sequence[Path], sheet: Sheet, read: Callable[[Path, int | None], Results]
) -> Results:
    """Each pool takes its result from the one file that has a valid one.

    With as many files as rounds, ``read`` is told the round that a file's place implies.
    """
    if len(paths) == 1:
        return read(paths[0], None)
    one_a_round = len({path.resolve() for path in paths}) == len(paths) == rounds_of(sheet).max()
    with warnings.catch_warnings(action="ignore", category=MissingResultsWarning):
        parts = [read(path, k if one_a_round else None) for k, path in enumerate(paths, 1)]
    valid = np.zeros(len(sheet.pools), bool)
    ct = np.full(len(sheet.pools), np.nan)
    for path, part in zip(paths, parts, strict=True):
        if len(part.runs) > 1:
            raise error(
                path, "this holds several runs, so cannot be merged with others; see --runs"
            )
        if twice := [sheet.pools[k] for k in np.flatnonzero(valid & part.mask).tolist()]:
            raise error(
                path,
                f"an earlier file also gives a result for pool {some(twice)}; put replicates, or "
                "runs on other people, into one file",
            )
        valid |= part.mask
        ct = ct if part.ct is None else np.where(part.mask, part.ct, ct)
    warn_of_missing(paths[-1], sheet, valid, " in every file")
    run = parts[0].runs[0]
    return Results(
        np.any([part.positive for part in parts], 0),
        valid,
        [run],
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        None if all(part.ct is None for part in parts) else ct,
        tuple(dict.fromkeys((run, kind) for part in parts for _, kind in part.failed_controls)),
        tuple(line for part in parts for line in part.reading),
    )
