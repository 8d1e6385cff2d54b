"""``cgt today``."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cgt_jax.cli import options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, say
from cgt_jax.cli.contacts import ContactFile, with_contacts
from cgt_jax.cli.gathering import gathering
from cgt_jax.cli.network import Network, Population
from cgt_jax.cli.programme import Test
from cgt_jax.cli.reading import Reading, with_reading

if TYPE_CHECKING:
    import cgt_jax as cgt
    from cgt_jax.io.tables.output import Output


@with_reading("group", "roster_column", "roster_worksheet", "well_numbers")
@with_bench
@with_contacts
@gathering("test", Test)
@gathering("network", Network)
def command(
    network: Network,
    contact_file: ContactFile,
    test: Test,
    bench: Bench,
    reading: Reading,
    history: Annotated[Path, options.file("All results so far: date, pool, sample and result.")],
    pools: Annotated[int, typer.Option(min=1, help="Today's pools. Retests are extra.")],
    pool_size: Annotated[int, typer.Option(min=1, help="The most people in each.")],
    date: Annotated[str | None, typer.Option(help="As in 2027-03-02 [this computer's].")] = None,
    out: options.Out = None,
    risk: Annotated[Path | None, options.file("Write each person's probability here.")] = None,
) -> None:
    """Choose today's pools from a programme's history, and say who may be infected now."""
    import cgt_jax as cgt
    from cgt_jax.io.errors import some
    from cgt_jax.io.lab.plates import Places, size_of
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.io.tables.output import output_of

    check_outputs(
        (out, risk, bench.pick_list), (history, network.roster, contact_file.contacts), xlsx=True
    )
    bench.chosen_robot()
    population = network.build(reading, contact_file)
    people, roster = population.people, population.roster
    cutoff = {} if test.ct_cutoff is None else {"ct_cutoff": test.ct_cutoff}
    past = cgt.io.read_history(history, people, **cutoff)
    homes = population.homes or cgt.Community.from_sizes([1] * len(people))
    policy = cgt.screening.Targeted(homes, pools, pool_size, model=population.epidemic)
    date = date or datetime.date.today().isoformat()
    advice = cgt.screening.today(policy, past, date, test.assay(), test.isolation)

    if risk is not None:
        deliver_table(_risks(advice, population), risk, people)
    for label, flags in (("in isolation", advice.isolated), ("retest alone", advice.retests)):
        names = [name for name, flag in zip(people, flags, strict=True) if flag]
        say(f"{label}: {some(names, 50) or 'nobody'}")
    if (sheet := advice.sheet) is None:
        say(f"warning: nobody is left to test on {date}, so no sheet was written")
        return
    if bench.pick_list is not None:
        wells = dict(zip(people, roster.wells if roster else (), strict=False))
        numbered_on = size_of(reading.well_numbers) if reading.well_numbers else None
        sources = [wells[name] for name in sheet.samples] if wells else []
        bench.write(bench.lay_out(sheet, Places(sources, source_plate=numbered_on)))
        if not wells:
            say("no wells were given for the samples, so lay them out in order down the columns")
    deliver_table(output_of(sheet), out, sheet.samples)
    say(
        f"{date}: test {len(sheet.samples)} people in {len(sheet.pools)} pools; the model expects "
        f"{advice.probabilities[~advice.isolated].sum():.1f} infected among those not in isolation"
    )


def _risks(advice: cgt.screening.Today, population: Population) -> Output:
    import numpy as np

    from cgt_jax.io.tables.output import Output

    chosen = np.isin(population.people, advice.sheet.samples if advice.sheet else [])
    actions = np.select(
        [advice.isolated, advice.retests, chosen], ["isolated", "retest", "pooled"], ""
    )
    columns = population.people, advice.probabilities.tolist(), actions.tolist()
    return Output(("sample", "probability", "today"), [*zip(*columns, strict=True)])
