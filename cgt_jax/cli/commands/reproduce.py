"""``cgt reproduce``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.console import markdown_table, progress_bar, say

_NAMES = "tests, error-vs-p, error-vs-tests, noisy, asymmetric, representatives, any-fp"
_RUN_BY_RUN = "error-vs-p", "error-vs-tests", "noisy"  # each run has its own design, which is slow


def command(
    experiments: Annotated[list[str] | None, typer.Argument(help=f"Of {_NAMES} [all].")] = None,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("reproduction"),
    trials: Annotated[
        int | None, typer.Option(min=2, help="For each point [2048; 512 in one round].")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few points, and 128 trials.")] = False,
) -> None:
    """Run the paper's experiments, and write their tables, figures and a check of its claims."""
    from cgt_jax.experiments.spec.catalogue import suggest
    from cgt_jax.io import write_rows
    from cgt_jax.paper import EXPERIMENTS, claims
    from cgt_jax.paper.setup import Effort
    from cgt_jax.plots import paper, style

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
        style.save(paper.figure(name, results[name]), out / f"{name}.png")
        say(f"wrote {out / name}.csv and .png")
    if compared := claims.compare(results):
        write_rows(
            out / ("claims.csv" if not experiments else f"claims-{'-'.join(results)}.csv"), compared
        )
        print(markdown_table(compared))
