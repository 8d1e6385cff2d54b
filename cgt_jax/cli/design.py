"""``cgt design`` and ``cgt plan``, which run before any test."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, markdown_table, percent, progress_bar, say
from cgt_jax.cli.contacts import ContactFile, with_contacts
from cgt_jax.cli.reading import (
    MOST_POOLS_EACH,
    PeopleOptions,
    ReadingOptions,
    before_testing,
    gather,
)
from cgt_jax.tables.files import check_outputs
from cgt_jax.tables.output import Output, output_of

if TYPE_CHECKING:
    from cgt_jax.adaptive.classic import Members


# The sheet hardly depends on the rates, so it can be made before they are known.
_TYPICAL_Q, _TYPICAL_P = 0.02, 0.5


@before_testing
@with_bench
@with_contacts
def design(
    people: PeopleOptions,
    rates: options.RateOptions,
    ct: options.CtOptions,
    reading: ReadingOptions,
    bench: Bench,
    contact_file: ContactFile,
    tests: Annotated[int | None, options.count("The number of pools.")] = None,
    encoder: Annotated[
        str | None,
        typer.Option(
            help="households, partition, optimized, a name as in sweeps, or module:name "
            "[doubly-regular; partition for --contacts without --tests]."
        ),
    ] = None,
    weight: Annotated[int | None, options.count("Pools for each sample.", MOST_POOLS_EACH)] = None,
    out: options.Out = None,
    roster_out: Annotated[Path | None, options.file("With --sizes, write their roster.")] = None,
    plate_map: Annotated[Path | None, options.file("Draw the plates: .pdf, .png or .svg.")] = None,
) -> None:
    """Write a pooling sheet, and print the error rates to expect of it."""
    import jax

    from cgt_jax.encoders.greedy import indistinguishable
    from cgt_jax.encoders.search import Limits
    from cgt_jax.experiments.forecast import forecast, forecast_with_retests, make_design
    from cgt_jax.experiments.schema import check_size
    from cgt_jax.experiments.workers import search_in
    from cgt_jax.io.sheet import describe_indistinguishable

    outputs = out, roster_out, bench.pick_list, plate_map
    check_outputs(outputs, (people.roster, rates.model, contact_file.contacts), xlsx=True)
    bench.chosen_robot()
    if roster_out is not None and people.sizes is None:
        raise UsageError("--roster-out writes the roster of --sizes, which is not given")
    only_contacts = contact_file.contacts and not (people.roster or people.sizes or people.samples)
    ids, community, wells = ((), None, ()) if only_contacts else gather(people, reading)
    ct, rates = ct.for_planning(reading.ct_cutoff), replace(rates, may_miss=True)
    given = rates.q, rates.p, rates.prevalence, rates.model
    prior: cgt.Model
    if (contacts := contact_file.read(ids or None)) is not None:
        ids = contacts.people
        prior = contact_file.model(contacts, ids, community, rates)
        noise = rates.assay(ct)
        encoder = encoder or (None if tests else "partition")
    else:
        if community is not None and all(option is None for option in given):
            say("warning: no --q and --p were given, so the forecast is for typical ones")
            rates = replace(rates, q=[_TYPICAL_Q], p=[_TYPICAL_P])
        prior, noise = rates.build(len(ids), community, ct)
    limits = Limits(people.max_pool_size, people.max_pools_per_sample)
    seed, roster = people.seed, people.roster
    pools = None
    if encoder == "households":
        pools = _household_pools(community, len(ids), people.max_pool_size, tests, weight)
        design = cgt.Design.from_pairs(pools, np.arange(len(ids)), int(pools.max()) + 1, len(ids))
    elif encoder == "partition":
        if people.max_pool_size is None or tests is not None or weight is not None:
            raise UsageError(
                "--encoder partition needs --max-pool-size, and takes no --tests or --weight"
            )
        design = cgt.encoders.partition(jax.random.key(seed), prior, people.max_pool_size)
        of_pairs, members = design.pairs()
        pools = of_pairs[np.argsort(members)]
    elif tests is None:
        raise UsageError("give --tests, or --encoder households, which takes as many as it needs")
    else:
        check_size(len(ids), tests, weight)
        with search_in(Path.cwd(), *([roster.parent] if roster else [])):
            name = encoder or "doubly-regular"
            design = make_design(prior, tests, limits, name, weight, seed, noise)
    sheet = cgt.io.Sheet.of(design, ids)
    if bench.pick_list is not None or plate_map is not None:
        picks = bench.first_round(sheet, wells, reading.well_numbers)
        if plate_map is not None:
            cgt.plots.plate_map(picks, plate_map)
            say(f"wrote {plate_map}")
        most = [picks.volume * int(x.max()) for x in (design.member_degrees, design.pool_sizes)]
        say(
            f"in the pick list's unit of volume, a sample gives up to {most[0]:g} and a pool holds "
            f"up to {most[1]:g}"
        )
    deliver_table(output_of(sheet), out, ids)
    if pools is None and (groups := indistinguishable(design)):
        say(
            f"warning: {describe_indistinguishable(sheet, groups)}; more tests or more pools a "
            "sample would"
        )
    if roster_out is not None and community is not None:
        families = (community.labels + 1).tolist()
        deliver_table(Output(("sample", "family"), [*zip(ids, families, strict=True)]), roster_out)
    most_pools = int(design.member_degrees.max())
    per_sample = "one pool" if most_pools == 1 else f"up to {most_pools} pools"
    say(
        f"{len(ids)} samples in {int((design.pool_sizes > 0).sum())} pools of up to "
        f"{design.pool_sizes.max()}, with {per_sample} a sample"
    )
    if unused := design.n_tests - int((design.pool_sizes > 0).sum()):
        say(f"{unused} of the {tests} tests would be empty, and are left out; see --weight")
    if pools is None:
        row = forecast(sheet.design, prior, noise, seed)
    else:
        row = forecast_with_retests(pools, prior, noise, seed)
        say(
            f"each sample of a positive pool is then tested alone: expect "
            f"{row['mean_tests'] - design.n_tests:.1f} retests, or {row['mean_tests']:.1f} tests "
            "in all; the rates below are for both rounds"
        )
    say(f"expected error rates, from {row['trials']:,} simulated runs, with 95% intervals:")
    say(f"  infected samples missed: {percent(row, 'false_negative_rate')}")
    say(f"  healthy samples flagged: {percent(row, 'false_positive_rate')}")
    say(f"  runs with every call right: {percent(row, 'exact_recovery_rate')}")
    if encoder is None:
        say("--encoder optimized builds the sheet from the rates, and usually makes fewer errors")


def _household_pools(
    community: cgt.Community | cgt.Groups | None,
    n: int,
    size: int | None,
    tests: int | None,
    weight: int | None,
) -> Members:
    """Each member's pool."""
    from cgt_jax.experiments.forecast import fewest_pools, households_of

    if size is None:
        raise UsageError("--encoder households needs --max-pool-size")
    if weight not in (None, 1):
        raise UsageError("households puts each sample in one pool, so takes no --weight")
    households = households_of(community, n)
    pools = fewest_pools(households, size)
    if tests is not None and tests <= pools.max():
        raise UsageError(
            f"whole households need {pools.max() + 1} pools of {size}, but --tests is {tests}"
        )
    if split := int((np.bincount(households) > size).sum()):
        say(f"warning: {split} of the households exceed {size} samples, so are split over pools")
    return pools


@before_testing
def plan(
    people: PeopleOptions,
    rates: options.RateOptions,
    ct: options.CtOptions,
    reading: ReadingOptions,
    budget: Annotated[int | None, options.count("Tests to spend.")] = None,
    target_error: Annotated[float | None, options.rate("Share of wrong calls to allow.")] = None,
    max_rounds: Annotated[
        int | None,
        typer.Option(
            "--max-rounds", "--rounds", min=1, max=MOST_POOLS_EACH, help="The most rounds."
        ),
    ] = None,
) -> None:
    """Find the best way to test for a budget or a target error, by simulation."""
    from cgt_jax.experiments.catalogue import label
    from cgt_jax.experiments.schema import check_size

    ids, community, _ = gather(people, reading)
    prior, noise = rates.build(len(ids), community, ct.for_planning(reading.ct_cutoff))
    if (budget is None) == (target_error is None):
        raise UsageError("give either --budget or --target-error")
    check_size(len(ids), budget or 1, None)
    with progress_bar("simulations") as progress:
        rows = cgt.experiments.plan(
            prior,
            noise,
            budget=budget,
            target_error=target_error,
            max_pool_size=people.max_pool_size,
            max_pools_per_sample=people.max_pools_per_sample,
            max_rounds=max_rounds,
            seed=people.seed,
            progress=progress,
        )
    table = [
        {
            "": row["role"],
            "method": f"{row['method']} {label(row['settings'])}".strip(),
            "tests": f"{row['mean_tests']:.1f}",
            "rounds": f"{row['mean_rounds']:.1f}",
            "wrong calls (95% interval)": percent(row, "error_rate"),
            "infected missed": percent(row, "false_negative_rate"),
            "meets goal": ("yes" if row["meets_goal"] else "no") + "?" * (not row["conclusive"]),
        }
        for row in rows
    ]
    print(markdown_table(table))
    if not all(row["conclusive"] for row in rows):
        print(
            "\n? The trials were too few to be sure of the target, which lies within the interval. "
            "A sweep with more trials can settle it."
        )
    if (bound := rows[0]["lower_bound"]) is not None:
        print(f"\nLower bound for no errors with perfect tests: {bound:.1f} tests on average.")
    flags = "".join(f" --{name} {value}" for name, value in rows[0]["settings"].items())
    flags = f"--encoder {rows[0]['method']}{flags}"
    print(
        f"For the one-round sheet, give cgt design the same people, rates and limits, and {flags}"
    )
