"""Files as people save them must give the result of the clean file."""

import csv
import io
import pickle
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cgt_jax as cgt
from cgt_jax.io import InputError, InputWarning, Sheet, read_design, read_results, read_roster
from cgt_jax.tables.text import read_table

MATRIX = np.array([[1, 1, 0, 0, 1], [0, 1, 1, 0, 0], [1, 0, 1, 1, 0], [0, 0, 0, 1, 1]])
SHEET = Sheet(cgt.Design.from_matrix(MATRIX), list("1234"), list("12345"))
PAIRS = [(t + 1, i + 1) for t, i in np.argwhere(MATRIX)]
reusing_files = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100
)


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


SAVINGS = {
    "plain": lambda t: t,
    "bom and crlf": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "title in cp1252": lambda t: f"Labor M\u00fcller, run of Monday\n\n{t}".replace(
        ",", ";"
    ).encode("cp1252"),
    "capitals, spaces and gaps": lambda t: t.upper().replace(",", " , ").replace("\n", " \n\n"),
}
DESIGNS = [
    *(text(MATRIX, separator) for separator in ",;\t "),
    text(MATRIX.T.astype(float)),
    text([["", *range(5)], *([t, *row] for t, row in enumerate(MATRIX))]),
    text([["sample", "A", "B", "C", "D"], *([f"x{i}", *row] for i, row in enumerate(MATRIX.T))]),
    text([[f"S{i}" for i in range(5)], *MATRIX]),
    text(
        [
            ["", "a", "b", "c", "d", "e"],
            *([t, *["x" * v for v in row]] for t, row in zip("ABCD", MATRIX, strict=True)),
        ]
    ),
    text([("pool", "sample"), *PAIRS]),
    text([("Sample ID", "Pool number", "volume"), *((i, t, 50) for t, i in PAIRS[::-1])]),
    text(PAIRS, " "),
    text([f"sample_{i + 1}", *np.flatnonzero(column) + 1] for i, column in enumerate(MATRIX.T)),
    text([f"Pool {t + 1}", *np.flatnonzero(row) + 1] for t, row in enumerate(MATRIX)),
    "pool,samples\n1,1 2 5\n2,2 3\n3,1 3 4\n4,4 5\n",
    "sample,pool 1,pool 2\n1,1,3\n2,1,2\n3,2,3\n4,3,4\n5,1,4\n",
]
RESULTS = [
    *("\n".join(words) for words in ("1001", "+--+", ("Pos", "neg", "negative", "positive"))),
    "detected\nnot detected\nnot detected\ndetected\n",
    "true,false,false,true\n",
    "result\n1\n0\n0\n1\n",
    "pool,result\n4,positive\n2,negative\n3,negative\n1,positive\n",
    "pool,result\n1.0,1.0\n2.0,0.0\n3.0,0.0\n4.0,1.0\n",
    "1,1\n2,0\n3,0\n4,1\n",
    "positive pools\n1\n4\n",
    "4,1\n".replace(",1", "\n1"),
    "Pool 1\nPool 4\n",
    "1,2,3,4\n1,0,0,1\n",
    "pool,Ct\n1,29.5\n2,0\n3,Undetermined\n4,33\n",
    "Pool\tCq\n1\t29,5\n2\tNo Ct\n3\tNo Ct\n4\t33,25\n",
    ",Well,Sample,Cq,Cq Mean\n,A1,1,29.5,29\n,A2,2,0,0\n,A3,3,0,0\n,A4,4,33,33\n",
]
EXPORT = """* Block Type = 96-Well
* Date = 2024-01-02, noon

[Sample Setup]
Well\tSample Name
1\tPool 4

[Results]
Well\tOmit\tSample Name\tTarget Name\tC\u0442\tCt Threshold
1\tfalse\tPool 4\tN1\t31.0\t0.2
1\tfalse\tPool 4\tRP\t25.0\t0.2
2\tfalse\tPool 1\tN1\t38.5\t0.2
3\ttrue\tPool 2\tN1\t12.0\t0.2
4\tfalse\tPool 3\tN1\tUndetermined\t0.2
5\tfalse\tNTC\tN1\tUndetermined\t0.2
6\tfalse\t\tN1\t\t0.2

[Amplification Data]
Well\tCycle
1\t1
"""


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("content", DESIGNS)
def test_design_layouts(saved, content, saving):
    sheet = read_design(saved(SAVINGS[saving](content)))
    np.testing.assert_array_equal(sheet.design.to_scipy().toarray(), MATRIX)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("content", RESULTS)
def test_result_layouts(saved, content, saving):
    if "\t" in content and saving.startswith(("title", "capitals")):
        content = content.replace(",", ".")
    results = read_results(saved(SAVINGS[saving](content)), SHEET)
    assert results.positive.tolist() == [True, False, False, True] and results.mask.all()


def test_binary_formats_and_literals(tmp_path, saved):
    sparse = scipy.sparse.csr_array(MATRIX)
    np.save(tmp_path / "a.npy", np.asfortranarray(MATRIX.T))
    scipy.sparse.save_npz(tmp_path / "b.npz", sparse)
    scipy.io.mmwrite(tmp_path / "c.mtx", sparse)
    scipy.io.savemat(tmp_path / "d.mat", {"n": 5, "G": sparse.astype(float)})
    workbook = openpyxl.Workbook()
    for row in [
        ["Plate 1"],
        [],
        [None, "pool", "sample"],
        *([None, int(t), int(i)] for t, i in PAIRS),
    ]:
        workbook.active.append(row)
    workbook.save(tmp_path / "e.xlsx")
    saved("G = [1 1 0 0 1; 0 1 1 0 0;\n 1, 0, 1, 1, 0\n 0 0 0 1 1];\n", "f.m")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_design(path).design.to_scipy().toarray(), MATRIX)
        if path.suffix != ".m":
            path.write_bytes(path.read_bytes()[:-20])
            with pytest.raises(InputError):
                read_design(path)


def test_published_designs_load(real_data):
    designs = [read_design(path).design for path in sorted(real_data.glob("hyper/*.npy"))]
    found = [(design.shape, set(design.member_degrees.tolist())) for design in designs]
    assert found == [((48, 384), {3}), ((20, 96), {2})]


def test_instrument_export(saved):
    with pytest.raises(InputError, match="N1, RP with --target"):
        read_results(saved(EXPORT), SHEET)
    with pytest.warns(InputWarning) as caught:
        results = read_results(saved(EXPORT), SHEET, target="n1", ct_cutoff=37)
    assert results.positive.tolist() == [False, False, False, True]
    assert results.mask.tolist() == [True, False, True, True]
    assert (
        "no reading of 'RP'" in str(caught[0].message)
        and "negative controls NTC" in results.reading[0]
    )
    assert "pool 2 is missing" in str(caught[1].message)


@pytest.mark.parametrize(
    "content",
    [
        "pool,monday,tuesday\n1,1,0\n2,0,0\n3,0,1\n4,1,0\n",
        "run,pool,result\n" + text(zip("aaaabbbb", "12341234", "10010010", strict=True)),
        "run,1,2,3,4\na,1,0,0,1\nb,0,0,1,0\n",
        "1 0 0 1\n0 0 1 0\n",
    ],
)
def test_several_runs(saved, content):
    assert read_results(saved(content), SHEET).positive.tolist() == [[1, 0, 0, 1], [0, 0, 1, 0]]


def test_blank_cts_say_which_reading_was_taken(saved):
    with pytest.warns(InputWarning, match="read as negative; pass --blank-ct missing"):
        assert read_results(saved("pool,Cq\n1,30\n2,NaN\n3,\n4,31\n"), SHEET).mask.all()
    path = saved("pool,Cq\n1,30\n2,Undetermined\n3,\n4,31\n")
    with pytest.warns(InputWarning) as caught:
        assert not read_results(path, SHEET).mask[2]
    assert "read as missing; pass --blank-ct negative" in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        assert read_results(path, SHEET, blank_ct="negative").mask.all()


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_design, "1,0\n0,1\n", "square.*--rows"),
        (read_design, text(MATRIX).replace("0,1,1,0,0", "0,1,2,0,0"), "line 2: column 3.*'2'"),
        (read_design, text(MATRIX).replace("1,1,0,0,1", "1,1,2,0,1"), "line 1: column 3.*'2'"),
        (read_design, text(MATRIX).replace("0,1,1,0,0", "0,1,1,0"), "line 2.*empty"),
        (read_design, "pool,sample\n1,a\n1,b\n1,a\n", "line 4.*already.*line 2"),
        (read_design, "pool,sample\n1,a\n,a\n", "line 3.*no pool"),
        (read_design, "\n\n", "empty"),
        (read_design, pickle.dumps(MATRIX), "pickle"),
        (
            read_design,
            "%%MatrixMarket matrix coordinate pattern general\n9000000000 9 1\n1 1\n",
            "limits",
        ),
        (read_results, "pool,Ct\n1,30\n2,40\n3,40\n4,31\n", "--ct-cutoff"),
        (read_results, "pool,result\n1,1\n2,maybe\n", "line 3: 'maybe'"),
        (read_results, "well,pool,Ct\nA1,1,30\nA1,1,0\n", "line 3.*several results in one well"),
        (read_results, "pool,result\n1,1\n9,0\n", "line 3: pool 9"),
        (read_results, "positive pools\n0\n2\n", "--first-id 0"),
        (read_results, "pool\n1\n2\n3\n4\n", "column missing"),
        (read_results, "pool,Ct\n1,\n2,\n", "every Ct is blank"),
        (read_results, "1\n0\n0\n", "3 results for the design's 4"),
        (read_roster, "sample,family\n1,a\n2,a\n1,b\n", "line 4: sample 1 is also on line 2"),
        (read_roster, "sample,family\n1,a\n02,a\n", "line 3: sample 02"),
        (read_roster, "sample,family\n1,a\n2,a\n", "3, 4, 5 is not in the roster"),
    ],
)
def test_refusals_name_the_cause(saved, reader, content, message):
    with pytest.raises(InputError, match=message):
        reader(saved(content), *[SHEET] * (reader is not read_design))


def test_small_files_that_declare_huge_shapes_are_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    scipy.sparse.save_npz(tmp_path / "b.npz", scipy.sparse.coo_array((3, 10**12)))
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1048576"] = 1
    workbook.save(tmp_path / "c.xlsx")
    with zipfile.ZipFile(tmp_path / "d.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("x.npy", bytes(2**28 + 1))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="limit"):
            read_design(path)
    np.save(tmp_path / "e.npy", np.array([[None]]))
    with pytest.raises(InputError, match="never loaded"):
        read_design(tmp_path / "e.npy")


def test_results_settle_which_way_round_a_design_is(saved):
    tall = saved(text(MATRIX.T), "design.csv")
    assert cgt.io.read_run(tall, saved("1\n0\n0\n1\n1\n"))[0].design.shape == (5, 4)
    assert cgt.io.read_run(tall, saved("1\n0\n0\n1\n"))[0].design.shape == (4, 5)
    assert read_results(saved("positive pools\n0\n2\n"), SHEET, first_id=0).positive.tolist() == [
        1,
        0,
        1,
        0,
    ]


def test_rosters_match_by_id_and_ids_stay_text(saved):
    sheet = Sheet(SHEET.design, SHEET.pools, ["007", "7", "1E5", "NA", "=1+1"])
    roster = read_roster(
        saved("Age;Household;ID\n1;b;NA\n2;a;7\n3;;1E5\n4;A;'=1+1\n5;b;007\n"), sheet
    )
    assert roster.community.names[roster.community.labels].tolist() == ["b", "a", "(1E5)", "b", "a"]


CELLS = st.text(st.sampled_from("ab07E=+-@',;\" \u00e9"), min_size=1, max_size=6).filter(
    lambda c: c == c.strip()
)


@reusing_files
@given(
    samples=st.lists(CELLS, min_size=5, max_size=5, unique=True),
    pools=st.lists(CELLS, min_size=4, max_size=4, unique=True),
    seed=st.integers(0, 99),
)
def test_any_sheet_round_trips_and_holds_no_formula(tmp_path, samples, pools, seed):
    matrix = np.random.default_rng(seed).random((4, 5)) < 0.5
    matrix[0, 0] = True
    Sheet(cgt.Design.from_matrix(matrix), pools, samples).write(tmp_path / "sheet.csv")
    written = list(csv.reader(io.StringIO((tmp_path / "sheet.csv").read_text("utf-8"))))
    assert not any(cell.startswith(tuple("=+-@")) for row in written for cell in row)
    sheet = read_design(tmp_path / "sheet.csv")
    order = np.ix_([sheet.pools.index(x) for x in pools], [sheet.samples.index(x) for x in samples])
    np.testing.assert_array_equal(sheet.design.to_scipy().toarray()[order], matrix)


@reusing_files
@given(
    rows=st.lists(st.tuples(*[CELLS.filter(lambda c: c[0] != "'")] * 3), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_round_trips(saved, rows, separator, encoding):
    rows, buffer = [("x", "y", "z"), *rows], io.StringIO()
    csv.writer(buffer, delimiter=separator).writerows(rows)
    assert read_table(saved(buffer.getvalue().encode(encoding))).rows == rows
