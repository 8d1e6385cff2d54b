"""``cgt screen`` and ``cgt today``."""

from __future__ import annotations

import datetime
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.bench import Bench, with_bench
from cgt_jax.cli.console import deliver_table, gathering, markdown_table, say, say_all
from cgt_jax.cli.contacts import ContactFile, with_contacts
from cgt_jax.cli.network import MOST_DAYS, Cohort, EpidemicOptions, Test, by_load, kinds_of
from cgt_jax.cli.reading import OF_ROSTER, Names, ReadingOptions, Seed, roles, with_reading
from cgt_jax.tables.files import check_outputs, some
from cgt_jax.tables.output import Output, output_of

if TYPE_CHECKING:
    from cgt_jax.screening.simulate import Estimate

_USUAL_POLICIES = "random", "households", "targeted"
_POLICIES = (*_USUAL_POLICIES, "network", "antigen")
_ANTIGEN_LIMIT = 1e6
_CT_OF_UNIT_LOAD = 50
_LARGEST_POOL, _MOST_CASES, _MOST_RUN_DAYS = 1000, 200, 5_000_000


def _several(description: str) -> object:
    return typer.Option(help=f"{description} Separate several by commas.", metavar="LIST")


class _Case(NamedTuple):
    policy: str
    every: int | None = None
    pool_size: int | None = None


@with_reading(*OF_ROSTER)
@with_contacts
@gathering("test", Test)
@gathering("network", EpidemicOptions)
def screen(
    network: EpidemicOptions,
    contact_file: ContactFile,
    test: Test,
    reading: ReadingOptions,
    every: Annotated[Names, _several("Days of testing between a person's tests [3,7].")] = None,
    pool_size: Annotated[Names, _several("People in a pool; 1 tests each alone [10].")] = None,
    policy: Annotated[
        Names, _several(f"Of {', '.join(_POLICIES)} [those of the first three that apply].")
    ] = None,
    days: Annotated[int, options.count("The length of the programme.", MOST_DAYS)] = 100,
    delay: Annotated[int, options.count("Days until a PCR result arrives.", 60, least=0)] = 0,
    participation: Annotated[float, options.rate("The share of people who take part.")] = 1.0,
    test_days: Annotated[
        str, typer.Option(help="The days with tests; day 0 is a Monday.")
    ] = "mon-sun",
    antigen_limit: Annotated[
        float | None,
        typer.Option(
            min=1, help=f"Add an antigen test, which detects this load [{_ANTIGEN_LIMIT:g}]."
        ),
    ] = None,
    antigen_days: Annotated[
        str | None, typer.Option(help="When everybody takes it, as in mon,thu [as for PCR].")
    ] = None,
    quarantine: Annotated[
        str | None, typer.Option(metavar="KIND", help="The groups that stay away with a case.")
    ] = None,
    quarantine_days: Annotated[
        int | None, options.count("For how long [--isolation].", MOST_DAYS, least=0)
    ] = None,
    school_days: Annotated[str, typer.Option(help="Those that count as days lost.")] = "mon-fri",
    price: Annotated[
        float | None, typer.Option(min=0, help="Of a PCR test, pooled or not.")
    ] = None,
    antigen_price: Annotated[float | None, typer.Option(min=0, help="Of an antigen test.")] = None,
    runs: Annotated[int, options.count("Simulations of each policy.", 10**5, least=2)] = 256,
    seed: Seed = 0,
    out: Annotated[Path | None, options.file("Also write the table here.")] = None,
    plot: Annotated[
        Path | None, options.file("Draw infections against tests, and by day: PNG, PDF or SVG.")
    ] = None,
) -> None:
    """Compare ways to test the same people for months, by simulating an epidemic among them."""
    import jax

    from cgt_jax.plots.style import check_format
    from cgt_jax.screening.epidemic import checked_days

    check_outputs([out, plot], [network.roster, contact_file.contacts], xlsx=True)
    if plot is not None:
        check_format(plot)
    gaps = _numbers("--every", every or ["3,7"], MOST_DAYS)
    sizes = _numbers("--pool-size", pool_size or ["10"], _LARGEST_POOL)
    if runs * days > _MOST_RUN_DAYS:
        raise UsageError(f"--runs times --days is over the limit of {_MOST_RUN_DAYS:,}")
    if len(gaps) * len(sizes) > _MOST_CASES:
        raise UsageError(f"--every and --pool-size make over the limit of {_MOST_CASES} settings")
    weeks = {"--test-days": test_days, "--antigen-days": antigen_days, "--school-days": school_days}
    for flag, week in weeks.items():
        checked_days(week or test_days, flag)
    population = network.build(reading, contact_file)
    if not network.outside and (empty := (1 - network.initial) ** len(population.people)) > 0.25:
        say(f"warning: {empty:.0%} of the runs will have no case; see --initial and --outside")
    pcr = test.assay()
    limit = antigen_limit or _ANTIGEN_LIMIT
    antigen = by_load(_CT_OF_UNIT_LOAD - math.log2(limit))
    quarantined = _quarantined(quarantine, population)
    names = _policies(policy, population.homes)
    cases = [_Case("none"), *_cases([x for x in names if x != "antigen"], gaps, sizes)]
    if "antigen" in names or antigen_limit or antigen_days:
        say(f"assuming: the antigen test detects a load of {limit:g}, at once")
        cases += [_Case("antigen", gap, 1) for gap in ([1] if antigen_days else gaps)]
    _warn_of_small_shares(len(population.people), gaps, sizes)

    table = _Comparison(school_days, {False: price, True: antigen_price})
    for case in cases:
        is_antigen = case.policy == "antigen"
        week = antigen_days if is_antigen and antigen_days else test_days
        outcome = cgt.screening.run(
            jax.random.key(seed),
            population.epidemic,
            _policy(case, population, participation, week),
            antigen if is_antigen else pcr,
            days=days,
            runs=runs,
            isolation=test.isolation,
            delay=0 if is_antigen else delay,
            quarantine=quarantined,
            quarantine_days=quarantine_days,
        )
        table.add(case, jax.device_get(outcome))
    if out is not None:
        table.write(out)
    print(
        f"\nTotals over {days} days: the mean of {runs} runs, ± its 95% interval. Days of "
        f"isolation: {test.isolation}. Days until a PCR result: {delay}. Days are lost on "
        f"{school_days}.\nThese are a model's results, not a forecast. The intervals cover chance, "
        "and not errors in the assumed rates."
    )
    if plot is not None:
        _draw(table.outcomes, plot)


def _quarantined(kind: str | None, population: Cohort) -> cgt.Community | cgt.Groups | None:
    if kind is None:
        return None
    if population.roster is None:
        raise UsageError("--quarantine names a column of --roster")
    kinds = kinds_of(population.roster.community)
    if len(kinds) == 1:
        kinds = dict.fromkeys(population.roster.headings, *kinds.values())
    if kind.casefold() not in kinds:
        raise UsageError(f"--quarantine takes one of {', '.join(kinds)}; got {kind!r}")
    return kinds[kind.casefold()]


def _listed(values: Sequence[str]) -> list[str]:
    return [*dict.fromkeys(word.strip().casefold() for x in values for word in x.split(","))]


def _numbers(flag: str, values: Sequence[str], most: int) -> list[int]:
    for word in _listed(values):
        if not (word.isdecimal() and 0 < int(word[:9]) <= most):
            raise UsageError(
                f"{flag} takes whole numbers from 1 to {most}, as in 2,5; got {word!r}"
            )
    return sorted({int(word) for word in _listed(values)})


def _policies(given: Names, homes: cgt.Community | None) -> list[str]:
    if not given:
        return [name for name in _USUAL_POLICIES if homes is not None or name != "households"]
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
    case: _Case, population: Cohort, participation: float, days: str
) -> cgt.screening.Policy | None:
    epidemic, homes = population.epidemic, population.homes
    if case.every is None or case.pool_size is None:
        return None
    if case.policy == "targeted":
        # Full pools would sample more people than the rota does, and on a small roster far more.
        share = max(1, math.ceil(participation * epidemic.n_people / case.every))
        pools = math.ceil(share / case.pool_size)
        homes = homes or cgt.Community.from_sizes([1] * epidemic.n_people)
        size = math.ceil(share / pools)
        return cgt.screening.Targeted(
            homes, pools, size, model=epidemic, participation=participation, days=days
        )
    pooled = homes if case.policy == "households" else None
    if case.policy == "network":
        pooled = _clusters(epidemic, case.pool_size)
    strategy = cgt.adaptive.Dorfman(case.pool_size, community=pooled)
    return cgt.screening.Rota(case.every, strategy, participation=participation, days=days)


@functools.lru_cache(maxsize=1)
def _clusters(epidemic: cgt.screening.Epidemic, size: int) -> cgt.Community:
    """The pools that suit small outbreaks on the epidemic's contacts."""
    import jax

    from cgt_jax.screening.epidemic import transmission_of

    chances = transmission_of(epidemic).chances(float(epidemic.scale))  # type: ignore[arg-type]
    # So few first cases that full pools are the best.
    model = cgt.ContactModel(chances, min(0.01, 0.2 / size**2), generations=1)
    pools, members = cgt.encoders.partition(jax.random.key(0), model, size).pairs()
    return cgt.Community.from_labels(pools[np.argsort(members)])


class _Comparison:
    """The comparison, which is printed a row at a time."""

    def __init__(self, school_days: str, prices: Mapping[bool, float | None]) -> None:
        self.school_days = school_days
        self.prices = prices  # by whether the test is the antigen test
        self.outcomes: dict[_Case, cgt.screening.Outcome] = {}
        self.rows: list[dict[str, object]] = []

    def add(self, case: _Case, outcome: cgt.screening.Outcome) -> None:
        from cgt_jax.screening.simulate import middle, total

        self.outcomes[case] = outcome
        untested = self.outcomes[_Case("none")].infections
        estimates: dict[str, Estimate | None] = {
            "infections": total(outcome.infections),
            "prevented": total(untested - outcome.infections),  # run by run, as they share luck
            "tests": total(outcome.tests),
            "isolation_days": total(outcome.isolated),
            "days_lost": total(outcome.days_lost(self.school_days)[:, None]),
        }
        if any(price is not None for price in self.prices.values()):
            price = self.prices[case.policy == "antigen"]
            estimates["cost"] = None if price is None else total(outcome.cost(price)[:, None])
        low, high = middle(outcome.infections)
        shown = (
            case._asdict()
            | estimates
            | {"infections, 10th to 90th percentile": f"{low:,.0f} to {high:,.0f}"}
        )
        lines = markdown_table([{name.replace("_", " "): x or "" for name, x in shown.items()}])
        print(lines.rpartition("\n")[2] if self.rows else lines, flush=True)
        numbers = {
            name + end: None if x is None else x.mean + side * x.margin
            for name, x in estimates.items()
            for end, side in (("", 0), ("_low", -1), ("_high", 1))
        }
        self.rows.append(case._asdict() | numbers | {"infections_p10": low, "infections_p90": high})

    def write(self, path: Path) -> None:
        deliver_table(Output([*self.rows[0]], [[*row.values()] for row in self.rows]), path)


def _draw(outcomes: dict[_Case, cgt.screening.Outcome], path: Path) -> None:
    from cgt_jax.plots.style import save

    curves: dict[str, dict[str, cgt.screening.Outcome]] = {}
    for (policy, every, pool_size), outcome in outcomes.items():
        name = "no testing" if every is None else f"{policy}, pools of {pool_size}"
        name = policy if policy == "antigen" else name
        setting = {None: "", 1: "daily"}.get(every, f"every {every} days")
        curves.setdefault(name, {})[setting] = outcome
    save(cgt.plots.screening(curves), path)
    say(f"wrote {path}")


@with_reading(*OF_ROSTER, "well_numbers", "column", "worksheet")
@with_bench
@with_contacts
@gathering("test", Test)
@gathering("network", EpidemicOptions)
def today(
    network: EpidemicOptions,
    contact_file: ContactFile,
    test: Test,
    bench: Bench,
    reading: ReadingOptions,
    pools: Annotated[int, options.count("Today's pools; 0 for retests alone.", least=0)],
    pool_size: Annotated[
        int | None, options.count("The most people in each.", _LARGEST_POOL)
    ] = None,
    history: Annotated[
        Path | None, options.file("All results so far, if any: date, pool, sample and result.")
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy", help="Of its dates, if they do not show it.")
    ] = None,
    absent: Annotated[Names, _several("Those who are away today.")] = None,
    date: Annotated[str | None, typer.Option(help="As in 2027-03-02 [this computer's].")] = None,
    out: options.Out = None,
    risk: Annotated[Path | None, options.file("Write each person's probability here.")] = None,
) -> None:
    """Choose today's pools from a programme's history, and say who may be infected now."""
    check_outputs(
        (out, risk, bench.pick_list), (history, network.roster, contact_file.contacts), xlsx=True
    )
    bench.chosen_robot()
    if pools and pool_size is None:
        raise UsageError("give --pool-size, or --pools 0 for a sheet of retests alone")
    population = network.build(reading, contact_file)
    people, roster = population.people, population.roster
    if history is None:
        say("assuming: this is the first day, as there is no --history")
        none = np.zeros(0, int)
        past = cgt.io.History(people, none.astype("datetime64[D]"), none, none, none > 0)
    else:
        past = cgt.io.read_history(
            history,
            people,
            ct_cutoff=test.cutoff,
            use_ct=test.ct_cutoff is not None,
            columns=roles(reading.column),
            worksheet=reading.worksheet,
            date_order=date_order,
        )
        say_all("read ", past.reading)
    homes = population.homes or cgt.Community.from_sizes([1] * len(people))
    policy = cgt.screening.Targeted(homes, pools or 1, pool_size or 1, model=population.epidemic)
    date = date or datetime.date.today().isoformat()
    away = [x.strip() for ids in absent or () for x in ([ids] if ids in people else ids.split(","))]
    advice = cgt.screening.today(
        policy,
        past,
        date,
        test.assay(True),
        test.isolation,
        absent=[*filter(None, away)],
        only_retests=not pools,
    )

    if risk is not None:
        deliver_table(_risks(advice, population), risk, people)
    for label, flags in (("in isolation", advice.isolated), ("retest alone", advice.retests)):
        names = [name for name, flag in zip(people, flags, strict=True) if flag]
        say(f"{label}: {some(names, 50) or 'nobody'}")
    for day in np.unique(advice.released_on[advice.isolated]):
        names = [people[k] for k in np.flatnonzero(advice.released_on == day).tolist()]
        say(f"released from isolation on {day}: {some(names, 50)}")
    if (sheet := advice.sheet) is None:
        say(f"warning: nobody is left to test on {date}, so no sheet was written")
        return
    if bench.pick_list is not None:
        wells = dict(zip(people, roster.wells if roster else (), strict=False))
        sources = [wells[name] for name in sheet.samples] if wells else []
        bench.first_round(sheet, sources, reading.well_numbers)
    deliver_table(output_of(sheet), out, sheet.samples)
    say(
        f"{date}: test {len(sheet.samples)} people in {len(sheet.pools)} pools; the model expects "
        f"{advice.probabilities[~advice.isolated].sum():.1f} infected among those not in isolation"
    )


def _risks(advice: cgt.screening.Today, population: Cohort) -> Output:
    chosen = np.isin(population.people, advice.sheet.samples if advice.sheet else [])
    actions = np.select(
        [advice.isolated, advice.retests, chosen], ["isolated", "retest", "pooled"], ""
    )
    released = np.where(advice.isolated, advice.released_on.astype(str), "").tolist()
    columns = population.people, advice.probabilities.tolist(), actions.tolist(), released
    return Output(("sample", "probability", "today", "released_on"), [*zip(*columns, strict=True)])
