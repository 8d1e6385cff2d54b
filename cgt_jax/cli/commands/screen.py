"""``cgt screen``."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import deliver_table, markdown_table, progress_bar, say
from cgt_jax.cli.gathering import gathering
from cgt_jax.cli.network import Network
from cgt_jax.cli.people import Seed
from cgt_jax.cli.reading import Reading, with_reading

if TYPE_CHECKING:
    import cgt_jax as cgt
    from cgt_jax.screening.summary import Estimate

_POLICIES = "random", "households", "targeted"
_CT_LIMIT, _CT_NOISE = 35.4, 0.04
_NO_PCR = "It replaces the PCR by a yes-or-no test that responds to any load."

Several = list[str] | None


def _several(description: str) -> object:
    return typer.Option(help=f"{description} Separate several by commas.", metavar="LIST")


class _Case(NamedTuple):
    policy: str
    every: int | None = None
    pool_size: int | None = None


@with_reading("group", "roster_column", "roster_worksheet")
@gathering("network", Network)
def command(
    network: Network,
    reading: Reading,
    every: Annotated[Several, _several("Days between a person's tests [3,7].")] = None,
    pool_size: Annotated[Several, _several("People in a pool; 1 tests each alone [10].")] = None,
    policy: Annotated[Several, _several(f"Of {', '.join(_POLICIES)} [all that apply].")] = None,
    days: Annotated[int, typer.Option(min=1, help="The length of the programme.")] = 100,
    isolation: Annotated[
        int, typer.Option(min=0, help="Days that a positive person is away.")
    ] = 14,
    delay: Annotated[int, typer.Option(min=0, help="Days until a result arrives.")] = 0,
    sensitivity: Annotated[
        float | None, options.rate(f"Chance that an infected pool reads positive. {_NO_PCR}")
    ] = None,
    specificity: Annotated[
        float | None, options.rate(f"Chance that a clean pool reads negative. {_NO_PCR}")
    ] = None,
    ct_cutoff: Annotated[
        float | None, typer.Option(help=f"The highest Ct that is positive [{_CT_LIMIT}].")
    ] = None,
    runs: Annotated[int, typer.Option(min=2, help="Simulations of each policy.")] = 256,
    seed: Seed = 0,
    out: Annotated[Path | None, options.file("Also write the table here.")] = None,
    plot: Annotated[
        Path | None, options.file("Draw infections against tests, and by day: PNG, PDF or SVG.")
    ] = None,
) -> None:
    """Compare ways to test the same people for months, by simulating an epidemic among them."""
    import jax

    import cgt_jax as cgt
    from cgt_jax.io.tables.files import check_outputs
    from cgt_jax.plots.style import check_format

    check_outputs([out, plot], [network.roster, network.contacts], xlsx=True)
    if plot is not None:
        check_format(plot)
    gaps, sizes = (
        _numbers("--every", every or ["3,7"]),
        _numbers("--pool-size", pool_size or ["10"]),
    )
    epidemic, homes = network.build(reading)
    assay = _assay(ct_cutoff, sensitivity, specificity)
    cases = [_Case("none"), *_cases(_policies(policy, homes), gaps, sizes)]
    _warn_of_small_shares(epidemic.n_people, gaps, sizes)

    outcomes = {}
    with progress_bar("policies") as progress:
        for done, case in enumerate(cases):
            if progress is not None:
                progress(done, len(cases))
            outcomes[case] = jax.device_get(
                cgt.screening.run(
                    jax.random.key(seed),
                    epidemic,
                    _policy(case, epidemic, homes),
                    assay,
                    days=days,
                    runs=runs,
                    isolation=isolation,
                    delay=delay,
                )
            )
    _report(outcomes, out)
    print(
        f"\nTotals over {days} days: the mean of {runs} runs, ± its 95% interval. Days of "
        f"isolation: {isolation}. Days until a result: {delay}.\nThese are a model's results, "
        "not a forecast. The intervals cover chance, and not errors in the assumed rates."
    )
    if plot is not None:
        _draw(outcomes, plot)


def _listed(values: Sequence[str]) -> list[str]:
    return [*dict.fromkeys(word.strip().casefold() for x in values for word in x.split(","))]


def _numbers(flag: str, values: Sequence[str]) -> list[int]:
    for word in _listed(values):
        if not (word.isdecimal() and 0 < int(word) <= 10_000):
            raise UsageError(f"{flag} takes whole numbers from 1 to 10000, as in 2,5; got {word!r}")
    return sorted({int(word) for word in _listed(values)})


def _policies(given: Several, homes: cgt.Community | None) -> list[str]:
    if not given:
        return [name for name in _POLICIES if homes is not None or name != "households"]
    for name in _listed(given):
        if name not in _POLICIES:
            raise UsageError(f"--policy takes {', '.join(_POLICIES)}; got {name!r}")
        if name == "households" and homes is None:
            raise UsageError("--policy households needs --roster")
    return _listed(given)


def _cases(policies: Sequence[str], gaps: Sequence[int], sizes: Sequence[int]) -> list[_Case]:
    if "targeted" in policies:
        say(
            "assuming: the targeted policy knows all contacts and their hazards, and samples as "
            "many people a day as a rota"
        )
    return [_Case(name, gap, size) for name, size, gap in itertools.product(policies, sizes, gaps)]


def _warn_of_small_shares(people: int, gaps: Sequence[int], sizes: Sequence[int]) -> None:
    for gap in gaps:
        if (share := math.ceil(people / gap)) < max(sizes):
            say(f"warning: --every {gap} samples about {share} a day, so pools are no larger")


def _policy(
    case: _Case, epidemic: cgt.screening.Epidemic, homes: cgt.Community | None
) -> cgt.screening.Policy | None:
    import cgt_jax as cgt

    if case.every is None or case.pool_size is None:
        return None
    if case.policy == "targeted":
        # Full pools would sample more people than the rota does, and on a small roster far more.
        share = math.ceil(epidemic.n_people / case.every)
        pools = math.ceil(share / case.pool_size)
        homes = homes or cgt.Community.from_sizes([1] * epidemic.n_people)
        return cgt.screening.Targeted(homes, pools, math.ceil(share / pools), model=epidemic)
    pooled = homes if case.policy == "households" else None
    return cgt.screening.Rota(case.every, cgt.adaptive.Dorfman(case.pool_size, community=pooled))


def _assay(cutoff: float | None, sensitivity: float | None, specificity: float | None) -> cgt.Assay:
    import cgt_jax as cgt

    if sensitivity is None and specificity is None:
        limit = _CT_LIMIT if cutoff is None else cutoff
        assay = cgt.CtAssay(noise=_CT_NOISE, limit=limit, failure=0.0)
        say(
            "assuming: the default course of load, and a PCR that detects a pool whose Ct is at "
            f"most {limit:g} (--ct-cutoff)"
        )
        return assay
    if cutoff is not None:
        raise UsageError("--ct-cutoff is for PCR, so leave out --sensitivity and --specificity")
    say(
        "warning: with --sensitivity or --specificity, the test responds to any load, from the day "
        "after infection and however diluted. That flatters screening, so do not compare these "
        "results with those of the default PCR"
    )
    return options.build_noise(sensitivity, specificity)


def _report(outcomes: dict[_Case, cgt.screening.Outcome], out: Path | None) -> None:
    from cgt_jax.io.tables.output import Output
    from cgt_jax.screening.summary import total

    untested = outcomes[_Case("none")].infections
    totals: dict[_Case, dict[str, Estimate]] = {
        case: {
            "infections": total(outcome.infections),
            "prevented": total(untested - outcome.infections),  # run by run, as they share luck
            "tests": total(outcome.tests),
            "isolation_days": total(outcome.isolated),
        }
        for case, outcome in outcomes.items()
    }
    rows = [
        {name.replace("_", " "): x or "" for name, x in (case._asdict() | estimates).items()}
        for case, estimates in totals.items()
    ]
    print(markdown_table(rows))
    if out is not None:
        names = [name + end for name in totals[_Case("none")] for end in ("", "_low", "_high")]
        cells = [
            [*case, *(x.mean + side * x.margin for x in estimates.values() for side in (0, -1, 1))]
            for case, estimates in totals.items()
        ]
        deliver_table(Output([*_Case._fields, *names], cells), out)


def _draw(outcomes: dict[_Case, cgt.screening.Outcome], path: Path) -> None:
    import cgt_jax as cgt
    from cgt_jax.plots.style import save

    curves: dict[str, dict[str, cgt.screening.Outcome]] = {}
    for (policy, every, pool_size), outcome in outcomes.items():
        name = "no testing" if every is None else f"{policy}, pools of {pool_size}"
        setting = {None: "", 1: "daily"}.get(every, f"every {every} days")
        curves.setdefault(name, {})[setting] = outcome
    save(cgt.plots.screening(curves), path)
    say(f"wrote {path}")
