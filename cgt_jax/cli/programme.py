"""The options for a programme's test, which ``cgt screen`` and ``cgt today`` share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli import options
from cgt_jax.cli.console import say

if TYPE_CHECKING:
    import cgt_jax as cgt

CT_LIMIT = 35.4
_CT_NOISE = 0.04
_NO_PCR = "It replaces the PCR by a yes-or-no test that responds to any load."


@dataclass(frozen=True)
class Test:
    sensitivity: Annotated[
        float | None, options.rate(f"Chance that an infected pool reads positive. {_NO_PCR}")
    ] = None
    specificity: Annotated[
        float | None, options.rate(f"Chance that a clean pool reads negative. {_NO_PCR}")
    ] = None
    ct_cutoff: Annotated[
        float | None, typer.Option(help=f"The highest Ct that is positive [{CT_LIMIT}].")
    ] = None
    isolation: Annotated[int, typer.Option(min=0, help="Days that a positive person is away.")] = 14

    def assay(self) -> cgt.Assay:
        """It says what it assumed."""
        if self.sensitivity is None and self.specificity is None:
            limit = CT_LIMIT if self.ct_cutoff is None else self.ct_cutoff
            say(f"assuming: a PCR that detects a pool whose Ct is at most {limit:g} (--ct-cutoff)")
            return by_load(limit)
        if self.ct_cutoff is not None:
            raise UsageError("--ct-cutoff is for PCR, so leave out --sensitivity and --specificity")
        say(
            "warning: with --sensitivity or --specificity, the test responds to any load, however "
            "early and however diluted. That flatters screening, so do not compare these results "
            "with those of the default PCR"
        )
        return options.build_noise(self.sensitivity, self.specificity)


def by_load(limit: float) -> cgt.CtAssay:
    """A test that is positive up to a Ct, and never fails."""
    import cgt_jax as cgt

    return cgt.CtAssay(min(18.0, limit), noise=_CT_NOISE, limit=limit, failure=0.0)
