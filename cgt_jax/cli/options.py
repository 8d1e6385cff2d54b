"""Options that several commands share, and the model and noise that they stand for."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.assay import CtOptions
from cgt_jax.cli.console import say, say_all
from cgt_jax.cli.gathering import gathering

if TYPE_CHECKING:
    import cgt_jax as cgt

DEFAULT_PREVALENCE = 0.01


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


def file(description: str) -> Any:
    return typer.Option(help=description, metavar="FILE")


Out = Annotated[Path | None, file("Write here instead of to standard output.")]
Roster = Annotated[Path | None, file("Each sample's family.")]
Group = Annotated[list[str] | None, typer.Option(help="A roster column to group by; repeatable.")]
Q = Annotated[list[float] | None, rate("Chance that a family is infected; one per group column.")]
P = Annotated[list[float] | None, rate("Chance for a member of an infected family; likewise.")]
Background = Annotated[float | None, rate("Chance of infection outside all groups [0].")]
Prevalence = Annotated[float | None, rate("Chance that a sample is infected, without families.")]
Fitted = Annotated[Path | None, file("A model from cgt fit, in place of the rates.")]
Sensitivity = Annotated[
    float | None, rate("Chance that an infected pool reads positive [1; 0.98 for Ct].")
]
Specificity = Annotated[
    float | None, rate("Chance that a clean pool reads negative [1; 0.99 for Ct].")
]
CtCutoff = Annotated[float | None, typer.Option(help="The highest Ct that is positive.")]


@dataclass(frozen=True)
class Rates:
    """The options that describe infections and tests."""

    q: Q = None
    p: P = None
    prevalence: Prevalence = None
    background: Background = None
    model: Fitted = None
    sensitivity: Sensitivity = None
    specificity: Specificity = None

    def assay(self, ct: CtOptions) -> cgt.Assay:
        return (ct.build if ct.wanted else build_noise)(self.sensitivity, self.specificity)

    def build(self, n: int, community: Any, ct: CtOptions) -> tuple[cgt.Model, cgt.Assay]:
        """The model and the assay. It says what it assumed."""
        from cgt_jax import Community, Groups, io
        from cgt_jax.learn.rates import NOISE, OF_ASSAY, without_cases
        from cgt_jax.models.catalogue import build_model

        accuracy = [self.sensitivity, self.specificity]
        if self.model is None:
            rates = self._given(community)
        elif any(rate is not None for rate in (self.q, self.p, self.prevalence, self.background)):
            raise UsageError("--model holds the infection rates, so leave out the options for them")
        else:
            fit = io.read_fit(self.model)
            say_all("warning: the fit could not identify ", fit.unidentified)
            say_all("warning: ", filter(None, [without_cases(fit)]))
            rates = {name: rate for name, rate in fit.rates.items() if name not in OF_ASSAY}
            for k, name in enumerate(NOISE):
                if accuracy[k] is None and name in fit.rates:
                    accuracy[k] = 1 - fit.rates[name]
            if ct.wanted:
                ct = ct.with_defaults(fit.rates.get("mean"), fit.rates.get("sd"))
        if "background" in rates and isinstance(community, Community):
            community = Groups.from_labels({"family": community.labels})
        model = build_model(community or n, rates)
        kind = f"{model.n_families} families" if model.n_families else "independent infections"
        say(f"assuming: {kind} with " + ", ".join(f"{name} = {x:.4g}" for name, x in rates.items()))
        return model, (ct.build if ct.wanted else build_noise)(accuracy[0], accuracy[1])

    def _given(self, community: Any) -> dict[str, float]:
        if community is None:
            if self.q or self.p or self.background is not None:
                raise UsageError("--q, --p and --background describe families, so need --roster")
            if self.prevalence is None:
                say(f"warning: no --prevalence was given, so it is taken as {DEFAULT_PREVALENCE}")
            return {
                "prevalence": DEFAULT_PREVALENCE if self.prevalence is None else self.prevalence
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
        from cgt_jax.models.overlapping import rate_name

        return {"background": self.background or 0.0} | {
            rate_name(name, kind): values[k % len(values)]
            for k, kind in enumerate(kinds)
            for name, values in (("q", self.q), ("p", self.p))
        }


with_rates = gathering("rates", Rates)


def build_noise(
    sensitivity: float | None, specificity: float | None, verb: str = "assuming"
) -> cgt.Noise:
    import cgt_jax as cgt

    rates = [1.0 if rate is None else rate for rate in (sensitivity, specificity)]
    if sum(rates) <= 1:
        raise UsageError(
            f"a test with --sensitivity {rates[0]:g} and --specificity {rates[1]:g} is no better "
            "than a coin; these are the chances of a right result, not of an error"
        )
    say(f"{verb}: sensitivity {rates[0]:.4g} and specificity {rates[1]:.4g} for each pool")
    return cgt.Noise(1 - rates[0], 1 - rates[1])
