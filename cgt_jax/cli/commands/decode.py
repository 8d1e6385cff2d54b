"""``cgt decode``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, cast

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import assay, options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, progress_bar, say, say_all
from cgt_jax.cli.reading import Reading, with_reading


@with_reading()
@with_bench
@assay.with_ct_options
@options.with_rates
def command(
    reading: Reading,
    rates: options.Rates,
    ct: assay.CtOptions,
    bench: Bench,
    design: Annotated[Path, options.file("Which samples are in which pools.")],
    results: Annotated[
        list[Path], options.file("Each pool's result or Ct; repeat for each round.")
    ],
    roster: options.Roster = None,
    threshold: Annotated[float, options.rate("Call probabilities above this positive.")] = 0.5,
    doubt: Annotated[float, options.rate("Retest calls more likely wrong than this.")] = 0.05,
    decoder: Annotated[
        str,
        typer.Option(
            metavar="auto|exact|mcmc|lbp|family-bp", help="auto is the best that is quick."
        ),
    ] = "auto",
    sweeps: Annotated[
        int | None, typer.Option(min=1, help="The most MCMC sweeps [as many as take seconds].")
    ] = None,
    out: options.Out = None,
    next_round: Annotated[
        Path | None, options.file("Write this sheet with the next round's pools added.")
    ] = None,
    next_tests: Annotated[
        int | None, typer.Option(min=1, help="The most pools of that round [one a retest].")
    ] = None,
    max_pool_size: Annotated[
        int | None, typer.Option(min=1, help="For that round [the design's largest].")
    ] = None,
) -> None:
    """Turn pooled results into a probability and a call for each sample."""
    import numpy as np

    import cgt_jax as cgt
    from cgt_jax.cli import next_round as second
    from cgt_jax.cli.method import Runs, describe
    from cgt_jax.io.lab.sheet import is_written_sheet
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.io.tables.output import output_of

    outputs = out, next_round, bench.pick_list
    check_outputs(outputs, (design, *results, roster, rates.model), xlsx=True)
    if next_round is None and bench != Bench():
        raise UsageError("--pick-list and its options are for the round that --next-round adds")
    if next_round is not None and next_round.suffix.lower() == ".gwl":
        raise UsageError("--next-round writes a table of all rounds; --pick-list writes a .gwl")
    bench.chosen_robot()
    if out is not None and is_written_sheet(out):
        raise UsageError(
            f"{out} is a pooling sheet, which calls would overwrite; name another file"
        )
    sheet, outcomes, listed = reading.read(design, results, roster, ct.use_ct)
    if next_round is not None and len(outcomes.runs) > 1:
        raise UsageError("--next-round needs the results of a single run")
    second.sources_of(sheet, listed, bench)  # refuses now what would fail after decoding
    ct = replace(ct, cutoff=reading.ct_cutoff)
    readings, mask = outcomes.positive, outcomes.mask
    if ct.use_ct and outcomes.ct is not None:
        readings, mask = outcomes.ct, mask & ~np.isnan(outcomes.ct)
        if lost := int((outcomes.mask & ~mask).sum()):
            say(f"warning: {lost} positive pools have no Ct value, so are no evidence")
        ct = ct.covering(float(readings.max(initial=0, where=np.isfinite(readings))))
    prior, noise = rates.build(len(sheet.samples), listed and listed.community, ct)
    if rates.sensitivity is None and isinstance(noise, cgt.Noise) and not noise.false_negative:
        say(
            "warning: no --sensitivity was given, so one negative pool clears a sample for "
            "certain, whatever its other pools read"
        )
    runs = Runs(sheet.design, prior, noise, np.atleast_2d(readings), np.atleast_2d(mask))
    plan = runs.plan(decoder, sweeps)
    say_all("", describe(plan))
    with progress_bar("parts") as progress:
        posterior, approximate = runs.decode(plan, progress)
    report = cgt.io.Report(
        sheet,
        outcomes,
        posterior,
        listed,
        threshold,
        doubt,
        cast("cgt.CtAssay", noise) if ct.use_ct else None,
        approximate,
    )
    table = output_of(report)
    deliver_table(
        table, out, dict.fromkeys(x for row in table.rows for x in row if isinstance(x, str))
    )
    say_all("", report.summary())
    say_all("warning: ", report.warnings())
    if next_round is not None:
        second.write(report, next_round, next_tests, max_pool_size, bench)
