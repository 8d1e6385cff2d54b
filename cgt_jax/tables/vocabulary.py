"""The words that people put in headings and cells. Letter case and punctuation do not matter."""

import functools
import itertools
import re
from typing import NamedTuple

# The headings and terms of qPCR instruments' exports. A new instrument is one more entry.
#
# Headings are compared without regard to case, spaces or punctuation. A file is not matched to one
# instrument: a heading has its meaning wherever it appears.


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


_ID = r"(?:s|ids?|numbers?|no|nr|num|names?|index|idx|labels?|code)?"
_POOL = r"pool|test|tube"
_SAMPLE = r"sample|specimen|member|person|people|patient|individual|subject|participant|item"
_CT = r"(?<![a-z])c\W?[tqp](values?)?(?![a-z])"

SPACED = (
    r"not detected|no (?:ct|cq|amp|result|call)|not (?:run|tested)|positive pools?|c\(?t\)? value"
    r"|c\(t\) \w|(?:pool|sample|family|household|target) (?:id|number|no\.?|name)"
)
"""Phrases that stay one cell in a table separated by spaces."""

POSITIVE = frozenset(
    {"1", "+", "positive", "pos", "p", "true", "detected", "yes", "y", "reactive"}
    | {"presence", "present"}
)
NEGATIVE = frozenset(
    {"0", "-", "negative", "neg", "false", "notdetected", "undetected", "nd", "no", "nonreactive"}
    | {"n", "absence"}
)
NO_CT = frozenset({"undetermined", "undet", "noct", "nocq", "noamp", "noamplification"})
BLANK = frozenset({"", "nan", "na", "null", "none", "--", "---"})
PASSED = frozenset(
    {"pass", "passed", "ok", "okay", "valid", "good", "accepted", "approved", "success"}
    | {"complete", "completed", "done", "final", "released", "normal"}
)
NOT_SAMPLED = frozenset(
    {"absent", "rejected", "qns", "insufficient", "nosample", "refused", "cancelled", "canceled"}
)
INVALID = NOT_SAMPLED | frozenset(
    {"invalid", "inconclusive", "indeterminate", "equivocal", "error", "fail", "failed", "?"}
    | {
        "missing",
        "notrun",
        "nottested",
        "noresult",
        "nocall",
        "omit",
        "omitted",
        "pending",
        "unconfirmed",
    }
)


def word(cell: str) -> str:
    """A cell in lower case without spaces or punctuation. One instrument spells Ct in Cyrillic."""
    cell = cell.casefold().replace("\u0442", "t").replace("\u0441", "c")
    if sign := re.fullmatch(r"([-+\u2212\u2013])(?:ve)?", cell):
        return "+" if sign[1] == "+" else "-"
    if re.fullmatch(r"#(?:[a-z/0]+[!?]|n/a)", cell):  # a spreadsheet's, such as #VALUE!
        return "error"
    if cell.startswith(("<", ">", "\u2264", "\u2265")):
        return cell
    if (value := number(cell)) is not None:
        return f"{value:g}" if value in (0, 1) else cell
    return re.sub(r"[\W_]+", "", cell) or cell


def number(cell: str) -> float | None:
    """A finite number written with a decimal point or a decimal comma."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?", cell):
        return float(cell.replace(",", "."))
    return None


TERMS = {
    kind: frozenset(
        word(x.strip()) for one in INSTRUMENTS.values() for x in getattr(one, kind).split(",")
    )
    - {""}
    for kind in Instrument._fields
} | {"internal_controls": frozenset(map(word, INTERNAL_CONTROLS.split(", ")))}
"""Each field of ``Instrument``, gathered over all instruments, as ``word`` spells them."""


def is_pool(cell: str) -> bool:
    return re.fullmatch(rf"(?:{_POOL}){_ID}", word(cell)) is not None


def pool_rank(cell: str) -> int:
    """Among headings that could stand over pools, ``pool`` comes before ``test`` and ``tube``."""
    return int(not word(cell).startswith("pool"))


def is_sample(cell: str) -> bool:
    return re.fullmatch(rf"(?:{_SAMPLE}){_ID}|id|barcode", word(cell)) is not None


def is_person(cell: str) -> bool:
    """A heading over people's ids in a school, a workplace or a study."""
    kinds = "student|pupil|employee|staff|resident|badge|accession|lab|study"
    return (
        re.fullmatch(rf"(?:{kinds})(?:id|number|no|nr|code)|mrn|student|pupil|employee", word(cell))
        is not None
    )


def speaks_of(text: str) -> str | None:
    """``"pool"`` or ``"sample"`` if a heading or a title says whose ids stand below it."""
    for kind, pattern in ("pool", "pool"), ("sample", f"{_SAMPLE}|student|pupil"), ("pool", _POOL):
        if re.search(rf"(?i)(?<![a-z])(?:positive)?(?:{pattern}){_ID}(?![a-z])", text):
            return kind
    return None


def is_family(cell: str) -> bool:
    kinds = "family|household|hh|home|house|group|community|class|classroom|cluster|cohort"
    kinds += "|workplace|work|office|team|school|room|dorm|ward|department"
    return re.fullmatch(rf"(?:{kinds})(?:{_ID}|\d+)", word(cell)) is not None


def heads_families(cell: str) -> bool:
    """``Class`` can only be a heading, whereas ``Class 3`` may be the name of one class."""
    return is_family(cell) and not cell[-1].isdigit()


def is_ct(cell: str) -> bool:
    """A heading such as ``Ct``, ``Cq`` or ``C(t) E``, but not ``Ct SD`` or ``Ct Threshold``."""
    if word(cell) in TERMS["ct"]:
        return True
    text = cell.casefold().replace("\u0442", "t").replace("\u0441", "c")
    if re.search(
        r"(?<![a-z])(sd|std\w*|dev|threshold|conf\w*|cutoff|delta|se|error|comments?)\b|\u03b4",
        text,
    ):
        return False
    return re.search(_CT, text) is not None


def target_of(heading: str) -> str:
    """The ``rnase p`` of ``RNase P Ct``. A number, as in ``Ct 2``, is no target."""
    text = re.sub(rf"{_CT}|\b(results?|call|rep(licate)?)(?![a-z])", " ", heading.casefold())
    return " ".join(x for x in re.findall(r"[^\W_]+", text) if not x.isdigit())


def names(label: str, name: str) -> bool:
    """Whether ``name`` is a label, or whole words of it, as ``RNase P`` is of ``RNaseP-VIC``."""
    return word(name) in _phrases(label)


@functools.lru_cache(maxsize=1024)
def _phrases(label: str) -> frozenset[str]:
    parts = re.findall(r"[^\W_]+", label.casefold())[:12]
    spans = itertools.combinations(range(len(parts) + 1), 2)
    return frozenset({word(label), *("".join(parts[a:b]) for a, b in spans)})


def is_internal_control(label: str) -> bool:
    plain = re.fullmatch(r"(control|ctrl)(result|status|ct|cq)?", word(label))
    return bool(plain or _phrases(label) & TERMS["internal_controls"])


def is_gene(label: str) -> bool:
    """A label with a common gene or dye in it, such as ``N1 Ct``."""
    known = r"n[123]|rdrp|orf1a?b?|gene|fam|hex|vic|rox|cy5"
    return target_of(label) in ("e", "n", "s") or any(
        re.fullmatch(known, x) for x in _phrases(label)
    )


def is_pathogen(label: str) -> bool:
    """Another disease of a multiplex assay, which says nothing about the one that is decoded."""
    return re.match(r"flu|inf(luenza)?[ab]|rsv|h?mpv", word(label)) is not None


def is_run(heading: str) -> bool:
    return re.fullmatch(r"(run|plate|batch)(id|name|number|no|barcode)?", word(heading)) is not None


def is_irrelevant(heading: str) -> bool:
    """A heading of bookkeeping, which holds no id and no result."""
    known = (
        r"#|(row|line)(no|number)?|.*(date|time|timestamp|notes?|comments?)|remarks?|operator|user"
        r"|colou?r|(transfer)?vol(ume)?(.l)?|(pool)?size|count|total|sum|instrument|kit|lot"
    )
    return word(heading) in TERMS["derived"] or re.fullmatch(known, word(heading)) is not None


def listed(cell: str) -> list[str]:
    """The ids of a cell that holds several, perhaps as Python writes a list."""
    if bracketed := re.fullmatch(r"[\[({](.*)[\])}]", cell):
        return [part.strip("'\"") for part in listed(bracketed[1])]
    if re.search(r"[,;|]", cell):
        return [part.strip() for part in re.split(r"[,;|]", cell) if part.strip()]
    return [cell] if kind_of_label(cell) else cell.split()


def kind_of_label(label: str) -> str | None:
    """``"pool"`` or ``"sample"`` if a label such as ``pool 3`` or ``S17`` says which it is."""
    for kind, pattern in (("pool", _POOL), ("sample", f"{_SAMPLE}|s")):
        if re.fullmatch(rf"(?:{pattern})(?:\d+[a-z]?|[a-z]\d+)", word(label)):
            return kind
    return "pool" if re.fullmatch(r"(?i)pool[\W_]+\w+", label) else None


def without_prefix(label: str) -> str | None:
    """The ``7`` of ``Pool 7`` or ``sample_7``."""
    match = re.fullmatch(rf"(?i)(?:{_POOL}|{_SAMPLE})[\W_]*(\d+)", label)
    return match[1] if match else None


def bare_pool(label: str) -> str:
    """The ``7`` of ``Pool 7``, for a message that says "pool" itself."""
    return re.sub(r"(?i)^pool[\W_]+(?=\w)", "", label)
