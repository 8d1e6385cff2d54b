"""Files that are easy to misread: each gives the right answer, says what it did, or is refused."""

import openpyxl
import pytest

import cgt_jax as cgt
from cgt_jax.io import InputError, InputWarning, Sheet, read_design, read_results, read_roster
from cgt_jax.io.designs import layouts
from cgt_jax.io.ids import natural_order

SHEET = Sheet(cgt.Design.from_pools([[0, 1], [1, 2], [2, 3, 4]], 5), list("123"), list("ABCDE"))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.txt").write_text(content.replace(" / ", "\n"))
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize(
    "content",
    [
        "Test No,Pool ID,Result / 1,3,0 / 2,2,0 / 3,1,1",
        "pool,value,result / 1,20.5,Positive / 2,39.5,Negative / 3,0,Negative",
        "Run,42 / Test,SARS-CoV-2 / Operator,AB /  / pool,result / 1,1 / 2,0 / 3,0",
        "Positive pools: 1",
        "Pool 1: Positive / Pool 2: Negative / Pool 3: Not detected",
        "pool,result / 01,+ve / 02,-ve / 03,N",
        "pool,Ct / 1,30.1 / 2,\u226540 / 3,>40",
        "| pool | result | / |---|:--:| / | 1 | 1 | / | 2 | 0 | / | 3 | 0 |",
        '"pool" "result" / "1" 3 0 / "2" 1 1 / "3" 2 0',
    ],
)
def test_results_in_which_only_pool_1_is_positive(saved, content):
    results = read_results(saved(content), SHEET)
    assert results.positive.tolist() == [True, False, False] and results.mask.all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("negative pools / 2 / 3", "list the positive pools"),
        ("pool,negative / 1,yes / 2,no / 3,no", "is unclear"),
        ("pool,result / 1,<1 / 2,0 / 3,1", "'<1' is not a result"),
        ("pool,N1 Ct,RP Ct / 1,30.5,25.1 / 2,0,25.2 / 3,0,25.3", "--target"),
    ],
)
def test_results_that_are_refused(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_results(saved(content), SHEET)


@pytest.mark.parametrize("column", ["Include,True,False", "Internal control,ok,failed"])
def test_a_flagged_pool_is_no_evidence_and_a_rival_column_is_named(saved, column):
    name, good, bad = column.split(",")
    content = f"pool,result,retest result,{name} / 1,1,0,{good} / 2,0,1,{bad} / 3,0,0,{good}"
    with pytest.warns(InputWarning) as caught:
        results = read_results(saved(content), SHEET)
    assert "'retest result'" in str(caught[0].message) and "pool 2 is missing" in str(
        caught[1].message
    )
    assert results.mask.tolist() == [True, False, True] and "'retest result'" in results.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "tube,pool,sample / 11,1,A / 12,1,B / 13,2,B / 14,2,C / 15,3,C / 16,3,D / 17,3,E",
        "pool,sample,value / 1,A,1 / 1,B,1 / 1,C,0 / 2,B,1 / 2,C,1 / 3,C,1 / 3,D,1 / 3,E,1",
        'pool,sample / 1,"A, B" / 2,"B, C" / 3,"C, D, E"',
        """pool,samples / 1,"['A', 'B']" / 2,"['B', 'C']" / 3,"['C', 'D', 'E']\"""",
        "sample,pool,pool.1 / A,1 / B,1,2 / C,2,3 / D,3 / E,3",
        "pool,sample,value / 1,A,1 / 1,B,1 / 2,B,0 / 2,C,0 / 3,C,1 / 3,D,1 / 3,E,1",
        "Pool 1,Pool 2,Pool 3 / A,B,C / B,C,D / ,,E",
    ],
)
def test_designs(saved, content):
    sheet = read_design(saved(content))
    assert sheet.samples == SHEET.samples
    assert (sheet.design.to_scipy() != SHEET.design.to_scipy()).nnz == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Pool 1: 1-4 / Pool 2: 5-8 / Pool 3: 1, 5", "if it is a range"),
        ("pool,sample,sample / 1,A,B / 2,B,C / 3,C,NA", "pads short rows"),
        ('pool,sample / 1,"A, B" / 2,"B, C"', "if it is a list"),
    ],
)
def test_ids_that_may_be_something_else(saved, content, message):
    with pytest.warns(InputWarning, match=message):
        read_design(saved(content))


def test_merged_cells_are_refused(saved):
    with pytest.raises(InputError, match=r"line 3: .*merged"):
        read_design(saved("pool,sample / 1,A / ,B / 2,C / ,D"))


@pytest.mark.parametrize(
    "content",
    [
        "sample,family / A,x / B,x / C,unknown / D,unknown / E,-",
        "Tube ID,Family Name,Household / A,Li,x / B,Wu,x / C,Li,y / D,Li,z / E,Li,w",
        'household,members / x,"A, B" / y,C / z,D / w,E',
    ],
)
def test_rosters_in_which_only_two_share_a_family(saved, content):
    community = read_roster(saved(content), SHEET).community
    assert community.sizes[community.labels].tolist() == [2, 2, 1, 1, 1]


def test_an_unknown_group_column_is_named_and_nan_is_no_family(saved):
    assert "'age'" in read_roster(saved("sample,age / A,30 / B,30")).notes[0]
    with pytest.raises(ValueError, match="present for every member"):
        cgt.Community.from_labels(["a", float("nan"), "b"])


def test_one_workbook_holds_everything_and_an_error_cell_is_no_evidence(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "run.xlsx"
    sheets = {
        "Results": [("pool", "Ct"), (1, 30.5), (2, "#VALUE!"), (3, "Undetermined")],
        "Design": [("pool", "samples"), (1, "A B"), (2, "B C"), (3, "C D E")],
        "Roster": [("sample", "family"), *zip("ABCDE", "xxyyy", strict=True)],
    }
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    with pytest.warns(InputWarning, match="pool 2 is missing or invalid"):
        sheet, results = cgt.io.read_run(path, path, blank_ct="negative")
    assert sheet.design.shape == (3, 5) and results.mask.tolist() == [True, False, True]
    assert read_roster(path, sheet).community.sizes.tolist() == [2, 3]


def test_pools_saved_as_floats_match(saved):
    sheet = read_design(saved("pool,sample / 1.0,A / 1.0,B / 2.0,B / 2.0,C"))
    assert read_results(saved("pool,result / 2,0 / 1,1"), sheet).positive.tolist() == [True, False]


def test_a_short_roster_in_utf_8_is_not_taken_for_windows_1252(tmp_path):
    for name in "Ørn", "€", "±", "É", "Åsa":
        (tmp_path / "roster").write_text(f"sample,family\n{name}0,{name}\n", "utf-8")
        assert [*read_roster(tmp_path / "roster").samples] == [f"{name}0"]


@pytest.mark.parametrize("ids", [["S10", "S9", "S100"], ["7", "007", "10"], ["b2", "a10", "a9.1"]])
@pytest.mark.parametrize("header", ["pool,sample", "sample\tpool"])
def test_a_tidy_pair_list_reads_as_the_general_reader_has_it(tmp_path, ids, header):
    pairs = [(pool, ids[k]) for pool, k in (("10", 0), ("2", 0), ("2", 1), ("10", 2), ("1", 2))]
    sheets = []
    for quote in ("", '"'):  # quotes are left to the general reader
        cells = [[quote + x + quote for x in (p if "," in header else p[::-1])] for p in pairs]
        lines = [header, *(header[4 if "," in header else 6].join(x) for x in cells)]
        (path := tmp_path / "design.csv").write_bytes(data := "\r\n".join(lines).encode())
        assert (layouts.tidy_pairs(data) is None) == bool(quote)
        sheets.append(cgt.io.read_design(path))
    assert sheets[0].to_csv() == sheets[1].to_csv() and sheets[0].pools == ["1", "2", "10"]
    assert sheets[0].samples == sorted(ids, key=natural_order)
