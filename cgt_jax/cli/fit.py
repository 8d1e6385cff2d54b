"""``cgt fit``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import deliver, say, say_all
from cgt_jax.cli.reading import ReadingOptions, roles, with_reading
from cgt_jax.tables.files import check_outputs, csv_text

_OF_SURVEYS = (
    *("column", "ct_cutoff", "blank_ct", "undetected_ct"),
    *("negative_control", "positive_control", "group", "worksheet"),
)


@with_reading()
@options.with_ct_options
def fit(
    reading: ReadingOptions,
    ct: options.CtOptions,
    statuses: Annotated[
        Path | None, options.file("Known statuses, by sample or as counts.")
    ] = None,
    design: options.Design = None,
    results: Annotated[
        list[Path] | None, options.file("Pooled results: the more runs the better.")
    ] = None,
    roster: options.Roster = None,
    pools: Annotated[
        Path | None, options.file("Each pool's size and result, for the prevalence alone.")
    ] = None,
    firth: Annotated[bool, typer.Option("--firth", help="With --pools: Firth's estimate.")] = False,
    fit_noise: Annotated[
        bool,
        typer.Option(
            "--fit-noise", help="Fit the test too: its error rates, or the Ct mean and sd."
        ),
    ] = False,
    sensitivity: options.Sensitivity = None,
    specificity: options.Specificity = None,
    out: options.Out = None,
) -> None:
    """Fit infection rates to known statuses or to pooled results, for cgt decode --model."""
    from cgt_jax.io.stored import fit_to_json
    from cgt_jax.models.catalogue import first_guess

    check_outputs((out,), (statuses, design, *(results or ()), roster, pools))
    if ct.wanted and (pools is not None or statuses is not None):
        raise UsageError("--use-ct and --dilution are for --design and --results")
    if pools is not None and not (statuses or design or results or roster or fit_noise):
        _prevalence(pools, reading, options.build_noise(sensitivity, specificity), firth, out)
        return
    if pools is not None or firth:
        raise UsageError("--pools takes no other file and no --fit-noise, and --firth needs it")
    pooled = (design, results or None, roster, sensitivity, specificity, fit_noise or None)
    if statuses is not None and all(option is None for option in pooled):
        community, infected = cgt.io.read_statuses(statuses, groups=reading.group)
        fit = cgt.learn.fit_statuses(first_guess(community), infected)
    elif statuses is None and design is not None and results:
        sheet, outcomes, people = reading.read(design, results, roster, ct.use_ct)
        ct, readings, mask = ct.readings(outcomes, reading.ct_cutoff)
        verb = "starting from" if fit_noise else "assuming"
        accuracy = sensitivity, specificity
        fit = cgt.learn.fit_results(
            sheet.design,
            readings,
            first_guess(people.community if people else len(sheet.samples)),
            ct.build(*accuracy) if ct.wanted else options.build_noise(*accuracy, verb),
            fit_noise=fit_noise,
            mask=mask,
        )
    else:
        raise UsageError("give either --statuses alone, or --design and --results, or --pools")
    say_all("", (_describe(fit, name) for name in fit.rates))
    if fit.log_likelihood is not None:
        say(f"log-likelihood {fit.log_likelihood:.3f}")
    deliver(fit_to_json(fit), out)


def _prevalence(
    path: Path, reading: ReadingOptions, noise: cgt.Noise, firth: bool, out: Path | None
) -> None:
    """A table with a row for each group; or a model, if ``out`` is a JSON file."""
    from cgt_jax.io.results.request import Request
    from cgt_jax.io.stored import fit_to_json
    from cgt_jax.io.surveys import read_survey

    if reading != ReadingOptions(**{name: getattr(reading, name) for name in _OF_SURVEYS}):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in _OF_SURVEYS)
        raise UsageError(f"of the options for reading, --pools takes {flags}")
    request = Request(
        columns=dict.fromkeys(reading.group or (), "group") | roles(reading.column),
        negative_controls=reading.negative_control or (),
        positive_controls=reading.positive_control or (),
        ct_cutoff=reading.ct_cutoff,
        undetected_ct=reading.undetected_ct,
        blank_ct=reading.blank_ct,
    )
    survey = read_survey(path, request, reading.worksheet)
    say(f"read {survey.reading}")
    say_all("assuming: ", request.notes)
    rows = []
    for key, (sizes, positive, pools) in survey.groups.items():
        fit = cgt.learn.fit_pools(sizes, positive, pools, noise, firth=firth)
        if positive.sum() == pools.sum():
            say(f"warning: all pools of {' '.join(key) or path} are positive; use the lower limit")
        estimates = (
            float(f"{x:.7g}") for x in (fit.rates["prevalence"], *fit.intervals["prevalence"])
        )
        rows.append((*key, pools.sum(), positive.sum(), sizes @ pools, *estimates))
    if out is None or out.suffix.lower() != ".json":
        header = "pools", "positive", "samples", "prevalence", "prevalence_low", "prevalence_high"
        deliver(csv_text((*survey.kinds, *header), rows), out)
    elif len(rows) > 1:
        raise UsageError(
            "a model holds one prevalence, but there are several groups; name a .csv file"
        )
    else:
        say(_describe(fit, "prevalence"))
        deliver(fit_to_json(fit), out)


def _describe(fit: cgt.learn.Fit, name: str) -> str:
    rate = fit.rates[name]
    low, high = fit.intervals[name]
    if name in fit.unidentified:
        return f"{name} = {rate:#.4g} (not identified)"
    shown = "0" if low == 0 and rate < 1e-6 else f"{rate:#.4g}"
    return f"{name} = {shown} (95% interval {low:.3g} to {high:.3g})"
