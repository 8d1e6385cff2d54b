"""``cgt decode``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, cast

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import assay, options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, progress_bar, say, say_all
from cgt_jax.cli.contacts import ContactFile, with_contacts
from cgt_jax.cli.reading import Reading, with_reading


@with_reading()
@with_bench
@with_contacts
@assay.with_ct_options
@options.with_rates
def command(
    reading: Reading,
    rates: options.Rates,
    ct: assay.CtOptions,
    bench: Bench,
    contact_file: ContactFile,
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
    fresh_plate: Annotated[
        bool, typer.Option("--fresh-plate", help="Start that round on a new plate.")
    ] = False,
) -> None:
    """Turn pooled results into a status, a probability and a call for each sample."""

    import cgt_jax as cgt
    from cgt_jax.cli import next_round as second
    from cgt_jax.decoders.inputs import check_inputs
    from cgt_jax.decoders.plan import Runs, describe
    from cgt_jax.io.lab.rounds import check_kept
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.io.tables.output import output_of

    outputs = out, next_round, bench.pick_list
    check_outputs(
        outputs, (design, *results, roster, rates.model, contact_file.contacts), xlsx=True
    )
    if next_round is None and (bench != Bench() or fresh_plate):
        raise UsageError("--pick-list and its options are for the round that --next-round adds")
    if next_round is not None and next_round.suffix.lower() == ".gwl":
        raise UsageError("--next-round writes a table of all rounds; --pick-list writes a .gwl")
    bench.chosen_robot()
    check_kept(out, None)
    pooled, outcomes, listed = reading.read(design, results, roster, ct.use_ct)
    sheet = pooled.including(listed.samples) if listed else pooled
    if (contacts := contact_file.read(listed.samples if listed else None)) is not None:
        if 2 * len(set(sheet.samples) & set(contacts.people)) < len(sheet.samples):
            raise UsageError(
                f"most samples of the design, such as {sheet.samples[0]}, are not in the contacts, "
                f"whose ids are like {contacts.people[0]}; a --roster may list those who have none"
            )
        sheet = sheet.including(contacts.people)
    if next_round is not None and len(outcomes.runs) > 1:
        raise UsageError("--next-round needs the results of a single run")
    second.sources_of(pooled, listed, bench)  # refuses now what would fail after decoding
    ct, readings, mask = ct.readings(outcomes, reading.ct_cutoff)
    groups = listed.community if listed else None
    if contacts is None:
        prior, noise = rates.build(len(sheet.samples), groups, ct)
    else:
        prior = contact_file.model(contacts, sheet.samples, groups, rates)
        noise = rates.assay(ct)
    if rates.sensitivity is None and isinstance(noise, cgt.Noise) and not noise.false_negative:
        say(
            "warning: no --sensitivity was given, so one negative pool clears a sample for "
            "certain, whatever its other pools read"
        )
    runs = Runs.of(
        sheet.design, prior, check_inputs(sheet.design, readings, prior, noise, mask).evidence
    )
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
        second.write(report, pooled, next_round, next_tests, max_pool_size, bench, fresh_plate)
