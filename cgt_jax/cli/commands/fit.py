"""``cgt fit``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import deliver, say, say_all
from cgt_jax.cli.reading import Reading, with_reading

if TYPE_CHECKING:
    import cgt_jax as cgt


@with_reading()
def command(
    reading: Reading,
    statuses: Annotated[
        Path | None, options.file("Known statuses, by sample or as counts.")
    ] = None,
    design: Annotated[Path | None, options.file("Which samples are in which pools.")] = None,
    results: Annotated[
        list[Path] | None, options.file("Pooled results: the more runs the better.")
    ] = None,
    roster: options.Roster = None,
    fit_noise: Annotated[
        bool, typer.Option("--fit-noise", help="Fit sensitivity and specificity too.")
    ] = False,
    sensitivity: options.Sensitivity = None,
    specificity: options.Specificity = None,
    out: options.Out = None,
) -> None:
    """Fit infection rates to known statuses or to pooled results, for cgt decode --model."""
    import cgt_jax as cgt
    from cgt_jax.io.stored.fits import fit_to_json
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.models.catalogue import first_guess

    check_outputs((out,), (statuses, design, *(results or ()), roster))
    pooled = (design, results or None, roster, sensitivity, specificity, fit_noise or None)
    if statuses is not None and all(option is None for option in pooled):
        community, infected = cgt.io.read_statuses(statuses, groups=reading.group)
        fit = cgt.learn.fit_statuses(first_guess(community), infected)
    elif statuses is None and design is not None and results:
        sheet, outcomes, people = reading.read(design, results, roster)
        fit = cgt.learn.fit_results(
            sheet.design,
            outcomes.positive,
            first_guess(people.community if people else len(sheet.samples)),
            options.build_noise(
                sensitivity, specificity, "starting from" if fit_noise else "assuming"
            ),
            fit_noise=fit_noise,
            mask=outcomes.mask,
        )
    else:
        raise UsageError("give either --statuses alone, or --design and --results")
    say_all("", (_describe(fit, name) for name in fit.rates))
    if fit.log_likelihood is not None:
        say(f"log-likelihood {fit.log_likelihood:.3f}")
    deliver(fit_to_json(fit), out)


def _describe(fit: cgt.learn.Fit, name: str) -> str:
    rate, (low, high) = fit.rates[name], fit.intervals[name]
    if name in fit.unidentified:
        return f"{name} = {rate:#.4g} (not identified)"
    shown = "0" if low == 0 and rate < 1e-6 else f"{rate:#.4g}"
    return f"{name} = {shown} (95% interval {low:.3g} to {high:.3g})"
