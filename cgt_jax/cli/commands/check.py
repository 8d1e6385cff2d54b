"""``cgt check``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import assay, options
from cgt_jax.cli.console import deliver_table, say
from cgt_jax.cli.reading import Reading, with_reading


@with_reading()
def command(
    reading: Reading,
    design: Annotated[Path | None, options.file("Which samples are in which pools.")] = None,
    results: Annotated[list[Path] | None, options.file("Each pool's result or Ct.")] = None,
    roster: options.Roster = None,
    use_ct: assay.UseCt = False,
) -> None:
    """Show how the files are read, and each pool's result, without decoding."""
    import numpy as np

    from cgt_jax.io.tables.output import Output

    if design is None and (results or roster is None):
        raise UsageError("give --design, with --results or --roster if you have them; or --roster")
    if design is None or not results:
        reading.read_roster(roster, reading.read_design(design) if design else None)
        return
    sheet, found, _ = reading.read(design, results, roster, use_ct)
    positive, valid = np.atleast_2d(found.positive, found.mask)
    cts = np.atleast_2d(np.full(valid.shape, np.nan) if found.ct is None else found.ct)
    words = np.where(valid, np.where(positive, "positive", "negative"), "no evidence").tolist()
    rows = [
        (run, pool, words[k][t], f"{cts[k, t]:g}" if np.isfinite(cts[k, t]) else None)
        for k, run in enumerate(found.runs)
        for t, pool in enumerate(sheet.pools)
    ]
    start = len(found.runs) == 1
    deliver_table(Output(("run", "pool", "result", "ct")[start:], [x[start:] for x in rows]), None)
    say(
        f"{positive.sum()} of {valid.sum()} pools positive; {(~valid).sum()} without a valid result"
    )
