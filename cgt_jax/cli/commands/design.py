"""``cgt design``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import assay, options
from cgt_jax.cli.console import deliver_table, percent, say
from cgt_jax.cli.people import People, before_testing, gather
from cgt_jax.cli.reading import Reading

# The sheet hardly depends on the rates, so it can be made before they are known.
_TYPICAL_Q, _TYPICAL_P = 0.02, 0.5


@before_testing
def command(
    people: People,
    rates: options.Rates,
    ct: assay.CtOptions,
    reading: Reading,
    tests: Annotated[int, typer.Option(min=1, max=5_000_000, help="The number of pools.")],
    encoder: Annotated[
        str | None,
        typer.Option(help="optimized, another name as in sweeps, or module:name [doubly-regular]."),
    ] = None,
    weight: Annotated[int | None, typer.Option(min=1, help="Pools for each sample.")] = None,
    out: options.Out = None,
    roster_out: Annotated[Path | None, options.file("With --sizes, write their roster.")] = None,
    pick_list: Annotated[Path | None, options.file("Write the transfers, well to well.")] = None,
    plate_map: Annotated[Path | None, options.file("Draw the plates: .pdf, .png or .svg.")] = None,
    plate: Annotated[int, typer.Option(metavar="96|384", help="Wells of a plate of pools.")] = 96,
    source_plate: Annotated[int, typer.Option(metavar="96|384", help="Likewise, of samples.")] = 96,
    volume: Annotated[float, typer.Option(help="Of each transfer, in your own unit.")] = 50,
    control_wells: Annotated[int, typer.Option(min=0, help="Left free on a plate of pools.")] = 2,
) -> None:
    """Write a pooling sheet, and print the error rates to expect of it."""
    import cgt_jax as cgt
    from cgt_jax.encoders.distinct import twins
    from cgt_jax.encoders.limits import Limits
    from cgt_jax.experiments.run.user_modules import search_in
    from cgt_jax.io.lab.sheet import describe_twins
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.io.tables.output import Output, output_of
    from cgt_jax.planner.forecast import forecast, make_design

    check_outputs((out, roster_out, pick_list, plate_map), (people.roster, rates.model), xlsx=True)
    if roster_out is not None and people.sizes is None:
        raise UsageError("--roster-out writes the roster of --sizes, which is not given")
    ids, community, wells = gather(people, reading)
    given = rates.q, rates.p, rates.prevalence, rates.model
    if community is not None and all(option is None for option in given):
        say("warning: no --q and --p were given, so the forecast is for typical ones")
        rates = replace(rates, q=[_TYPICAL_Q], p=[_TYPICAL_P])
    prior, noise = rates.build(len(ids), community, ct.for_planning(reading.ct_cutoff))
    limits = Limits(people.max_pool_size, people.max_pools_per_sample)
    seed, roster = people.seed, people.roster
    with search_in(Path.cwd(), *([roster.parent] if roster else [])):
        design = make_design(prior, tests, limits, encoder or "doubly-regular", weight, seed, noise)
    sheet = cgt.io.Sheet.of(design, ids)
    deliver_table(output_of(sheet), out, ids)
    if pick_list is not None or plate_map is not None:
        picks = cgt.io.PickList(sheet, volume, plate, source_plate, control_wells, wells)
        if pick_list is not None:
            deliver_table(output_of(picks), pick_list)
        if plate_map is not None:
            cgt.plots.plate_map(picks, plate_map)
            say(f"wrote {plate_map}")
        most = volume * int(design.member_degrees.max()), volume * int(design.pool_sizes.max())
        say(f"in volume, a sample gives up to {most[0]:g} and a pool holds up to {most[1]:g}")
    if groups := twins(design):
        say(f"warning: {describe_twins(sheet, groups)}; more tests or more pools a sample would")
    if roster_out is not None:
        families = (community.labels + 1).tolist()
        deliver_table(Output(("sample", "family"), [*zip(ids, families, strict=True)]), roster_out)
    say(
        f"{len(ids)} samples in {int((design.pool_sizes > 0).sum())} pools of up to "
        f"{design.pool_sizes.max()}, with up to {design.member_degrees.max()} pools a sample"
    )
    if unused := tests - int((design.pool_sizes > 0).sum()):
        say(f"{unused} of the {tests} tests would be empty, and are left out; see --weight")
    row = forecast(design, prior, noise, seed)
    say(f"expected error rates, from {row['trials']:,} simulated runs, with 95% intervals:")
    say(f"  infected samples missed: {percent(row, 'false_negative_rate')}")
    say(f"  healthy samples flagged: {percent(row, 'false_positive_rate')}")
    say(f"  runs with every call right: {percent(row, 'exact_recovery_rate')}")
    if encoder is None:
        say("--encoder optimized builds the sheet from the rates, and usually makes fewer errors")
