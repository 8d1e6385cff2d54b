"""The options that describe a PCR assay, for decoding Ct values or allowing for dilution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.console import say
from cgt_jax.cli.gathering import gathering

if TYPE_CHECKING:
    import numpy as np

    import cgt_jax as cgt

# Wide and forgiving, to suit an assay that we know nothing about.
_MEAN, _SD, _NOISE, _LIMIT, _SENSITIVITY, _SPECIFICITY = 25.0, 6.0, 1.0, 40.0, 0.98, 0.99

UseCt = Annotated[bool, typer.Option("--use-ct", help="Decode from Ct values, with dilution.")]
Dilution = Annotated[
    bool, typer.Option("--dilution", help="Yes-or-no results that can miss a diluted weak sample.")
]
Mean = Annotated[
    float | None, typer.Option(help=f"Mean Ct of an infected sample alone [{_MEAN:g}].")
]
Sd = Annotated[float | None, typer.Option(help=f"Its standard deviation [{_SD:g}].")]
ReadingSd = Annotated[
    float | None, typer.Option(help=f"That of a reading, in cycles [{_NOISE:g}].")
]


@dataclass(frozen=True)
class CtOptions:
    use_ct: UseCt = False
    dilution: Dilution = False
    ct_mean: Mean = None
    ct_sd: Sd = None
    ct_noise: ReadingSd = None
    cutoff: float | None = None  # from ``Reading``, since it also decides which Cts are positive

    @property
    def wanted(self) -> bool:
        if not (self.use_ct or self.dilution) and {self.ct_mean, self.ct_sd, self.ct_noise} != {
            None
        }:
            raise UsageError("--ct-mean, --ct-sd and --ct-noise need --use-ct or --dilution")
        return self.use_ct or self.dilution

    def for_planning(self, cutoff: float | None) -> CtOptions:
        """Before any results are read, a cutoff can only be the assay's limit."""
        if cutoff is not None and not self.wanted:
            raise UsageError("--ct-cutoff needs --use-ct or --dilution")
        return replace(self, cutoff=cutoff)

    def with_defaults(self, mean: float | None, sd: float | None) -> CtOptions:
        """With fitted values for the options that were not given."""
        mean = mean if self.ct_mean is None else self.ct_mean
        return replace(self, ct_mean=mean, ct_sd=sd if self.ct_sd is None else self.ct_sd)

    def readings(
        self, outcomes: cgt.io.Results, cutoff: float | None
    ) -> tuple[CtOptions, np.ndarray, np.ndarray]:
        """These options with their cutoff, and the readings and mask to decode."""
        import numpy as np

        options = replace(self, cutoff=cutoff)
        if not self.use_ct or outcomes.ct is None:
            return options, outcomes.positive, outcomes.mask
        mask = outcomes.mask & ~np.isnan(outcomes.ct)
        if lost := int((outcomes.mask & ~mask).sum()):
            say(f"warning: {lost} positive pools have no Ct value, so are no evidence")
        highest = float(outcomes.ct.max(initial=0, where=np.isfinite(outcomes.ct)))
        # With no cutoff every Ct is positive, so the limit must be above the highest.
        return replace(self, cutoff=cutoff or max(_LIMIT, highest)), outcomes.ct, mask

    def build(self, sensitivity: float | None, specificity: float | None) -> cgt.CtAssay:
        """The assay. It says what it assumed."""
        import cgt_jax as cgt

        given = self.ct_mean, self.ct_sd, self.ct_noise, self.cutoff, sensitivity, specificity
        defaults = _MEAN, _SD, _NOISE, _LIMIT, _SENSITIVITY, _SPECIFICITY
        mean, sd, noise, limit, sensitivity, specificity = (
            default if x is None else x for x, default in zip(given, defaults, strict=True)
        )
        if sensitivity + specificity <= 1:
            raise UsageError("--sensitivity and --specificity are the chances of a right result")
        say(
            f"assuming: infected samples have a Ct of {mean:g} (--ct-mean) with a standard "
            f"deviation of {sd:g} (--ct-sd); a reading's standard deviation is {noise:g} "
            f"(--ct-noise), and the assay detects no Ct above {limit:g} (--ct-cutoff); "
            f"{sensitivity:.4g} of wells do not fail (--sensitivity) and {specificity:.4g} are "
            "not outliers (--specificity)"
        )
        return cgt.CtAssay(
            mean,
            sd,
            noise,
            limit,
            1 - sensitivity,
            outliers=1 - specificity,
            quantitative=self.use_ct,
        )


with_ct_options = gathering("ct", CtOptions, ("use_ct", "dilution", "ct_mean", "ct_sd", "ct_noise"))
