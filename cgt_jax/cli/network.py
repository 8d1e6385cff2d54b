"""The options that say who can infect whom, for ``cgt screen``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import say, say_all
from cgt_jax.cli.reading import Reading

if TYPE_CHECKING:
    import cgt_jax as cgt

_TOTAL_HAZARD = 0.2  # from all of a typical person's contacts of one kind, were all infectious


@dataclass(frozen=True)
class Network:
    roster: Annotated[Path | None, options.file("Each person's household, class and so on.")] = None
    contacts: Annotated[
        Path | None,
        options.file("Pairs of people who meet. With it, a roster only sets the pools."),
    ] = None
    hazard: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]RATE",
            help="The daily hazard from one infectious contact; one for each column of groups "
            f"[such that a person's contacts of each kind add up to {_TOTAL_HAZARD}].",
        ),
    ] = None
    pool_by: Annotated[
        str | None,
        typer.Option(help="The column of groups to pool together [that of the smallest groups]."),
    ] = None
    initial: Annotated[float, options.rate("The share infected at the start.")] = 0.01
    outside: Annotated[float, options.rate("The daily hazard of infection from outside.")] = 0.0

    def build(self, reading: Reading) -> tuple[cgt.screening.Epidemic, cgt.Community | None]:
        """The epidemic, and any households to pool. It says what it assumed."""
        import cgt_jax as cgt

        roster = reading.read_roster(self.roster, None)
        if self.contacts is not None:
            contacts = cgt.io.read_contacts(self.contacts, roster.samples if roster else None)
            say_all("assuming: ", contacts.notes)
            rates = self._rates({"contact": 2 * len(contacts.pairs) / len(contacts.people)})
            hazards = contacts.hazards(rates["contact"])
            epidemic = cgt.screening.Epidemic(hazards, self.initial, outside=self.outside)
        elif roster is not None:
            kinds = _kinds(roster.community)
            rates = self._rates({kind: _mean_contacts(x) for kind, x in kinds.items()})
            epidemic = cgt.screening.Epidemic.from_groups(
                roster.community,
                rates if len(rates) > 1 else next(iter(rates.values())),
                initial=self.initial,
                outside=self.outside,
            )
            if len(kinds) == 1 and not self.outside:
                say("warning: nothing spreads between the groups of one column; see --outside")
        else:
            raise UsageError("give --roster, --contacts or both")
        say(
            f"assuming: {100 * self.initial:.4g}% of {epidemic.n_people:,} people are infected at "
            f"the start (--initial); the daily hazard from outside is {self.outside:.4g} "
            "(--outside)"
        )
        if not self.outside and (empty := (1 - self.initial) ** epidemic.n_people) > 0.25:
            say(f"warning: {empty:.0%} of the runs will have no case; see --initial and --outside")
        return epidemic, self._households(roster)

    def _rates(self, mean_contacts: Mapping[str, float]) -> dict[str, float]:
        given: dict[str, float] = {}
        for option in self.hazard or ():
            kind, _, number = option.rpartition("=")
            kind = kind.strip().casefold()
            if len(mean_contacts) == 1:
                if kind:
                    raise UsageError(
                        f"with one kind of contact, --hazard takes a bare RATE; got {option!r}"
                    )
                (kind,) = mean_contacts
            if kind not in mean_contacts:
                forms = ", ".join(f"{name}=RATE" for name in mean_contacts)
                raise UsageError(f"--hazard takes one of {forms}; got {option!r}")
            if kind in given:
                raise UsageError(f"--hazard is given twice for a {kind}")
            given[kind] = _hazard(number)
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
        kinds = _kinds(roster.community)
        if len(kinds) == 1 and self.pool_by is None:
            say("assuming: the households to pool are the roster's groups")
            return next(iter(kinds.values()))
        if len(kinds) == 1:
            raise UsageError("the roster has one column of groups, so leave out --pool-by")
        kind = (self.pool_by or min(kinds, key=lambda x: _mean_contacts(kinds[x]))).casefold()
        if kind not in kinds:
            raise UsageError(f"--pool-by takes one of {', '.join(kinds)}; got {self.pool_by!r}")
        say(f"assuming: the households to pool are the groups under {kind!r} (--pool-by)")
        return kinds[kind]


def _kinds(groups: cgt.Community | cgt.Groups) -> dict[str, cgt.Community]:
    """Each kind of a roster's groups, in which a person without one is alone."""
    import numpy as np

    import cgt_jax as cgt

    if isinstance(groups, cgt.Community):
        return {"group": groups}
    alone = groups.n_families + np.arange(groups.n_members)
    return {
        kind: cgt.Community.from_labels(np.where(labels < groups.n_families, labels, alone))
        for kind, labels in zip(groups.kinds, groups.labels, strict=True)
    }


def _mean_contacts(community: cgt.Community) -> float:
    return float(community.sizes[community.labels].mean()) - 1


def _hazard(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 <= rate < math.inf:
        raise UsageError(f"--hazard must be a number that is not negative, got {text!r}")
    return rate
