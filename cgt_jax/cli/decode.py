"""``cgt check`` and ``cgt decode``, with the next round that it writes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, progress_bar, say, say_all
from cgt_jax.cli.contacts import ContactFile, with_contacts
from cgt_jax.cli.reading import ReadingOptions, with_reading
from cgt_jax.tables.files import check_outputs, some
from cgt_jax.tables.output import Output, output_of

_CERTAIN = 1e-6  # the chance of a wrong call below which a run is over


@with_reading()
def check(
    reading: ReadingOptions,
    design: options.Design = None,
    results: Annotated[list[Path] | None, options.file("Each pool's result or Ct.")] = None,
    roster: options.Roster = None,
    use_ct: options.UseCt = False,
) -> None:
    """Show how the files are read, and each pool's result, without decoding."""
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


@with_reading()
@with_bench
@with_contacts
@options.with_ct_options
@options.with_rates
def decode(
    reading: ReadingOptions,
    rates: options.RateOptions,
    ct: options.CtOptions,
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
        int | None, options.count("The most MCMC sweeps [as many as take seconds].", 10**7)
    ] = None,
    out: options.Out = None,
    next_round: Annotated[
        Path | None, options.file("Write this sheet with the next round's pools added.")
    ] = None,
    next_tests: Annotated[
        int | None, options.count("The most pools of that round [one a retest].")
    ] = None,
    max_pool_size: Annotated[
        int | None, options.count("For that round [the design's largest].")
    ] = None,
    fresh_plate: Annotated[
        bool, typer.Option("--fresh-plate", help="Start that round on a new plate.")
    ] = False,
) -> None:
    """Turn pooled results into a status, a probability and a call for each sample."""
    from cgt_jax.bp.inputs import check_inputs
    from cgt_jax.decoders.auto import Runs, describe

    outputs = out, next_round, bench.pick_list
    check_outputs(
        outputs, (design, *results, roster, rates.model, contact_file.contacts), xlsx=True
    )
    if next_round is None and (bench != Bench() or fresh_plate):
        raise UsageError("--pick-list and its options are for the round that --next-round adds")
    if next_round is not None and next_round.suffix.lower() == ".gwl":
        raise UsageError("--next-round writes a table of all rounds; --pick-list writes a .gwl")
    bench.chosen_robot()
    rates = replace(rates, may_miss=True)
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
    _sources(pooled, listed, bench)  # refuses now what would fail after decoding
    ct, readings, mask = ct.readings(outcomes, reading.ct_cutoff)
    groups = listed.community if listed else None
    if contacts is None:
        prior, noise = rates.build(len(sheet.samples), groups, ct)
    else:
        prior = contact_file.model(contacts, sheet.samples, groups, rates)
        noise = rates.assay(ct)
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
        _write_next_round(report, pooled, next_round, next_tests, max_pool_size, bench, fresh_plate)


def _sources(sheet: cgt.io.Sheet, roster: cgt.io.Roster | None, bench: Bench) -> Sequence[str]:
    """Where the samples are. A pick list needs that, and the pools' positions if they have any."""
    from cgt_jax.io import plates

    sources = sheet.places.samples or (roster.wells[: len(sheet.samples)] if roster else ())
    if bench.pick_list is not None:
        if not sources:
            raise UsageError(
                "--pick-list needs to know where the samples are; give the first round's pick "
                "list as --design, or a roster with their wells"
            )
        if plates.are_numbers(sources) or plates.are_numbers(sheet.places.pools):
            raise UsageError(f"the wells are numbered; {plates.ASK_NUMBERING}")
        for name, *both in zip(
            sheet.samples, sources, roster.wells if roster else (), strict=False
        ):
            if len({re.sub(r".*:|(?<=\D)0", "", place).upper() for place in both}) > 1:
                raise UsageError(
                    f"sample {name} is in {both[0]} by the design, but in {both[1]} by the roster; "
                    "correct one, or pass --roster-column HEADING=ignore"
                )
    return sources


def _write_next_round(
    report: cgt.io.Report,
    sheet: cgt.io.Sheet,
    path: Path,
    tests: int | None,
    max_pool_size: int | None,
    bench: Bench,
    fresh_plate: bool,
) -> None:
    """Write the ``sheet`` with pools added for those of its samples that need a retest.

    The report may go on with people who gave no sample.
    """
    from cgt_jax.experiments.forecast import pools_for
    from cgt_jax.io import plates
    from cgt_jax.io.ids import on_plate
    from cgt_jax.io.report import triages_of
    from cgt_jax.io.run import named_like, record, with_rounds

    (triage,) = triages_of(report)
    suspects = triage.retest[: len(sheet.samples)]
    chances = triage.probabilities[: len(sheet.samples)]
    if not suspects.any() and np.minimum(chances, 1 - chances).max() <= _CERTAIN:
        say("next round: no call is in doubt, so no sheet was written")
        return
    cap = max_pool_size or max(1, int(sheet.design.pool_sizes.max()))
    pools = pools_for(suspects, chances, tests, cap)
    longer = sheet.extended(cgt.Design.from_pools(pools, len(sheet.samples))) if pools else sheet
    places = sheet.places
    sources = _sources(sheet, report.roster, bench)
    numbered = plates.are_numbers(sources) or plates.are_numbers(places.pools)
    if bench.pick_list is None and (numbered or not (sources and places.pools)):
        if places.pools:
            reason = plates.ASK_NUMBERING if numbered else "it does not say where the samples are"
            say(f"warning: the design's wells are not kept, so give results by pool; {reason}")
        deliver_table(with_rounds(output_of(longer), longer, "pool"), path, longer.pools)
    else:
        known = places._replace(samples=sources)
        if fresh_plate and not known.pools:  # the first round is where ``cgt design`` puts it
            first_wells = (
                replace(bench, robot=None, pick_list=None).lay_out(sheet, known).pool_wells
            )
            known = known._replace(pools=[on_plate(x.plate, x.name) for x in first_wells])
        picks = named_like(bench.lay_out(longer, known, fresh_plate), sheet)
        longer = picks.sheet
        added = picks.pool_wells[len(sheet.pools) :]
        if pools:
            bench.write(picks, len(sheet.pools), known)
        deliver_table(record(picks, sheet), path, longer.pools)
        if added:
            ends = (f"{well.name} of {well.plate}" for well in (added[0], added[-1]))
            say(f"the new pools go in wells {' to '.join(ends)}")
        if len({well.plate for well in picks.pool_wells}) > 1:
            say(
                "the pools are on several plates, so results by well need a column of plates, or "
                "one file for each round's one plate, in their order"
            )
    if not pools:
        if bench.pick_list is not None:
            say(f"warning: {bench.pick_list} was not written, as there is nothing to transfer")
        say("next round: nobody is listed for a retest, so there is no new pool; see --doubt")
        return
    largest = max(map(len, pools))
    sizes = "each of one sample" if largest == 1 else f"of up to {largest} samples"
    first, last = longer.pools[len(sheet.pools)], longer.pools[-1]
    say(f"next round: test pools {first} to {last}, {sizes}; then decode all rounds")
    if len(pools) < suspects.sum():
        left_out = sorted(set(np.flatnonzero(suspects).tolist()).difference(*pools))
        names = some([sheet.samples[i] for i in left_out])
        say(
            f"warning: telling all suspects apart takes {suspects.sum()} tests, so a further round "
            "may be needed" + f"; sample {names} got no test" * bool(left_out)
        )
