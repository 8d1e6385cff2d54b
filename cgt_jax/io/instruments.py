"""The headings and terms of qPCR instruments' exports. A new instrument is one more entry.

Headings are compared without regard to case, spaces or punctuation. A file is not matched to one
instrument: a heading has its meaning wherever it appears.
"""

from __future__ import annotations

from typing import NamedTuple


class Instrument(NamedTuple):
    """Each field lists alternatives, separated by commas."""

    ct: str = ""  # a well's own Ct
    derived: str = ""  # numbers beside it that are no results
    well: str = ""
    sample: str = ""
    target: str = ""
    dye: str = ""
    role: str = ""  # says whether a well is a sample, a control or a standard
    call: str = ""  # the software's verdict
    amplified: str = ""  # whether the software saw an amplification curve
    status: str = ""  # may say that the well failed
    omitted: str = ""  # true for a well that was left out
    included: str = ""  # false for one
    negative_controls: str = ""  # as values under ``role``, or as a well's name
    positive_controls: str = ""
    standards: str = ""


INSTRUMENTS = {
    "any": Instrument(
        ct="Ct, Cq, Cp, Ct value, Cq value, Ct values",
        derived="Target Type",
        well="Well, Well ID, Well number",
        sample="Name",
        target="Target, Gene, Assay, Assay name",
        dye="Dye, Fluorophore, Channel",
        omitted="Omitted, Invalid, Exclude",
        included="Included, Valid",
        negative_controls="NTC, NC, NEC, Blank, Water, H2O, Negative control, Neg control, Neg "
        "ctrl, No template control, Negative extraction control, NEG, Negative",
        positive_controls="PC, PTC, Positive control, Pos control, Pos ctrl, POS, Positive",
        standards="Standard, Std",
    ),
    "Applied Biosystems QuantStudio, StepOne and 7500": Instrument(
        ct="CT, CRT",
        derived="Ct Mean, Crt Mean, Ct SD, Crt SD, Ct Threshold, EQ.Ct, Cq Conf, Cq Confidence, "
        "Quantity, Quantity Mean, Amp Score, Automatic Ct Threshold, Automatic Baseline, "
        "Quantity SD, Baseline Start, Baseline End, Quencher, Y-Intercept, R(superscript 2), R2, "
        "Slope, Efficiency, Tm1, Tm2, Tm3, Tm4, RQ, RQ Min, RQ Max, Delta Ct, Delta Ct Mean, "
        "Delta Ct SD, Delta Delta Ct, Threshold, Auto Threshold, Auto Baseline, Cq SD, Rn, "
        "Delta Rn, Curve Quality, Result Quality Issues, HIGHSD, NOAMP, EXPFAIL, THOLDFAIL, "
        "CQCONF, OUTLIERRG, MTP",
        well="Well Position",
        target="Target Name",
        dye="Reporter",
        role="Task",
        call="Call, Interpretive Result",
        amplified="Amp Status",
        omitted="Omit",
        negative_controls="Negative_Control",
    ),
    "Applied Biosystems SDS (7300 and 7900)": Instrument(
        derived="Avg Ct, Ct Median, StdDev Ct, dCt, ddCt",
        target="Detector, Detector Name",
    ),
    "Bio-Rad CFX": Instrument(
        derived="Cq Mean, Cq Std. Dev, Starting Quantity (SQ), Set Point, SQ Mean, "
        "SQ Std. Dev, Log Starting Quantity, Biological Set Name, Well Note",
        dye="Fluor",
        role="Content",
        negative_controls="NRT",
    ),
    "Roche LightCycler": Instrument(
        derived="Cq Error, Concentration, Concentration Mean, Concentration Error, Standard, "
        "Replicate Group",
        well="Pos, Position",
        target="Gene Name",
        role="Sample Type",
        status="Status, Failure",
        omitted="Excluded",
        included="Include",
    ),
    "Qiagen Rotor-Gene": Instrument(
        derived="Rep. Ct, Rep. Ct Std. Dev., Rep. Ct (95% CI), Given Conc (Copies), "
        "Calc Conc (Copies), % Var",
        well="No.",
        role="Type",
        status="Ct Comment",
    ),
    "Agilent Mx and AriaMx": Instrument(
        ct="Ct (dR), Ct (dRn), Cq (\u2206R), Cq (\u2206Rn), Cq (\u0394R), Cq (\u0394Rn)",
        derived="Threshold (dR), Threshold (dRn), Replicate",
        sample="Well Name",
        role="Well Type",
        call="Final Call, Final Call (dR), Final Call (dRn)",
    ),
}

INTERNAL_CONTROLS = (
    "RNase P, RP, RNP, RPP30, MS2, IC, IPC, Internal control, Extraction control, PhHV, EAV"
)
"""Targets that should amplify in every well that worked."""
