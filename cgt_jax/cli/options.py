"""Options that several commands share, and the model and noise that they stand for."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import cgt_jax as cgt
from cgt_jax.base.errors import UsageError
from cgt_jax.cli.console import gathering, say, say_all
from cgt_jax.tables.files import MAX_SAMPLES

_PREVALENCE = 0.01
_POOL_SENSITIVITY = 0.95
# Wide and forgiving, to suit an assay that we know nothing about.
_MEAN, _SD, _NOISE, _LIMIT, _SENSITIVITY, _SPECIFICITY = 25.0, 6.0, 1.0, 40.0, 0.98, 0.99

UseCt = Annotated[bool, typer.Option("--use-ct", help="Decode from Ct values, with dilution.")]


def _in_unit_range(value: Any) -> Any:
    for rate in value if isinstance(value, list) else [value]:
        if rate is not None and not 0 <= rate <= 1:
            raise typer.BadParameter(f"must be in [0, 1] (a share, not a percentage), got {rate}")
    return value


def _share(text: str | float) -> float:
    try:
        return float(text)
    except ValueError:
        hint = "; write a share and not a percentage, as 0.05 for 5%" * str(text).endswith("%")
        raise typer.BadParameter(f"{text!r} is not a number{hint}") from None


def rate(description: str) -> Any:
    return typer.Option(help=description, parser=_share, callback=_in_unit_range, metavar="RATE")


def count(description: str, most: int = MAX_SAMPLES, least: int = 1) -> Any:
    return typer.Option(min=least, max=most, help=description)


def file(description: str) -> Any:
    return typer.Option(help=description, metavar="FILE")


Out = Annotated[Path | None, file("Write here instead of to standard output.")]
Roster = Annotated[Path | None, file("Each sample's family.")]
Sensitivity = Annotated[
    float | None,
    rate(
        "Chance that an infected pool reads positive [0.95 to decode or design, else 1; 0.98 for "
        "Ct]."
    ),
]
Specificity = Annotated[
    float | None, rate("Chance that a clean pool reads negative [1; 0.99 for Ct].")
]
Design = Annotated[Path | None, file("Which samples are in which pools.")]


@dataclass(frozen=True)
class CtOptions:
    use_ct: UseCt = False
    dilution: Annotated[
        bool,
        typer.Option("--dilution", help="Yes-or-no results that can miss a diluted weak sample."),
    ] = False
    ct_mean: Annotated[
        float | None, typer.Option(help=f"Mean Ct of an infected sample alone [{_MEAN:g}].")
    ] = None
    ct_sd: Annotated[float | None, typer.Option(help=f"Its standard deviation [{_SD:g}].")] = None
    ct_noise: Annotated[
        float | None, typer.Option(help=f"That of a reading, in cycles [{_NOISE:g}].")
    ] = None
    cutoff: float | None = None
    """From ``ReadingOptions``, since it also decides which Cts are positive."""

    @property
    def wanted(self) -> bool:
        described = any(x is not None for x in (self.ct_mean, self.ct_sd, self.ct_noise))
        if described and not (self.use_ct or self.dilution):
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


@dataclass(frozen=True)
class RateOptions:
    """The options that describe infections and tests."""

    q: Annotated[
        list[float] | None, rate("Chance that a family is infected; one per group column.")
    ] = None
    p: Annotated[
        list[float] | None, rate("Chance for a member of an infected family; likewise.")
    ] = None
    prevalence: Annotated[
        float | None, rate("Chance that a sample is infected, without families.")
    ] = None
    background: Annotated[float | None, rate("Chance of infection outside all groups [0].")] = None
    model: Annotated[Path | None, file("A model from cgt fit, in place of the rates.")] = None
    sensitivity: Sensitivity = None
    specificity: Specificity = None
    may_miss: bool = False
    """Whether a yes-or-no test is taken to miss some cases, unless its sensitivity is given."""

    def assay(self, ct: CtOptions) -> cgt.Assay:
        sensitivity = self.sensitivity
        if ct.wanted:
            return ct.build(sensitivity, self.specificity)
        if sensitivity is None and self.may_miss:
            sensitivity = _POOL_SENSITIVITY
            say(
                f"assuming: a test misses {1 - sensitivity:.0%} of infected pools, as no "
                "--sensitivity was given"
            )
        return build_noise(sensitivity, self.specificity)

    def build(self, n: int, community: Any, ct: CtOptions) -> tuple[cgt.Model, cgt.Assay]:
        """The model and the assay. It says what it assumed."""
        from cgt_jax.learn.rates import NOISE, OF_ASSAY, without_cases
        from cgt_jax.models.catalogue import build_model

        accuracy = [self.sensitivity, self.specificity]
        if self.model is None:
            rates = self._given(community)
        elif any(rate is not None for rate in (self.q, self.p, self.prevalence, self.background)):
            raise UsageError("--model holds the infection rates, so leave out the options for them")
        else:
            fit = cgt.io.read_fit(self.model)
            say_all("warning: the fit could not identify ", fit.unidentified)
            say_all("warning: ", filter(None, [without_cases(fit)]))
            rates = {name: rate for name, rate in fit.rates.items() if name not in OF_ASSAY}
            for k, name in enumerate(NOISE):
                if accuracy[k] is None and name in fit.rates:
                    accuracy[k] = 1 - fit.rates[name]
            if ct.wanted:
                ct = ct.with_defaults(fit.rates.get("mean"), fit.rates.get("sd"))
        if "background" in rates and isinstance(community, cgt.Community):
            community = cgt.Groups.from_labels({"family": community.labels})
        model = build_model(community or n, rates)
        kind = f"{model.n_families} families" if model.n_families else "independent infections"
        say(f"assuming: {kind} with " + ", ".join(f"{name} = {x:.4g}" for name, x in rates.items()))
        return model, replace(self, sensitivity=accuracy[0], specificity=accuracy[1]).assay(ct)

    def _given(self, community: Any) -> dict[str, float]:
        from cgt_jax.models.overlapping import rate_name

        if community is None:
            if self.q or self.p or self.background is not None:
                raise UsageError("--q, --p and --background describe families, so need --roster")
            return {
                "prevalence": default_prevalence() if self.prevalence is None else self.prevalence
            }
        if self.prevalence is not None:
            raise UsageError(
                "--prevalence is for samples without families; give --q and --p instead"
            )
        if self.q is None or self.p is None:
            raise UsageError("families need both --q and --p")
        kinds = getattr(community, "kinds", ("family",))
        if {len(self.q), len(self.p)} - {1, len(kinds)}:
            raise UsageError(f"give --q and --p once, or once for each of: {', '.join(kinds)}")
        if not hasattr(community, "kinds") and self.background is None:
            return {"q": self.q[0], "p": self.p[0]}
        return {"background": self.background or 0.0} | {
            rate_name(name, kind): values[k % len(values)]
            for k, kind in enumerate(kinds)
            for name, values in (("q", self.q), ("p", self.p))
        }


with_rates = gathering(
    "rates", RateOptions, [x.name for x in fields(RateOptions) if x.name != "may_miss"]
)


def default_prevalence() -> float:
    say(f"warning: no --prevalence was given, so it is taken as {_PREVALENCE}")
    return _PREVALENCE


def build_noise(
    sensitivity: float | None, specificity: float | None, verb: str = "assuming"
) -> cgt.Noise:
    rates = [1.0 if rate is None else rate for rate in (sensitivity, specificity)]
    if sum(rates) <= 1:
        raise UsageError(
            f"a test with --sensitivity {rates[0]:g} and --specificity {rates[1]:g} is no better "
            "than a coin; these are the chances of a right result, not of an error"
        )
    say(f"{verb}: sensitivity {rates[0]:.4g} and specificity {rates[1]:.4g} for each pool")
    return cgt.Noise(1 - rates[0], 1 - rates[1])
