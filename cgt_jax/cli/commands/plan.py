"""``cgt plan``."""

from __future__ import annotations

from typing import Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import assay, options
from cgt_jax.cli.console import markdown_table, percent, progress_bar
from cgt_jax.cli.people import People, before_testing, gather
from cgt_jax.cli.reading import Reading


@before_testing
def command(
    people: People,
    rates: options.Rates,
    ct: assay.CtOptions,
    reading: Reading,
    budget: Annotated[int | None, typer.Option(min=1, help="Tests to spend.")] = None,
    target_error: Annotated[float | None, options.rate("Share of wrong calls to allow.")] = None,
    max_rounds: Annotated[
        int | None, typer.Option("--max-rounds", "--rounds", min=1, help="The most rounds.")
    ] = None,
) -> None:
    """Find the best way to test for a budget or a target error, by simulation."""
    import cgt_jax as cgt
    from cgt_jax.experiments.spec.catalogue import label

    ids, community, _ = gather(people, reading)
    prior, noise = rates.build(len(ids), community, ct.for_planning(reading.ct_cutoff))
    if (budget is None) == (target_error is None):
        raise UsageError("give either --budget or --target-error")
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
