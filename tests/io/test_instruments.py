"""Exports of qPCR instruments, and workbooks. Every file here is invented."""

import warnings

import numpy as np
import openpyxl
import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, InputWarning, Sheet, read_results, read_roster

DESIGN = cgt.Design.from_pools([[0, 1], [2, 3], [0, 2], [1, 3]], 4)
SHEET = Sheet(DESIGN, ["P1", "P2", "P3", "P4"], ["K1", "K2", "K3", "K4"])
BY_WELL = Sheet(DESIGN, ["B1", "B2", "B3", "B4"], SHEET.samples)


@pytest.fixture
def export(tmp_path):
    """A file of a header and, for pools 1 and 3, the first row; for 2 and 4, the second."""

    def save(header, positive, negative, *more):
        rows = [(positive, negative)[k % 2].replace("@", str(k + 1)) for k in range(4)]
        (tmp_path / "export.txt").write_text("\n".join([header, *rows, *more]) + "\n", "utf-8")
        return tmp_path / "export.txt"

    return save


def read(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = read_results(*arguments, **options)
    return results, "\n".join(str(x.message) for x in caught)


FOOTER = [f"Setting {k} = on, or off" for k in range(9)]
EXPORTS = {
    "relative threshold": (
        "Well,Well Position,Omit,Sample Name,Target Name,CRT,Crt Mean",
        *("@,B@,false,P@,N1,28.1,28.1", "@,B@,false,P@,N1,Undetermined,Undetermined"),
    ),
    "columns beside Cq": (
        "Position,Sample Name,Gene Name,Cq,Cq Mean,Cq Error,EQ.Ct,Cq Novel",
        *("B@,P@,N1,28.1,28.1,0.00,27,5", "B@,P@,N1,-,-,-,-,5"),
    ),
    "Rotor-Gene": (
        "No.,Colour,Name,Type,Ct,Ct Comment",
        "@,,P@,Unknown,28.1,",
        "@,,P@,Unknown,,NEG (NTC)",
    ),
    "Agilent": (
        "Well\tWell Name\tDye\tWell Type\tThreshold (dR)\tCt (dR)",
        *("A@\tP@\tFAM\tUnknown\t310\t28.1", "A@\tP@\tFAM\tUnknown\t310\tNo Ct"),
    ),
    "CFX with standards": (
        ",Well,Fluor,Target,Content,Sample,Cq,Cq Mean,Cq Std. Dev",
        *(",A0@,FAM,N1,Unkn-0@,P@,28.1,28.1,0", ",A0@,FAM,N1,Unkn-0@,P@,NaN,0,0"),
        *(",H01,FAM,N1,Std-01,,20,20,0", ",H02,FAM,N1,NTC,,NaN,0,0"),
    ),
    "presence and absence": ("Sample Name,Call,CT", "P@,Presence,28.1", "P@,Absence,Undetermined"),
    "a long footer": (
        "[Results]\nWell\tSample Name\tCT",
        "@\tP@\t28.1",
        "@\tP@\tUndetermined",
        "",
        *FOOTER,
    ),
    "a footer in cells": (
        *("Sample Name,Detector,Ct", "P@,N1,28.1", "P@,N1,Undetermined"),
        *("", "Analysis Type,Singleplex", "Slope,-3.3,cycles,a,log", "P1,reference"),
    ),
    "replicates": (
        "Well,Sample,CT",
        "A@,P@,28.0\nB@,P@,28.2",
        "A@,P@,Undetermined\nB@,P@,Undetermined",
    ),
    "pools named by well": (
        "Well,Well Position,Sample Name,CT",
        "1@,B@,swab@,28.1",
        "1@,B@,swab@,0",
        "15,B5,,0",
    ),
    "wells with zeros": ("Well,Cq", "B0@,28.1", "B0@,Undetermined"),
}


@pytest.mark.parametrize("cutoff", [None, 37])
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_in_which_pools_1_and_3_are_positive(export, name, cutoff):
    sheet = BY_WELL if "well" in name else SHEET
    results, _ = read(export(*EXPORTS[name]), sheet, ct_cutoff=cutoff)
    assert results.positive.tolist() == [True, False, True, False] and results.mask.all()
    assert not results.failed_controls
    if cutoff:
        np.testing.assert_allclose(results.ct, [28.1, np.inf] * 2)


def test_unknown_columns_of_an_export_are_never_taken_for_runs(export):
    path = export("Well,Sample,Target,Cycles,Mean cycles", "@,P@,N1,28.1,28.1", "@,P@,N1,0,0")
    with pytest.raises(InputError, match="none of the columns Cycles, Mean cycles"):
        read_results(path, SHEET)


@pytest.mark.parametrize(
    "row", ["Inconclusive,35.2", "No Amp,35.2", "Amp,Undetermined", "INCONCLUSIVE,0"]
)
def test_the_instruments_own_doubt_is_no_evidence(export, row):
    path = export("Well,Sample,Amp Status,Cq", "@,P@,Amp,28.1", "@,P@,No Amp,Undetermined")
    path.write_text(path.read_text().replace("P2,No Amp,Undetermined", f"P2,{row}"))
    results, said = read(path, SHEET)
    assert (
        results.mask.tolist() == [True, False, True, True]
        and "pool P2 is missing or invalid" in said
    )


def test_replicates_that_disagree(export):
    more = "C1,P1,0", "D1,P1,35", "C2,P2,36", "C4,P4,invalid"
    path = export("Well,Sample,Cq", "A@,P@,28", "A@,P@,0", *more)
    results, said = read(path, SHEET)
    np.testing.assert_array_equal(results.ct, [31.5, np.nan, 28, np.inf])
    assert "pool P2 disagree (0 on line 3, 36 on line 8); it counts as no evidence" in said
    assert "pool P1 disagree" in said and "positive if most wells are" in results.notes[-1]
    assert read(path, SHEET, replicates="any")[0].positive.tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (("Sample,Target,CT", "P@,N1,28\nP@,RNase P,0", "P@,N1,0\nP@,RNase P,2@"), {}),
        (("Sample,Target,CT", "P@,N1,28\nP@,B2M,24", "P@,N1,0\nP@,B2M,2@"), {"control": "b2m"}),
        (("pool,N1 Ct,RNase P Ct", "P@,28,24", "P@,0,2@"), {}),
    ],
)
def test_a_negative_needs_its_internal_control(export, lines, options):
    path = export(*lines)
    path.write_text(path.read_text().replace(",22", ",Undetermined"))
    results, said = read(path, SHEET, target="N1", **options)
    assert results.mask.tolist() == [True, False, True, True]
    assert "internal control failed in pool P2" in said


@pytest.mark.parametrize(
    ("row", "message", "retest"),
    [
        ("NTC,,27.5", "negative control NTC amplified", "K1"),
        ("tube 9,NTC,27.5", "negative control tube 9 amplified", "K1"),
        ("PC,,Undetermined", "positive control PC did not amplify", "K2, K3, K4"),
        ("NTC,,Undetermined\nPC,,25", "", "nobody"),
    ],
)
def test_a_failed_control_is_never_a_clean_result(export, row, message, retest):
    results, said = read(export("Sample,Task,CT", "P@,,28", "P@,,Undetermined", row), SHEET)
    report = cgt.io.Report(SHEET, results, cgt.Posterior.from_calls([True, False, False, False]))
    assert message in said and report.summary()[1] == f"retest: {retest}"
    assert bool(report.warnings()) == bool(message)


def test_results_in_npy(tmp_path):
    arrays = [[True, False] * 2, [1.0, 0, 1, 0], [28.0, np.inf, 30, np.inf], [[1, 0, 1, 0]] * 3]
    for array in arrays:
        np.save(tmp_path / "results.npy", array)
        results = read_results(tmp_path / "results.npy", SHEET)
        assert (results.positive == [True, False] * 2).all() and results.mask.shape == np.shape(
            array
        )
    np.save(tmp_path / "results.npy", [0.9, 0.1, 0.8, 0.2])
    with pytest.raises(InputError, match=r"'0\.9' is not a result"):
        read_results(tmp_path / "results.npy", SHEET)


def test_hidden_sheets_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.title, book.active.sheet_state = "Roster", "hidden"
    shown = book.create_sheet("This week")
    for page, homes in ((book.active, "abcd"), (shown, ["x", None, None, "y"])):
        for row in [("sample", "household"), *zip(SHEET.samples, homes, strict=True)]:
            page.append(row)
    shown.merge_cells("B2:B4")
    book.active = 1
    book.save(tmp_path / "roster.xlsx")
    with pytest.warns(InputWarning, match="only 'This week' was read"):
        assert read_roster(tmp_path / "roster.xlsx", SHEET).community.labels.tolist() == [
            0,
            0,
            0,
            1,
        ]


def test_a_table_that_is_no_statuses_names_both_layouts(tmp_path):
    (tmp_path / "counts.csv").write_text(",size_1,size_2\n0,20,15\n1,5,6\n2,NA,3\n")
    with pytest.raises(InputError, match="size, infected and households"):
        cgt.io.read_statuses(tmp_path / "counts.csv")


def test_a_pool_s_ct_is_the_mean_of_its_targets_means(export):
    more = "C1,P1,N1,29", "D1,P1,N2,33", "E1,P1,N2,34", "D3,P3,N2,30", "D2,P2,N2,0", "D4,P4,N2,0"
    path = export("Well,Sample,Target,Cq", "A@,P@,N1,28", "A@,P@,N1,0", *more)
    results, _ = read(path, SHEET, target=["N1", "N2"])
    np.testing.assert_array_equal(results.ct, [(28.5 + 33.5) / 2, np.inf, 29, np.inf])


@pytest.mark.parametrize(("second", "warned"), [(30.9, False), (31.1, True)])
def test_replicates_more_than_three_cycles_apart_are_named(export, second, warned):
    _, said = read(export("Well,Sample,Cq", "A@,P@,28", "A@,P@,0", f"C1,P1,{second}"), SHEET)
    assert ("pool P1 disagree" in said) == warned


def test_a_pool_with_no_valid_target_is_no_evidence(tmp_path):
    rows = "P1,28,29", "P2,invalid,invalid", "P3,0,invalid", "P4,0,0"
    (tmp_path / "export.csv").write_text("\n".join(["Sample,N1 Ct,N2 Ct", *rows]))
    results, _ = read(tmp_path / "export.csv", SHEET, target=["N1", "N2"])
    assert results.mask.tolist() == [True, False, True, True]


def test_each_group_of_wells_that_is_no_pool_gets_its_own_reason(tmp_path):
    rows = ["B1,,NTC,0", "B2,,Std-01,20", "B3,,Std-02,23", "B4,control,UNKNOWN,0"]
    (tmp_path / "export.csv").write_text("\n".join(["Well,Sample Name,Task,Ct", *rows]))
    with pytest.raises(InputError) as caught:
        read_results(tmp_path / "export.csv", BY_WELL)
    assert (
        "1 well marked as 'NTC' (B1); 2 wells marked as 'Std' (B2, B3); "
        "1 well with a control's name, 'control' (B4)"
    ) in str(caught.value)
