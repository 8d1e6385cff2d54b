"""The options that describe an epidemic and its testing, for ``cgt screen`` and ``cgt today``."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import say
from cgt_jax.cli.contacts import ContactFile
from cgt_jax.cli.reading import ReadingOptions

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_TOTAL_HAZARD = 0.2  # from all of a typical person's contacts of one kind, were all infectious
_ORDINARY_HAZARD = 0.02  # a day, from an ordinary contact of a file
_MOST_HAZARD = 1e20
MOST_DAYS = 3660

_CT_LIMIT = 35.4
_CT_NOISE = 0.04
_NO_PCR = "It replaces the PCR by a yes-or-no test that responds to any load."


class Cohort(NamedTuple):
    epidemic: cgt.screening.Epidemic
    people: Sequence[str]
    homes: cgt.Community | None  # to pool
    roster: cgt.io.Roster | None


@dataclass(frozen=True)
class EpidemicOptions:
    roster: Annotated[
        Path | None,
        options.file(
            "Each person's household, class and so on. With --contacts it only sets the pools."
        ),
    ] = None
    hazard: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]RATE",
            help="The daily hazard from one infectious contact; one for each column of groups "
            f"[such that a person's contacts of each kind add up to {_TOTAL_HAZARD}]. With "
            "--contacts "
            f"it is for an hour, 60 records or a weight of 1 [{_ORDINARY_HAZARD}].",
        ),
    ] = None
    pool_by: Annotated[
        str | None,
        typer.Option(help="The column of groups to pool together [that of the smallest groups]."),
    ] = None
    initial: Annotated[float, options.rate("The share infected at the start.")] = 0.01
    outside: Annotated[float, options.rate("The daily hazard of infection from outside.")] = 0.0
    course: Annotated[
        str, typer.Option(metavar="linear|peaked", help="peaked has varied loads, and symptoms.")
    ] = "peaked"
    r0: Annotated[float | None, typer.Option(min=0, help="Scale all hazards to give this R0.")] = (
        None
    )
    contact_days: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]DAYS", help="When a kind of contact meets, as in class=mon-fri."
        ),
    ] = None

    def build(self, reading: ReadingOptions, contact_file: ContactFile) -> Cohort:
        """It says what it assumed."""
        courses = {"linear": cgt.screening.LinearCourse, "peaked": cgt.screening.PeakedCourse}
        if self.course not in courses:
            raise UsageError(f"--course takes {' or '.join(courses)}; got {self.course!r}")
        settings = {
            "initial": self.initial,
            "outside": self.outside,
            "course": courses[self.course](),
        }
        roster = reading.read_roster(self.roster, None)
        if (contacts := contact_file.read(roster.samples if roster else None)) is not None:
            people = contacts.people
            days = _by_kind("--contact-days", "DAYS", self.contact_days, ["contact"])
            hazards = self._hazards(contacts, contact_file.hazard_per_unit)
            epidemic = cgt.screening.Epidemic(hazards, **settings, days=days.get("contact"))
        elif roster is not None:
            people = roster.samples
            kinds = kinds_of(roster.community)
            rates = self._rates({kind: _mean_contacts(x) for kind, x in kinds.items()})
            days = _by_kind("--contact-days", "DAYS", self.contact_days, [*kinds])
            epidemic = cgt.screening.Epidemic.from_groups(
                roster.community,
                rates if len(rates) > 1 else next(iter(rates.values())),
                days=(days if len(rates) > 1 else next(iter(days.values()))) if days else None,
                **settings,
            )
            if isinstance(roster.community, cgt.Community) and not self.outside:
                say("warning: nothing spreads between the groups of one column; see --outside")
        else:
            raise UsageError("give --roster, --contacts or both")
        if self.r0 is not None:
            epidemic = epidemic.with_r0(self.r0)
            say(f"assuming: those hazards times {float(epidemic.scale):.3g} (--r0)")  # type: ignore[arg-type]
        say(f"assuming: the {self.course} course of infection (--course)")
        say(
            f"assuming: {100 * self.initial:.4g}% of {epidemic.n_people:,} people are infected at "
            f"the start (--initial); the daily hazard from outside is {self.outside:.4g} "
            "(--outside)"
        )
        homes = self._households(roster)
        say(f"assuming: {_describe_spread(epidemic, homes)}")
        return Cohort(epidemic, people, homes, roster)

    def _hazards(self, contacts: cgt.io.Contacts, per_unit: float | None) -> csr_array:
        if per_unit is None:
            given = _by_kind("--hazard", "RATE", self.hazard, ["contact"]).get("contact")
            rate = _ORDINARY_HAZARD if given is None else _hazard(given)
            say(
                f"assuming: --hazard {rate:.3g} a day from a contact of weight "
                f"{contacts.ordinary:g}"
            )
            return contacts.hazards(per_unit=rate / contacts.ordinary)
        if self.hazard:
            raise UsageError("give --hazard or --hazard-per-unit, and not both")
        say(f"assuming: a daily hazard of {per_unit:g} for each unit of an infectious contact")
        return contacts.hazards(per_unit=per_unit)

    def _rates(self, mean_contacts: Mapping[str, float]) -> dict[str, float]:
        texts = _by_kind("--hazard", "RATE", self.hazard, [*mean_contacts])
        given = {kind: _hazard(text) for kind, text in texts.items()}
        rates = {
            kind: given.get(kind, _TOTAL_HAZARD / max(count, 1))
            for kind, count in mean_contacts.items()
        }
        for kind, rate in rates.items():
            named = f"{kind}=" if len(rates) > 1 else ""
            say(
                f"assuming: --hazard {named}{rate:.3g} a day from each infectious contact, of "
                f"which a person has {mean_contacts[kind]:.3g} on average"
            )
        return rates

    def _households(self, roster: cgt.io.Roster | None) -> cgt.Community | None:
        if roster is None:
            if self.pool_by is not None:
                raise UsageError("--pool-by names a column of --roster")
            return None
        kinds = kinds_of(roster.community)
        if len(kinds) == 1 and self.pool_by is None:
            say("assuming: the households to pool are the roster's groups")
            return _first_groups(next(iter(kinds.values())))
        if len(kinds) == 1:
            raise UsageError("the roster has one column of groups, so leave out --pool-by")
        kind = (self.pool_by or min(kinds, key=lambda x: _mean_contacts(kinds[x]))).casefold()
        if kind not in kinds:
            raise UsageError(f"--pool-by takes one of {', '.join(kinds)}; got {self.pool_by!r}")
        say(f"assuming: the households to pool are the groups under {kind!r} (--pool-by)")
        return _first_groups(kinds[kind])


def _by_kind(
    flag: str, unit: str, given: Sequence[str] | None, kinds: Sequence[str]
) -> dict[str, str]:
    found: dict[str, str] = {}
    for option in given or ():
        kind, _, value = option.rpartition("=")
        kind = kind.strip().casefold()
        if len(kinds) == 1:
            if kind:
                raise UsageError(
                    f"with one kind of contact, {flag} takes a bare {unit}; got {option!r}"
                )
            (kind,) = kinds
        if kind not in kinds:
            forms = ", ".join(f"{name}={unit}" for name in kinds)
            raise UsageError(f"{flag} takes one of {forms}; got {option!r}")
        if kind in found:
            raise UsageError(f"{flag} is given twice for a {kind}")
        found[kind] = value
    return found


def kinds_of(groups: cgt.Community | cgt.Groups) -> dict[str, cgt.Community | cgt.Groups]:
    """Each kind of a roster's groups."""
    if isinstance(groups, cgt.Community):
        return {"group": groups}
    kinds = np.append(groups.kind, -1)[groups.labels]
    return {
        name: replace(groups, labels=np.where(kinds == k, groups.labels, groups.n_families))
        for k, name in enumerate(groups.kinds)
    }


def _first_groups(groups: cgt.Community | cgt.Groups) -> cgt.Community:
    """Each person's first group. A person without one is alone."""
    if isinstance(groups, cgt.Community):
        return groups
    first = groups.labels.min(0)
    alone = groups.n_families + np.arange(groups.n_members)
    return cgt.Community.from_labels(np.where(first < groups.n_families, first, alone))


def _mean_contacts(groups: cgt.Community | cgt.Groups) -> float:
    return float(groups.sizes @ (groups.sizes - 1.0)) / groups.n_members


def _describe_spread(epidemic: cgt.screening.Epidemic, homes: cgt.Community | None) -> str:
    from cgt_jax.screening.epidemic import transmission_of

    transmission = transmission_of(epidemic)
    scale = float(epidemic.scale)  # type: ignore[arg-type]
    text = f"R0 is {transmission.r0(scale):.2f} (--r0)"
    if homes is None or not (pairs := homes.sizes @ (homes.sizes - 1.0)):
        return text
    within = transmission.within(scale, homes.labels)
    return f"{text}, and the attack rate within households is {within / pairs:.0%}"


def _hazard(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate < math.inf:
        raise UsageError(f"--hazard must be a number that is not negative, got {text!r}")
    if rate > _MOST_HAZARD:
        raise UsageError(f"--hazard {text} is too large: at 20 a day, infection is already certain")
    return rate


@dataclass(frozen=True)
class Test:
    sensitivity: Annotated[
        float | None, options.rate(f"Chance that an infected pool reads positive. {_NO_PCR}")
    ] = None
    specificity: Annotated[
        float | None, options.rate(f"Chance that a clean pool reads negative. {_NO_PCR}")
    ] = None
    ct_cutoff: Annotated[
        float | None, typer.Option(help=f"The highest Ct that is positive [{_CT_LIMIT}].")
    ] = None
    isolation: Annotated[
        int, options.count("Days that a positive person is away.", MOST_DAYS, least=0)
    ] = 14

    @property
    def cutoff(self) -> float:
        return _CT_LIMIT if self.ct_cutoff is None else self.ct_cutoff

    def assay(self, reads_cts: bool = False) -> cgt.Assay:
        """It says what it assumed."""
        if self.sensitivity is None and self.specificity is None:
            limit = self.cutoff
            say(f"assuming: a PCR that detects a pool whose Ct is at most {limit:g} (--ct-cutoff)")
            return by_load(limit)
        if self.ct_cutoff is not None and not reads_cts:
            raise UsageError("--ct-cutoff is for PCR, so leave out --sensitivity and --specificity")
        say(
            "warning: with --sensitivity or --specificity, the test responds to any load, however "
            "early and however diluted. That flatters screening, so do not compare these results "
            "with those of the default PCR"
        )
        return options.build_noise(self.sensitivity, self.specificity)


def by_load(limit: float) -> cgt.CtAssay:
    """A test that is positive up to a Ct, and never fails."""
    return cgt.CtAssay(min(18.0, limit), noise=_CT_NOISE, limit=limit, failure=0.0)
