"""``cgt sweep``, ``cgt plot`` and ``cgt reproduce``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import deliver, markdown_table, progress_bar, say
from cgt_jax.tables.files import check_output, keeping_copies

_NAMES = "tests, error-vs-p, error-vs-tests, noisy, asymmetric, representatives, any-fp"
_RUN_BY_RUN = "error-vs-p", "error-vs-tests", "noisy"  # each run has its own design, which is slow


def sweep(
    file: Annotated[Path, typer.Argument(help="The sweep, in TOML.")],
    out: options.Out = None,
    journal: Annotated[Path | None, options.file("Finished chunks [OUT.journal].")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
) -> None:
    """Simulate a grid of settings. Run it again to resume or to extend it."""
    from cgt_jax.experiments.files import read_sweep, rows_to_csv
    from cgt_jax.experiments.workers import search_in

    if out is not None:
        journal = journal or out.with_name(f"{out.name}.journal")
        check_output(out, (file, journal))
    spec = read_sweep(file)
    resumed = journal is not None and journal.exists()  # which can give the old table again
    try:
        with search_in(file.parent), progress_bar() as progress:
            rows = cgt.experiments.sweep(
                spec,
                journal=journal,
                scheduler=scheduler,
                progress=progress,
            )
    except KeyboardInterrupt:
        say("interrupted" + ("; run the same command to go on" if journal else ""))
        raise typer.Exit(130) from None
    with keeping_copies(None if resumed else say):
        deliver(rows_to_csv(rows), out)


def plot(
    file: Annotated[Path, typer.Argument(help="The results of a sweep.")],
    out: Annotated[Path | None, options.file("A .png, .pdf or .svg [FILE with .png].")] = None,
    x: Annotated[str | None, typer.Option(help="The axis [the one with most values].")] = None,
    y: Annotated[str, typer.Option(help="The metric.")] = "error_rate",
    log: Annotated[bool, typer.Option("--log", help="Put the metric on a log scale.")] = False,
    log_x: Annotated[bool, typer.Option("--log-x", help="Put the axis on a log scale.")] = False,
    colour: Annotated[
        str | None, typer.Option("--colour", "--color", help="The key to show by colour.")
    ] = None,
    line: Annotated[str | None, typer.Option(help="The key to show by marker and dashes.")] = None,
    panel: Annotated[
        str | None, typer.Option(help="The key whose values each get a panel.")
    ] = None,
) -> None:
    """Draw a metric of a sweep against one of its axes, with intervals."""
    from cgt_jax.experiments.files import read_rows
    from cgt_jax.plots.style import save

    rows = read_rows(file)
    out = out or file.with_suffix(".png")
    check_output(out, (file,))
    save(
        cgt.plots.curves(rows, x, y, log=log, log_x=log_x, colour=colour, line=line, panel=panel),
        out,
    )
    if x is not None and (absent := sum(row[x] is None for row in rows)):
        say(f"{absent} rows have no {x}, and are not drawn")
    say(f"wrote {out}")


def reproduce(
    experiments: Annotated[list[str] | None, typer.Argument(help=f"Of {_NAMES} [all].")] = None,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("reproduction"),
    trials: Annotated[
        int | None, typer.Option(min=2, max=10**6, help="For each point [2048; 512 in one round].")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few points, and 128 trials.")] = False,
) -> None:
    """Run the paper's experiments, and write their tables, figures and a check of its claims."""
    from cgt_jax.experiments.catalogue import suggest
    from cgt_jax.experiments.files import write_rows
    from cgt_jax.paper import EXPERIMENTS, claims
    from cgt_jax.paper.counts import Effort
    from cgt_jax.plots.curves import figure
    from cgt_jax.plots.style import save

    for name in experiments or ():
        if name not in EXPERIMENTS:
            raise UsageError(f"there is no experiment {name!r}; {suggest(name, EXPERIMENTS)}")
    out.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in experiments or EXPERIMENTS:
        with progress_bar() as progress:
            effort = Effort(
                trials or (128 if quick else 512 if name in _RUN_BY_RUN else 2048),
                quick,
                out / "trials.journal",
                progress,
            )
            results[name] = EXPERIMENTS[name](effort)
        write_rows(out / f"{name}.csv", results[name])
        save(figure(name, results[name]), out / f"{name}.png")
        say(f"wrote {out / name}.csv and .png")
    if compared := claims.compare(results):
        write_rows(
            out / ("claims.csv" if not experiments else f"claims-{'-'.join(results)}.csv"), compared
        )
        print(markdown_table(compared))
