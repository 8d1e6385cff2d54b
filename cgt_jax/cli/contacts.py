"""The options for a file of contacts, and the prior that ``design`` and ``decode`` make of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import gathering, say, say_all
from cgt_jax.cli.reading import Names, roles

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_ORDINARY_HAZARD = 0.1  # over a whole infection, from an ordinary contact
_HEAVY = 5.0  # from all of a typical person's contacts
_IN_GROUPS = 0.3


@dataclass(frozen=True)
class ContactFile:
    contacts: Annotated[Path | None, options.file("Pairs of people who meet.")] = None
    contacts_column: Annotated[
        Names, typer.Option(help="The role of one of its columns.", metavar="HEADING=ROLE")
    ] = None
    contacts_ignore: Annotated[
        Names, typer.Option(help="An id in it that stands for nobody; repeatable.", metavar="ID")
    ] = None
    max_distance: Annotated[
        float | None, typer.Option(help="The greatest distance at which one of its rows counts.")
    ] = None
    hazard_per_unit: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="The hazard for each minute or record of a pair's contact: daily for screen and "
            "today, and else over a whole infection.",
        ),
    ] = None

    def read(self, people: Sequence[str] | None) -> cgt.io.Contacts | None:
        if self.contacts is None:
            if self != ContactFile():
                raise UsageError(
                    "--contacts-column, --contacts-ignore, --max-distance and --hazard-per-unit "
                    "need --contacts"
                )
            return None
        found = cgt.io.read_contacts(
            self.contacts,
            people,
            columns=roles(self.contacts_column),
            max_distance=self.max_distance,
            ignore=self.contacts_ignore or (),
        )
        say_all("assuming: ", found.notes)
        return found

    def model(
        self,
        contacts: cgt.io.Contacts,
        people: Sequence[str],
        groups: cgt.Community | cgt.Groups | None,
        rates: options.RateOptions,
    ) -> cgt.ContactModel:
        """For ``people``, who include those of the contacts. It says what it assumed."""
        if rates.model is not None or rates.background is not None:
            raise UsageError(
                "with --contacts, give --prevalence in place of --model or --background"
            )
        if groups is None and (rates.q or rates.p):
            raise UsageError("--q and --p describe families, so need --roster")
        places = {name: k for k, name in enumerate(people)}
        numbers = np.array([places[name] for name in contacts.people])
        placed = cgt.io.Contacts(people, numbers[contacts.pairs], contacts.weights)
        per_unit = self.hazard_per_unit
        if per_unit is None:
            per_unit = _ORDINARY_HAZARD / contacts.ordinary
            if (total := 2 * per_unit * contacts.weights.sum() / len(people)) > _HEAVY:
                say(f"warning: a person's hazards add up to {total:.3g}; see --hazard-per-unit")
        chances = placed.chances(per_unit=per_unit)
        say(
            f"assuming: a case infects by a hazard of {per_unit:.3g} for each unit of contact "
            "(--hazard-per-unit)"
        )
        p = _one("--p", rates.p, _IN_GROUPS)
        if groups is not None:
            say(
                f"assuming: a case infects each other member of their groups with the chance "
                f"{p:g} (--p)"
            )
            within = p * _sharing(groups)
            chances = chances + within - chances * within

        prevalence = rates.prevalence
        if prevalence is None:
            prevalence = _one("--q", rates.q, 0) * p if rates.q else options.default_prevalence()
        model = cgt.ContactModel(chances, prevalence)
        for _ in range(8 * (prevalence > 0)):
            model = replace(
                model,
                initial=np.asarray(model.initial) * prevalence / float(model.marginals.mean()),
            )
        initial = float(np.asarray(model.initial))
        say(f"assuming: a prevalence of {prevalence:.4g}, from first cases at {initial:.4g}")
        return model


def _one(flag: str, values: list[float] | None, default: float) -> float:
    if values and len(values) > 1:
        raise UsageError(f"with --contacts, give {flag} once")
    return values[0] if values else default


def _sharing(groups: cgt.Community | cgt.Groups) -> csr_array:
    """1 for two people who share a group."""
    from scipy import sparse

    from cgt_jax.models.groups import check_pair_count

    check_pair_count(int((groups.sizes.astype(np.int64) ** 2).sum()))
    labels = np.atleast_2d(groups.labels)
    rows, people = np.nonzero(labels < groups.n_families)
    shape = groups.n_families, groups.n_members
    members = sparse.csr_array((np.ones(people.size), (labels[rows, people], people)), shape=shape)
    upper = sparse.triu(members.T @ members, 1, "csr").sign()
    return upper + upper.T


with_contacts = gathering("contact_file", ContactFile)
