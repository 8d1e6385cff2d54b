"""Every column, target and named row has a role, which is reported and can be overruled."""

import random
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, Sheet, read_design, read_results, read_roster
from cgt_jax.tables import files

DESIGN = cgt.Design.from_pools([[0, 1], [2, 3], [0, 2], [1, 3]], 4)
SHEET = Sheet(DESIGN, ["P1", "P2", "P3", "P4"], ["K1", "K2", "K3", "K4"])
U = "Undetermined"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.csv").write_text(content.replace(" / ", "\n").replace("~", U))
        return tmp_path / "file.csv"

    return save


def heard(reader, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = reader(*arguments, **options)
    return found, "\n".join(str(x.message) for x in caught)


def signs(results):
    return "".join(np.where(results.mask, np.where(results.positive, "+", "-"), "?").ravel())


def table(header, *rows):
    return " / ".join([header, *(f"P{k},{row}" for k, row in enumerate(rows, 1))])


def long(**targets):
    rows = [
        f"P{k},{name},{x}" for name, own in targets.items() for k, x in enumerate(own.split(), 1)
    ]
    return " / ".join(["Sample,Target,Ct", *rows])


N1 = {"target": "N1"}
CTS = "25.1", "~", "25.8", "~"
TWO = long(N1="25 ~ 36 ~", N2="27 ~ ~ ~")
REPLICATES = table("Pool,Ct 1,Ct 2", "35.2,~", "~,~", "~,35.9", "~,~")
SECTIONS = " /  / ".join(
    f"Analysis of Cycling A.{dye} /  / " + table("Name,Type,Ct", *(f"Unknown,{x}" for x in cts))
    for dye, cts in {
        "Green (N1)": (25.1, "", 25.8, ""),
        "Yellow (RNase P)": (24, 24, 24, ""),
    }.items()
)


@pytest.mark.parametrize(
    ("content", "options", "expected", "warning"),
    [
        (
            table("Pool,N1,RP Ct", "25.2,24", "~,~", "25.9,23", "~,24"),
            N1,
            "+?+-",
            "failed in pool P2",
        ),
        (
            table("Pool,Result,IC Ct", "pos,24", "neg,24", "pos,23", "neg,24"),
            {"ct_cutoff": 38},
            "+-+-",
            "",
        ),
        (long(N1="45 45 45 45", RP="39 24 45 23"), N1 | {"ct_cutoff": 38}, "?-?-", "P1, P3"),
        (long(N1="~ ~ ~ ~", RP="34 24 40 23"), N1, "--?-", "pool P3"),
        (long(N1="~ ~ ~ ~", RP="34 24 25 23"), N1 | {"control_cutoff": 32}, "?---", "pool P1"),
        (long(**{"N1": "~ ~ ~ ~", "RNaseP-VIC": "~ 24 ~ 23"}), N1, "?-?-", "'RNaseP-VIC'"),
        (long(N1="~ ~ ~ ~", B2M="~ 24 ~ 23"), N1, "----", "'B2M' was not used"),
        (long(N1="~ ~ ~ ~", B2M="~ 24 ~ 23"), N1 | {"control": "B2M"}, "?-?-", "P1, P3"),
        (long(N1="25 ~ ~ ~", FluA="~ 24 ~ ~", RP="24 24 24 24"), N1, "+---", ""),
        (table("Pool,N1,RNase P", "~,~", "~,24.2", "~,~", "~,23"), N1, "?-?-", "P1, P3"),
        (
            table(
                "Pool,Result,Internal control",
                "neg,Not detected",
                "neg,Detected",
                "neg,weak",
                "neg,",
            ),
            {},
            "?-??",
            "P1, P3, P4",
        ),
        (
            table("Pool,Result,QC", "neg,Failed IC", "neg,Pass", "pos,Rejected", "neg,"),
            {},
            "?-??",
            "'Failed IC'",
        ),
        (
            table("Pool,Result,QC", "neg,Fine", "neg,Pass", "pos,fine", "neg,OK"),
            {"qc_pass": ["fine"]},
            "--+-",
            "",
        ),
        (table("Pool,Result,QC flag", "neg,", "neg,N", "pos,Y", "neg,0"), {}, "--?-", "P3"),
        (table("Pool,Result,Check", "neg,ok", "neg,no", "pos,ok", "neg,ok"), {}, "--+-", "'Check'"),
        (
            table("Pool,Result,Check", "neg,ok", "neg,no", "pos,ok", "neg,ok"),
            {"columns": {"check": "qc"}},
            "-?+-",
            "P2",
        ),
        (
            table("Pool,Result,Note", "neg,", "neg,inhibited", "pos,", "neg,"),
            {},
            "--+-",
            "'inhibited'",
        ),
        (
            table("Gefaess,Erst,Zyklus", *(f"1,{x}" for x in CTS)),
            {"columns": {"Gefaess": "pool", "Zyklus": "ct"}},
            "+-+-",
            "",
        ),
        (table("pool,Ct", 25.1, 40, 25.8, 40), {"ct_cutoff": 40}, "+-+-", "exactly 40"),
        (table("pool,Ct", 40, 40, 40, "~"), {}, "----", "exactly 40"),
        (table("pool,Ct", 40, 40, 40, "~"), {"undetected_ct": 0}, "+++-", ""),
        (table("pool,Ct", 25.1, 42, 25.8, 42), {"undetected_ct": 42}, "+-+-", ""),
        (table("Sample,Cq", 25.1, -1.0, 25.8, -1.0), {"blank_ct": "negative"}, "+-+-", ""),
        (REPLICATES, {"replicates": "any"}, "+-+-", "disagree"),
        (REPLICATES, {"runs": "replicates"}, "?-?-", "disagree"),
        (REPLICATES, {}, "+-----+-", "--runs replicates"),
        (table("Pool,Ct 1,Ct 2", "25,", "~,", ",26", ",~"), {"runs": "parts"}, "+-+-", ""),
        ("Plate,Well,Sample,Ct / 1,A1,P1,25 / 1,A2,P2,~ / 2,A1,P3,26 / 2,A2,P4,~", {}, "+-+-", ""),
        (SECTIONS, N1 | {"blank_ct": "negative"}, "+-+?", "failed in pool P4"),
        (
            "File\tx /  / # \tSample\tDetector\tCt / "
            + " / ".join(f"{k}\tP{k}\tN1\t{x}" for k, x in enumerate(CTS, 1)),
            N1,
            "+-+-",
            "",
        ),
        (table("Pool,Ct,Result", "24,pos", "39,neg", "22,neg", ",neg"), {}, "+---", "on line 4;"),
        (TWO, N1, "+-+-", ""),
        (TWO, {"target": "N2"}, "+---", "'N1' was not used, but amplified"),
        (TWO, {"target": ["N1", "N2"]}, "+-?-", "targets of pool P3 disagree"),
        (TWO, {"target": ["N1", "N2"], "target_rule": "any"}, "+-+-", "counts as positive"),
        (
            table("Pool,N1 Ct,N2 Ct", "25,27", "~,~", "36,~", "~,~"),
            {"target": ["N1", "N2"]},
            "+-?-",
            "P3",
        ),
    ],
)
def test_results(saved, content, options, expected, warning):
    results, said = heard(read_results, saved(content), SHEET, **options)
    assert signs(results) == expected
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("Pool,N1,RP Ct", "25.2,24", "~,~", "25.9,23", "~,24"), {}, "--target"),
        (table("Pool,RP Ct", *CTS), {}, "--column"),
        (long(RP="25 ~ 25 ~"), {}, "only target is a control.*--target"),
        (SECTIONS, {}, "N1, RNase P with --target"),
        (REPLICATES, {"runs": "parts"}, "--runs replicates"),
        (table("Pool,Ct", *CTS), {"columns": {"Cq": "ct"}}, "--column names 'Cq'"),
        (table("Pool,Ct", *CTS), {"columns": {"Ct": "cycles"}}, "--column takes the roles"),
        (table("Pool,Ct", *CTS), {"negative_controls": ["W"]}, "no well is called 'W'"),
        (table("Pool,Ct", *CTS), {"control": "B2M"}, "--control"),
        (table("Well,Task,Ct", *(f"STANDARD,{x}" for x in CTS)), {}, "'STANDARD'.*--column"),
    ],
)
def test_each_refusal_names_its_flag(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read_results(saved(content), SHEET, **options)


@pytest.mark.parametrize(
    ("row", "options", "failed"),
    [
        ("NTC,NTC,,27.0", {}, ["negative"]),
        ("NTC,NTC,Negative Control,~", {}, []),
        ("NEG,,,27 / NTC_N1,,,28 / POS,,,~", {}, ["negative", "positive"]),
        ("W,,,27 / X,,,25", {"negative_controls": ["w"], "positive_controls": ["X"]}, ["negative"]),
    ],
)
def test_control_wells_are_judged_by_their_ct(saved, row, options, failed):
    wells = table("Sample,Task,Call,Ct", *["UNKNOWN,Presence,25.1", "UNKNOWN,Absence,~"] * 2)
    results, said = heard(read_results, saved(f"{wells} / {row}"), SHEET, **options)
    assert [kind for _, kind in results.failed_controls] == failed and bool(said) == bool(failed)
    assert signs(results) == "+-+-"


def test_an_instruments_name_for_an_unused_well_is_no_pool(saved):
    content = (
        "Sample Name,Omit,Ct / Pool 1,false,25 / Pool 2,false,~ / Pool 3,true,31 / Sample 3,false,~"
    )
    results, said = heard(read_results, saved(content), Sheet.of(DESIGN, SHEET.samples))
    assert signs(results) == "+-??" and "Sample 3" in said


def test_a_workbook_as_bio_rad_names_its_parts_and_a_chosen_worksheet(tmp_path):
    book = openpyxl.Workbook()
    for page, values in ((book.active, "1010"), (book.create_sheet("Tuesday"), "0011")):
        for row in [("pool", "result"), *zip(SHEET.pools, values, strict=True)]:
            page.append(row)
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name.lower().replace("/", "\\"), old.read(name))
    results, said = heard(read_results, tmp_path / "b.xlsx", SHEET, worksheet="tuesday")
    assert signs(results) == "--++" and not said
    with pytest.raises(InputError, match="the sheets are Sheet, Tuesday"):
        read_results(tmp_path / "b.xlsx", SHEET, worksheet="Friday")


PAIRS = [(SHEET.pools[t], SHEET.samples[i]) for t, i in zip(*DESIGN.pairs(), strict=True)]


def pairs(header, line):
    return " / ".join([header, *(line.format(*pair, k=k) for k, pair in enumerate(PAIRS))])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (pairs("Pool,Well,Volume", "{},{},2.{k}"), {}),
        (table("Pool,Size,Tube 1,Tube 2", "2,K1,K2", "2,K3,K4", "2,K1,K3", "2,K2,K4"), {}),
        (
            table("Pool,K1,K2,K3,K4,Result", "1,1,0,0,1", "0,0,1,1,0", "1,0,1,0,1", "0,1,0,1,0")
            + " / Total,2,2,2,2",
            {},
        ),
        (pairs("Source Well,Destination Well,Transfer Volume", "{1},{0},100") + " / K4,P1,0", {}),
        (pairs("Plate,Pool,Sample", "of {1},{0},{1}"), {"Plate": "sample-plate"}),
        (pairs("Pool,Well,Menge", "{},{},2.{k}"), {"Menge": "ignore"}),
        (pairs("Probe,Menge,Gruppe", "{1},2.{k},{0}"), {"Gruppe": "pool", "probe": "sample"}),
    ],
)
def test_only_ids_become_samples(saved, content, columns):
    sheet, said = heard(read_design, saved(content), columns=columns)
    assert sheet.to_csv() == SHEET.to_csv() and not said


def test_a_total_under_a_list_of_pairs_is_no_pool(saved):
    sheet, said = heard(read_design, saved(pairs("Pool,Sample", "{},{}") + " / Total,8"))
    assert sheet.to_csv() == SHEET.to_csv() and "total on line 10" in said


def test_pools_numbered_within_plates_stay_apart(saved):
    path = saved("Plate,Pool,Sample / 1,1,K1 / 1,2,K2 / 2,1,K3 / 2,2,K4")
    with pytest.raises(InputError, match=r"pool 1 stands beside .* 'Plate=pool-plate'"):
        read_design(path)
    sheet = read_design(path, columns={"Plate": "pool-plate"})
    assert sheet.pools == ["1:1", "1:2", "2:1", "2:2"]
    with pytest.raises(InputError, match="several plates"):
        read_results(saved("Pool,Result / 1,neg / 2,neg"), sheet)
    assert (
        signs(read_results(saved("Plate,Pool,Result / 2,1,1 / 2,2,0 / 1,1,0 / 1,2,0"), sheet))
        == "--+-"
    )


def test_a_rosters_columns_can_be_named(saved):
    path = saved("ID,Probe,Haus,Class / 1,K2,a,x / 2,K1,b,x / 3,K3,a,x / 4,K4,c,x")
    roster = read_roster(path, SHEET, columns={"Probe": "sample", "Haus": "group"})
    assert roster.community.labels.tolist() == [1, 0, 0, 2]
    assert "unknown and not used: 'ID', 'Class'" in roster.reading[0]


NAMES = "Volume Size Result Status QC IC N2 Plate Ct Cq Value Check Zeit Tube Sample Pool Flag"
NAMES += " Omit B2M Well Dye Note"
FILLS = ["0 1", "2.5 3.5", "24.1 ~ 31.7", "pass fail", "K1 K7 K9", "x", "1 2 3", "yes no", "A1 B2"]
VALID = [
    (table("Pool,Result", *["positive", "negative"] * 2), {}),
    (table("Sample,Ct", *CTS), {}),
    (table("Pool,N1 Ct,RP Ct", "25,24", "~,~", "26,23", "~,24"), N1),
    (long(N1="25 ~ 26 ~", RP="24 ~ 23 24"), N1),
    (pairs("pool,sample", "{},{}"), None),
    (table("Pool,Tube 1,Tube 2", "K1,K2", "K3,K4", "K1,K3", "K2,K4"), None),
    (table("Pool,K1,K2,K3,K4", "1,1,0,0", "0,0,1,1", "1,0,1,0", "0,1,0,1"), None),
]


@pytest.mark.parametrize(("content", "options"), VALID)
def test_a_new_or_renamed_column_or_target_changes_nothing_unless_it_is_named(
    saved, content, options
):
    def read(text):
        if options is None:
            found, said = heard(read_design, saved(text))
            return found.to_csv(), f"{said} {found.reading}"
        found, said = heard(read_results, saved(text), SHEET, **options)
        return signs(found), f"{said} {found.reading} {found.notes}"

    generator, expected, accepted = random.Random(0), read(content)[0], 0
    for _ in range(150):
        rows = [line.split(",") for line in content.split(" / ")]
        name, fill = generator.choice(NAMES.split()), generator.choice(FILLS).split()
        change, place = generator.randrange(3), generator.randrange(len(rows[0]))
        if change == 0:
            rows[0][place] = name
        elif change == 1 and "Target" in rows[0]:
            old = generator.choice(["RP", "none"])
            rows = [[name if x == old else x for x in row] for row in rows]
            rows += [[pool, name, generator.choice(fill)] for pool in SHEET.pools if old == "none"]
        else:
            for k, row in enumerate(rows):
                row.insert(place + 1, generator.choice(fill) if k else name)
        text = " / ".join(map(",".join, rows))
        try:
            found, said = read(text)
        except InputError:
            continue
        accepted += 1
        assert found == expected or name in said, text
    assert accepted > 50


@pytest.mark.parametrize(
    "content",
    [
        "pool,sample,volume / " + " / ".join(f'{k % 7},"S{k}",5' for k in range(200)),
        " / ".join(f"Pool{k} " + " ".join(f"S{k}-{j}" for j in range(10 + k)) for k in range(15)),
        "0,1,1 / " * 200,
    ],
)
def test_too_many_samples_are_refused_before_the_table_is_built(saved, monkeypatch, content):
    path = saved(content)
    monkeypatch.setattr("cgt_jax.io.designs.reader.MAX_SAMPLES", 0)
    monkeypatch.setattr(files, "_PIECE", 100)
    monkeypatch.setattr(files, "MAX_SAMPLES", 260)
    assert max(heard(read_design, path)[0].design.shape) >= 200
    monkeypatch.setattr(files, "MAX_SAMPLES", 150)
    with pytest.raises(InputError, match="limit of 150 samples"):
        read_design(path)
    monkeypatch.setattr(files, "MAX_CELLS", 200)
    with pytest.raises(InputError, match="limit of 200 cells"):
        read_design(path)
